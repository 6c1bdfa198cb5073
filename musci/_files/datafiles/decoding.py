"""Turn the bytes of a text file into UTF-8."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from musci._base import MusciError, tell
from musci._data.names import quote
from musci._files.datafiles.raw import ReadOptions

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What Western text in cp1252 does not have: whole words of accented letters, rare signs,
# or the byte pairs of UTF-8.
_NOT_WESTERN = re.compile(
    rb"[\xc0-\xff]{3}|[\xa1-\xff]{4}|[\xc2-\xc5][\x80-\x9f\xa1-\xbf]|[\xe0-\xef][\x80-\xbf]{2}"
    rb"|[\x81-\x83\x86-\x89\x8b\x8d\x8f\x90\x98\x9b\x9d\xa4-\xa6\xa8\xac\xaf\xb6\xb8]"
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


def to_utf8(data: bytes, path: Path, options: ReadOptions) -> bytes:
    """Decode by the byte-order mark, else as the user says, else by the evidence."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or options.encoding or _unmarked_utf16(data)
    if encoding is None:
        if len(_CONTROL.findall(data[:4096])) > 8:
            raise MusciError(
                f"{path} is not delimited text, xlsx, Parquet, Stata or SAS. Save it as one."
            )
        if data.isascii():
            return data
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise MusciError(
            f"There is no text encoding called {encoding!r}. Common ones are utf-8 and cp1252."
        ) from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        if encoding is not None or _NOT_WESTERN.search(data):
            raise MusciError(
                f"{path}, line {line}: the text is not in the encoding {encoding or 'UTF-8'}. Save "
                f"the file as UTF-8, or name its encoding, as in "
                f"{options.hint('encoding', 'cp1251')} (Cyrillic; cp1252 is Western, cp1250 "
                "Central European, gbk Chinese, cp932 Japanese, cp949 Korean)."
            ) from None
        # The guess can misspell a label, but it cannot change a number or merge two labels.
        text = data.decode("cp1252")
        sample = text[max(error.start - 12, 0) : error.start + 12]
        tell(
            f"{path} is not UTF-8, so it was read in the Western Windows encoding, cp1252. If "
            f"{quote(sample)} on line {line} is misspelt, name the encoding, as in "
            f"{options.hint('encoding', 'cp1250')}."
        )
    return text.removeprefix("\ufeff").encode("utf-8", "replace")


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16, every other byte of digits, delimiters and Latin letters is zero."""
    head = data[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
