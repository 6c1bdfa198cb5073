"""Hide most outcomes at each large site of a real data set, and judge the intervals on them."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from formulaic import Formula

import musci
from validation import rivals, runner

ALPHA = 0.1
KEPT = 50
LARGE = 100  # outcomes that a site needs to take a turn as the target
SELECTION = 0.5  # log odds of being kept, per standard deviation of the covariate
SCORES = ("asr", "local_asr", "cqr")
BASELINE = "mapie target"


def hide(at_target: np.ndarray, covariate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Which rows lose their outcome: all of the target's but KEPT, drawn with unequal odds."""
    rows = np.flatnonzero(at_target)
    standard = (covariate[rows] - covariate[rows].mean()) / (covariate[rows].std() or 1.0)
    hidden = at_target.copy()
    hidden[rows[np.argsort(rng.logistic(size=len(rows)) - SELECTION * standard)[:KEPT]]] = False
    return hidden


def judge(y: np.ndarray, intervals: np.ndarray) -> dict[str, float]:
    lower, upper = intervals.T
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return {
        "coverage": np.mean(miss == 0),
        "width": np.mean(upper - lower),
        "interval_score": np.mean(upper - lower + 2 / ALPHA * miss),
    }


def replicate(
    data: pd.DataFrame, formula: str, site: str, target: str, replications: int, seed: int
) -> pd.DataFrame:
    outcome = formula.split("~")[0].strip()
    X = np.asarray(Formula("~" + formula.split("~")[1]).get_model_matrix(data), dtype=float)[:, 1:]
    y, at_target = data[outcome].to_numpy(dtype=float), (data[site] == target).to_numpy()
    varying = np.flatnonzero(X[at_target].std(axis=0) > 0)
    rows = []
    for replication in range(replications):
        rng = runner.generator(seed, outcome, target, replication)
        # The covariate behind the missingness, and its direction, change with the replication.
        covariate = X[:, rng.choice(varying)] * rng.choice([-1, 1])
        hidden = hide(at_target, covariate, rng)
        masked = data.assign(**{outcome: np.where(hidden, np.nan, y)})
        intervals = {}
        for score in SCORES:
            model = musci.MuSCI(formula, masked, site=site, target=target, score=score)
            results = model.fit(ALPHA, random_state=replication)
            intervals[f"adaptive {score}"] = results.predict()[["lower", "upper"]].to_numpy()
        own, new = at_target & ~hidden, X[hidden]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the rivals warn of their own infinite bounds
            for name, rival, train in (
                (BASELINE, rivals.mapie_intervals, own),
                ("mapie pooled", rivals.mapie_intervals, ~hidden),
                ("crepes-weighted target", rivals.crepes_intervals, own),
            ):
                intervals[name] = rival(X[train], y[train], new, ALPHA, replication)
        rows += [
            {"target": target, "method": name, **judge(y[hidden], ends)}
            for name, ends in intervals.items()
        ]
    return pd.DataFrame(rows)


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Sites count equally. ``score_ratio`` is a geometric mean over sites, against BASELINE."""
    finite = np.isfinite(rows["width"])
    rows = rows.assign(unbounded=~finite).replace(np.inf, np.nan)
    sites = rows.groupby(["method", "target"]).mean()
    ratio = sites["interval_score"] / sites.loc[BASELINE]["interval_score"]
    return (
        sites.assign(log_ratio=np.log(ratio))
        .groupby("method")
        .agg(
            sites=("coverage", "size"),
            coverage=("coverage", "mean"),
            worst_site=("coverage", "min"),
            width=("width", "mean"),
            unbounded=("unbounded", "mean"),
            score_ratio=("log_ratio", lambda values: np.exp(values.mean())),
        )
        .reset_index()
    )


def main(argv: list[str] | None = None) -> None:
    parser = runner.options(str(__doc__), replications=20)
    parser.add_argument("data", type=Path, help="a CSV file")
    parser.add_argument("--formula", required=True, help="with a plain column as its outcome")
    parser.add_argument("--site", required=True, help="the column of site labels")
    args = parser.parse_args(argv)
    data = pd.read_csv(args.data, dtype={args.site: str})
    used = sorted({args.site, *Formula(args.formula).required_variables})
    if absent := [name for name in used if name not in data]:
        parser.error(f"{args.data} has no column {absent[0]!r}")
    complete = data[used].dropna().reset_index(drop=True)
    sizes = complete[args.site].value_counts().sort_index()
    targets = sizes.index[sizes >= LARGE]
    if targets.empty:
        parser.error(f"no site has {LARGE} complete rows")
    print(f"{len(complete):,} of {len(data):,} rows are complete; {len(targets)} sites are large.")
    shared = {"formula": args.formula, "replications": args.replications, "seed": args.seed}
    tasks = [{"data": complete, "site": args.site, "target": t, **shared} for t in targets]
    table = summarise(runner.run(replicate, tasks, args))
    runner.write(table, f"real_{args.data.stem}", args)
    print(table.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
