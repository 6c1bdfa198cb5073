"""Round results for a person to read."""

from __future__ import annotations

import numpy as np
import pandas as pd

from musci._base import Array

_DIGITS = 4


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Each number to four significant digits, and more where an interval is narrow.

    ``lower`` and ``upper`` move only outward, and so do the quantiles on either side of the median.
    No whole unit is lost, and no chance becomes 0 or 1.
    """
    table, width = table.copy(), np.full(len(table), np.inf)
    if {"lower", "upper"} <= set(table):
        width = (table["upper"] - table["lower"]).to_numpy(dtype=float)
    for name in table.select_dtypes("float"):
        values, outward = table[name].to_numpy(), {"lower": -1.0, "upper": 1.0}.get(name, 0.0)
        if str(name).startswith("quantile_"):
            outward = np.sign(float(name.removeprefix("quantile_")) - 0.5)
        size = np.abs(values)
        if not outward and ((values >= 0) & (values <= 1) | np.isnan(values)).all():
            size = np.minimum(size, np.maximum(100 * (1 - size), 1e-9))
        table[name] = _to_digits(values, np.fmin(size, np.where(width > 0, width, size)), outward)
    return table


def _to_digits(values: Array, sizes: Array, outward: float) -> Array:
    sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
    decimals = np.clip(_DIGITS - 1 - np.floor(np.log10(sizes)), 0, 22)  # 10**22 is exact
    scale = 10.0**decimals
    with np.errstate(over="ignore", invalid="ignore"):
        counts = np.round(values * scale)
        # A number that was stored in single precision is read as its short form.
        inward = (outward * (counts / scale - values) < 0) & (np.float32(counts / scale) != values)
        return np.where(np.abs(counts) < 1e15, (counts + outward * inward) / scale, values) + 0.0
