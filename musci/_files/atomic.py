"""Write a file so that a reader sees all of it or none of it."""

from __future__ import annotations

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from musci._base import MusciError


def check_destination(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot become a file, before any work is spent on its contents."""
    path = Path(path)
    if path.is_dir():
        raise MusciError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise MusciError(f"Cannot write {path}: the folder {path.parent} does not exist.")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` only if the block succeeds."""
    check_destination(path)
    if Path(path).exists() and not Path(path).is_file():
        # Renaming would replace a pipe or a device such as /dev/null.
        with open(path, "wb") as stream:
            yield stream
        return
    final = Path(os.path.realpath(path))  # write through a symbolic link, as open() does
    # Beside the destination, as a rename is atomic only within one file system. Not
    # mkstemp, whose mode 600 would hide the file from colleagues in a shared folder.
    draft = final.with_name(f".musci-{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as stream:
            if final.exists():
                draft.chmod(stat.S_IMODE(final.stat().st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, final)
    except OSError as error:
        if error.errno is None:
            raise
        # Name the user's file, not the draft.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` to `path` atomically, as UTF-8."""
    with atomic_write(path) as stream:
        stream.write(text.encode("utf-8"))
