"""What each site suggests, and how much it counts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from musci._base import Array
from musci._reports.plots import canvas
from musci._reports.plots.canvas import BLACK, BLUE, GREY, LITERAL, RED
from musci._results.interface import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z = 1.96
_MOST_NAMES = 12
_LONG = 20  # sites
_POOLED = "Weight is the share in the target's fitted level and slopes."


def forest(ax: Axes, fit: Results) -> None:
    sites = fit.sites
    count = len(sites)
    if count > _LONG:  # in order, many sites show their spread and their outliers
        sites = sites.iloc[np.r_[0, 1 + np.argsort(sites["threshold"].to_numpy()[1:])]]
    values = np.r_[sites["threshold"], fit.threshold]
    errors = _Z * np.r_[sites["threshold_se"], fit.threshold_se]
    shares, rows, finite = sites["weight"].to_numpy(), np.arange(count + 1), np.isfinite(values)
    # The floor keeps a site of no weight in view; the exact figure stands beside it.
    areas = np.r_[10 + (110 if count <= _LONG else 60) * shares / (shares.max() or 1), 35]
    for part, role, marker, colour in (
        (rows == 0, "target", "s", RED),
        ((rows > 0) & (rows < count), "source", "o", BLUE),
        (rows == count, "combined", "D", BLACK),
    ):
        if (at := rows[part & finite]).size:
            low, high = values[at] - errors[at], values[at] + errors[at]
            ax.hlines(at, low, high, color=colour, linewidth=1.2, gid=f"{role} error")
            ax.scatter(values[at], at, areas[at], colour, marker=marker, zorder=3, gid=role)
    for row in rows[~finite]:
        ax.text(
            0.02,
            row,
            _why_no_threshold(fit, values[row], shares[min(row, count - 1)]),
            transform=ax.get_yaxis_transform(),
            va="center",
            color=GREY,
            fontsize="small",
        )
    if finite[-1]:
        ax.axvline(fit.threshold, color=GREY, linestyle="--", linewidth=0.8, zorder=1)
    if not finite.any():
        ax.set_xticks([])
    ax.axhline(count - 0.5, color=GREY, linewidth=0.5)
    names = [canvas.name(site) for site in sites.index]
    canvas.name_rows(ax, [f"{names[0]} (target)", *names[1:], f"Combined ({fit.method})"])
    _weight_column(ax, shares)
    means = "larger errors" if fit._record.pools_models else "wider prediction intervals"
    remarks = [f"A larger threshold means {means}."]
    if (finite & ~(errors > 0)).any():
        remarks.append("Where scores tie or run out, the error is unknown and has no bar.")
    if fit._record.unguarded is not None:
        remarks.append("The sources were followed only as far as the target's outcomes allow.")
    if fit._record.pools_models:
        remarks += [_POOLED] * (count > 1 and fit.method == "adaptive")
    elif count > 1 and fit.method == "adaptive" and fit._record.description.score == "distribution":
        remarks.append("Every source that answered shapes the model, whatever its weight.")
    axis = "Threshold of the score, with an approximate 95% interval"
    canvas.label(ax, "Each site's threshold and weight", axis, remarks=remarks)


def _why_no_threshold(fit: Results, value: float, weight: float) -> str:
    if np.isinf(value):
        return "infinite: too few outcomes"
    if fit.method == "pooled" and weight:
        return "rows pooled"
    if fit._record.reliance < 1 and weight:
        return "stands in for the target"
    if fit._record.pools_models:
        return "errors not compared" if weight else "not used"
    return "not used for the threshold"


def _weight_column(ax: Axes, shares: Array) -> None:
    texts = ["<0.1%" if 1e-12 < share < 0.0005 else f"{abs(share):.1%}" for share in shares]
    column = ax.secondary_yaxis("right")
    column.set_yticks(range(len(shares)), texts, fontsize="small", **LITERAL)
    column.tick_params(length=0)
    column.spines["right"].set_visible(False)
    ax.annotate("Weight", (1, 1), (3, 2), "axes fraction", "offset points", fontsize="small")


def weights(ax: Axes, fit: Results) -> None:
    sites = fit.sites
    x, y = sites["discrepancy"].to_numpy(), sites["weight"].to_numpy()
    shown, remarks = np.isfinite(x), []
    if reason := why_no_weights(fit):
        canvas.say(ax, reason)
    else:
        at = np.flatnonzero(shown)
        ax.scatter(x[:1], y[:1], 50, RED, marker="s", label="target", gid="target", zorder=3)
        ax.scatter(x[at[1:]], y[at[1:]], 30, BLUE, label="source", gid="source", alpha=0.8)
        ax.axhline(1 / len(at), color=GREY, linestyle="--", linewidth=0.8, label="equal weights")
        # Thresholds that agree to rounding must not be spread across the plot.
        reach = max(x[at].max(), np.nan_to_num(sites["threshold_se"].iloc[0], posinf=0)) or 1.0
        top = y[at].max()
        canvas.span(ax, "x", (-0.04 * reach, 1.12 * reach))
        canvas.span(ax, "y", (-0.05 * top, 1.12 * top))
        _name_points(ax, x[at], y[at], [canvas.name(site) for site in sites.index[at]], reach)
        if not shown.all():
            remarks = [f"Not shown: {(~shown).sum()} of the sources, which have no threshold."]
        remarks += [_POOLED] * fit._record.pools_models
    title = f"Weight against discrepancy ({fit.method})"
    canvas.label(ax, title, "Distance from the target's threshold", "Weight", remarks)


def why_no_weights(fit: Results) -> str | None:
    """Why there is no discrepancy to draw, if there is none."""
    sites = fit.sites
    if np.isfinite(sites["discrepancy"].iloc[1:]).any():
        return None
    if len(sites) == 1:
        return "There is no source site."
    if fit.method == "pooled":
        return "Pooling gives no site a threshold of its own, so there are no discrepancies."
    if np.isinf(sites["threshold"].iloc[0]):
        return "The target's threshold is infinite, so there are no discrepancies."
    if fit._record.pools_models and sites["weight"].iloc[1:].any():
        return "The size of the sources' errors could not be compared with the target's."
    return "No source was used for the threshold."


def _name_points(ax: Axes, x: Array, y: Array, names: list[str], reach: float) -> None:
    """Name the outermost points, but none whose name could be taken for a neighbour's."""
    across, up = x / reach, y / y.max()
    named = 0
    for at in np.argsort(-np.maximum(across, up), kind="stable"):
        length = 0.03 + 0.016 * len(names[at])
        for side in (1, -1):
            ahead = side * (across - across[at])
            crowd = (np.abs(up - up[at]) < 0.05) & (ahead > -0.01) & (ahead < length)
            if crowd.sum() == 1 and 0 < across[at] + side * length < 1.12 and named < _MOST_NAMES:
                ax.annotate(
                    names[at],
                    (x[at], y[at]),
                    (6 * side, 0),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    va="center",
                    fontsize="small",
                    **LITERAL,
                )
                named += 1
                break
