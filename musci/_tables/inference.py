"""Decide whether a column holds numbers, dates or labels, and never guess when it is unclear."""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn

import pyarrow as pa
import pyarrow.compute as pc

from musci._base import Array, MusciError, tell
from musci._data.dates import readings
from musci._data.table import DATE, MANY_LEVELS, quote
from musci._tables.raw import Column, Table, as_text, clean, first, flags, is_text, matches

_OTHER = {".": ",", ",": "."}
_GAP = "[ '\u2019\u00a0\u202f]"  # marks that can only separate thousands
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_SIGN = "[-+\u2212]?"
_EITHER = rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}"  # 1.234 is about one, or over a thousand


def _number(mark: str) -> str:
    """The pattern of a number with this decimal mark, its thousands separated or not."""
    ungrouped = rf"(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}"
    groups = "|".join(rf"(?:{gap}\d{{3}})+" for gap in (_GAP, f"[{_OTHER[mark]}]"))
    return rf"{_SIGN}(?:{ungrouped}|[1-9]\d{{0,2}}(?:{groups})(?:[{mark}]\d*)?)"


NUMBER = f"{_number('.')}|{_number(',')}"
TRUE, FALSE = ["TRUE", "True", "true"], ["FALSE", "False", "false"]
_WITH_UNIT = rf"[<>≤≥=~$€£¥ ]*(?:{NUMBER}) ?[^\d]{{0,12}}"
_CLOCK = r"\d{1,3}:[0-5]\d(?::[0-5]\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
_SAMPLE = 5000  # distinct values that settle what a column holds
_ROWS_IN_A_PERIOD = 5  # on average; a few dates that repeat so often name batches or waves


def infer(
    table: Table, column: Column, *, numeric: bool, report: Callable[[str], None]
) -> pa.Array:
    """The column as numbers, truth values, dates or cleaned strings.

    `numeric` insists on numbers. `doubt` is told of a column kept as text that would make a
    factor with a level for nearly every value.
    """
    cells = column.cells
    if pa.types.is_dictionary(cells.type):  # a declared factor
        if not numeric:
            return clean(as_text(cells))
        cells = cells.dictionary_decode()
    if pa.types.is_null(cells.type):
        return cells.cast(pa.float64())
    if pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        if cells.type != pa.float64():  # by way of text, so that 12.3 is not 12.30000019
            cells = as_text(cells).cast(pa.float64())
        if (infinite := flags(pc.is_inf(cells))).any():
            _refuse_stray(table, column, as_text(cells), infinite, numeric=True)
        return _whole_if_possible(cells)
    if pa.types.is_integer(cells.type):  # widened, as squaring an 8-bit age overflows
        return cells if cells.type == pa.uint64() else cells.cast(pa.int64())
    if not is_text(cells) and (pa.types.is_boolean(cells.type) or not numeric):
        return cells
    return _infer_from_text(table, column, as_text(cells), numeric, report)


def _infer_from_text(
    table: Table, column: Column, cells: pa.Array, numeric: bool, report: Callable[[str], None]
) -> pa.Array:
    cast = cast_plain(cells)
    if cast is None:
        cells = clean(cells)
        cast = cast_plain(cells)
    if cells.null_count == len(cells):
        return cells.cast(pa.float64())
    hint = table.options.hint
    if cast is None:
        levels = cells.unique().drop_null()
        if pc.is_in(levels, pa.array(TRUE + FALSE)).false_count == 0:
            return pc.if_else(cells.is_valid(), pc.is_in(cells, pa.array(TRUE)), None)
        if not numeric and look_like_dates(levels):
            return _read_dates(table, column, cells, report)
        if not numeric and not _mostly_numbers(cells, levels):
            if len(levels) > MANY_LEVELS and matches(levels[:_SAMPLE], _WITH_UNIT).mean() > 0.5:
                report(
                    f"{table.cite(column, cells, matches(cells, _WITH_UNIT))} is a number with a "
                    "unit or a sign, so the column is text. Keep only the numbers, or confirm "
                    f"that they are labels with {hint('text', column.name)}."
                )
            return cells

    numbers, stray = _parse_numbers(table, column, cells, cast)
    if stray.any():
        _refuse_stray(table, column, cells, stray, numeric)
    if not numeric and (reason := _why_codes(table, column, cells, numbers)):
        message = (
            f"{reason}, so the column is text. Confirm that with {hint('text', column.name)}, "
            f"or read it as numbers with {hint('numeric', column.name)}."
        )
        (report if len(cells.unique()) > MANY_LEVELS else tell)(message)
        return cells
    return _whole_if_possible(numbers)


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
    point, comma = matches(cells, _number(".")), matches(cells, _number(","))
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


def _parse_numbers(
    table: Table, column: Column, cells: pa.Array, numbers: pa.Array | None
) -> tuple[pa.Array, Array]:
    """The cleaned cells as floats, and which are neither missing nor a finite number.

    `plain` is `cast_plain(cells)`, which the caller has at hand.
    """
    if numbers is None or not _points_are_decimal(table, cells):
        mark = _column_mark(table, column, cells)
        digits = pc.if_else(matches(cells, _number(mark)), cells, None)
        digits = pc.replace_substring_regex(digits, f"{_GAP}|[{_OTHER[mark]}]", "")
        digits = pc.replace_substring(pc.replace_substring(digits, ",", "."), "\u2212", "-")
        numbers = digits.cast(pa.float64())
    return numbers, flags(cells.is_valid()) & ~flags(pc.is_finite(numbers))


def look_like_dates(levels: pa.Array) -> bool:
    """Whether most of the distinct values are dates or times; a few like 1:20 may be titres."""
    pattern = f"{DATE}|{_CLOCK}" if len(levels) > MANY_LEVELS else DATE
    return bool(matches(levels[:_SAMPLE], pattern).mean() >= 0.5)


def _read_dates(
    table: Table, column: Column, cells: pa.Array, report: Callable[[str], None]
) -> pa.Array:
    """Timestamps, lest each day be a level; if unclear, the text, and `doubt` is told."""
    count = pc.count_distinct(cells).as_py()
    if count <= MANY_LEVELS and len(cells) - cells.null_count >= _ROWS_IN_A_PERIOD * count:
        tell(
            f"{table.locate(column)}: it holds dates or times, but only {count}, so "
            f"each is a category. Confirm that with {table.options.hint('text', column.name)}, or "
            "convert them to plain numbers, such as days."
        )
        return cells
    if len(ways := readings(cells)) == 1:
        return ways[0]
    valid = flags(cells.is_valid())
    stray = valid & ~matches(cells, f"{DATE}|{_CLOCK}")
    position = first(stray if stray.any() else valid)
    problem = "is not a date" if stray.any() else "is not written as year-month-day"
    report(
        f"{table.locate(column, position)}: the column holds dates or times, but "
        f"{quote(cells[position].as_py())} {problem}, so it is text. For a formula, convert it to "
        "plain numbers, such as days, or confirm that these are labels with "
        f"{table.options.hint('text', column.name)}."
    )
    return cells


def _mostly_numbers(cells: pa.Array, levels: pa.Array) -> bool:
    """By levels or by rows: "unknown" may fill most rows, and 0/1 has few levels."""
    is_number = matches(levels, NUMBER)
    if is_number.mean() >= 0.5:
        return True
    if not is_number.any():
        return False
    numbers = levels.filter(pa.array(is_number))
    return 2 * pc.is_in(cells, numbers).true_count >= len(cells) - cells.null_count


def _why_codes(table: Table, column: Column, cells: pa.Array, numbers: pa.Array) -> str:
    """Why cells that are all numbers are better taken for codes, if they are."""
    # Not in a workbook, where pasting often leaves numbers stored as text.
    if column.stored_as_text and table.format != "xlsx":
        return f"{table.locate(column)}: the file stores these numbers as text"
    if pc.equal(pc.floor(numbers), numbers).false_count:
        return ""
    for suspects, pattern, reason in (
        (pc.starts_with(cells, "0"), r"0\d+", "has a leading zero"),
        (pc.greater_equal(numbers, 1e15), r"\d{16,}", "has too many digits for a number"),
    ):
        if suspects.true_count and matches(cells.filter(suspects).unique(), pattern).any():
            return f"{table.cite(column, cells, matches(cells, pattern))} {reason}"
    return ""


def _whole_if_possible(numbers: pa.Array) -> pa.Array:
    """Integers where all are whole, so that 12 and 12.0 read alike in every format."""
    if pc.equal(pc.floor(numbers), numbers).false_count:
        return numbers
    small = (pc.max(pc.abs(numbers)).as_py() or 0) < 2**53
    return numbers.cast(pa.int64()) if small else numbers


def _refuse_stray(
    table: Table, column: Column, cells: pa.Array, stray: Array, numeric: bool
) -> NoReturn:
    position, others = first(stray), int(stray.sum()) - 1
    value = cells[position].as_py()
    problem = "is not a number"
    if matches(pa.array([value]), NUMBER)[0] and ("," in value or "." in value):
        problem = "does not have the decimal mark that the column is read with"
    more = f" ({others:,} more in this column)" if others else ""
    labels = f" If the column holds labels, say so with {table.options.hint('text', column.name)}."
    code = table.options.hint("na_values", value)
    raise MusciError(
        f"{table.locate(column, position)}: {quote(value)} {problem}{more}. Correct it or, if the "
        f"value is missing, leave the cell empty or give {code}.{'' if numeric else labels}"
    )
