"""The coefficients as a table of odds ratios, in the words of a summary."""

from __future__ import annotations

import math
import textwrap
from html import escape

import pandas as pd

from musci._data.table import label
from musci._reports import latex
from musci._results import coefficients, plain, risks
from musci._results.record import Inference, Record

_HEADING = "Odds ratios"
_SHOWN = 30  # on a screen; an export has them all


def as_text(record: Record, found: Inference | None, pooled: bool, width: int) -> list[str]:
    """Here and below, the parts of a summary's section; none if there is no coefficient."""
    if found is None or (table := _cells(found, pooled, _SHOWN)).empty:
        return []
    words = textwrap.fill(_introduction(record, found, pooled), width)
    return [_HEADING, "-" * len(_HEADING), words, *map(str.rstrip, table.to_string().splitlines())]


def as_html(record: Record, found: Inference | None, pooled: bool, heading: str) -> list[str]:
    if found is None or (table := _cells(found, pooled)).empty:
        return []
    words = escape(_introduction(record, found, pooled))
    return [
        f"<{heading}>{_HEADING}</{heading}><p>{words}</p>",
        table.to_html(border=0, classes="ratios"),
    ]


def as_latex(record: Record, found: Inference | None, pooled: bool) -> list[str]:
    if found is None or (table := _cells(found, pooled)).empty:
        return []
    words = latex.escape(_introduction(record, found, pooled))
    return [latex.heading(_HEADING), words, latex.table(table)]


def _introduction(record: Record, found: Inference, pooled: bool) -> str:
    of = risks.event(record.outcome)
    if not risks.given(record):
        of = f"a larger {plain.expression(record.outcome.reported)}"
    if found.hurdle:
        of += ", among the outcomes above the lowest value"
    whose = "as the mean over sites" if pooled else f"at {record.sites[0].label}"
    text = (
        f"For {of}, {whose}, from {plain.count(sum(found.patients), 'patient')} at "
        f"{plain.count(len(found.sites), 'site')}."
    )
    if not pooled and label(record.sites[0].label) not in found.sites:
        text += " The target is not among them, so these are what any new site should expect."
    if any(math.isfinite(each.curvature) for each in found.quantities):
        text += (
            " A measurement's is its average for one unit; a small p for curvature says that its "
            "effect departs from a straight line."
        )
    return text


def _cells(found: Inference, pooled: bool, most: int | None = None) -> pd.DataFrame:
    rows = coefficients.table(found, pooled).drop(coefficients.INTERCEPT, errors="ignore")
    shown = rows[:most]
    written = [
        [*ratio(*row[["estimate", "lower", "upper"]]), _p(row["p_curvature"])]
        for _, row in shown.iterrows()
    ]
    names = [plain.term(name) for name in shown.index]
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


def _p(value: float) -> str:
    if math.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else f"{value:.{2 if value >= 0.1 else 3}f}"
