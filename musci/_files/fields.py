"""Declare each field of a JSON file once: what is valid, how it is read and written, what it means.

A ``Field`` is made by ``number``, ``text``, ``array``, ``record`` and the like, and refined by its
methods. This declares how a dataclass ``Event`` is checked, read and written::

    EVENT = record(Event, source=TEXT, ended=integer(1, 2))

A whole file is checked first. Reading then makes Python values, and refuses impossible ones.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any, Literal, NamedTuple, TypeAlias

from musci._base import MusciError

Document: TypeAlias = dict[str, Any]
Rules: TypeAlias = Mapping[str, Callable[[Any], Any]]
Conversion: TypeAlias = Callable[[Any, Any], Any]  # of a value, within a Scope
# The patients behind a number: none (it is a choice or a name), some (at least min_cell), all with
# an outcome, those whom its terms pick out, or as many as the number itself counts.
RestsOn: TypeAlias = Literal["none", "some", "all", "terms", "itself"]

LARGEST = 1e100  # far beyond any measurement, yet a product of three is still finite
_TYPES: dict[str, Any] = {"number": (int, float), "string": str, "array": list, "object": dict}


class Invalid(Exception):
    """A JSON value is not of its field's type or range."""

    def __init__(self, fault: str) -> None:
        self.fault = fault
        self.path: list[str] = []  # from the top of the file


class Meaning(NamedTuple):
    """What a field of a message holds, for a privacy officer who is no statistician."""

    rests_on: RestsOn
    title: str
    text: str


class Scope:
    """What a field may depend on, such as the names of the design's columns.

    An attribute is one of the ``values``, or is worked out by one of the ``rules`` when it is first
    needed, or else is that of ``outer``. A record's scope has each of its fields as a Python value.
    """

    def __init__(self, outer: Any = None, rules: Rules | None = None, /, **values: Any) -> None:
        vars(self).update(values, _outer=outer, _rules=rules or {})

    def __getattr__(self, name: str) -> Any:
        if name not in self._rules:
            return getattr(self._outer, name)
        return vars(self).setdefault(name, self._rules[name](self))


def require(condition: Any, otherwise: str) -> None:
    """For a check of a file's contents."""
    if not condition:
        raise MusciError(f"{otherwise}.")


def _same(value: Any, scope: Any = None) -> Any:
    return value


@dataclass(frozen=True)
class Field:
    check: Callable[[Any, int], None]  # of a JSON value, in a file of this version; raises Invalid
    read: Conversion = _same  # from valid JSON
    write: Conversion = _same
    parts: Mapping[str, Field] = field(default_factory=dict)  # by key; "*" is any item
    meaning: Meaning | None = None
    # The rest say how it stands in a record.
    source: str | Callable[[Any], Any] | None = None
    version: int = 1
    required: bool = True
    empty: Callable[[], Any] | None = None
    may_be_null: bool = False
    condition: Callable[[Scope], Any] | None = None
    inlined: bool = False

    def at(self, source: str | Callable[[Any], Any]) -> Field:
        """Where a record's object holds it, if not under its key: a dotted name, or a function."""
        return replace(self, source=source)

    def optional(self, empty: Callable[[], Any] | None = None) -> Field:
        """Left out of the file when it is None or ``empty()``, as which it is then read."""
        return replace(self, required=False, empty=empty)

    def since(self, version: int, empty: Callable[[], Any] | None = None) -> Field:
        """Optional, and unknown to files before this version."""
        return replace(self.optional(empty), version=version)

    def when(self, condition: Callable[[Scope], Any]) -> Field:
        """Written only on this condition."""
        return replace(self, condition=condition)

    def inline(self) -> Field:
        """A record whose keys stand among those of the record that holds it."""
        return replace(self, inlined=True)

    def nullable(self) -> Field:
        """None is written as null, and so is never left out."""
        return replace(
            self,
            check=lambda value, version: None if value is None else self.check(value, version),
            read=lambda value, scope: None if value is None else self.read(value, scope),
            write=lambda value, scope: None if value is None else self.write(value, scope),
            may_be_null=True,
        )

    def raw(self) -> Field:
        """Checked, but kept as JSON."""
        return replace(self, read=_same, write=_same)

    def adapt(self, read: Conversion = _same, write: Conversion = _same) -> Field:
        """With one more step after reading, and one before writing. Each is given the scope."""
        return replace(
            self,
            read=lambda value, scope: read(self.read(value, scope), scope),
            write=lambda value, scope: self.write(write(value, scope), scope),
        )

    def convert(self, read: Callable[..., Any] = _same, write: Callable[..., Any] = _same) -> Field:
        """As ``adapt``, for steps that need no scope."""
        return self.adapt(lambda value, _: read(value), lambda value, _: write(value))

    def given(self, rules: Rules) -> Field:
        """With these rules added to its scope."""
        return replace(
            self,
            read=lambda value, scope: self.read(value, Scope(scope, rules)),
            write=lambda value, scope: self.write(value, Scope(scope, rules)),
        )

    def require(self, test: Conversion, otherwise: str) -> Field:
        """Refused on reading unless ``test(value, scope)``."""

        def read(value: Any, scope: Scope) -> Any:
            require(test(value, scope), otherwise)
            return value

        return self.adapt(read)

    def means(self, rests_on: RestsOn, title: str, text: str) -> Field:
        """For the page that a privacy officer reads. It covers every part that has none itself."""
        return replace(self, meaning=Meaning(rests_on, title, text))


def number(low: float = -LARGEST, high: float = LARGEST, *, exclusive: bool = False) -> Field:
    def check(value: Any, version: int) -> None:
        _check_type(value, "number")
        if not (low < value < high if exclusive else low <= value <= high):
            way, end, limit = ("less", "min", low) if value <= low else ("greater", "max", high)
            equal = " or equal to" * exclusive
            raise Invalid(f"{value!r} is {way} than{equal} the {end}imum of {limit!r}")

    return Field(check).convert(float, float)


def integer(low: int = 0, high: int = 10**12) -> Field:
    in_range = number(low, high).check

    def check(value: Any, version: int) -> None:
        if type(value) not in (int, float) or value % 1:  # another program may write 3 as 3.0
            raise Invalid(f"{value!r} is not of type 'integer'")
        in_range(value, version)

    return Field(check).convert(int, int)


def text(longest: int = 100_000, pattern: str = "") -> Field:
    def check(value: Any, version: int) -> None:
        _check_type(value, "string", longest)
        if pattern and not re.search(pattern, value):
            raise Invalid(f"{value!r} does not match {pattern!r}")

    return Field(check)


def one_of(options: Iterable[Any]) -> Field:
    listed = list(options)

    def check(value: Any, version: int) -> None:
        if value not in listed or isinstance(value, bool) != isinstance(listed[0], bool):
            raise Invalid(f"{value!r} is not one of {json.dumps(listed)}")

    return Field(check)


def array(item: Field, most: int, fewest: int = 0, *, unique: bool = False) -> Field:
    def check(values: Any, version: int) -> None:
        _check_type(values, "array", most)
        if len(values) < fewest:
            raise Invalid(f"{values!r} {'is too short' if fewest > 1 else 'should be non-empty'}")
        for at, value in enumerate(values):
            _check_part(item, value, version, at)
        if unique and len(set(map(repr, values))) < len(values):
            raise Invalid(f"{values!r} has non-unique elements")

    return Field(
        check,
        lambda values, scope: [item.read(value, scope) for value in values],
        lambda values, scope: [item.write(value, scope) for value in values],
        {"*": item},
    )


def mapping(item: Field, most: int) -> Field:
    """An object with any keys."""

    def check(values: Any, version: int) -> None:
        _check_type(values, "object", most)
        for key, value in values.items():
            _check_part(item, value, version, key)

    return Field(
        check,
        lambda values, scope: {key: item.read(value, scope) for key, value in values.items()},
        lambda values, scope: {key: item.write(value, scope) for key, value in values.items()},
        {"*": item},
    )


def record(
    build: Callable[..., Any] = _same, rules: Rules | None = None, /, **fields: Field
) -> Field:
    """An object with these fields and no other, written in this order.

    ``build`` is a class, which takes the fields by name, or else a function of the record's scope.
    There, ``arguments`` holds what a class would take. The ``rules`` add to the scope.
    """
    parts: dict[str, Field] = {}
    for key, part in fields.items():
        parts |= part.parts if part.inlined else {key: part}

    def check(stored: Any, version: int) -> None:
        _check_type(stored, "object")
        for key, part in parts.items():
            if part.required and key not in stored:
                raise Invalid(f"{key!r} is a required property")
        for key, value in stored.items():
            if key not in parts or parts[key].version > version:
                raise Invalid(f"Additional properties are not allowed ({key!r} was unexpected)")
            _check_part(parts[key], value, version, key)

    def read(stored: Document, outer: Any) -> Any:
        readers = {key: partial(_read_part, part, stored, key) for key, part in fields.items()}
        arguments: Document = {}
        scope = Scope(outer, {**(rules or {}), **readers}, arguments=arguments)
        for key, part in fields.items():
            value, name = getattr(scope, key), part.source or key
            if (part.inlined or key in stored) and isinstance(name, str) and "." not in name:
                arguments[name] = value
        return build(**arguments) if isinstance(build, type) else build(scope)

    def write(source: Any, outer: Any) -> Document:
        values = {key: _look_up(source, part.source or key) for key, part in fields.items()}
        scope = Scope(outer, rules, **values)
        stored: Document = {}
        for key, part in fields.items():
            if _is_written(part, values[key], scope):
                written = part.write(values[key], scope)
                stored.update(written if part.inlined else {key: written})
        return stored

    return Field(check, read, write, parts)


def either(
    options: Mapping[Any, Field],
    in_file: Callable[[Any], Any],
    in_memory: Callable[[Any], Any] | None = None,
) -> Field:
    """One of several fields. The functions give its key, from the JSON and from a Python value."""
    return Field(
        lambda stored, version: options[in_file(stored)].check(stored, version),
        lambda stored, scope: options[in_file(stored)].read(stored, scope),
        lambda value, scope: options[(in_memory or in_file)(value)].write(value, scope),
    )


def tagged(options: Mapping[str, Field], kind_of: Conversion) -> Field:
    """One of several records, named in the file and in its scope as ``kind``."""
    tag = record(kind=one_of(options))

    def check(stored: Any, version: int) -> None:
        _check_type(stored, "object")
        rest = dict(stored)
        tag.check({"kind": rest.pop("kind")} if "kind" in rest else {}, version)
        options[stored["kind"]].check(rest, version)

    def read(stored: Document, scope: Any) -> Any:
        return options[stored["kind"]].read(stored, Scope(scope, kind=stored["kind"]))

    def write(value: Any, scope: Any) -> Document:
        kind = kind_of(value, scope)
        return {"kind": kind, **options[kind].write(value, scope)}

    parts = {key: part for option in options.values() for key, part in option.parts.items()}
    return Field(check, read, write, parts)


def _check_type(value: Any, name: str, longest: int | None = None) -> None:
    if not isinstance(value, _TYPES[name]) or isinstance(value, bool):
        raise Invalid(f"{value!r} is not of type {name!r}")
    if longest is not None and len(value) > longest:
        raise Invalid(f"{value!r} is too long")


def _check_part(part: Field, value: Any, version: int, key: str | int) -> None:
    try:
        part.check(value, version)
    except Invalid as error:
        error.path.insert(0, str(key))
        raise


def _read_part(part: Field, stored: Document, key: str, scope: Scope) -> Any:
    if part.inlined or key in stored:
        return part.read(stored if part.inlined else stored[key], scope)
    return part.empty() if part.empty else None


def _look_up(source: Any, where: str | Callable[[Any], Any]) -> Any:
    if callable(where):
        return where(source)
    return source[where] if isinstance(source, dict) else attrgetter(where)(source)


def _is_written(part: Field, value: Any, scope: Scope) -> bool:
    if part.condition:
        return bool(part.condition(scope))
    return part.required or part.may_be_null or bool(value if part.empty else value is not None)


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


NUMBER, NONNEGATIVE, ANY_NUMBER = number(), number(0), number(-math.inf, math.inf)
POSITIVE, FRACTION = number(1e-300), number(0, 1, exclusive=True)
COUNT, TEXT = integer(), text()
BOOLEAN = one_of([True, False]).convert(write=bool)
LABEL = either({True: ANY_NUMBER, False: TEXT}, lambda label: isinstance(label, int | float)).raw()
DIGEST = text(pattern="^[0-9a-f]{64}$")
# Text from another institution is printed, so it may not steer a terminal.
LINE = text(300, "^[^\\x00-\\x1f\\x7f-\\x9f]+$")
# A number, or one of three for which JSON has no token.
EXTENDED = either({True: one_of(["inf", "-inf", "nan"]), False: ANY_NUMBER}, _is_text).convert(
    float, lambda value: value if math.isfinite(value) else str(float(value))
)
