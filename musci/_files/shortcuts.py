"""A schema validator that passes over plain numbers and text without descending into each.

A fit of 60 sites holds some 300,000 numbers, on which the ordinary validator takes many seconds.
"""

from __future__ import annotations

from typing import Any

from jsonschema import Draft202012Validator
from jsonschema.validators import extend

from musci._files import schemas

_USUAL = Draft202012Validator.VALIDATORS
_RANGE = {"type", "minimum", "maximum"}
_MAPPING = {"type", "maxProperties", "additionalProperties"}


def plainly_valid(value: Any, schema: Any) -> bool:
    """True only if ``value`` is valid. False leaves it to the ordinary validator."""
    if not isinstance(schema, dict):
        return False
    kind, keys = type(value), schema.keys()
    if schema == schemas.EXTENDED:
        return kind is float or (kind is str and value in schema["then"]["enum"])
    if keys == {"if", "else"} and schema["if"] == {"type": "null"}:
        return value is None or plainly_valid(value, schema["else"])
    if keys == _RANGE and (schema["type"], kind) in (("number", float), ("integer", int)):
        return bool(schema["minimum"] <= value <= schema["maximum"])
    if kind is float and schema == schemas.FRACTION:
        return bool(0 < value < 1)
    if kind is str and keys == {"enum"}:
        return value in schema["enum"]
    if kind is str and schema == schemas.text(longest := schema.get("maxLength", 0)):
        return len(value) <= longest
    if kind is dict and keys == _MAPPING and schema["type"] == "object":
        inner, fits = schema["additionalProperties"], len(value) <= schema["maxProperties"]
        return fits and all(plainly_valid(part, inner) for part in value.values())
    return kind is bool and schema == schemas.BOOLEAN


def _items(validator: Any, items: Any, instance: Any, schema: Any) -> Any:
    if not isinstance(instance, list) or not all(plainly_valid(v, items) for v in instance):
        yield from _USUAL["items"](validator, items, instance, schema)


def _properties(validator: Any, properties: Any, instance: Any, schema: Any) -> Any:
    if isinstance(instance, dict):
        rest = {n: s for n, s in properties.items() if not plainly_valid(instance.get(n), s)}
        yield from _USUAL["properties"](validator, rest, instance, schema)


QuickValidator = extend(Draft202012Validator, {"items": _items, "properties": _properties})
