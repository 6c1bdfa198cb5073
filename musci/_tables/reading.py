"""Recognise a file's format, and read it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from musci._base import MusciError
from musci._habits import public
from musci._tables import raw
from musci._tables.delimited import read_delimited
from musci._tables.frames import as_codes, to_frame
from musci._tables.raw import (
    ReadOptions,
    Table,
)
from musci._tables.statistical import read_parquet, read_statistical
from musci._tables.workbook import read_workbook

Codes = str | float | Iterable[str | float]

# By content, since exports are often misnamed: an ".xls" is frequently tab-separated text.
_FORMATS = {
    "xlsx": rb"PK\x03\x04",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SPSS": rb"\$FL[23]",
}
_UNREAD = {
    "an old (.xls) or password-protected Excel workbook": rb"\xd0\xcf\x11\xe0",
    "compressed, or an R data file": rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|RD[XA]\d\n",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "a PDF document": rb"%PDF-",
    "a web page or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)",
    "JSON": rb'\s*(\[\s*)?\{\s*"',
}
# Of a portable file, pyreadstat blanks the missing codes without saying which they were.
_UNREAD_SPSS = {
    "portable (.por)": rb"(?s).{40}ASCII SPSS PORT FILE",
    "encrypted": rb"(?s).{8}ENCRYPTEDSAV",
}


def load_table(path: str | os.PathLike[str], options: ReadOptions) -> Table:
    """Read a file's cells without deciding what they mean."""
    if not isinstance(path, str | os.PathLike):
        raise MusciError(f"Expected the path of a file, not a {type(path).__name__}.")
    path = Path(path).expanduser()
    if path.is_dir():
        raise MusciError(f"{path} is a folder. Give the path of a file.")
    raw.check_size(path, path.stat().st_size, raw.MAX_BYTES, "bytes")
    with path.open("rb") as stream:  # a pipe has no size until it is read
        data = stream.read() if path.is_file() else stream.read(raw.MAX_BYTES + 1)
    raw.check_size(path, len(data), raw.MAX_BYTES, "bytes or more")

    for description, signature in _UNREAD.items():
        if re.match(signature, data[:1000]):
            raise MusciError(f"{path} is {description}. Save the table as CSV or xlsx.")
    for description, signature in _UNREAD_SPSS.items():
        if re.match(signature, data[:1000]):
            raise MusciError(f"{path} is an SPSS file, but {description}. Save it as a plain .sav.")
    kind = next((name for name, start in _FORMATS.items() if re.match(start, data)), None)
    if options.sheet is not None and kind not in ("xlsx", "SAS transport"):
        raise MusciError(f"{path} is not a workbook, so it has no sheet {options.sheet!r}.")
    if kind is None:
        return read_delimited(path, data, options)
    try:
        if kind == "xlsx":
            return read_workbook(path, data, options)
        if kind == "Parquet":
            return read_parquet(path, data, options)
        if kind in ("Stata", "SPSS"):
            return read_statistical(path, data, options, "dta" if kind == "Stata" else "sav")
        return read_statistical(path, data, options, "sas7bdat" if kind == "SAS" else "xport")
    except (MusciError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # the libraries raise a dozen unrelated types for a damaged file
        article = "an" if kind == "SPSS" else "a"
        raise MusciError(
            f"{path} cannot be read as {article} {kind} file ({error}). It may be damaged or cut "
            "short: copy or export it again."
        ) from error


@public
def read_table(
    path: str | os.PathLike[str],
    *,
    site: str | None = None,
    columns: Iterable[str] | None = None,
    text: Iterable[str] = (),
    numeric: Iterable[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    na_values: Codes | Mapping[str, Codes] | None = None,
) -> pd.DataFrame:
    """Read delimited text, xlsx, Parquet, Stata, SAS or SPSS, as people save them.

    The format, encoding, delimiter, decimal mark and header row are detected. Where a file
    can be read in two ways, an error or a warning names the option that settles it. A column
    may be named in another letter case than the file's; the result has it as you spelt it.

    Parameters
    ----------
    path : str or path
        The file.
    site : str, optional
        The column of site codes. It is read as text, in which ``007`` and ``NA`` are codes.
    columns : list of str, optional
        Read only these and `site`. Faults in other columns are then ignored, and doubts about
        these (such as ``Male`` beside ``male``) are errors, not warnings.
    text, numeric : list of str, optional
        Columns to read as labels, and as numbers, whatever they look like. A column with value
        labels gives its codes as numbers.
    encoding : str, optional
        For a file that does not declare its own, such as ``"cp1250"``.
    delimiter : str, optional
        The character between the cells of a text file.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two may then separate thousands.
    sheet : str, optional
        The name of a workbook's sheet, or of a table in a SAS transport file, if it has several.
    header_row : int, optional
        The row with the columns' names in a text file or a sheet, counted from 1.
    na_values : list or dict, optional
        Further codes for a missing value, such as ``[-9, "UNK"]``, or ``{"los": [99]}`` for
        one column. A number matches however the file spells it.

    Returns
    -------
    pandas.DataFrame
        The file's rows in order, indexed from 0, without empty rows or R's row names. A
        labelled column that SPSS marks as ordinal is an ordered Categorical.

    Raises
    ------
    MusciError
        If the file is ambiguous, damaged or too large, or a numeric column has a stray word.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "stays.csv")
    ...     _ = path.write_text("hospital;los;age\\n007;4,5;71\\n012;#N/A;64\\n")
    ...     read_table(path, site="hospital")
      hospital  los  age
    0      007  4.5   71
    1      012  NaN   64
    """
    options = ReadOptions(encoding, delimiter, decimal, sheet, header_row, as_codes(na_values))
    table = load_table(path, options)
    chosen = None if columns is None else _names(columns)
    frame = to_frame(table, chosen, site=site, text=_names(text), numeric=_names(numeric))
    return frame.reset_index(drop=True)


def _names(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]
