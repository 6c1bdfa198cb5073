"""A validation's forest plots, and the HTML page that holds them with its summary."""

from __future__ import annotations

import base64
import io
import textwrap
import warnings
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from musci._base import VERSION
from musci._reports.page import _HEAD
from musci._reports.plots import canvas
from musci._reports.validation_summary import NAMES, SHARES, ValidationSummary, shown
from musci._results.validation import Tables
from musci._settings import require_one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ON_REQUEST = ("below", "above", "interval_score", "log_loss")
_PRIVACY = "This page shows no patient's row, but a site's figures may rest on few patients."
_STYLE = "<style>img { width: 100% } td { white-space: nowrap } td:last-child, th:last-child \
{ text-align: right }</style>"


def plot(tables: Tables, measures: Sequence[str], new_figure: Any) -> Figure:
    """``new_figure`` is pyplot's ``figure``, or the class itself."""
    for name in measures:
        require_one_of("A measure", name, shown(tables))
    measures = measures or [name for name in shown(tables) if name not in _ON_REQUEST]
    sites = tables.sites[tables.sites["rows"].notna()]
    names = [canvas.name(label) for label in sites.index]
    names += ["Mean", "Another site"][: len(sites) - 1]
    size = max(1.4 + 2.0 * len(measures), 6), 0.3 + canvas.height_for(len(names), 0.17)
    figure: Figure = new_figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    canvas.name_rows(axes[0], names)
    for ax, name in zip(axes, measures, strict=True):
        _forest(ax, tables, name)
    caption = (
        "Bars are 95% intervals, cut off at the edges; a triangle is a figure beyond them. A "
        f"dashed line is the goal, or no difference in {NAMES[tables.score].lower()}: to the left "
        "of that, the rival does worse."
    )
    figure.supxlabel(textwrap.fill(caption, int(14 * size[0])), fontsize="small")
    return figure


def _forest(ax: Axes, tables: Tables, name: str) -> None:
    sites, own = tables.sites[tables.sites["rows"].notna()], tables.overall.loc[name]
    middle, low, high = sites[[name, f"{name}_low", f"{name}_high"]].to_numpy(dtype=float).T
    rows, goal = np.arange(count := len(sites)), _goal(tables, name)
    # A few small sites would otherwise set the scale for all.
    ends = [
        np.quantile(v[np.isfinite(v)], q) for v, q in ((low, 0.1), (high, 0.9)) if any(v < np.inf)
    ]
    first, last = canvas.limits(
        np.array(
            [*ends, *own[["low", "high", "prediction_low", "prediction_high"]], goal], dtype=float
        )
    )
    ax.hlines(rows, low, high, color=canvas.SKY)
    ax.plot(middle, rows, "o", color=canvas.BLUE, ms=3.5, gid="sites")
    for beyond, edge, marker in ((middle < first, first, "<"), (middle > last, last, ">")):
        edges = np.full(beyond.sum(), edge)
        ax.plot(
            edges, rows[beyond], marker, color=canvas.BLUE, ms=4, clip_on=False, in_layout=False
        )
    if count > 1:
        ax.axhline(count - 0.5, color=canvas.GREY, lw=0.5)
        ax.hlines(count, own["low"], own["high"], color=canvas.BLACK)
        ax.plot(own["estimate"], count, "D", color=canvas.BLACK, ms=4, gid="mean")
        ax.hlines(count + 1, own["prediction_low"], own["prediction_high"], color=canvas.RED, lw=3)
    ax.axvline(goal, color=canvas.GREY, ls="--", lw=1)
    ax.set_xlim(first, last)
    ax.locator_params(axis="x", nbins=4)
    ax.tick_params(labelsize="small", left=False, labeltop=count > 20, top=count > 20)
    ax.set_title(NAMES[name], fontsize=10)
    ax.spines[["top", "right"]].set_visible(False)
    if name in SHARES:
        canvas.as_percent(ax, "x")


def _goal(tables: Tables, name: str) -> float:
    alpha = tables.call.alpha
    tail = alpha / 2 if tables.call.side == "both" else alpha
    goals = {"coverage": 1 - alpha, "below": tail, "above": tail}
    goals |= {"observed_over_expected": 1, "calibration_slope": 1}
    return goals.get(name, 0.0 if "difference" in name or "minus" in name else np.nan)


def render(tables: Tables) -> str:
    canvas.require_matplotlib()
    from matplotlib import style
    from matplotlib.figure import Figure

    settings, picture = {"svg.fonttype": "none", "svg.hashsalt": "musci"}, io.BytesIO()
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        plot(tables, (), Figure).savefig(picture, format="svg", metadata={"Date": None})
    data, summary = base64.b64encode(picture.getvalue()).decode("ascii"), ValidationSummary(tables)
    image = f'<img alt="Forest plots of the sites" src="data:image/svg+xml;base64,{data}">'
    title = escape(summary._title())
    return (
        f'<!doctype html>\n<html lang="en">\n<head>\n{_HEAD}\n{_STYLE}\n<title>{title}</title>\n'
        f'</head>\n<body>\n<h1>{title}</h1>\n<p class="aside">{_PRIVACY}</p>\n'
        f"{summary._body(image)}\n<footer>Made by musci {VERSION}.</footer>\n</body>\n</html>\n"
    )
