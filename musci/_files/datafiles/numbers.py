"""Read numbers from text, with a decimal point or a decimal comma."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from musci._base import Array, MusciError
from musci._files.datafiles.cells import clean, first, is_text, matches
from musci._files.datafiles.raw import Column, Table

_OTHER = {".": ",", ",": "."}
_GAP = "[ '\u2019\u00a0\u202f]"  # marks that can only separate thousands
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_SIGN = "[-+\u2212]?"
_EITHER = rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}"  # 1.234 is about one, or over a thousand


def _plain(mark: str) -> str:
    return rf"{_SIGN}(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}"


def _grouped(mark: str, separator: str) -> str:
    return rf"{_SIGN}[1-9]\d{{0,2}}(?:{separator}\d{{3}})+(?:[{mark}]\d*)?"


def _any(mark: str) -> str:
    return "|".join([_plain(mark), _grouped(mark, _GAP), _grouped(mark, f"[{_OTHER[mark]}]")])


NUMBER = f"{_any('.')}|{_any(',')}"


def cast_plain(cells: pa.Array) -> pa.Array | None:
    """The cells as floats if all are plain, finite numbers: the usual case, and a fast one."""
    try:
        cells[:200].cast(pa.float64())  # a cast that fails on every cell is slow to do so
        numbers = cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return None if pc.is_finite(numbers).false_count else numbers


def _evidence(cells: pa.Array) -> dict[str, int]:
    """For each decimal mark, how many cells are numbers only if it is the one in use."""
    point, comma = matches(cells, _any(".")), matches(cells, _any(","))
    return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}


def _marks_in_file(table: Table) -> set[str]:
    """The decimal marks that the first rows of the file's numeric columns show beyond doubt."""
    marks: set[str] = set()
    for column in table.columns:
        if is_text(column.cells):
            cells = clean(column.cells[:2000]).drop_null()
            if matches(cells, NUMBER).all():
                marks.update(mark for mark, count in _evidence(cells).items() if count)
    return marks


def file_mark(table: Table) -> str:
    """The decimal mark for numbers that are to stand beside the file's own."""
    if table.format != "text":
        return "."
    if table.options.decimal is not None:
        return table.options.decimal
    marks = _marks_in_file(table)
    return "," if marks == {","} or (not marks and table.delimiter == ";") else "."


def _column_mark(table: Table, column: Column, cells: pa.Array) -> str:
    """The column's decimal mark; an error if one of its numbers could be read in two ways."""
    if table.options.decimal is not None:
        return table.options.decimal
    counts = _evidence(cells)
    marks = {max(counts, key=counts.__getitem__)} if any(counts.values()) else set()
    doubtful = matches(cells, _EITHER)
    if not doubtful.any():
        return marks.pop() if marks else "."
    unsure = cells.filter(pa.array(doubtful))
    seen = {m for m in ".," if pc.match_substring(unsure, m).true_count}
    marks = marks or _marks_in_file(table) or ({"."} if table.delimiter != ";" else set())
    if len(marks) == 1:
        (mark,) = marks
        # The other mark may be a slip of the hand, unless a number such as 1.234,5 has both.
        both = rf".*[{_OTHER[mark]}]\d{{3}}[{mark}]\d+"
        if seen == marks or matches(cells, both).any():
            return mark
    position = first(doubtful & matches(cells, f".*[{min(seen - marks or seen)}].*"))
    hint = table.options.hint
    raise MusciError(
        f"{table.locate(column, position)}: in {cells[position].as_py()!r} the mark could be "
        f"decimal or separate thousands. Give the file's decimal mark: {hint('decimal', '.')} "
        f"or {hint('decimal', ',')}."
    )


def _points_are_decimal(table: Table, cells: pa.Array) -> bool:
    """A quick and sufficient test, for cells that are all plain numbers."""
    if table.options.decimal is not None:
        return table.options.decimal == "."
    return bool(_evidence(cells[:2000])["."]) or b"." not in cells.buffers()[2].to_pybytes()


def parse_numbers(
    table: Table, column: Column, cells: pa.Array, plain: pa.Array | None
) -> tuple[pa.Array, Array]:
    """The cleaned cells as floats, and which are neither missing nor a finite number.

    `plain` is `cast_plain(cells)`, which the caller has at hand.
    """
    if plain is None or not _points_are_decimal(table, cells):
        mark = _column_mark(table, column, cells)
        digits = pc.if_else(matches(cells, _any(mark)), cells, None)
        digits = pc.replace_substring_regex(digits, f"{_GAP}|[{_OTHER[mark]}]", "")
        digits = pc.replace_substring(pc.replace_substring(digits, ",", "."), "\u2212", "-")
        plain = digits.cast(pa.float64())
    stray = pc.and_not(cells.is_valid(), pc.is_finite(plain).fill_null(False))
    return plain, stray.to_numpy(zero_copy_only=False)
