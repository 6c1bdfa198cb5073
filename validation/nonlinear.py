"""A nonlinear signal that all sites share: a learner in musci against boosting by hand."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

import musci
from validation import holdout, rivals, runner

SOURCES, SOURCE_ROWS, TARGET_OUTCOMES = 10, 500, 60
BASELINE = "boosting on the sources"


def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Friedman's first function with unit noise, and an intercept for each site."""
    sizes = [TARGET_OUTCOMES + holdout.JUDGED] + [SOURCE_ROWS] * SOURCES
    site = np.repeat(np.arange(SOURCES + 1), sizes)
    X = rng.random((len(site), 5))
    a, b, c, d, e = X.T
    signal = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    return X, signal + 2 * rng.normal(size=SOURCES + 1)[site] + rng.normal(size=len(site)), site


def replicate(replication: int, seed: int) -> pd.DataFrame:
    X, y, site = simulate(runner.generator(seed, replication))
    hidden, source = np.arange(len(y)) < holdout.JUDGED, site > 0
    own = ~source & ~hidden
    data = pd.DataFrame(X).add_prefix("x").assign(y=np.where(hidden, np.nan, y), site=site)
    by_hand = rivals.boosted_mean(X[source], y[source], site[source], holdout.ALPHA)
    intervals = {BASELINE: by_hand(X[own], y[own], X[hidden])}
    learners: dict[str, Any] = {"default": None, "with boosting": HistGradientBoostingRegressor()}
    for method, learner in learners.items():
        model = musci.MuSCI("y ~ .", data, site="site", target=0, learner=learner)
        intervals[method] = holdout.ends(model.fit(random_state=replication).predict())
    return pd.DataFrame(
        {"target": 0, "method": method, **holdout.judge(y[hidden], ends)}
        for method, ends in intervals.items()
    )


def main(argv: list[str] | None = None) -> None:
    args = runner.options(str(__doc__), replications=20).parse_args(argv)
    tasks = [{"replication": number, "seed": args.seed} for number in range(args.replications)]
    table = holdout.summarise(runner.run(replicate, tasks, args), BASELINE)
    table = table.drop(columns=["sites", "worst_site"]).reset_index()
    runner.write(table, "nonlinear", args, show=True)


if __name__ == "__main__":
    main()
