"""Quantiles and chances, also of whole numbers, masses at zero and unfinished stays."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from musci import MusciError, MusciWarning

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
SURV = "Surv(y, left) ~ x"


def test_quantiles_are_calibrated(hospitals, fitted, error):
    below = [
        cdf(fitted(data).quantiles(LEVELS).to_numpy().T).mean(axis=1)
        for data, _, cdf in map(hospitals(sites=3, outcomes=100).draw, range(20))
    ]
    assert (np.abs(np.mean(below, axis=0) - LEVELS) < error(below)).all()


@pytest.mark.parametrize("whole", [False, True])
def test_quantiles_chances_and_one_sided_bounds_agree(hospitals, fitted, whole):
    data, *_ = hospitals().draw(0)
    data["y"] = data["y"].round() if whole else data["y"]
    results, one = fitted(data), {"x": [0.3]}
    quantiles = results.quantiles(np.arange(5, 96) / 100)
    assert (np.diff(quantiles, axis=1) >= 0).all()
    assert_allclose(quantiles[0.9], fitted(data, side="upper").predict()["upper"])
    assert_allclose(quantiles[0.2], fitted(data, side="lower").predict(alpha=0.2)["lower"])
    for level, value in results.quantiles(LEVELS, one).iloc[0].items():
        at_most = results.probability(one, below=value).item()
        assert at_most + results.probability(one, above=value).item() == pytest.approx(1)
        if whole:
            assert value.is_integer()
            assert results.probability(one, below=value - 0.01).item() < level <= at_most
        else:
            assert at_most == pytest.approx(level)


@pytest.mark.parametrize("whole", [False, True])
def test_a_mass_at_zero_has_its_chance(fitted, error, whole):
    gaps = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-1, 1, 900)
        zero = stats.norm.cdf(-0.2 - 0.5 * x)
        y = np.where(rng.random(900) < zero, 0, rng.gamma(1.5, 2, 900) * np.exp(x / 2))
        y = np.where(np.arange(900) < 100, np.nan, np.ceil(y) if whole else y)
        results = fitted(pd.DataFrame({"site": np.arange(900) // 300, "x": x, "y": y}))
        gap = results.probability(below=0).to_numpy() - zero[:100]
        gaps.append([gap[x[:100] < 0].mean(), gap[x[:100] > 0].mean()])
        assert (results.probability(below=-1e-9) == 0).all()
        assert (results.quantiles(0.1) == 0).all().all()
    assert (np.abs(np.mean(gaps, axis=0)) < error(gaps)).all()


@pytest.mark.parametrize("rate", [0.7, 12])
def test_whole_numbers_with_few_patterns_are_covered(fitted, error, rate):
    coverages, law = [], stats.poisson(rate + np.arange(2))
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.integers(2, size=1200)
        y = np.where(rng.random(1200) < 0.6, rng.poisson(rate + x), np.nan)
        data = pd.DataFrame({"site": np.arange(1200) // 400, "x": x, "y": y})
        _, lower, upper = fitted(data).predict({"x": [0, 1]}).to_numpy().T
        coverages.append(np.mean(law.cdf(upper) - law.cdf(lower - 1)))
    assert 0.9 - error(coverages) < np.mean(coverages) < 0.98


def test_bad_questions_are_refused(hospitals, fitted):
    data, *_ = hospitals().draw(0)
    results = fitted(data)
    for call, words in [
        (lambda: results.quantiles([0.5, 90]), "between 0 and 1; got 90"),
        (lambda: results.probability(), "either above= or below="),
        (lambda: results.probability(above="14"), "one number"),
        (lambda: results.predict(ongoing=True), "Surv"),
        (lambda: fitted(data, score="cqr").quantiles(0.5), "needs score='distribution'"),
        (lambda: fitted(data, score="distribution", method="pooled"), "cannot use score"),
    ]:
        with pytest.raises(MusciError, match=words):
            call()
    with pytest.warns(MusciWarning, match="quantiles at 0.999"):
        assert np.isposinf(results.quantiles(0.999)).all().all()


def cut(data, ends):
    left = (data["y"] <= ends).astype(float).where(data["y"].notna())
    return data.assign(y=np.minimum(data["y"], ends), left=left)


def test_unfinished_stays_and_new_patients_are_covered(hospitals, fitted, error):
    found = []
    for seed in range(20):
        data, stays, cdf = hospitals(sites=3, outcomes=150).draw(seed)
        rng = np.random.default_rng(seed + 1000)
        data = cut(data, rng.exponential(18 + 8 * data["x"] + 4 * data["site"]))
        intervals = fitted(data, SURV).predict()
        unfinished = data.loc[intervals.index, "left"] == 0
        _, lower, upper = intervals[~unfinished].to_numpy().T
        going = intervals[unfinished].assign(y=data["y"], whole=pd.Series(stays))
        assert (going["lower"] >= going["y"]).all()
        found.append(
            [
                np.mean(cdf(upper) - cdf(lower)),
                going["whole"].between(going["lower"], going["upper"]).mean(),
            ]
        )
    assert (np.abs(np.mean(found, axis=0) - 0.9) < error(found)).all()


def test_an_unfinished_stay_is_the_new_patients_given_the_time_so_far(hospitals, fitted):
    data, *_ = hospitals().draw(0)
    results = fitted(cut(data, np.random.default_rng(1).exponential(25, len(data))), SURV)
    row = {"x": [0.0], "y": [8.0], "left": [0]}
    with pytest.warns(MusciWarning, match="ongoing=True"):
        longer, so_far = (results.probability(row, above=days).item() for days in (14, 8))
    assert results.probability(row, above=14, ongoing=True).item() == pytest.approx(longer / so_far)
    assert results.probability(row, above=7, ongoing=True).item() == 1
    median = results.quantiles(0.5, row, ongoing=True).iloc[0, 0]
    assert results.probability(row, below=median, ongoing=True).item() == pytest.approx(0.5)


def test_short_follow_up_gives_infinite_upper_ends_and_sound_lower_ones(hospitals, fitted):
    data, _, cdf = hospitals(outcomes=400, between=0).draw(0)
    data = cut(data, 8.0)
    with pytest.warns(MusciWarning, match="Follow-up is too short to place"):
        assert np.isinf(fitted(data, SURV).predict({"x": [0.0, 1.0]})["upper"]).all()
    lower = fitted(data, SURV, side="lower").predict(data.loc[data["y"].isna(), ["x"]])["lower"]
    assert cdf(lower).mean() == pytest.approx(0.1, abs=3 * np.sqrt(0.09 / 400))


def test_other_scores_refuse_unfinished_stays(hospitals, fitted):
    data = cut(hospitals().draw(0)[0], 20.0)
    for options in ({"score": "cqr"}, {"method": "pooled"}, {"method": "fed2"}):
        with pytest.raises(MusciError, match=r"Surv\(\) needs score='distribution'"):
            fitted(data, SURV, **options)


def test_the_sources_supply_the_stays_that_the_target_has_not_followed(hospitals, fitted, error):
    coverages = []
    for data, _, cdf in map(hospitals(sites=3, outcomes=200, between=0).draw, range(6)):
        with pytest.warns(MusciWarning, match="Follow-up at the target ends at 4"):
            results = fitted(cut(data, np.where(data["site"] == 0, 4, np.inf)), SURV)
        _, lower, upper = results.predict(data.loc[data["y"].isna(), ["x"]]).to_numpy().T
        coverages.append(np.mean(cdf(upper) - cdf(lower)))
    assert 0.9 - error(coverages) < np.mean(coverages) < 0.95
    data = hospitals(outcomes=200).draw(0)[0]
    with pytest.warns(MusciWarning, match="None of the target's stays is finished"):
        fitted(cut(data, np.where(data["site"] == 0, 0.1, np.inf)), SURV, side="lower")


@pytest.mark.parametrize("bounds", [None, (None, 10)])
def test_a_mass_at_the_top_has_its_chance(hospitals, fitted, bounds):
    data, _, cdf = hospitals(outcomes=500, between=0).draw(0)
    data["y"] = data["y"].clip(upper=10)
    results = fitted(data, bounds=bounds)
    assert (results.probability(above=10) == 0).all()
    gaps = results.probability(below=9.999) - cdf(np.full(100, 10))
    assert gaps.abs().mean() < 3 * np.sqrt(0.25 / 500)


def test_unfinished_stays_do_not_make_the_targets_errors_look_small(hospitals, fitted):
    data, *_ = hospitals(sites=2, rows=4000, outcomes=4000, between=0).draw(0)
    ends = 6 + np.random.default_rng(1).exponential(6, len(data))  # cuts only the longer stays
    sites = fitted(cut(data, ends), "Surv(np.log(y), left) ~ x").sites
    own, theirs = sites["threshold"]
    assert abs(theirs - own) < 3 * np.hypot(*sites["threshold_se"])
