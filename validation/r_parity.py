"""How closely compat and the SuperLearner bridge match R.

    MUSCI_R_SOURCE=path/to/MuSCI.R python -m validation.r_parity

Without that variable the installed R package is used. ``--recordings-only`` needs no R.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import musci.compat
import r_bridge

RECORDINGS = Path(__file__).parents[1] / "tests" / "r_bridge" / "recordings"
SCORES = ["ASR", "localASR", "CQR"]
DATA_SETS = 12
LIBRARY = ["SL.glm", "SL.glmnet", "SL.randomForest"]
DIRECT_CALL = """
suppressMessages(library(SuperLearner))
given <- commandArgs(TRUE)
rows <- read.csv(given[1])
known <- !is.na(rows$Y)
X <- rows[names(rows) != "Y"]
set.seed(as.integer(given[2]))
fit <- SuperLearner(rows$Y[known], X[known, ], family = given[3],
                    SL.library = given[-(1:3)], cvControl = list(V = 3))
cat(sprintf("%.17g", c(fit$coef, predict(fit, X[!known, ])$pred)))
"""


def gap(ours: Any, theirs: Any) -> float:
    return float(np.abs(np.asarray(ours) - np.asarray(theirs)).max())


def output_gap(output: Any, recorded: dict[str, Any]) -> float:
    """The largest difference in any threshold, weight, ``Chi`` or limit."""
    gaps = [gap(output.stages["thresholds"][k], v) for k, v in recorded["thresholds"].items()]
    for key, value in recorded["returned"].items():
        gaps.append(gap(output[key], pd.DataFrame(value) if key.startswith("PI") else value))
    return float(np.max(gaps))


def exact_ridge_gap(train: pd.DataFrame, recorded: dict[str, Any]) -> float:
    """How far R's target scores are from those of a ridge fit that has fully converged."""
    rows = train[(train["site"] == recorded["call"]["tgt.site.name"]) & train["Y"].notna()]
    first = rows.index.isin(recorded["first_fold_rows"])
    X, y = rows.drop(columns=["Y", "site"]), rows["Y"]
    penalty = recorded["cv_glmnet"][1]["lambda_min"] * first.sum() / y[first].std(ddof=0)
    model = make_pipeline(StandardScaler(), Ridge(penalty)).fit(X[first], y[first])
    return gap(abs(y[~first] - model.predict(X[~first])), recorded["target_scores_second_fold"])


def check_recording(name: str, score: str) -> dict[str, Any]:
    train, test = (pd.read_csv(RECORDINGS / name / f"{part}.csv") for part in ("train", "test"))
    recorded = json.loads((RECORDINGS / name / f"{score}.json").read_text())
    call = {key.lower().replace(".", "_"): value for key, value in recorded["call"].items()}
    given = musci.compat.MuSCI(train, test, **call, penalties=recorded["cv_glmnet"])
    gaps = {
        "given_penalties": output_gap(given, recorded),
        "seed_alone": output_gap(musci.compat.MuSCI(train, test, **call), recorded),
    }
    exact = exact_ridge_gap(train, recorded) if score == "ASR" else np.nan
    passed = gaps["given_penalties"] <= 1e-3
    return {"recording": name, "score": score, **gaps, "exact_ridge": exact, "passed": passed}


def fresh(seed: int) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """Sites of unequal size, one binary covariate and one to five correlated ones."""
    rng = np.random.default_rng([4, seed])
    sites, columns = int(rng.integers(3, 6)), int(rng.integers(2, 7))
    correlation = float(rng.choice([0, 0.5, 0.95]))

    def draw(site: int, n: int) -> pd.DataFrame:
        X = np.sqrt(1 - correlation) * rng.normal(size=(n, columns)) + 0.2 * site
        X += np.sqrt(correlation) * rng.normal(size=(n, 1))
        X[:, -1] = X[:, -1] > 0.2 * site
        y = X.sum(axis=1) + np.exp(0.3 * X[:, 0]) * rng.standard_t(5, n)
        y[rng.random(n) > expit(0.4 - 0.5 * X[:, 0])] = np.nan
        return pd.DataFrame(X).add_prefix("x").assign(Y=y, site=site)

    parts = [draw(site, int(rng.integers(150, 400))) for site in range(1, sites + 1)]
    train = pd.concat(parts).sample(frac=1, random_state=seed)
    about = {"sites": sites, "rows": len(train), "covariates": columns, "correlation": correlation}
    return train, draw(2, 150), about


def check_function(seed: int) -> dict[str, Any]:
    train, test, about = fresh(seed)
    score, alpha, p1 = SCORES[seed % 3], [0.1, 0.2][seed % 2], [0.5, 0.6][seed // 6]
    report = r_bridge.cross_check(
        train,
        test,
        alpha,
        score,
        tgt_site_name=2,
        p1=p1,
        seed=seed,
        source=os.environ.get("MUSCI_R_SOURCE"),
        quiet=True,
    )
    return {
        "data_set": seed,
        **about,
        "score": score,
        "given_penalties": report.table["difference"].max(),
        "seed_alone": report.seed_gap,
        "r_seconds": report.seconds["R"],
        "compat_seconds": report.seconds["compat"],
        "passed": report.passed,
    }


def check_super_learner(seed: int) -> dict[str, Any]:
    """The bridge against the same call in a separate R process."""
    # Multiples of 1/256, so that both sides read exactly the same numbers.
    rows = (fresh(seed)[1].drop(columns="site") * 256).round() / 256
    known, family = rows["Y"].notna(), ["gaussian", "binomial"][seed % 2]
    if family == "binomial":
        rows["Y"] = (rows["Y"] > rows["Y"].median()).astype(float).where(known)
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "rows.csv"), Path(folder, "direct.R")
        rows.to_csv(table, index=False)
        script.write_text(DIRECT_CALL)
        command = ["Rscript", str(script), str(table), str(seed), family, *LIBRARY]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    X = rows.drop(columns="Y")
    model = r_bridge.SuperLearner(LIBRARY, folds=3, random_state=seed)
    model.fit(X[known], rows["Y"][known])
    difference = gap(
        np.r_[model.weights_, model.predict(X[~known])], np.array(printed.split(), float)
    )
    return {
        "data_set": seed,
        "family": family,
        "difference": difference,
        "passed": difference <= 1e-8,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description="Compare compat and the bridge with R.")
    parser.add_argument("--recordings-only", action="store_true", help="skip what needs R")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    checks = {
        "recordings": (check_recording(n, s) for n in ("three_sites", "five_sites") for s in SCORES)
    }
    if not options.recordings_only:
        checks["function"] = (check_function(seed) for seed in range(DATA_SETS))
        checks["super_learner"] = (check_super_learner(seed) for seed in range(DATA_SETS))
    options.output.mkdir(parents=True, exist_ok=True)
    passed = True
    for name, rows in checks.items():
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*may have several solutions")
            table = pd.DataFrame(rows)
        table.to_csv(options.output / f"r_parity_{name}.csv", index=False, float_format="%.2g")
        print(table.to_string(index=False), end="\n\n", flush=True)
        passed &= bool(table["passed"].all())
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
