"""Risks of a binary outcome at real sites, against logistic regression and lme4's ``glmer``."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV

from validation import holdout, runner
from validation.holdout import DataSet

BASELINE = "pooled logistic"
MOST_TARGETS = 8  # of a set
# A random intercept for each site. It reads a file whose rows to be judged have no outcome.
GLMER = """
d <- read.csv(commandArgs(TRUE)[1]); seen <- !is.na(d$y)
terms <- c(setdiff(names(d), c("y", "site")), "(1 | site)")
fit <- lme4::glmer(reformulate(terms, "y"), d[seen, ], binomial, nAGQ = 0)
cat(predict(fit, d[!seen, ], type = "response", allow.new.levels = TRUE))
"""


def has_lme4() -> bool:
    check = ["Rscript", "-e", "library(lme4)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def glmer(X: np.ndarray, y: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """The risks of the rows whose ``y`` is NaN."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        pd.DataFrame(X).add_prefix("x").assign(y=y, site=sites).to_csv(path, index=False)
        found = subprocess.run(["Rscript", "-e", GLMER, str(path)], capture_output=True, check=True)
    return np.array(found.stdout.split(), dtype=float)


def log_loss(y: np.ndarray, risks: np.ndarray) -> float:
    return float(-np.log(np.clip(np.where(y == 1, risks, 1 - risks), 1e-9, 1)).mean())


def replicate(
    dataset: DataSet, target: str, replications: int, seed: int, mixed: bool
) -> pd.DataFrame:
    X, y, rows = (dataset.X - dataset.X.mean(axis=0)) / dataset.X.std(axis=0), dataset.y, []
    for _, hidden, _ in dataset.draws(target, replications, seed):
        masked, own = dataset.without(hidden), dataset.at(target) & ~hidden
        pooled = LogisticRegression(C=1e6, max_iter=1000).fit(X[~hidden], y[~hidden])
        risks = {
            "default": dataset.model(masked, target).fit().predict()["prediction"].to_numpy(),
            BASELINE: pooled.predict_proba(X[hidden])[:, 1],
            "target's ridge": _ridge(X[own], y[own], X[hidden]),
        }
        if mixed:
            sites = pd.factorize(dataset.data[dataset.site])[0]
            risks["glmer"] = glmer(X, np.where(hidden, np.nan, y), sites)
        rows += [{"method": m, "log_loss": log_loss(y[hidden], own)} for m, own in risks.items()]
    return pd.DataFrame(rows).assign(set=dataset.name, target=target)


def _ridge(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Cross-validated; with too few events for that, the share of them, kept off zero."""
    if min(y.sum(), (1 - y).sum()) < 3:
        return np.full(len(new), (y.sum() + 0.5) / (len(y) + 1))
    model = LogisticRegressionCV(Cs=np.logspace(-2, 1, 5), cv=3, scoring="neg_log_loss")
    risks: np.ndarray = model.fit(X, y).predict_proba(new)[:, 1]
    return risks


def main(argv: list[str] | None = None) -> None:
    parser = holdout.options(str(__doc__), replications=2)
    args, mixed = parser.parse_args(argv), has_lme4()
    if not mixed:
        print("glmer is left out: it needs R with lme4.", file=sys.stderr)
    tasks = [
        {"dataset": dataset, "target": str(target), "seed": args.seed, "mixed": mixed}
        | {"replications": args.replications * max(MOST_TARGETS // len(dataset.sites()), 1)}
        for dataset in holdout.load(parser, args, binary=True)
        for target in runner.generator(args.seed).permutation(dataset.sites())[:MOST_TARGETS]
    ]
    rows = runner.run(replicate, tasks, args)
    table = pd.DataFrame(
        {"set": name, "sites": own["target"].nunique()}
        | holdout.relative(own, "log_loss", BASELINE).drop(BASELINE).to_dict()
        for name, own in rows.groupby("set", sort=False)
    )
    runner.write(table, "risks", args, ["set"], show=True)


if __name__ == "__main__":
    main()
