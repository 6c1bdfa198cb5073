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
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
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
# Boosting adds little: the default already estimates the outcome's transform and bends each
# measurement's effect, and these stays have no interactions to find. Leaving out covariates does
# real harm. The interval score is much worse, and since severity also decides whose stay goes
# unrecorded, the promise of coverage is void without it. Choose the covariates with care, and the
# learner last.
#
# ## The method decides what is borrowed
#
# `compare()` runs every method on the same rows. `target` is the default's model on the target's
# rows alone. The rest are from the paper that musci builds on, and use the score `cqr`, so their
# thresholds are in other units.

# %%
results = fits["default"]
methods = results.compare()[["score", "threshold", "target_weight", "width"]].copy()
with warnings.catch_warnings(action="ignore"):  # of the change of score
    for method in methods.index:
        judged = results.with_method(method).evaluate(unseen).iloc[0]
        methods.loc[method, ["coverage", "interval_score"]] = judged[["coverage", "interval_score"]]
methods.round(3)

# %%
ax = results.plot("patient")

# %% [markdown]
# - `target` borrows nothing. With 132 outcomes of its own it does nearly as well as `adaptive`.
# - `pooled` treats all hospitals as one. They differ in their typical stay, so its intervals are
#   much wider.
# - `fed1`, `fed2`, `fed3` and `equal` average thresholds that all rest on a model of the target
#   alone. They stay close to one another, and here are narrow because they cover too little.
# - `adaptive` takes its model from all the hospitals, as far as they prove alike, and checks it on
#   the target's outcomes. It covers about 90%, and is much narrower than `pooled`.

# %%
ax = results.plot("weights")

# %% [markdown]
# Stays were simulated to vary twice as much at H07, and half as much at H08. Both are found out,
# and lie far from the target. They keep their weight, since they still show what the covariates do,
# and the model lets each hospital have its own spread.
#
# ## When borrowing helps, and when it cannot
#
# One data set cannot show what precision buys, so we repeat a small study 20 times. The target has
# about 40 outcomes, and four sources have 300 rows each. The sources' noise is the target's times 1
# or 0.5. We set the default beside the same model from the target alone, and beside pooling.

# %%
seen, whole = (paper_design(4000, complete=c, random_state=1000) for c in (False, True))
test = whole[(seen["site"] == 0) & seen["y"].isna()]


def marks(noise: float, seed: int) -> pd.DataFrame:
    study = paper_design(random_state=seed)
    mean = 5 * study["x"] + study["x"] ** 2
    study["y"] = mean + (study["y"] - mean) * np.where(study["site"] == 0, 1, noise)
    study = study.drop(study.query("site == 0").index[80:])
    call = {"formula": "y ~ x + I(x**2)", "data": study, "site": "site", "target": 0}
    model = musci.MuSCI(**call, score="distribution")
    fits = {"alone": model.fit(method="target"), "adaptive": model.fit()}
    fits["pooled"] = musci.MuSCI(**call).fit(method="pooled")
    return pd.concat({name: fit.evaluate(test) for name, fit in fits.items()}).droplevel(1)


with warnings.catch_warnings(action="ignore", category=musci.MusciWarning):  # of so small a target
    runs = pd.concat(
        {(noise, seed): marks(noise, seed) for noise in (1, 0.5) for seed in range(20)},
        names=["noise", "seed", "method"],
    )
typical = runs.groupby(["noise", "method"], sort=False)[["coverage", "interval_score"]].median()
typical.round(2)

# %%
figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
for ax, noise in zip(axes, (1, 0.5), strict=True):
    run = runs["coverage"].xs(noise).unstack()
    ax.plot(np.arange(3) + np.linspace(-0.2, 0.2, len(run))[:, None], run, ".", color="#0072B2")
    ax.axhline(0.9, color="grey", linestyle="--")
    ax.set(title=f"Sources' noise times {noise}", xticks=range(3), xticklabels=run.columns)
label = axes[0].set_ylabel("Coverage of one study")

# %% [markdown]
# The table has the medians, and each dot is one study.
#
# - **Sources like the target:** borrowing helps. `adaptive` has a better interval score than the
#   target alone. Pooling does well too, as its assumption holds.
# - **Sources with half the noise:** `pooled` fails badly. `adaptive` mostly notices, and its score
#   stays near that of the target alone. But a few outcomes cannot expose the difference every
#   time, so it covers less than before. That is the price of borrowing.
#
# Keep the default when the sources are plausibly like the target. When you expect their outcomes
# to be more predictable than yours, and the target has outcomes to spare, use `method="target"`
# with `score="distribution"`: the same model, from the target alone.
