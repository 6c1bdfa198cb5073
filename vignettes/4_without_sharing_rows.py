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
# *Four hospitals are willing to help, but none may send me a patient's record. What must they
# send, and what do I lose by not having their rows?*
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
# ## The target asks
#
# H01 fixes the analysis, using only its own rows. The hospitals must already agree on the columns'
# names, units and categories. With `rounds=1`, each source answers only once.

# %%
formula = "los ~ age + sex + severity + admission"
sources = ["H02", "H03", "H05", "H07"]
first = federate.start("H01", formula, rows["H01"], target="H01", sources=sources, rounds=1)
first

# %% [markdown]
# The status always says who is awaited and what to do next. Nothing is sent for you.
#
# ## The sources answer
#
# Each source runs one call on its own machine, and sends back the file that it makes: its own fit
# of the model, and how precise that is. Suppose that H03 has three patients of a kind that no other
# hospital records, and that H05 never answers.

# %%
rows["H03"].loc[rows["H03"].index[:3], "admission"] = "transfer"

told = {}
for hospital in ("H02", "H03", "H07"):
    with warnings.catch_warnings(record=True, action="always") as told[hospital]:
        reply = federate.answer(first.waiting[hospital], rows[hospital], hospital)  # at that site
    shutil.copy(reply, "H01/inbox")  # the email
    for warning in told[hospital]:
        print(f"At {hospital}: {warning.message}")

# %% [markdown]
# Whatever would rest on fewer than 11 patients is withheld, and is `null` in the file. That takes
# in the *curves* that let a measurement's effect bend, where a few very sick patients would show in
# them; the straight line is still sent.
#
# A source can demand more with `min_cell=`, and keep columns out of any study with `bar=`.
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
# The study waits until every reply is in, or you choose to go on without one.

# %%
stalled = federate.status("H01")
status = federate.advance("H01", rows["H01"], drop=["H05"])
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
# ## What was lost
#
# Since the data are simulated, we can put the same hospitals in one table, and compare with the
# default fit, which withholds nothing. A study without `rounds=1` takes three rounds, and gives the
# very numbers of that table under `min_cell=11`.

# %%
together = pd.concat(rows[name].assign(hospital=name) for name in ("H01", "H02", "H03", "H07"))
with warnings.catch_warnings(action="ignore"):  # of H03's three rows, again
    default, three_rounds = (
        musci.MuSCI(formula, together, site="hospital", target="H01", min_cell=min_cell).fit()
        for min_cell in (1, 11)
    )
fits = {"one table": default, "three rounds": three_rounds, "one round": results}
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
