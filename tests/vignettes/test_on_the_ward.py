"""What the prose of the vignette on unfinished stays claims."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import musci


def run(name):
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "vignettes" / name)))


@pytest.mark.filterwarnings("error::musci.MusciWarning")
def test_on_the_ward_today():
    v = run("6_on_the_ward_today.py")
    unfinished, ward = ~v.census["discharged"], v.ward
    assert round(1 / unfinished.mean()) == 6
    assert 1.75 < v.whole[False] / v.whole[True] < 2

    assert ward.index.equals(v.census.index[unfinished & (v.census["hospital"] == "H2.5")])
    assert ward["admission"].isna().any()
    assert (ward["los"] <= ward["lower"]).all()
    assert (ward["half gone"] <= ward["most gone"]).all()
    assert set(ward["over 14"][ward["los"] > 14]) == {1}
    assert "few stays on record are longer" in str(v.long_stayers[0].message)
    assert (v.later.diff().iloc[1:] > 0).all(axis=None)

    assert v.stays["hospital"].value_counts().idxmin() == "H0.1"
    assert any("H0.1" in str(w.message) and "too few" in str(w.message) for w in v.caught)
    assert len(v.truth) == unfinished.sum()
    assert 0.9 <= v.covered.mean() < 0.97
    error = np.sqrt((v.chances * (1 - v.chances)).sum())
    assert abs(v.chances.sum() - (v.truth > 14).sum()) < 3 * error
    assert v.naive_covered.mean() < 0.85

    week = np.random.default_rng(0).integers(1, 8, len(v.stays))
    short = v.stays.assign(los=np.minimum(v.stays["los"], week), discharged=v.stays["los"] <= week)
    with pytest.warns(musci.MusciWarning) as caught:
        intervals = musci.MuSCI(v.formula, short, site="hospital", target="H2.5").fit().predict()
    assert any("Follow-up is too short" in str(w.message) for w in caught)
    assert np.isinf(intervals["upper"]).mean() > 0.5
    assert np.isfinite(intervals["lower"]).all()
