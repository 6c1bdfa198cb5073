"""Everything that passes between the target and a source. No size depends on the number of rows.

Where ``usable`` is false, a column was withheld and its entries are zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

from musci._base import Array
from musci._learners.expansion import Expansion
from musci._nuisances.curves import Series
from musci._scores.conformal import Yardstick
from musci._scores.custom import CustomModel
from musci._scores.power import Power

PENALTY_FOLDS = 5


@dataclass(frozen=True)
class Means:
    """Means of the tilt's basis."""

    values: Array  # (basis,)
    usable: Array  # (basis,) booleans


@dataclass(frozen=True)
class Tilt:
    """How a source was reweighted toward the target."""

    before: Means
    after: Array  # (basis,)
    effective_size: float


@dataclass(frozen=True)
class Declined:
    reason: str


@dataclass(frozen=True)
class ResidualRequest:
    """The one question of the paper's federated methods."""

    target: Means
    series: Series
    threshold: float


@dataclass(frozen=True)
class ResidualReply:
    tilt: Tilt
    residuals: Array  # (1 + TERMS,) the series of the sum of W [1(S <= t) - m(t, X)]
    squares: Array  # (PENALTY_FOLDS,) sums of that term's squares at the threshold
    calibrating: int
    fitting: int


@dataclass(frozen=True)
class ModelRequest:
    """The adaptive estimator's first question."""

    target: Means


@dataclass(frozen=True)
class Slopes:
    """A site's regressions: the outcome, then the log scale and quantiles if the score has them."""

    rows: int
    gram: Array  # (columns, columns), centred
    slopes: Array  # (models, columns)
    variances: Array  # (models,)
    shape: Array  # (quantile levels,) the mean fitted quantile of standardised residuals
    withheld: Array | None = None  # (columns, columns) booleans; on the diagonal, the slopes too


@dataclass(frozen=True)
class ModelReply:
    tilt: Tilt
    log_ratio: Array  # (1 + basis,) the tilt's coefficients
    slopes: Slopes


@dataclass(frozen=True)
class ScoreRequest:
    """The adaptive estimator's second question."""

    location: Array | None  # (columns,) the other sites' slopes
    yardstick: Yardstick | CustomModel
    series: Series
    overlap: Array  # (1 + basis,) coefficients of the log odds of target against source
    target: Means  # in the overlap


@dataclass(frozen=True)
class ScoreReply:
    tilt: Tilt
    scores: Array  # (1 + TERMS,) the series of the weighted distribution of scores


@dataclass(frozen=True)
class OutlineRequest:
    """The network model's first question, from which the target sets common units."""


@dataclass(frozen=True)
class Outline:
    """Columns are the design's, then any of ``balance``. NaN stands for a withheld number."""

    means: Array
    deviations: Array  # standard deviations
    curved: Array  # booleans: whether a column is far from having only two values
    typical: float  # a large but common outcome
    nonnegative: bool


@dataclass(frozen=True)
class MomentsRequest:
    """The network model's second question."""

    expansion: Expansion
    powers: list[Power]


@dataclass(frozen=True)
class Moments:
    """All that the network model needs of a site, with each patient counting once.

    Columns are those of the expansion B. Under each power g there are two responses: g(y) with
    wild values pulled in, and the working log scale of its residuals. NaN stands for a withheld
    number, or for a power that does not apply.
    """

    patients: int
    finished: int | None  # under Surv(), those with a finished stay; None if withheld
    means: Array  # (columns,)
    gram: Array  # (columns, columns), centred
    levels: Array  # (powers, 2): the responses' means
    products: Array  # (powers, 2, columns): their centred cross-products with B
    variances: Array  # (powers, 2): of what the site's own regressions leave of them
    squares: Array  # (powers,): the first response's variance
    shapes: Array  # (powers, 1 + TERMS): the series of the standardised residuals' distribution
    losses: Array  # (powers,): the mean quantile loss under each
    step: float  # of the lattice on which its outcomes lie; zero for none
    top: float  # a large outcome: the mean of the largest few
    cut_short: bool | None  # whether follow-up ends, near ``top``, before many of its stays do
    nonnegative: bool


Request: TypeAlias = ResidualRequest | ModelRequest | ScoreRequest | OutlineRequest | MomentsRequest
Reply: TypeAlias = ResidualReply | ModelReply | ScoreReply | Outline | Moments | Declined
