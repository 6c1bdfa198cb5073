"""The 162 scenarios of Liu, Levis, Normand and Han (2024), beside their published tables."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

import musci
from validation import runner

FORMULA = "y ~ x + I(x**2)"
PUBLISHED_METHODS = ("target", "pooled", "fed1", "fed2", "fed3", "equal")
JUDGED = 2000
CHUNK = 50
FACTORS = {
    "n_per_site": (300, 1000, 3000),
    "covariate_shift": ("none", "weak", "strong"),
    "errors": ("homoscedastic", "heteroscedastic"),
    "concept_shift": ("none", "weak", "strong"),
    "score": ("asr", "local_asr", "cqr"),
}


def new_rows(errors: str, seed: int) -> pd.DataFrame:
    """Target rows whose outcome would be missing, with that outcome."""
    # Without shifts every site is distributed as the target, and about half is missing.
    hidden, complete = (
        musci.datasets.paper_design(JUDGED // 2, errors=errors, complete=whole, random_state=seed)
        for whole in (False, True)
    )
    return complete.loc[hidden["y"].isna(), ["x", "y"]].head(JUDGED)


def replicate(scenario: dict, replications: range, seed: int) -> pd.DataFrame:
    design = {name: value for name, value in scenario.items() if name != "score"}
    rows = []
    for replication in replications:
        rng = runner.generator(seed, *scenario.values(), replication)
        data = musci.datasets.paper_design(**design, random_state=rng)
        new = new_rows(design["errors"], int(rng.integers(2**32)))
        model = musci.MuSCI(FORMULA, data, site="site", target=0, score=scenario["score"])
        published = model.fit(method="target", split=0.5, random_state=replication)
        fits = [published.with_method(method) for method in PUBLISHED_METHODS]
        y = new["y"].to_numpy()
        for results in [*fits, model.fit(random_state=replication)]:
            _, lower, upper = results.predict(new).to_numpy().T
            coverage, width = np.mean((lower <= y) & (y <= upper)), np.mean(upper - lower)
            rows.append(
                {**scenario, "method": results.method, "coverage": coverage, "width": width}
            )
    return pd.DataFrame(rows)


def effort(scenario: dict) -> int:
    """Five times the replications where the check of 3% in width is otherwise mostly noise."""
    cell = scenario["n_per_site"], scenario["errors"], scenario["score"]
    return 5 if cell == (300, "homoscedastic", "asr") else 1


def main(argv: list[str] | None = None) -> None:
    parser = runner.options(str(__doc__), replications=200)
    parser.add_argument("--sizes", type=int, nargs="+", default=FACTORS["n_per_site"])
    args = parser.parse_args(argv)
    levels = {**FACTORS, "n_per_site": args.sizes}
    scenarios = [dict(zip(levels, row, strict=True)) for row in itertools.product(*levels.values())]
    tasks = [
        {"scenario": scenario, "replications": part, "seed": args.seed}
        for scenario in scenarios
        for part in runner.chunks(args.replications * effort(scenario), CHUNK)
    ]
    table = (
        runner.run(replicate, tasks, args)
        .groupby([*FACTORS, "method"], sort=False)
        .agg(
            replications=("coverage", "size"),
            coverage=("coverage", "mean"),
            coverage_sd=("coverage", "std"),
            width=("width", "mean"),
            width_sd=("width", "std"),
        )
    )
    runner.write(table.reset_index(), "paper", args)


if __name__ == "__main__":
    main()
