"""The intervals themselves: for many patients, for one, and as missingness turns informative."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from musci._base import Array, MusciError
from musci._reports.plots import canvas
from musci._reports.plots.canvas import BLACK, BLUE, GREEN, GREY, PURPLE, RED, SKY
from musci._results import labelled_rows, prediction
from musci._results.base import BaseResults
from musci._results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PATIENTS = 400  # more bars would merge into a block whose outline is the widest of them
_ALPHAS = (0.1, 0.2, 0.3, 0.4, 0.5)
_GAMMAS = (1, 1.5, 2, 2.5, 3)
_COMPARED = ("adaptive", "target", "pooled", "fed2")
_STYLES = {"adaptive": ("o", BLUE), "target": ("s", RED), "pooled": ("P", GREEN)}
_STYLES |= {"fed2": ("D", PURPLE)}
_NOUNS = {"both": "prediction interval", "lower": "lower bound", "upper": "upper bound"}
_ENDS = ["prediction", "lower", "upper"]


def intervals(
    ax: Axes, fit: BaseResults, new: Any = None, labelled: Any = None, alpha: float | None = None
) -> None:
    if new is not None and labelled is not None:
        raise MusciError("Give new or labelled, not both: labelled rows also show their outcomes.")
    frame = fit._rows(new if labelled is None else labelled)
    found = fit.predict(frame, alpha)
    _require_some(found)
    cases = found.reset_index(drop=True)
    if labelled is not None:
        judged = labelled_rows.cases(
            prediction.prepare(fit._record, frame), frame, fit._alpha(alpha)
        )
        cases = cases.assign(y=judged["y"], covered=judged["covered"] > 0.5)
    cases = cases.dropna(subset="lower").sort_values(_ENDS, kind="stable")
    ranks = np.unique(np.linspace(0, len(cases) - 1, _MOST_PATIENTS).round().astype(int))
    shown, x = cases.iloc[ranks], ranks + 1
    centre, lower, upper = shown[_ENDS].to_numpy().T
    canvas.span(ax, "y", canvas.limits(shown.drop(columns="covered", errors="ignore").to_numpy()))
    few, noun = len(shown) <= 40, _NOUNS[fit._record.description.side]
    style: dict[str, Any] = {"color": SKY, "linewidth": 4 if few else 1, "head": 8 if few else 5}
    canvas.bars(ax, x, lower, upper, label="interval", gid="intervals", **style)
    ax.plot(x, centre, "_", color=BLACK, ms=8 if few else 2.5, label="prediction", gid="prediction")
    if labelled is not None:
        _outcomes(ax, x, shown)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    remarks = canvas.open_ends(lower, upper)
    if len(shown) < len(cases):
        remarks.append(f"Shown: {len(shown)} of {len(cases):,} patients, at evenly spaced ranks.")
    title = f"{canvas.percent(fit._alpha(alpha))} {noun}s at {canvas.name(fit.sites.index[0])}"
    canvas.label(ax, title, "Patients, in order of prediction", _outcome(fit), remarks)


def _outcomes(ax: Axes, x: Array, cases: pd.DataFrame) -> None:
    y, covered = cases["y"].to_numpy(), cases["covered"].to_numpy()
    missed = ~covered & ~np.isnan(y)
    ax.plot(x[covered], y[covered], ".", color=GREY, ms=4, label="outcome inside", gid="covered")
    ax.plot(x[missed], y[missed], "x", color=RED, ms=5, label="outcome outside", gid="missed")


def patient(ax: Axes, fit: BaseResults, new: Any = None, alpha: Any = None) -> None:
    wanted = sorted({fit.alpha, *_ALPHAS}) if alpha is None else np.atleast_1d(alpha).tolist()
    if not (alphas := [fit._alpha(value) for value in wanted]):
        raise MusciError(f"alpha must be one or more numbers between 0 and 1; got {alpha!r}.")
    row = _one_row(fit, new)
    ends = {}
    for record in _records(fit):
        prepared = prediction.prepare(record, row)
        ends[record.description.method] = np.vstack([prepared.at(a)[_ENDS] for a in alphas])
    canvas.span(ax, "y", canvas.limits(*ends.values()))
    for at, (method, values) in enumerate(ends.items()):
        x = np.arange(len(alphas)) + 0.15 * (at - (len(ends) - 1) / 2)
        (marker, colour), (centre, lower, upper) = _STYLES.get(method, ("X", BLACK)), values.T
        canvas.bars(ax, x, lower, upper, color=colour, linewidth=1.8, gid=f"{method} intervals")
        ax.plot(x, centre, marker, color=colour, ms=6, label=method, gid=method)
    ticks = [f"{a:g}\n({canvas.percent(a)})" for a in alphas]
    ax.set_xticks(range(len(alphas)), ticks, **canvas.LITERAL)
    ax.set_xlim(-0.6, len(alphas) - 0.4)
    whom = "the patient with the median prediction" if new is None else "one patient"
    title = f"{_NOUNS[fit._record.description.side].capitalize()}s for {whom}"
    remarks = canvas.open_ends(*ends.values())
    canvas.label(ax, title, "alpha (coverage aimed at)", _outcome(fit), remarks)


def _one_row(fit: BaseResults, new: Any) -> pd.DataFrame:
    frame = fit._rows(new)
    if new is not None and len(frame) != 1:
        raise MusciError(
            f"The 'patient' plot takes one row; new has {len(frame):,}. Pass new.iloc[[0]], say."
        )
    found = fit.predict(frame)
    _require_some(found)
    centre = found["prediction"].to_numpy()
    return frame.iloc[[np.argsort(centre, kind="stable")[(~np.isnan(centre)).sum() // 2]]]


def _records(fit: BaseResults) -> list[Record]:
    """The fit's own method, then those of the others that the rows at hand allow."""
    if (analysis := fit._analysis) is None:
        return [fit._record]
    others = [m for m in _COMPARED if m != fit.method and not analysis.methods.obstacle(m)]
    return [fit._record, *map(analysis.record, others)]


def sensitivity(
    ax: Axes, fit: BaseResults, new: Any = None, gamma: Any = _GAMMAS, alpha: float | None = None
) -> None:
    frame = fit._rows(new)
    found = fit.sensitivity(gamma, frame, alpha=alpha)
    _require_some(found)
    count = found["lower"].iloc[: len(frame)].notna().sum()
    # numpy's mean, as pandas' compensated sum can turn infinite ends into NaN.
    groups = found.dropna(subset="lower").groupby("gamma")[_ENDS]
    x = np.array(sorted(found["gamma"].unique()))
    centre, lower, upper = np.array([part.to_numpy().mean(axis=0) for _, part in groups]).T
    canvas.span(ax, "y", canvas.limits(centre, lower, upper))
    mean = "mean " if count > 1 else ""
    style: dict[str, Any] = {"color": SKY, "linewidth": 5, "head": 9, "gid": "intervals"}
    canvas.bars(ax, x, lower, upper, label=f"{mean}interval", **style)
    ax.plot(x, centre, "o", color=BLACK, ms=5, label=f"{mean}prediction", gid="prediction")
    if len(x) <= 10:
        ax.set_xticks(x, [f"{value:g}" for value in x])
        for at, end in zip([*x, *x], [*lower, *upper], strict=True):
            if np.isfinite(end):
                text = f"{end:,.0f}" if abs(end) >= 1000 else f"{end:.3g}"
                place: dict[str, Any] = {"textcoords": "offset points", "va": "center"}
                ax.annotate(text, (at, end), (6, 0), fontsize="small", **place)
    ax.margins(x=0.1)
    whom = f"mean of {count:,} patients" if count > 1 else "one patient"
    canvas.label(
        ax,
        f"Keeping {canvas.percent(fit._alpha(alpha))} coverage under informative missingness",
        "gamma: the most that the outcome may shift the odds of being missing",
        f"{_outcome(fit)} ({whom})",
        canvas.open_ends(lower, upper),
    )


def _require_some(found: pd.DataFrame) -> None:
    if found["lower"].isna().all():
        why = "every row lacks a covariate" if len(found) else "there is no row to predict"
        raise MusciError(f"Nothing to plot: {why}. Pass rows with every covariate as new=.")


def _outcome(fit: BaseResults) -> str:
    return canvas.name(fit._record.outcome.reported)
