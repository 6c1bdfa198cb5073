"""One model for every kind of outcome, through the public interface."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from musci import MusciError, MusciWarning

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")
GRID = pd.DataFrame({"x": (np.arange(40) + 0.5) / 20 - 1})
FAR = pd.DataFrame({"x": [-30, -3, -1, 0, 1, 3, 30]})
SURV = "Surv(y, ended) ~ x"


def deaths(stays, seed=0):
    data, rng = stays(300, rows=1500, seed=seed)
    return data.assign(y=1 * (rng.random(len(data)) < expit(-3 + 2 * data["x"])))


def test_a_binary_outcome_has_one_risk(stays, fitted):
    results, new = fitted(deaths(stays)), pd.concat([GRID, FAR], ignore_index=True)
    risk, lower, upper = results.predict(new).to_numpy().T
    assert_allclose(risk, results.probability(new, above=0))
    assert ((risk > 0) & (risk < 1)).all()
    assert_array_equal(upper, risk > 0.05)
    assert_array_equal(lower, risk > 0.95)


def test_the_risk_is_near_the_truth(stays, fitted, error):
    truth = expit(-3 + 2 * GRID["x"].to_numpy())
    risks = np.array([fitted(deaths(stays, s)).predict(GRID)["prediction"] for s in range(12)])
    gaps = (risks - truth).reshape(12, 4, -1).mean(axis=2)
    assert (np.abs(gaps.mean(axis=0)) < error(gaps)).all()
    # The target's own logistic regression would lose 2 / (2 n) in log loss.
    losses = stats.entropy([truth, 1 - truth], np.stack([risks, 1 - risks], 1), axis=1).mean(axis=1)
    assert losses.mean() < 1 / 300 + error(losses)


def test_booleans_comparisons_and_any_two_numbers_are_one_outcome(stays, fitted):
    data, _ = stays()
    data.loc[:29, "y"] = np.nan
    long = (data["y"] > 10).astype("boolean").mask(data["y"].isna())
    expected = fitted(data.assign(y=long.astype(float))).predict()
    assert len(expected) == 30
    assert_allclose(fitted(data.assign(y=long)).predict(), expected)
    assert_allclose(fitted(data, "y > 10 ~ x").predict(), expected)
    assert_allclose(fitted(data.assign(y=1 + long.astype(float))).predict(), 1 + expected)
    assert_allclose(fitted(data.assign(y=3 + 4 * long.astype(float))).predict(), 3 + 4 * expected)
    opposite = fitted(data, "y <= 10 ~ x").predict()["prediction"]
    assert_allclose(opposite, 1 - expected["prediction"], atol=0.005)


def test_unordered_categories_are_refused(stays, fitted):
    data, rng = stays()
    with pytest.raises(MusciError, match="order"):
        fitted(data.assign(y=rng.choice(["home", "ward", "hospice"], len(data))))


def ordered(values, cuts):
    """The quantile and distribution functions of an ordered probit."""
    values, edges = np.array(values), np.r_[-np.inf, cuts, np.inf]
    return (
        lambda level, x: values[np.digitize(x + stats.norm.ppf(level), cuts)],
        lambda y, x: stats.norm.cdf(edges[np.searchsorted(values, y, "right")] - x),
    )


def cost(level, x):
    beyond = (level - expit(0.5 - x)) / expit(x - 0.5)
    return np.nan_to_num(stats.lognorm.ppf(beyond, 1, scale=np.exp(5 + x / 2))).round(2)


def cost_below(y, x):
    return (y >= 0) * (1 - expit(x - 0.5) * stats.lognorm.sf(y, 1, scale=np.exp(5 + x / 2)))


LAWS = {
    "one to ten": ordered(range(1, 11), np.linspace(-2.2, 0.8, 9)),
    "irregular": ordered([0, 1, 2, 7, 30], [-1, -0.3, 0.5, 1.3]),
    "counts": (
        lambda level, x: stats.nbinom.ppf(level, 2, expit(-0.5 - x)),
        lambda y, x: stats.nbinom.cdf(y, 2, expit(-0.5 - x)),
    ),
    "costs": (cost, cost_below),
}


def drawn(stays, law, seed):
    data, rng = stays(seed=seed)
    return data.assign(y=LAWS[law][0](rng.random(len(data)), data["x"].to_numpy()))


@pytest.mark.parametrize("law", LAWS)
def test_each_tail_holds_and_the_mean_is_right(stays, fitted, error, law):
    (quantile, cdf), x, tails, gaps = LAWS[law], GRID["x"].to_numpy(), [], []
    truth = quantile((np.arange(2000)[:, None] + 0.5) / 2000, x).mean(axis=0)
    for seed in range(10):
        mean, lower, upper = fitted(drawn(stays, law, seed)).predict(GRID).to_numpy().T
        tails.append([cdf(lower - 1e-6, x).mean(), 1 - cdf(upper, x).mean()])
        gaps.append((mean - truth).reshape(2, -1).mean(axis=1))
    assert (np.mean(tails, axis=0) < 0.05 + error(tails)).all()
    assert (np.abs(np.mean(gaps, axis=0)) < error(gaps)).all()


@pytest.mark.parametrize("law", ["one to ten", "irregular"])
def test_every_end_is_a_value_of_the_scale(stays, fitted, law):
    data, new = drawn(stays, law, 0), pd.concat([GRID, FAR], ignore_index=True)
    results = fitted(data)
    for alpha in (0.02, 0.1, 0.5):
        intervals = results.predict(new, alpha=alpha)
        assert set(intervals[["lower", "upper"]].to_numpy().flat) <= set(data["y"])
    assert intervals["prediction"].between(data["y"].min(), data["y"].max()).all()


@pytest.mark.parametrize("law", [*LAWS, None])
def test_the_prediction_is_the_mean_of_the_quantiles_under_any_transform(stays, fitted, law):
    data, new = drawn(stays, law, 0) if law else stays()[0], GRID[5::29]
    results = fitted(data)
    for formula in ("np.log1p(y) ~ x", "np.sqrt(y) ~ x"):
        assert_allclose(fitted(data, formula).predict(new), results.predict(new), rtol=1e-6)
    # The farthest quantiles are not given, so the chances stand for that tail.
    quantiles = results.quantiles(np.arange(10, 995, 10) / 1000, new).to_numpy()
    for row, (_, patient) in zip(quantiles, new.iterrows(), strict=True):
        one, beyond = {"x": [patient["x"]]}, row[-1] * np.geomspace(1, 10, 15)
        tail = np.trapezoid([results.probability(one, above=y).item() for y in beyond], beyond)
        expected = 0.01 * (row.sum() + (row[0] + row[-1]) / 2) + tail
        # A sum over levels a hundredth apart can miss half of one at each step of the outcome.
        slack = {"rel": 0.02, "abs": 0.005 * np.ptp(row)}
        assert results.predict(one)["prediction"].item() == pytest.approx(expected, **slack)


def test_a_heap_at_one_source_leaves_the_others(stays, fitted):
    data, rng = stays(40, sites=6, rows=100)
    data["y"] = np.ceil(data["y"])
    heaped = data["y"].mask((data["site"] == 1) & (rng.random(len(data)) < 0.75), 14)
    before, after = (fitted(rows) for rows in (data, data.assign(y=heaped)))
    assert_allclose(after.predict(GRID)["prediction"], before.predict(GRID)["prediction"], rtol=0.1)
    assert (after.probability(GRID, above=13) - after.probability(GRID, above=14)).max() < 0.08


def test_a_heap_at_the_target_has_its_chance(stays, fitted):
    data, rng = stays(200)
    data["y"] = data["y"].mask((data["site"] == 0) & (rng.random(len(data)) < 0.5), 14)
    results = fitted(data)
    chance = results.probability(GRID, above=13.999) - results.probability(GRID, above=14)
    assert chance.mean() == pytest.approx(0.5, abs=3 * np.sqrt(0.25 / 200))


def test_three_large_bills_do_not_spoil_the_intervals(stays, fitted):
    data = drawn(stays, "costs", 0).drop(range(50, 100))
    wild = data.copy()
    wild.loc[data["x"][:50].nlargest(3).index, "y"] = [8000.0, 15000, 30000]
    y = LAWS["costs"][0]((np.arange(2000)[:, None] + 0.5) / 2000, GRID["x"].to_numpy())

    def interval_score(rows):
        _, lower, upper = fitted(rows).predict(GRID).to_numpy().T
        return np.mean(upper - lower + 20 * abs(y - y.clip(lower, upper)))

    assert interval_score(wild) < 2 * interval_score(data)


def test_a_mass_follows_its_own_cause(stays, fitted):
    data, rng = stays(1500, rows=1500)
    data["z"], free = rng.normal(size=len(data)), (28 - np.ceil(data["y"] / 2)).clip(0)
    data["y"] = free.mask(rng.random(len(data)) < expit(-1.3 + data["z"]), 0)
    results, new = fitted(data, "y ~ x + z"), {"x": [0, 0], "z": [-1.3, 1.3]}
    dead = results.probability(new, below=0)
    assert_allclose(dead, expit([-2.6, 0]), atol=0.04)
    survivors = free[data["x"].abs() < 0.2].mean()
    assert_allclose(results.predict(new)["prediction"] / (1 - dead), survivors, rtol=0.02)


def test_one_positive_cost_is_not_taken_for_the_unit(stays, fitted):
    data, rng = stays(25)
    paid = (rng.random(len(data)) < 0.15) & (data["site"] > 0)
    data["y"] = (100 * data["y"]).round(2).where(paid, 0)
    data.loc[3, "y"] = 1374.2
    assert fitted(data).quantiles(0.96, data[:25]).nunique().item() > 10


def test_tenths_in_single_precision_give_tenths(stays, fitted):
    data = stays()[0].round({"y": 1})
    double, single = (fitted(data.astype({"y": t})).predict(GRID) for t in (float, "float32"))
    assert_allclose(double[["lower", "upper"]], double[["lower", "upper"]].round(1))
    assert_allclose(single, double, rtol=1e-5)


def test_fresh_admissions_add_no_effective_size(stays, fitted):
    data = stays(6)[0].assign(ended=1)
    new = pd.DataFrame({"site": 0, "x": np.linspace(-1, 1, 60), "y": 0.01, "ended": 0})
    before, after = (
        fitted(rows, SURV) for rows in (data, pd.concat([data, new], ignore_index=True))
    )
    sizes = [results.sites["effective_size"].iloc[0] for results in (before, after)]
    assert sizes[1] == pytest.approx(sizes[0], abs=1)
    assert_allclose(after.predict(GRID), before.predict(GRID), rtol=0.1)


def test_a_stay_longer_than_any_on_record_is_warned_of(stays, fitted):
    data, rng = stays()
    ends = rng.uniform(0, 60, len(data))
    results = fitted(data.assign(y=np.minimum(data["y"], ends), ended=data["y"] <= ends), SURV)
    with pytest.warns(MusciWarning, match="few stays on record"):
        found = results.predict({"x": [0], "y": [100], "ended": [0]}, ongoing=True).iloc[0]
    assert 100 <= found["lower"] < found["prediction"] < found["upper"]
    with warnings.catch_warnings(action="error"):
        results.predict({"x": [0], "y": [5], "ended": [0]}, ongoing=True)


def test_a_stay_that_has_just_begun_has_the_mean_on_admission(stays, fitted):
    data = stays()[0].assign(ended=1)
    data["y"] = data["y"].clip(upper=12)
    data.loc[::10, ["y", "ended"]] = 1, 0
    results = fitted(data, SURV, bounds=(0, 12))
    begun = results.predict({"x": [0.8], "y": [0.0], "ended": [0]}, ongoing=True)
    assert_allclose(begun, results.predict({"x": [0.8]}), rtol=0.005)
    assert 9 < begun["prediction"].item() < 11.5  # the truth is 10.5
