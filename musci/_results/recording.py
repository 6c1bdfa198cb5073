"""How an estimate becomes a record."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from musci._base import Array
from musci._data import table
from musci._data.checks.support import Support
from musci._estimators.estimate import Contribution, Estimate, Verdict
from musci._results import coverage_warnings, fit_warnings, risks, wording
from musci._results.analysis import Analysis
from musci._results.record import Description, Record, SiteRecord, Status
from musci._settings import LEARNER_ROLES
from musci._sites.source import NO_OVERLAP


def record_of(analysis: Analysis, method: str) -> Record:
    estimate, network = analysis.estimate(method), analysis.network
    settings, model, within = (
        estimate.calibration.settings,
        estimate.calibration.model,
        network.recipe.within,
    )
    levels = network.recipe.design.levels[within.source] if within else []
    built_in, X = isinstance(settings.score, str), model.inputs(analysis.target)
    description = Description(
        analysis.formula,
        analysis.site,
        method,
        settings.score if built_in else type(settings.score).__name__,
        settings.side,
        settings.population,
        float(settings.alpha),
        int(settings.folds),
        None if settings.split is None else float(settings.split),
        int(settings.random_state),
        None if settings.learner is None else type(settings.learner).__name__,
        model.learner_share(X),
        [role for role in LEARNER_ROLES if getattr(settings, role) is not None],
        settings.exact,
        None if settings.confidence is None else float(settings.confidence),
    )
    unbounded = bool(np.isinf(estimate.thresholds.at(settings.alpha)))
    sites = [
        _target_record(analysis, estimate),
        *_source_records(analysis, estimate, method, unbounded),
    ]
    notices = [
        *analysis.cautions(method),
        *fit_warnings.warnings(network, estimate, method, analysis.widened, analysis.support),
        *coverage_warnings.guarantee_warnings(network, estimate),
    ]
    return Record(
        description,
        network.recipe.outcome,
        network.recipe.design,
        network.seen,
        replace(Support() if method == "pooled" else analysis.support, limits=analysis.limits),
        model,
        estimate.thresholds,
        estimate.threshold_se,
        estimate.effective_size,
        sites,
        network.basis,
        list(map(risks.reworded, notices))
        if risks.predicted(model, network.recipe.outcome)
        else notices,
        list(fit_warnings.remarks(network, estimate, method, sites)),
        network.recipe.groups,
        within,
        {level: table for level, (table, _) in zip(levels, estimate.strata, strict=False)},
        estimate.reliance,
        estimate.unguarded,
    )


def _target_record(analysis: Analysis, estimate: Estimate) -> SiteRecord:
    rows, part = analysis.target, estimate.target
    weights = estimate.calibration.weighting.values[: len(rows.y)]
    before = after = None
    if weights.any():
        before = analysis.standardised(rows.H[rows.observed].mean(axis=0))
        after = analysis.standardised(weights @ rows.H / weights.sum())
    return _site_record(
        analysis, analysis.network.target, part, Status(part.verdict, part.note), before, after
    )


def _source_records(
    analysis: Analysis, estimate: Estimate, method: str, unbounded: bool
) -> Iterator[SiteRecord]:
    network, unasked = analysis.network, Contribution(verdict=Verdict.NOT_ASKED)
    parts = {s: estimate.sources.get(s, unasked) for s in network.counts if s != network.target}
    # Pooling balances the sites together, not one by one.
    balance = _balance(analysis, parts, method != "pooled")
    for site, part in parts.items():
        if unbounded:  # its threshold would lie beyond the target's scores, where none is resolved
            part = replace(part, threshold=np.nan, threshold_se=np.nan)
        before, after, facts = balance.get(site, (None, None, {}))
        status = of_source(part, estimate.target.threshold, **facts)
        yield _site_record(analysis, site, part, status, before, after)


def _site_record(
    analysis: Analysis, site: str, part: Contribution, status: Status, before: Any, after: Any
) -> SiteRecord:
    label = analysis.network.labels[site]
    return SiteRecord(
        label if type(label) in (int, float) else table.label(label),
        analysis.network.counts[site],
        float(part.effective_size),
        float(part.threshold),
        float(part.threshold_se),
        float(part.rating),
        float(part.weight),
        words(status),
        before,
        after,
        status,
    )


# What was found of each site, and the words that are made from it.

_IMBALANCE = 0.5  # standard deviations left after tilting
_THIN_SHARE = 0.1  # effective rows, as a share of observed rows
_MODEL_ONLY = "it helps only to estimate what the covariates do"
WORDS = {
    Verdict.USED: "",
    Verdict.NOT_ASKED: "not consulted by this method",
    Verdict.DECLINED: "",
    Verdict.NO_OUTCOME: "no observed outcome to calibrate on",
    Verdict.NOT_COMPARED: _MODEL_ONLY,
    Verdict.NO_OVERLAP: f"too little overlap to compare; {_MODEL_ONLY}",
    Verdict.AGREES: "agrees with the target",
    Verdict.PERHAPS_SMALLER: "perhaps smaller errors",
    Verdict.PERHAPS_LARGER: "perhaps larger errors",
    Verdict.PERHAPS_DIFFERENT: "perhaps another pattern of errors",
    Verdict.SMALLER: "smaller errors than the target's",
    Verdict.LARGER: "larger errors than the target's",
    Verdict.DIFFERENT: "another pattern of errors than the target's",
    Verdict.TOGETHER_SMALLER: "the sources together have smaller errors",
    Verdict.TOGETHER_LARGER: "the sources together have larger errors",
    Verdict.TOGETHER_DIFFERENT: "the sources together differ from the target",
    Verdict.STANDS_IN: "stands in for the target",
}
# The sign that a verdict claims for a source's threshold less the target's, and what holds if not.
_CLAIMS = {
    Verdict.PERHAPS_SMALLER: (-1, Verdict.PERHAPS_DIFFERENT),
    Verdict.PERHAPS_LARGER: (1, Verdict.PERHAPS_DIFFERENT),
    Verdict.SMALLER: (-1, Verdict.DIFFERENT),
    Verdict.LARGER: (1, Verdict.DIFFERENT),
    Verdict.TOGETHER_SMALLER: (-1, Verdict.TOGETHER_DIFFERENT),
    Verdict.TOGETHER_LARGER: (1, Verdict.TOGETHER_DIFFERENT),
}


def of_source(part: Contribution, targets: float, **balance: Any) -> Status:
    """``targets`` is the target's own threshold, and ``balance`` what ``_balance`` found."""
    if part.verdict is Verdict.NO_OVERLAP or part.note == NO_OVERLAP.reason:
        balance["poor_overlap"] = True
    return Status(_borne_out(part, targets), part.note, **balance)


def _borne_out(part: Contribution, targets: float) -> Verdict:
    """A verdict that the source's own figures bear out.

    Sources are rated on all of their errors, and a threshold is one quantile of them, so a source
    can have larger errors on the whole and yet the smaller threshold.
    """
    if part.verdict is Verdict.STANDS_IN and not part.weight:
        return Verdict.NOT_COMPARED
    sign, otherwise = _CLAIMS.get(part.verdict, (0, part.verdict))
    return otherwise if sign and sign * part.threshold <= sign * targets else part.verdict


def _balance(
    analysis: Analysis, parts: dict[str, Contribution], judged: bool
) -> dict[str, tuple[Array, Array, dict[str, Any]]]:
    """For each reweighted source: its differences before and after, and what its status adds.

    The differences are from the target, in standard deviations. All sources are worked out at once,
    because a fit of every site does this for every pair of sites.
    """
    network = analysis.network
    tilts = {site: part.tilt for site, part in parts.items() if part.tilt}
    if not tilts:
        return {}
    usable = np.array([tilt.before.usable for tilt in tilts.values()])
    before = analysis.standardised(np.array([t.before.values for t in tilts.values()]), usable)
    after = analysis.standardised(np.array([t.after for t in tilts.values()]), usable)
    # The farthest term; or the first column, which is none, if all are near or withheld.
    apart = np.fmax(np.c_[np.full(len(after), _IMBALANCE), np.abs(after).round(9)], 0).argmax(
        axis=1
    )
    by_site, terms = {}, [None, *network.basis]
    for at, (site, tilt) in enumerate(tilts.items()):
        # Rows are no measure for a size in patients.
        rows = 0 if network.recipe.groups else network.counts[site].observed or 0
        sent = zip(network.basis, tilt.before.usable.tolist(), strict=True)
        status = {
            "unmatched": terms[apart[at]],
            "poor_overlap": bool(apart[at] or tilt.effective_size < _THIN_SHARE * rows),
            "withheld": [term for term, given in sent if not given],
        }
        by_site[site] = before[at], after[at], status if judged else {}
    return by_site


def words(status: Status) -> str:
    phrases = [status.reason, WORDS[status.verdict]]
    if status.unmatched is not None:
        phrases.append(f"poor overlap on {wording.term(status.unmatched)}")
    elif status.poor_overlap and not status.reason and status.verdict is not Verdict.NO_OVERLAP:
        phrases.append("poor overlap")
    if status.withheld:
        phrases.append(f"withheld {table.listing(map(wording.term, status.withheld), 3)}")
    return "; ".join(filter(None, phrases))
