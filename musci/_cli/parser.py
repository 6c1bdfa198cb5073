"""The argument parser that every command uses."""

from __future__ import annotations

import argparse
import re
from typing import Any, NoReturn

from musci._base import MusciError


class _Once(argparse.Action):
    """Store a value; argparse would let a second one replace it without a word."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: Any, values: Any, flag: str | None = None
    ) -> None:
        # Kept apart from the values, since the first may equal the default.
        earlier = vars(namespace).setdefault("_given", {}).setdefault(self.dest, values)
        if earlier is not values and earlier != values:
            parser.error(f"{flag} was given twice, as {earlier!r} and {values!r}; give it once")
        setattr(namespace, self.dest, values)


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation in someone's script would break when an option is added.
        super().__init__(**{"allow_abbrev": False, **settings})
        self.register("action", None, _Once)
        # Else argparse takes a value such as -1e3 or -9,999 for an unknown option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise MusciError(f"{message}. See '{self.prog} --help'.")
