"""Learners that arrive fitted, frozen, unseeded, or asking for columns by name."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import musci
from musci import MusciError

links = sm.families.links


def stays(seed=0, rows=300):
    """Skewed stays that grow exponentially with x; every third is missing."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, rows))
    y = rng.gamma(3, np.exp(1 + x + 0.2 * z) / 3)
    y[::3] = np.nan
    return pd.DataFrame({"x": x, "z": z, "y": y, "site": np.resize(["A", "B"], rows)})


def fit(learner, data=None, score="cqr", role="learner", **options):
    """The results, and musci's warnings."""
    data = stays() if data is None else data
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = musci.MuSCI(
            "y ~ x + z", data, site="site", target="A", score=score, **{role: learner}
        )
        results = model.fit(folds=2, **options)
    return results, [str(w.message) for w in caught if w.category is musci.MusciWarning]


def count(text, messages):
    return sum(text in message for message in messages)


def trained(estimator, data, columns=("x", "z")):
    return estimator.fit(data.dropna()[list(columns)], data.dropna()["y"])


@pytest.mark.parametrize(
    "wrap",
    [lambda m: m, lambda m: make_pipeline(StandardScaler(), m), lambda m: musci.SuperLearner([m])],
)
def test_a_fitted_model_is_refitted_and_the_user_is_told_once(wrap):
    used, told = fit(wrap(trained(LinearRegression(), stays(1))))
    fresh, quiet = fit(wrap(LinearRegression()))
    assert (count("already fitted", told), count("already fitted", quiet)) == (1, 0)
    assert_array_equal(used.predict(), fresh.predict())


@pytest.mark.parametrize(
    "estimator",
    [
        RandomForestRegressor(5, random_state=0),
        make_pipeline(StandardScaler(), DecisionTreeRegressor(random_state=0)),
        KNeighborsRegressor(3),
    ],
)
@pytest.mark.parametrize(
    "wrap", [lambda m: m, lambda m: VotingRegressor([("m", m)]), lambda m: musci.SuperLearner([m])]
)
def test_a_frozen_model_that_saw_the_rows_is_found_out(estimator, wrap):
    for seed, leaks in ((0, 1), (1, 0)):
        _, told = fit(wrap(FrozenEstimator(trained(estimator, stays(seed)))), method="target")
        assert count("is frozen", told) == 1
        assert count("this table's own rows", told) == leaks
        assert count("already fitted", told) == 0


def test_a_frozen_model_gets_its_columns_in_its_own_order():
    model, new = trained(LinearRegression(), stays(1), ("z", "x")), stays(2)
    results, _ = fit(FrozenEstimator(model), score="asr", method="target")
    assert_allclose(results.predict(new[["x", "z"]])["prediction"], model.predict(new[["z", "x"]]))
    other = trained(LinearRegression(), stays(1).assign(age=1.0), ("x", "age"))
    with pytest.raises(MusciError, match=r"columns x, z: .* 'age', which the formula lacks"):
        fit(FrozenEstimator(other))


class FirstColumn:
    def fit(self, X, y):
        self.line = np.polyfit(X[:, 0], y, 1)

    def predict(self, X):
        return np.polyval(self.line, X[:, 0])


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: musci.SuperLearner([m], folds=2)])
@pytest.mark.parametrize("method", ["adaptive", "pooled"])
def test_columns_by_name_or_by_position(wrap, method):
    by_name = make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    named, indexed = (fit(wrap(m), method=method)[0] for m in (by_name, FirstColumn()))
    assert_allclose(named.predict(), indexed.predict(), atol=1e-8)


@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=KFold(2, shuffle=True), tol=1e-2),
        GridSearchCV(DecisionTreeRegressor(), {"max_depth": [1, 3]}, cv=ShuffleSplit(1)),
        RandomForestRegressor(2, random_state=np.random.RandomState(1)),
        RandomForestRegressor(2, random_state=np.random.mtrand._rand),
    ],
)
def test_no_random_state_is_read_or_changed(learner):
    before, found = repr(learner), []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        found.append(fit(learner, method="target")[0].predict())
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
    assert_array_equal(*found)
    assert repr(learner) == before


@pytest.mark.parametrize("method", ["adaptive", "target"])
@pytest.mark.parametrize(
    ("family", "invalid"),
    [
        (sm.families.Gamma(links.Log()), None),
        (sm.families.Poisson(), 0),
        (sm.families.Gamma(), 1),
        (sm.families.Gamma(links.Identity()), None),
    ],
)
def test_a_positive_family_gives_plausible_stays(family, invalid, method):
    data, new = stays(), pd.DataFrame({"x": np.linspace(-8, 8, 200), "z": 0.0})
    if invalid != 1:  # nearly a line, so that the line earns a share of the blend
        data["y"] = (data["y"] * np.exp(-data["x"]) + 3 * data["x"] + 6).clip(0.5)
    results, told = fit(family, data, score="asr", method=method)
    with warnings.catch_warnings(action="ignore"):
        predictions = results.predict(new)["prediction"]
    assert predictions.gt(0).all()
    assert predictions.le(2 * data["y"].max() * (1 + 1e-12)).all()
    assert invalid is None or count("fits badly", told) == invalid


def test_a_bounded_family_is_saved_whole(tmp_path):
    results, _ = fit(sm.families.Gamma(links.Log()))
    results.save(tmp_path / "fit.json")
    new = stays(3)[["x", "z"]]
    assert_array_equal(musci.load(tmp_path / "fit.json").predict(new), results.predict(new))
