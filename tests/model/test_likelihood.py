"""The likelihood against statsmodels and a plain restatement, and leave-one-out against refits."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import expit, logit
from scipy.stats import chi2
from statsmodels.miscmodels.ordinal_model import OrderedModel

from musci._model import likelihood, priors
from musci._model.likelihood import Layout, Observations
from musci._model.posterior import _influences
from musci._model.priors import Prior
from musci._model.spline import Spline
from musci._scores.lattice import Lattice

KNOTS = np.array([0.5, 2.5, 5.5, 12.5])
THETA = np.array([-1.0, 0.1, -0.2, 0.3, 0.8, -0.4, 0.2, -0.1, 0.5, 0.3])
exact_mode = partial(priors.fit, refits=0, tolerance=1e-13)


def ordinal(values, weights=1):
    """Rows with so many ordered values, and their fit under a flat prior."""
    rng = np.random.default_rng(values)
    X, spline = rng.normal(size=(300, 3)), Spline(np.arange(values - 1) + 0.5, 0.0, 0)
    y = np.digitize(X @ [1, -0.5, 0] + rng.logistic(size=300), np.linspace(-1, 2, values - 1))
    layout = Layout.of(spline.segments, np.full(3, False), False)
    sample = Observations.of(
        layout, spline, X, *Lattice(1.0, 0, values - 1).cells(y), np.ones(300) * weights
    )
    zero = np.zeros(layout.size)
    fit = exact_mode(sample, Prior.fixed(zero, 1e8 * np.eye(layout.size)), zero)
    return X, y, fit.theta, fit.terms, fit.information


def test_two_values_give_logistic_regression():
    X, y, theta, terms, information = ordinal(2)
    theirs = sm.Logit(y, np.column_stack([-np.ones(300), X])).fit(disp=0)
    assert terms.value == pytest.approx(theirs.llf)
    assert_allclose(theta, theirs.params, atol=1e-6)
    assert_allclose(np.linalg.inv(information), theirs.cov_params(), atol=1e-7)


@pytest.mark.parametrize("values", [3, 7])
def test_a_few_values_give_proportional_odds(values):
    X, y, theta, terms, information = ordinal(values)
    theirs = OrderedModel(y, X, distr="logit").fit(method="newton", disp=0)
    assert terms.value == pytest.approx(theirs.llf)
    # It too holds the first cut and the logs of the rises, but after the slopes.
    assert_allclose(np.roll(theta, 3), theirs.params, atol=1e-5)
    assert_allclose(np.roll(np.sqrt(np.diag(np.linalg.inv(information))), 3), theirs.bse, rtol=1e-3)


def test_a_weight_counts_as_so_many_rows():
    weights = np.resize([1, 3, 0], 300)
    X, y, theta, terms, _ = ordinal(4, weights)
    copies = np.repeat(np.arange(300), weights)
    theirs = OrderedModel(y[copies], X[copies], distr="logit").fit(method="newton", disp=0)
    assert terms.value == pytest.approx(theirs.llf)
    assert_allclose(np.roll(theta, 3), theirs.params, atol=1e-5)


def stays(size, whole, mass, cut_short):
    """Stays with zeros among them, as a sample and as the ends of their cells."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(size, 2))
    y = np.exp(1.3 + 0.4 * X[:, 0] + 0.7 * rng.normal(size=size))
    y = np.where(rng.random(size) < expit(X[:, 1] - 1.5), 0, np.ceil(y) if whole else y + 0.5)
    cut = (rng.random(size) < 0.3) & (y > 0) & cut_short
    low, high = Lattice(float(whole), 0).cells(y, cut)
    high[y == 0] = KNOTS[0]
    layout = Layout.of(3, np.full(2, True), mass)
    return Observations.of(layout, Spline(KNOTS, 0.4, 1), X, low, high, np.ones(size)), low, high


def chance_above(y, X, theta):
    """The model, written out."""
    heights = theta[0] + np.r_[0, np.cumsum(np.exp(theta[1:4]))] - np.exp(theta[1])
    index, scale, passing = X @ theta[4:6], np.exp(X @ theta[6:8]), 1
    if mass := len(theta) > 8:
        passing, shares = expit(index + X @ theta[8:] - heights[0]), expit(heights)
        among_the_rest = logit((shares[1:] - shares[0]) / (1 - shares[0]))
        heights = np.r_[among_the_rest[0] - likelihood._FIRST_RISE, among_the_rest]
    places, at = np.log(KNOTS + 0.4), np.log(np.clip(y, 0, 1e9) + 0.4)
    last = np.diff(heights)[-1] / np.diff(places)[-1]
    h = np.interp(at, places, heights) + last * np.maximum(at - places[-1], 0)
    above = passing * np.where(mass & (y <= KNOTS[0]), 1, expit((index - h) / scale))
    return np.where(np.isinf(y), y < 0, above)


@pytest.mark.parametrize("whole", [True, False], ids=["whole", "exact"])
@pytest.mark.parametrize("mass", [False, True], ids=["", "mass"])
@pytest.mark.parametrize("cut_short", [False, True], ids=["", "censored"])
def test_the_value_and_the_score_are_those_of_the_written_model(whole, mass, cut_short):
    sample, low, high = stays(150, whole, mass, cut_short)
    start, high = THETA[: sample.layout.size], np.where(low == high, high + 1e-5, high)

    def plain(theta):
        return np.log(
            chance_above(low, sample.B, theta) - chance_above(high, sample.B, theta)
        ).sum()

    def slopes(function):
        steps = 1e-3 * np.eye(len(start))
        return np.array([function(start + s) - function(start - s) for s in steps]) / 2e-3

    terms = sample.at(start)
    if whole:  # otherwise a density, whose constant is arbitrary
        assert terms.value == pytest.approx(plain(start))
    assert_allclose(terms.score, slopes(plain), atol=2e-3)
    assert_allclose(terms.score, slopes(lambda theta: sample.at(theta).value), atol=1e-3)
    rates = slopes(lambda theta: sample.at(theta).z.T)
    assert_allclose(terms.jacobian(), np.moveaxis(rates, 0, -1), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("whole", [True, False], ids=["whole", "exact"])
@pytest.mark.parametrize("mass", [False, True], ids=["", "mass"])
def test_the_information_is_the_curvature_if_the_model_is_right(whole, mass):
    rng, size = np.random.default_rng(0), 10_000
    layout, X = Layout.of(3, np.full(2, True), mass), rng.normal(size=(size, 2))
    theta, levels, y = THETA[: layout.size], rng.random(size), np.zeros(size)
    for step in 0.5 ** np.arange(-12, 20):  # bisection for each row's quantile
        y += step * (chance_above(np.maximum(y + step, KNOTS[0]), X, theta) > levels)
    low, high = Lattice(float(whole), 0).cells(np.round(y) if whole else y)
    high[y == 0] = KNOTS[0]
    lumped = (y > 0) & (y < KNOTS[0] + 1e-4) & (not whole)  # just above a mass
    low[lumped], high[lumped] = KNOTS[0], KNOTS[0] + 1e-4
    sample = Observations.of(layout, Spline(KNOTS, 0.4, 1), X, low, high, np.ones(size))
    terms = sample.at(theta)
    hessian = approx_fprime(theta, lambda theta: sample.at(theta).score, 1e-6)
    ratios = np.linalg.eigvals(np.linalg.solve(terms.information, -hessian))
    assert_allclose(ratios, 1, atol=3 * np.sqrt(layout.size / size))
    assert terms.score @ np.linalg.solve(terms.information, terms.score) < chi2.isf(
        1e-3, layout.size
    )


@pytest.mark.parametrize("each", [1, 2, 5], ids="{} rows a patient".format)
@pytest.mark.parametrize("mass", [False, True], ids=["", "mass"])
def test_leaving_a_patient_out_is_nearly_a_refit(each, mass):
    sample = stays(200, True, mass, True)[0]
    size, patients = sample.layout.size, np.arange(200) % (200 // each)
    mean, none = np.zeros(size), np.empty(0)
    prior = Prior(mean, 0.5 * np.eye(size), np.full(size, -1), none, none, none)
    fit = exact_mode(sample, prior, mean)
    steps = _influences(fit, patients if each > 1 else None)
    assert_allclose(steps, steps[patients])
    losses = []
    for patient in range(20):
        own, others = sample.take(patients == patient), sample.take(patients != patient)
        refit = exact_mode(others, prior, fit.theta).theta
        thetas = fit.theta - steps[patient], refit
        losses.append([own.at(fit.theta).value - own.at(theta).value for theta in thetas])
    # What each patient's own rows lose. One Gauss-Newton step gets it to the first order.
    stepped, refitted = np.transpose(losses)
    assert np.abs(stepped - refitted).sum() < 0.15 * refitted.sum()
