"""An interval that stops widening for want of scores says so; a true tie does not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import musci
from musci import MusciWarning

NEW = {"x": [0.0]}


def fit(x, y, seen):
    data = pd.DataFrame({"x": x, "y": np.where(seen, y, np.nan), "site": "A"})
    return musci.MuSCI("y ~ x", data, site="site", target="A", score="asr").fit(method="target")


@pytest.fixture(scope="module")
def heavy():
    """The largest score belongs to the row with the most weight."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 160))
    seen = rng.random(160) < expit(-0.8 * x - 0.5)
    y[np.where(seen, x, -9).argmax()] = 8
    return fit(x, y, seen)


@pytest.mark.parametrize("saved", [False, True])
def test_no_plateau_is_silent(heavy, saved, tmp_path):
    heavy.save(tmp_path / "fit.json")
    results = musci.load(tmp_path / "fit.json") if saved else heavy
    gammas = np.arange(1, 5, 0.1)
    with warnings.catch_warnings(action="ignore"):
        thresholds = results.sensitivity(gammas, NEW)["threshold"].to_numpy()
    flat = np.flatnonzero((thresholds[1:] == thresholds[:-1]) & np.isfinite(thresholds[1:]))
    assert len(set(thresholds[flat])) > 1
    for at in flat:
        with pytest.warns(MusciWarning, match="no sign of robustness"):
            results.sensitivity(gammas[at : at + 2], NEW)
    alpha = 0.1 / gammas[flat[-1] + 1]
    with pytest.warns(MusciWarning, match="stop widening at the largest score"):
        results.predict(NEW, alpha=alpha)
    with pytest.warns(MusciWarning, match="stop widening at the largest score"):
        results.evaluate({"x": [0.0], "y": [0.0]}, alpha=alpha)
    with warnings.catch_warnings(action="error"):
        results.predict(NEW, alpha=0.3)


def test_tied_outcomes_make_a_true_plateau():
    rows = np.arange(1200)
    results = fit(rows % 2, rows // 2 % 3, rows < 600)
    with warnings.catch_warnings(action="error"):
        table = results.sensitivity([1.5, 2, 3], NEW)
    assert table["threshold"].nunique() == 1
    assert table["upper"].between(2, 2.2).all()
