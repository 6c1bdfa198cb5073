"""MuSCI, federate.start and the command line have the options that are declared once."""

import inspect
import re
from pathlib import Path

import pytest

import musci
from musci._cli.main import build_parser
from musci._disclosure import MIN_CELL
from musci._settings import DEFAULTS, FIT_OPTIONS, MODEL_OPTIONS

OPTIONS = MODEL_OPTIONS | FIT_OPTIONS
REQUIRED = inspect.Parameter.empty


def defaults(function, *others):
    parameters = inspect.signature(function).parameters
    return {name: p.default for name, p in parameters.items() if name not in others}


def actions(*words):
    parser = build_parser()[0]
    for word in words:
        parser = parser._subparsers._group_actions[0].choices[word]
    return {action.dest: action for action in parser._actions}


def test_the_model_and_its_fit():
    model, fit = defaults(musci.MuSCI, "data"), defaults(musci.MuSCI.fit, "self")
    assert (list(model), list(fit)) == (list(MODEL_OPTIONS), list(FIT_OPTIONS))
    assert model | fit == DEFAULTS | {"formula": REQUIRED}


def test_the_exchange():
    start = defaults(musci.federate.start, "folder", "data", "sources", "rounds")
    own = {"formula": REQUIRED, "target": REQUIRED, "min_cell": MIN_CELL, "everyone": False}
    own |= dict.fromkeys(["contact", "purpose", "retention"])
    assert start | {"n_jobs": None} == DEFAULTS | own


@pytest.mark.parametrize(
    ("command", "absent"), [(["predict"], {"min_cell"}), (["federate", "start"], {"n_jobs"})]
)
def test_the_command_line(command, absent):
    flags = actions(*command)
    assert set(OPTIONS) - set(flags) == {"scale", "propensity", "cdf"} | absent
    for name in set(OPTIONS) & set(flags) - {"learner"}:
        assert flags[name].default is None  # so that Python's default holds
        assert tuple(flags[name].choices or ()) == OPTIONS[name].choices


@pytest.mark.parametrize("name", [name for name, option in OPTIONS.items() if option.choices])
def test_python_takes_the_declared_choices_and_documents_them(name):
    choices, data = OPTIONS[name].choices, musci.datasets.paper_design(50)
    model, fit = ({name: "other"} if name in own else {} for own in (MODEL_OPTIONS, FIT_OPTIONS))
    with pytest.raises(musci.MusciError) as refusal:
        musci.MuSCI("y ~ x", data, site="site", target=0, **model).fit(**fit)
    assert set(re.findall(r"""['"](\w+)['"]""", str(refusal.value))) - {"other"} == set(choices)
    listed = re.search(rf"{name} : {{(.*)}}", musci.MuSCI.__doc__ + musci.MuSCI.fit.__doc__)[1]
    assert set(re.findall(r"\w+", listed)) == set(choices)


def test_the_manual_has_every_option_and_choice():
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
    for name, action in actions("predict").items():
        if name in {*OPTIONS, "quantiles", "above", "below", "ongoing"}:
            assert action.option_strings[0] in page
            assert [choice for choice in action.choices or () if f"`{choice}`" not in page] == []
