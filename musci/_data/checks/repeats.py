"""Notice rows that look like the same patients, when ``groups=`` does not say so.

Rows are grouped by a column outside the formula that might be an identifier, or by the covariates
that repeat together. They look like patients if the groups are many and small, and the outcomes
in a group are more alike than the covariates explain: by a one-way analysis of variance of the
residuals, and also against rows whose values are only next to theirs, which a bend in the
outcome's trend would make just as alike. Less evidence from the outcomes will do if unrelated
covariates repeat together, as a patient's baseline values do and independent rows' do not.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from musci._base import Array, Notice
from musci._data import table
from musci._data.recipe import Recipe
from musci._data.rows import Rows

_FEWEST_PATIENTS = 10  # fewer values make a category
_MOST_VISITS = 30  # on average; larger groups are wards or diagnoses
_FEWEST_VISITS = 1.8  # on average, without an identifier: relatives share covariates too
_REPEATED_SHARE = 0.25  # of rows that repeat an earlier one; fewer do little harm
_LEAST_CORRELATION = 0.2  # within a group; less hardly changes the coverage
_SIGNIFICANCE = 1e-4  # strict, since several groupings are tried in every fit
_SIGNIFICANCE_IN_STEP = 0.05  # where the covariates are evidence already
_FEWEST_REVERSALS = 4  # up and down along a number; an age band or a square of it has fewer
_CHANCE_OF_STEP = 1e-6  # that independent covariates would repeat together so
_COPY_OF_OUTCOME = 0.8  # rank correlation above which a column restates the outcome
_BENDS = 6  # pieces of the trend that is removed along a number
_PATIENTS_FOR_A_BEND = 5  # with fewer, the pieces would fit the patients themselves
_MOST_ROWS = 2_000  # enough for the test, whatever the table's size
MOST_COLUMNS = 30  # of each kind


class _Column(NamedTuple):
    """A column as an array, since taking rows from pandas costs more than the tests themselves."""

    codes: Array  # NaN where missing; in the order of the values if they are numbers
    numbers: bool

    @classmethod
    def of(cls, column: pd.Series, places: Array) -> _Column:
        numbers = column.dtype.kind in "iuf"
        if numbers and isinstance(column.dtype, np.dtype):
            return cls(column.to_numpy()[places], numbers)
        codes = pd.factorize(column, sort=numbers)[0][places]
        return cls(np.where(codes < 0, np.nan, codes), numbers)

    def take(self, rows: Array) -> _Column:
        return _Column(self.codes[rows], self.numbers)

    def ranks(self) -> Array:
        return pd.factorize(self.codes, sort=self.numbers)[0]


def repeated_rows(
    recipe: Recipe, frame: pd.DataFrame, complete: Array, rows: Rows, site: str
) -> Iterator[str]:
    """A warning if the target's rows with an outcome look like fewer patients."""
    observed = np.flatnonzero(
        rows.observed if rows.censored is None else rows.observed & ~rows.censored
    )
    if recipe.groups is not None or len(observed) < 2 * _FEWEST_PATIENTS:
        return
    places, design = np.flatnonzero(complete)[observed], recipe.design
    taken, headers = {site, *recipe.columns}, Counter(frame.columns.tolist())
    unused = [n for n in headers if headers[n] == 1 and n not in taken and _may_label(frame[n])]
    covariates = design.columns[:MOST_COLUMNS]
    cells_of = cache(lambda name: _Column.of(frame[name], places))
    for name in [*unused[:MOST_COLUMNS], *(n for n in covariates if n not in design.text)]:
        codes = pd.factorize(cells_of(name).codes)[0]
        chosen = _sample(codes)
        if not _could_be_patients(codes[chosen]):
            continue
        others = [] if name in unused else [other for other in covariates if other != name]
        cells = {n: cells_of(n).take(chosen) for n in [name, *others]}
        names, patients, ordered = _repeating(name, cells)
        at = observed[chosen]
        count, visits = patients.max() + 1, 1 if name in unused else _FEWEST_VISITS
        if not visits * count <= len(at) <= _MOST_VISITS * count:
            continue
        along = {n: cells_of(n).take(chosen) for n in covariates if n != name}
        in_step = _in_step(cells[name], along.values())
        if _alike(rows.X[at], rows.y[at], patients, *ordered, in_step):
            remedy = f"groups={name!r}" if name in unused else "their identifier as groups="
            yield Notice(
                "The target's rows look like the same patients several times: rows with equal "
                f"{table.listing(names, 4)} have like outcomes. Taken as independent, they can "
                f"make the intervals too narrow for new patients. If so, give {remedy}.",
                "repeats",
            )
            return


def _may_label(column: pd.Series) -> bool:
    """Whether the column holds text or whole numbers, as an identifier would."""
    head = column.array[:_MOST_ROWS].dropna()
    if column.dtype.kind == "f":
        return bool((head.to_numpy(dtype=float) % 1 == 0).all())
    kind = pd.api.types.infer_dtype(head.astype(object))
    return kind in ("integer", "string", "bytes", "mixed-integer")


def _sample(codes: Array) -> Array:
    """Positions of rows with a value; of many, all the rows of the first few values."""
    sizes = np.cumsum(np.bincount(codes[codes >= 0], minlength=1))
    count = max(int(np.searchsorted(sizes, _MOST_ROWS, "right")), _FEWEST_PATIENTS)
    if len(sizes) < count:
        count = len(sizes) if len(sizes) >= _FEWEST_PATIENTS else 0
    return np.flatnonzero((codes >= 0) & (codes < count))[: _MOST_VISITS * _MOST_ROWS]


def _could_be_patients(codes: Array) -> bool:
    count = codes.max(initial=-1) + 1
    return bool(_FEWEST_PATIENTS <= count <= (1 - _REPEATED_SHARE) * len(codes))


def _repeating(
    name: str, cells: Mapping[str, _Column]
) -> tuple[list[str], Array, tuple[Array, Array]]:
    """The columns that repeat with ``name``, their groups, and ``name``'s ranks and an order.

    A column that changes between a patient's visits would undo most of the repeats.
    """
    ranks, numbers = cells[name].ranks(), cells[name].numbers
    names, patients, keys = [name], ranks, [ranks]
    for other in (other for other in cells if other != name):
        codes = pd.factorize(cells[other].codes)[0] + 1
        finer = pd.factorize(patients * (codes.max() + 1) + codes)[0]
        repeats, before = len(finer) - finer.max(), len(finer) - patients.max()
        if 2 * repeats > before and _could_be_patients(finer):
            names, patients, keys = [*names, other], finer, [*keys, codes]
    return names, patients, (ranks * numbers, np.lexsort(keys))


def _in_step(first: _Column, others: Iterable[_Column]) -> bool:
    """Whether some column, no smooth function of ``first``, nearly always repeats with it.

    Two independent rows agree on a column with probability sum(share ** 2).
    """
    ranks = first.ranks()
    order = np.argsort(ranks, kind="stable")
    same = np.diff(ranks[order]) == 0
    for other in others:
        codes = other.take(order).ranks() + 1
        moves = np.sign(np.diff(codes))
        agree, chance = moves[same] == 0, np.square(np.bincount(codes) / len(codes)).sum()
        reversals = np.count_nonzero(np.diff(moves[~same & (moves != 0)]))
        usual = agree.mean() > 1 - _REPEATED_SHARE * (1 - chance)
        if not usual or reversals < _FEWEST_REVERSALS:
            continue
        if stats.binom.sf(agree.sum() - 1, len(agree), min(chance, 1)) < _CHANCE_OF_STEP:
            return True
    return False


def _alike(X: Array, y: Array, patients: Array, ranks: Array, order: Array, in_step: bool) -> bool:
    """Whether the residuals of a patient's rows are more alike than chance allows.

    With m rows in a group, the correlation is (F - 1) / (F + m - 1).
    Covariates that are constant in each group use up degrees of freedom between the groups.
    """
    scores = _normal_scores(y)
    if not scores.any():
        return False
    if ranks.any() and abs(np.corrcoef(ranks, scores)[0, 1]) > _COPY_OF_OUTCOME:
        return False
    scores = _normal_scores(_untied(y))
    bends = np.maximum(ranks[:, None] - np.linspace(0, ranks.max(), _BENDS, endpoint=False), 0)
    too_few = in_step and patients.max() < _PATIENTS_FOR_A_BEND * _BENDS
    design = X if too_few else np.column_stack([X, bends])
    design = (design - design.mean(axis=0)) / np.maximum(design.std(axis=0), 1e-12)
    residuals = scores - design @ np.linalg.lstsq(design, scores, rcond=1e-8)[0]
    residuals = _normal_scores(residuals.round(9))
    sizes = np.bincount(patients)
    means = np.bincount(patients, residuals) / sizes
    centres = np.column_stack([np.bincount(patients, column) / sizes for column in design.T])
    varying = np.linalg.matrix_rank(design - centres[patients], tol=1e-6)
    spent = np.linalg.matrix_rank(design, tol=1e-6) - varying
    freedom = len(sizes) - 1 - spent, len(y) - len(sizes) - varying
    if min(freedom) < 1:
        return False
    between = sizes @ np.square(means - residuals.mean()) / freedom[0]
    within = np.square(residuals - means[patients]).sum() / freedom[1]
    ratio = between / max(within, 1e-12)
    steps, same = np.square(np.diff(residuals[order])), np.diff(patients[order]) == 0
    return bool(
        special.fdtrc(*freedom, ratio) < (_SIGNIFICANCE_IN_STEP if in_step else _SIGNIFICANCE)
        and ratio - 1 > _LEAST_CORRELATION * (ratio + sizes.mean() - 1)
        and steps[same].mean() < (1 - _LEAST_CORRELATION) * steps[~same].mean()
    )


def _untied(y: Array) -> Array:
    """Ranks with ties broken at random.

    Rows with a tied outcome have residuals that differ only by their fitted values. Where an event
    is rare, all the survivors in a group would otherwise look like one patient.
    """
    return stats.rankdata(y, "dense") + np.random.default_rng(0).random(len(y))


def _normal_scores(values: Array) -> Array:
    return special.ndtri(stats.rankdata(values) / (len(values) + 1))
