"""All that a fit knows apart from rows: enough to predict, to summarise and to be saved."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import cast

from musci._base import Array
from musci._data.checks.support import Support
from musci._data.design import Design, Within
from musci._data.network import Counts
from musci._data.outcome import Outcome
from musci._estimators.doubly_robust import Thresholds
from musci._estimators.estimate import Estimate, Verdict
from musci._model.codes import CodeEffects
from musci._model.distribution import CumulativeModel
from musci._scores.bands import CustomModel, ScoreModel
from musci._scores.interface import Distribution


@dataclass(frozen=True)
class Status:
    """What was found of a site. Its note is these facts in words."""

    verdict: Verdict = Verdict.USED
    reason: str = ""  # as the site gave it
    poor_overlap: bool = False
    unmatched: str | None = None  # the term that reweighting left farthest from the target's
    withheld: list[str] = field(default_factory=list)  # terms


@dataclass(frozen=True)
class SiteRecord:
    label: str | int | float
    counts: Counts
    effective_size: float
    threshold: float
    threshold_se: float
    rating: float
    weight: float
    note: str
    before: Array | None  # standardised differences from the target's population
    after: Array | None
    status: Status | None = None  # a fit saved in format 1 has only the note


@dataclass(frozen=True)
class Description:
    """The call, in words."""

    formula: str
    site: str
    method: str
    score: str
    side: str
    population: str
    alpha: float
    folds: int
    split: float | None
    random_state: int
    learner: str | None = None  # the name of the user's
    learner_share: float | None = None  # of the variation in the network model's predictions
    cross_fitted: list[str] = field(default_factory=list)  # the roles that the user's learners have
    exact: bool = False
    confidence: float | None = None


@dataclass(frozen=True)
class Typical:
    """The median of each column of some patients' intervals; NaN if there is no patient."""

    patients: int
    prediction: float
    lower: float
    upper: float
    unbounded: int  # patients for whom an end that was asked for is infinite


@dataclass(frozen=True)
class Risks:
    """For a yes-or-no outcome: the events on record, and the risks of the typical patients."""

    events: int
    mean: float
    low: float  # these two: the quantiles that hold the middle of the patients
    high: float


@dataclass(frozen=True)
class Group:
    """One level of ``within``, at the target."""

    outcomes: int
    served: int
    typical: Typical
    risks: Risks | None = None


@dataclass(frozen=True)
class Headline:
    """The answer, for the rows of ``predict()``."""

    wanted: int
    served: int  # the rest lack a covariate
    lacking: dict[str, int]  # by column, the gaps among the rest
    outcomes: int  # at the target, and used in the fit; finished ones only
    # As on admission, for the served rows with no outcome. If there are none, for the whole target.
    typical: Typical
    unfinished: Typical | None  # under Surv(), given the time so far
    groups: dict[str, Group]
    risks: Risks | None = None


@dataclass(frozen=True)
class Losses:
    """The mean held-out interval score of the target's outcomes, or the log loss of risks."""

    own: float
    alone: float
    margin: float  # half the width of a 95% interval for their difference
    outcomes: int


@dataclass(frozen=True)
class Gain:
    """Beside the target alone, with the same score."""

    own: float  # these two: the mean width, or the mean bound if the intervals have one side
    alone: float  # NaN if the target alone cannot be fitted
    losses: Losses | None = None  # a fit saved by release 0.2.0 has none


@dataclass(frozen=True)
class Effect:
    """The mean prediction for the target's patients, were all to have each value of a column."""

    column: str
    values: list[float] | list[str]
    predictions: list[float]
    missing: float | None = None  # were all to lack it


@dataclass(frozen=True)
class Quantity:
    """A coefficient, or the sites' level or scale. NaN stands for what cannot be estimated."""

    name: str
    own: float  # the target's
    own_se: float
    new: float  # predicted for a new site
    new_se: float
    mean: float  # the network's
    se: float
    tau: float  # the standard deviation between sites
    i2: float
    curvature: float  # the p-value of a measurement's curves
    estimates: list[float]  # each site's, from its own rows; the intercept has none
    errors: list[float]


@dataclass(frozen=True)
class Inference:
    sites: list[str]  # those whose outcomes were used
    patients: list[int]
    quantities: list[Quantity]
    hurdle: bool  # whether the slopes hold only among the outcomes above the lowest
    withheld: list[str]  # the terms that some of those sites did not give


@dataclass(frozen=True)
class Contrast:
    """A difference in the mean outcome between two values of a covariate."""

    covariate: str
    contrast: str
    effect: float
    se: float


@dataclass(frozen=True)
class Record:
    description: Description
    outcome: Outcome
    design: Design
    seen: dict[str, list[str]]
    support: Support
    model: ScoreModel | CustomModel | Distribution
    thresholds: Thresholds
    threshold_se: float
    effective_size: float
    sites: list[SiteRecord]  # the target first
    basis: list[str]
    warnings: list[str]
    notes: list[str]
    groups: str | None = None  # the column that says which rows are one patient's
    within: Within | None = None
    strata: dict[str, Thresholds] = field(default_factory=dict)  # by level; others take the whole's
    reliance: float = 1.0  # on the target's own outcomes; for the rest, the sources stand in
    unguarded: float | None = None  # where the sources pulled the threshold, if it was held back
    # What only a summary needs is worked out when one is asked for.
    headline: Headline | None = None
    gain: Gain | None = None
    effects: list[Effect] | None = None
    inference: Inference | None = None
    contrasts: list[Contrast] | None = None
    network_contrasts: list[Contrast] | None = None  # one site of a saved network holds these

    @property
    def cumulative_model(self) -> CumulativeModel:
        """For what only the default model offers, once the caller knows that the fit has it."""
        return cast(CumulativeModel, self.model)

    @property
    def codes(self) -> CodeEffects | None:
        return self.cumulative_model.columns.codes if self.model.pools_models else None

    @property
    def borrows(self) -> bool:
        return any(site.weight for site in self.sites[1:])

    @property
    def strata_levels(self) -> list[str]:
        """The levels of ``within``, in the order of the rows' ``strata``."""
        return self.design.levels[self.within.source] if self.within else []

    def thresholds_in(self, stratum: int) -> Thresholds:
        if not self.within:
            return self.thresholds
        return self.strata.get(self.strata_levels[stratum], self.thresholds)

    def with_estimate(self, estimate: Estimate) -> Record:
        """A record that predicts as another estimate for the same design does."""
        by_level = zip(self.strata_levels, estimate.strata, strict=False)
        strata = {level: thresholds for level, (thresholds, _) in by_level}
        model = estimate.calibration.model
        return replace(self, model=model, thresholds=estimate.thresholds, strata=strata)
