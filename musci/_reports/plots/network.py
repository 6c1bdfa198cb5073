"""The plots of a fit for every site. The page draws each of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import pandas as pd

from musci._base import MusciError, count
from musci._reports import opening
from musci._reports.plots import canvas, model
from musci._reports.plots.canvas import BLUE, RED, Row
from musci._reports.plots.checks import FEWEST_OUTCOMES
from musci._reports.plots.kinds import draw_on
from musci._results import risks
from musci._results.attempts import collect_warnings
from musci._results.every_site import BaseNetworkResults
from musci._results.one_site import BaseResults
from musci._results.site_table import site_table
from musci._settings import require_one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Everyone: TypeAlias = BaseNetworkResults[Any]
_MOST_NAMED = 100  # sites; more names could not be read, and are slow to draw


class Kind(NamedTuple):
    draw: Callable[[Axes, Everyone], None]
    heading: str  # these two are for the page
    caption: str


def plot(everyone: Everyone, name: str, ax: Axes | None, by: str | None = None) -> Axes:
    require_one_of("kind", name, _KINDS)
    if by is not None and name != "forest":
        raise MusciError(f"The plot {name!r} takes no by=. Only 'forest' does.")
    draw = kinds(everyone)[name].draw if by is None else partial(model.forest, by=by)
    return draw_on(
        lambda ax: draw(ax, everyone), ax, lambda: (canvas.WIDTH, height(everyone, name))
    )


def height(everyone: Everyone, name: str) -> float:
    """Inches, with room for every row's label."""
    if name == "effects":
        return model.effects_height(largest_fit(everyone))
    if name == "forest":
        return model.forest_size(everyone)[1]
    return canvas.height_for(min(len(everyone), _MOST_NAMED))


def kinds(everyone: Everyone) -> dict[str, Kind]:
    return _KINDS | _RISK_KINDS if risks.gives_risks(everyone._first._record) else _KINDS


def largest_fit(everyone: Everyone) -> BaseResults:
    """The fit of the site with the most outcomes."""
    return max(everyone._fits.values(), key=lambda fit: fit._record.sites[0].counts.observed or 0)


def _intervals(ax: Axes, everyone: Everyone) -> None:
    sites = _served(everyone, "prediction")
    _forest(ax, sites, "prediction", "lower", "upper")
    remarks = canvas.open_ends(sites[["lower", "upper"]].to_numpy())
    title = f"Typical prediction and {opening.level(everyone.alpha)} interval"
    canvas.label(ax, title, canvas.outcome(everyone._first), remarks=remarks)


def _risks(ax: Axes, everyone: Everyone) -> None:
    _forest(ax, _served(everyone, "prediction"), "prediction", "risk_low", "risk_high")
    canvas.as_percent(ax, "x")
    event = canvas.event(everyone._first)
    canvas.label(ax, f"Median risk, and the {opening.MIDDLE}", f"Risk of {event}")


def _weights(ax: Axes, everyone: Everyone) -> None:
    sites = _served(everyone, "own_weight")
    ax.barh(range(len(sites)), sites["own_weight"], 0.7, color=BLUE)
    counts = ["" if pd.isna(many) else f" ({many:,})" for many in sites["observed"]]
    names = [canvas.name(site) + many for site, many in zip(sites.index, counts, strict=True)]
    canvas.name_rows(ax, names, _MOST_NAMED)
    ax.grid(axis="x", color="#EEEEEE")
    ax.set_axisbelow(True)
    ax.set_xlim(0, 1)
    canvas.as_percent(ax, "x")
    canvas.label(ax, "Weight on the site's own outcomes", "Own weight", "Site (outcomes)")


def _coverage(ax: Axes, everyone: Everyone) -> None:
    sites, remarks = _judged(everyone, "coverage")
    _forest(ax, sites, "coverage", "coverage_low", "coverage_high")
    ax.axvline(1 - everyone.alpha, color=RED, linestyle="--", linewidth=1, label="goal")
    canvas.as_percent(ax, "x")
    canvas.label(ax, "Cross-validated coverage", "Coverage, with its 95% interval", "", remarks)


def _calibration(ax: Axes, everyone: Everyone) -> None:
    sites, remarks = _judged(everyone, "observed")
    _forest(ax, sites, "observed", "observed_low", "observed_high", legend="observed")
    ax.plot(sites["expected"], range(len(sites)), "x", color=RED, label="expected", gid="expected")
    canvas.span(ax, "x", canvas.limits(sites[["observed_low", "observed_high", "expected"]]))
    canvas.as_percent(ax, "x")
    axis = "Share with the event, with its 95% interval"
    canvas.label(ax, "Cross-validated risks", axis, remarks=remarks)


def _effects(ax: Axes, everyone: Everyone) -> None:
    fit = largest_fit(everyone)
    if reason := model.why_no_effects(fit):
        raise MusciError(reason)
    model.effects(ax, fit)
    site = canvas.name(fit._record.sites[0].label)
    canvas.label(ax, f"What each covariate does at {site}", ax.get_xlabel().split("\n")[0])


def _served(everyone: Everyone, by: str) -> pd.DataFrame:
    sites = site_table(everyone).dropna(subset=by)
    if sites.empty:
        raise MusciError("This saved fit does not hold these figures. Fit again from the data.")
    return sites.sort_values(by, kind="stable")


def _judged(everyone: Everyone, by: str) -> tuple[pd.DataFrame, list[str]]:
    """The sites' evaluations in the order of ``by``, and a remark on those left out."""
    everyone._first._rows_at_hand("The 'coverage' plot")
    with collect_warnings():  # the fit has warned of these sites
        judged = {
            name: fit._evaluation(None, None, None, None)
            for name, fit in everyone._fits.items()
            if fit._record.sites[0].counts.observed >= FEWEST_OUTCOMES
        }
    if not judged:
        raise MusciError(f"No site has {FEWEST_OUTCOMES} outcomes to judge by.")
    few = len(everyone) - len(judged)
    remark = f"Not shown: {count(few, 'site')} with under {FEWEST_OUTCOMES} outcomes."
    return pd.concat(judged).droplevel(1).sort_values(by, kind="stable"), [remark] * bool(few)


def _forest(ax: Axes, sites: pd.DataFrame, *columns: str, legend: str = "") -> None:
    """``columns`` are those of the estimate and of its two ends."""
    rows = [Row(canvas.name(site), *ends) for site, *ends in sites[list(columns)].itertuples()]
    canvas.forest(ax, rows, len(rows), legend=legend, most_named=_MOST_NAMED)
    ax.grid(axis="x", color="#EEEEEE")
    ax.set_axisbelow(True)


_NO_RANKING = "The figures reflect who a site's patients are, so they do not rank its care."
_OWN_CHECK = (
    "A site's own outcomes also calibrate it, so agreement is expected, and says nothing of "
    "patients whose outcomes are missing for a reason that the covariates do not show."
)
_KINDS = {
    "sites": Kind(
        _intervals,
        "The typical interval",
        f"Dots and bars are medians over a site's patients. {_NO_RANKING}",
    ),
    "weights": Kind(
        _weights,
        "How much each site borrows",
        "A bar is the share that rests on the site's own outcomes. The rest is borrowed.",
    ),
    "coverage": Kind(
        _coverage,
        "Coverage at each site",
        f"Each patient is judged by a model that did not see them. {_OWN_CHECK}",
    ),
    "effects": Kind(
        _effects,
        "What each covariate does",
        "This is the site with the most outcomes. Each mark is the mean prediction if all of its "
        "patients had that value. These are associations, not causes.",
    ),
    "forest": Kind(
        model.forest,
        "How the sites differ in one term",
        "Each site's own odds ratio with its 95% interval, and the mean over sites.",
    ),
}
_RISK_KINDS = {
    "sites": Kind(
        _risks,
        "The typical risk",
        f"A bar holds the {opening.MIDDLE} of the patients' risks. {_NO_RANKING}",
    ),
    "coverage": Kind(
        _calibration,
        "Whether the risks come true",
        f"Each patient's risk is from a model that did not see them. {_OWN_CHECK}",
    ),
}
