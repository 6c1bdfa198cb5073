"""How the data are written down changes nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import musci

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")
FORMULA = "y ~ x * ward + z"
OUTCOMES = {
    "exact": lambda y: y,
    "whole": np.ceil,
    "binary": lambda y: 1.0 * (y > 10),
    "zeros": lambda y: np.maximum(y - 5, 0),
}


@pytest.fixture(scope="module", params=OUTCOMES)
def case(request, stays, fitted):
    """A table in which one source lacks the reference level, and its intervals."""
    data, rng = stays(120, rows=150)
    ward = rng.integers(data["site"] == 1, 3)
    data = data.assign(ward=np.array(list("abc"))[ward], z=rng.gamma(3, size=len(data)))
    y = data["y"] * np.exp(0.2 * ward * data["x"] + 0.3 * (ward == 1) + 0.1 * data["site"])
    data["y"] = OUTCOMES[request.param](y)
    data.loc[::3, "y"] = np.nan
    return data, fitted(data, FORMULA).predict()


def test_the_order_of_rows_and_terms(case, fitted):
    data, expected = case
    found = fitted(data.sample(frac=1, random_state=0), "y ~ z + ward * x").predict()
    assert_allclose(found.sort_index(), expected, rtol=1e-5)


def test_the_units_of_covariates(case, fitted):
    data, expected = case
    other = data.assign(x=1e4 * data["x"] + 3e4, z=32 - 1e-3 * data["z"])
    assert_allclose(fitted(other, FORMULA).predict(), expected, rtol=1e-5)


@pytest.mark.parametrize("unit", [24, 1 / 7])
def test_the_units_of_the_outcome(case, fitted, unit):
    data, expected = case
    found = fitted(data.assign(y=unit * data["y"]), FORMULA).predict()
    assert_allclose(found / unit, expected, rtol=1e-5)


def test_the_names_of_levels_and_sites(case, fitted):
    data, expected = case
    other = data.replace({"ward": {"a": "west", "b": "north", "c": "east"}, "site": {1: 9, 3: -1}})
    assert_allclose(fitted(other, FORMULA).predict(), expected, rtol=1e-5)


@pytest.mark.parametrize("contrast", ["Treatment('b')", "Sum", "Poly"])
def test_the_reference_level_and_other_contrasts(case, fitted, contrast):
    data, expected = case
    found = fitted(data, f"y ~ x * C(ward, {contrast}) + z").predict()
    assert_allclose(found, expected, rtol=1e-5)


def test_every_site_at_once_equals_one_target(case, fitted):
    data, expected = case
    everyone = musci.MuSCI(FORMULA, data, site="site").fit().predict()
    other = musci.MuSCI(FORMULA, data, site="site", target=1).fit().predict()
    alone = pd.concat([expected, other])
    assert_allclose(everyone.loc[alone.index, alone.columns], alone, rtol=1e-5)


def test_leaving_a_source_out_is_a_fit_without_it(stays, fitted):
    data = stays(60)[0].assign(x=lambda rows: 1 * (rows["x"] > 0))
    results = fitted(data, population="all")
    without = fitted(data[data["site"] != 2], population="all")
    assert without.threshold != pytest.approx(results.threshold)
    assert results.leave_one_out().loc[2, "threshold"] == pytest.approx(without.threshold)
