"""Help, errors, warnings and added commands."""

import subprocess
import sys
import warnings
from importlib.metadata import EntryPoint
from types import ModuleType

import pytest

from musci._base import MusciError, MusciWarning
from musci._cli import main as frame
from musci._cli.main import main

EVERY_HELP = """
import argparse, sys
from musci._cli.main import build_parser, main

def commands(parser, words):
    yield words
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                yield from commands(child, [*words, name])

for words in commands(build_parser()[0], []):
    assert main([*words, "--help"]) == 0, words
heavy = {"numpy", "pandas", "scipy", "pyarrow", "sklearn", "statsmodels", "formulaic", "rpy2"}
sys.exit(", ".join(heavy & set(sys.modules)) or None)
"""


def test_no_help_imports_a_numerical_library():
    done = subprocess.run([sys.executable, "-c", EVERY_HELP], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "usage: musci predict" in done.stdout


def test_runs_as_a_module_and_reports_its_status():
    done = subprocess.run(
        [sys.executable, "-m", "musci", "perdict"], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert done.stderr.startswith("musci: error: ")
    assert done.stderr.count("\n") == 1


def test_no_arguments_print_the_help(capsys):
    assert main([]) == 0
    assert "predict" in capsys.readouterr().out


@pytest.fixture
def plugin(monkeypatch):
    """Install `function` as the command `parity`; None leaves its module absent."""

    def install(function):
        point = EntryPoint("parity", "a_plugin:main", "musci.commands")
        monkeypatch.setattr(frame, "entry_points", lambda group: [point])
        if function is not None:
            module = ModuleType("a_plugin")
            module.main = function
            monkeypatch.setitem(sys.modules, "a_plugin", module)

    return install


def test_a_plugin_is_listed_without_being_loaded(plugin, capsys):
    plugin(None)
    assert main(["--help"]) == 0
    assert "compare with R's MuSCI()" in capsys.readouterr().out
    assert main(["parity"]) == 2
    assert "'parity' cannot be loaded" in capsys.readouterr().err


def test_a_plugin_gets_the_remaining_arguments_and_sets_the_status(plugin):
    plugin(lambda argv: 7 if argv == ["--help", "x"] else 0)
    assert main(["parity", "--help", "x"]) == 7


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (MusciError("Two\nlines."), 2, "musci: error: Two lines.\n"),
        (PermissionError(13, "Permission denied", "a"), 2, "musci: error: a: Permission denied\n"),
        (KeyboardInterrupt(), 130, "musci: interrupted\n"),
    ],
)
def test_a_mistake_is_one_line(plugin, capsys, error, status, line):
    def command(argv):
        raise error

    plugin(command)
    assert main(["parity"]) == status
    assert capsys.readouterr().err == line


def test_a_bug_is_not_passed_off_as_a_mistake(plugin):
    plugin(lambda argv: int("bug"))
    with pytest.raises(ValueError, match="bug"):
        main(["parity"])


def test_a_warning_is_one_plain_line_once(plugin, capsys):
    def command(argv):
        for _ in range(2):
            warnings.warn("Few rows.", MusciWarning, stacklevel=1)
        return 0

    plugin(command)
    assert main(["parity"]) == 0
    assert capsys.readouterr().err == "musci: warning: Few rows.\n"
