"""A forest plot: each site's own estimate of one term, and their mean."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from musci._base import MusciError
from musci._data import table
from musci._reports.coefficients import ratio
from musci._reports.plots import canvas
from musci._reports.plots.canvas import BLACK, BLUE, GREY, LITERAL, RED
from musci._results import coefficients, plain
from musci._results.coefficients import LEVEL, SCALE, CoefficientsMixin
from musci._results.interface import Results
from musci._results.record import Inference, Quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONG = 20  # sites
_AXES = {
    LEVEL: "Odds of a larger outcome for an average patient",
    SCALE: "Size of the errors, over the network's",
}


def forest(ax: Axes, fit: CoefficientsMixin, by: str | None = None) -> None:
    found = fit._numbers("the forest plot")
    term, reach = _term(found, by), coefficients.multiplier(0.05)
    target = table.label(fit._record.sites[0].label) if isinstance(fit, Results) else None
    # Each row: its name, the estimate and its ends, the marker, its area and its colour.
    least, rows = np.nanmin(term.errors), []
    for at in np.argsort(term.estimates) if len(found.sites) > _LONG else range(len(found.sites)):
        site, y, se = found.sites[at], term.estimates[at], term.errors[at]
        style = "s", 8 + 50 * (least / se) ** 2, RED if site == target else BLUE
        name = canvas.name(site) + " (target)" * (site == target)
        rows.append((name, (y, y - reach * se, y + reach * se), *style))
    for name, pooled, colour in [
        ("Mean over sites", True, BLACK),
        ("Target, borrowing", False, RED),
    ]:
        if len(found.sites) > 1 and (pooled or target is not None):
            estimate, _, low, high = coefficients.ends(term, pooled, 0.05)
            rows.append((name, (estimate, low, high), "D", 35, colour))
    if np.isfinite(new := coefficients.new_site(term)).all():
        rows.append(("A new site", (term.mean, *new), "|", 35, GREY))
    for row, (name, (y, low, high), marker, area, colour) in enumerate(rows):
        if not np.isnan(y):
            ax.hlines(row, low, high, color=colour, linewidth=1.2)
            ax.scatter(y, row, area, colour, marker=marker, zorder=3, gid=name)
    # A site that says next to nothing would squeeze the rest into a line.
    values = np.array([row[1] for row in rows])
    widths = values[:, 2] - values[:, 1]
    precise = (widths <= 2 * np.nanmedian(widths)) | (np.arange(len(rows)) >= len(found.sites))
    canvas.span(ax, "x", limits := canvas.limits(values[precise], np.zeros(1)))
    _ratio_ticks(ax, *limits)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.axvline(term.mean, color=GREY, linestyle="--", linewidth=0.8, zorder=1)
    ax.axhline(len(found.sites) - 0.5, color=GREY, linewidth=0.5)
    canvas.name_rows(ax, [row[0] for row in rows])
    column = ax.secondary_yaxis("right")
    texts = [
        "{} ({})".format(*ratio(*row, width=np.nanmedian(widths))).removeprefix("- ")
        for row in values
    ]
    column.set_yticks(range(len(rows)), texts, fontsize="small", **LITERAL)
    column.tick_params(length=0)
    column.spines["right"].set_visible(False)
    remarks = [f"Between sites: standard deviation {term.tau:.2g} in logs; I² {term.i2:.0%}."]
    axis = f"{_AXES.get(term.name, 'Odds ratio')}, with a 95% interval"
    words = term.name.strip("()") if term.name in _AXES else plain.term(term.name)
    title = f"Each site's own estimate: {canvas.name(words)}"
    canvas.label(ax, title, axis, remarks=remarks * bool(np.isfinite(term.tau)))


def size(fit: CoefficientsMixin) -> tuple[float, float]:
    rows = len(fit._numbers("the forest plot").sites) + 3
    return canvas.WIDTH, canvas.height_for(rows, 0.26 if rows <= _LONG else 0.16)


def _term(found: Inference, by: str | None) -> Quantity:
    """By default, the first slope that can be estimated."""
    terms = {each.name: each for each in found.quantities if each.estimates}
    if by is None:
        by = next((n for n, q in terms.items() if n not in _AXES and np.isfinite(q.mean)), LEVEL)
    if by not in terms:
        raise MusciError(f"The forest plot has no term {by!r}. {table.choices(by, list(terms))}")
    if np.isnan(terms[by].mean):
        raise MusciError(f"No site can estimate {by}, so there is nothing to draw.")
    return terms[by]


def _ratio_ticks(ax: Axes, low: float, high: float) -> None:
    """The axis holds logs, so that no unit can overflow it, and is labelled with round ratios."""
    from matplotlib.ticker import MaxNLocator

    if high - low < 1.5:
        ratios = [r for r in MaxNLocator(5).tick_values(*np.exp([low, high])) if r > 0]
    else:
        logs = np.clip(MaxNLocator(5).tick_values(low, high), -700, 700)
        ratios = [float(f"{r:.1g}") for r in np.exp(logs)]
    shown = [r for r in dict.fromkeys(ratios) if low <= np.log(r) <= high]
    ax.set_xticks(np.log(shown), [f"{r:.12g}" for r in shown])
