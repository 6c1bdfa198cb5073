"""Test whether new outcomes stray further from a fit than its own errors and chance allow.

A fit on n outcomes has a true coverage that varies about 1 - alpha as a beta distribution does, so
the new outcomes that it covers are beta-binomial. Every other share is tested in the same way.
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import betabinom

from musci._base import TINY, Array
from musci._data.recipe import Recipe
from musci._learners.linear import effective_size
from musci._nuisances.censoring import staggered
from musci._results import performance, risks
from musci._results.evaluation import wilson
from musci._results.prediction import Part, Predictions
from musci._scores.distribution import Curves

LEVEL = 0.05  # the chance of any false alarm
TOLERANCE = 1.5  # the factor by which misses, odds or a slope may be off in a fit that holds
REFIT, HOLDS, UNSURE = "refit", "holds", "cannot tell"
_HALVES = "above_median", "middle_half"
_HAIR = 1e-9


def cases(predictions: Predictions, frame: pd.DataFrame) -> pd.DataFrame:
    """What the tests need of one site's rows, which have an outcome and every covariate."""
    record = predictions.record
    outcome, call = record.outcome, record.description
    y, cut = outcome.values(frame), outcome.censored(frame)
    cut = np.full(len(y), False) if cut is None else cut
    centre, lower, upper = predictions.at(call.alpha).to_numpy().T
    patients = Recipe(outcome, record.design, groups=record.groups).patients(frame)
    found = {
        "y": y,
        "unfinished": cut,
        "lower": lower,
        "upper": upper,
        "patient": np.arange(len(y)) if patients is None else patients,
        # The sources' outcomes are not counted: how far they hold for this site is in question.
        "fitted": np.nan_to_num(min(record.effective_size, record.sites[0].effective_size)),
    }
    if risks.given(record):
        found["risk"] = centre
    elif record.thresholds.recalibration is not None:
        found["level"] = _levels(predictions, outcome.modelled(frame), cut)
    return pd.DataFrame(found)


def _levels(predictions: Predictions, modelled: Array, cut: Array) -> Array:
    """The probability integral transform, which is uniform if the fit is right.

    A whole number gets a point within its step. An unfinished stay gets the level that it passed.
    """

    def ends(part: Part) -> Array:
        known = part.thresholds.recalibration
        assert known is not None
        cells = cast(Curves, part.band).cells(modelled[part.rows], cut[part.rows])
        return np.array([ndtr(np.where(np.isinf(z), z, known.score(z))) for z in cells])

    low, high = predictions.gather(ends, 2)
    return np.where(cut, low, low + staggered(low, high) * (high - low))


def measure(rows: pd.DataFrame, alpha: float, side: str, sites: int) -> dict[str, float]:
    """Each measure with its 95% interval, and ``p``, their least p-value times their number.

    ``rows`` are ``cases`` with their ``site``, and ``sites`` is how many the fit serves.
    """
    size = effective_size(np.ones(len(rows)), rows["patient"].to_numpy())
    if "risk" in rows:
        return {"rows": len(rows)} | _of_risks(rows, size, sites)
    cut, fitted = rows["unfinished"].to_numpy(), rows["fitted"].to_numpy()
    found: dict[str, float] = {"rows": len(rows), "unfinished": int(cut.sum())}
    start = {"both": alpha / 2, "lower": alpha, "upper": 0.0}[side]
    ends = start, start + 1 - alpha
    shares = {"coverage": (*_by_interval(rows, *ends), *ends)}
    if "level" in rows:
        levels = np.clip(rows["level"].to_numpy(), _HAIR, 1)
        shares |= {"above_median": (levels, cut, 0.5, 1), "middle_half": (levels, cut, 0.25, 0.75)}
    p = []
    for name, (levels, censored, low, high) in shares.items():
        share, followed = between(levels, censored, low, high)
        reach = wilson(share, size * followed) if followed else (np.nan, np.nan)
        found |= {name: share, f"{name}_low": reach[0], f"{name}_high": reach[1]}
        # No interval is finite on fewer outcomes, unless the sources are worth as many.
        least = 1 / alpha - 1 if name == "coverage" else 0
        worth = _worth(rows["site"].to_numpy(), np.maximum(fitted, least), sites)
        tails = _tails(share, size * followed, high - low, worth)
        p.append(tails[0] if name == "coverage" else 2 * min(tails))  # rounding overcovers
    return found | {"width": (rows["upper"] - rows["lower"]).mean(), "p": len(p) * min(p)}


def _by_interval(rows: pd.DataFrame, start: float, end: float) -> tuple[Array, Array]:
    """The levels, moved to lie between these two just if the rounded interval holds the outcome."""
    y, lower, upper, cut = (rows[name].to_numpy() for name in ("y", "lower", "upper", "unfinished"))
    levels = rows["level"].to_numpy() if "level" in rows else np.zeros(len(y))
    inside = np.clip(levels, np.where(cut & (y < lower), 0, start + _HAIR), end - _HAIR)
    below, above = ~cut & (y < lower), np.where(cut, y >= upper, y > upper)
    moved = np.select([above, below], [2.0, np.minimum(levels, start - _HAIR)], inside)
    return moved, cut & ~(np.isinf(upper) & (levels >= end))


def between(levels: Array, censored: Array, low: float, high: float) -> tuple[float, float]:
    """Kaplan and Meier's share of ``levels`` in (low, high], and the share that was followed.

    The second is the chance of being followed as far as settles the question. Counting only so
    many rows gives Peto's variance, which errs on the large side.
    """
    order = np.lexsort([censored, levels])
    levels, censored = levels[order], censored[order]
    left = 1 - 1 / np.arange(len(levels), 0, -1)
    last = high if high < 1 - _HAIR else low
    if not (followed := float(left[censored & (levels < last)].prod())):
        return np.nan, 0.0
    beyond = [left[~censored & (levels <= end)].prod() for end in (low, high)]
    return float(beyond[0] - beyond[1] * (last == high)), followed


def _of_risks(rows: pd.DataFrame, size: float, sites: int) -> dict[str, float]:
    y, risk, site, fitted = (rows[name].to_numpy() for name in ("y", "risk", "site", "fitted"))
    observed, expected = y.mean(), float(np.clip(risk.mean(), _HAIR, 1 - _HAIR))
    own = rows.groupby("site")["risk"].transform("mean").to_numpy()
    worth = _worth(site, fitted, sites, np.sqrt(own * (1 - own) / (expected * (1 - expected))))
    p = [2 * min(_tails(observed, size, expected, worth)), 1.0]
    slope = performance.calibration_slope(y, risk, size / len(y))
    if np.isfinite(slope.estimate):  # the fit's own slope is as uncertain as from so many rows
        p[1] = 2 * ndtr(-abs(slope.estimate - 1) / np.sqrt(slope.variance * (1 + size / worth)))
    ratio = np.array([observed, *wilson(observed, size)]) / expected
    found = {"observed": observed, "expected": expected}
    measures = {
        "observed_over_expected": performance.Measure(*ratio),
        "calibration_slope": slope,
        "auc": performance.auc(y, risk, size / len(y)),
    }
    for name, one in measures.items():
        found |= {name: one.estimate, f"{name}_low": one.low, f"{name}_high": one.high}
    return found | {"p": len(p) * min(p)}


def _worth(site: Array, fitted: Array, sites: int, spread: Array | float = 1.0) -> float:
    """The size of one fit whose error varies as much as the mean of these rows' fits' errors.

    The sites share a model, for which their errors are given the correlation 1 / ``sites``.
    """
    errors = np.bincount(site, spread / np.sqrt(fitted + 1)) / len(site)
    return 1 / max(errors @ errors * (1 - 1 / sites) + errors.sum() ** 2 / sites, TINY)


def _tails(share: float, size: float, aim: float, worth: float) -> tuple[float, float]:
    """The chances of so low a share, and of so high a one. A count is rounded against an alarm."""
    if not (count := int(size + _HAIR)):
        return 1.0, 1.0
    shape, hits = (count, aim * worth, (1 - aim) * worth), round(share * count, 6)
    chances = betabinom.pmf(counts := np.arange(count + 1), *shape)
    return chances[counts < hits + 1].sum(), chances[counts > hits - 1].sum()


def verdicts(table: pd.DataFrame, alpha: float) -> Array:
    """From the measures, and a ``p`` that allows for every test. A row without one gets none."""
    name, (least, most) = next(iter(_tolerated(table, alpha).items()))
    shown = (table[f"{name}_low"] >= least) & (table[f"{name}_high"] <= most) & ~off(table, alpha)
    return np.select([table["p"].isna(), table["p"] <= LEVEL, shown], ["", REFIT, HOLDS], UNSURE)


def off(table: pd.DataFrame, alpha: float) -> Array:
    """Whether some measure is shown to be beyond what is tolerated, as a small fit's may be."""
    beyond = [
        (table[f"{name}_high"] < least) | (table[f"{name}_low"] > most)
        for name, (least, most) in _tolerated(table, alpha).items()
    ]
    return np.any(beyond, axis=0)


def _tolerated(table: pd.DataFrame, alpha: float) -> dict[str, tuple[Any, Any]]:
    """The range of each measure, the chief one first."""
    factors = 1 / TOLERANCE, TOLERANCE
    if "coverage" in table:
        halves = dict.fromkeys(_HALVES, (1 / (1 + TOLERANCE), TOLERANCE / (1 + TOLERANCE)))
        return {"coverage": (1 - TOLERANCE * alpha, 1)} | (halves if _HALVES[0] in table else {})
    ratios = [odds / (1 + (odds - 1) * table["expected"]) for odds in factors]
    return {"observed_over_expected": (ratios[0], ratios[1]), "calibration_slope": factors}
