"""The coefficients as a summary's section of odds ratios."""

from __future__ import annotations

import math

import pandas as pd

from musci._base import count
from musci._data.table import label
from musci._reports.document import Section, Table, warning_remarks
from musci._results import coefficients, risks, wording
from musci._results.record import Inference, Record

_MOST_COEFFICIENTS = 30  # on a screen; an export has them all


def section(record: Record, inference: Inference | None, pooled: bool) -> Section:
    """The mean over sites if ``pooled``, or else the target's. Empty without a coefficient."""
    if inference is None or (cells := ratio_cells(inference, pooled)).empty:
        return Section([])
    table = Table(cells, ratio_cells(inference, pooled, _MOST_COEFFICIENTS))
    caution = warning_remarks(coefficients.selection_warning(inference))
    return Section([_introduction(record, inference, pooled), table, caution], "Odds ratios")


def _introduction(record: Record, inference: Inference, pooled: bool) -> str:
    of = risks.event(record.outcome)
    if not risks.gives_risks(record):
        of = f"a larger {wording.expression(record.outcome.reported)}"
    if inference.hurdle:
        of += ", among the outcomes above the lowest value"
    whose = "as the mean over sites" if pooled else f"at {record.sites[0].label}"
    text = (
        f"For {of}, {whose}, from {count(sum(inference.patients), 'patient')} at "
        f"{count(len(inference.sites), 'site')}."
    )
    if not pooled and label(record.sites[0].label) not in inference.sites:
        text += " The target is not among them, so these are what any new site should expect."
    if not pooled and len(inference.sites) > 1:
        text += " They borrow less than the predictions do, so an uncertain one may disagree."
    if any(math.isfinite(each.curvature) for each in inference.quantities):
        text += (
            " A measurement's is its average for one unit; a small p for curvature says that its "
            "effect departs from a straight line."
        )
    return text


def ratio_cells(inference: Inference, pooled: bool, most: int | None = None) -> pd.DataFrame:
    rows = coefficients.table(inference, pooled).drop(coefficients.INTERCEPT, errors="ignore")
    shown = rows[:most]
    written = [
        [*ratio(*row[["estimate", "lower", "upper"]]), _p_value(row["p_curvature"])]
        for _, row in shown.iterrows()
    ]
    names = [wording.term(name) for name in shown.index]
    if len(shown) < len(rows):
        names.append(f"and {len(rows) - len(shown):,} more, in params")
        written.append([""] * 3)
    table = pd.DataFrame(written, names, ["odds ratio", "95% interval", "p for curvature"])
    return table if rows["p_curvature"].notna().any() else table.iloc[:, :2]


def ratio(estimate: float, lower: float, upper: float, *, width: float = 0.0) -> tuple[str, str]:
    """From logs, with the places that tell the ends apart, or ends that are ``width`` apart."""
    if math.isnan(estimate):
        return "-", "not estimable"
    places = min(max(2, 1 - math.floor(math.log10(width or upper - lower))), 12)

    def written(log: float) -> str:
        if abs(log) < math.log(1000):
            return f"{math.exp(log):.{max(places, 3 * (log < -3))}f}"
        return f"{math.exp(log):.2g}" if abs(log) < 700 else f"exp({log:.3g})"

    return written(estimate), f"{written(lower)} to {written(upper)}"


def _p_value(value: float) -> str:
    if math.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else f"{value:.{2 if value >= 0.1 else 3}f}"
