# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Choosing a score, a method and learners
#
# *There are four scores, seven methods and any learner I like. Which choices matter, and is
# borrowing from other hospitals always worth it?*
#
# All the data here are simulated, so the missing outcomes are known. To check coverage precisely,
# we draw many more of the target's patients with a missing stay. We leave out the rare few who are
# far sicker than any on record, of whom musci would warn.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.ensemble import HistGradientBoostingRegressor

import musci
from musci.datasets import hospital_network, paper_design


def missing_stays(seed: int) -> pd.DataFrame:
    seen, whole = (hospital_network(complete=c, random_state=seed) for c in (False, True))
    return whole[(seen["hospital"] == "H01") & seen["los"].isna()]


data = hospital_network()
unseen = pd.concat(map(missing_stays, range(1, 21)), ignore_index=True).query("severity <= 12")
formula = "los ~ age + sex + severity + admission"
where = {"site": "hospital", "target": "H01"}

# %% [markdown]
# ## The score decides who gets a wide interval
#
# A *score* measures how surprising an outcome is, and an interval holds the outcomes whose score is
# below a *threshold*. `asr`, the absolute residual, gives everyone the same margin, though sicker
# patients' stays vary more. `local_asr` scales the margin by a fitted spread. `cqr`, conformalised
# quantile regression, starts from two fitted quantiles, so it can also be lopsided.
# `distribution`, the default, starts from a whole distribution learnt from all the hospitals.

# %%
by_score = {
    score: musci.MuSCI(formula, data, score=score, bounds=(0, None), **where).fit()
    for score in ("asr", "local_asr", "cqr", "distribution")
}
overall = pd.concat({score: fit.evaluate(unseen) for score, fit in by_score.items()}).droplevel(1)
overall.round(2)

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, score in zip(axes, ("asr", "distribution"), strict=True):
    by_score[score].plot("coverage", ax, labelled=unseen, by="severity", bins=[0, 3, 5, 7, 12])
    ax.set_ylabel(f"Coverage with {score}")

# %% [markdown]
# Every score covers about 90% overall. But `asr` gets there by covering nearly all of the mild
# cases and far too few of the severe ones, while the default is even. The default also has the best
# (lowest) *interval score*, which adds to the width a penalty for each miss, and it alone gives
# quantiles and chances. Keep it, unless you need intervals symmetric about the prediction.
#
# ## Covariates matter more than the learner
#
# A poor outcome model costs width, not average coverage, because the threshold is set on errors
# that the model has not seen. `learner=` takes a scikit-learn estimator or a statsmodels family. It
# is trained on every hospital's rows, and joins the default regression as far as it helps.

# %%
boosting = HistGradientBoostingRegressor(max_iter=30, max_depth=2, learning_rate=0.2)
models = {
    "default": musci.MuSCI(formula, data, **where),
    "with boosting": musci.MuSCI(formula, data, learner=boosting, **where),
    "age only": musci.MuSCI("los ~ age", data, **where),
}
fits = {name: model.fit() for name, model in models.items()}
by_learner = pd.concat({name: fit.evaluate(unseen) for name, fit in fits.items()}).droplevel(1)
by_learner.round(2)

# %% [markdown]
# Boosting adds little: the default already transforms the outcome and bends each measurement's
# effect, and these stays have no interactions to find. Leaving out covariates does real harm. The
# interval score is much worse, and since severity also decides whose stay goes unrecorded, the
# promise of coverage is void without it. Choose the covariates with care, and the learner last.
#
# ## The method decides what is borrowed
#
# `compare()` runs every method on the same rows. All but `adaptive`, the default, are from the
# paper that musci builds on, and use the score `cqr`, so their thresholds are in other units.

# %%
results = fits["default"]
methods = results.compare().drop(columns="note")
methods["coverage"] = [
    results.with_method(method).evaluate(unseen)["coverage"].item() for method in methods.index
]
methods.round(3)

# %%
ax = results.plot("patient")

# %% [markdown]
# - `target` borrows nothing. Its 132 outcomes leave much to luck, and here its intervals are
#   narrow because they cover too little.
# - `pooled` treats all hospitals as one. They differ in their typical stay, so its intervals are
#   much wider.
# - `fed1`, `fed2`, `fed3` and `equal` average thresholds that all rest on the target's own model.
#   They stay close to `target`, in width, coverage and *effective size*: the number of rows that
#   the threshold is worth.
# - `adaptive` takes its model from all the hospitals, and the size of its errors from those that
#   agree with the target. Its threshold is worth several times as many rows.

# %%
ax = results.plot("weights")

# %% [markdown]
# Stays were simulated to vary twice as much at H07, and half as much at H08. Both are found out,
# and get almost no weight.
#
# ## When borrowing helps, and when it cannot
#
# One data set cannot show what precision buys, so we repeat a small study 30 times. It has five
# sites of 300 rows. The sources' noise is the target's times 1, 0.8 or 0.5. The target's noise is
# standard normal, so we can compute the chance that an interval covers.

# %%
test = paper_design(1000, random_state=1000).query("site == 0 and y.isna()")
centre = 5 * test["x"] + test["x"] ** 2


def coverages(noise: float, seed: int) -> dict[str, float]:
    study = paper_design(random_state=seed)
    mean = 5 * study["x"] + study["x"] ** 2
    study["y"] = mean + (study["y"] - mean) * np.where(study["site"] == 0, 1, noise)
    fit = musci.MuSCI("y ~ x + I(x**2)", study, site="site", target=0).fit()
    found = {m: fit.with_method(m).predict(test) for m in ("target", "adaptive", "pooled")}
    return {m: (ndtr(f.upper - centre) - ndtr(f.lower - centre)).mean() for m, f in found.items()}


runs = {
    noise: pd.DataFrame(coverages(noise, seed) for seed in range(30)) for noise in (1, 0.8, 0.5)
}
errors = pd.DataFrame({noise: ((run - 0.9) ** 2).mean() ** 0.5 for noise, run in runs.items()})
errors.rename_axis(columns="sources' noise").round(3)

# %%
figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, (noise, run) in zip(axes, runs.items(), strict=True):
    ax.plot(np.arange(3) + np.linspace(-0.2, 0.2, len(run))[:, None], run, ".", color="#0072B2")
    ax.axhline(0.9, color="grey", linestyle="--")
    ax.set(title=f"Sources' noise times {noise}", xticks=range(3), xticklabels=run.columns)
label = axes[0].set_ylabel("Coverage of one study")

# %% [markdown]
# The table is the root mean square distance of coverage from 0.9, and each dot is one study.
#
# - **Sources like the target:** borrowing helps. `adaptive` lands nearer to 0.9 than `target`.
# - **Sources plainly different:** there is nothing to borrow. `adaptive` notices, and does about as
#   well as `target`. `pooled` fails badly.
# - **Sources slightly different:** this is the price. The target's rows are too few to expose the
#   difference every time, so `adaptive` borrows some of it and covers less. It can do worse
#   than `target`. A guard limits the damage, by keeping it within one standard error of the
#   target's own answer.
#
# Keep the default when the sources are plausibly like the target. When you expect their outcomes
# to be a little more predictable than yours, and the target has outcomes to spare, use
# `method="target"` with `score="distribution"`: the same model, from the target alone.
