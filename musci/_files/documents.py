"""Versioned, strict JSON files that are checked before anything in them is believed."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from musci._base import MusciError
from musci._files.atomic import write_text
from musci._files.fields import (
    DIGEST,
    TEXT,
    Document,
    Field,
    Invalid,
    Scope,
    array,
    integer,
    one_of,
    record,
)

VERSION = 3  # of new files; every earlier version is still read
MEGABYTE = 2**20
PathLike: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Format:
    """A kind of file: the record in its ``body``, between a heading and a checksum."""

    name: str
    body: Field
    megabytes: int
    remedy: str  # what to do about a file that is refused
    if_too_large: str = "Use fewer terms, or shorter names."
    indent: int | None = 2

    @cached_property
    def document(self) -> Field:
        return record(
            format=one_of([self.name]),
            version=integer(1, VERSION),
            about=array(TEXT, 50),
            body=self.body.inline(),
            checksum=DIGEST,
        ).raw()

    def seal(self, about: list[str], body: Document, version: int = VERSION) -> Document:
        """A complete document; never one that ``read`` would refuse."""
        document = {"format": self.name, "version": version, "about": about, **body}
        try:
            document["checksum"] = checksum(document)
        except ValueError:
            raise MusciError(
                f"Cannot write a {self.name}: a number in it is not finite. "
                "Look for absurdly large values in the data."
            ) from None
        with blaming(f"Cannot write a {self.name}"):
            self._validate(document)
        return document

    def write(self, path: PathLike, document: Document) -> None:
        gaps = None if self.indent else (",", ":")
        text = json.dumps(document, indent=self.indent, separators=gaps, ensure_ascii=False) + "\n"
        if len(text.encode()) > self.megabytes * MEGABYTE:
            raise MusciError(
                f"Cannot write {path}: a {self.name} may have at most {self.megabytes} MB. "
                + self.if_too_large
            )
        write_text(path, text)

    def read(self, path: PathLike) -> Document:
        if not Path(path).is_file():
            raise MusciError(f"Cannot read {path}: there is no such file.")
        with open(path, "rb") as stream:
            content = stream.read(self.megabytes * MEGABYTE + 1)
        with self.refusing(path):
            if len(content) > self.megabytes * MEGABYTE:
                raise MusciError(f"a {self.name} may have at most {self.megabytes} MB.")
            document = _parse(content)
            stated = document.get("format") if isinstance(document, dict) else None
            if stated != self.name:
                other = f", but a {stated[:40]!r}" if isinstance(stated, str) else ""
                raise MusciError(f"it is not a {self.name}{other}.")
        if isinstance(version := document.get("version"), int) and version > VERSION:
            raise MusciError(
                f"{path} has format version {version}, and this musci reads up to {VERSION}. "
                "Upgrade musci."
            )
        with self.refusing(path):
            self._validate(document)
            if document["checksum"] != checksum(document):
                raise MusciError("it was changed after it was written (its checksum is wrong).")
        return document

    def decode(self, document: Document, **scope: Any) -> Any:
        """What a document's body holds. Its scope also has the ``version``."""
        return self.body.read(document, Scope(version=int(document["version"]), **scope))

    def load(self, path: PathLike, **scope: Any) -> Any:
        document = self.read(path)
        with self.refusing(path):
            return self.decode(document, **scope)

    @contextmanager
    def refusing(self, path: PathLike) -> Iterator[None]:
        """Give an error about a file's contents the file's name, and a remedy."""
        try:
            yield
        except MusciError as error:
            raise MusciError(f"{path} is refused: {error} {self.remedy}") from None

    def _validate(self, document: Document) -> None:
        version = document.get("version", VERSION)
        try:
            self.document.check(document, version if version in range(1, VERSION) else VERSION)
        except Invalid as error:
            place = ".".join(error.path)
            # The message begins with the whole offending value.
            fault = error.fault if len(error.fault) < 200 else f"...{error.fault[-120:]}"
            raise MusciError(f"in {place[:200]!r}, {fault}." if place else f"{fault}.") from None


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    """Begin any error with what it is about."""
    try:
        yield
    except MusciError as error:
        raise MusciError(f"{subject}: {error}") from None


def checksum(document: Document) -> str:
    """A digest of the values, so that a mail program may change spacing and line ends."""
    values = {name: value for name, value in document.items() if name != "checksum"}
    canonical = json.loads(json.dumps(values, allow_nan=False), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()


def _parse(content: bytes) -> Any:
    try:
        document = json.loads(
            content,
            parse_float=_finite,
            parse_constant=_finite,
            parse_int=lambda token: int(token) if _finite(token) else 0,
            object_pairs_hook=_without_repeats,
        )
        json.dumps(document, ensure_ascii=False).encode()  # half a surrogate pair cannot be shown
    except MusciError:
        raise
    except (ValueError, RecursionError) as error:
        raise MusciError(f"it is cut short, or is not JSON ({error}).") from None
    return document


def _finite(token: str) -> float:
    if not math.isfinite(value := float(token)):
        raise MusciError(f"it holds {token[:20]}, which is not a finite number.")
    return value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Of two fields with one name, a person would read the first and a program the last."""
    mapping: dict[str, Any] = {}
    for name, value in pairs:
        if name in mapping:
            raise MusciError(f"it has the field {name[:200]!r} twice.")
        mapping[name] = value
    return mapping
