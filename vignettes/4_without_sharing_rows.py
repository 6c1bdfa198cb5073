# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A study across hospitals that share no rows
#
# *Five hospitals want to help one another, but none may send a patient's record. What must each
# send, and what do we lose by not having the rows?*
#
# `musci.federate` runs the analysis as an exchange of small files, which can travel by email. Here
# one script plays every part, with simulated hospitals. Each has its own rows and its own folder,
# in a temporary directory.

# %%
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import musci
from musci import federate

data = musci.datasets.hospital_network()
rows = {hospital: own.drop(columns="hospital") for hospital, own in data.groupby("hospital")}

home, scratch = Path.cwd(), tempfile.TemporaryDirectory()
os.chdir(scratch.name)

# %% [markdown]
# ## One hospital writes the plan
#
# H01 fixes the analysis. The hospitals must already agree on the columns' names, units and
# categories. With `everyone=True`, each answers once, all see each reply, and all are served.

# %%
formula = "los ~ age + sex + severity + admission"
with warnings.catch_warnings(action="ignore"):  # of what H01's own reply withholds; see below
    first = federate.start(
        "H01",
        formula,
        rows["H01"],
        target="H01",
        sources=["H02", "H03", "H05", "H07"],
        everyone=True,
        contact="audit@example.org",
        purpose="To plan beds at each hospital",
        retention="Until the end of next year",
    )
first

# %% [markdown]
# The status always says who is awaited and what to do next. Nothing is sent for you. H01's outbox
# holds `plan.json` and its own reply.
#
# ## The others answer
#
# Each hospital runs one call on its own machine, and sends everyone the file it makes: its own fit
# of the model, and how precise that is. Suppose that H03 has three patients of a kind that no other
# hospital records, and that H05 never answers.

# %%
rows["H03"].loc[rows["H03"].index[:3], "admission"] = "transfer"

told = {}
for hospital in ("H02", "H03", "H07"):
    with warnings.catch_warnings(record=True, action="always") as told[hospital]:
        federate.answer("H01/outbox/plan.json", rows[hospital], hospital, name=hospital)
    for warning in told[hospital]:
        print(f"At {hospital}: {warning.message}")

for folder in ("H01", "H02", "H03", "H07", "H08", "coordinator"):
    Path(folder, "inbox").mkdir(parents=True, exist_ok=True)
    for sent in Path().glob("*/outbox/*.json"):
        shutil.copy(sent, Path(folder, "inbox"))  # the email

# %% [markdown]
# Whatever would rest on fewer than 11 patients is withheld, and is `null` in the file. That takes
# in the *curves* that let a measurement's effect bend, where a few very sick patients would show in
# them; the straight line is still sent.
#
# A hospital can demand more with `min_cell=`, and keep columns out of any study with `bar=`.
# That is a rule about small groups, not differential privacy:
# [the manual](../docs/federated.md) has the limits.
#
# ## What the privacy officer reads
#
# Each reply comes with a page that opens in any browser. It says who asks and for what, which
# columns were read, what was withheld and why, and what each number means, with the fewest patients
# behind it. A reply's size does not grow with the number of patients.

# %%
files = pd.DataFrame(
    {
        "page": next(Path(hospital, "review").glob("reply-*.html")).as_posix(),
        "kilobytes sent": Path(f"H01/inbox/reply-1-{hospital}.json").stat().st_size // 1000,
        "patients": len(rows[hospital]),
    }
    for hospital in ("H02", "H03", "H07")
)
files

# %% [markdown]
# ## The results
#
# Each hospital takes its own results from its inbox and its own rows. A missing reply stops nobody.

# %%
status = federate.status("H01")
with warnings.catch_warnings(record=True, action="always") as caught:
    results = federate.results("H01", rows["H01"])
for warning in caught:
    print(f"Warning: {warning.message}\n")
print(results.summary())

# %%
ax = results.plot("sites")

# %% [markdown]
# H02 and H03 agree with the target. Stays at H07 were simulated to vary twice as much, and its
# summary alone was enough to show it. The model lets sites differ in that way, so H07 still informs
# the slopes, and the intervals are no wider for it. H05 is listed, but unused.
#
# ## The same replies serve the rest
#
# H02 wants 80% intervals. H08 joins later, with no outcomes at all, and needs only the plan and the
# replies. The approvers should agree before those are passed on.

# %%
with warnings.catch_warnings(action="ignore"):  # of H05 again, and that H08 has no outcomes
    served = {
        "H02": federate.results("H02", rows["H02"], alpha=0.2),
        "H08": federate.results("H08", rows["H08"].drop(columns="los"), name="H08"),
    }
    network = federate.results("coordinator")
typical = pd.DataFrame({name: fit.predict().median() for name, fit in served.items()})
typical.round(1)

# %% [markdown]
# A coordinator with no rows can still report the network's coefficients, and how the sites differ.

# %%
print(network.summary())

# %% [markdown]
# ## What was lost
#
# Since the data are simulated, we can put the same hospitals in one table, and compare with the
# default fit, which withholds nothing. A study without `everyone=True` serves one target alone. It
# takes three rounds, and gives the very numbers of that table under `min_cell=11`.

# %%
together = pd.concat(rows[name].assign(hospital=name) for name in ("H01", "H02", "H03", "H07"))
with warnings.catch_warnings(action="ignore"):  # of H03's three rows, again
    default, three_rounds = (
        musci.MuSCI(formula, together, site="hospital", target="H01", min_cell=min_cell).fit()
        for min_cell in (1, 11)
    )
fits = {"one table": default, "three rounds": three_rounds, "for everyone": results}
ends = {name: fit.predict()[["lower", "upper"]] for name, fit in fits.items()}
lost = pd.DataFrame(
    {
        "mean width, days": (own["upper"] - own["lower"]).mean(),
        "mean shift of an end, days": (own - ends["one table"]).abs().mean(axis=None),
    }
    for own in ends.values()
).set_axis(list(fits))
lost.round(2)

# %% [markdown]
# Here the ends move by less than 2% of the width. Small hospitals withhold more, and
# [the manual](../docs/exchange-costs.md) measures what that costs on real ones. What you give up is
# `method="pooled"`, which needs every row, and scikit-learn learners or a score of your own, which
# are code and cannot travel in these files.

# %%
os.chdir(home)
scratch.cleanup()
