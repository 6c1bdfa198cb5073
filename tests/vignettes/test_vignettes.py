"""Run each vignette's cells, and check what its prose claims of their output."""

import os
from pathlib import Path
from types import SimpleNamespace

import jupytext
import matplotlib
import pytest
from matplotlib import pyplot

import musci
import r_bridge
from r_bridge import _session

FOLDER = Path(__file__).parents[2] / "vignettes"
# A warning would be printed on the page with no word of explanation.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::musci.MusciWarning")]


@pytest.fixture
def run(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)

    def cells(name):
        names = {"__name__": "__main__"}
        for cell in jupytext.read(FOLDER / name).cells:
            if cell.cell_type == "code":
                exec(compile(cell.source, name, "exec"), names)
                pyplot.close("all")
        assert not list(tmp_path.iterdir())
        return SimpleNamespace(**names)

    return cells


def test_every_vignette_is_run_here():
    source = "".join(path.read_text("utf-8") for path in Path(__file__).parent.glob("*.py"))
    names = [path.name for path in FOLDER.glob("*.py")]
    assert names
    assert [name for name in names if f'run("{name}")' not in source] == []


def test_first_analysis(run):
    v = run("1_first_analysis.py")
    sites, marks, new = v.results.sites, v.marks.iloc[0], v.answers
    assert sites.loc["H6.7", "observed"] == 85 < sites.loc["H6.7", "missing"]
    assert new["prediction"].between([2, 12], [5, 17]).all()
    assert 0.35 < new["over 14 days"].iloc[1] < 0.65
    assert (new["upper"] - new["prediction"] > 1.2 * (new["prediction"] - new["lower"])).all()
    own = sites.loc["H6.7"]
    assert sites["weight"].max() == own["weight"] < 0.5
    assert sites[1:]["weight"].corr(sites[1:]["observed"].astype(float)) > 0.8
    assert (sites["threshold"] > own["threshold"]).mean() > 0.5
    assert abs(v.results.threshold - own["threshold"]) < own["threshold_se"]
    assert marks["coverage_low"] < 0.9 < marks["coverage_high"]
    assert (v.stays["los"] - v.intervals["upper"]).max() > 14

    assert v.everyone.sites.loc["H0.1", "observed"] == 7
    assert v.everyone.sites["own_weight"].idxmin() == "H0.1"
    assert "an average over hospitals" in " ".join(str(v.everyone.summary()).split())
    # Equal tails on whole days: the ends themselves make up the excess.
    inner = v.missing.between(v.all_intervals["lower"], v.all_intervals["upper"], "neither")
    assert inner.mean() < 0.9 < v.covered.mean() < 0.95
    assert v.chances.sum() == pytest.approx((v.missing > 14).sum(), rel=0.15)


def test_choosing(run):
    v = run("2_choosing.py")
    assert v.overall["coverage"].between(0.87, 0.93).all()
    asr, default = (
        v.by_score[score].evaluate(v.unseen, "severity", bins=[0, 3, 5, 7, 12])["coverage"]
        for score in ("asr", "distribution")
    )
    assert asr.iloc[0] > 0.95
    assert asr.iloc[-1] < 0.8
    assert default.between(0.86, 0.94).all()
    assert v.overall["interval_score"].idxmin() == "distribution"

    scores = v.by_learner["interval_score"] / v.by_learner.loc["default", "interval_score"]
    assert scores["with boosting"] == pytest.approx(1, abs=0.05)
    assert scores["age only"] > 1.3

    measures, federated = v.methods[["width", "coverage"]], ["fed1", "fed2", "fed3", "equal"]
    ratios, scores = measures / measures.loc["fed1"], v.methods["interval_score"]
    assert 1 < scores["target"] / scores["adaptive"] < 1.1
    assert measures.loc[federated, "coverage"].max() < 0.87 < measures.loc["adaptive", "coverage"]
    assert (abs(ratios.loc[federated] - 1) < 0.05).all(axis=None)
    assert ratios.loc["pooled", "width"] > 1.2 * ratios.loc["adaptive", "width"] > 1.2
    assert measures.loc["adaptive", "coverage"] == pytest.approx(0.9, abs=0.03)
    sites = v.results.sites
    assert set(sites["discrepancy"].nlargest(2).index) == {"H07", "H08"}
    assert sites.loc[["H07", "H08"], "rating"].max() < 0.5
    assert sites.loc[["H07", "H08"], "weight"].min() > 0.03

    scores, coverage = (v.typical[name].unstack() for name in ("interval_score", "coverage"))
    assert scores.loc[1, ["adaptive", "pooled"]].max() < scores.loc[1, "alone"]
    assert coverage.loc[0.5, "pooled"] < 0.7
    assert scores.loc[0.5, "adaptive"] == pytest.approx(scores.loc[0.5, "alone"], rel=0.1)
    assert 0.85 < coverage.loc[0.5, "adaptive"] < coverage.loc[1, "adaptive"]


def check_from_r(v):
    assert v.widths.between(2.8, 3.8).all()
    assert next(iter(v.ensemble.weights_)) > 0.9
    assert (v.results.predict(v.new) - v.intervals["native, defaults"]).abs().max(axis=None) < 0.3


def test_from_r_says_what_it_skips_without_r(run, monkeypatch, capsys):
    def absent(*_, **__):
        raise musci.MusciError("R is not installed.")

    monkeypatch.setattr(_session, "call", absent)
    v = run("3_from_r.py")
    assert capsys.readouterr().out.count("SKIPPED") == 2
    assert isinstance(v.ensemble, musci.SuperLearner)
    check_from_r(v)


@pytest.mark.r
@pytest.mark.skipif(not os.environ.get("MUSCI_R_SOURCE"), reason="Set MUSCI_R_SOURCE to MuSCI.R.")
def test_from_r_with_r(run, capsys):
    v = run("3_from_r.py")
    assert "SKIPPED" not in capsys.readouterr().out
    assert v.parity.passed
    assert isinstance(v.ensemble, r_bridge.SuperLearner)
    check_from_r(v)


def test_checking_assumptions(run):
    v = run("5_checking_assumptions.py")
    sites, balance = v.results.sites, v.results.balance
    assert "poor overlap" in sites.loc["H06", "note"]
    assert sites.loc["H06", "weight"] == sites["weight"].min() < 0.02
    assert balance["after"].drop("H06").abs().max() < 0.12
    assert balance.loc[("H01", "severity"), "before"] < -0.2
    assert v.influence["change"].abs().max() < sites.loc["H01", "threshold_se"]

    flat, ours = (fit.evaluate(by="severity", bins=4) for fit in (v.flat, v.results))
    assert flat["coverage"].iloc[0] > 0.96
    assert flat["coverage_high"].iloc[-1] < 0.9 < ours["coverage_high"].min()

    assert v.marks["coverage"].iloc[0] == pytest.approx(0.9, abs=0.02)
    assert v.marks["coverage_high"].iloc[1] < 0.9
    assert v.by_gamma.loc[3, "covered"] >= 0.9
    assert 1.5 < v.by_gamma.loc[3, "width"] - v.by_gamma.loc[1, "width"] < 6


def test_a_model_to_report(run):
    v = run("7_a_model_to_report.py")
    overall = v.checked.overall
    assert (v.results.effects()["effect"] > 0).all()
    assert (v.results.heterogeneity["i2"] < 0.5).all()
    assert overall.loc["observed_over_expected", "low"] < 1
    assert overall.loc["observed_over_expected", "high"] > 1
    assert overall.loc["difference_alone", "high"] < 0
    assert overall.loc["difference_pooled", "low"] < 0 < overall.loc["difference_pooled", "high"]
    assert overall.loc["auc", "estimate"] < 0.65
