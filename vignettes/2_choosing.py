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
# *There are three scores, seven methods and any learner I like. Which choices matter, and is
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
from sklearn.linear_model import LinearRegression

import musci
from musci.datasets import hospital_network, paper_design


def missing_stays(seed: int) -> pd.DataFrame:
    seen, whole = (hospital_network(complete=c, random_state=seed) for c in (False, True))
    return whole[(seen["hospital"] == "H01") & seen["los"].isna()]


data = hospital_network()
unseen = pd.concat(map(missing_stays, range(1, 21)), ignore_index=True).query("severity <= 12")
terms = "age + sex + severity + admission"
where = {"site": "hospital", "target": "H01", "bounds": (0, None)}

# %% [markdown]
# ## The score decides who gets a wide interval
#
# Sicker patients' stays vary more. `asr`, the absolute residual, gives everyone the same margin.
# `local_asr` scales the margin by a fitted spread. `cqr`, the default, starts from fitted
# quantiles, so it can also be lopsided. We model raw days here, to leave the work to the score.

# %%
by_score = {
    score: musci.MuSCI(f"los ~ {terms}", data, score=score, **where).fit()
    for score in ("asr", "local_asr", "cqr")
}
overall = pd.concat({score: fit.evaluate(unseen) for score, fit in by_score.items()}).droplevel(1)
overall.round(2)

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, score in zip(axes, ("asr", "cqr"), strict=True):
    by_score[score].plot("coverage", ax, labelled=unseen, by="severity", bins=[0, 3, 5, 7, 12])
    ax.set_ylabel(f"Coverage with {score}")

# %% [markdown]
# Every score covers about 90% overall. But `asr` gets there by covering nearly all of the mild
# cases and far too few of the severe ones, while `cqr` is much more even. `cqr` also has the better
# (lower) interval score, which adds to the width a penalty for each miss. Keep it, unless you
# know that the spread is the same for everyone.
#
# ## Covariates matter more than the learner
#
# A poor outcome model costs width, not average coverage, because the threshold is calibrated on
# errors that the model has not seen. `learner=` takes a scikit-learn estimator or a statsmodels
# family, and `musci.SuperLearner` stacks several.

# %%
boosting = HistGradientBoostingRegressor(max_iter=20, max_depth=2, learning_rate=0.2)
stack = musci.SuperLearner([LinearRegression(), boosting], folds=2)
models = {
    "linear": musci.MuSCI(f"np.log1p(los) ~ {terms}", data, **where),
    "stacked": musci.MuSCI(f"np.log1p(los) ~ {terms}", data, learner=stack, **where),
    "age only": musci.MuSCI("np.log1p(los) ~ age", data, **where),
}
fits = {name: model.fit() for name, model in models.items()}
by_learner = pd.concat({name: fit.evaluate(unseen) for name, fit in fits.items()}).droplevel(1)
by_learner.round(2)

# %% [markdown]
# Boosting adds little: these log stays are linear in the covariates, and the target has only 132
# of them to learn from. Leaving out covariates does real harm. The interval score is much worse,
# and since severity also decides whose stay goes unrecorded, the promise of coverage is void
# without it. Choose the covariates with care, and the learner last.
#
# ## The method decides what is borrowed
#
# `compare()` runs every method on the same folds.

# %%
results = fits["linear"]
methods = results.compare().drop(columns="note")
methods.round(3)

# %%
ax = results.plot("patient")

# %% [markdown]
# - `target` borrows nothing. It is the one to beat.
# - `pooled` treats all hospitals as one. They differ in their typical stay, so its intervals are
#   wider, and off centre for this hospital.
# - `fed1`, `fed2`, `fed3` and `equal` average thresholds that all rest on the target's own model.
#   They stay close to `target`, in width and in effective size.
# - `adaptive`, the default, pools the errors of the sources that agree with the target. Its width
#   is like that of `target`, but rests on far more rows.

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
    fit = musci.MuSCI("y ~ x + I(x**2)", study, site="site", target=0, score="asr").fit()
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
#   difference, so `adaptive` borrows some of it and covers too little on average. It can do worse
#   than `target`. A guard limits the damage, by keeping it within one standard error of the
#   target's own answer.
#
# Keep the default when the sources are plausibly like the target. Use `method="target"` when you
# expect their outcomes to be a little more predictable than yours, or when the target has outcomes
# to spare.
