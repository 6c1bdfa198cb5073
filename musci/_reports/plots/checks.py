"""Whether to trust the intervals: local coverage, and covariate balance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from musci._base import Array, MusciError
from musci._reports.plots import canvas
from musci._reports.plots.canvas import BLUE, GREY, LITERAL, RED
from musci._results import plain
from musci._results.interface import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TERMS = 25
_MOST_GROUPS = 60
_BALANCED = 0.1  # the usual rule of thumb, in standard deviations
_NAMED = 0.25
_LETTER = 0.026  # the share of half of the axis that a letter of a site's name takes
_LEAST_ROOM = 0.2  # and the share that is always left for the marks


def coverage(
    ax: Axes,
    fit: Results,
    labelled: Any = None,
    by: str | None = None,
    bins: Any = None,
    alpha: float | None = None,
) -> None:
    by, groups = grouped(fit, labelled, by, bins, alpha)
    x, goal = np.arange(len(groups)), 1 - fit._alpha(alpha)
    low, high = groups["coverage_low"], groups["coverage_high"]
    ax.axhline(goal, color=GREY, linestyle="--", linewidth=1, label=f"goal, {goal:g}", gid="goal")
    ax.vlines(x, low, high, color=BLUE, linewidth=1.5, gid="errors")
    legend = "coverage, with a 95% confidence interval"
    ax.plot(x, groups["coverage"], "o", color=BLUE, label=legend, gid="coverage", clip_on=False)
    name_groups(ax, groups, bins)
    # A floor on the range, so that trifling differences look trifling.
    canvas.span(ax, "y", (min(low.min(), goal - 0.1) - 0.02, 1.01))
    source = "Cross-validated coverage" if labelled is None else "Coverage of the labelled rows"
    remarks = ["This assumes that outcomes are missing at random."] if labelled is None else []
    if fit._record.outcome.event:
        remarks.append("An unfinished stay counts as those followed for longer turned out.")
    canvas.label(ax, source, "" if by is None else canvas.name(by), "Coverage", remarks)


def grouped(
    fit: Results, labelled: Any, by: str | None, bins: Any, alpha: float | None
) -> tuple[str | None, pd.DataFrame]:
    """The column to group by, and the evaluation of each group."""
    if by is None:
        by = within.column if (within := fit._record.within) else next(iter(fit.columns), None)
    groups = fit._evaluation(labelled, by, bins, alpha)
    if len(groups) > _MOST_GROUPS:
        raise MusciError(
            f"{by!r} makes {len(groups):,} groups, and a plot has room for {_MOST_GROUPS}. "
            "Merge some, or read them from evaluate()."
        )
    return by, groups


def name_groups(ax: Axes, groups: pd.DataFrame, bins: Any) -> None:
    x = np.arange(len(groups))
    names = [_group_name(key, bins) for key in groups.index]
    crowded = len(names) * max(8, *map(len, names)) > 75
    gap = ", " if crowded else "\n"
    ticks = [f"{text}{gap}n = {rows:,}" for text, rows in zip(names, groups["rows"], strict=True)]
    size = "small" if len(names) <= 30 else "xx-small"
    ax.set_xticks(x, ticks, rotation=90 if crowded else 0, fontsize=size, **LITERAL)
    canvas.span(ax, "x", (-0.6, len(x) - 0.4))


def _group_name(key: Any, bins: Any) -> str:
    if isinstance(key, pd.Interval):
        return plain.span(key)
    if pd.isna(key):
        return "in no bin" if np.ndim(bins) else "missing"
    return f"{key:.10g}" if isinstance(key, float) else canvas.name(key)


def balance(ax: Axes, fit: Results) -> None:
    title, axis = "Covariate balance", "Difference from the target's population, in its s.d."
    if reason := why_no_balance(fit):
        canvas.say(ax, reason)
        canvas.label(ax, title, axis)
        return
    sites, terms = fit.sites.index, fit._record.basis
    before, after = (fit.balance[c].to_numpy().reshape(len(sites), -1) for c in ("before", "after"))
    remarks = _balance_remarks(fit, after)
    worst = np.nan_to_num(np.abs(after)).max(axis=0)
    kept = np.sort(np.argsort(-worst, kind="stable")[:MOST_TERMS])
    if len(kept) < len(terms):
        remarks.append(f"Shown: the {len(kept)} least balanced of {len(terms)} terms.")
    before, after = before[:, kept], after[:, kept]
    ax.axvspan(-_BALANCED, _BALANCED, color="#E8E8E8", linewidth=0, zorder=0)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    _strips(ax, before, "before", -0.17)
    _strips(ax, after, "after", 0.17)
    reach = 1.2 * max(np.nanmax(np.abs([before, after])), _NAMED)
    for row, gaps in enumerate(after.T):
        ax.axhline(row + 0.5, color="#CCCCCC", linewidth=0.5)
        if np.isnan(gaps).all():
            where = ax.get_yaxis_transform()
            ax.text(0.02, row, "constant at the target", transform=where, va="center", color=GREY)
        elif abs(gap := gaps[(site := np.nanargmax(np.abs(gaps)))]) > _NAMED:
            name = canvas.name(sites[site])
            reach = max(reach, abs(gap) / max(1 - _LETTER * (len(name) + 2), _LEAST_ROOM))
            ax.annotate(
                name,
                (gap, row + 0.17),
                (6 * np.sign(gap), 0),
                textcoords="offset points",
                ha="left" if gap > 0 else "right",
                va="center",
                fontsize="x-small",
                **LITERAL,
            )
    canvas.span(ax, "x", (-reach, reach))
    canvas.name_rows(ax, [canvas.name(plain.term(terms[at])) for at in kept])
    canvas.label(ax, f"{title} before and after reweighting", axis, remarks=remarks)


def why_no_balance(fit: Results) -> str | None:
    """Why there is no difference to draw, if there is none."""
    return None if fit.balance["after"].notna().any() else "There is no covariate to balance."


def _strips(ax: Axes, gaps: Array, stage: str, shift: float) -> None:
    """``gaps`` is (sites, terms), with the target first."""
    rows = np.broadcast_to(np.arange(gaps.shape[1]) + shift, gaps.shape)
    for part, role, marker, colour in (
        (slice(1, None), "source", "o", BLUE),
        (slice(0, 1), "target", "s", RED),
    ):
        if (known := ~np.isnan(gaps[part])).any():
            face, words = colour if stage == "after" else "none", f"{role} {stage}"
            x, y = gaps[part][known], rows[part][known]
            ax.plot(x, y, marker, color=colour, mfc=face, ms=5, alpha=0.8, label=words, gid=words)


def _balance_remarks(fit: Results, after: Array) -> list[str]:
    remarks = [f"Each mark is a site's observed rows. The band is ±{_BALANCED}."]
    unknown = np.isnan(after[:, ~np.isnan(after).all(axis=0)])
    if absent := int(unknown.all(axis=1).sum()):
        remarks.append(f"Not shown: {absent} of the sites, which were not reweighted.")
    if withheld := int(unknown[~unknown.all(axis=1)].sum()):
        remarks.append(f"Not shown: {withheld} of the means, which their sites withheld.")
    if fit.method == "pooled" and len(after) > 1:
        remarks.append("Pooling balances the sites together, not one by one.")
    return remarks
