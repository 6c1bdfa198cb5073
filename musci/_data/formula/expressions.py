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
from musci._data.formula.safety import CONTRASTS, NUMPY
from musci._data.formula.syntax import column_name, hint, is_column, variables
from musci._data.formula.transforms import STATEFUL, State

States = dict[str, dict[str, list[float]]]


@dataclass(frozen=True)
class Factor:
    """A categorical value, with what ``C()`` said about its coding."""

    labels: pd.Categorical
    contrasts: Any = None
    levels: tuple[str, ...] | None = None
    kept: bool = False  # whether gaps have a level, which every site then has


@dataclass(frozen=True)
class Module:
    """A module that the formula names; unlike the module, it pickles."""

    name: str


def _categorical(data: Any, contrasts: Any = None, levels: Any = None) -> Factor:
    if isinstance(contrasts, type):
        contrasts = contrasts()
    stated = None if levels is None else tuple(map(table.label, levels))
    return Factor(table.as_labels(pd.Series(data), table.label), contrasts, stated)


def _treatment(reference: Any = None) -> Any:
    return TRANSFORMS["Treatment"](*([] if reference is None else [table.label(reference)]))


def _number(value: Any) -> Any:
    # Floats cannot grow without bound, as Python's integers and repeated strings can.
    return value.astype(float) if hasattr(value, "astype") else np.float64(value)


def _compared(value: Any, other: Any, ordering: bool) -> Any:
    """``value`` as it is compared with ``other``; categories are labels, and have no order."""
    if not (isinstance(other, pd.Series) and other.dtype == object):
        return value
    if ordering:
        raise MusciError("categories have no order here; use == or .isin([...]), or numbers")
    if isinstance(value, list | tuple | set):
        return [table.label(item) for item in value]
    return table.label(value) if np.isscalar(value) else value


FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in (*CONTRASTS, "contr")},
    **{name: getattr(np, name) for name in NUMPY},
    **STATEFUL,
    "Treatment": _treatment,
    "C": _categorical,
    "missing": pd.isna,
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
    hooks = {
        "__builtins__": {},
        "Q": series,
        "_state": state,
        "_number": _number,
        "_compared": _compared,
    }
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
        message = f"Cannot evaluate {source} in the formula: {str(error).rstrip('.')}."
        raise MusciError(f"{message} {hint(source)}".strip()) from error


def require_rowwise(
    source: str,
    value: Array | Factor,
    columns: Mapping[str, Any],
    states: States,
    environment: Mapping[str, Any],
) -> None:
    """Refuse a term like ``I(x - x.mean())``, which means something else on other rows."""
    if is_column(source):
        return
    cells, used = cells_of(value), {n: columns[n] for n in variables(source) if n in columns}
    numbers = [column for column in used.values() if isinstance(column, np.ndarray)]
    # Capping and scaling show at the extremes, if anywhere.
    probes = {
        int(pick(column)) for column in numbers if len(column) for pick in (np.argmin, np.argmax)
    }
    for at in probes | {0} if len(cells) > 1 else ():
        one = {name: column[at : at + 1] for name, column in used.items()}
        alone = cells_of(evaluate(source, one, states, environment=environment))[0]
        if isinstance(value, Factor):
            same = alone == cells[at]
        else:
            same = np.allclose(alone, cells[at], rtol=1e-9, atol=1e-12)
        if not same:
            raise MusciError(
                f"{source} depends on other rows, so it would mean something else for new ones. "
                "Write its constants out, use center() or standardize(), or compute it as a column."
            )


def cells_of(value: Array | Factor) -> Array:
    return np.asarray(value.labels) if isinstance(value, Factor) else value


class _Bind(ast.NodeTransformer):
    """Route columns through ``Q``, hand transforms their state, and guard the operators."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self.columns = columns

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return _call("Q", ast.Constant(node.id)) if node.id in self.columns else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = _call("_number", node.left), _call("_number", node.right)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        left, right = node.left, node.comparators[0]
        ordering = ast.Constant(not isinstance(node.ops[0], ast.Eq | ast.NotEq))
        if _is_read(left):
            node.comparators[0] = _call("_compared", right, left, ordering)
        elif _is_read(right):
            node.left = _call("_compared", left, right, ordering)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        source, function = ast.unparse(node), node.func
        self.generic_visit(node)
        match node:
            case ast.Call(func=ast.Attribute(value=column, attr="isin"), args=[wanted]):
                node.args = [_call("_compared", wanted, column, ast.Constant(False))]
        if isinstance(function, ast.Name):  # a column may share a function's name
            node.func = function
            if function.id in STATEFUL:
                node.keywords.append(ast.keyword("_state", _call("_state", ast.Constant(source))))
        return node


def _is_read(node: ast.expr) -> bool:
    return column_name(node) is not None


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])
