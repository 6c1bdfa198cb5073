"""The default's likelihood against ordinal, and its pooling against metafor: recorded, and live."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

import musci
from musci._estimators import target_model
from musci._model import meta_analysis, priors
from musci._model.likelihood import Layout, Observations
from musci._model.spline import Spline
from musci._scores.lattice import Lattice
from musci._sites import summaries

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")
FOLDER = Path(__file__).parent / "recordings" / "default_model"


def arrays(values):
    return {k: arrays(v) for k, v in values.items()} if isinstance(values, dict) else np.r_[values]


@pytest.fixture(scope="module", params=["recorded", pytest.param("live", marks=pytest.mark.r)])
def references(request):
    if request.param == "recorded":
        return arrays(json.loads((FOLDER / "references.json").read_text()))
    code = (FOLDER / "record.R").read_text() + "\nreferences(2)"
    return request.getfixturevalue("r")(code, ["ordinal", "metafor"])


@pytest.mark.parametrize("model", ["location", "scale"])
def test_the_likelihood_is_that_of_clm(references, model):
    given, theirs = references["clm"], references["clm"][model]
    layout = Layout.of(3, np.full(2, model == "scale"), False)
    cells, spline = Lattice(1.0, 0, 4).cells(given["y"]), Spline(np.arange(4) + 0.5, 0.0, 0)
    sample = Observations.of(layout, spline, given["X"].reshape(2, -1).T, *cells, np.ones(200))
    zero = np.zeros(layout.size)
    flat = priors.Prior.fixed(zero, 1e8 * np.eye(layout.size))
    fit = priors.fit(sample, flat, zero, refits=0, tolerance=1e-13)
    theta, terms, information = fit.theta, fit.terms, fit.information

    def as_in_r(theta):
        return np.r_[spline.heights(layout.coefficients(theta)), theta[layout.ends[0] :]]

    def errors(information):
        rates = approx_fprime(theta, as_in_r)
        return np.sqrt(np.diag(rates @ np.linalg.solve(information, rates.T)))

    assert terms.value == pytest.approx(theirs["value"].item(), abs=1e-6)
    assert_allclose(as_in_r(theta), theirs["mode"], atol=1e-5)
    hessian = approx_fprime(theta, lambda theta: sample.at(theta).score)
    assert_allclose(errors(-hessian), theirs["errors"], rtol=1e-4)
    # With a scale, Gauss and Newton's information leaves out terms that are zero only on average.
    slack = 1.5 / np.sqrt(200) if model == "scale" else 1e-4
    assert_allclose(errors(information), theirs["errors"], rtol=slack)


@pytest.fixture
def pooled(monkeypatch):
    """Fit as metafor does: each site at its own mode, flat priors, and normal differences."""
    ridge, mode, summarise = priors.ridge_prior, priors.fit, summaries.summarise

    def flat(*given):
        prior = ridge(*given)
        wide = {name: np.full_like(getattr(prior, name), 1e4) for name in ("variances", "usual")}
        return replace(prior, usual_degrees=np.inf, **wide)

    monkeypatch.setattr(priors, "ridge_prior", flat)
    monkeypatch.setattr(summaries, "summarise", lambda *given: summarise(*given[:5], None))
    monkeypatch.setattr(priors, "fit", lambda *given, **_: mode(*given[:3], False, 1e-13))
    monkeypatch.setattr(priors, "DEGREES", 1e9)
    monkeypatch.setattr(meta_analysis, "_SWEEPS", 30)
    fits, plain = [], target_model._fit
    monkeypatch.setattr(target_model, "_fit", lambda *given: fits.append(plain(*given)) or fits[-1])

    def fit(formula, data):
        musci.MuSCI(formula, data, site="site", target=0, population="all").fit()
        return fits[-1]

    return fit


def outcomes(sizes, events):
    return np.concatenate([np.arange(n) < k for n, k in zip(sizes, events, strict=True)]) * 1


def test_the_pooled_level_is_that_of_rma(monkeypatch, references, pooled):
    monkeypatch.setattr(meta_analysis, "PRIOR_SITES", 1e-9)
    # metafor does not widen a new site's prior to hold the odd levels.
    monkeypatch.setattr(
        meta_analysis.MetaAnalysis,
        "predictive_variances",
        lambda network, without: network.variances,
    )
    theirs = references["rma"]
    sizes = theirs["sizes"].astype(int)
    data = {"site": np.repeat(np.arange(12), sizes), "y": outcomes(sizes, theirs["events"])}
    fit = pooled("y ~ 1", pd.DataFrame(data))
    mode, covariance = fit.network.estimate()
    assert_allclose(mode, theirs["mode"], atol=1e-3)
    assert_allclose(np.sqrt(covariance[0]), theirs["errors"], rtol=1e-3)
    assert_allclose(fit.network.variances[0], theirs["variance"], rtol=1e-3)
    # The target's own likelihood is exact here, and normal in metafor.
    own = fit.posterior.fit
    assert_allclose(own.theta, theirs["first_mode"], atol=0.02 * theirs["first_error"].item())
    assert_allclose(np.sqrt(own.covariance[0]), theirs["first_error"], rtol=0.02)


def test_the_pooled_slopes_are_those_of_rma_mv(monkeypatch, references, pooled):
    theirs = references["rma_mv"]
    level, line, _ = theirs["variances"]
    monkeypatch.setattr(meta_analysis, "PRIOR_SITES", 1e9)
    for kind, variance in {"level": level, "line": line, "signal": 1e-10}.items():
        monkeypatch.setitem(meta_analysis.USUAL, kind, variance)
    sizes = np.repeat(theirs["sizes"], 4).astype(int)
    cell, (a, b) = np.repeat(np.arange(24), sizes), theirs["X"].reshape(2, 4)
    data = {"site": cell // 4, "a": a[cell % 4], "b": b[cell % 4]}
    network = pooled("y ~ a + b", pd.DataFrame(data).assign(y=outcomes(sizes, theirs["events"])))
    mode, covariance = network.network.estimate()
    turn = np.eye(3)
    turn[1:, 1:] = -network.network.basis.root  # the log odds of no event are h - B beta
    assert_allclose(turn @ mode, theirs["mode"], atol=1e-3)
    assert_allclose((turn @ covariance @ turn.T).ravel(), theirs["covariance"], atol=2e-5)
