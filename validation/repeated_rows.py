"""Patients with several rows each: coverage of new patients, with and without ``groups=``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

from validation import holdout, runner
from validation.holdout import DataSet

SITES, PATIENTS, COVARIATES = 4, 80, 5
TREES = 15  # enough to memorise a patient
VISITS = {"five visits, a forest": 5, "eight visits": 8}
SIMULATED_EFFORT = 12  # one simulated target gets the replications of this many real ones
BASELINE = "rows as independent"


def simulate(name: str, rng: np.random.Generator) -> DataSet:
    """Covariates that belong to the patient, whose own effect is most of the error."""
    patient = np.repeat(np.arange(SITES * PATIENTS), VISITS[name])
    X = rng.normal(size=(SITES * PATIENTS, COVARIATES))
    y = (X[:, 0] + rng.normal(size=len(X)))[patient] + 0.3 * rng.normal(size=len(patient))
    site = (patient // PATIENTS).astype(str)
    table = pd.DataFrame(X[patient]).add_prefix("x")
    formula = "y ~ " + " + ".join(table.columns)
    return DataSet(name, formula, "site", table.assign(y=y, site=site, patient=patient), "patient")


def replicate(dataset: DataSet | str, target: str, replications: range, seed: int) -> pd.DataFrame:
    """Half of the target's patients lose all of their outcomes."""
    rows = []
    for replication in replications:
        rng = runner.generator(seed, target, replication)
        drawn = simulate(dataset, rng) if isinstance(dataset, str) else dataset
        patient, at_target = drawn.data[drawn.groups], drawn.at(target)
        patients = rng.permutation(np.unique(patient[at_target]))
        hidden = at_target & patient.isin(patients[: len(patients) // 2]).to_numpy()
        learner: Any = RandomForestRegressor(TREES) if "forest" in drawn.name else None
        for method, options in ((BASELINE, {}), ("groups", {"groups": drawn.groups})):
            model = drawn.model(drawn.without(hidden), target, learner=learner, **options)
            ends = holdout.ends(model.fit(random_state=replication).predict())
            verdict = holdout.judge(drawn.y[hidden], ends)
            rows.append({"set": drawn.name, "method": method, **verdict})
    return pd.DataFrame(rows).assign(target=target)


def main(argv: list[str] | None = None) -> None:
    parser = holdout.options(str(__doc__), replications=5)
    parser.add_argument("--groups", help="for a CSV file, the column of patient labels")
    args = parser.parse_args(argv)
    sets = holdout.load(parser, args, grouped=True)
    if any(dataset.groups is None for dataset in sets):
        parser.error("every set needs its column of patient labels, as groups")
    tasks: list[runner.Task] = [
        {"dataset": dataset, "target": t, "replications": range(args.replications)}
        for dataset in sets
        for t in dataset.sites()
    ]
    tasks += [
        {"dataset": name, "target": "0", "replications": part}
        for name in VISITS
        for part in runner.chunks(SIMULATED_EFFORT * args.replications, 12)
    ]
    rows = runner.run(replicate, [task | {"seed": args.seed} for task in tasks], args)
    table = holdout.summarise_by(rows, ["set"], BASELINE)
    runner.write(table, "repeated_rows", args, ["set"], show=True)


if __name__ == "__main__":
    main()
