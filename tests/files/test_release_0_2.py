"""Fits that release 0.2.0 saved, which every later release must open with the same numbers."""

import pandas as pd
import pytest

import musci
from tests.files.release_0_2.freeze import FITS, HERE, numbers, require_stored

NEW = pd.read_csv(HERE / "new.csv")
pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")


@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_what_it_did_and_again_once_it_is_saved_anew(tmp_path, name):
    loaded = musci.load(HERE / f"{name}.json")
    require_stored(HERE / f"{name}.numbers.json", numbers(name, loaded, NEW))
    loaded.save(tmp_path / "fit.json")
    again = musci.load(tmp_path / "fit.json")
    require_stored(HERE / f"{name}.numbers.json", numbers(name, again, NEW))
    assert "A" in str(loaded.summary())
    assert str(again.summary()) == str(loaded.summary())


@pytest.mark.parametrize("name", ["zero_or_one", "every_site"])
def test_a_fit_is_reported(tmp_path, name):
    pytest.importorskip("matplotlib")
    musci.load(HERE / f"{name}.json").report(tmp_path / "report.html")
    assert "</html>" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["one_target", "unfinished"])
def test_a_fit_is_drawn(name):
    figures = pytest.importorskip("matplotlib.figure")
    loaded, rows = musci.load(HERE / f"{name}.json"), NEW[NEW["site"] == "A"]
    kinds = {"distribution": {"new": rows[:1]}, "calibration": {"labelled": rows}}
    if name == "one_target":
        kinds |= {kind: {} for kind in ("sites", "weights", "balance", "effects")}
        kinds |= {kind: {"new": rows[:1]} for kind in ("intervals", "patient", "sensitivity")}
        kinds |= {"coverage": {"labelled": rows}}
    for kind, options in kinds.items():
        assert loaded.plot(kind, figures.Figure().subplots(), **options).has_data(), kind
