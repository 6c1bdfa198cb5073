"""Call this package's R functions: one at a time, with plain Python values in and out."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.resources import files
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from musci._base import MusciError
from r_bridge._setup import missing_packages, start_r

_STARTING = threading.Lock()


@contextmanager
def _library_path_kept() -> Iterator[None]:
    """rpy2 puts R's folders on LD_LIBRARY_PATH, where a later worker finds the wrong libpython."""
    before = os.environ.get("LD_LIBRARY_PATH")
    try:
        yield
    finally:
        os.environ.pop("LD_LIBRARY_PATH", None)
        if before is not None:
            os.environ["LD_LIBRARY_PATH"] = before


@cache
def _load() -> tuple[Any, Any, Any]:
    """rpy2, its lock, and an R environment that holds the functions in this folder's R files."""
    with _library_path_kept():
        r = start_r()
    lock = import_module("rpy2.rinterface_lib.openrlib").rlock
    with lock:
        functions = r.baseenv["new.env"](parent=r.baseenv)
        for name in ("session.R", "super_learner.R", "capture.R"):
            text = files("r_bridge").joinpath(name).read_text(encoding="utf-8")
            r.baseenv["eval"](r.parse(text), functions)
    return r, lock, functions


def call(
    function: str, /, *, packages: Sequence[str] = (), seed: int = 0, **arguments: Any
) -> tuple[Any, list[str]]:
    """Run an R function with ``packages`` attached and R seeded; return its value and warnings.

    R's random state, options and search path are put back afterwards, even after an error.
    """
    with _STARTING:
        r, lock, functions = _load()
    # R has one interpreter. rpy2 takes this same lock when any thread frees an R object.
    with lock:
        request = [function, arguments, np.array(packages, dtype=str), seed]
        reply = _from_r(r, functions["guarded"](*(_to_r(r, item) for item in request)))
    if len(reply["missing"]):
        raise missing_packages(reply["missing"])
    if reply["error"]:
        raise MusciError(f"R stopped: {' '.join(reply['error'][0].split())}")
    return reply["value"], reply["warnings"]


def read_source(source: str | os.PathLike[str]) -> str:
    """The text of an R file."""
    try:
        return Path(source).expanduser().read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise MusciError(
            f"Cannot read the R file {os.fspath(source)!r} ({error}). Name a UTF-8 file."
        ) from error


def _to_r(r: Any, value: Any) -> Any:
    if value is None:
        return r.NULL
    if isinstance(value, bytes):
        return r.ByteSexpVector.from_memoryview(memoryview(value))
    if isinstance(value, Mapping):
        items = _to_r(r, list(value.values()))
        items.do_slot_assign("names", r.StrSexpVector(list(value)))
        return items
    if isinstance(value, list | tuple):
        return r.ListSexpVector([_to_r(r, item) for item in value])
    array = np.atleast_1d(value)
    flat = array.ravel(order="F").tolist()
    if array.dtype.kind == "U":
        return r.StrSexpVector(flat)
    if isinstance(value, Integral):
        return r.IntSexpVector(flat)
    vector = r.FloatSexpVector([float(number) for number in flat])
    if array.ndim > 1:
        vector.do_slot_assign("dim", r.IntSexpVector(array.shape))
    return vector


def _from_r(r: Any, value: Any) -> Any:
    """Lists become dicts or lists, text a list of str, raw bytes, and numbers a flat array."""
    kind = value.typeof
    if kind == r.RTYPES.NILSXP:
        return None
    if kind == r.RTYPES.VECSXP:
        items = [_from_r(r, item) for item in value]
        names = _from_r(r, r.baseenv["names"](value))
        return items if names is None else dict(zip(names, items, strict=True))
    if kind == r.RTYPES.STRSXP:
        return [str(item) for item in value]
    if kind == r.RTYPES.RAWSXP:
        return np.asarray(value).tobytes()
    numbers = r.baseenv["as.double"](value)  # so that an integer or logical NA arrives as NaN
    return np.array(numbers.memoryview(), dtype=float) if len(numbers) else np.empty(0)
