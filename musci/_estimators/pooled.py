"""The paper's estimator for sites that share one outcome distribution. It needs every row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from musci._data.rows import Rows
from musci._estimators.doubly_robust import calibrate
from musci._estimators.estimate import Contribution, Estimate, Verdict, target_only
from musci._learners.folds import Folds
from musci._learners.linear import effective_size
from musci._settings import Settings
from musci._sites.messages import Means, Tilt


def pooled(target: Rows, sources: Mapping[str, Rows], settings: Settings) -> Estimate:
    """The root of F(t) on every site's observed rows, with W proportional to eta(X) q_0(X).

    eta is the odds of being missing, and q_0 the chance that a missing row is the target's.
    """
    sites = [target, *sources.values()]
    X = np.vstack([site.X for site in sites])
    H = X if target.H is target.X else np.vstack([site.H for site in sites])
    rows = Rows(X, H, np.concatenate([site.y for site in sites]), target.terms, _patients(sites))
    ends = np.cumsum([len(site.y) for site in sites])
    drawn = [Folds.draw(site, settings) for site in sites]
    folds = replace(drawn[0], fold=np.concatenate([own.fold for own in drawn]))
    if not all((rows.observed & part).any() for part in (folds.fitting, folds.calibrating)):
        folds = Folds.draw(rows, settings)  # no site has two outcomes to split
    calibration = calibrate(rows, np.arange(len(X)) < ends[0], folds, settings)

    def contribution(site: Rows, weights: np.ndarray) -> Contribution:
        if not weights.any():
            return Contribution(verdict=Verdict.NO_OUTCOME)
        before = Means(site.H[site.observed].mean(axis=0), np.full(H.shape[1], True))
        tilt = Tilt(before, weights @ site.H / weights.sum(), effective_size(weights, site.groups))
        return Contribution(weights.sum(), tilt.effective_size, tilt=tilt)

    own, *others = map(contribution, sites, np.split(calibration.weighting.values, ends[:-1]))
    return replace(
        target_only(calibration),
        target=own,
        sources=dict(zip(sources, others, strict=True)),
        without=partial(_without, target, sources, settings),
    )


def _patients(sites: list[Rows]) -> np.ndarray | None:
    """A label counts within its site."""
    labels = [site.groups for site in sites if site.groups is not None]
    return (
        np.concatenate([own.astype(np.int64) * len(sites) + at for at, own in enumerate(labels)])
        if labels
        else None
    )


def _without(target: Rows, sources: Mapping[str, Rows], settings: Settings, site: str) -> Estimate:
    return pooled(target, {name: rows for name, rows in sources.items() if name != site}, settings)
