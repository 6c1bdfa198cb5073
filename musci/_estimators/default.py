"""The estimate under score="distribution": calibrate the target's model, and credit each source."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from musci._base import Array
from musci._censoring import DRAWS, spread_over
from musci._data.rows import Rows
from musci._estimators.doubly_robust import (
    HeldOut,
    Thresholds,
    alpha_grid,
    coverage_error,
    population_of,
    self_reliance,
)
from musci._estimators.estimate import Contribution, Estimate, Fitted, TooSmall, Verdict
from musci._estimators.evidence import Evidence, gather_evidence, recoded
from musci._estimators.mixture import ALONE, rating, verdict
from musci._estimators.target_model import fit_target
from musci._learners.folds import Folds
from musci._learners.linear import solve
from musci._model import calibration
from musci._model.calibration import Residuals
from musci._model.likelihood import semidefinite
from musci._model.meta_analysis import MetaAnalysis
from musci._model.priors import LOGISTIC_VARIANCE
from musci._nuisances.cdf import fit_cdf
from musci._nuisances.weights import Weights, population_weights
from musci._patients import among, patients_in
from musci._scores.interface import Recalibration
from musci._settings import Settings
from musci._sites.carrier import Carrier
from musci._sites.messages import Declined, Means, Tilt

FEWEST_OUTCOMES = 2
FEWEST_SITES = 3  # to stand in for a target, as for a meta-analysis's prediction interval
LEAST_TAIL = 0.005  # the sources say little of rarer outcomes at the target
_RIDGE = 0.02  # on the implied weights, in standard units
_FARTHEST = 2.0  # standard deviations; farther, a regression extrapolates
_LEVEL_ONLY = "had only a few events, so it lent a range for their count and no slopes"
_CDF_LEVELS = np.array([0.01, 0.05, 0.25, 0.75, 0.95, 0.99])  # at which m(z, x) is fitted
_UNRELATED = (
    "The target's outcomes fit the other sites' model so badly that none of it was used: these "
    "intervals rest on the target's rows alone. Check that the sites record the outcome and the "
    "covariates alike."
)
_UNLIKE = (
    "The sources differ more from one another than the patients of one site do, and the target has "
    "too few outcomes to check what they say of it. Its results may be far off."
)


def estimate_distribution(rows: Rows, carrier: Carrier, settings: Settings) -> Estimate:
    return estimate_from(rows, gather_evidence(rows, carrier, settings))


def estimate_from(rows: Rows, evidence: Evidence) -> Estimate:
    """Fit the target, and calibrate the fit by its held-out quantile residuals."""
    settings, stood_in = evidence.settings, len(evidence.summaries) >= FEWEST_SITES
    if patients_in(rows.observed, rows.groups) < FEWEST_OUTCOMES and not stood_in:
        raise TooSmall
    folds = Folds.draw(rows, settings)
    fit = fit_target(rows, evidence, folds)
    held_out, residuals = _residuals(rows, folds, fit, settings)
    stood_in, alpha = stood_in and fit.borrows, settings.alpha
    # A single split is asked for to have split conformal prediction, in which the ranks decide.
    share = 1.0 if folds.split and residuals.size else calibration.own_share(residuals.size)
    quantiles = calibration.calibrated(residuals, share)
    tabulate = partial(_thresholds, size=residuals.size, stood_in=stood_in, settings=settings)
    thresholds, strata = tabulate(quantiles), []
    for group in _groups(rows, folds, fit, residuals):
        theirs = calibration.within_group(quantiles, group, float(self_reliance(alpha, group.size)))
        strata.append((tabulate(theirs), group.size))
    # The slope of the threshold in the level, were the model right.
    tails = 1 + (settings.side == "both")
    slope = np.sqrt(2 * np.pi) * np.exp(ndtri(alpha / tails) ** 2 / 2) / tails
    size = _effective_size(fit, residuals.size, share, alpha)
    unaided = calibration.calibrated(residuals, 1.0) if fit.borrows else quantiles
    alone = float(tabulate(unaided, stood_in=False).at(alpha))

    def error(patients: float) -> float:
        return float(slope) * math.sqrt(alpha * (1 - alpha) / patients) if patients else np.nan

    sources = _contributions(
        evidence, rows, fit.network, fit.sites, fit.posterior.influence, alone, error
    )
    weight = 1 - sum(source.weight for source in sources.values())
    reliance = float(self_reliance(alpha, residuals.size)) if stood_in else 1.0
    return Estimate(
        held_out,
        thresholds,
        error(size) if np.isfinite(thresholds.at(alpha)) else np.inf,
        size,
        Contribution(
            weight if weight > 1e-12 else 0.0, residuals.size, alone, error(residuals.size), 1.0
        ),
        sources,
        partial(_without, rows, evidence),
        strata=strata,
        reliance=reliance,
        own_share=share,
        cautions=_cautions(fit, reliance),
        fitted=fit,
    )


def _cautions(fit: Fitted, reliance: float) -> list[str]:
    """Of sources that were set aside, or that stand in with an intraclass correlation over 0.5."""
    if fit.network is None:
        return []
    if not fit.borrows:
        return [_UNRELATED]
    return [_UNLIKE] * bool(reliance < 1 and fit.network.variances[0] > LOGISTIC_VARIANCE)


def _without(rows: Rows, evidence: Evidence, site: str) -> Estimate:
    """The whole fit, without one source's summary."""
    return estimate_from(rows, evidence.without(site))


def _residuals(
    rows: Rows, folds: Folds, fit: Fitted, settings: Settings
) -> tuple[HeldOut, Residuals]:
    observed, calibrating = rows.observed, folds.calibrating
    seen, population = rows.take(observed), population_of(rows, settings)
    scores, z, known = np.full(len(observed), np.nan), np.empty((0, 1)), np.ones(len(seen.y))
    weighting, cdf = Weights(np.zeros(len(observed)), 0, 0.0), None

    def folds_for(role: str) -> Folds:
        # The default models are too simple to overfit, and folds would only add their noise.
        crossed = folds.split or getattr(settings, role) is not None
        return folds if crossed else Folds.none(len(observed))

    if (observed & calibrating).any():
        everyone = np.full(len(observed), True)
        weighting = population_weights(
            rows.X, observed, everyone, population, folds_for("propensity"), settings
        )
        low, high = fit.held_out.between(*fit.target.cells)
        z = spread_over(low, high, weighting.values[observed], DRAWS, mirrored=True)
        if seen.censored is not None:  # by the chance that it would have ended by now
            known = np.where(seen.censored, ndtr(low), 1.0)
        signed = {"both": np.abs(z), "upper": z, "lower": -z}[settings.side]
        scores[observed] = signed.mean(axis=1)
        cdf_folds, middle = folds_for("cdf"), z.mean(axis=1).round(6)
        new = rows.X[calibrating], cdf_folds.take(calibrating)
        cdf = fit_cdf(seen.X, middle, cdf_folds.take(observed), *new, settings, _CDF_LEVELS)
        z = z[calibrating[observed]]
    held_out = HeldOut(
        rows, folds, settings, fit.model, fit.held_out, weighting, scores[calibrating]
    )
    share = population[calibrating] / max(population[calibrating].sum(), 1)
    groups, known = among(rows.groups, observed & calibrating), known[calibrating[observed]]
    return held_out, Residuals(z, known, held_out.weights, share, held_out.observed, groups, cdf)


def _groups(rows: Rows, folds: Folds, fit: Fitted, overall: Residuals) -> list[Residuals]:
    """The residuals of each level of ``within``, with the slopes held out but not h.

    A group's ranks alone decide its ends, and h keeps ranks. To leave an outcome out of h as
    well would only push each end beyond its order statistic.
    """
    if rows.strata is None:
        return []
    calibrating = folds.calibrating
    if len(overall.values):
        curves = fit.model.curves_of(fit.model.coefficients.h, *fit.predictors)
        weights = np.zeros(len(calibrating))
        weights[calibrating] = overall.weights
        low, high = curves.between(*fit.target.cells)
        z = spread_over(low, high, weights[rows.observed], DRAWS, mirrored=True)
        overall = replace(overall, values=z[calibrating[rows.observed]])
    return [overall.among(rows.strata[calibrating] == at) for at in range(rows.strata.max() + 1)]


def threshold_of(lower: Array, upper: Array, side: str) -> Array:
    """From the residuals at an interval's ends. Two-sided, it is half the distance between them."""
    return {"lower": -lower, "upper": upper}.get(side, (upper - lower) / 2)


def _thresholds(quantiles: Array, size: float, stood_in: bool, settings: Settings) -> Thresholds:
    """From the calibrated ``quantiles`` of the residual, which rest on ``size`` patients."""
    alphas, tails = alpha_grid(settings.alpha), 1 + (settings.side == "both")
    least = min(1 / (size + 1), LEAST_TAIL if stood_in else 1.0)
    known = Recalibration(quantiles, least, size)
    values = threshold_of(known.at(alphas / tails), known.at(1 - alphas / tails), settings.side)
    unknown = alphas < min(1 / (size + 1), tails * LEAST_TAIL if stood_in else 1.0) * (1 - 1e-9)
    return Thresholds(alphas, np.where(unknown, np.inf, values), known)


def _effective_size(fit: Fitted, size: float, share: float, alpha: float) -> float:
    """The patients whose sample quantile would give as steady a coverage."""
    layout, covariance = fit.posterior.fit.terms.sample.layout, fit.posterior.fit.covariance
    if share == 1 or not layout.segments:
        return size or float(len(fit.sites))
    weights, z = (
        np.diff(fit.target.margin.shares) / np.ptp(fit.target.margin.shares),
        ndtri(1 - alpha / 2),
    )
    scale_error = np.sqrt(weights @ covariance[layout.rises, layout.rises] @ weights)
    modelled = scale_error * 2 * z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    error = (1 - share) * modelled + (share * coverage_error(alpha, size) if size else 0)
    return float(alpha * (1 - alpha) / error**2)


def _contributions(
    evidence: Evidence,
    rows: Rows,
    network: MetaAnalysis | None,
    sites: list[str | None],
    influence: Array,
    threshold: float,
    error: Callable[[float], float],
) -> dict[str, Contribution]:
    """A source's threshold is the target's own ``threshold``, with errors of that source's size.

    ``sites`` are the network's, in which None is the target. ``error`` gives the standard error of
    a threshold from so many patients.
    """
    by_site = {
        site: Contribution(verdict=Verdict.DECLINED, note=reply.reason)
        for site, reply in evidence.replies.items()
        if isinstance(reply, Declined)
    }
    if network is None:
        return by_site
    target_scale = network.scales[sites.index(None)] if None in sites else np.full(2, np.nan)
    gaps = target_scale[0] - network.scales[:, 0]  # steeper rises mean smaller errors
    ratings = rating(np.abs(gaps) / np.sqrt(target_scale[1] + network.scales[:, 1]), ALONE)
    tilts, bounded = _tilts(evidence, rows), math.isfinite(threshold)
    weights = influence if len(influence) else np.zeros(len(sites))
    for site, gap, rated, weight in zip(
        sites, gaps.tolist(), ratings.tolist(), weights.tolist(), strict=True
    ):
        if site is None:
            continue
        compared, size = math.isfinite(gap * threshold), tilts[site].effective_size
        finding = Verdict.USED if bounded else Verdict.STANDS_IN
        if not len(influence):
            finding = Verdict.DIFFERENT
        elif compared:
            finding = verdict(rated, 1.0, gap, 0.0)
        by_site[site] = Contribution(
            weight,
            size,
            threshold * math.exp(gap) if bounded else np.nan,
            error(size) if compared else np.nan,
            rated,
            _LEVEL_ONLY * evidence.summaries[site].summary.level_only,
            tilts[site],
            finding,
        )
    return by_site


def _tilts(evidence: Evidence, rows: Rows) -> dict[str, Tilt]:
    """Each source under the linear weights by which a regression moves it to the target."""
    units, width, replies = evidence.request.expansion, rows.H.shape[1], evidence.summaries
    at = slice(len(units.centre) - width, len(units.centre))
    selection = np.eye(len(units.parents))[:, at]
    moments = [
        (r.summary.means[at], r.summary.cross_products[at, at] / r.patients)
        if r.recoding is None
        else recoded(r, selection).moments()
        for r in replies.values()
    ]
    means, covariances = map(np.array, zip(*moments, strict=True))
    means, gaps = units.centre[at] + means / units.gain[at], np.isnan(covariances).any(axis=(1, 2))
    covariances = np.nan_to_num(covariances / np.outer(units.gain[at], units.gain[at]))
    wanted, spread = rows.H[population_of(rows, evidence.settings)].mean(axis=0), rows.H.std(axis=0)
    spread = np.sqrt((spread**2 + np.einsum("kii->i", covariances) / len(means)) / 2)
    spread = np.where(spread > 1e-9 * np.abs(wanted), spread, np.inf)
    covariances /= spread * spread[:, None]
    for site in np.flatnonzero(gaps):  # what is left of it need not fit together
        covariances[site] = semidefinite(covariances[site])
    directions = solve(covariances + _RIDGE * np.eye(width), np.nan_to_num(wanted - means) / spread)
    moves = np.einsum("kij,kj->ki", covariances, directions)
    distances = np.sqrt(np.maximum((moves * directions).sum(axis=1), 0))
    damping = _FARTHEST / np.maximum(distances, _FARTHEST)
    after = means + damping[:, None] * moves * np.where(np.isinf(spread), 0, spread)
    sizes = np.array([reply.patients for reply in replies.values()]) / (
        1 + (damping * distances) ** 2
    )
    before = map(Means, np.nan_to_num(means), ~np.isnan(means))
    return dict(zip(replies, map(Tilt, before, np.nan_to_num(after), sizes.tolist()), strict=True))
