# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From R to Python
#
# *I have results from R's `MuSCI()`, and a SuperLearner library that I trust. Do I get the same
# numbers here, and can I keep my learners?*
#
# Two steps below need R, as [Coming from R](../docs/coming-from-r.md) describes. Without it they
# say that they were skipped, and the rest still runs.
#
# The data are simulated, in the form that R's function takes: numeric columns, a table of all
# sites, and a table of further target rows of which some have an outcome.

# %%
import os
from textwrap import fill

import numpy as np
import pandas as pd
from sklearn.base import clone

import musci
import r_bridge

rng = np.random.default_rng(1)


def simulate(site: int, rows: int) -> pd.DataFrame:
    x1, x2 = rng.normal(0.2 * (site - 1), 1, rows), rng.uniform(-1, 1, rows)
    y = 2 + x1 + 2 * x2 + rng.normal(size=rows)
    observed = rng.random(rows) < 1 / (1 + np.exp(0.4 * x1 - 0.4))
    return pd.DataFrame({"x1": x1, "x2": x2, "Y": np.where(observed, y, np.nan), "site": site})


train = pd.concat([simulate(site, 250) for site in (1, 2, 3)], ignore_index=True)
test = simulate(1, 200).drop(columns="site")

# %% [markdown]
# ## R's numbers, without R
#
# `musci.compat.MuSCI` has R's arguments, with underscores for dots, and returns R's list as a
# dictionary. It follows R's random numbers, so the same seed gives the same split.

# %%
call = {"conf_score": "ASR", "y_name": "Y", "t_name": "site", "tgt_site_name": 1, "seed": 10012}
out = musci.compat.MuSCI(train, test, **call)
out["PI.fed2"].head().round(3)

# %% [markdown]
# These are the intervals for the rows of `test` that have no outcome. The noise has a standard
# deviation of 1, so an ideal 90% interval would be 3.29 wide, and these are not far off.
#
# ## Check that against R
#
# `cross_check` runs R's own function on the same data and compares every stage. It uses the
# installed R package, or the file `MuSCI.R` that you give as `source`.

# %%
try:
    parity = r_bridge.cross_check(train, test, source=os.environ.get("MUSCI_R_SOURCE"), **call)
except musci.MusciError as error:
    parity = None
    print(fill(f"SKIPPED: the comparison with R did not run. {error}", 90))

# %% [markdown]
# Where R ran, read the `verdict` column from the top. Each stage feeds the next, so the first
# mismatch would be the one to explain. Differences should be mere rounding, far below the
# tolerance. The `native` column is `musci.MuSCI`, with its own split and models: it should be
# near R's values, and is not meant to equal them. `musci parity` does the same from a shell.
#
# ## The same question, asked natively
#
# compat also reproduces the places where R departs from the paper, so keep it for repeating old
# results. A new analysis takes a formula, and needs no outcomes among the rows to predict. R's
# score `"ASR"`, the absolute residual, is `score="asr"`.

# %%
where = {"site": "site", "target": 1}
as_in_r = musci.MuSCI("Y ~ x1 + x2", train, score="asr", **where).fit(method="fed2", split=0.5)
default = musci.MuSCI("Y ~ x1 + x2", train, **where).fit()
new = test[test["Y"].isna()]
intervals = {
    "compat, fed2": out["PI.fed2"],
    "native, fed2 on one split": as_in_r.predict(new),
    "native, defaults": default.predict(new),
}
widths = pd.Series({name: (i["upper"] - i["lower"]).mean() for name, i in intervals.items()})
widths.to_frame("mean width").round(2)

# %% [markdown]
# All three are in the region of 3.29. They differ because each estimates a 90th percentile from few
# rows: a single split leaves about 75 of the target's outcomes to calibrate on. The default uses
# all of them, and the sources' too, for a whole distribution of each patient's outcome. So it also
# has `quantiles()` and `probability()`, which R's function lacks.
#
# ## Keep your SuperLearner library
#
# `r_bridge.SuperLearner` is R's ensemble as a scikit-learn estimator, so it can be the `learner`,
# the `propensity` or any other model of a fit. Without R, `musci.SuperLearner` stacks scikit-learn
# estimators in the same way, and we fall back on that.

# %%
known = train.dropna()
try:
    ensemble = r_bridge.SuperLearner(["SL.glm", "SL.mean"], folds=5, random_state=1)
    ensemble.fit(known[["x1", "x2"]], known["Y"])
except musci.MusciError as error:
    from sklearn.dummy import DummyRegressor
    from sklearn.linear_model import LinearRegression

    print(fill(f"SKIPPED: R's SuperLearner did not run, so musci's stands in. {error}", 90))
    ensemble = musci.SuperLearner([LinearRegression(), DummyRegressor()])
    ensemble.fit(known[["x1", "x2"]], known["Y"])
print(ensemble.weights_.round(2))

# %% [markdown]
# The regression takes nearly all the weight from the plain mean, as it should for a linear truth.
# A fit trains its own copies on every site's rows, so we hand it an unfitted `clone`.

# %%
results = musci.MuSCI("Y ~ x1 + x2", train, learner=clone(ensemble), **where).fit()
results.predict(new).head().round(3)

# %% [markdown]
# With so simple a library, these intervals are close to those of the default regression. The
# bridge earns its cost when your library holds a learner that Python lacks. R's `MuSCI()` takes
# libraries only for the propensity and the score's distribution: here those are `propensity=` and
# `cdf=`.
