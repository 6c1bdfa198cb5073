"""Fits and studies that release 0.1.0 made of byte strings and of R's integer NA."""

import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import musci

FROZEN = Path(__file__).parent / "raw_0_1"
FREEZE = runpy.run_path(str(FROZEN / "freeze.py"))
rows, finish = FREEZE["rows"], FREEZE["finish"]

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")


def stored(kind, name):
    return pd.read_csv(FROZEN / kind / name, index_col=0)


@pytest.mark.filterwarnings("error:Some rows are from")
@pytest.mark.parametrize("kind", ["bytes", "r_level"])
def test_a_saved_fit_predicts_the_same_rows_as_it_did(kind):
    expected = stored(kind, "fit.csv")
    found = musci.load(FROZEN / kind / "fit.json").predict(rows(kind).loc[expected.index])
    assert_allclose(found, expected, rtol=1e-9)


def test_a_study_with_rs_na_as_an_outcome_finishes_and_predicts_those_rows(tmp_path):
    shutil.copytree(FROZEN / "r_outcome", tmp_path, dirs_exist_ok=True)
    data = rows("r_outcome")
    with pytest.warns(musci.MusciWarning, match="R's integer NA"):
        found = finish(tmp_path / "A", data).predict()
    assert list(found.index) == list(data.query("site == 'A' and not los > 0").index)
    assert found.abs().max(axis=None) < 100


@pytest.mark.parametrize("kind", ["bytes", "r_level"])
def test_a_study_finishes_with_the_intervals_that_it_would_have(tmp_path, kind):
    shutil.copytree(FROZEN / kind, tmp_path, dirs_exist_ok=True)
    found = finish(tmp_path / "A", rows(kind)).predict()
    assert_allclose(found, stored(kind, "study.csv"), rtol=1e-5)


def test_a_formula_may_name_a_level_as_that_release_spelt_it():
    def intervals(level):
        model = musci.MuSCI(f"los ~ I(sex == {level!r})", data, site="site", target="A")
        return model.fit().predict()

    data = rows("bytes").loc[lambda frame: frame["sex"] != b""]
    assert_allclose(intervals("b'm'"), intervals("m"))
