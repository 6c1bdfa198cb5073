"""What the covariates do to the outcome."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from musci._base import MusciError
from musci._data import table
from musci._reports import workings
from musci._reports.plots import canvas
from musci._reports.plots.canvas import BLUE, LITERAL, RED
from musci._results import risks
from musci._results.interface import Results
from musci._results.record import Effect

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COVARIATES = 12
_MOST_POINTS = 5  # of a number's values, in the plot of all covariates
_REMARK = "Each mark: as if all of the target's patients had that value."


def effects(ax: Axes, fit: Results, by: str | None = None) -> None:
    axis = f"Mean predicted {canvas.outcome(fit)}"
    if risks.given(fit._record):
        axis = f"Mean risk of {canvas.name(risks.event(fit._record.outcome))}"
        canvas.as_percent(ax, "x" if by is None else "y")
    if by is not None:
        _one(ax, _named(fit, by), axis)
    elif reason := why_no_effects(fit):
        canvas.say(ax, reason)
        canvas.label(ax, "What each covariate does", axis)
    else:
        _all(ax, fit, axis)


def why_no_effects(fit: Results) -> str | None:
    if fit._effects:
        return None
    if fit._effects is None:
        return "This saved fit does not hold the covariates' effects. Fit again from the data."
    return "No covariate varies at the target."


def rows(fit: Results) -> int:
    """How many lines the plot of all covariates takes."""
    return sum(1 + len(_points(effect)) for effect in _largest(fit))


def _largest(fit: Results) -> list[Effect]:
    return workings.by_size(fit._effects or [])[:_MOST_COVARIATES]


def _named(fit: Results, by: str) -> Effect:
    known = {effect.column: effect for effect in fit._effects or []}
    if not isinstance(by, str) or by not in known:
        offer = why_no_effects(fit) or table.choices(str(by), list(known))
        raise MusciError(f"There is no effect of {by!r} to plot. {offer}")
    return known[by]


def _points(effect: Effect) -> list[tuple[str, float]]:
    """Labels and predictions, with that for a missing value last."""
    at = np.arange(len(effect.values))
    if numeric := not isinstance(effect.values[0], str):
        at = np.unique(np.linspace(0, at[-1], _MOST_POINTS).round().astype(int))
    labels = [f"{effect.values[k]:,.10g}" if numeric else canvas.name(effect.values[k]) for k in at]
    found = list(zip(labels, np.array(effect.predictions)[at].tolist(), strict=True))
    return found if effect.missing is None else [*found, ("missing", effect.missing)]


def _all(ax: Axes, fit: Results, axis: str) -> None:
    names: list[str] = []
    headings, shown = [], _largest(fit)
    for effect in shown:
        labels, x = zip(*_points(effect), strict=True)
        y, known = len(names) + 1 + np.arange(len(x)), len(x) - (effect.missing is not None)
        line = "o" if isinstance(effect.values[0], str) else "o-"
        ax.plot(x[:known], y[:known], line, color=BLUE, ms=5, linewidth=1, gid=effect.column)
        ax.plot(x[known:], y[known:], "s", color=RED, mfc="none", ms=5, gid="missing")
        ax.axhline(len(names) - 0.3, color="#CCCCCC", linewidth=0.5)
        headings.append(len(names))
        names += [canvas.name(effect.column), *labels]
    canvas.name_rows(ax, names)
    for at in headings:
        ax.get_yticklabels()[at].set_fontweight("bold")
    ax.grid(axis="x", color="#EEEEEE")
    remarks = [_REMARK]
    if len(shown) < len(fit.columns):
        remarks.append(f"Shown: {len(shown)} of {len(fit.columns)} covariates.")
    canvas.label(ax, "What each covariate does", axis, remarks=remarks)


def _one(ax: Axes, effect: Effect, axis: str) -> None:
    name, style = canvas.name(effect.column), dict[str, Any](color=BLUE, gid=effect.column)
    if isinstance(effect.values[0], str):
        labels = [canvas.name(value) for value in effect.values]
        crowded = len(labels) * max(map(len, labels)) > 70
        ax.plot(effect.predictions, "o", **style)
        ax.set_xticks(range(len(labels)), labels, rotation=90 * crowded, **LITERAL)
        ax.set_xlim(-0.6, len(labels) - 0.4)
    else:
        ax.plot(effect.values, effect.predictions, "o-", ms=4, **style)
    if effect.missing is not None:
        ax.axhline(effect.missing, color=RED, linestyle="--", label="if missing", gid="missing")
    canvas.label(ax, f"What {name} does", name, axis, [_REMARK])
