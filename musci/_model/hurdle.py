"""A mass at the lowest value, set apart from the other outcomes as in a hurdle model.

The parameters are still those of h, so that sites with a mass and without one can be pooled. For
an average patient they give the log odds of the mass, h_0, and those of the other outcomes among
themselves, g_j = logit((F(h_j) - F(h_0)) / (1 - F(h_0))) at each later knot j.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit, log_expit

from musci._base import Array
from musci._model.spline import Spline

# g is minus infinity at the mass. It gets there in a line, and the last twentieth is lumped.
_FIRST_RISE = 3.0


def set_apart(spline: Spline, coefficients: Array) -> Array:
    """From h's level and rises on the last axis: g's, and then h_0."""
    h, gaps = spline.heights(coefficients), np.cumsum(coefficients[..., 1:], axis=-1)
    g = h[..., 1:] + log_expit(-h[..., :1]) + np.log(-np.expm1(-gaps))
    g = np.concatenate([g[..., :1] - _FIRST_RISE, g], axis=-1)
    rises = np.maximum(np.diff(g), 1e-12)  # rounding must not leave it flat
    return np.concatenate([g[..., spline.anchor, None], rises, h[..., :1]], axis=-1)


def derivatives(spline: Spline, coefficients: Array) -> Array:
    """Of ``set_apart``, in h's level and rises."""
    of_h = spline.heights(np.eye(len(coefficients))).T
    gaps = np.minimum(np.cumsum(coefficients[1:]), 100)[:, None]
    mass = expit(spline.heights(coefficients)[0])
    of_g = of_h[1:] - mass * of_h[0] + (of_h[1:] - of_h[0]) / np.expm1(gaps)
    of_g = np.vstack([of_g[:1], of_g])
    return np.vstack([of_g[spline.anchor], np.diff(of_g, axis=0), of_h[0]])
