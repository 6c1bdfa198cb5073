"""What the analyst is told, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from musci._data import gaps, table
from musci._data.network import Network
from musci._data.rows import Rows
from musci._estimators.doubly_robust import DoublyRobust
from musci._estimators.estimate import Estimate
from musci._model.distribution import CumulativeModel
from musci._results import leaning, plain, risks
from musci._results.record import SiteRecord

_THIN_SHARE = 0.2  # effective rows, as a share of observed rows
_UNSUPPORTED_SHARE = 0.05
_WILD_SHARE = 0.9  # of the outcome's variation
FEW_MISSES = 5  # calibration scores expected above the threshold


def infinite_bound(alpha: float) -> str:
    return (
        f"Too few outcomes for alpha = {alpha:g}: a finite bound needs "
        f"{math.ceil(1 / alpha - 1 - 1e-9):,} effective calibration rows, so the interval is "
        "unbounded. Raise alpha, or observe more of the target's outcomes."
    )


def warnings(network: Network, estimate: Estimate, method: str, widened: bool) -> Iterator[str]:
    """What is raised as a warning, besides standing in the summary."""
    calibration, own = estimate.calibration, network.counts[network.target]
    settings, weighting = calibration.settings, calibration.weighting
    risk = risks.predicted(calibration.model, network.recipe.outcome)
    yield from network.warnings
    yield from risks.warnings(network, estimate)
    if total := sum(counts.left_out or 0 for counts in network.counts.values()):
        rare = ", or a level too rare to share" if settings.min_cell > 1 else ""
        yield (
            f"{total:,} rows, {own.left_out:,} of them at the target, were left out of the fit "
            f"for a missing covariate{rare}. The sites table has each site's count."
            + (f" {gaps.blame(network.lacking)}" if network.lacking else "")
        )
    if widened and network.recipe.outcome.event is None:  # unfinished stays need no missing one
        count = f"only {own.missing} missing outcomes" if own.missing else "no missing outcome"
        if lost := int((network.target_missing & ~network.target_complete).sum()):
            count = f"{lost + (own.missing or 0):,} missing outcomes, but {lost:,} lack a covariate"
        yield f"The target has {count}, so the intervals are calibrated for its whole population."
    if np.isinf(estimate.thresholds.at(settings.alpha)) and not risk:
        yield infinite_bound(settings.alpha)
    outcomes = calibration.observed.sum()
    thin = calibration.size_in_rows < _THIN_SHARE * outcomes and method != "pooled"
    if weighting.unsupported > _UNSUPPORTED_SHARE or thin:
        share = (
            f"{weighting.unsupported:.0%} of the patients to be predicted are of a kind whose "
            "outcome is almost never observed"
            if weighting.unsupported > _UNSUPPORTED_SHARE
            else "the patients to be predicted are like only a few of those with an outcome"
        )
        yield (
            f"Extreme propensities: {share}, and the "
            f"{outcomes:,} calibration outcomes count as "
            f"{calibration.size:,.0f}. The intervals rest on few rows there, and may not cover."
        )
    yield from leaning.of_risks(estimate) if risk else leaning.warnings(network, estimate)
    if outcomes:
        yield from _unstable(network, estimate)
        yield from _uninformative(network, calibration.rows)


def _unstable(network: Network, estimate: Estimate) -> Iterator[str]:
    calibration, alpha = estimate.calibration, estimate.calibration.settings.alpha
    observed = calibration.rows.observed
    y = calibration.rows.y[observed]
    squares = np.square(y - np.median(y))
    wild = len(y) >= 20 and squares.max() > _WILD_SHARE * squares.sum()
    if wild and not risks.zero_or_one(network):
        at = np.flatnonzero(observed)[squares.argmax()]
        index = network.target_frame.index[network.target_complete]
        place = f"row {table.row_name(index, at)}" if at < len(index) else "a source"
        check = f"Check it ({network.recipe.outcome.source} is {calibration.rows.y[at]:g} there)"
        if isinstance(calibration.model, CumulativeModel):  # which no transform changes
            yield f"One outcome, in {place}, dwarfs the rest. {check}."
        else:
            yield (
                f"One outcome, in {place}, dwarfs the rest and can widen every interval. "
                f"{check}, or transform the outcome."
            )
    if not isinstance(calibration, DoublyRobust):
        return
    threshold = estimate.thresholds.at(alpha)
    final = calibration.weighting.values[observed] @ (calibration.final_scores <= threshold)
    held_out = calibration.weights @ (calibration.scores <= threshold)
    if final < held_out - max(alpha, 3 * np.sqrt(alpha / calibration.size)):
        yield (
            f"The folds' models disagree so much that their average covers only {final:.0%} of "
            "the observed outcomes. Do not use these intervals: transform the outcome, or fit "
            "with split=0.5."
        )


def _uninformative(network: Network, rows: Rows) -> Iterator[str]:
    constant = np.ptp(rows.X[rows.observed], axis=0) == 0
    for at in np.flatnonzero(constant):
        name, value = network.names[at], rows.X[0, at]
        if name.startswith("I(") and all(
            (site.X[:, at] == value).all() for site in network.rows.values()
        ):
            yield f"The term {name} is {value:g} in every row. Is it written as you meant?"
    if constant.any():
        typical = rows.X[rows.observed.argmax(), constant]
        unlearned = (network.rows[network.target].X[:, constant] != typical).any(axis=0)
        if unlearned.any():
            names = table.listing(
                map(plain.term, np.array(network.names)[constant][unlearned].tolist())
            )
            yield (
                f"{'Each of ' * int(unlearned.sum() > 1)}{names} is the same in all the target's "
                "rows with an outcome, and varies only among the rest. The intervals of the "
                "patients who differ in it could not be checked against any like them."
            )


def remarks(
    network: Network, estimate: Estimate, method: str, sites: list[SiteRecord]
) -> Iterator[str]:
    """What stands in the summary only."""
    calibration, outcome = estimate.calibration, network.recipe.outcome
    if outcome.transformed and not risks.predicted(calibration.model, outcome):
        yield f"Predictions and intervals are on the scale of {outcome.reported}."
    if len(sites) == 1 and method != "target":
        yield "There is no source site, so nothing is borrowed."
    if method == "pooled" and len(sites) > 1:
        yield "Pooling assumes that, given the covariates, outcomes are alike at every site."
    uncorrected = method != "adaptive" and isinstance(calibration, DoublyRobust)
    if uncorrected and calibration.size * calibration.settings.alpha < FEW_MISSES:
        yield (
            f"The paper's methods make no small-sample correction, and on {calibration.size:.0f} "
            "effective rows they tend to cover too little. method='adaptive' corrects for that."
        )
    if estimate.unguarded is not None:
        threshold = estimate.thresholds.at(calibration.settings.alpha)
        yield (
            f"The sources suggest {'narrower' if estimate.unguarded < threshold else 'wider'} "
            "intervals than the target's own outcomes support, so they were followed only part of "
            f"the way: to a threshold of {threshold:.4g}, not {estimate.unguarded:.4g}."
        )
    if poor := [str(site.label) for site in sites if site.status and site.status.poor_overlap]:
        yield (
            f"Poor overlap: the patients of {table.listing(poor)} are so unlike the target's that "
            "reweighting leaves few of them, or cannot match the two."
        )
    if capped := calibration.weighting.capped:
        yield f"The odds of being missing were extreme in {capped} observed rows, and were capped."
