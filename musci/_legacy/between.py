"""Predict a site's intercept or log scale from the other sites', and from its case mix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from musci._base import Array
from musci._legacy.ridge import Ridge

UNKNOWN = 25.0  # over the noise's, the variance of an effect that no two sites show
_LEAST = 0.005  # likewise, of any effect: a few sites may understate how much sites differ
# Of the mean square between sites. The rest is their sampling error, and the few odd sites that
# the free intercepts of the adaptation allow for.
_USUAL = 0.5
_FEWEST_FOR_SLOPES = 8  # sites
# The shares of the variance between sites, over what is left, that the case mix may explain.
_EXPLAINED = np.array([0, 0.25, 1, 4])
_FLAT = 1e6


@dataclass(frozen=True)
class Effect:
    """One number of each site, such as its intercept."""

    sites: Array
    held_out: Array  # each site's, as the others predict it
    target: float  # as all of them predict it

    @classmethod
    def of(cls, sites: Array, mixes: Array, target_mix: Array) -> Effect:
        """A ridge regression over the sites on ``mixes``, their means of the design's columns."""
        count, mean = len(sites), sites.mean()
        centre = mixes.mean(axis=0)
        spread = np.square(mixes - centre).mean(axis=0).sum()
        if count < _FEWEST_FOR_SLOPES or spread < 1e-12:
            return cls(sites, mean - (sites - mean) / max(count - 1, 1), float(mean))
        variances = np.c_[
            np.full(len(_EXPLAINED), _FLAT), np.outer(_EXPLAINED, np.ones(len(centre)) / spread)
        ]
        ridge = Ridge(
            np.c_[np.ones(count), mixes - centre],
            np.ones(count),
            variances,
            np.zeros(len(variances)),
        )
        gaps = (sites - mean)[None]
        guess = ridge.coefficients(gaps)[0] @ np.r_[1, target_mix - centre]
        limits = sites.min(), sites.max()
        return cls(
            sites,
            np.clip(mean + ridge.held_out(gaps)[0], *limits),
            float(np.clip(mean + guess, *limits)),
        )

    def variance(self, noise: float) -> float:
        """Of a usual new site's about its prediction, over ``noise``."""
        if len(self.sites) < 2:
            return UNKNOWN
        return float(_USUAL * np.square(self.sites - self.held_out).mean() / noise + _LEAST)
