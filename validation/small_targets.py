"""Targets with no outcome, a few or many, in real networks, against pooling."""

from __future__ import annotations

import numpy as np
import pandas as pd

import musci
from validation import holdout, runner
from validation.holdout import DataSet

OUTCOMES = (0, 5, 10, 20, 300)
FEWEST_SITES = 4
FEWEST_ROWS = 40  # leaves a target at least 20 rows to be judged on
MOST_TARGETS = 10  # of a set, drawn at random, so that the largest network does not take all day


def replicate(dataset: DataSet, target: str, replications: int, seed: int) -> pd.DataFrame:
    rows = []
    for kept in (n for n in OUTCOMES if n + FEWEST_ROWS / 2 <= dataset.at(target).sum()):
        draws = dataset.draws(target, replications if kept else 1, seed, kept)
        for replication, hidden, judged in draws:
            masked = dataset.without(hidden)
            model = dataset.model(masked, target)
            for method in ("adaptive", "pooled"):
                try:
                    results = model.fit(method=method, random_state=replication)
                    ends = holdout.ends(results.predict(masked.iloc[judged]))
                except musci.MusciError:  # a refusal is counted with the unbounded intervals
                    ends = np.tile([-np.inf, np.inf], (len(judged), 1))
                verdict = holdout.judge(dataset.y[judged], ends)
                rows.append({"outcomes": kept, "method": method, **verdict})
    return pd.DataFrame(rows).assign(set=dataset.name, target=target)


def main(argv: list[str] | None = None) -> None:
    parser = holdout.options(str(__doc__), replications=2)
    args = parser.parse_args(argv)
    tasks = [
        {"dataset": dataset, "target": str(t), "replications": args.replications, "seed": args.seed}
        for dataset in holdout.load(parser, args)
        if len(dataset.sites(1)) >= FEWEST_SITES
        for t in runner.generator(args.seed).permutation(dataset.sites(FEWEST_ROWS))[:MOST_TARGETS]
    ]
    if not tasks:
        parser.error(f"no set has {FEWEST_SITES} sites")
    table = holdout.summarise_by(runner.run(replicate, tasks, args), ["set", "outcomes"], "pooled")
    runner.write(table, "small_targets", args, ["set"], show=True)


if __name__ == "__main__":
    main()
