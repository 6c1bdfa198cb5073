"""The part of the formula language that may be read from a file."""

from __future__ import annotations

import ast

from musci._base import MusciError
from musci._data.formula.syntax import column_name
from musci._data.formula.transforms import STATEFUL

# With the number of arguments of each: one more would be numpy's `out`.
NUMPY = dict.fromkeys(["log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "floor"], 1) | {
    "minimum": 2,
    "maximum": 2,
}
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
MAX_EXPRESSION_LENGTH = 2_000
_BASES = ("bs", "cr", "poly")

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def require_safe(source: str) -> None:
    """Refuse an expression with anything but columns, arithmetic and the listed transforms."""
    try:
        safe = len(source) <= MAX_EXPRESSION_LENGTH and _safe(ast.parse(source, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        safe = False
    if not safe:
        allowed = ", ".join(["C", "I", "Q", *STATEFUL, *(f"np.{name}" for name in NUMPY)])
        raise MusciError(
            f"The term {source[:200]!r} is refused. A formula that is saved or sent may use only "
            f"column names, arithmetic, comparisons and {allowed}, with no basis inside another "
            "transform. Compute it as a column instead."
        )


def _safe(node: ast.AST) -> bool:
    if column_name(node) is not None:
        return not getattr(node, "keywords", None)
    match node:
        case ast.Constant(value=value):
            return isinstance(value, int | float | str)
        case ast.UnaryOp(operand=operand):
            return _safe(operand)
        case ast.BinOp(left=left, op=op, right=right):
            return isinstance(op, _ARITHMETIC) and _safe(left) and _safe(right)
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            return isinstance(op, _COMPARISONS) and _safe(left) and _safe(right)
        case ast.Call(func=function, args=[first, *rest], keywords=keywords):
            name = ast.unparse(function)
            if name in STATEFUL or name == "C":
                options = [*rest, *(keyword.value for keyword in keywords)]
                named = all(k.arg and not k.arg.startswith("_") for k in keywords)
                return (
                    named and _safe(first) and not _has_basis(first) and all(map(_option, options))
                )
            count = 1 if name in ("I", "missing") else NUMPY.get(name.removeprefix("np."))
            return count == 1 + len(rest) and not keywords and all(map(_safe, [first, *rest]))
    return False


def _has_basis(node: ast.AST) -> bool:
    """A basis of a basis multiplies the columns, and a few such would fill the memory."""
    calls = (inner for inner in ast.walk(node) if isinstance(inner, ast.Call))
    return any(ast.unparse(call.func) in _BASES for call in calls)


def _option(node: ast.AST) -> bool:
    """A constant, a list of constants, or a contrast."""
    match node:
        case ast.Constant() | ast.UnaryOp(op=ast.USub(), operand=ast.Constant()):
            return True
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return all(map(_option, items))
        case ast.Name(id=name):
            return name in CONTRASTS
        case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
            return name in CONTRASTS and all(map(_option, [*args, *(k.value for k in keywords)]))
    return False
