"""Dates and times as SAS and Stata store them: a count from 1960, and a format.

pyreadstat's own conversion wraps a duration at 24 hours, and gives up on a whole file for one
date beyond the calendar.
"""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from musci._files.datafiles.cells import as_text

_DAY = 86_400  # seconds
_EPOCH = np.datetime64("1960-01-01", "s").astype(float)
_CALENDAR = np.array(["0001-01-01", "10000-01-01"], "datetime64[s]").astype(float)
# A format without its width, what it shows, and the seconds in its unit.
_FORMATS = [
    (r"DATE|WEEKDAT[EX]|(MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|(IS|E|B)8601DA", "date", _DAY),
    (r"DATETIME|DTDATE|(DATE|MDY)AMPM|(IS|E|B)8601D[TN]", "moment", 1),
    (r"TIME|HHMM|TOD|TIMEAMPM|(IS|E|B)8601TM", "time", 1),
    (r"%t?d|%tdD_m_Y|%tdCCYY-NN-DD", "date", _DAY),
    (r"%t[cC]", "moment", 0.001),
    (r"%tcHH:MM(:SS)?", "time", 0.001),
]
_YEAR = 366 * _DAY  # a time longer than this is a moment of which only the hour is shown


def as_formatted(counts: pa.Array, display: str | None) -> pa.Array | None:
    """Dates, times or durations if the format shows the numbers so; text if one is no date."""
    found = [row for row in _FORMATS if re.fullmatch(rf"(?:{row[0]})\d*\.?\d*", display or "")]
    if not found or not (pa.types.is_floating(counts.type) or pa.types.is_integer(counts.type)):
        return None
    _, shows, unit = found[0]
    seconds = counts.cast(pa.float64()).to_numpy(zero_copy_only=False) * unit
    absent = np.isnan(seconds)
    if shows == "time" and not (np.abs(seconds) > _YEAR).any():
        beyond = ((seconds < 0) | (seconds >= _DAY)).any()
        return _microseconds(seconds, absent).cast(pa.duration("us") if beyond else pa.time64("us"))
    seconds = seconds + _EPOCH
    wild = (seconds < _CALENDAR[0]) | (seconds >= _CALENDAR[1])
    cells = _microseconds(seconds, absent | wild).cast(pa.timestamp("us"))
    cells = cells.cast(pa.date32()) if shows == "date" else cells
    return pc.if_else(wild, as_text(counts), as_text(cells)) if wild.any() else cells


def _microseconds(seconds: np.ndarray, absent: np.ndarray) -> pa.Array:
    fraction, whole = np.modf(np.where(absent, 0, seconds))  # apart, to keep every digit
    total = whole.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)
    return pa.array(total, mask=absent)
