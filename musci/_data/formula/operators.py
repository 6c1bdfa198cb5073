"""The operators between a formula's terms, with a word on those that look like arithmetic."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from musci._base import MusciError
from musci._data.formula.syntax import MAX_DESIGN_COLUMNS

TOO_MANY_TERMS = f"The formula has more than {MAX_DESIGN_COLUMNS} terms, the limit; drop some."
# Products of terms that one formula may form: a moment's work, and more than the 8,128 of
# (a + ... + h) ** 8, the highest power that stays within the limit.
_MOST_PRODUCTS = 12_000

TermSet: TypeAlias = OrderedSet[Term]


class Operators(DefaultOperatorResolver):
    """formulaic's operators, each checked before it expands anything.

    ``show`` spells a term as the user did, ``numeric`` says if a power would change it, and
    ``unmatched`` is given each term that is taken away without being there. If ``dotted``, the
    table decides how many terms there are, so a lone one under a power is no slip of the user's.
    """

    def __init__(
        self,
        show: Callable[[Term], str],
        numeric: Callable[[Term], bool],
        unmatched: Callable[[Term], None],
        dotted: bool,
    ) -> None:
        super().__init__()
        self._show, self._numeric, self._unmatched = show, numeric, unmatched
        self._dotted, self._nested = dotted, False
        self.doubts: list[str] = []
        self._products = 0

    @property
    def operators(self) -> list[Operator]:
        guards = {"*": self._product, ":": self._product, "/": self._nest, "-": self._minus}
        guards |= {"**": self._power, "^": self._power}
        return [
            _guarded(operator, guards[operator.symbol]) if operator.symbol in guards else operator
            for operator in super().operators
        ]

    def _product(self, plain: Operator, left: TermSet, right: TermSet) -> Any:
        self._spend(len(left) * len(right))
        result: Any = plain.to_terms(left, right)
        for kept, lost in ((left, right), (right, left)):
            if len(lost) == len(named := _named(lost)) == 1 and set(result) == set(kept):
                self._lose_power(named[0], "2", alone=set(kept) == set(lost))
        return result

    def _power(self, plain: Operator, base: TermSet, exponent: TermSet) -> Any:
        power = ":".join(str(term) for term in exponent)
        if not power.isdecimal() or not int(power):
            raise MusciError(
                f"Between terms, ** {power} asks for interactions up to that order, which must "
                "be a whole number. Write a power inside I(), as in I(x**0.5)."
            )
        if len(named := _named(base)) == 1 and int(power) > 1:
            self._lose_power(named[0], power, alone=True)
        result = base
        for _ in range(min(int(power), len(base)) - 1):  # formulaic would form len ** power
            self._spend(len(result) * len(base))
            result = OrderedSet(term * other for term in result for other in base)
        return result

    def _nest(self, plain: Operator, left: TermSet, right: TermSet) -> Any:
        result = plain.to_terms(left, right)
        if _named(left) and all(map(self._numeric, [*_named(left), *_named(right)])):
            a, b, both = (" + ".join(map(self._show, terms)) for terms in (left, right, result))
            a, b = (f"({text})" if " + " in text else text for text in (a, b))
            if not _named(right):
                raise MusciError(f"Between terms, / does not divide. Write I({a} / {b}).")
            if not self._nested:  # once, since each link of a chain would repeat the last
                self.doubts.append(
                    f"Between terms, / nests and does not divide, so {a} / {b} means {both}. "
                    f"Write that if you mean it, or I({a} / {b}) for the ratio."
                )
            self._nested = True
        return result

    def _minus(self, plain: Operator, *sides: TermSet) -> Any:
        present = sides[0] if len(sides) == 2 else OrderedSet()
        removed = _named(sides[-1])
        # Of a set such as a*b, it is enough that some are there, if the others name columns.
        if not any(term in present for term in removed) or all(t.degree == 1 for t in removed):
            for term in (term for term in removed if term not in present):
                self._unmatched(term)
        return plain.to_terms(*sides)

    def _spend(self, products: int) -> None:
        self._products += products
        if self._products > _MOST_PRODUCTS:
            raise MusciError(TOO_MANY_TERMS)

    def _lose_power(self, term: Term, power: str, alone: bool) -> None:
        """An error if the power is all that was written; among other terms it may be a repeat."""
        if not self._numeric(term):
            return
        name = self._show(term)
        message = (
            f"Between terms, {name} times itself is only {name} again, so the power is lost. "
            f"Write I({name.replace(':', ' * ')}**{power}) for it."
        )
        if alone and not self._dotted:
            raise MusciError(message)
        self.doubts.append(message)


def _named(terms: TermSet) -> list[Term]:
    """Without the intercept and other plain numbers."""
    return [term for term in terms if term.degree]


def _guarded(plain: Operator, guard: Callable[..., Any]) -> Operator:
    return Operator(
        plain.symbol,
        arity=plain.arity,
        precedence=plain.precedence,
        associativity=plain.associativity,
        fixity=plain.fixity,
        to_terms=lambda *sides: guard(plain, *sides),
    )
