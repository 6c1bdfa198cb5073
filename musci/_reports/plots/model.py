"""Plots of the model: what the sites and the covariates contribute."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from musci._base import Array, MusciError
from musci._data import table
from musci._reports.odds_ratios import ratio
from musci._reports.plots import canvas
from musci._reports.plots.canvas import BLACK, BLUE, DASHED, GREY, MANY_ROWS, RED, Row
from musci._reports.summary import largest_first
from musci._results import coefficients, risks, wording
from musci._results.coefficients import LEVEL, SCALE, CoefficientsMixin
from musci._results.one_site import BaseResults
from musci._results.record import Effect, Inference, Quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z = 1.96
_MOST_NAMES = 12
_MOST_COVARIATES = 12
_MOST_POINTS = 5  # of a number's values, in the plot of all covariates
_POOLED = "Weight is the share in the target's fitted level and slopes."
_REMARK = "Each mark: as if all of the target's patients had that value."
_AXES = {
    LEVEL: "Odds of a larger outcome for an average patient",
    SCALE: "Size of the errors, over the network's",
}


def thresholds(ax: Axes, fit: BaseResults) -> None:
    """Each site's threshold and weight, and the combined threshold."""
    sites, record = fit.sites, fit._record
    if (count := len(sites)) > MANY_ROWS:
        sites = sites.iloc[np.r_[0, 1 + np.argsort(sites["threshold"].to_numpy()[1:])]]
    values, shares = np.r_[sites["threshold"], fit.threshold], sites["weight"].to_numpy()
    finite = np.isfinite(values)
    errors = _Z * np.r_[sites["threshold_se"], fit.threshold_se]
    centres, margins = np.where(finite, values, np.nan), np.where(errors < np.inf, errors, np.nan)
    names = [canvas.name(site) for site in sites.index]
    names = [f"{names[0]} (target)", *names[1:], f"Combined ({fit.method})"]
    styles = [
        ("target", "s", RED),
        *[("source", "o", BLUE)] * (count - 1),
        ("combined", "D", BLACK),
    ]
    # The floor keeps a site of no weight in view; the exact figure stands beside it.
    areas = np.r_[10 + (110 if count <= MANY_ROWS else 60) * shares / (shares.max() or 1), 35]
    rows = [
        Row(name, x, x - margin, x + margin, *style, area)
        for name, x, margin, style, area in zip(names, centres, margins, styles, areas, strict=True)
    ]
    texts = ["<0.1%" if 1e-12 < share < 0.0005 else f"{abs(share):.1%}" for share in shares]
    canvas.forest(ax, rows, count, beside=texts)
    for at in np.flatnonzero(~finite).tolist():
        canvas.remark_in_row(ax, at, _why_no_threshold(fit, values[at], shares[min(at, count - 1)]))
    ax.annotate("Weight", (1, 1), (3, 2), "axes fraction", "offset points", fontsize="small")
    if finite[-1]:
        ax.axvline(fit.threshold, **DASHED)
    if not finite.any():
        ax.set_xticks([])
    means = "larger errors" if record.model.pools_models else "wider prediction intervals"
    remarks = [f"A larger threshold means {means}."]
    if (finite & ~(errors > 0)).any():
        remarks.append("Where scores tie or run out, the error is unknown and has no bar.")
    if record.unguarded is not None:
        remarks.append("The sources were followed only as far as the target's outcomes allow.")
    if count > 1 and fit.method == "adaptive":
        if record.model.pools_models:
            remarks.append(_POOLED)
        elif record.model.gives_distribution:
            remarks.append("Every source that answered shapes the model, whatever its weight.")
    axis = "Threshold of the score, with an approximate 95% interval"
    canvas.label(ax, "Each site's threshold and weight", axis, remarks=remarks)


def _why_no_threshold(fit: BaseResults, value: float, weight: float) -> str:
    if np.isinf(value):
        return "infinite: too few outcomes"
    if fit.method == "pooled" and weight:
        return "rows pooled"
    if fit._record.reliance < 1 and weight:
        return "stands in for the target"
    if fit._record.model.pools_models:
        return "errors not compared" if weight else "not used"
    return "not used for the threshold"


def weights(ax: Axes, fit: BaseResults) -> None:
    sites = fit.sites
    x, y = sites["discrepancy"].to_numpy(), sites["weight"].to_numpy()
    shown, remarks = np.isfinite(x), []
    if reason := why_no_weights(fit):
        canvas.explain_empty(ax, reason)
    else:
        at = np.flatnonzero(shown)
        ax.scatter(x[:1], y[:1], 50, RED, marker="s", label="target", gid="target", zorder=3)
        ax.scatter(x[at[1:]], y[at[1:]], 30, BLUE, label="source", gid="source", alpha=0.8)
        ax.axhline(1 / len(at), label="equal weights", **DASHED)
        # Thresholds that agree to rounding must not be spread across the plot.
        reach = max(x[at].max(), np.nan_to_num(sites["threshold_se"].iloc[0], posinf=0)) or 1.0
        top = y[at].max()
        canvas.span(ax, "x", (-0.04 * reach, 1.12 * reach))
        canvas.span(ax, "y", (-0.05 * top, 1.12 * top))
        _name_points(ax, x[at], y[at], [canvas.name(site) for site in sites.index[at]], reach)
        if not shown.all():
            remarks = [f"Not shown: {(~shown).sum()} of the sources, which have no threshold."]
        remarks += [_POOLED] * fit._record.model.pools_models
    title = f"Weight against discrepancy ({fit.method})"
    canvas.label(ax, title, "Distance from the target's threshold", "Weight", remarks)


def why_no_weights(fit: BaseResults) -> str | None:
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
    if fit._record.model.pools_models and sites["weight"].iloc[1:].any():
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
                canvas.name_point(ax, names[at], (x[at], y[at]), side)
                named += 1
                break


def risk_weights(ax: Axes, fit: BaseResults) -> None:
    sites = fit.sites
    order = np.r_[0, 1 + np.argsort(-sites["weight"].to_numpy()[1:], kind="stable")]
    shares, colours = sites["weight"].to_numpy()[order], [RED, *[BLUE] * (len(order) - 1)]
    bars = ax.barh(range(len(order)), shares, 0.6, color=colours, gid="weights")
    ax.bar_label(bars, [wording.percent(share) for share in shares], padding=3, fontsize="small")
    names = [canvas.name(site) for site in sites.index[order]]
    canvas.name_rows(ax, [f"{names[0]} (target)", *names[1:]])
    canvas.span(ax, "x", (0, 1.15 * shares.max()))
    canvas.as_percent(ax, "x")
    canvas.label(ax, "Each site's weight", "Share in the target's fitted level and slopes")


def effects(ax: Axes, fit: BaseResults, by: str | None = None) -> None:
    axis = f"Mean predicted {canvas.outcome(fit)}"
    if risks.gives_risks(fit._record):
        axis = f"Mean risk of {canvas.event(fit)}"
        canvas.as_percent(ax, "x" if by is None else "y")
    if by is not None:
        _one_effect(ax, _effect_of(fit, by), axis)
    elif reason := why_no_effects(fit):
        canvas.explain_empty(ax, reason)
        canvas.label(ax, "What each covariate does", axis)
    else:
        _all_effects(ax, fit, axis)


def why_no_effects(fit: BaseResults) -> str | None:
    if fit._effects:
        return None
    if fit._effects is None:
        return "This saved fit does not hold the covariates' effects. Fit again from the data."
    return "No covariate varies at the target."


def effects_height(fit: BaseResults) -> float:
    return canvas.height_for(sum(1 + len(_points(effect)) for effect in _largest(fit)), 0.19)


def _largest(fit: BaseResults) -> list[Effect]:
    return largest_first(fit._effects)[:_MOST_COVARIATES]


def _effect_of(fit: BaseResults, by: str) -> Effect:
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
    points = list(zip(labels, np.array(effect.predictions)[at].tolist(), strict=True))
    return points if effect.missing is None else [*points, ("missing", effect.missing)]


def _all_effects(ax: Axes, fit: BaseResults, axis: str) -> None:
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


def _one_effect(ax: Axes, effect: Effect, axis: str) -> None:
    name, style = canvas.name(effect.column), dict[str, Any](color=BLUE, gid=effect.column)
    if isinstance(effect.values[0], str):
        labels = [canvas.name(value) for value in effect.values]
        crowded = len(labels) * max(map(len, labels)) > 70
        ax.plot(effect.predictions, "o", **style)
        canvas.name_columns(ax, labels, rotation=90 * crowded)
    else:
        ax.plot(effect.values, effect.predictions, "o-", ms=4, **style)
    if effect.missing is not None:
        ax.axhline(effect.missing, color=RED, linestyle="--", label="if missing", gid="missing")
    canvas.label(ax, f"What {name} does", name, axis, [_REMARK])


def forest(ax: Axes, fit: CoefficientsMixin, by: str | None = None) -> None:
    """Each site's own estimate of one term, and their mean."""
    inference = fit._reported("the forest plot")
    term, reach, count = _term(inference, by), coefficients.multiplier(0.05), len(inference.sites)
    target = table.label(fit._record.sites[0].label) if isinstance(fit, BaseResults) else None
    least, rows = np.nanmin(term.errors), []
    for at in np.argsort(term.estimates) if count > MANY_ROWS else range(count):
        site, y, se = inference.sites[at], term.estimates[at], term.errors[at]
        name = canvas.name(site) + " (target)" * (site == target)
        style = "s", RED if site == target else BLUE, 8 + 50 * (least / se) ** 2
        rows.append(Row(name, y, y - reach * se, y + reach * se, name, *style))
    for name, pooled in [("Mean over sites", True), ("Target, borrowing", False)]:
        if count > 1 and (pooled or target is not None):
            estimate, _, low, high = coefficients.ends(term, pooled, 0.05)
            rows.append(Row(name, estimate, low, high, name, "D", BLACK if pooled else RED, 35))
    if np.isfinite(new := coefficients.new_site(term)).all():
        rows.append(Row("A new site", term.new, new[0], new[1], "A new site", "|", GREY, 35))
    # A site that says next to nothing would squeeze the rest into a line.
    values = np.array([(row.estimate, row.low, row.high) for row in rows])
    usual = np.nanmedian(widths := values[:, 2] - values[:, 1])
    limits = canvas.limits(values[(widths <= 2 * usual) | (np.arange(len(rows)) >= count)], 0)
    texts = ["{} ({})".format(*ratio(*row, width=usual)).removeprefix("- ") for row in values]
    canvas.forest(ax, rows, count, limits, beside=texts)
    _ratio_ticks(ax, *limits)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.axvline(term.mean, **DASHED)
    remarks = [f"Between sites: standard deviation {term.tau:.2g} in logs; I² {term.i2:.0%}."]
    axis = f"{_AXES.get(term.name, 'Odds ratio')}, with a 95% interval"
    words = term.name.strip("()") if term.name in _AXES else wording.term(term.name)
    title = f"Each site's own estimate: {canvas.name(words)}"
    canvas.label(ax, title, axis, remarks=remarks * bool(np.isfinite(term.tau)))


def forest_size(fit: CoefficientsMixin) -> tuple[float, float]:
    """Of the forest plot, in inches."""
    return canvas.WIDTH, canvas.height_for(len(fit._numbers("the forest plot").sites) + 3)


def _term(inference: Inference, by: str | None) -> Quantity:
    """By default, the first slope that can be estimated."""
    terms = {each.name: each for each in inference.quantities if each.estimates}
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
