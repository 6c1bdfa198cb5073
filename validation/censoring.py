"""Cut real stays short, and judge the intervals against the whole stays."""

from __future__ import annotations

import numpy as np
import pandas as pd

import musci
from validation import holdout, runner
from validation.holdout import DataSet

SHARES = (0.1, 0.2, 0.4)
MOST_KEPT = 300  # stays at the target, finished or not; a smaller site keeps half
# Standard deviations of log follow-up: along a covariate, between sites, and between patients.
BY_COVARIATE, BY_SITE, BY_PATIENT = 0.3, 0.3, 1.0


def follow_up(dataset: DataSet, share: float, rng: np.random.Generator) -> np.ndarray:
    """Whole days of follow-up that cut about ``share`` of the stays short."""
    x, (site, labels) = dataset.X[:, 0], pd.factorize(dataset.data[dataset.site])
    logs = BY_COVARIATE * (x - x.mean()) / x.std() + BY_SITE * rng.normal(size=len(labels))[site]
    relative = np.exp(logs + BY_PATIENT * rng.normal(size=len(x)))
    # A stay of y days is cut if y > ceil(c r), that is, if c is at most (y - 1) / r.
    return np.ceil(np.quantile((np.ceil(dataset.y) - 1) / relative, 1 - share) * relative)


def replicate(dataset: DataSet, target: str, replications: int, seed: int) -> pd.DataFrame:
    rows, y, at_target = [], dataset.y, dataset.at(target)
    formula = f"Surv({dataset.outcome}, finished) ~{dataset.formula.split('~')[1]}"
    kept = min(MOST_KEPT, int(at_target.sum()) // 2)
    for replication, hidden, judged in dataset.draws(target, replications, seed, kept):
        whole = dataset.without(hidden)
        uncut = dataset.model(whole, target).fit(random_state=replication)
        baseline = holdout.judge(y[judged], holdout.ends(uncut.predict(whole.iloc[judged])))
        for share in SHARES:
            limit = follow_up(dataset, share, runner.generator(seed, target, replication))
            data = whole.assign(finished=np.where(hidden, np.nan, y <= limit))
            data[dataset.outcome] = np.minimum(whole[dataset.outcome], limit)
            model = musci.MuSCI(formula, data, site=dataset.site, target=target)
            results = model.fit(random_state=replication)
            unfinished = np.flatnonzero(at_target & ~hidden & (y > limit))
            cases = {
                "new patients": (judged, results.predict(whole.iloc[judged])),
                "unfinished stays": (unfinished, results.predict().loc[unfinished]),
            }
            rows.append({"cut": share, "method": "uncut", **baseline})
            rows += [
                {"cut": share, "method": name, **holdout.judge(y[at], holdout.ends(intervals))}
                for name, (at, intervals) in cases.items()
                if len(at)
            ]
    return pd.DataFrame(rows).assign(set=dataset.name, target=target)


def main(argv: list[str] | None = None) -> None:
    parser = holdout.options(str(__doc__), replications=5, sets=["icu_los", "azpro"])
    args = parser.parse_args(argv)
    tasks = [
        {"dataset": dataset, "target": t, "replications": args.replications, "seed": args.seed}
        for dataset in holdout.load(parser, args)
        for t in dataset.sites()
    ]
    table = holdout.summarise_by(runner.run(replicate, tasks, args), ["set", "cut"], "uncut")
    table.loc[table["method"] == "unfinished stays", "score_ratio"] = np.nan  # other patients
    runner.write(table, "censoring", args, ["set"], show=True)


if __name__ == "__main__":
    main()
