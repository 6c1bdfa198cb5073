"""evaluate, balance, leave_one_out, sensitivity, compare and the summary."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.stats.proportion import proportion_confint

import musci
from musci import MusciError, MusciWarning


@pytest.fixture
def labelled(network):
    return network((400,), seed=9).dropna()


def test_evaluate_is_its_definition(fit, data, labelled):
    results = fit(data, "np.log(y) ~ x + z")
    _, lower, upper = results.predict(labelled, alpha=0.2).to_numpy().T
    y = labelled["y"].to_numpy()
    covered = (lower <= y) & (y <= upper)
    score = upper - lower + 10 * ((lower - y) * (y < lower) + (y - upper) * (y > upper))
    limits = proportion_confint(covered.sum(), len(y), method="wilson")
    expected = [len(y), covered.mean(), *limits, np.mean(upper - lower), score.mean()]
    assert_allclose(results.evaluate(labelled, alpha=0.2).loc["all"], expected)


def test_evaluate_by_groups_and_bins(fit, data, labelled):
    results = fit(data)
    groups = results.evaluate(labelled, by="group")
    assert_allclose(groups.loc["b"], results.evaluate(labelled.query("group == 'b'")).loc["all"])
    assert len(results.evaluate(labelled, by="x")) == 5
    edges = results.evaluate(labelled, by="x", bins=[0, 1, 9])
    assert edges["rows"].tolist()[1:] == [(labelled.x > 1).sum(), (labelled.x < 0).sum()]


@pytest.mark.filterwarnings("ignore:.* used in the fit")
def test_evaluate_says_which_rows_it_cannot_judge(fit, data):
    with pytest.warns(MusciWarning, match="are not judged"):
        table = fit(data).evaluate(data[data["site"] == "A"])
    assert table["rows"].item() == data.query("site == 'A'")["y"].count()


@pytest.mark.parametrize("method", ["adaptive", "fed2", "pooled"])
@pytest.mark.parametrize("split", [None, 0.5])
def test_cross_validation_finds_the_local_coverage_of_the_missing_rows(method, split):
    design = {"n_per_site": 4000, "errors": "heteroscedastic"}
    data = musci.datasets.paper_design(**design).query("site < 2")
    complete = musci.datasets.paper_design(**design, complete=True).query("site < 2")
    model = musci.MuSCI("y ~ x + I(x**2)", data, site="site", target=0, score="asr")
    results = model.fit(method=method, split=split)
    hidden = complete[(data["site"] == 0) & data["y"].isna()]
    estimate, truth = (results.evaluate(rows, "x", bins=[0, 0.2, 1]) for rows in (None, hidden))
    assert truth["coverage"].iloc[0] < 0.7
    spread = np.sqrt(truth.coverage * (1 - truth.coverage) * (1 / truth.rows + 1 / estimate.rows))
    assert ((estimate["coverage"] - truth["coverage"]).abs() < 3 * spread).all()


def test_balance_before_and_after(fit, network):
    data = network((1000, 1000, 1000))
    table, target = fit(data).balance, data[data["site"] == "A"]
    gap = data.dropna().query("site == 'B'")["x"].mean() - target[target["y"].isna()]["x"].mean()
    assert table.loc[("B", "x"), "before"] == pytest.approx(gap / target["x"].std(ddof=0))
    assert abs(table.loc[("B", "x"), "after"]) < 0.01
    assert abs(table.loc[("A", "x"), "after"]) < abs(table.loc[("A", "x"), "before"]) / 3


@pytest.mark.parametrize("method", ["fed2", "equal", "pooled", "target"])
def test_leaving_a_source_out_is_a_fit_without_it(fit, data, method):
    results = fit(data, method=method)
    expected = fit(data[data["site"] != "B"], method=method).threshold
    found = results.leave_one_out().loc["B", ["threshold", "change"]]
    assert_allclose(found, [expected, expected - results.threshold], atol=1e-9)


def test_leaving_out_the_only_source_leaves_the_target(fit, network):
    results = fit(network((300, 300)))
    assert results.leave_one_out()["threshold"].item() == pytest.approx(
        results.sites["threshold"].iloc[0], abs=2 * results.threshold_se
    )
    assert results.leave_one_out()["change"].item() != 0


def test_sensitivity_starts_from_the_ordinary_interval_and_widens(fit, data):
    results = fit(data)
    table = results.sensitivity([1, 1.5, 3])
    ordinary = table.loc[table["gamma"] == 1, ["prediction", "lower", "upper"]]
    assert_frame_equal(ordinary, results.predict())
    widths = (table["upper"] - table["lower"]).groupby(table["gamma"]).mean()
    assert (np.diff(widths) > 0).all()
    with pytest.raises(MusciError, match="at least 1"):
        results.sensitivity(0.5)


def test_compare_is_each_method_fitted_on_its_own(fit, data):
    table = fit(data, random_state=4).compare()
    for method, row in table.iterrows():
        results = fit(data, method=method, score=row["score"], random_state=4)
        intervals = results.predict()
        assert row["threshold"] == results.threshold
        assert row["width"] == pytest.approx((intervals["upper"] - intervals["lower"]).mean())


def test_the_summary_as_text_and_as_escaped_html(fit, data):
    results = fit(data.replace({"site": {"B": "<b>&"}}))
    text, html = str(results.summary()), results.summary()._repr_html_()
    assert "90% prediction intervals for y at A" in text
    assert f"{results.threshold:.4g}" in text
    assert "<b>&" in text
    assert "&lt;b&gt;&amp;" in html
    assert "<b>&" not in html


def test_the_data_sets():
    hidden, whole = (musci.datasets.hospital_network(complete=flag) for flag in (False, True))
    pd.testing.assert_frame_equal(hidden.dropna(), whole.loc[hidden["los"].notna()])
    design = musci.datasets.paper_design(20_000, "strong", "heteroscedastic", "weak")
    residual = design["y"] - 5 * design["x"] - design["x"] ** 2 - 7 * (design["site"] > 0)
    standard = (residual / np.log(design["x"]))[design["site"] < 2].dropna()
    assert standard.std() == pytest.approx(1, abs=3 / np.sqrt(2 * len(standard)))
    assert musci.datasets.azpro().shape == (3589, 6)
