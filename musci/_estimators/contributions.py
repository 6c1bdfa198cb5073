"""What each source gave to the default model, for the table of sites."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._estimators.consultation import Consultation, recoded
from musci._estimators.doubly_robust import population_of
from musci._estimators.estimate import Contribution, Verdict
from musci._estimators.ratings import ALONE, rating, verdict
from musci._learners.linear import solve
from musci._model.meta_analysis import Network
from musci._sites.messages import Declined, Means, Tilt

_RIDGE = 0.02  # on the implied weights, in standard units
_FARTHEST = 2.0  # standard deviations; farther, a regression extrapolates
_LEVEL_ONLY = "had only a few events, so it lent a range for their count and no slopes"


def contributions(
    asked: Consultation,
    rows: Rows,
    network: Network | None,
    sites: list[str | None],
    influence: Array,
    threshold: float,
    error: Callable[[float], float],
) -> dict[str, Contribution]:
    """A source's threshold is the target's own ``threshold``, with errors of that source's size.

    ``sites`` are the network's, in which None is the target. ``error`` gives the standard error of
    a threshold from so many patients.
    """
    found = {
        site: Contribution(verdict=Verdict.DECLINED, note=reply.reason)
        for site, reply in asked.replies.items()
        if isinstance(reply, Declined)
    }
    if network is None:
        return found
    own = network.scales[sites.index(None)] if None in sites else np.full(2, np.nan)
    gaps = own[0] - network.scales[:, 0]  # steeper rises mean smaller errors
    ratings = rating(np.abs(gaps) / np.sqrt(own[1] + network.scales[:, 1]), ALONE)
    tilts = _tilts(asked, rows)
    for at, site in enumerate(sites):
        if site is None:
            continue
        said = Verdict.USED if np.isfinite(threshold) else Verdict.STANDS_IN
        if not len(influence):
            said = Verdict.DIFFERENT
        elif np.isfinite(gaps[at] * threshold):
            said = verdict(ratings[at], 1.0, gaps[at], 0.0)
        size = tilts[site].effective_size
        found[site] = Contribution(
            float(influence[at]) if len(influence) else 0.0,
            size,
            threshold * np.exp(gaps[at]) if np.isfinite(threshold) else np.nan,
            error(size) if np.isfinite(gaps[at] * threshold) else np.nan,
            ratings[at],
            tilt=tilts[site],
            verdict=said,
            note=_LEVEL_ONLY * asked.summaries[site].summary.level_only,
        )
    return found


def _tilts(asked: Consultation, rows: Rows) -> dict[str, Tilt]:
    """Each source under the linear weights by which a regression moves it to the target."""
    units, width, replies = asked.request.expansion, rows.H.shape[1], asked.summaries
    first = len(units.centre) - width
    at = np.arange(first, first + width)
    selection = np.eye(len(units.parents))[:, at]
    moments = [recoded(reply, selection).moments() for reply in replies.values()]
    wanted, spread = rows.H[population_of(rows, asked.settings)].mean(axis=0), rows.H.std(axis=0)
    means = np.array([units.centre[at] + mean / units.gain[at] for mean, _ in moments])
    covariances = np.nan_to_num([c / np.outer(units.gain[at], units.gain[at]) for _, c in moments])
    spread = np.sqrt((spread**2 + np.einsum("kii->i", covariances) / len(means)) / 2)
    spread = np.where(spread > 1e-9 * np.abs(wanted), spread, np.inf)
    values, vectors = np.linalg.eigh(covariances / spread / spread[:, None])
    covariances = (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
    directions = solve(covariances + _RIDGE * np.eye(width), np.nan_to_num(wanted - means) / spread)
    moves = np.einsum("kij,kj->ki", covariances, directions)
    distances = np.sqrt(np.maximum((moves * directions).sum(axis=1), 0))
    damping = _FARTHEST / np.maximum(distances, _FARTHEST)
    after = means + damping[:, None] * moves * np.where(np.isinf(spread), 0, spread)
    return {
        site: Tilt(
            Means(np.nan_to_num(means[k]), ~np.isnan(means[k])),
            np.nan_to_num(after[k]),
            float(reply.patients / (1 + (damping[k] * distances[k]) ** 2)),
        )
        for k, (site, reply) in enumerate(replies.items())
    }
