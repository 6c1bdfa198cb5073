"""What openpyxl leaves undone in the XML of a workbook."""

from __future__ import annotations

import io
import re
import zipfile
from pathlib import Path

from musci._base import MusciError
from musci._files.datafiles import limits

_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_ESCAPE = re.compile(r"_x((?![Dd][89A-Fa-f])[0-9A-Fa-f]{4})_")  # not half of a surrogate pair


def unpack(path: Path, data: bytes) -> tuple[bytes, bool]:
    """The workbook as openpyxl can read it, and whether it asks to be calculated on opening.

    Strict Open XML has the same cells under other namespaces.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        main = next((name for name in names if name.endswith("workbook.xml")), None)
        if main is None:
            raise MusciError(
                f"{path} is a zip archive but not an xlsx workbook. Unpack or convert it."
            )
        size = sum(member.file_size for member in archive.infolist())
        limits.check(path, size, limits.MAX_BYTES, "bytes unpacked")
        book = archive.read(main)
        if _STRICT.search(book):
            with zipfile.ZipFile(stream := io.BytesIO(), "w") as converted:
                for name in names:
                    converted.writestr(name, _STRICT.sub(_TRANSITIONAL, archive.read(name)))
            data = stream.getvalue()
    return data, _RECALCULATE.search(book) is not None


def unescape(text: str) -> str:
    """Text with the characters that XML cannot hold, such as _x000D_ for a carriage return."""
    return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text) if "_x" in text else text
