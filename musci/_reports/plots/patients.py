"""Plots of what is predicted: intervals and risks, how choices move them, and the beds in use."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from musci._base import Array, MusciError
from musci._data import table
from musci._files.atomic import atomic_write
from musci._reports.opening import NOUNS, level
from musci._reports.plots import canvas
from musci._reports.plots.canvas import BLACK, BLUE, DASHED, GREEN, GREY, PURPLE, RED, SKY
from musci._results import evaluation, prediction, wording
from musci._results.attempts import collect_warnings
from musci._results.one_site import BaseResults
from musci._settings import require_fraction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PATIENTS = 400  # more bars would merge into a block whose outline is the widest of them
_TINTS = (SKY, "#F0B070", "#E3B3D0")  # for groups, which also stand apart in the order
_ENDS = ["prediction", "lower", "upper"]
_PAST_DAYS = 21
_ALPHAS = (0.1, 0.2, 0.3, 0.4, 0.5)
_GAMMAS = (1, 1.5, 2, 2.5, 3)
_MOST_GAMMAS = 10  # that are labelled
_GAMMA_AXIS = "gamma: the most that the outcome may shift the odds of being missing"
# The methods to compare, each with its marker and colour.
_METHODS = {
    "adaptive": ("o", BLUE),
    "target": ("s", RED),
    "pooled": ("P", GREEN),
    "fed2": ("D", PURPLE),
}


def intervals(
    ax: Axes,
    fit: BaseResults,
    new: Any = None,
    labelled: Any = None,
    alpha: float | None = None,
    ongoing: bool = False,
) -> None:
    _refuse_both(new, labelled)
    if labelled is None:
        frame, predicted = fit._rows(new), fit.predict(new, alpha, ongoing=ongoing)
        cases = predicted.assign(so_far=time_so_far(fit, frame, ongoing or new is None))
        _require_some(predicted)
    elif ongoing:
        raise MusciError("Labelled rows are judged as on admission; leave out ongoing=.")
    else:
        frame, cases = _judged(fit, labelled, fit._alpha(alpha))
    cases = cases.assign(group=_groups(fit, frame)).dropna(subset="lower")
    cases = cases.sort_values(["group", *_ENDS], kind="stable")
    ranks, thinned = _even_ranks(len(cases))
    shown, x = cases.iloc[ranks], ranks + 1
    centre, lower, upper = shown[_ENDS].to_numpy().T
    canvas.span(ax, "y", canvas.limits(shown.select_dtypes("float").to_numpy()))
    few, noun = len(shown) <= 40, NOUNS[fit._record.description.side]
    style: dict[str, Any] = {"color": SKY, "linewidth": 4 if few else 1, "head": 8 if few else 5}
    if (within := fit._record.within) is None or shown["group"].nunique() > len(_TINTS):
        canvas.bars(ax, x, lower, upper, label="interval", gid="intervals", **style)
    else:
        for (group, at), tint in zip(shown.groupby("group").indices.items(), _TINTS, strict=False):
            named: dict[str, Any] = {"color": tint, "label": canvas.name(group), "gid": "intervals"}
            canvas.bars(ax, x[at], lower[at], upper[at], **style | named)
    ax.plot(x, centre, "_", color=BLACK, ms=8 if few else 2.5, label="prediction", gid="prediction")
    if labelled is not None:
        _outcomes(ax, x, shown)
    if (cut := shown["so_far"].notna().to_numpy()).any():
        words, times = "time so far", shown["so_far"][cut]
        ax.plot(x[cut], times, "^", color=GREEN, mfc="none", ms=4, label=words, gid="so far")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    remarks = canvas.open_ends(lower, upper) + thinned
    title = f"{level(fit._alpha(alpha))} {noun}s at {canvas.name(fit.sites.index[0])}"
    order = f"{canvas.name(within.column)} and then of prediction" if within else "prediction"
    canvas.label(ax, title, f"Patients, in order of {order}", canvas.outcome(fit), remarks)


def risks(ax: Axes, fit: BaseResults, new: Any = None, labelled: Any = None) -> None:
    _refuse_both(new, labelled)
    if labelled is None:
        _require_some(predicted := fit.predict(new))
        cases = predicted.rename(columns={"prediction": "risk"})
    else:
        cases = evaluation.labelled_cases(*fit._labelled(labelled, []), fit.alpha)
    cases = cases.dropna(subset="risk").sort_values("risk", kind="stable")
    ranks, remarks = _even_ranks(len(cases))
    x, shown = ranks + 1, cases.iloc[ranks]
    ax.plot(x, shown["risk"], "o", color=BLUE, ms=3, label="risk", gid="prediction")
    mean = cases["risk"].mean()
    words = f"mean, {wording.percent(mean)}"
    ax.axhline(mean, label=words, gid="mean", **DASHED)
    if labelled is not None:
        for value, words, colour in ((1, "event", RED), (0, "no event", GREY)):
            places = x[shown["y"].to_numpy() == value]
            ax.plot(places, np.full(len(places), value), "|", color=colour, label=words, gid=words)
    canvas.risk_axis(ax, 1.0 if labelled is not None else shown["risk"].max())
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    title = f"Each patient's risk at {canvas.name(fit.sites.index[0])}"
    canvas.label(ax, title, "Patients, in order of risk", f"Risk of {canvas.event(fit)}", remarks)


def _refuse_both(new: Any, labelled: Any) -> None:
    if new is not None and labelled is not None:
        raise MusciError("Give new or labelled, not both: labelled rows also show their outcomes.")


def _even_ranks(count: int) -> tuple[Array, list[str]]:
    """Those of the patients to draw, and a remark if that is not all of them."""
    ranks = np.unique(np.linspace(0, count - 1, _MOST_PATIENTS).round().astype(int))
    remark = f"Shown: {len(ranks)} of {count:,} patients, at evenly spaced ranks."
    return ranks, [remark] * (len(ranks) < count)


def time_so_far(fit: BaseResults, frame: pd.DataFrame, ongoing: bool) -> Array:
    """NaN for any row but an unfinished stay."""
    outcome = fit._record.outcome
    if not (ongoing and outcome.event):
        return np.full(len(frame), np.nan)
    times = outcome.stay.elapsed(frame) if outcome.stay else outcome.values(frame)
    return np.where(outcome.unfinished(frame), times, np.nan)


def _judged(fit: BaseResults, labelled: Any, alpha: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """An unfinished stay has no outcome to draw, only its time so far."""
    predictions, frame = fit._labelled(labelled, [alpha])
    judged = evaluation.labelled_cases(predictions, frame, alpha)
    so_far = time_so_far(fit, frame, True)
    cut = fit._record.outcome.censored(frame)
    y = np.where(False if cut is None else cut, np.nan, judged["y"])
    covered = (judged["covered"].to_numpy() > 0.5) & ~np.isnan(y)
    return frame, predictions.at(alpha).assign(y=y, covered=covered, so_far=so_far)


def _groups(fit: BaseResults, frame: pd.DataFrame) -> Array | str:
    """Each row's level of ``within``."""
    if (within := fit._record.within) is None:
        return ""
    values = fit._record.design.read(frame)[0][within.column]
    return np.array(["missing" if pd.isna(v) else table.label(v) for v in values], dtype=object)


def _outcomes(ax: Axes, x: Array, cases: pd.DataFrame) -> None:
    y, covered = cases["y"].to_numpy(), cases["covered"].to_numpy()
    missed = ~covered & ~np.isnan(y)
    ax.plot(x[covered], y[covered], ".", color=GREY, ms=4, label="outcome inside", gid="covered")
    ax.plot(x[missed], y[missed], "x", color=RED, ms=5, label="outcome outside", gid="missed")


def one_row(
    fit: BaseResults, kind: str, new: Any, ongoing: bool, alpha: float | None
) -> tuple[pd.DataFrame, bool]:
    """The row to draw, and whether its time so far counts."""
    frame = fit._rows(new)
    if new is not None and len(frame) != 1:
        raise MusciError(
            f"The {kind!r} plot takes one row; new has {len(frame):,}. Pass new.iloc[[0]], say."
        )
    predicted = fit.predict(new, alpha, ongoing=ongoing)
    _require_some(predicted)
    centre = predicted["prediction"].to_numpy()
    middle = np.argsort(centre, kind="stable")[(~np.isnan(centre)).sum() // 2]
    return frame.iloc[[middle]], ongoing or (new is None and fit._record.outcome.event is not None)


def _require_some(predicted: pd.DataFrame) -> None:
    if predicted["lower"].isna().all():
        why = "every row lacks a covariate" if len(predicted) else "there is no row to predict"
        raise MusciError(f"Nothing to plot: {why}. Pass rows with every covariate as new=.")


def patient(
    ax: Axes, fit: BaseResults, new: Any = None, alpha: Any = None, ongoing: bool = False
) -> None:
    wanted = sorted({fit.alpha, *_ALPHAS}) if alpha is None else np.atleast_1d(alpha).tolist()
    for value in wanted:
        require_fraction("alpha", value)
    if not (alphas := list(map(float, wanted))):
        raise MusciError(f"alpha must be one or more numbers between 0 and 1; got {alpha!r}.")
    fit._alpha(min(alphas))  # large ones among several are meant
    row, ongoing = one_row(fit, "patient", new, ongoing, None)
    ends = {}
    for record in fit._beside(_METHODS):
        prepared = prediction.prepare(record, row, ongoing)
        ends[record.description.method] = np.vstack([prepared.at(a)[_ENDS] for a in alphas])
    so_far = time_so_far(fit, row, ongoing)
    canvas.span(ax, "y", canvas.limits(so_far, *ends.values()))
    if not np.isnan(so_far[0]):
        ax.axhline(so_far[0], color=GREY, linestyle=":", label="time so far", gid="so far")
    for at, (method, values) in enumerate(ends.items()):
        x = np.arange(len(alphas)) + 0.15 * (at - (len(ends) - 1) / 2)
        (marker, colour), (centre, lower, upper) = _METHODS.get(method, ("X", BLACK)), values.T
        canvas.bars(ax, x, lower, upper, color=colour, linewidth=1.8, gid=f"{method} intervals")
        ax.plot(x, centre, marker, color=colour, ms=6, label=method, gid=method)
    canvas.name_columns(ax, [f"{a:g}\n({level(a)})" for a in alphas])
    whom = "the patient with the median prediction" if new is None else "one patient"
    title = f"{NOUNS[fit._record.description.side].capitalize()}s for {whom}"
    remarks = canvas.open_ends(*ends.values())
    canvas.label(ax, title, "alpha (coverage aimed at)", canvas.outcome(fit), remarks)


def sensitivity(
    ax: Axes,
    fit: BaseResults,
    new: Any = None,
    gamma: Any = _GAMMAS,
    alpha: float | None = None,
    ongoing: bool = False,
) -> None:
    frame = fit._rows(new)
    predicted = fit.sensitivity(gamma, new, alpha=alpha, ongoing=ongoing)
    _require_some(predicted)
    count = predicted["lower"].iloc[: len(frame)].notna().sum()
    # numpy's mean, as pandas' compensated sum can turn infinite ends into NaN.
    groups = predicted.dropna(subset="lower").groupby("gamma")[_ENDS]
    x = np.array(sorted(predicted["gamma"].unique()))
    centre, lower, upper = np.array([part.to_numpy().mean(axis=0) for _, part in groups]).T
    canvas.span(ax, "y", canvas.limits(centre, lower, upper))
    mean = "mean " if count > 1 else ""
    style: dict[str, Any] = {"color": SKY, "linewidth": 5, "head": 9, "gid": "intervals"}
    canvas.bars(ax, x, lower, upper, label=f"{mean}interval", **style)
    ax.plot(x, centre, "o", color=BLACK, ms=5, label=f"{mean}prediction", gid="prediction")
    for at, end in zip([*x, *x], [*lower, *upper], strict=True):
        if np.isfinite(end) and len(x) <= _MOST_GAMMAS:
            canvas.name_point(ax, f"{end:,.0f}" if abs(end) >= 1000 else f"{end:.3g}", (at, end))
    _gamma_axis(ax, x)
    whom = f"mean of {count:,} patients" if count > 1 else "one patient"
    title = f"Keeping {level(fit._alpha(alpha))} coverage under informative missingness"
    remarks = canvas.open_ends(lower, upper)
    canvas.label(ax, title, _GAMMA_AXIS, f"{canvas.outcome(fit)} ({whom})", remarks)


def risk_sensitivity(ax: Axes, fit: BaseResults, new: Any = None, gamma: Any = _GAMMAS) -> None:
    predicted = fit.sensitivity(gamma, new)
    _require_some(predicted)
    means = predicted.groupby("gamma")[["prediction", "risk_low", "risk_high"]].mean()
    x, (risk, low, high) = means.index.to_numpy(), means.to_numpy().T
    ax.vlines(x, low, high, color=SKY, linewidth=5, label="possible range", gid="intervals")
    ax.plot(x, risk, "o", color=BLACK, ms=5, label="if missing at random", gid="prediction")
    _gamma_axis(ax, x)
    canvas.risk_axis(ax, high.max())
    title = "The patients' mean risk under informative missingness"
    canvas.label(ax, title, _GAMMA_AXIS, f"Risk of {canvas.event(fit)}")


def _gamma_axis(ax: Axes, gammas: Array) -> None:
    if len(gammas) <= _MOST_GAMMAS:
        ax.set_xticks(gammas, [f"{value:g}" for value in gammas])
    ax.margins(x=0.1)


def occupancy(
    ax: Axes,
    fit: BaseResults,
    new: Any = None,
    alpha: float | None = None,
    days: int = 7,
    as_of: Any = None,
    arrivals: bool = True,
) -> None:
    from matplotlib import ticker

    ward, alpha = fit._ward("The occupancy plot", new, as_of), fit._alpha(alpha)
    beds = ward.occupancy(days, alpha, arrivals)
    past = ward.on_record(_PAST_DAYS)
    if len(past):
        ax.plot(past.index, past, ".-", color=BLACK, lw=1, label="On record")
    label = f"{level(alpha)} interval"
    ax.vlines(beds.index, beds["lower"], beds["upper"], color=SKY, lw=5, label=label)
    label = "All beds" if arrivals else "Today's patients"
    ax.plot(beds.index, beds["prediction"], "o-", color=BLUE, ms=4, label=label)
    if arrivals:
        with collect_warnings():  # the call above gave the same warnings
            staying = ward.occupancy(days, alpha, arrivals=False)["prediction"]
        ax.plot(beds.index, staying, "--", color=RED, label="Today's patients")
    shown = pd.date_range(past.index[0] if len(past) else beds.index[0], beds.index[-1])
    ticks = shown[:: -1 if len(shown) <= 10 else -7 * (1 + len(shown) // 60)]
    ax.set_xticks(ticks, [f"{day:%a}\n{day.day} {day:%b}" for day in ticks])
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set_ylim(bottom=0)
    remarks = re.split(r"(?<=\.) ", ward.basis(arrivals))
    canvas.label(ax, "Beds in use at the end of each day", "Date", "Beds", remarks)


def save_occupancy(
    fits: Mapping[str, tuple[BaseResults, Any]], path: str, options: dict[str, Any]
) -> None:
    """A panel for each site, given its fit and its new rows. A site without a name is alone."""
    from matplotlib.figure import Figure

    columns = math.ceil(math.sqrt(len(fits) / 2))
    rows = math.ceil(len(fits) / columns)
    figure = Figure((canvas.WIDTH * columns, canvas.HEIGHT * rows), layout="constrained")
    for at, (name, (fit, new)) in enumerate(fits.items(), start=1):
        occupancy(ax := figure.add_subplot(rows, columns, at), fit, **options | {"new": new})
        if name:
            title = f"{canvas.name(name)}: {ax.get_title('left').lower()}"
            ax.set_title(title, loc="left", pad=22, fontsize=11, **canvas.LITERAL)
    with atomic_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower())
