"""Take a user's data frame apart into clean columns, and name its parts in messages.

Rows are found by position, never by index. A label is a level or a site as text.
"""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from musci._base import Array, MusciError, count, tell

# With the invisible characters that web pages and fixed-width exports leave around a value.
SPACES = " \t\r\n\v\f\0\u00a0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"

R_INTEGER_NA = -(2**31)  # as R stores it; rpy2 hands it over unchanged
# By name, since rpy2 need not be installed. Its NA for reals is a NaN already.
_R_MISSING_TYPES = {"NACharacterType", "NAIntegerType", "NALogicalType"}
_NEVER_R = ("string", "bytes", "boolean", "empty")  # spares a look at every cell

MANY_LEVELS = 20  # past this, labels that look like numbers or dates are unlikely to be a factor

_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}"
_DAY = (
    r"\d{4}[-./]\d\d?[-./]\d\d?|\d\d?[-./]\d\d?[-./]\d{4}|\d\d?/\d\d?/\d\d|[0-3]\d\.[01]\d\.\d\d"
    rf"|\d\d?[- /]?{_MONTH}[- /]?\d\d(?:\d\d)?|{_MONTH} \d\d?,? \d{{4}}"
)
DATE = rf"(?:{_DAY})(?:[T :]\d\d?:\d\d.*)?"  # as text, perhaps with the time of day

TO_NUMBERS = (
    "Replace each label with a number, or with NaN if the value is missing (--na-values on the "
    "command line), and convert the column to numbers."
)
_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}
_VERBATIM = re.compile(rf"""b'.*'|b".*"|{R_INTEGER_NA}""")
_MIDNIGHT = " 00:00:00"


def tidy(text: str) -> str:
    """Trim the text, and store its accents in one way (macOS has another)."""
    return unicodedata.normalize("NFC", text.strip(SPACES))


def fold(text: str) -> str:
    """A key shared by spellings that differ only in letter case, width or spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def quote(text: object) -> str:
    """Quote a cell for a one-line message."""
    return repr(text[:57] + "..." if isinstance(text, str) and len(text) > 60 else text)


def listing(names: Iterable[str], limit: int = 10) -> str:
    """Quote the first few names."""
    names = list(names)
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(quote, names[:limit])) + more


def choices(wanted: str, known: Sequence[str]) -> str:
    """A sentence with the nearest of ``known``, and one that lists them."""
    folded = {fold(name): name for name in known[:10_000]}  # more would be slow to compare
    near = difflib.get_close_matches(fold(wanted), folded, n=1)
    guess = f"Did you mean {folded[near[0]]!r}? " if near else ""
    return f"{guess}There are: {listing(known, limit=100) or 'none'}."


def resolve(wanted: str, names: Sequence[str], what: str, where: object) -> str:
    """The one name that is `wanted`, if need be in another letter case."""
    if tidy(wanted) in names:
        return tidy(wanted)
    distinct = list(dict.fromkeys(names))
    matches = [name for name in distinct if fold(name) == fold(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise MusciError(
            f"{where}: the {what} {wanted!r} could be any of {listing(matches)}. Type it exactly."
        )
    raise MusciError(f"{where} has no {what} {wanted!r}. {choices(wanted, distinct)}")


def row_name(index: pd.Index, position: int) -> str:
    name = label(index[position])
    return name if index.is_unique else f"{name} (position {position})"


def first_row(index: pd.Index, rows: Array) -> str:
    """The name of the first row that is true in ``rows``."""
    return row_name(index, int(rows.argmax()))


def which_rows(index: pd.Index, rows: Array) -> str:
    """Such as "3 rows, first in row 7"."""
    return f"{count(rows.sum(), 'row')}, first in row {first_row(index, rows)}"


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
    kind = values.dtype.kind
    if kind in "if" and isinstance(values.dtype, np.dtype):  # numpy's is far quicker
        absent = values.values == np.int64(R_INTEGER_NA)
    elif kind in "if":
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


def as_frame(data: Any) -> pd.DataFrame:
    """``data`` as a pandas frame with text column names."""
    if isinstance(data, dict):
        one_row = all(np.ndim(values) == 0 for values in data.values())
        try:
            data = pd.DataFrame([data] if one_row else data)
        except ValueError as error:
            raise MusciError(f"Cannot make a table of these columns: {error}.") from None
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise MusciError(f"Expected a pandas or polars data frame, not {type(data).__name__}.")
    if all(isinstance(name, str) for name in data.columns.tolist()):
        return data
    return data.rename(columns=lambda name: str(decode(name)))


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column with R's NA as missing, or an error that lists what there is."""
    return without_r_missing(raw_column(frame, name))


def raw_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column exactly as the frame has it."""
    if not isinstance(name, str):
        raise MusciError(f"Expected the name of one column, not a {type(name).__name__}.")
    if name not in frame.columns:
        raise MusciError(f"The data have no column {name!r}. {choices(name, list(frame.columns))}")
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise MusciError(f"The data have several columns named {name!r}; rename all but one.")
    return values


def label(value: Any) -> str:
    """A level or site as text, so that 1, 1.0 and "1" are one label in every file."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, float | np.floating | Decimal) and float(value).is_integer():
        return str(int(value))
    return str(decode(value))


def _present_label(value: Any) -> str:
    return "" if is_r_missing(value) else label(value)


def as_labels(values: Any, spell: Callable[[Any], str] = _present_label) -> pd.Categorical:
    """Values as text labels; a blank one is missing."""
    try:
        text = isinstance(values.dtype, pd.StringDtype)  # its array takes half the time
        codes, distinct = values.array.factorize() if text else pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise MusciError(f"Column {values.name!r} must hold one plain value in each row.") from None
    texts = [spell(value) for value in distinct]
    labels = list(dict.fromkeys(filter(str.strip, texts)))
    # A long list may name patients, and must not outlive its table.
    dtype = (_categories if len(labels) <= MANY_LEVELS else _categories.__wrapped__)(tuple(labels))
    return pd.Categorical.from_codes(_positions(texts, labels)[codes], dtype=dtype, validate=False)


@lru_cache(maxsize=64)  # every site's rows ask for the same few, and pandas is slow to make them
def _categories(labels: tuple[str, ...]) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(pd.Index(labels, dtype=object))


def positions(labels: pd.Categorical, levels: Sequence[str]) -> Array:
    """The position of each row's label among ``levels``; -1 if it is missing or not there."""
    return _positions(labels.categories.tolist(), levels)[labels.codes]


def _positions(labels: list[str], levels: Sequence[str]) -> Array:
    """With one more -1 at the end, which the code of a missing value picks."""
    position = {level: at for at, level in enumerate(levels)}
    return np.array([*(position.get(label, -1) for label in labels), -1], dtype=np.intp)


def label_counts(labels: pd.Categorical) -> dict[str, int]:
    """The number of rows with each label that occurs, the commonest first."""
    counts = np.bincount(labels.codes.astype(np.intp) + 1)[1:].tolist()
    pairs = zip(labels.categories.tolist(), counts, strict=False)
    return dict(sorted((pair for pair in pairs if pair[1]), key=lambda pair: -pair[1]))


def spell_numbers(labels: Iterable[str]) -> Array:
    """Which of the labels are numbers."""
    return ~pd.isna(pd.to_numeric(np.array(list(labels), dtype=object), errors="coerce"))


def sorted_labels(labels: Iterable[str]) -> list[str]:
    """Labels in numeric order if all are numbers, else in text order."""
    ordered = sorted(set(labels))
    try:
        return sorted(ordered, key=float)
    except ValueError:
        return ordered


def is_text(values: pd.Series) -> bool:
    """Whether a column holds categories rather than numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    kind = values.dtype.kind
    if kind in "iufb":
        return False
    inferred = types.infer_dtype(values.to_numpy(dtype=object, na_value=None), skipna=True)
    if kind in "Mmc" or inferred.startswith(("date", "time", "period", "complex")):
        raise MusciError(
            f"Column {values.name!r} holds dates, times or complex numbers. "
            "Convert it to plain numbers, such as days, or read it as text if they are labels."
        )
    if inferred in _NUMBERS or not (present := values.notna().to_numpy()).any():
        return False
    if values.name is not None and re.fullmatch(DATE, label(values.iloc[int(present.argmax())])):
        _warn_of_dates(values)
    return True


def _warn_of_dates(values: pd.Series) -> None:
    """``pd.read_csv`` leaves dates as text, and a factor of them is seldom what was meant."""
    labels = as_labels(values).categories
    if len(labels) > MANY_LEVELS and np.mean(labels.str.fullmatch(DATE)) > 0.5:
        tell(
            f"Column {values.name!r} holds dates as text, so each date counts as a category. "
            "Unless that is meant, convert it to plain numbers, such as days."
        )


def is_numeric(values: pd.Series) -> bool:
    if values.dtype != object:
        return values.dtype.kind in "iuf"
    return types.infer_dtype(values, skipna=True) in _NUMBERS


def is_boolean(values: pd.Series) -> bool:
    return _holds(values, "b", "boolean")


def is_duration(values: pd.Series) -> bool:
    return _holds(values, "m", "timedelta")


def _holds(values: pd.Series, kind: str, inferred: str) -> bool:
    """By the column's type or, if that does not tell, by its cells."""
    if values.dtype.kind in "iufb" + kind:
        return values.dtype.kind == kind
    return bool(types.infer_dtype(values, skipna=True) == inferred)


def as_numbers(values: pd.Series) -> Array:
    """A column as floats with NaN for missing; text or infinity is an error."""
    if is_text(values):
        cells = values.astype(object)
        words = cells.notna() & ~cells.map(lambda cell: isinstance(cell, Real | Decimal))
        if words.any():
            stray = words & pd.to_numeric(cells, errors="coerce").isna()
            at = int(np.argmax((stray if stray.any() else words).to_numpy()))
            if stray.any() and numbers_and_words(values)[1]:
                raise MusciError(must_be_numbers(values))
            raise MusciError(
                f"Column {values.name!r} must hold numbers, but row {row_name(values.index, at)} "
                f"has the text {decode(cells.iloc[at])!r}. Convert the column, "
                "with NaN for missing."
            )
        values = cells
    if values.dtype.kind in "iufb":
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
    else:
        numbers = values.to_numpy(dtype=object, na_value=np.nan).astype(float)
    if (infinite := np.isinf(numbers)).any():
        raise MusciError(
            f"Column {values.name!r} is infinite in row {first_row(values.index, infinite)}. "
            "Correct it, or set it to missing."
        )
    return numbers


def numbers_and_words(values: pd.Series) -> tuple[list[str], dict[str, int]]:
    """The labels that spell numbers, and the rows with each other label, commonest first."""
    words = label_counts(as_labels(values))
    numbers = list(compress(words, spell_numbers(words)))
    for number in numbers:
        del words[number]
    return numbers, words


def with_rows(words: dict[str, int]) -> str:
    """Quote the first few labels, each with its number of rows."""
    shown = [f"{quote(word)} in {count(rows, 'row')}" for word, rows in list(words.items())[:5]]
    return ", ".join(shown) + f" and {count(len(words) - 5, 'other label')}" * (len(words) > 5)


def must_be_numbers(values: pd.Series) -> str:
    """The error for a column that has some label which is no number."""
    words, labels = numbers_and_words(values)[1], as_labels(values)
    at = int(labels.isin(list(words)).argmax())
    return (
        f"Column {values.name!r} must hold numbers, but row {row_name(values.index, at)} has the "
        f"text {quote(labels[at])}. In all, it has {with_rows(words)}. {TO_NUMBERS}"
    )


def verbatim(value: Any) -> str:
    """A label with nothing decoded, and nothing taken for R's NA."""
    return str(value) if isinstance(value, bytes) else label(value)


def is_verbatim(named: Collection[str]) -> bool:
    return any(map(_VERBATIM.fullmatch, named))


def labels_as_stored(values: pd.Series, named: Collection[str]) -> pd.Categorical:
    """The labels in the spelling of the levels ``named`` by a stored fit, a study or a formula.

    Release 0.1.0 made the level "b'male'" of a byte string and "-2147483648" of R's integer NA, and
    read a file's dates as text. A design that names such levels must find them in the same rows.
    """
    if is_verbatim(named):
        return as_labels(values, verbatim)
    if values.dtype.kind == "M" and named and not any(n.endswith(_MIDNIGHT) for n in named):
        return as_labels(values, lambda day: str(day).removesuffix(_MIDNIGHT))
    return as_labels(values)
