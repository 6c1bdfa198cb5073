"""Compare R's values with compat's, stage by stage."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from musci._base import Array
from musci.compat._function import INTERVALS, Output


@dataclass(frozen=True)
class Report:
    """The outcome of :func:`r_bridge.cross_check`; ``str`` gives the printed table.

    Attributes
    ----------
    table : DataFrame
        A row for each stage, with ``R``, ``compat``, ``difference``, ``tolerance``, ``verdict``
        and ``native``. A stage with many values shows their mean, or the mean width, and the
        largest difference in any one value.
    seed_gap : float
        The largest difference in an interval's limit when compat is given only the seed.
    seconds : dict
        The wall time of R's function, and of compat from the seed.
    notes : list of str
        Warnings from compat and from the native estimator.
    """

    table: pd.DataFrame = field(repr=False)
    seed_gap: float
    seconds: dict[str, float]
    notes: list[str]

    @property
    def passed(self) -> bool:
        """Whether every stage agrees within its tolerance."""
        return not (self.table["verdict"] == "MISMATCH").any()

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        shown = self.table.copy()
        for column in shown.columns.drop("verdict"):
            form = ".1e" if column in ("difference", "tolerance") else ".6g"
            shown[column] = ["" if np.isnan(x) else format(x, form) for x in shown[column]]
        failed = self.table.index[self.table["verdict"] == "MISMATCH"]
        verdict = "compat matches R at every stage."
        if len(failed):
            verdict = f"MISMATCH at {len(failed)} stages, first at: {failed[0]}."
        return "\n".join(
            [
                shown.rename_axis(None).to_string(),
                "",
                "A stage with many values shows their mean and their largest difference.",
                "native is musci.MuSCI, with its own split and models, and need not match.",
                f"From the seed alone, compat's limits are within {self.seed_gap:.1e} of R's.",
                *(f"Note: {note}" for note in self.notes),
                verdict,
            ]
        )


def limits(interval: Any) -> Array:
    return np.array([interval["lower"], interval["upper"]], dtype=float)


def largest_difference(theirs: Array, ours: Array) -> float:
    """Infinite if the shapes differ or a value is missing, so that neither can pass."""
    if theirs.shape != ours.shape:
        return np.inf
    return float(np.nan_to_num(abs(theirs - ours), nan=np.inf, posinf=np.inf).max())


def _stages(recorded: Mapping[str, Any], output: Output) -> Iterator[tuple[str, Any, Any]]:
    stages, returned = output.stages, recorded["returned"]
    sources = [f"site {site:g}" for site in stages["sites"][1:]]

    def by_source(name: str, theirs: Any, ours: Any) -> Iterator[tuple[str, Any, Any]]:
        if len(theirs) != len(sources):
            theirs = [np.nan] * len(sources)
        return zip((f"{name}, {source}" for source in sources), theirs, ours, strict=True)

    for name, key in [
        ("split", "first_fold_rows"),
        ("eta, target", "target_eta"),
        ("scores, target", "target_scores_second_fold"),
    ]:
        yield name, recorded[key], stages[key]
    yield from by_source("omega", recorded["omega"], stages["omega"])
    theirs, ours = recorded["thresholds"], stages["thresholds"]
    for method in ("pool", "target"):
        yield f"threshold, {method}", theirs[method], ours[method]
    yield from by_source("threshold", theirs["sources"], ours["sources"])
    for key in ("Chi", "weights1", "weights2", "weights3"):
        yield from by_source(key, returned[key], output[key])
    for method in ("fed1", "fed2", "fed3", "equal"):
        yield f"threshold, {method}", theirs[method], ours[method]
    for key in INTERVALS:
        yield key, limits(returned[key]), limits(output[key])


def compare(recorded: Mapping[str, Any], output: Output, tolerance: float) -> pd.DataFrame:
    """The table for one run of R and one of compat, without the native column."""
    rows = {}
    for stage, *pair in _stages(recorded, output):
        theirs, ours = (np.atleast_1d(np.asarray(values, dtype=float)) for values in pair)
        shown = [(v[1] - v[0] if stage in INTERVALS else v).mean() for v in (theirs, ours)]
        allowed = 0.0 if stage == "split" else tolerance
        difference = largest_difference(theirs, ours)
        rows[stage] = [*shown, difference, allowed, "ok" if difference <= allowed else "MISMATCH"]
    columns = ["R", "compat", "difference", "tolerance", "verdict"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("stage")
