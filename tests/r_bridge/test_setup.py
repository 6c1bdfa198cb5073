"""What is imported when, and what the user is told when something is not installed."""

import subprocess
import sys
from importlib.metadata import entry_points

import pytest

from musci._base import MusciError
from r_bridge import _setup


def imported_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return done.stdout.split()


def test_compat_does_not_import_r():
    modules = imported_after("import musci.compat")
    assert "musci.compat" in modules
    assert not {"rpy2", "r_bridge"} & {*modules}


def test_help_imports_nothing_heavy():
    words = imported_after(
        "from r_bridge._command import main\ntry: main(['--help'])\nexcept SystemExit: pass"
    )
    assert "--tolerance" in words
    assert not {"rpy2", "numpy", "pandas", "scipy", "sklearn"} & {*words}


def test_the_command_is_registered():
    assert entry_points(group="musci.commands")["parity"].value == "r_bridge._command:main"


def test_without_r(monkeypatch, tmp_path):
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(MusciError, match=r"R is not installed.*apt-get install"):
        _setup.start_r()
    monkeypatch.setenv("R_HOME", str(tmp_path / "gone"))
    with pytest.raises(MusciError, match=r"R_HOME is .*gone"):
        _setup.start_r()


def test_without_rpy2(monkeypatch, tmp_path):
    monkeypatch.setenv("R_HOME", str(tmp_path))
    monkeypatch.setattr(_setup, "find_spec", lambda name: None)
    with pytest.raises(MusciError, match=r"^rpy2 is not installed.*pip install"):
        _setup.start_r()


def test_with_an_rpy2_too_new_for_r(monkeypatch, tmp_path):
    def fail(name):
        raise ImportError("undefined symbol: R_getVar")

    monkeypatch.setenv("R_HOME", str(tmp_path))
    monkeypatch.setattr(_setup, "find_spec", lambda name: True)
    monkeypatch.setattr(_setup, "import_module", fail)
    with pytest.raises(MusciError, match=r'R_getVar.*uninstall.*pip install "rpy2<3.6"'):
        _setup.start_r()
