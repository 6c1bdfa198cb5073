"""What exact=True and confidence= cost, on real targets whose outcomes are kept at random."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from validation import holdout, runner
from validation.holdout import DataSet

OUTCOMES = (50, 300)
MOST_TARGETS = 6
FITS: dict[str, dict[str, Any]] = {
    "default": {},
    "exact": {"exact": True},
    "confidence": {"confidence": 0.9},
}


def replicate(dataset: DataSet, target: str, kept: int, number: int, seed: int) -> pd.DataFrame:
    rng, hidden = runner.generator(seed, dataset.name, target, number), dataset.at(target).copy()
    order = rng.permutation(np.flatnonzero(hidden))
    hidden[order[:kept]], judged = False, order[kept:][: 4 * holdout.JUDGED]
    masked = dataset.without(hidden)
    model, rows = dataset.model(masked, target), []
    for method, options in FITS.items():
        ends = holdout.ends(model.fit(**options).predict(masked.iloc[judged]))
        rows.append({"method": method, **holdout.judge(dataset.y[judged], ends)})
    return pd.DataFrame(rows).assign(set=dataset.name, target=target, outcomes=kept)


def main(argv: list[str] | None = None) -> None:
    parser = holdout.options(str(__doc__), replications=12)
    args, tasks = parser.parse_args(argv), []
    for dataset in holdout.load(parser, args):
        for kept in OUTCOMES:
            sites = runner.generator(args.seed).permutation(dataset.sites(kept + 50))[:MOST_TARGETS]
            shared = {"dataset": dataset, "kept": kept, "seed": args.seed}
            tasks += [
                shared | {"target": str(sites[number % len(sites)]), "number": number}
                for number in range(args.replications if len(sites) else 0)
            ]
    table = holdout.summarise_by(runner.run(replicate, tasks, args), ["set", "outcomes"], "default")
    runner.write(table, "guarantee", args, ["set"], show=True)


if __name__ == "__main__":
    main()
