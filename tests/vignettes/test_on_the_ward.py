"""What the prose of the vignette on the ward claims."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pytest
from matplotlib import pyplot
from scipy.stats import binom


def run(name):
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "vignettes" / name)))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::musci.MusciWarning")
def test_on_the_ward_today():
    matplotlib.use("agg")
    v = run("6_on_the_ward_today.py")
    drawn = {line.get_linestyle(): line.get_ydata() for line in pyplot.gca().lines}
    pyplot.close("all")
    assert len(v.stays) == 600
    assert v.beds.index[0].day_name() == "Tuesday"
    assert v.leaving.index.equals(v.census.index[v.census["discharged"].isna()])
    assert "For 1 unfinished stay" in str(v.long_stayers[0].message)
    assert v.covered.sum() >= binom.ppf(0.01, len(v.leaving), 0.9)

    assert v.beds["prediction"].idxmin().day_name() == "Sunday"
    assert ((v.beds["lower"] <= v.in_use) & (v.beds["upper"] >= v.in_use)).sum() >= 6
    assert list(drawn["--"]) == v.staying["prediction"].tolist()
    week = v.staying.iloc[-1]
    assert week["lower"] <= v.remained <= week["upper"] < v.long_stays

    (warning,) = v.caught
    assert "The beds count 1 patient with a covariate missing" in str(warning.message)
    assert v.updated.index.equals(v.beds.index[1:5])
