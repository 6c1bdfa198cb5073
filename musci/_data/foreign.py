"""What R and SAS leave in a data frame: R's missing values, and text as bytes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from musci._base import tell

R_INTEGER_NA = -(2**31)  # as R stores it; rpy2 hands it over unchanged
# By name, since rpy2 need not be installed. Its NA for reals is a NaN already.
_R_MISSING_TYPES = {"NACharacterType", "NAIntegerType", "NALogicalType"}
_NEVER_R = ("string", "bytes", "boolean", "empty")  # spares a look at every cell


def decode(value: Any) -> Any:
    """Bytes, which ``pd.read_sas`` gives, as text without SAS's padding."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.rstrip(b" \0").decode("utf-8")
    except UnicodeDecodeError:  # SAS's usual encoding, in which any bytes are some text
        return value.rstrip(b" \0").decode("latin-1")


def is_r_missing(value: Any) -> bool:
    if type(value).__name__ in _R_MISSING_TYPES:
        return True
    return types.is_number(value) and value == R_INTEGER_NA


def without_r_missing(values: pd.Series) -> pd.Series:
    """The column with R's NA as pandas' own missing value."""
    if values.dtype.kind in "if" and isinstance(values.dtype, np.dtype):  # numpy's is far quicker
        absent = values.to_numpy() == np.int64(R_INTEGER_NA)
    elif values.dtype.kind in "if":
        absent = (values == R_INTEGER_NA).to_numpy(dtype=bool, na_value=False)
    elif isinstance(values.dtype, pd.CategoricalDtype):
        absent = values.isin(list(filter(is_r_missing, values.cat.categories))).to_numpy()
    elif values.dtype == object and types.infer_dtype(values) not in _NEVER_R:
        absent = values.map(is_r_missing).to_numpy(dtype=bool)
    else:
        return values
    if not absent.any():
        return values
    if values.dtype != object:
        tell(f"Column {values.name!r} holds {R_INTEGER_NA}, R's integer NA; took it as missing.")
    return values.mask(absent)
