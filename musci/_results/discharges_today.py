"""With dates alone: the share of the last day's discharges that an extract has already seen."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import betainc, ndtr, softmax, xlog1py, xlogy

from musci._base import Array
from musci._data import dates
from musci._data.stays import Stay

# The prior has discharges around 14:00, give or take three hours, and is worth four of them.
_USUAL_HOUR, _SPREAD, _PRIOR_DISCHARGES = 14.0, 3.0, 4.0
_EDGES = np.linspace(0, 1, 501)


def share(left: Array, hazards: Array, as_of: pd.Timestamp) -> float:
    """The posterior mean of f, if each patient in at midnight has ``left`` with chance f h.

    The prior is a beta distribution: about the hour's usual share, or with no hour Jeffreys's.
    """
    hour = 24 * (as_of - as_of.normalize()) / dates.DAY
    usual = ndtr((hour - _USUAL_HOUR) / _SPREAD)
    a, b = _PRIOR_DISCHARGES * np.array([usual, 1 - usual]) if hour else (0.5, 0.5)
    shares = (_EDGES[1:] + _EDGES[:-1]) / 2
    log_posterior = xlogy(1, np.diff(betainc(a, b, _EDGES))) + xlogy(left.sum(), shares)
    log_posterior += [xlog1py(1, -f * hazards[~left]).sum() for f in shares]
    return float(softmax(log_posterior) @ shares)


def sentence(stay: Stay, gone: float) -> str:
    assert stay.as_of is not None
    day = f"{stay.as_of:%Y-%m-%d}"
    if not gone:
        return (
            f"No patient who was in at midnight has a discharge on {day}, so all of that day's "
            "discharges are taken to be still to come."
        )
    return (
        f"About {gone:.0%} of the discharges of {day} are taken to have happened, judging by "
        "those on record against those expected. The chance of leaving that day allows for this."
    )
