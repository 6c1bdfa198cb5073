"""Coverage in each level of a column, with and without ``within=``."""

from __future__ import annotations

import numpy as np
import pandas as pd

from validation import holdout, runner
from validation.holdout import DataSet

KEPT = 30  # outcomes in each group, or half of its rows if that is fewer
MOST_LEVELS = 4
RAREST = 0.01  # a column with a rarer level is passed over
NOISY = "noisy at the target"
SIMULATED_EFFORT = 30  # one simulated target gets the replications of this many real ones


def column_of(dataset: DataSet, preferred: list[str]) -> str | None:
    """A preferred column, or else the one whose levels differ most in the outcome's spread."""
    spreads = {}
    for name in dataset.covariates:
        shares = dataset.data[name].value_counts(normalize=True)
        if name in preferred:
            return name
        if 1 < len(shares) <= MOST_LEVELS and shares.min() >= RAREST:
            spreads[name] = np.ptp(dataset.data.groupby(name)[dataset.outcome].std())
    return max(spreads, key=spreads.__getitem__, default=None)


def noisy_group(rng: np.random.Generator) -> DataSet:
    """Six sites, with a ward outside the formula that is thrice as noisy at the target alone."""
    site, ward = np.repeat(list("ABCDEF"), 400), rng.choice(["quiet", "noisy"], 2400)
    x, errors = rng.normal(size=(2, 2400))
    y = x + errors * np.where((site == "A") & (ward == "noisy"), 3, 1)
    table = pd.DataFrame({"site": site, "ward": ward, "x": x, "y": y})
    return DataSet(NOISY, "y ~ x", "site", table)


def replicate(
    dataset: DataSet | None, column: str, target: str, replications: range, seed: int
) -> pd.DataFrame:
    rows = []
    for replication in replications:
        rng = runner.generator(seed, column, target, replication)
        drawn = dataset or noisy_group(rng)
        levels, hidden, kept = drawn.data[column].to_numpy(), drawn.at(target).copy(), {}
        for level in np.unique(levels[hidden]):
            members = rng.permutation(np.flatnonzero(hidden & (levels == level)))
            kept[level] = min(KEPT, len(members) // 2)
            hidden[members[: kept[level]]] = False
        masked = drawn.without(hidden)
        for method, options in (("default", {}), ("within", {"within": column})):
            results = drawn.model(masked, target, **options).fit(random_state=replication)
            ends, y = holdout.ends(results.predict()), drawn.y[hidden]
            for level, count in kept.items():
                own = levels[hidden] == level
                cell = {"set": drawn.name, "group": f"{column} {level}", "method": method}
                size = str(KEPT) if count == KEPT else f"under {KEPT}"
                rows.append({**cell, "outcomes": size, **holdout.judge(y[own], ends[own])})
    return pd.DataFrame(rows).assign(target=target)


def main(argv: list[str] | None = None) -> None:
    parser = holdout.options(str(__doc__), replications=5)
    parser.add_argument("--columns", nargs="+", default=["conscious"], help="where a set has one")
    args = parser.parse_args(argv)
    shared = {"replications": range(args.replications), "seed": args.seed}
    tasks = [
        {"dataset": dataset, "column": column, "target": target, **shared}
        for dataset in holdout.load(parser, args)
        if (column := column_of(dataset, args.columns))
        for target in dataset.sites()
    ]
    tasks += [
        {"dataset": None, "column": "ward", "target": "A", **shared, "replications": part}
        for part in runner.chunks(SIMULATED_EFFORT * args.replications, 50)
    ]
    rows = runner.run(replicate, tasks, args)
    table = holdout.summarise_by(rows, ["set", "group", "outcomes"], "default")
    runner.write(table, "within_groups", args, ["set"], show=True)


if __name__ == "__main__":
    main()
