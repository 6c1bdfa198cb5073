"""Fit a statsmodels family, and keep a positive mean within reach of the outcomes."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from musci._base import TINY, Array, MusciError
from musci._learners.linear import Basis, linear_predictor
from musci._learners.predictors import Fitted, Glm, Positive, Predictor

LINKS = ("Identity", "Log", "Logit", "Probit", "CLogLog", "LogLog", "Cauchy", "Sqrt")
# A mean further than this factor beyond every outcome comes from the link, not from the data.
MEAN_REACH = 2.0


def is_family(learner: Any) -> bool:
    from statsmodels.genmod.families import Family

    return isinstance(learner, Family)


def require_in_range(learner: Any, y: Array, site: str) -> None:
    """statsmodels fits a binomial family to any numbers, and its mean then stays below 1."""
    if learner is None or not is_family(learner) or type(learner).__name__ != "Binomial":
        return
    if len(outside := y[(y < 0) | (y > 1)]):
        raise MusciError(
            f"A binomial learner needs outcomes from 0 to 1, but the site {site!r} has "
            f"{outside[0]:g}. Give the outcome as a share, or choose a family such as gamma."
        )


def mean_limits(learner: Any, y: Array) -> tuple[float, float] | None:
    """The range of a sensible mean of ``y``, if ``learner`` is a family that makes it positive."""
    if not is_family(learner) or not len(y) or y.max() <= 0:
        return None
    family, link = type(learner).__name__, type(learner.link).__name__
    if (family, link) == ("Gaussian", "Identity") or (y.min() < 0 and link != "Log"):
        return None
    return max(float(y.min()) / MEAN_REACH, TINY), float(y.max()) * MEAN_REACH


def fit_family(family: Any, X: Array, y: Array, *, bounded: bool) -> Predictor:
    """The GLM's mean, held within :func:`mean_limits` if ``bounded``."""
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools.sm_exceptions import DomainWarning, PerfectSeparationWarning

    basis, limits = Basis.of(X), mean_limits(family, y)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # Separation is routine at extreme thresholds; the caller bounds the probabilities.
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        # This comes with every fit; the user is told once, if a mean does leave its domain.
        warnings.simplefilter("ignore", DomainWarning)
        fit = GLM(y, basis.coordinates(X).T, family=family).fit()
    coefficients = basis.restore(fit.params[None])[0]
    link = type(family.link).__name__
    model: Predictor = Glm(coefficients, link)
    if link not in LINKS:
        model = Fitted(OtherLink(coefficients, family.link, limits is not None), probability=False)
    return Positive(model, False, *limits) if bounded and limits else model


@dataclass(frozen=True)
class OtherLink:
    """A GLM whose link has no name in a file."""

    coefficients: Array
    link: Any
    positive: bool = False

    def predict(self, X: Array) -> Array:
        linear = linear_predictor(self.coefficients, X)
        if self.positive and hasattr(self.link, "power"):
            # An inverse link climbs to infinity at zero, and comes back negative beyond it.
            linear = np.maximum(linear, TINY)
        with np.errstate(over="ignore"):
            return np.minimum(self.link.inverse(linear), 1 / TINY)
