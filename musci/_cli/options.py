"""The argument parser, and the options that several commands share.

None has a default of its own: only the options given are passed on, so the command line and the
Python interface cannot disagree.
"""

from __future__ import annotations

import argparse
import math
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from musci._base import MusciError
from musci._settings import FIT_OPTIONS, LEARNER_ROLES, MODEL_OPTIONS, Option

if TYPE_CHECKING:
    from musci._tables.raw import ReadOptions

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


# A learner is named, not passed, and min_cell is the exchange's.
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
            keywords = settings | {"dest": _dest(flag, settings, prefix)}
            section.add_argument(f"--{prefix}{flag}", required=flag in required, **keywords)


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
    from musci._tables.raw import Code, ReadOptions

    options, codes = given(args, FILE, prefix), []
    words = options.pop("na_values", None)
    for word in words or args.na_values or ():
        for_column = re.fullmatch(r"([^<>=,]+)=(.+)", word)  # "<=5" is a code
        column, listed = for_column.groups() if for_column else (None, word)
        codes += [Code(text, column, required=bool(words)) for text in listed.split(",")]
    return ReadOptions(**options, na_values=tuple(codes), flag_prefix=f"--{prefix}")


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


# For `--learner`, statsmodels' family and link. Its own links for the first two are powers, under
# which a mean can turn negative.
_FAMILIES: dict[str, tuple[str, str, dict[str, float]]] = {
    "gamma": ("Gamma", "Log", {}),
    "inverse-gaussian": ("InverseGaussian", "Log", {}),
    "gaussian": ("Gaussian", "Identity", {}),
    "poisson": ("Poisson", "Log", {}),
    "negative-binomial": ("NegativeBinomial", "Log", {"alpha": 1.0}),
    "tweedie": ("Tweedie", "Log", {"var_power": 1.5}),  # positive, with a mass at zero
    "binomial": ("Binomial", "Logit", {}),
}
_UNSAVABLE = ("forest", "boosting", "superlearner")
_LEAF = 5  # rows, as in R's randomForest; smaller leaves only follow the noise


def _learner_group(names: Sequence[str]) -> Group:
    text = f"{MODEL_OPTIONS['learner'].help}: {', '.join(names)}"
    return {"learner": {"type": str.lower, "choices": names, "metavar": "NAME", "help": text}}


LEARNER = _learner_group([*sorted(_FAMILIES), *_UNSAVABLE])
FAMILY = _learner_group(sorted(_FAMILIES))  # only these can travel in a file


def refuse_unsavable(args: argparse.Namespace) -> None:
    if args.save and args.learner in _UNSAVABLE:
        raise MusciError(
            f"A fit with --learner {args.learner} cannot be written as plain numbers. Leave out "
            "--save and give the rows to predict as --new, or choose a GLM family such as gamma."
        )


def learner_named(name: str | None) -> Any:
    """The learner, without a seed of its own, so that it takes the fit's."""
    if name is None:
        return None
    if name in _FAMILIES:
        from statsmodels.genmod import families

        family, link, options = _FAMILIES[name]
        return getattr(families, family)(getattr(families.links, link)(), **options)
    from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

    from musci import SuperLearner

    if name == "forest":
        return RandomForestRegressor(min_samples_leaf=_LEAF)
    return HistGradientBoostingRegressor() if name == "boosting" else SuperLearner()
