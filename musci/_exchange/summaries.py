"""The fields of a source's answers to the default model, and checks that they are possible.

Their scope has the names of the ``columns``, the same ``expanded`` with their curves, the site's
count of ``observed`` outcomes, and whether the outcome is one of ``survival``.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import compress
from operator import attrgetter

import numpy as np

from musci._base import Array
from musci._files.fields import (
    BOOLEAN,
    FRACTION,
    NONNEGATIVE,
    NUMBER,
    TEXT,
    Document,
    Field,
    Scope,
    array,
    integer,
    number,
    record,
    require,
)
from musci._files.models import CODES, SLOPES
from musci._files.vectors import (
    MOST_COLUMNS,
    named_triangle,
    numbers,
    partial_vector,
    symmetric,
    triangle,
    unsigned_zero,
)
from musci._model.columns import Spreads
from musci._model.knots import Margin
from musci._model.site_summary import Parameters, Summary
from musci._nuisances.cdf import TERMS
from musci._sites.messages import SpreadsReply, SummaryReply

SLACK = 1e-6  # for rounding
_MOST_KNOTS = 50
_MOST_LOG_RISE = 30
_NUMBERS = unsigned_zero(numbers(NUMBER, _MOST_KNOTS, 1))
_SURVIVAL = attrgetter("survival")


def series(largest: float) -> Field:
    return numbers(number(-largest - SLACK, largest + SLACK), 1 + TERMS, 1 + TERMS)


def means(names: str) -> Field:
    return partial_vector(names, "means").means(
        "terms",
        "Averages",
        "The average of each term, or the share of patients in a category. A measurement may be "
        "given as its distance from a usual value.",
    )


def cross_products(names: str) -> Field:
    def possible(gram: Array, scope: Scope) -> bool:
        given = np.nan_to_num(gram)
        squares = np.diag(given)
        most = np.outer(squares, squares) * (1 + SLACK)
        return bool((squares >= 0).all() and (given**2 <= most).all())

    gram = named_triangle(names, "cross_products")
    return gram.require(possible, "no rows could have its cross_products").means(
        "terms",
        "Terms in pairs",
        "How much two terms go together, such as age and blood pressure. For two categories, this "
        "gives the number of patients who are in both.",
    )


def like_means(what: str) -> Field:
    """A vector that is withheld wherever the means are."""
    return partial_vector("expanded", what).require(
        _withheld_as_means, f"its {what} are withheld unevenly"
    )


def _withheld_as_means(values: Array, scope: Scope) -> bool:
    withheld = np.isnan(scope.means)
    diagonal = np.diag(values) if values.ndim == 2 else values
    return np.array_equal(np.isnan(diagonal), withheld) and bool(np.isnan(values[withheld]).all())


def _within_observed(patients: int, scope: Scope) -> bool:
    return scope.observed is None or patients <= scope.observed


def _information(matrix: Array, what: str) -> Array:
    values = np.linalg.eigvalsh(matrix)
    require(values[0] >= -SLACK * max(values[-1], 1), f"no rows could have its {what}")
    return matrix


PATIENTS = (
    integer(1)
    .require(_within_observed, "it used more patients than it has")
    .means("itself", "Patients", "How many patients with an outcome are summarised.")
)
FINISHED = (
    integer(1)
    .require(lambda finished, s: finished <= s.patients, "more patients finished than it has")
    .nullable()
    .when(_SURVIVAL)
    .means("itself", "Finished stays", "How many of them have a stay that has ended.")
)
CUT_SHORT = (
    BOOLEAN.nullable()
    .when(_SURVIVAL)
    .means("some", "Short follow-up", "Whether many of the longest stays are still going on.")
)
TOP = NUMBER.means(
    "some", "A high outcome", "The average of a group of high outcomes; never the highest."
)
STEP = NONNEGATIVE.means(
    "some", "Rounding", "The unit to which outcomes are recorded, such as whole days."
)
NEVER_NEGATIVE = BOOLEAN.means(
    "all",
    "No negative outcome",
    "Whether every outcome is zero or more. One negative outcome changes it.",
)
CROSS_PRODUCTS = cross_products("expanded").require(
    _withheld_as_means, "its cross_products are withheld unevenly"
)


def _extreme(end: int) -> Field:
    """The lowest outcome or the highest, with whether it is shared."""

    def source(margin: Margin) -> Document | None:
        value = margin.extremes[end]
        return None if np.isnan(value) else {"value": value + 0.0, "shared": margin.piled[end]}

    return record(value=NUMBER, shared=BOOLEAN).nullable().at(source)


def _margin(fields: Scope) -> Margin:
    knots, shares, step = fields.knots, fields.shares, fields.step
    rising = (np.diff(knots) >= 0).all() and (np.diff(shares) > 0).all()
    require(len(knots) == len(shares) and rising, "its knots and shares do not rise together")
    below_zero = fields.nonnegative and knots[0] < -step
    require(not below_zero, "it has a knot below outcomes that are never negative")
    ends = fields.lowest, fields.highest
    low, high = extremes = np.array([end.value if end else np.nan for end in ends])
    outside = low > high or low > knots[0] + step or high < knots[-1] - step
    require(not outside, "it has a knot beyond its lowest or highest outcome")
    piled = np.array([bool(end and end.shared) for end in ends])
    return Margin(extremes=extremes, piled=piled, **fields.arguments)


_MARGIN = record(
    _margin,
    step=STEP,
    nonnegative=NEVER_NEGATIVE,
    lowest=_extreme(0).means(
        "some", "The lowest outcome", "Named only if many patients share it, as with zero."
    ),
    highest=_extreme(1).means(
        "some", "The highest outcome", "Named only if many patients share it."
    ),
    knots=_NUMBERS.means(
        "some",
        "Dividing outcomes",
        "Values that part the patients into groups, from low outcomes to high. Each is the average "
        "of a group, or lies beside a value that many patients share.",
    ),
    shares=numbers(FRACTION, _MOST_KNOTS, 1).means(
        "some",
        "Shares",
        "The share of patients below each dividing outcome. Where the true share would count a "
        "small group, a stand-in is given.",
    ),
)
_BY_KNOT = _NUMBERS.require(
    lambda h, s: len(h) == len(s.margin.knots), "its baseline is not one number for each knot"
)
_BASELINE = record(
    estimates=_BY_KNOT.at("estimates.h").require(
        lambda h, _: (np.abs(h[1:]) <= _MOST_LOG_RISE).all(), "no rows could have its baseline"
    ),
    scores=_BY_KNOT.at("scores.h"),
    precision=triangle(lambda s: len(s.margin.knots), "precision").convert(
        partial(_information, what="precision")
    ),
).means(
    "some",
    "The average patient",
    "The chance that an average patient lies below each dividing outcome, with small corrections, "
    "and how sure the site is of it.",
)
_SLOPES = record(
    estimates=like_means("estimates").means(
        "terms",
        "Effects",
        "How much each term raises or lowers the outcome. There may be the same for how widely "
        "outcomes vary, and for the chance of the lowest outcome.",
    ),
    scores=like_means("scores").means(
        "terms",
        "Corrections to the effects",
        "The effects are cautious. These say how much larger or smaller the patients' outcomes "
        "alone would make them.",
    ),
    information=array(unsigned_zero(NUMBER), len(SLOPES), 1),
    coupling=array(_NUMBERS, 1).require(
        lambda rows, s: list(map(len, rows)) == [len(s.margin.knots)] * len(s.directions),
        "its coupling has the wrong shape",
    ),
)


def _slopes(at: int, summary: Summary) -> Document | None:
    """One of the ``SLOPES``. The last are left out if the site has no information on them."""
    if at and not summary.multiples[at:, at:].any():
        return None
    return {
        "estimates": summary.estimates.slopes[at],
        "scores": summary.scores.slopes[at],
        "information": summary.multiples[at, : at + 1],
        "coupling": summary.coupling[at],
    }


_ALL_SLOPES = record(
    lambda found: [found.location, found.spread, found.mass],
    location=_SLOPES.at(partial(_slopes, 0)),
    spread=_SLOPES.at(partial(_slopes, 1)).since(3),
    mass=_SLOPES.at(partial(_slopes, 2)).since(3),
).means(
    "some",
    "Certainty of the effects",
    "How sure the site is of the effects as a whole, and how they depend on the figures for the "
    "average patient.",
)


def _summary_reply(fields: Scope) -> SummaryReply:
    size, rank, columns = len(fields.margin.knots), len(fields.directions), len(fields.means)
    weighted = fields.weighted_means is not None
    require(weighted == (size == 1), "it must have weighted_means if and only if it has one knot")
    slopes = np.where(np.isnan(fields.means), np.nan, np.zeros((2, len(SLOPES), columns)))
    coupling, information = np.zeros((len(SLOPES), rank, size)), []
    for at, part in enumerate(fields.slopes):
        information.append(part.information if part else [0.0] * (at + 1))
        if part:
            slopes[:, at] = part.estimates, part.scores
            coupling[at] = np.reshape(part.coupling, (rank, size))
    summary = Summary(
        fields.margin,
        fields.means,
        fields.weighted_means if weighted else fields.means,
        fields.cross_products,
        Parameters(fields.baseline.estimates, slopes[0]),
        Parameters(fields.baseline.scores, slopes[1]),
        fields.baseline.precision,
        _information(symmetric(information, len(SLOPES), "information"), "information"),
        np.reshape(fields.directions, (rank, columns)).T,
        coupling,
    )
    follow_up = fields.finished, fields.top, fields.cut_short
    return SummaryReply(summary, fields.patients, *follow_up, codes=fields.codes)


SUMMARY = record(
    _summary_reply,
    patients=PATIENTS,
    finished=FINISHED.since(3),
    cut_short=CUT_SHORT.since(3, bool),
    top=TOP.since(3).when(_SURVIVAL),
    margin=_MARGIN.at("summary.margin").inline(),
    means=means("expanded").at("summary.means"),
    weighted_means=like_means("weighted_means")
    .at(lambda reply: None if reply.summary.margin.spline.segments else reply.summary.centre)
    .since(3)
    .means(
        "some",
        "Weighted averages",
        "The average of each term, in which patients whose outcome is hardest to foresee may count "
        "for more. They count so in the pairs of terms too.",
    ),
    cross_products=CROSS_PRODUCTS.at("summary.cross_products"),
    baseline=_BASELINE.at("summary"),
    slopes=replace(_ALL_SLOPES, parts={"*": _SLOPES}).at("summary"),  # a page lists them together
    directions=array(like_means("directions"), 1)
    .at("summary.directions.T")
    .means(
        "some",
        "Linked changes",
        "How the effects would change if the figures for the average patient did.",
    ),
    codes=CODES.since(3, tuple).means(
        "some", "Codes", "How much the codes matter here, and how much of that is left unknown."
    ),
)


def _read_measurements(names: list[str], scope: Scope) -> Array:
    varying = compress(scope.columns, scope.deviations > 0)
    require(set(names) <= set(varying), "one of its measurements does not vary")
    return np.array([name in names for name in scope.columns], dtype=bool)


SPREADS = record(
    Spreads,
    means=means("columns"),
    deviations=partial_vector("columns", "deviations", NONNEGATIVE)
    .require(_withheld_as_means, "its means are withheld unevenly")
    .means("terms", "Spreads", "How widely each term varies among the patients."),
    measurements=array(TEXT, MOST_COLUMNS)
    .adapt(_read_measurements, lambda flags, scope: compress(scope.columns, flags))
    .means("none", "Measurements", "The terms that are more than a yes or a no."),
)
# A first pass shares the means of the spreads. Its other keys are all there, or none.
_FIRST_PASS = {key: part.optional() for key, part in SUMMARY.parts.items() if key != "means"}


def _read_first_pass(document: Document, scope: Scope) -> SummaryReply | None:
    if not document.keys() & _FIRST_PASS:
        return None
    complete = all(key in document for key, part in SUMMARY.parts.items() if part.required)
    require(complete, "it has only a part of a first pass")
    return SUMMARY.read(document, scope)


SPREADS_REPLY = record(
    SpreadsReply,
    {"expanded": attrgetter("columns")},
    spreads=SPREADS.inline(),
    first_pass=replace(SUMMARY, read=_read_first_pass, parts=_FIRST_PASS).inline().optional(),
)
