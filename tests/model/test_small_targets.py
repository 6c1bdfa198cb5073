"""Targets too small to calibrate, and groups of within=."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from musci import MusciError, MusciWarning

quietly = pytest.mark.filterwarnings("ignore::musci.MusciWarning")


@quietly
@pytest.mark.parametrize("outcomes", [0, 5, 14])
def test_the_network_covers_on_average_over_hospitals(hospitals, error, outcomes):
    network = hospitals(sites=7, rows=60, outcomes=outcomes, between=0.3, selection=0)
    coverages = network.coverages(25, formula="np.log(y) ~ x")
    assert coverages.mean() == pytest.approx(0.9, abs=error(coverages))
    assert np.quantile(coverages, 0.25) < 0.95  # not by being absurdly wide


@quietly
@pytest.mark.parametrize(("outcomes", "words"), [(0, "stand in"), (5, "stand in"), (14, "partly")])
def test_the_user_is_told_what_that_coverage_is(hospitals, fitted, outcomes, words):
    data, *_ = hospitals(sites=10, rows=60, outcomes=outcomes, selection=0).draw(0)
    with pytest.warns(MusciWarning, match=f"{words}.* an average over hospitals"):
        results = fitted(data)
    assert "an average over hospitals" in " ".join(str(results.summary()).split())
    assert np.isfinite(results.predict()).all().all()
    assert results.sites["weight"].sum() == pytest.approx(1)


@quietly
def test_it_takes_three_sources_to_stand_in(hospitals, fitted):
    for outcomes in (0, 5):
        data = hospitals(sites=4, outcomes=outcomes).draw(0)[0]
        assert np.isfinite(fitted(data).predict()).all().all()
    assert np.isinf(fitted(hospitals(sites=3, outcomes=5).draw(0)[0]).predict()["upper"]).all()
    with pytest.raises(MusciError, match="3 or more sources"):
        fitted(hospitals(sites=3, outcomes=0).draw(0)[0])
    with pytest.raises(MusciError, match="3 or more sources"):  # each declines to answer
        fitted(hospitals(sites=12, rows=6, outcomes=0).draw(0)[0], min_cell=11)


def wards(seed, noisy_outcomes):
    """One ward is three times as noisy, at the target alone."""
    rng = np.random.default_rng(seed)
    ward = np.r_[[1] * (noisy_outcomes + 40), [0] * 140, rng.integers(2, size=600)]
    site = np.repeat([0, 1, 2], [len(ward) - 600, 300, 300])
    x = rng.normal(size=len(ward))
    y = x + rng.normal(size=len(x)) * np.where((site == 0) & (ward == 1), 3, 1)
    y[noisy_outcomes : noisy_outcomes + 80] = np.nan
    return pd.DataFrame({"site": site, "x": x, "ward": np.array(["quiet", "noisy"])[ward], "y": y})


@quietly
@pytest.mark.parametrize("score", [None, "cqr"])
def test_within_holds_the_level_in_each_group(fitted, error, score):
    new, coverages = {"x": [0.0, 0.0], "ward": ["quiet", "noisy"]}, []
    for seed in range(30):
        _, lower, upper = (
            fitted(wards(seed, 40), within="ward", score=score).predict(new).to_numpy().T
        )
        coverages.append(ndtr(upper / [1, 3]) - ndtr(lower / [1, 3]))
    # Under cqr a threshold is a whole order statistic, which may be one row too far.
    excess = np.mean(coverages, axis=0) - 0.9
    assert (-error(coverages) < excess).all()
    assert (excess < error(coverages) + (score == "cqr") / 40).all()


@quietly
def test_a_small_group_leans_on_the_network_and_says_so(fitted):
    with pytest.warns(MusciWarning, match="In ward = 'noisy'.* lean on the network"):
        results = fitted(wards(0, 4), within="ward")
    assert np.isfinite(results.predict()).all().all()
    with pytest.raises(MusciError, match="cannot serve within="):
        results.with_method("fed2")
