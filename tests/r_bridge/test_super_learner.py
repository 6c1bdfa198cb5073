"""r_bridge.SuperLearner. Only the checks of its input run without R."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import musci
from musci._base import MusciError, MusciWarning
from r_bridge import SuperLearner

WRAPPERS = """
SL.small.forest <- function(...) SL.randomForest(..., ntree = 20)
SL.quick.lasso <- function(...) SL.glmnet(..., nfolds = 3, nlambda = 10)
SL.broken <- function(...) stop("no luck")
SL.needy <- function(...) SuperLearner:::.SL.require("absent")
SL.minus <- function(newX, ...) {
  list(pred = rep(-1, nrow(newX)), fit = structure(list(), class = "minus"))
}
predict.minus <- function(object, newdata, ...) rep(-1, nrow(newdata))
SL.first <- function(Y, X, newX, ...) {
  fit <- structure(list(slope = sum(X[[1]] * Y) / sum(X[[1]]^2)), class = "first")
  list(pred = predict(fit, newX), fit = fit)
}
predict.first <- function(object, newdata, ...) object$slope * newdata[[1]]
"""
rng = np.random.default_rng(3)
X = rng.normal(size=(60, 3))
y = 2 * X[:, 0] + np.sin(3 * X[:, 1]) + rng.normal(size=60)


@pytest.fixture
def make(r):
    r("NULL", ["SuperLearner", "glmnet", "randomForest"])
    return lambda *library, **options: SuperLearner(
        library, **{"folds": 3, "source": WRAPPERS} | options
    )


@pytest.mark.r
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_equals_the_same_call_in_r(r, make, family):
    outcome = y if family == "gaussian" else (y > 0).astype(float)
    library = ["SL.glm", "SL.quick.lasso", "SL.small.forest", ("SL.glm", "screen.corP")]
    weights = np.linspace(0.5, 2, len(y))
    model = make(*library, random_state=5).fit(X, outcome, sample_weight=weights)
    code = """set.seed(5)
    fit <- SuperLearner(y, data.frame(X), family = family, SL.library = lapply(names, unlist),
                        obsWeights = weights, cvControl = list(V = 3))
    c(fit$coef, fit$cvRisk, predict(fit, data.frame(X / 2))$pred)"""
    variables = {"X": X, "y": outcome, "family": family, "names": library, "weights": weights}
    expected = r(WRAPPERS + code, ["SuperLearner"], **variables)
    assert_allclose(
        np.r_[model.weights_, model.cv_risk_, model.predict(X / 2)], expected, atol=1e-8
    )
    assert model.family_ == family
    assert hasattr(model, "predict_proba") == (family == "binomial")
    if family == "binomial":
        assert_array_equal(model.predict_proba(X)[:, 1], model.predict(X))


@pytest.mark.r
@pytest.mark.slow
def test_the_seed_decides_the_fit_in_any_thread_or_process(make):
    model = make("SL.first", "SL.small.forest")
    here = clone(model).fit(X, y)
    expected = here.predict(X)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda m: m.fit(X, y).predict(X), [clone(model), clone(model)]))
    found.append(pickle.loads(pickle.dumps(here)).predict(X))
    # A fresh process must predict from a fit made here, and return a fit of its own.
    there, refitted = Parallel(2)([delayed(lambda: (here.predict(X), model.fit(X, y)))()])[0]
    for prediction in [*found, there, refitted.predict(X)]:
        assert_array_equal(prediction, expected)
    other = clone(model).set_params(random_state=2**32 - 1).fit(X, y)
    assert not np.allclose(other.predict(X), expected)


@pytest.mark.r
@pytest.mark.parametrize("names", [["object", "age at entry", "Y"], ["s", "library", "obsWeights"]])
def test_column_names_change_nothing(make, names):
    model, frame = make("SL.glm", "SL.small.forest"), pd.DataFrame(X, columns=names)
    assert_allclose(clone(model).fit(frame, y).predict(frame), model.fit(X, y).predict(X))
    with pytest.raises(MusciError, match="same order"):
        model.fit(frame, y).predict(frame[names[::-1]])


@pytest.mark.r
def test_one_column_and_a_source_file(make, tmp_path):
    (tmp_path / "mine.R").write_text(WRAPPERS)
    x = X[:, :1]
    model = make("SL.first", source=tmp_path / "mine.R").fit(x, y)
    assert_allclose(model.predict([[2.0]]), 2 * x[:, 0] @ y / (x**2).sum())
    assert model.predict(x[:0]).shape == (0,)


@pytest.mark.r
def test_a_failing_learner_is_reported_and_left_out(make):
    with pytest.warns(MusciWarning, match="SL.broken failed.*no luck"):
        model = make("SL.broken", "SL.glm").fit(X, y)
    assert model.failures_ == {"SL.broken": "no luck"}
    assert model.weights_.to_dict() == {"SL.broken_All": 0, "SL.glm_All": 1}
    assert_allclose(model.predict(X), make("SL.glm").fit(X, y).predict(X))


@pytest.mark.r
@pytest.mark.parametrize(
    ("library", "message"),
    [
        (["SL.broken"], "All algorithms dropped.*SL.broken: no luck"),
        (["SL.glm", "SL.needy"], r'"absent" is not installed.*install\.packages'),
        (["SL.glm", "SL.typo"], "no function is named SL.typo"),
    ],
)
def test_an_unusable_library_is_an_error(make, library, message):
    with pytest.raises(MusciError, match=message):
        make(*library).fit(X, y)


@pytest.mark.r
def test_all_zero_weights_do_not_predict_zero(make):
    with pytest.warns(MusciWarning, match="every learner weight zero.*SL.minus"):
        model = make("SL.minus").fit(X, y + 10)
    assert_array_equal(model.predict(X), -1)


@pytest.mark.r
def test_as_the_outcome_and_propensity_model(make, recording):
    train = recording().train
    options = {"site": "site", "target": 20, "score": "asr"}
    learners = {"learner": make("SL.glm", folds=2), "propensity": make("SL.glm", folds=2)}
    results = musci.MuSCI("Y ~ x1 + x2 + x3", train, **options, **learners).fit(
        method="target", split=0.5
    )
    # An ensemble of one linear model is linear, and close to the default fit.
    default = musci.MuSCI("Y ~ x1 + x2 + x3", train, **options).fit(method="target", split=0.5)
    assert_allclose(results.predict()["prediction"], default.predict()["prediction"], atol=0.3)
    assert results.threshold == pytest.approx(default.threshold, rel=0.2)


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, (pd.DataFrame({"sex": ["f"] * 60}), y), "Column 'sex'"),
        ({}, (pd.DataFrame({"age": np.r_[y[1:], np.nan]}), y), "'age' is NaN.*row 59"),
        ({}, (X, y[1:]), "59 values"),
        ({}, (X, np.r_[np.nan, y[1:]]), "y is NaN.*row 0"),
        ({}, (X, y, -np.ones(60)), "sample_weight"),
        ({"family": "binomial"}, (X, y), "from 0 to 1"),
        ({"family": "poisson"}, (X, y), "family='poisson'"),
        ({"folds": 61}, (X, y), "folds=61"),
        ({"library": []}, (X, y), r"library=\[\]"),
        ({"random_state": 0.5}, (X, y), "random_state=0.5"),
        ({"source": "nowhere.R"}, (X, y), "nowhere.R"),
    ],
)
def test_bad_input(options, data, message):
    with pytest.raises(MusciError, match=message):
        SuperLearner(**options).fit(*data)


@pytest.mark.r
@pytest.mark.parametrize("attach", ["library", "require"])
def test_a_wrapper_that_attaches_a_package_predicts(r, make, attach):
    r("NULL", ["MASS"])
    source = f"""
    SL.line <- function(Y, X, newX, ...) {{
      {attach}(MASS)
      fit <- structure(list(x = X[[1]], y = Y), class = "line")
      list(pred = predict.line(fit, newX), fit = fit)
    }}
    predict.line <- function(object, newdata, ...) {{
      drop(cbind(1, newdata[[1]]) %*% ginv(cbind(1, object$x)) %*% object$y)
    }}
    """
    model = make("SL.line", source=source).fit(X, y)
    assert_allclose(model.predict(X), np.polyval(np.polyfit(X[:, 0], y, 1), X[:, 0]))
    assert r('as.numeric("package:MASS" %in% search())') == 0
