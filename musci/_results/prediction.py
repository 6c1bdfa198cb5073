"""Predictions for new rows, and the warnings that those rows call for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import betainc, ndtr, softmax, xlog1py, xlogy

from musci._base import Array, MusciError, Notice, count
from musci._data import dates, gaps, table
from musci._data.checks.support import Support
from musci._data.design import Matrix, Values, take
from musci._data.events import Stay
from musci._data.formula.expressions import Factor
from musci._data.outcome import Outcome
from musci._data.rows import Codes, Rows
from musci._estimators.doubly_robust import Thresholds
from musci._model import distribution
from musci._results import coverage_warnings, risks, wording
from musci._results.record import Record
from musci._results.wording import tell_all
from musci._scores.interface import Forecast

_MOST_COLLAPSED = 0.05
_MOST_COMPARED = 20_000  # rows; the patients on record are what limits that test
# The prior has discharges around 14:00, give or take three hours, and is worth four of them.
_USUAL_HOUR, _SPREAD, _PRIOR_DISCHARGES = 14.0, 3.0, 4.0
_EDGES = np.linspace(0, 1, 501)


@dataclass(frozen=True)
class Part:
    """Rows that share their thresholds, and are all unfinished stays or all not."""

    rows: Array | slice  # among the complete ones
    band: Any  # what the model's ``band`` gave for them
    thresholds: Thresholds
    so_far: Array | None = None
    X: Array | None = None  # the design, for the ends under exact=True
    gone: float | None = None  # under Stay() in nights, the share of the day's discharges now past

    @cached_property
    def forecast(self) -> Forecast | None:
        """The calibrated distribution, if the model gives one."""
        if (recalibration := self.thresholds.recalibration) is None:
            return None
        forecast = self.band.forecast(recalibration, self.so_far)
        return forecast if self.gone is None else replace(forecast, gone=self.gone)

    def interval(self, alpha: float, outcome: Outcome) -> Array:
        """Prediction, lower and upper, on the reported scale."""
        threshold = float(self.thresholds.at(alpha))
        if self.forecast is None:
            return outcome.restore(np.array(self.band.interval(threshold)))
        values = self.forecast.interval(alpha, threshold)
        if (ranks := self.thresholds.ranks) and self.X is not None:
            values[1:] = ranks.ends(self.X, int(self.thresholds.index(alpha)))
        return values


@dataclass(frozen=True)
class Predictions:
    """What the model says of some rows, ready for any alpha."""

    record: Record
    parts: list[Part]
    complete: Array  # true for the rows that have every covariate
    index: pd.Index
    warnings: list[str]

    @classmethod
    def of_complete_rows(cls, record: Record, parts: list[Part], rows: int) -> Predictions:
        return cls(record, parts, np.full(rows, True), pd.RangeIndex(rows), [])

    def at(self, alpha: float) -> pd.DataFrame:
        values = self.gather(lambda part: part.interval(alpha, self.record.outcome), 3)
        return pd.DataFrame(values.T, self.index, ["prediction", "lower", "upper"], copy=False)

    def forecast(self, ask: Callable[[Forecast], Any], width: int) -> Array:
        """(width, rows): what ``ask`` gives of each row's predictive distribution."""
        return self.gather(lambda part: part.forecast and ask(part.forecast), width)

    def gather(self, ask: Callable[[Part], Any], width: int) -> Array:
        """(width, rows), with NaN for a row that lacks a covariate."""
        known = np.empty((width, int(self.complete.sum())))
        for part in self.parts:
            known[:, part.rows] = ask(part)
        if self.complete.all():
            return known
        values = np.full((width, len(self.index)), np.nan)
        values[:, self.complete] = known
        return values


def prepare(record: Record, frame: pd.DataFrame, ongoing: bool = False) -> Predictions:
    """If ``ongoing``, the rows that the formula calls unfinished have lasted so long."""
    design, outcome = record.design, record.outcome
    columns, complete = design.read(frame)
    if not complete.any():
        return Predictions(record, [], complete, frame.index, [])
    columns = take(columns, complete)
    index = frame.index if complete.all() else frame.index[complete]
    for name, levels in record.seen.items():
        _require_seen(name, columns[name], levels, index)
    values = design.evaluate(columns, index)
    for source, value in values.items():
        if isinstance(value, Factor) and source not in record.seen:
            _require_seen(source, value.labels, design.levels.get(source, []), index)
    matrix, strata, codes = _model_inputs(record, columns, values, len(index))
    so_far = outcome.so_far(frame)[complete] if ongoing and outcome.event else None
    parts = list(_parts(record, matrix, strata, so_far))
    warnings = [*_unsupported(record.support, columns, values), *_new_codes(record, codes)]
    stay = outcome.stay
    if stay and stay.whole_days and so_far is not None and not np.isnan(so_far).all():
        # Rows with none of the day's discharges may be only a part of the fit's extract.
        gone = share_gone(record, frame) or stay.gone or 0.0
        parts = [replace(part, gone=gone) for part in parts]
        warnings.append(describe_share_gone(stay, gone))
    if ranks := record.thresholds.ranks:
        step = len(index) // _MOST_COMPARED + 1
        X = np.array([column[::step] for column in matrix.columns]).reshape(-1, len(index[::step]))
        warnings += coverage_warnings.not_exchangeable(ranks, X.T, matrix.names)
    if so_far is not None:
        warnings += coverage_warnings.long_stays(record.model, outcome.scale.reported(so_far))
    return Predictions(record, parts, complete, frame.index, warnings)


def prepare_and_warn(
    record: Record, frame: pd.DataFrame, alphas: list[float], ongoing: bool = False
) -> Predictions:
    """Also tell the user about rows and levels that get no ordinary interval."""
    predictions = prepare(record, frame, ongoing)
    messages = [*predictions.warnings, *_row_warnings(predictions, frame)]
    if alphas and not risks.gives_risks(record):  # a risk's interval is 0 to 1 at the widest
        messages += coverage_warnings.alpha_warnings(record, alphas)
        alpha, model = max(alphas), record.model
        empty = sum(
            model.collapsed(p.band, float(p.thresholds.at(alpha))) for p in predictions.parts
        )
        if empty > _MOST_COLLAPSED * len(frame):
            messages.append(
                f"{count(empty, 'interval')} shrank to a point at alpha = {alpha:g}, so "
                "coverage is uneven. Fit again at that alpha, or use score='local_asr'."
            )
    tell_all(map(risks.reworded, messages) if risks.gives_risks(record) else messages)
    return predictions


def prepare_coded(record: Record, rows: Rows, ongoing: bool = False) -> Predictions:
    """As ``prepare``, for rows that the fit has already coded."""
    so_far = None
    if ongoing and rows.censored is not None:
        so_far = np.where(rows.censored, rows.y, np.nan)
    matrix = Matrix(list(record.model.inputs(rows).T), len(rows.y), [], rows.terms)
    parts = list(_parts(record, matrix, rows.strata, so_far))
    return Predictions.of_complete_rows(record, parts, len(rows.y))


def share_gone(record: Record, frame: pd.DataFrame) -> float:
    """Under Stay() in nights, the share f of the last day's discharges that ``frame`` has seen.

    It is the posterior mean, if each patient in at midnight has left with chance f times their
    hazard. The prior is a beta distribution: about the hour's usual share, or with no hour
    Jeffreys's.
    """
    stay, design = record.outcome.stay, record.design
    assert stay is not None
    assert stay.as_of is not None
    frame = frame[record.outcome.censored(frame) & design.read(frame)[1]]  # in at midnight
    if not (left := ~stay.still_in(frame)).any():
        return 0.0
    values = design.evaluate(columns := design.read(frame)[0], frame.index)
    matrix, strata, _ = _model_inputs(record, columns, values, len(frame))
    hazards = np.empty(len(frame))
    for part in _parts(record, matrix, strata, stay.elapsed(frame)):
        hazards[part.rows] = cast(distribution.Forecast, part.forecast).hazard
    hour = 24 * (stay.as_of - stay.as_of.normalize()) / dates.DAY
    usual = ndtr((hour - _USUAL_HOUR) / _SPREAD)
    a, b = _PRIOR_DISCHARGES * np.array([usual, 1 - usual]) if hour else (0.5, 0.5)
    shares = (_EDGES[1:] + _EDGES[:-1]) / 2
    log_posterior = xlogy(1, np.diff(betainc(a, b, _EDGES))) + xlogy(left.sum(), shares)
    log_posterior += [xlog1py(1, -f * hazards[~left]).sum() for f in shares]
    return float(softmax(log_posterior) @ shares)


def describe_share_gone(stay: Stay, gone: float) -> str:
    """``share_gone`` in words."""
    assert stay.as_of is not None
    day = f"{stay.as_of:%Y-%m-%d}"
    if not gone:
        return (
            f"No patient who was in at midnight has a discharge on {day}, so all of that day's "
            "discharges are taken to be still to come."
        )
    return (
        f"About {gone:.0%} of the discharges of {day} are taken to have happened, judging by "
        "those on record against those expected. The chance of leaving that day allows for this."
    )


def _model_inputs(
    record: Record, columns: dict[str, Any], values: Values, rows: int
) -> tuple[Matrix, Array | None, Codes | None]:
    """The design with any codes' offsets, each row's level of ``within``, and its codes."""
    design = record.design
    strata = record.within.codes(design, values) if record.within else None
    codes, matrix = design.codes_of(columns), design.matrix(values, rows)
    if codes and record.codes:
        matrix = replace(matrix, columns=[*matrix.columns, *record.codes.offsets(codes).T])
    return matrix, strata, codes


def _parts(
    record: Record, matrix: Matrix, strata: Array | None, so_far: Array | None
) -> Iterator[Part]:
    def part(rows: Array | slice, X: Array, thresholds: Thresholds, times: Array | None) -> Part:
        return Part(rows, record.model.band(X), thresholds, times, X if thresholds.ranks else None)

    end = 0
    for X in matrix.blocks():
        start, end = end, end + len(X)
        if strata is None and so_far is None:
            yield part(slice(start, end), X, record.thresholds, None)
            continue
        times = np.full(len(X), np.nan) if so_far is None else so_far[start:end]
        kinds = 2 * (0 if strata is None else strata[start:end]) + ~np.isnan(times)
        for kind in np.unique(kinds):
            rows, thresholds = np.flatnonzero(kinds == kind), record.thresholds_in(kind // 2)
            yield part(start + rows, X[rows], thresholds, times[rows] if kind % 2 else None)


def _row_warnings(predictions: Predictions, frame: pd.DataFrame) -> Iterator[str]:
    record = predictions.record
    if lacking := int((~predictions.complete).sum()):
        one = "row lacks a covariate, so its interval is"
        several = "rows lack a covariate, so their intervals are"
        culprits = gaps.describe_gaps(gaps.count_gaps(record.design.read(frame)[0]))
        yield f"{count(lacking, one, several)} NaN. {culprits}"
    if (site := record.description.site) in frame.columns:
        target = table.label(record.sites[0].label)
        labels = table.labels_as_stored(table.column(frame, site), [target]).categories
        if others := [label for label in labels if label != target]:
            yield (
                f"Some rows are from {table.listing(others, 3)}. The intervals hold for patients "
                f"of the target, {target!r}; fit again with another target for those."
            )


def _new_codes(record: Record, codes: Codes | None) -> Iterator[str]:
    """A code that is spelt otherwise would lose its effect unnoticed."""
    if not (codes and record.codes):
        return
    for at, (name, term) in enumerate(zip(record.design.codes, record.codes.terms, strict=True)):
        known, counts = set(term.levels), np.bincount(codes.places[:, at]).tolist()
        labelled = zip(codes.levels[at], counts, strict=False)
        new = {level: rows for level, rows in labelled if rows and level not in known}
        if rows := sum(new.values()):
            commonest = sorted(new, key=lambda level: (-new[level], level))
            text = (
                f"No outcome that the fit could use has {name} = {table.listing(commonest, 3)}. So "
                f"{count(rows, 'row gets', 'rows get')} the average effect and a wider interval."
            )
            yield Notice(text, "new code", rows, name)


def _unsupported(support: Support, columns: dict[str, Any], values: Values) -> list[str]:
    """Warnings of values that no outcome checks, with each factor named as a reader would."""
    levels = {wording.expression(source): labels for source, labels in support.levels.items()}
    factors: Values = {wording.expression(s): v for s, v in values.items() if isinstance(v, Factor)}
    if len(levels) < len(support.levels):  # two codings of one column
        return list(support.cautions(columns, values))
    return list(replace(support, levels=levels).cautions(columns, factors))


def _require_seen(name: str, labels: pd.Categorical, levels: list[str], index: pd.Index) -> None:
    if (unseen := (table.positions(labels, levels) < 0) & (labels.codes >= 0)).any():
        at = int(unseen.argmax())
        raise MusciError(
            f"{name} has the level {labels[at]!r} in row {table.row_name(index, at)}, which the "
            f"fit never saw. {table.choices(labels[at], levels)}"
        )
