"""The ridge, which studies of format 2 still need, against a plain restatement of its formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from musci._legacy import resistant
from musci._legacy.ridge import Ridge

VARIANCES = np.array([[9, 0, 0, 0], [9, 0.1, 0.1, 0.1], [9, 5, 5, 5]])
LOG_PRIOR = np.array([0, -1, -2])


def problem(seed=0, rows=24):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(rows), rng.normal(size=(rows, 3))]
    return A, A @ [1, 0.5, 0, -0.3] + rng.normal(size=rows), rng.uniform(0.3, 1, rows)


def posterior_mean(A, r, weights, count):
    """From the responses' marginal covariance under each prior."""
    means, evidence = [], []
    for variances, log_prior in zip(VARIANCES, LOG_PRIOR, strict=True):
        covariance = (A * variances) @ A.T + np.diag(1 / weights)
        solved = np.linalg.solve(covariance, r)
        means.append(variances * (A.T @ solved))
        evidence.append(
            log_prior - np.linalg.slogdet(covariance)[1] / 2 - count / 2 * np.log(r @ solved)
        )
    return np.average(means, axis=0, weights=np.exp(evidence - np.max(evidence)))


def test_the_coefficients_average_the_priors_by_their_evidence():
    A, r, weights = problem()
    (found,) = Ridge(A, weights, VARIANCES, LOG_PRIOR).coefficients(r[None])
    assert_allclose(found, posterior_mean(A, r, weights, len(r)))


@pytest.mark.parametrize("units", [None, np.repeat(np.arange(9), [1, 1, 2, 2, 3, 3, 3, 4, 5])])
def test_a_held_out_prediction_is_that_of_a_fit_without_the_patient(units):
    A, r, weights = problem()
    (found,) = Ridge(A, weights, VARIANCES, LOG_PRIOR, units).held_out(r[None])
    patients = np.arange(len(r)) if units is None else units
    for row, patient in enumerate(patients):
        rest = patients != patient
        refitted = posterior_mean(A[rest], r[rest], weights[rest], patients.max())
        assert found[row] == pytest.approx(A[row] @ refitted)


def test_a_row_of_no_weight_is_predicted_and_teaches_nothing():
    A, r, weights = problem()
    weights[:4], r[:4] = 0, 1e3
    (found,) = Ridge(A, weights, VARIANCES, LOG_PRIOR).held_out(r[None])
    assert_allclose(found[:4], A[:4] @ posterior_mean(A[4:], r[4:], weights[4:], len(r) - 4))


def test_one_wild_outcome_barely_moves_the_location_or_the_scale():
    A, r, weights = problem(rows=200)
    ridge, wild = Ridge(A, weights, VARIANCES, LOG_PRIOR), np.r_[500, r[1:]]
    clean, spoilt = ridge.fitted(resistant.tamed(ridge, np.array([r, wild])))
    assert np.abs(spoilt - clean).max() < 0.1
    scales = ridge.fitted(resistant.working_log_scales(ridge, np.array([r, wild]) - clean))
    assert np.exp(scales.mean(axis=1)) == pytest.approx(np.sqrt(2 / np.pi), rel=0.2)
