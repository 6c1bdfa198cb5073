"""All that a fit knows apart from rows: enough to predict, to summarise and to be saved."""

from __future__ import annotations

from dataclasses import dataclass, field

from musci._base import Array
from musci._data.design import Design
from musci._data.network import Counts
from musci._data.outcome import Outcome
from musci._data.strata import Within
from musci._data.support import Support
from musci._estimators.thresholds import Thresholds
from musci._scores.custom import CustomModel
from musci._scores.distribution import Distribution
from musci._scores.model import ScoreModel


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
