"""Hide most outcomes at each large site of real data sets, and judge the intervals on them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from validation import holdout, rivals, runner
from validation.holdout import ALPHA, DataSet

BASELINE, PINBALL_BASELINE = "mapie target", "crepes split"
MEAN_BASELINE = "ridge"
METHODS: dict[str, dict[str, str]] = {"default": {}, "cqr": {"score": "cqr"}}
LEVELS = np.arange(1, 20) / 20
LONG = 0.8  # an outcome is long if it is above this quantile of its set
FEWEST_IN_GROUP = 100  # distinct patients; with fewer, the worst group is mostly noise
MOST_LEVELS = 6  # a number with more values is cut into thirds


def subgroups(dataset: DataSet) -> pd.DataFrame:
    """A column of booleans for each level or third of each covariate."""
    columns = {
        name: pd.qcut(values, 3, duplicates="drop")
        if pd.api.types.is_numeric_dtype(values) and values.nunique() > MOST_LEVELS
        else values.astype(str)
        for name, values in dataset.data[dataset.covariates].items()
    }
    members = pd.get_dummies(pd.DataFrame(columns), prefix_sep=" ")
    judged = dataset.data[dataset.site].isin(dataset.sites())
    return members.loc[:, members[judged].sum() >= FEWEST_IN_GROUP]


def judge_intervals(
    method: str, y: np.ndarray, ends: np.ndarray, members: pd.DataFrame
) -> Iterator[dict[str, Any]]:
    yield {"kind": "interval", "method": method, **holdout.judge(y, ends)}
    shares = members.to_numpy() / len(y)  # so that sites count equally
    covered = holdout.covers(y, ends) @ shares
    for group, share, hit in zip(members, shares.sum(axis=0), covered, strict=True):
        yield {"kind": "group", "method": method, "group": group, "share": share, "hit": hit}


def judge_quantiles(method: str, y: np.ndarray, quantiles: np.ndarray) -> dict[str, Any]:
    errors = y[:, None] - quantiles
    loss = np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()
    return {"kind": "quantiles", "method": method, "pinball": loss}


def judge_means(method: str, y: np.ndarray, means: np.ndarray) -> dict[str, Any]:
    figures = {
        "squared_error": np.square(y - means).mean(),
        "stated": means.mean(),
        "hit": y.mean(),
    }
    return {"kind": "means", "method": method, **figures}


def ours(
    dataset: DataSet, target: str, replications: int, seed: int, distributions: bool
) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    members, long, chances = subgroups(dataset), np.quantile(dataset.y, LONG), []
    for replication, hidden, judged in dataset.draws(target, replications, seed):
        masked, y = dataset.without(hidden), dataset.y[judged]
        new = masked.iloc[judged]
        for method, options in METHODS.items():
            results = dataset.model(masked, target, **options).fit(ALPHA, random_state=replication)
            ends = holdout.ends(results.predict(new))
            rows += judge_intervals(method, y, ends, members.iloc[judged])
            if distributions and method == "default":
                quantiles = results.quantiles(LEVELS.tolist(), new).to_numpy()
                rows.append(judge_quantiles(method, y, quantiles))
                rows.append(judge_means(method, y, results.predict(new)["prediction"].to_numpy()))
                stated = results.probability(new, above=long).to_numpy()
                chance = {"stated": stated, "hit": (y > long) / len(y), "share": 1 / len(y)}
                chances.append(pd.DataFrame(chance).assign(kind="chance", method=method))
    return pd.concat([pd.DataFrame(rows), *chances]).assign(set=dataset.name, target=target)


def theirs(dataset: DataSet, target: str, replications: int, seed: int) -> pd.DataFrame:
    X, y, source, members = dataset.X, dataset.y, ~dataset.at(target), subgroups(dataset)
    rows: list[dict[str, Any]] = []
    with warnings.catch_warnings(action="ignore"):  # the rivals warn of their own infinite bounds
        sites = dataset.data[dataset.site].to_numpy()[source]
        boosted = rivals.boosted_quantiles(X[source], y[source], ALPHA)
        mixed = rivals.mixed_model(X[source], y[source], sites, y.min(), ALPHA)
        for replication, hidden, judged in dataset.draws(target, replications, seed):
            own = ~source & ~hidden
            given, pooled = (X[own], y[own], X[judged]), (X[~hidden], y[~hidden], X[judged])
            intervals = {
                BASELINE: rivals.mapie_intervals(*given, ALPHA, replication),
                "mapie pooled": rivals.mapie_intervals(*pooled, ALPHA, replication),
                "crepes-weighted target": rivals.crepes_intervals(*given, ALPHA, replication),
                "boosted quantiles": boosted(*given),
                "mixed model": mixed(*given),
            }
            for method, ends in intervals.items():
                rows += judge_intervals(method, y[judged], ends, members.iloc[judged])
            ridge = rivals.ridge_means(*given)
            rows.append(judge_means(MEAN_BASELINE, y[judged], ridge))
            for method, split in ((PINBALL_BASELINE, True), ("crepes cross-validated", False)):
                quantiles = rivals.crepes_quantiles(*given, LEVELS, replication, split)
                rows.append(judge_quantiles(method, y[judged], quantiles))
    return pd.DataFrame(rows).assign(set=dataset.name, target=target)


def chance_error(rows: pd.DataFrame) -> float:
    """The mean distance between stated and observed chances, over deciles of the stated ones."""
    decile = pd.qcut(rows["stated"].rank(method="first"), 10, labels=False)
    sums = rows.assign(gap=rows["stated"] * rows["share"] - rows["hit"]).groupby(decile)
    return float((sums["gap"].sum() / sums["share"].sum()).abs().mean())


def interval_table(rows: pd.DataFrame) -> pd.DataFrame:
    sums = rows.query("kind == 'group'").groupby(["group", "method"])[["hit", "share"]].sum()
    groups = (sums["hit"] / sums["share"]).unstack()
    table = holdout.summarise(rows.query("kind == 'interval'"), BASELINE)
    return table.assign(worst_group=groups.min(), group=groups.idxmin()).reset_index()


def distribution_row(rows: pd.DataFrame) -> dict[str, Any]:
    ratios = holdout.relative(rows.query("kind == 'quantiles'"), "pinball", PINBALL_BASELINE)
    means = rows.query("kind == 'means'")
    totals = means.query("method == 'default'")[["stated", "hit"]].sum()
    return {
        "mean_error_ratio": holdout.relative(means, "squared_error", MEAN_BASELINE)["default"],
        "mean_over_observed": totals["stated"] / totals["hit"],
        "pinball_ratio": ratios["default"],
        "pinball_ratio_cross_validated": ratios["default"] / ratios["crepes cross-validated"],
        "chance_error": chance_error(rows.query("kind == 'chance'")),
    }


def main(argv: list[str] | None = None) -> None:
    parser = holdout.options(str(__doc__), replications=10)
    parser.add_argument("--intervals-only", action="store_true", help="skip the distributions")
    args = parser.parse_args(argv)
    tasks = [
        {"dataset": dataset, "target": t, "replications": args.replications, "seed": args.seed}
        for dataset in holdout.load(parser, args)
        for t in dataset.sites()
    ]
    rivalry = runner.run(theirs, tasks, args, [rivals.__file__, holdout.__file__])
    own = runner.run(ours, [t | {"distributions": not args.intervals_only} for t in tasks], args)
    distributions = []
    for name, rows in pd.concat([own, rivalry], ignore_index=True).groupby("set", sort=False):
        runner.write(interval_table(rows), f"real_{name}", args, show=True)
        if not args.intervals_only:
            distributions.append({"set": name, **distribution_row(rows)})
    if distributions:
        runner.write(pd.DataFrame(distributions), "distributions", args, ["set"], show=True)


if __name__ == "__main__":
    main()
