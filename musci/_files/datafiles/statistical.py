"""Read Stata and SAS files."""

from __future__ import annotations

import codecs
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from musci._base import MusciError
from musci._data.names import listing, resolve
from musci._files.datafiles import limits
from musci._files.datafiles.epochs import as_formatted
from musci._files.datafiles.raw import Column, ReadOptions, Table
from musci._files.datafiles.typed import typed_column

Kind = Literal["dta", "sas7bdat", "xport"]

_RECORD = 80  # bytes; a transport file is a run of such records
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
# Where iconv's name is not Python's with other punctuation.
_ICONV = {"mac-roman": "macintosh", "mac-latin2": "mac-centraleurope", "utf-8-sig": "utf-8"}


def read_statistical(path: Path, data: bytes, options: ReadOptions, kind: Kind) -> Table:
    """Read a Stata or SAS file; Stata's value labels take the place of their codes."""
    if kind == "xport":
        data = _one_member(path, data, options)
    _, about = _parse(path, data, options, kind, metadataonly=True)
    limits.check_shape(path, about.number_rows or 0, about.number_columns)
    frame, about = _parse(path, data, options, kind, disable_datetime_conversion=True)
    columns = []
    for name in frame.columns:
        cells = pa.array(frame[name], from_pandas=True)
        if (dates := as_formatted(cells, about.original_variable_types.get(name))) is not None:
            columns.append(Column(name, dates))
            continue
        if about.readstat_variable_types[name] == "float":
            cells = cells.cast(pa.float32())
        columns.append(_label(typed_column(name, cells), about.variable_value_labels.get(name, {})))
    rows = np.arange(1, len(frame) + 1)
    return Table(path, "stata" if kind == "dta" else "sas", columns, rows, options)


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
    headers = [found for found in _MEMBER.finditer(data) if found.start() % _RECORD == 0]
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


def _label(column: Column, labels: dict[Any, str]) -> Column:
    """Apply value labels if they tell every code apart; else the codes are numbers."""
    if not labels:
        return column
    encoded = column.cells.dictionary_encode()
    codes = encoded.dictionary.to_pylist()
    used = {code: labels[code] for code in codes if code in labels}
    if used and len(set(used.values())) == len(codes):
        levels = pa.array(used.values(), pa.string())
        cells = pa.DictionaryArray.from_arrays(encoded.indices, levels)
        return replace(column, cells=cells, value_labels=used)
    examples = listing((f"{code:g} = {label}" for code, label in used.items()), 3)
    caveat = (
        f"only some values have a label of their own ({examples}), so all were read as numbers. "
        "Recode any that stand for a missing value."
    )
    return replace(column, caveat=caveat if used else "", value_labels=used)
