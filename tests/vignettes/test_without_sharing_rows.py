"""What vignette 4 claims of its output."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pytest
from matplotlib import pyplot

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::musci.MusciWarning")]


def run(name):
    matplotlib.use("agg")
    names = runpy.run_path(str(Path(__file__).parents[2] / "vignettes" / name))
    pyplot.close("all")
    return SimpleNamespace(**names)


def test_without_sharing_rows():
    v = run("4_without_sharing_rows.py")
    assert v.first.waiting.keys() == {"H02", "H03", "H05", "H07"}
    assert (list(v.status.waiting), v.status.rounds) == (["H05"], 1)
    assert any("no reply from 'H05'" in str(warning.message) for warning in v.caught)
    assert v.typical.notna().all(axis=None)
    assert (v.network.sites["patients"] > 0).sum() == 4
    left_out, withheld = (str(warning.message) for warning in v.told["H03"])
    assert left_out.startswith("Left out 3 rows")
    assert "Counts: 'missing', 'left out'" in withheld
    assert "Curves of: 'severity'" in withheld
    sizes = v.files["kilobytes sent"]
    assert sizes.max() <= sizes.min() + 1
    weights = v.results.sites["weight"]
    assert weights["H05"] == 0
    assert weights["H07"] > 0
    assert "larger errors" in v.results.sites.loc["H07", "note"]
    assert v.results._described.gain.losses.own < v.results._described.gain.losses.alone
    assert v.results.sites.loc[["H02", "H03"], "note"].str.contains("agrees").all()
    assert (v.lost["mean shift of an end, days"] < 0.02 * v.lost["mean width, days"]).all()
