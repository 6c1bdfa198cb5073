"""The pieces from which the JSON schemas of every file are built."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

Schema = dict[str, Any]

# Far beyond any measurement, yet small enough that a product of three is still finite.
LARGEST = 1e100
_SINCE = "x-since"  # a validator passes over a keyword that it does not know


def number(low: float = -LARGEST, high: float = LARGEST) -> Schema:
    return {"type": "number", "minimum": low, "maximum": high}


def whole(low: int = 0, high: int = 10**12) -> Schema:
    return {"type": "integer", "minimum": low, "maximum": high}


def text(longest: int = 100_000) -> Schema:
    return {"type": "string", "maxLength": longest}


def one_of(options: Iterable[str]) -> Schema:
    return {"enum": list(options)}


def optional(schema: Schema) -> Schema:
    return {"if": {"type": "null"}, "else": schema}


def array(items: Schema, most: int, fewest: int = 0) -> Schema:
    return {"type": "array", "minItems": fewest, "maxItems": most, "items": items}


def mapping(values: Schema, most: int) -> Schema:
    return {"type": "object", "maxProperties": most, "additionalProperties": values}


def fields(**properties: Schema) -> Schema:
    """An object with these fields and no other. Only those marked ``since`` may be absent."""
    return {
        "type": "object",
        "required": [name for name, schema in properties.items() if _SINCE not in schema],
        "properties": properties,
        "additionalProperties": False,
    }


def since(version: int, schema: Schema) -> Schema:
    """A field that came with ``version``. Write it only when it is used: older files lack it."""
    return schema | {_SINCE: version}


def as_of(version: int, schema: Any) -> Any:
    """``schema`` without the fields that came after ``version``."""
    if isinstance(schema, list):
        return [as_of(version, part) for part in schema]
    if not isinstance(schema, dict):
        return schema
    return {
        name: as_of(version, part)
        for name, part in schema.items()
        if not isinstance(part, dict) or part.get(_SINCE, version) <= version
    }


def kinds(options: Mapping[str, Mapping[str, Schema]]) -> Schema:
    """An object whose ``kind`` decides its fields. Unlike oneOf, this names the field at fault."""
    cases = [
        {"if": {"properties": {"kind": {"const": kind}}}, "then": fields(kind={}, **properties)}
        for kind, properties in options.items()
    ]
    known = {"kind": one_of(options)}
    return {"type": "object", "required": ["kind"], "properties": known, "allOf": cases}


BOOLEAN: Schema = {"type": "boolean"}
FRACTION: Schema = {"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1}
DIGEST: Schema = {"type": "string", "pattern": "^[0-9a-f]{64}$"}
# Text from another institution is printed, so it may not steer a terminal.
LINE: Schema = {"type": "string", "maxLength": 300, "pattern": "^[^\\x00-\\x1f\\x7f-\\x9f]+$"}
# JSON has no token for these three.
EXTENDED: Schema = {
    "if": {"type": "string"},
    "then": one_of(["inf", "-inf", "nan"]),
    "else": {"type": "number"},
}
