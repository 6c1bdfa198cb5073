"""Read the formats that declare their columns' types: Stata, SAS, SPSS and Parquet.

The first three store a date or time as a count from an epoch, with a format. pyreadstat's own
conversion knows few formats, wraps a duration at 24 hours, and gives up on a whole file for one
date beyond the calendar, so it is done here.
"""

from __future__ import annotations

import codecs
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from musci._base import Array, MusciError, count
from musci._data.table import label, listing, resolve
from musci._tables import raw
from musci._tables.raw import Column, ReadOptions, Table, as_text

_DAY = 86_400  # seconds
_YEAR = 366 * _DAY  # a time longer than this is a moment of which only the hour is shown
_EPOCH, _SPSS_EPOCH = np.array(["1960-01-01", "1582-10-14"], "datetime64[s]").astype(float)
_CALENDAR = np.array(["0001-01-01", "10000-01-01"], "datetime64[s]").astype(float)
_CLOCK_CODES = r"(?:[Hh][Hh]|MM|mm|SS|ss|\.s+|[Aa]\.?[Mm]|!.|[-.,:_/\\+ ])+"
# A format without its width, and what its numbers count. One name can differ in meaning: MONTH
# shows a date in SAS, and a number from 1 to 12 in SPSS.
_FORMATS = {
    "sas": {
        r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|PDJUL[GI]|MON(NAME|TH|YY)|QTRR?|YEAR|YYMON": "days",
        r"(MMDDYY|DDMMYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|(YY)?WEEK[UVW]|WEEKDAY": "days",
        r"(WEEK|WORD)DAT[EX]|(IS|E|B)8601DA|NLDATE[A-Z]*|NENGO|MINGUO|H(EB)?DATE": "days",
        r"[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": "days",
        r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)": "moment",
        r"(IS|E|B)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|[A-Z]{3}DFDT": "moment",
        r"TIME(AMPM)?|HHMM|HOUR|MMSS|TOD|(IS|E|B)8601(T[MXZ]|LZ)|NLTIM(E|AP)": "time",
    },
    "spss": {
        r"[AEJS]?DATE|(Q|MO|WK)YR": "date",
        r"DATETIME|YMDHMS": "moment",
        r"TIME": "time",
        r"[DM]TIME": "duration",
    },
    "stata": {
        r"%-?t?d.*": "days",
        rf"%-?t[cC]{_CLOCK_CODES}": "time",
        r"%-?t[cC].*": "moment",
        r"%-?t[wmqh].*": "periods",  # under %ty the number is the year itself
    },
}
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
# The months that began after a leap second, which Stata's %tC counts and %tc does not.
_AFTER_LEAPS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "datetime64[s]",
).astype(float)
_MOST_NAMED = 10
_LEAST_DATE = 1e9  # seconds, or the year 1614 in SPSS

Kind = Literal["dta", "sas7bdat", "xport", "sav"]
_PROGRAMS: dict[Kind, Literal["stata", "sas", "spss"]] = {"dta": "stata", "sav": "spss"}

_RECORD = 80  # bytes; a transport file is a run of such records
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
# Where iconv's name is not Python's with other punctuation.
_ICONV = {"mac-roman": "macintosh", "mac-latin2": "mac-centraleurope", "utf-8-sig": "utf-8"}


def read_parquet(path: Path, data: bytes, options: ReadOptions) -> Table:
    """Read a Parquet file; a pandas index without a name counts as row names."""
    import pyarrow.parquet

    # Spark's and Impala's timestamps; as nanoseconds they would wrap round after the year 2262.
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data), coerce_int96_timestamp_unit="us")
    about = file.metadata
    raw.check_shape(path, about.num_rows, about.num_columns)
    unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    raw.check_size(path, unpacked, raw.MAX_BYTES, "bytes unpacked")
    body = file.read()
    # Parquet itself marks a factor only if its levels are strings.
    pandas_columns = (body.schema.pandas_metadata or {}).get("columns", [])
    factors = {c["field_name"] for c in pandas_columns if c["pandas_type"] == "categorical"}
    columns = []
    for name, chunks in zip(body.column_names, body.columns, strict=True):
        cells = (chunks.dictionary_encode() if name in factors else chunks).combine_chunks()
        columns.append(_typed_column(name, cells, row_names=name.startswith("__index_level_")))
    rows = np.arange(1, body.num_rows + 1)
    return Table(path, "parquet", raw.mark_row_names(columns), rows, options)


def _typed_column(name: str, cells: pa.Array, row_names: bool = False) -> Column:
    """A column with one kind of string, and with null for NaN."""
    if isinstance(cells, pa.ChunkedArray):  # as arrow hands over a pandas string column
        cells = cells.combine_chunks()
    if pa.types.is_large_string(cells.type) or pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.string())
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    return Column(name, cells, stored_as_text=raw.is_text(cells), row_names=row_names)


def read_statistical(path: Path, data: bytes, options: ReadOptions, kind: Kind) -> Table:
    """Read a Stata, SAS or SPSS file; value labels take the place of their codes."""
    if kind == "xport":
        data = _one_member(path, data, options)
    _, about = _parse(path, data, options, kind, metadataonly=True)
    raw.check_shape(path, about.number_rows or 0, about.number_columns)
    settings = {"user_missing": True} if kind == "sav" else {}  # keep the codes, to count them
    frame, about = _parse(path, data, options, kind, disable_datetime_conversion=True, **settings)
    raw.check_shape(path, *frame.shape)  # not every file states its length
    program, columns = _PROGRAMS.get(kind, "sas"), []
    for name in frame.columns:
        cells = pa.array(frame[name], from_pandas=True)
        if about.readstat_variable_types[name] == "float":
            cells = cells.cast(pa.float32())
        columns.append(_as_declared(_typed_column(name, cells), about, program))
    return Table(path, program, columns, np.arange(1, len(frame) + 1), options)


def _parse(path: Path, data: bytes, options: ReadOptions, kind: Kind, **settings: Any) -> Any:
    import pyreadstat

    reader, given = getattr(pyreadstat, f"read_{kind}"), options.encoding
    for encoding in [None] if given is None else _spellings(given):
        try:
            return reader(io.BytesIO(data), encoding=encoding, **settings)
        except UnicodeDecodeError:
            break
        except pyreadstat.ReadstatError as error:  # its one class for every fault
            if "Unable to convert string" in str(error):
                break
            if "unsupported character set" not in str(error):
                raise
    problem = "an encoding that it does not declare" if given is None else f"another than {given!r}"
    raise MusciError(
        f"{path} has text in {problem}. Name the encoding, as in "
        f"{options.hint('encoding', 'cp1250')} (Central European; cp1252 is Western, cp1251 "
        "Cyrillic)."
    )


def _spellings(encoding: str) -> list[str]:
    """The names that iconv, which pyreadstat uses, may have for one of Python's encodings."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return [encoding]
    return [encoding, _ICONV.get(name, name), name.replace("_", "-"), name.replace("_", "")]


def _one_member(path: Path, data: bytes, options: ReadOptions) -> bytes:
    """The transport file cut down to one table; pyreadstat would read the next as rows."""
    if len(data) % _RECORD:  # it has no count of rows to check against
        raise MusciError(f"{path} is cut short: it ends within a record. Copy it again.")
    headers = [match for match in _MEMBER.finditer(data) if match.start() % _RECORD == 0]
    if not headers:
        return data
    names = []
    for header in headers:
        start = header.start() + 2 * _RECORD + 8
        names.append(data[start : start + (8 if header[1] == b"ER" else 32)].decode("latin-1"))
    names = [name.strip() for name in names]
    if options.sheet is None and len(names) > 1:
        raise MusciError(
            f"{path} holds the tables {listing(names)}. "
            f"Choose one, as in {options.hint('sheet', names[0])}."
        )
    at = 0
    if options.sheet is not None:
        at = names.index(resolve(str(options.sheet), names, "table", path))
    edges = [*(header.start() for header in headers), len(data)]
    return data[: edges[0]] + data[edges[at] : edges[at + 1]]


def _time_unit(display: str, program: str) -> str | None:
    """What the numbers under this format count, if they are dates or times."""
    display = display if program == "stata" else display.upper()
    units = (v for k, v in _FORMATS[program].items() if re.fullmatch(rf"(?:{k})\d*\.?\d*", display))
    return next(units, None)


def _as_dates(counts: pa.Array, display: str, program: str) -> pa.Array | None:
    """Dates, times or durations if the format shows the numbers so; text if one is no date."""
    shows = _time_unit(display, program)
    if not shows or not (pa.types.is_floating(counts.type) or pa.types.is_integer(counts.type)):
        return None
    seconds = counts.cast(pa.float64()).to_numpy(zero_copy_only=False)
    absent, letter = np.isnan(seconds), display.lstrip("%-t")[:1]
    if shows == "periods":
        seconds = _first_days(np.where(absent, 0, seconds), letter) * _DAY
    elif shows == "days":
        seconds = seconds * _DAY
    elif program == "stata":
        seconds = seconds / 1000
        if letter == "C":
            leaps = np.sort(_AFTER_LEAPS) - _EPOCH + np.arange(len(_AFTER_LEAPS))
            seconds = seconds - np.searchsorted(leaps, seconds, side="right")
    if shows == "duration" or (shows == "time" and not (np.abs(seconds) > _YEAR).any()):
        beyond = shows == "duration" or ((seconds < 0) | (seconds >= _DAY)).any()
        wild = np.abs(seconds) > _CALENDAR[1]
        cells = _microseconds(seconds, absent | wild)
        cells = cells.cast(pa.duration("us") if beyond else pa.time64("us"))
    else:
        # A count from 1582 is too large for a float to hold its last microseconds.
        seconds = (seconds + _SPSS_EPOCH).round(5) if program == "spss" else seconds + _EPOCH
        wild = (seconds < _CALENDAR[0]) | (seconds >= _CALENDAR[1])
        cells = _microseconds(seconds, absent | wild).cast(pa.timestamp("us"))
        # SPSS keeps the time of day under a format that hides it.
        if shows in ("days", "periods") or (shows == "date" and not (seconds % _DAY > 0).any()):
            cells = cells.cast(pa.date32())
    return pc.if_else(wild, as_text(counts), as_text(cells)) if wild.any() else cells


def _first_days(periods: Array, letter: str) -> Array:
    """The day, counted from 1960, on which each begins. Stata's 52nd week ends the year."""
    periods = np.floor(periods.clip(-1e7, 1e7)).astype(np.int64)
    years, part = np.divmod(periods, _PERIODS_IN_A_YEAR[letter])
    months = 12 * years + part * (12 // _PERIODS_IN_A_YEAR[letter])
    days = (np.datetime64("1960-01") + months).astype("datetime64[D]") - np.datetime64("1960-01-01")
    return days.astype(float) + 7 * part * (letter == "w")


def _microseconds(seconds: Array, absent: Array) -> pa.Array:
    fraction, whole_seconds = np.modf(np.where(absent, 0, seconds))  # apart, to keep every digit
    total = whole_seconds.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)
    return pa.array(total, mask=absent)


def _as_declared(column: Column, about: Any, program: str) -> Column:
    """The column of stored values, as pyreadstat's metadata ``about`` says to read it."""
    name, stored = column.header, column.cells
    display = about.original_variable_types.get(name) or ""
    labels = about.variable_value_labels.get(name, {})
    ranges = about.missing_ranges.get(name, [])
    in_use = stored.unique().drop_null().to_pylist() if ranges else []
    codes = sorted(code for code in in_use if _in_ranges(code, ranges))
    if codes:
        missing = pc.is_in(stored, pa.array(codes, stored.type))
        column = replace(column, cells=pc.if_else(missing, None, stored))

    if (dates := _as_dates(column.cells, display, program)) is not None:
        periods = _time_unit(display, program) == "periods"
        column = Column(name, dates, numbers=stored if periods else None)
    elif re.match(r"%-?tb", display):
        caveat = f"its business calendar ({display}) is not in the file, so its dates are numbers."
        column = replace(column, caveat=caveat)
    else:
        valid = {code: text for code, text in labels.items() if not _in_ranges(code, ranges)}
        column = _labelled(column, valid, about.variable_measure.get(name) == "ordinal")
    if not codes:
        return column

    shown = stored
    if dates is not None:  # a code such as 1 January 1900 is a date, and one such as -9 is not
        days = as_text(_as_dates(stored, display, program))
        shown = pc.if_else(pc.and_(missing, pc.less(stored, _LEAST_DATE)), as_text(stored), days)
    listed = []
    for code in codes:
        rows = pc.equal(stored, code)
        text = label(shown[pc.index(rows, True).as_py()].as_py())
        meaning = f" = {labels[code]}" if code in labels else ""
        listed.append(f"{text or 'a blank'}{meaning} ({count(rows.true_count, 'row')})")
    if pa.types.is_dictionary(column.cells.type):
        names = [labels.get(code, label(code)) for code in codes]
        if len(set(names) - set(column.value_labels.values())) < len(names):  # one label, two codes
            names = [f"{label(code)} {labels.get(code, '')}".strip() for code in codes]
        places = pc.index_in(stored, pa.array(codes))
        shown = pc.coalesce(as_text(column.cells), pa.array(names).take(places))
    more = f" and {len(listed) - _MOST_NAMED:,} more codes" * (len(listed) > _MOST_NAMED)
    notice = (
        f"read {missing.true_count:,} of {len(stored):,} rows as missing, because the file "
        f"declares their codes so: {', '.join(listed[:_MOST_NAMED])}{more}."
    )
    return replace(column, as_saved=shown, notice=notice)


def _in_ranges(code: Any, ranges: list[dict[str, Any]]) -> bool:
    """Whether SPSS is to take the value as missing; a single code is a range too."""
    return any(bounds["lo"] <= code <= bounds["hi"] for bounds in ranges)


def _labelled(column: Column, labels: dict[Any, str], ordinal: bool) -> Column:
    """Apply value labels if they tell every code apart; else the codes stay."""
    if not labels:
        return column
    codes = [code for code in column.cells.unique().drop_null().to_pylist() if code != ""]
    used = {code: labels[code] for code in sorted(codes) if code in labels}
    # A scale keeps the steps that no row has reached, so that every site's file gives one scale.
    scale = ordinal and len(set(labels.values())) == len(labels) and len(used) == len(codes)
    if scale or (used and len(set(used.values())) == len(codes)):
        used = dict(sorted(labels.items())) if scale else used
        places = pc.index_in(column.cells, pa.array(used.keys(), column.cells.type))
        levels = pa.array(used.values(), pa.string())
        cells = pa.DictionaryArray.from_arrays(places, levels, ordered=ordinal)
        numbers = None if column.stored_as_text else column.cells
        return replace(column, cells=cells, value_labels=used, numbers=numbers)
    examples = listing((f"{label(code)} = {text}" for code, text in used.items()), 3)
    caveat = (
        f"only some values have a label of their own ({examples}), so all were read as numbers. "
        "Recode any that stand for a missing value."
    )
    return replace(column, caveat=caveat if used else "", value_labels=used)
