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
import json
import os
import shutil
import tempfile
import textwrap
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
# names, units and categories.

# %%
formula = "np.log1p(los) ~ age + sex + severity + admission"
sources = ["H02", "H03", "H05", "H07"]
first = federate.start("H01", formula, rows["H01"], target="H01", sources=sources, bounds=(0, None))
first

# %% [markdown]
# The status always says who is awaited and what to do next. Nothing is sent for you.
#
# ## The sources answer
#
# Each source runs one call on its own machine, and sends back the file that it makes. Suppose that
# H05 never does.


# %%
def collect(status: federate.Status) -> None:
    for hospital, request in status.waiting.items():
        if hospital != "H05":
            reply = federate.answer(request, rows[hospital], hospital)  # at that hospital
            shutil.copy(reply, "H01/inbox")  # the email


collect(first)
stalled = federate.advance("H01", rows["H01"])
stalled

# %% [markdown]
# The study stays in round 1 until every reply is in, or you choose to go on without one. We drop
# H05, and run the other two rounds.

# %%
status = federate.advance("H01", rows["H01"], drop=["H05"])
while not status.finished:
    collect(status)
    status = federate.advance("H01", rows["H01"])
status

# %% [markdown]
# ## What left each hospital
#
# Round 1 settles the categories, round 2 lends regression slopes, and round 3 compares prediction
# errors. Every file is plain JSON, and begins by telling a privacy officer what it holds.

# %%
reply = json.loads(Path("H02/outbox/reply-3-H02.json").read_text("utf-8"))
for line in reply["about"]:
    print(textwrap.fill(line, 90, subsequent_indent="  "))

# %%
sizes = pd.DataFrame(
    {
        f"bytes in round {number}": {
            hospital: Path(f"H01/inbox/reply-{number}-{hospital}.json").stat().st_size
            for hospital in status.answered
        }
        for number in (1, 2, 3)
    }
)
sizes.assign(patients=data["hospital"].value_counts())

# %% [markdown]
# A reply is a few kilobytes, however many patients stand behind it. Whatever would rest on fewer
# than 11 patients is withheld, and a source can demand more with `min_cell=`. That is a rule about
# small groups, not differential privacy: [the manual](../docs/federated.md) has the limits.
#
# ## The results

# %%
with warnings.catch_warnings(record=True, action="always") as caught:
    results = federate.results("H01", rows["H01"])
for warning in caught:
    print(f"Warning: {warning.message}\n")
print(results.summary())

# %%
ax = results.plot("sites")

# %% [markdown]
# H02 and H03 agree with the target, and carry most of the weight. Stays at H07 were simulated to
# vary twice as much, and its summaries alone were enough to show it. H05 is listed, but unused.
#
# ## What was lost
#
# Since the data are simulated, we can put the same hospitals in one table and compare.

# %%
together = data[data["hospital"].isin(["H01", "H02", "H03", "H07"])]
model = musci.MuSCI(formula, together, site="hospital", target="H01", bounds=(0, None), min_cell=11)
difference = (model.fit().predict() - results.predict()).abs().max(axis=None)
print(f"Largest difference in any interval: {difference:.1g} days")

# %% [markdown]
# Nothing: a fit on one table passes the same summaries between its sites. What you give up is
# `method="pooled"`, which needs every row, and scikit-learn learners or a score of your own, which
# are code and cannot travel in these files.

# %%
os.chdir(home)
scratch.cleanup()
