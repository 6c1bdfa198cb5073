"""R from Python: its SuperLearner as an estimator, and a check against its ``MuSCI()``.

R starts on first use. Importing this package imports neither rpy2 nor a numerical library.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from r_bridge._cross_check import cross_check
    from r_bridge._super_learner import SuperLearner

__all__ = ["SuperLearner", "cross_check"]

_MODULES = {"SuperLearner": "_super_learner", "cross_check": "_cross_check"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
