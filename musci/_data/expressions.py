"""Evaluate one factor of a formula on clean columns."""

from __future__ import annotations

import ast
import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from musci._base import Array, MusciError
from musci._data import table
from musci._data.safety import CONTRASTS, NUMPY
from musci._data.syntax import column_name
from musci._data.transforms import STATEFUL, State

States = dict[str, dict[str, list[float]]]


@dataclass(frozen=True)
class Factor:
    """A categorical value, with what ``C()`` said about its coding."""

    labels: pd.Categorical
    contrasts: Any = None
    levels: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Module:
    """A module that the formula names; unlike the module, it pickles."""

    name: str


def _categorical(data: Any, contrasts: Any = None, levels: Any = None) -> Factor:
    if isinstance(contrasts, type):
        contrasts = contrasts()
    stated = None if levels is None else tuple(map(table.label, levels))
    return Factor(table.as_labels(pd.Series(data)), contrasts, stated)


def _treatment(reference: Any = None) -> Any:
    return TRANSFORMS["Treatment"](*([] if reference is None else [table.label(reference)]))


def _number(value: Any) -> Any:
    # Floats cannot grow without bound, as Python's integers and repeated strings can.
    return value.astype(float) if hasattr(value, "astype") else np.float64(value)


FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in (*CONTRASTS, "contr")},
    **{name: getattr(np, name) for name in NUMPY},
    **STATEFUL,
    "Treatment": _treatment,
    "C": _categorical,
    "I": lambda value: value,
    "np": np,
    "numpy": np,
}


def evaluate(
    source: str,
    columns: Mapping[str, Any],
    states: States,
    *,
    environment: Mapping[str, Any],
    min_cell: int | None = None,
) -> Array | Factor:
    """The value of ``source``. With ``min_cell``, transforms learn what ``states`` lacks."""
    tree = ast.parse(source, mode="eval")
    if (name := column_name(tree.body)) is not None:
        value = columns[name]
        return (
            Factor(value) if isinstance(value, pd.Categorical) else value.astype(float, copy=False)
        )

    def series(name: str) -> pd.Series:
        value = columns[name]
        if isinstance(value, pd.Categorical):
            return pd.Series(np.asarray(value), dtype=object)
        return pd.Series(value, copy=True)

    def state(call: str) -> State:
        if min_cell is None:
            return State(states.get(call, {}), frozen=True)
        return State(states.setdefault(call, {}), min_cell)

    own = {
        name: importlib.import_module(value.name) if isinstance(value, Module) else value
        for name, value in environment.items()
    }
    hooks = {"__builtins__": {}, "Q": series, "_state": state, "_number": _number}
    code = compile(ast.fix_missing_locations(_Bind(columns).visit(tree)), "<formula>", "eval")
    try:
        with np.errstate(all="ignore"):
            value = eval(code, {**FUNCTIONS, **own, **hooks})
        if isinstance(value, Factor):
            return value
        if np.ndim(value) == 1 and table.is_text(pd.Series(value)):
            return _categorical(value)
        return np.asarray(value, dtype=float)
    except Exception as error:
        raise MusciError(f"Cannot evaluate {source} in the formula: {error}") from error


class _Bind(ast.NodeTransformer):
    """Route columns through ``Q``, hand transforms their state, and keep arithmetic in floats."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self.columns = columns

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return _call("Q", ast.Constant(node.id)) if node.id in self.columns else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = _call("_number", node.left), _call("_number", node.right)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        source, function = ast.unparse(node), node.func
        self.generic_visit(node)
        if isinstance(function, ast.Name):  # a column may share a function's name
            node.func = function
            if function.id in STATEFUL:
                node.keywords.append(ast.keyword("_state", _call("_state", ast.Constant(source))))
        return node


def _call(function: str, argument: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), [argument], [])
