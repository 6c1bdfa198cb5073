"""What each number in a message means, for a reader who is no statistician."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto


class Basis(Enum):
    """Which patients stand behind a number."""

    NOBODY = auto()  # a choice, or a name
    SOME = auto()  # at least min_cell, and the file does not say how many
    ALL = auto()  # all with an outcome
    TERMS = auto()  # those that its terms pick out
    ITSELF = auto()  # it is a count


@dataclass(frozen=True)
class Field:
    path: tuple[str, ...]  # from the top of the file; "*" is any name
    title: str
    meaning: str
    basis: Basis


# A line for each field: its path, its basis, its title and its meaning.
_TABLE = """
counts | ITSELF | Counts | Rows with an outcome, without one, and left out of the analysis.
answer.levels | NOBODY | Categories | The names of categories that many patients here have, or that
 the request itself named. No count goes with a name.
answer.common_levels | SOME | Common categories | Those of them that many patients here have.
answer.reason | NOBODY | Reason | Why this site gives no summary.
answer.patients | ITSELF | Patients | How many patients with an outcome are summarised.
answer.finished | ITSELF | Finished stays | How many of them have a stay that has ended.
answer.cut_short | SOME | Short follow-up | Whether many of the longest stays are still going on.
answer.step | SOME | Rounding | The unit to which outcomes are recorded, such as whole days.
answer.top | SOME | A high outcome | The average of a group of high outcomes; never the highest.
answer.typical | SOME | A common outcome | The average of groups of middling and high outcomes.
answer.nonnegative | ALL | No negative outcome | Whether every outcome is zero or more. One
 negative outcome changes it.
answer.units | TERMS | Units | For each term, its average (centre) and one over its spread (gain).
answer.measurements | NOBODY | Measurements | The terms that are more than a yes or a no.
answer.means | TERMS | Averages | The average of each term, or the share of patients in a category.
 With cross-products, it is in the units that the request or this reply gives.
answer.deviations | TERMS | Spreads | The standard deviation of each term.
answer.cross_products | TERMS | Cross-products | How each pair of terms varies together, summed over
 patients. For two categories, this gives the number of patients who are in both.
answer.lowest | SOME | The lowest outcome | Named only if many patients share it, as with zero.
answer.highest | SOME | The highest outcome | Named only if many patients share it.
answer.knots | SOME | Dividing outcomes | Each is the average of a group of neighbouring outcomes,
 or lies beside a value that many patients share.
answer.shares | SOME | Shares | The share of patients below each dividing outcome. No small group
 lies between two of them; the outermost in a tail is given a nominal share.
answer.weighted_means | SOME | Weighted averages | The average of each term, in which a patient
 counts for more the nearer their risk is to one half. The cross-products have the same weights.
answer.baseline | SOME | The baseline | The odds that an average patient lies below each dividing
 outcome, how well they fit (scores), and how precise they are.
answer.slopes | SOME | Precision of the slopes | How precise the slopes are overall, and how they
 move with the baseline.
answer.slopes.*.estimates | TERMS | Slopes | How each term moves the outcome (location), the size of
 its prediction errors (spread), and the chance of the lowest outcome (mass).
answer.slopes.*.scores | TERMS | Corrections to the slopes | How much further the patients' outcomes
 would pull each slope, had it not been held near zero.
answer.directions | SOME | Joint movements | How the slopes would change if the baseline did.
answer.transforms | ALL | Scales withheld | A scale of the outcome for which nothing is sent.
answer.transforms.*.outcome | ALL | The outcome | Its average, its variance, and the variance that
 the terms leave unexplained: as it is ("none"), and on other scales. Extremes are pulled in first.
answer.transforms.*.outcome.products | TERMS | The outcome against each term | How the two vary
 together. For a category, this gives the average outcome of its patients.
answer.transforms.*.log_scale | ALL | The size of errors | How far outcomes lie from the site's own
 predictions: the average of that size, and its unexplained variance.
answer.transforms.*.log_scale.products | TERMS | The size of errors against each term | Whether
 outcomes are harder to predict for some kinds of patient.
answer.transforms.*.residual_series | ALL | The shape of errors | Averages over all the patients,
 which trace a smoothed histogram of their prediction errors.
answer.transforms.*.loss | ALL | Accuracy | The average error of the site's own model.
answer.reweighting | SOME | Reweighted averages | The average of each term before and after patients
 are weighted to resemble the target's, and how many patients the weights are worth.
answer.log_weights | SOME | Weighting | The coefficients of that weighting; 0 for a withheld term.
answer.rows | ITSELF | Rows | How many rows with an outcome are summarised.
answer.calibrating_rows | ITSELF | Patients judged | How many patients' errors are summarised.
answer.fitting_rows | ITSELF | Patients fitted | How many patients the site's model was fitted on.
answer.regressions | SOME | Regressions | Slopes without intercepts, and unexplained variances, for
 the outcome and for the size of its prediction errors.
answer.residual_quantiles | SOME | Large errors | Smoothed percentiles of the prediction errors.
answer.residual_series | SOME | The shape of errors | Weighted averages that trace, smoothly, how
 the prediction errors differ from what the site's model expects.
answer.sums_of_squares | SOME | Variability | That of this difference, in random groups of patients.
answer.score_series | SOME | The shape of errors | Weighted averages that trace a smoothed histogram
 of the prediction errors.
plan | NOBODY | The analysis | The target's choices: the formula, and how to fit it.
plan.design.transforms | SOME | Centres and knots | Averages of the target's columns, on which terms
 are centred, curves are bent and gaps are filled.
plan.common_levels | SOME | The target's categories | Those that many of its patients have.
levels | NOBODY | Agreed categories | Those that are common at some site. A rare one of the target's
 is not named.
unshared_levels | NOBODY | Placeholders | The target's rare categories, which keep columns in line.
question.units | SOME | Units | A usual value (centre) and one over a usual spread (gain) of each
 term: the target's in a study of one round, and otherwise the middle one among the sites.
question.powers | SOME | Scales | The logarithm (0), square root (0.5) or plain outcome (1). The
 shift is a tenth of a common outcome.
question.near | SOME | Slopes | The level and slopes of a first regression, combined from all
 the sites.
question.target_means | SOME | Averages | The target's average of each term.
question.series | SOME | Errors | The centre and spread of the target's prediction errors.
question.threshold | SOME | A large error | A smoothed percentile of those errors.
question.overlap | SOME | Weighting | Coefficients that weight the source toward the target.
question.other_sites_slopes | SOME | Slopes | Regression slopes, combined from the other sites.
question.scale | SOME | The size of errors | The coefficients of the target's model of it.
question.quantiles | SOME | Large errors | The coefficients of the target's models of them.
"""


def _field(line: str) -> Field:
    path, basis, title, meaning = line.split(" | ")
    return Field(tuple(path.split(".")), title, meaning, Basis[basis])


_FIELDS = {f.path: f for f in map(_field, _TABLE.replace("\n ", " ").strip().splitlines())}


def field_of(path: tuple[str, ...]) -> Field | None:
    """The most particular field that holds this place in a file; None for the file's address."""
    if path[:2] in (("answer", "transforms"), ("answer", "slopes")):
        path = (*path[:2], "*", *path[3:])
    found = (_FIELDS.get(path[:length]) for length in range(len(path), 0, -1))
    return next(filter(None, found), None)
