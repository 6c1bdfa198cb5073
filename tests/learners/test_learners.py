"""The user's learners and scores, and parallel work."""

import io
import sys
import time

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from distributed import Client
from joblib import parallel_config
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import musci
from musci import MusciError, _parallel


def width(results):
    intervals = results.predict()
    return (intervals["upper"] - intervals["lower"]).mean()


@pytest.mark.parametrize("learner", [LinearRegression(), sm.families.Gaussian()])
@pytest.mark.parametrize("split", [None, 0.5])
def test_a_linear_learner_is_the_default(fit, data, learner, split):
    options = {"score": "asr", "method": "fed2", "split": split}
    assert_allclose(fit(data, learner=learner, **options).predict(), fit(data, **options).predict())


@pytest.mark.parametrize(
    "options",
    [
        {"learner": sm.families.Poisson()},
        {"learner": sm.families.Gaussian(sm.families.links.InversePower())},
        {"scale": sm.families.Gamma(sm.families.links.Log()), "score": "local_asr"},
        {"scale": LinearRegression()},
        {"propensity": sm.families.Binomial(sm.families.links.Probit())},
        {"propensity": LogisticRegression(), "cdf": LogisticRegression()},
        {"cdf": sm.families.Binomial()},
        {"cdf": DecisionTreeRegressor(max_depth=2)},
    ],
)
@pytest.mark.parametrize("method", ["adaptive", "fed2"])
def test_any_nuisance_can_be_replaced(fit, network, options, method):
    assert 2.8 < width(fit(network((500, 200)), method=method, folds=3, **options)) < 4.2


def test_a_scale_is_positive_even_if_its_learner_is_not(fit, data):
    results = fit(data, score="local_asr", scale=DummyRegressor(strategy="constant", constant=-1))
    assert 2.8 < width(results) < 4.2


def test_a_flexible_learner_wins_the_stack_on_a_curve_and_still_covers(fit, network):
    data = network((1500, 300))
    noise = np.random.default_rng(1).normal(size=len(data))
    complete = data.assign(y=4 * np.sin(5 * data["x"]) + noise)
    hidden = complete.assign(y=complete["y"].where(data["y"].notna()))
    results = fit(hidden, "y ~ x", learner=DecisionTreeRegressor(min_samples_leaf=15))
    assert width(results) < 0.7 * width(fit(hidden, "y ~ x"))
    held_back = complete[(data["site"] == "A") & data["y"].isna()]
    assert results.evaluate(held_back)["coverage"].item() > 0.9 - 3 * 0.3 * np.sqrt(2 / 750)


def test_a_useless_learner_loses_the_stack(fit, data):
    assert width(fit(data, learner=DummyRegressor())) == pytest.approx(width(fit(data)), rel=0.1)


class Counting(RegressorMixin, BaseEstimator):
    fits = 0

    def fit(self, X, y):
        Counting.fits += 1
        self.mean_ = np.mean(y)
        return self

    def predict(self, X):
        return np.full(len(X), self.mean_)


@pytest.mark.parametrize(
    ("method", "score", "split", "counts"),
    [
        ("adaptive", None, None, (10, 5, 5, 30)),
        ("adaptive", "cqr", None, (15, 5, 5, 25)),
        ("target", None, None, (5, 5, 5, 25)),
        ("fed2", None, None, (15, 15, 5, 75)),
        ("pooled", None, None, (5, 5, 10, 25)),
        ("fed2", None, 0.5, (18, 18, 1, 15)),
    ],
)
def test_the_number_of_fits_is_as_documented(fit, network, method, score, split, counts):
    data = network((600, 200, 200))
    for role, count in zip(("learner", "scale", "propensity", "cdf"), counts, strict=True):
        Counting.fits = 0
        fit(data, method=method, score=score, split=split, **{role: Counting()}).predict(alpha=0.2)
        assert Counting.fits == count, role


def test_a_target_with_under_a_tenth_of_the_outcomes_fits_the_learner_less_often(fit, network):
    Counting.fits = 0
    fit(network((100, 1500)), learner=Counting())
    assert Counting.fits == 5 + 1


def test_a_binomial_learner_refuses_outcomes_outside_0_to_1(fit, data):
    with pytest.raises(MusciError, match="needs outcomes from 0 to 1, but the site 'A' has 2"):
        fit(data, learner=sm.families.Binomial())
    shares = fit(data.assign(y=data["y"] / 40), learner=sm.families.Binomial(), score="cqr")
    assert 2.8 < 40 * width(shares) < 4.2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"learner": LinearRegression()}, "Rows stay at their sites"),
        ({"score": "cqr"}, "fewer than min_cell = 11 missing outcomes"),
    ],
)
def test_what_the_rules_between_sites_change_is_said_once_and_summarised(fit, data, options, words):
    data = data.drop(data.index[(data["site"] == "A") & data["y"].isna()][8:])
    with pytest.warns(musci.MusciWarning) as caught:
        results = fit(data, min_cell=11, **options)
    assert sum(words in str(warning.message) for warning in caught) == 1
    assert words in " ".join(str(results.summary()).split())


def test_a_learner_that_fails_is_named(fit, data):
    with pytest.raises(MusciError, match="The DecisionTreeRegressor given as learner= failed"):
        fit(data, learner=DecisionTreeRegressor(max_depth=-1))
    with pytest.raises(MusciError, match="learner= needs a regressor"):
        fit(data, learner=LogisticRegression())


def test_super_learner_weighs_its_default_learners_by_merit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 2))
    line = musci.SuperLearner(folds=3).fit(X, 3 * X[:, 0] + rng.normal(size=150))
    ring = musci.SuperLearner(folds=3).fit(X, np.abs(X[:, 0]) > 0.7)
    assert line.weights_[2] < 0.3
    assert ring.weights_[2] > 0.7
    assert_allclose([line.weights_.sum(), ring.weights_.sum()], 1)
    assert_allclose(ring.predict([[0, 0], [3, 0]]), [0, 1], atol=0.2)


def test_super_learner_serves_every_role(fit, network):
    stack = musci.SuperLearner(
        [sm.families.Gaussian(), DecisionTreeRegressor(max_depth=1)], folds=2
    )
    roles = dict.fromkeys(("learner", "scale", "propensity", "cdf"), stack)
    assert 2.8 < width(fit(network((500, 200)), folds=2, **roles)) < 4.2


class OwnResidual:
    def fit(self, X, y):
        self.model = LinearRegression().fit(X, y)

    def predict(self, X):
        return self.model.predict(X)

    def score(self, X, y):
        return np.abs(y - self.predict(X))

    def interval(self, X, threshold):
        return self.predict(X) - threshold, self.predict(X) + threshold


@pytest.mark.parametrize("split", [None, 0.5])
def test_the_users_own_score(fit, data, split):
    own = fit(data, score=OwnResidual(), split=split)
    built_in = fit(data, score="asr", split=split)
    for method in ("target", "pooled", "fed2"):
        theirs, ours = own.with_method(method), built_in.with_method(method)
        assert_allclose(theirs.predict(), ours.predict())
        assert_allclose(theirs.evaluate(), ours.evaluate())
    assert own.sites["weight"].iloc[1:].sum() > 0.2
    assert width(own) == pytest.approx(width(built_in), rel=0.1)


@pytest.mark.slow
def test_workers_and_a_dask_cluster_give_the_same_numbers(fit, data):
    def intervals(**options):
        results = fit(data, learner=RandomForestRegressor(3), folds=2, **options)
        return pd.concat([results.predict(), results.with_method("fed2").predict()])

    expected = intervals()
    assert_frame_equal(intervals(n_jobs=2), expected, check_exact=True)
    cluster = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with Client(host="127.0.0.1", **cluster) as client, parallel_config(backend="dask"):
        assert_frame_equal(intervals(n_jobs=-1), expected, rtol=1e-12)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(_parallel, "PROGRESS_DELAY", 0)
    _parallel.run(time.sleep, [(0,)] * 2, None, "Waiting")
    assert ("Waiting" in stream.getvalue()) == terminal
