"""The array types, the error and the warning that every layer shares."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import numpy as np

VERSION = "0.1.0"
# Quoted, so that the command line can import this module without numpy.
Array: TypeAlias = "np.ndarray[Any, np.dtype[Any]]"


class MusciError(ValueError):
    """Input that musci cannot use. The message names the cause and the remedy."""


class MusciWarning(UserWarning):
    """Something to know before trusting the intervals."""
