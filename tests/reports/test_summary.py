"""The summary's sentences hold the numbers that the results give."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import musci
from musci._reports import opening
from musci._results.record import Gain, Losses

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")


def said(results):
    return " ".join(str(results.summary()).split())


def figures(pattern, results):
    found = re.search(pattern.replace("#", r"(-?[\d,]+(?:\.\d+)?)"), said(results))
    assert found, said(results)
    return [float(text.replace(",", "")) for text in found.groups()]


def about(values):
    return pytest.approx(list(values), rel=0.006, abs=0.06)  # as rounded for reading


@pytest.fixture(scope="module")
def network():
    """Twenty sites, of which the target has five outcomes."""
    rows = musci.datasets.paper_design(400)
    rows["hospital"] = [f"S{at % 20}" for at in range(len(rows))]
    return rows.assign(y=rows["y"].drop(rows.query("hospital == 'S0'").dropna().index[5:]))


def test_it_opens_with_the_typical_interval_and_who_got_none(fit, data):
    lost = data.query("hospital == 'H01' and los != los").index[:7]
    results = fit(data.assign(age=data["age"].drop(lost)))
    found, text = results.predict(), said(results)
    medians = found[["lower", "upper", "prediction"]].median()
    assert figures("Typical los: # to #, with a prediction of #", results) == about(medians)
    assert f"{len(found) - 7} of the {len(found)} patients" in text
    assert "7 got none, for lack of a covariate (age in 7)" in text
    parts = ["Typical", "Borrowing", "Warning:", "Sites ---", "Covariates ---", "Model ---"]
    assert sorted(parts, key=text.index) == parts


@pytest.mark.parametrize("score", [None, "cqr"])
def test_the_gain_is_over_the_target_alone_with_the_same_score(fit, data, score):
    data = data.query("hospital <= 'H03'")
    results = fit(data, score=score)
    alone = results.with_method("target")
    assert alone._record.description.score == (score or "distribution")
    scores = [own.evaluate()["interval_score"].item() for own in (results, alone)]
    assert figures("interval score is #, against #", results) == about(scores)
    compared = results.compare()
    assert compared.loc[["adaptive", "target"], "interval_score"].tolist() == pytest.approx(scores)
    assert compared["score"].tolist() == [score or "distribution"] * 2 + [score or "cqr"] * 5
    assert "Borrowing" not in said(alone)


@pytest.mark.parametrize(
    ("gain", "words"),
    [
        (Gain(12, 10, Losses(16, 20, 2, 50)), "It helps. The held-out interval score is 16,"),
        (Gain(8, 10, Losses(24, 20, 2, 50)), "It does harm here."),
        (Gain(8, 10, Losses(16, 20, 5, 50)), "The target's 50 outcomes cannot tell"),
        (Gain(0, 0, Losses(0, 0, 0, 50)), "It makes no difference."),
        (Gain(8, 10), "The mean width is 8, against 10 from the target alone. That does not tell"),
        (Gain(8, np.inf), "The target alone has no finite interval"),
        (Gain(8, np.nan), "The target alone has no interval at all"),
        (Gain(np.inf, np.inf), "No gain to measure"),
        (Gain(np.inf, 8), "Some of these intervals are infinite"),
    ],
)
def test_the_gain_is_stated_honestly(results, gain, words):
    assert opening.facts(replace(results._record, gain=gain))["Borrowing"].startswith(words)


class Noisy(Ridge):
    fits = 0

    def fit(self, X, y):
        Noisy.fits += 1
        warnings.warn("did not converge", stacklevel=1)
        return super().fit(X, y)


def test_only_the_first_summary_fits_the_learner_and_it_does_so_quietly(fit, data, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        results = fit(data.query("hospital <= 'H02'"), "los ~ age", learner=Noisy())
    before = Noisy.fits
    with warnings.catch_warnings(record=True, action="always") as caught:
        share = figures("Learner Noisy, which earned #%", results)
        after = Noisy.fits
        results.summary()
        results.report(tmp_path / "page.html")
    assert not caught
    assert before < after == Noisy.fits
    assert share == [round(100 * results._record.description.learner_share)]
    assert "5 folds for learner=" in said(results)


def test_the_model_is_described_as_it_was_fitted(fit, results):
    free = fit(formula="los ~ age + severity")
    knots = len(free._record.model.spline.knots)
    assert f"cumulative probability model, with {knots} knots" in said(free)
    assert "Transform" not in said(free)
    assert "Transform log1p(los) changes nothing" in said(results)
    assert "folds" not in said(results)
    assert "5 folds" in said(results.with_method("fed2"))
    assert "7 of 7 sources answered. A site's weight is its share in the target's" in said(results)
    assert "shapes the model" not in said(results)
    assert not re.search("shapes the model|level and slopes", said(results.with_method("fed2")))
    assert "average over hospitals" not in said(results)


@pytest.mark.parametrize("name", ["one_target", "zero_or_one"])
def test_a_fit_of_format_2_is_described_as_it_was_made(name):
    stored = musci.load(Path(__file__).parents[1] / "files" / "release_0_2" / f"{name}.json")
    assert "each of those shapes the model, whatever its weight" in said(stored)
    assert not re.search("[Rr]isk|level and slopes|cumulative|changes nothing", said(stored))


def test_an_ordered_scale_shows_its_coding(fit, data, draw):
    grades = pd.cut(data["los"], [0, 4, 8, np.inf], labels=["short", "usual", "long"])
    results = fit(data.assign(grade=grades), "grade ~ severity")
    assert "Coding 0 = short, 1 = usual, 2 = long" in said(results)
    ax = draw(results, "distribution", above="usual")
    assert any(label.startswith("above usual") for label in ax.get_legend_handles_labels()[1])
    assert "above usual" in draw(results, "calibration", above="usual").get_xlabel()


def test_a_small_target_among_many_sites(fit, network):
    results = fit(network, "y ~ x", "S0")
    text, html = said(results), results.summary()._repr_html_()
    assert "The target alone has no finite interval" in text
    assert "its coverage is an average over hospitals" in text.partition("Warning")[0]
    shown = re.findall(r"^S\d+", str(results.summary()), re.MULTILINE)
    rest = results.sites.drop(shown)
    assert len(shown) == 6
    assert f"14 more sources, with {rest['weight'].sum():.0%} of the weight" in text
    assert all(f">{site}<" in html.partition("<details>")[2] for site in rest.index)


def test_groups_and_unfinished_stays(stays, ward):
    own, found = ward.query("hospital == 'H01'"), stays.predict()
    cut = own.query("done == 0 and los == los")
    assert figures("Unfinished # of the target's # stays", stays) == [len(cut), own["los"].count()]
    whole = found.loc[cut.index, ["lower", "upper"]].median()
    assert figures("for the whole stay is # to #", stays) == about(whole)
    assert "when follow-up stopped says nothing" in said(stays)
    assert "rounded outcomes are covered somewhat more often" in said(stays)
    for level, rows in own.groupby("admission"):
        new = found.loc[rows.index[rows["los"].isna()], ["lower", "upper"]].median()
        expected = [rows["done"].sum(), (rows["done"] == 0).sum(), *new]
        assert figures(f"admission = {level} # # # to #", stays) == about(expected)


def test_a_loaded_fit_of_stays_in_groups_has_the_same_summary(stays, tmp_path):
    stays.save(tmp_path / "fit.json")
    loaded = musci.load(tmp_path / "fit.json")
    assert loaded.summary()._repr_html_() == stays.summary()._repr_html_()
    assert [s.status for s in loaded._record.sites] == [s.status for s in stays._record.sites]
