"""Parse a formula into terms, without evaluating any of it."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from musci._base import MusciError

MAX_FORMULA_LENGTH = 50_000
MAX_DESIGN_COLUMNS = 500

# A quoted column, or a string literal to step over.
_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(\s*(?:'([^']*)'|"([^"]*)")\s*\)|'[^']*'|"[^"]*\"""")
_ALIAS = re.compile(r"\b_quoted_(\d+)_\b")
_HINTS = {
    r"\^": "Write a power as **.",
    r"\bfactor\(": "Write a factor as C(x).",
    r"\b(ns|rcs|cc|s)\(": "The splines are bs(x, df=4) and cr(x, df=4).",
    r"\(\s*1\s*\|": "Leave out the random effect: each site gets its own intercept.",
}
MODULES = frozenset({"np", "numpy", "contr"})


@dataclass(frozen=True)
class Terms:
    """A parsed formula. Each factor is Python source, with ``Q('a b')`` for an awkward name."""

    outcome: str | None
    terms: tuple[tuple[str, ...], ...]

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))


def parse(formula: str, columns: Sequence[str], *apart: str | None) -> Terms:
    """Parse ``formula``; a dot stands for every column but the outcome's and those ``apart``."""
    if not isinstance(formula, str) or "~" not in formula:
        raise MusciError(f"The formula must be text such as 'y ~ x1 + x2'; got {formula!r}.")
    if len(formula) > MAX_FORMULA_LENGTH:
        raise MusciError(f"The formula is longer than {MAX_FORMULA_LENGTH:,} characters.")
    # formulaic confuses quoted names that differ only in punctuation, so it sees aliases.
    hidden: list[str] = []

    def alias(name: str) -> str:
        if _is_plain(name) or all(map(_is_plain, name.split("."))):
            return name
        if name not in hidden:
            hidden.append(name)
        return f"_quoted_{hidden.index(name)}_"

    def hide(match: re.Match[str]) -> str:
        name = next((group for group in match.groups() if group is not None), None)
        return match[0] if name is None else alias(name)

    def restore(source: str) -> str:
        source = _ALIAS.sub(lambda match: f"Q({hidden[int(match[1])]!r})", source)
        return ast.unparse(_QuoteNames(columns).visit(ast.parse(source, mode="eval")))

    def side(text: str, available: Sequence[str]) -> list[tuple[str, ...]]:
        parsed = Formula.from_spec(text, context={"__formulaic_variables_available__": available})
        if not isinstance(parsed, SimpleFormula):
            raise MusciError(f"The formula {formula!r} has several parts; write 'y ~ x1 + x2'.")
        if len(parsed) > MAX_DESIGN_COLUMNS + 1:
            raise MusciError(f"The formula has more than {MAX_DESIGN_COLUMNS} terms; drop some.")
        return [
            tuple(
                restore(alias(f.expr) if f.eval_method.value == "lookup" else f.expr)
                for f in term.factors
                if f.eval_method.value != "literal"
            )
            for term in parsed
        ]

    left, right = _QUOTED.sub(hide, formula).split("~", 1)
    try:
        outcomes = [term for term in side(left, []) if term] if left.strip() else []
        if len(outcomes) > 1 or any(len(term) > 1 for term in outcomes):
            raise MusciError(f"The formula {formula!r} has several outcomes; wrap sums in I().")
        outcome = outcomes[0][0] if outcomes else None
        taken = {*apart, *(variables(outcome) if outcome else ())}
        terms = side(f"~{right}", [alias(name) for name in columns if name not in taken])
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        advice = hint(formula) or "Put a column name with spaces or symbols between backticks."
        raise MusciError(f"Cannot read the formula {formula!r}: {reason} {advice}") from None
    if () not in terms:
        raise MusciError("Each site needs its own intercept: remove '- 1' or '0' from the formula.")
    return Terms(outcome, tuple(term for term in terms if term))


def hint(text: str) -> str:
    """How to write a habit from R or patsy that ``text`` shows, if any."""
    return " ".join(advice for pattern, advice in _HINTS.items() if re.search(pattern, text))


def formula_columns(formula: str, columns: Sequence[str]) -> list[str]:
    """The column names that ``formula`` mentions, whether or not ``columns`` has them."""
    parsed = parse(formula, [str(name) for name in columns])
    sources = [parsed.outcome, *parsed.factors] if parsed.outcome else parsed.factors
    return list(dict.fromkeys(name for source in sources for name in variables(source)))


def variables(source: str) -> list[str]:
    """The names in an expression that stand for values rather than functions."""
    return list(dict.fromkeys(_variables(ast.parse(source, mode="eval").body)))


def quoted(name: str) -> str:
    """The expression that reads a column."""
    return name if _is_plain(name) and name not in MODULES else f"Q({name!r})"


def is_column(source: str) -> bool:
    return column_name(ast.parse(source, mode="eval").body) is not None


def column_name(node: ast.AST) -> str | None:
    """The column that ``node`` is, if it is nothing more than a column."""
    match node:
        case ast.Name(id=name) if name not in MODULES:
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _variables(node: ast.AST) -> Iterator[str]:
    if (name := column_name(node)) is not None:
        yield name
        return
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        children = children[1:]
        if node.func.id == "C":  # only its first argument is data: C(x, Sum)
            children = children[:1]
    for child in children:
        yield from _variables(child)


def _is_plain(name: str) -> bool:
    return name.isascii() and name.isidentifier() and not keyword.iskeyword(name)


class _QuoteNames(ast.NodeTransformer):
    """Quote R-style dotted columns, and names that Python would read as something else."""

    def __init__(self, columns: Collection[str]) -> None:
        self.columns = columns

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        node.func = ast.Constant(None)
        self.generic_visit(node)
        if isinstance(function, ast.Attribute):
            function.value = self.visit(function.value)
        node.func = function
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        parts = ast.unparse(node).split(".")
        known = ".".join(parts) in self.columns
        unknown = parts[0] not in self.columns and parts[0] not in MODULES
        if all(map(str.isidentifier, parts)) and (known or unknown):
            return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(".".join(parts))], [])
        return self.generic_visit(node)
