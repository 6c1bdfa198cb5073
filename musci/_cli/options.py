"""Groups of options that several commands share.

None has a default of its own: only the options given are passed on, so the command line
and the Python interface cannot disagree.
"""

from __future__ import annotations

import argparse
import math
import re
import shlex
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from musci._settings import FIT_OPTIONS, LEARNER_ROLES, MODEL_OPTIONS, Option

if TYPE_CHECKING:
    from musci._files.datafiles.raw import ReadOptions

Group = Mapping[str, dict[str, Any]]  # flag -> add_argument's keywords


def _bound(text: str) -> float | None:
    if text.lower() == "none":
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise argparse.ArgumentTypeError(f"a bound is a number or 'none', not {text!r}")
    return value


def _delimiter(text: str) -> str:
    return {"tab": "\t", r"\t": "\t", "space": " "}.get(text.lower(), text)


# How a keyword's value is typed, where its choices or its default do not say.
_TYPED: Group = {
    "formula": {"metavar": "F"},
    "site": {"metavar": "COLUMN"},
    "target": {"metavar": "LABEL"},
    "balance": {"metavar": "F"},
    "bounds": {"nargs": 2, "type": _bound, "metavar": ("LOW", "HIGH")},
    "groups": {"metavar": "COLUMN"},
    "within": {"metavar": "COLUMN"},
    "as_of": {"metavar": "TIME"},
    "alpha": {"type": float, "metavar": "A"},
    "exact": {"action": "store_true", "default": None},
    "confidence": {"type": float, "metavar": "P"},
    "folds": {"type": int, "metavar": "K"},
    "split": {"type": float, "metavar": "P"},
    "random_state": {"type": int, "metavar": "N"},
    "n_jobs": {"type": int, "metavar": "N"},
}
_FLAGS = {"random_state": "seed", "n_jobs": "jobs", "as_of": "as-of"}


def _group(options: Mapping[str, Option], without: Collection[str] = ()) -> Group:
    group = {}
    for name, option in options.items():
        if name not in without:
            unset = option.default is None or option.default is False
            usual = "" if unset else f" (default: {option.default})"
            typed = {"type": str.lower, "choices": option.choices} if option.choices else None
            text = (option.help + usual).replace("%", "%%")
            group[_FLAGS.get(name, name)] = {"dest": name, "help": text, **(typed or _TYPED[name])}
    return group


# A learner is named, not passed (see learners.py), and min_cell is the exchange's.
MODEL = _group(MODEL_OPTIONS, without=(*LEARNER_ROLES, "min_cell"))
AS_OF: Group = {"as-of": MODEL["as-of"]}
FIT = _group(FIT_OPTIONS)

# The fields of ReadOptions.
FILE: Group = {
    "encoding": {"metavar": "NAME", "help": "such as cp1250"},
    "delimiter": {"type": _delimiter, "metavar": "CHAR", "help": "such as ';', or tab"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "'.' or ','"},
    "sheet": {"metavar": "NAME", "help": "the workbook's sheet, or the .xpt file's table"},
    "header-row": {"type": int, "metavar": "N", "help": "the row of column names, from 1"},
    "na-values": {
        "action": "extend",
        "nargs": "+",
        "metavar": "CODE",
        "help": "codes for a missing value, such as -9 UNK; or los=99, for one column",
    },
}

# The keywords of inputs.read_for_formula.
COLUMNS: Group = {
    "text": {"action": "append", "metavar": "COLUMN", "help": "read as labels (repeatable)"},
    "numeric": {"action": "append", "metavar": "COLUMN", "help": "read as numbers (repeatable)"},
}


def add_options(
    parser: argparse.ArgumentParser,
    title: str,
    group: Group,
    *,
    required: Collection[str] = (),
    without: Collection[str] = (),
    prefix: str = "",
) -> None:
    """Add a group under a heading; a `prefix` such as "new-" sets a second file's apart."""
    section = parser.add_argument_group(title)
    for flag, settings in group.items():
        if flag not in without:
            own = settings | {"dest": _dest(flag, settings, prefix)}
            section.add_argument(f"--{prefix}{flag}", required=flag in required, **own)


def _dest(flag: str, settings: Mapping[str, Any], prefix: str = "") -> str:
    return f"{prefix}{settings.get('dest', flag)}".replace("-", "_")


def given(args: argparse.Namespace, group: Group, prefix: str = "") -> dict[str, Any]:
    """The group's options that the user gave, as keywords of the Python interface."""
    keywords = {}
    for flag, settings in group.items():
        keyword, value = _dest(flag, settings), getattr(args, _dest(flag, settings, prefix), None)
        if value is not None:
            keywords[keyword] = tuple(value) if isinstance(value, list) else value
    return keywords


def column_roles(args: argparse.Namespace) -> dict[str, Any]:
    """The options that say which columns to read and how, for `inputs.read_for_formula`."""
    names = ("formula", "site", "balance", "groups", "within")
    return given(args, {**{name: MODEL[name] for name in names}, **COLUMNS})


def given_flags(args: argparse.Namespace, group: Group, prefix: str = "") -> list[str]:
    """The group's options that the user gave, as they were typed."""
    return [f"--{prefix}{flag}" for flag in group if given(args, {flag: group[flag]}, prefix)]


def retyped(args: argparse.Namespace, group: Group) -> list[str]:
    """The group's options that the user gave, with their values, for the next command."""
    words = []
    for flag in group:
        for value in given(args, {flag: group[flag]}).values():
            words += [f"--{flag}", *(value if isinstance(value, tuple) else [value])]
    return [shlex.quote(str(word)) for word in words]


def read_options(args: argparse.Namespace, prefix: str = "") -> ReadOptions:
    """What the user gave of the `FILE` group; a second file shares the first's codes."""
    from musci._files.datafiles.raw import Code, ReadOptions

    options, codes = given(args, FILE, prefix), []
    words = options.pop("na_values", None)
    for word in words or args.na_values or ():
        own = re.fullmatch(r"([^<>=,]+)=(.+)", word)  # "<=5" is a code
        column, listed = own.groups() if own else (None, word)
        codes += [Code(text, column, required=bool(words)) for text in listed.split(",")]
    return ReadOptions(**options, na_values=tuple(codes), flag_prefix=f"--{prefix}")
