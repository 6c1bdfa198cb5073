"""Input that leaves little to estimate gets a sensible answer or a clear refusal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from musci import MusciError, MusciWarning, datasets
from musci._model.spline import Spline

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")
PAPER = "y ~ x + I(x**2)"
NEW = pd.DataFrame({"x": [-1.0, 0.0, 1.0]})


def at_target(data, values):
    return data.assign(y=data["y"].mask(data["site"] == 0, values))


def first(data, *values):
    return data.assign(y=np.r_[values, data["y"][len(values) :]])


def only(data, count):
    return data.assign(y=data["y"].mask((data["site"] == 0) & (data.index >= count)))


CHANGES = {
    "constant": lambda d: d.assign(y=3.7),
    "constant at the target": lambda d: at_target(d, 5.0),
    "constant at the sources": lambda d: d.assign(y=d["y"].where(d["site"] == 0, 5.0)),
    "a constant for each site": lambda d: d.assign(y=1.0 * d["site"]),
    "no events": lambda d: d.assign(y=0),
    "only events": lambda d: d.assign(y=True),
    "one event": lambda d: first(d.assign(y=0), 1),
    "no events at the target": lambda d: at_target(d.assign(y=1 * (d["y"] > 12)), 0),
    "separation": lambda d: d.assign(y=d["x"] > 0),
    "no noise": lambda d: d.assign(y=2 * d["x"]),
    "one outcome": lambda d: only(d, 1),
    "two outcomes": lambda d: only(d, 2),
    "two equal outcomes": lambda d: only(first(d, 4, 4), 2),
    "a wild outcome": lambda d: first(d, 1e12),
    "a wild negative outcome": lambda d: first(d, -1e12),
    "a wild covariate": lambda d: d.assign(x=np.r_[1e9, d["x"][1:]]),
    "a wild covariate at a source": lambda d: d.assign(x=np.r_[d["x"][1:], 1e9]),
    "a constant covariate": lambda d: d.assign(x=0.1),
    "tiny outcomes": lambda d: d.assign(y=1e-30 * d["y"]),
    "outcomes far from zero": lambda d: d.assign(y=1e6 + d["y"]),
    "sites far apart": lambda d: d.assign(y=d["y"] + 1e4 * d["site"]),
}
REFUSED = {("one outcome", 1): "one observed outcome"}


def require_sense(results, new=NEW):
    intervals = results.predict(new)
    assert np.isfinite(intervals["prediction"]).all()
    assert (intervals["lower"] <= intervals["upper"]).all()
    quantiles = results.quantiles([0.1, 0.5, 0.9], new).to_numpy()
    assert (quantiles[:, :-1] <= quantiles[:, 1:]).all()
    assert results.probability(new, above=0.5).between(0, 1).all()
    assert results.sites["weight"].sum() == pytest.approx(1)
    assert "nan" not in str(results.summary()).lower().split()
    return intervals


@pytest.mark.parametrize("sites", [1, 4])
@pytest.mark.parametrize("change", CHANGES)
def test_there_is_an_answer_or_a_refusal(stays, fitted, change, sites):
    data = CHANGES[change](stays(60, sites, 80)[0])
    if (change, sites) in REFUSED:
        with pytest.raises(MusciError, match=REFUSED[change, sites]):
            fitted(data)
        return
    results, own = fitted(data), data[data["site"] == 0].dropna()
    require_sense(results)
    intervals = results.predict(own[["x"]])
    assert (intervals["prediction"] - own["y"]).abs().median() < 0.05 + np.ptp(
        1.0 * data["y"].dropna()
    )
    assert own["y"].astype(float).between(intervals["lower"], intervals["upper"]).mean() > 0.8


def test_a_constant_outcome_is_predicted_exactly(stays, fitted):
    assert_allclose(fitted(stays()[0].assign(y=3.7)).predict(NEW), 3.7)


def test_no_events_anywhere_give_a_small_risk(stays, fitted):
    intervals = fitted(stays()[0].assign(y=False)).predict(NEW)
    assert intervals["prediction"].between(1e-6, 3 / 100).all()
    assert (intervals["upper"] == 0).all()


@pytest.mark.parametrize("row", [0, -1], ids=["target", "source"])
@pytest.mark.parametrize("value", [999, 1e9, -999])
def test_one_wild_outcome_moves_the_ends_little(stays, fitted, row, value):
    data, _ = stays()
    expected = fitted(data).predict(NEW)[["lower", "upper"]]
    data.loc[data.index[row], "y"] = value
    found = fitted(data).predict(NEW)
    assert_allclose(found["upper"], expected["upper"], rtol=0.3)
    if value > 0 or row:
        assert_allclose(found["lower"], expected["lower"], rtol=0.3)
    else:  # the target has shown that zero is no floor, but the ends stay near the other outcomes
        assert found["lower"].between(-expected["upper"], expected["lower"] * 1.3).all()


def test_with_no_covariates_the_ends_are_quantiles(stays, fitted):
    data, _ = stays(1000)
    _, *ends = require_sense(fitted(data, "y ~ 1")).iloc[0]
    below = [(data["y"][:1000] < end).mean() for end in ends]
    assert_allclose(below, [0.05, 0.95], atol=3 * np.sqrt(0.05 * 0.95 / 1000))


@pytest.mark.parametrize("sites", [1, 4])
def test_stays_that_are_all_unfinished_are_refused(stays, fitted, sites):
    with pytest.raises(MusciError, match="finished"):
        fitted(stays(sites=sites)[0].assign(ended=0), "Surv(y, ended) ~ x")


def test_the_sources_stand_in_if_no_stay_at_the_target_has_finished(stays, fitted):
    data, _ = stays()
    data = at_target(data, 0.5).assign(ended=data["site"] > 0)
    intervals = require_sense(fitted(data, "Surv(y, ended) ~ x"))
    assert_allclose(intervals["prediction"], np.exp(2.125 + 0.7 * NEW["x"]), rtol=0.2)


def test_collinear_columns_change_little(stays, fitted):
    data, _ = stays()
    found = require_sense(fitted(data, "y ~ x + I(2 * x) + I(1 - x)"))
    assert_allclose(found, fitted(data).predict(NEW), rtol=0.05)


@pytest.mark.parametrize(("sites", "binary"), [(1, False), (1, True), (2, False), (2, True)])
def test_more_columns_than_rows(stays, fitted, sites, binary):
    data, rng = stays(25, sites, 25)
    noise = pd.DataFrame(rng.normal(size=(len(data) + 50, 30))).add_prefix("z")
    data = data.join(noise).assign(y=data["y"] > 8 if binary else data["y"])
    intervals = require_sense(fitted(data, "y ~ ."), noise[-50:].assign(x=0.0))
    assert data["y"].mean() / 3 < intervals["prediction"].median() < 3 * data["y"].mean()


@pytest.mark.parametrize("seed", range(8))
def test_sources_in_other_units_leave_the_target_its_own_fit(stays, fitted, seed):
    """Without overlap, a knot of the network is one of the target's but for rounding error."""
    data, rng = stays(target=60, sites=5, seed=seed)
    y = (10 + data["x"] + rng.normal(size=len(data))) * np.where(data["site"], 24, 1)
    results = fitted(data.assign(y=y))
    assert_allclose(results.predict(NEW)["prediction"], 10 + NEW["x"], atol=1)


@pytest.mark.parametrize("outcomes", [8, 60])
def test_setting_the_sources_aside_is_told_even_if_no_interval_is_left(stays, fitted, outcomes):
    data, rng = stays(target=outcomes, sites=5)
    y = (10 + data["x"] + rng.normal(size=len(data))) * np.where(data["site"], 24, 1)
    with pytest.warns(MusciWarning, match="none of it was used"):
        results = fitted(data.assign(y=y))
    assert np.isinf(results.threshold) == (outcomes == 8)


def test_knots_that_the_log_cannot_tell_apart_are_no_jump():
    """Outcomes that crowd a limit, as in the paper's design, give knots one rounding apart."""
    knots = np.array([25.0, np.nextafter(26.0, 0), 26.0, 26.0])
    spline = Spline(knots, shift=2.6, anchor=0)
    assert spline.places[1] == spline.places[2]
    assert (spline.lengths > 0).tolist() == [True, True, False]


def crowded(seed, outcomes, shift="strong"):
    """Under a shift, the sources' patients crowd toward x = 1, where the errors vanish."""
    data = datasets.paper_design(1000, shift, "heteroscedastic", complete=True, random_state=seed)
    hidden = np.where(data["site"] == 0, data.index >= outcomes, data.index % 2 == 0)
    return data.assign(y=data["y"].mask(hidden))


@pytest.mark.parametrize("seed", [4, 40, 42])
def test_an_absurd_prior_does_not_hold_the_target_far_from_its_own_fit(fitted, seed):
    data = crowded(seed, 20)
    together, alone = (fitted(d, PAPER).predict() for d in (data, data.query("site == 0")))
    assert (together.eval("upper - lower") / alone.eval("upper - lower")).median() < 1.25


@pytest.mark.parametrize("seed", [2, 23])
def test_an_outcome_far_beyond_crowded_knots_does_not_throw_a_source(fitted, seed):
    data = crowded(seed, 0)
    assert fitted(data, PAPER).predict()["prediction"].abs().median() < 5 * data["y"].abs().max()


@pytest.mark.parametrize(
    ("outcomes", "shift", "told"), [(0, "strong", True), (1, "weak", True), (0, "none", False)]
)
def test_a_small_target_is_told_if_its_sources_are_unlike_one_another(
    fitted, outcomes, shift, told
):
    with pytest.warns(MusciWarning) as caught:
        fitted(crowded(0, outcomes, shift), PAPER)
    assert any("differ more from one another" in str(w.message) for w in caught) == told


def test_a_target_set_apart_from_its_sources_is_fitted_as_if_alone(stays, fitted):
    data, rng = stays(target=60, sites=5)
    y = (10 + data["x"] + rng.normal(size=len(data))) * np.where(data["site"], 24, 1)
    results = fitted(data.assign(y=y))
    assert results.sites["weight"].iloc[0] == 1
    alone = fitted(data.assign(y=y).query("site == 0"))
    assert_allclose(results._record.model.spline.knots, alone._record.model.spline.knots)


@pytest.mark.parametrize("outcomes", [0, 100])
def test_the_end_of_follow_up_is_no_limit_of_the_stays(stays, fitted, outcomes):
    data, _ = stays(target=100, sites=5)
    days = np.ceil(data["y"].mask(data["site"] == 1, data["y"].clip(upper=7)))
    data = only(data.assign(y=days.clip(upper=7), ended=days <= 7), outcomes)
    results = fitted(data, "Surv(y, ended) ~ x")
    assert results.probability(NEW, above=7).iloc[1] == pytest.approx(0.54, abs=0.2)


@pytest.mark.parametrize("typo", [3.7, 370])
def test_a_wild_outcome_is_fenced_however_far_the_rest_lie_from_zero(stays, fitted, typo):
    data, rng = stays(target=50)
    data = data.assign(y=37 + 0.3 * data["x"] + 0.3 * rng.normal(size=len(data)))
    assert_allclose(fitted(first(data, typo)).predict(NEW), fitted(data).predict(NEW), atol=0.15)


def test_a_site_without_events_is_not_read_backwards_under_a_coding_of_1_and_2(stays, fitted):
    data, rng = stays(target=60, sites=9, rows=60)
    events = (rng.random(len(data)) < 0.04) & (data["site"] % 3 > 0)
    with pytest.warns(MusciWarning, match="write a comparison: y == 2"):
        results = fitted(data.assign(y=1.0 + events))
    assert results.probability(NEW, above=1).max() < 0.08
    assert results.predict(NEW)["lower"].min() == 1


def test_a_large_offset_does_not_make_the_outcomes_one_value(stays, fitted):
    data, _ = stays()
    moved = fitted(data.assign(y=data["y"] + 1.7e9)).predict(NEW) - 1.7e9
    assert_allclose(moved["upper"], fitted(data).predict(NEW)["upper"], rtol=0.2)
