from itertools import product

from jsonschema import Draft202012Validator

from musci._files import schemas
from musci._files.shortcuts import QuickValidator

LEAVES = [
    *(schemas.EXTENDED, schemas.FRACTION, schemas.BOOLEAN, schemas.LINE, schemas.text(3)),
    *(schemas.number(0, 1), schemas.whole(0, 5), schemas.one_of(["inf"])),
]
VALUES = [None, True, -1, 0, 3, 6, -0.5, 0.0, 0.5, 1.0, 2.5, "", "inf", "nan", "long", [], {}]


def test_the_quick_validator_agrees_with_the_ordinary_one():
    for leaf, value in product([*LEAVES, *map(schemas.optional, LEAVES)], VALUES):
        for schema, document in [
            (schemas.array(leaf, 1), [value]),
            (schemas.fields(a=leaf), {"a": value}),
            (schemas.fields(a=leaf), {}),
            (schemas.fields(a=schemas.mapping(leaf, 1)), {"a": {"b": value}}),
            (schemas.fields(a=schemas.mapping(leaf, 1)), {"a": {"b": value, "c": value}}),
        ]:
            expected = Draft202012Validator(schema).is_valid(document)
            assert QuickValidator(schema).is_valid(document) == expected, (schema, document)
