"""`musci demo`: a whole analysis of simulated data."""

from __future__ import annotations

import argparse
from typing import Any

FORMULA = "np.log1p(los) ~ age + sex + severity + admission"
TARGET = "H01"


def register(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "demo",
        help="run an example on simulated hospitals",
        description="Predict the missing lengths of stay at one of several simulated hospitals, "
        "and check the intervals against the hidden values. Writes no file.",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Fit, and print the summary, the first intervals and the coverage reached."""
    import musci
    from musci.datasets import hospital_network

    data = hospital_network()
    print(
        f"Simulated data, no real patients: {len(data):,} stays at {data['hospital'].nunique()} "
        f"hospitals.\nPredicting the length of stay (los) where hospital {TARGET} lacks it.\n"
    )
    results = musci.MuSCI(FORMULA, data, site="hospital", target=TARGET, bounds=(0, None)).fit()
    intervals = results.predict()
    truth = hospital_network(complete=True).loc[intervals.index]
    shown = truth.drop(columns="los").join(intervals).assign(hidden_los=truth["los"])
    covered = truth["los"].between(intervals["lower"], intervals["upper"])

    print(results.summary())
    print("\nThe first intervals, beside the value that the simulation hid:\n")
    print(shown.head().round(1).to_string(index=False))
    print(
        f"\nThe intervals cover {covered.sum():,} of the {len(covered):,} hidden values "
        f"({covered.mean():.1%}).\n\nFor a file of your own:\n"
        f'  musci predict stays.csv --formula "{FORMULA}" --site hospital --target {TARGET}'
    )
    return 0
