"""Rows of the same patients are noticed, and mere ties are not."""

import numpy as np
import pandas as pd
import pytest

from musci._data.formula.drafting import draft
from musci._data.network import split


def visits(patients, each, seed=0):
    rng = np.random.default_rng(seed)
    baseline = pd.DataFrame(
        {
            "age": rng.integers(30, 90, patients),
            "sbp": rng.normal(140, 20, patients).round(),
            "sex": rng.choice(["f", "m"], patients),
            "y": rng.normal(size=patients),
        }
    )
    rows = baseline.loc[baseline.index.repeat(each)].reset_index(names="id")
    rows = rows.assign(site="A", visit=np.tile(np.arange(each), patients))
    rows["y"] += rows["age"] / 20 + rows["visit"] / 5 + rng.normal(size=len(rows))
    return rows.sample(frac=1, random_state=seed)


def said(data, formula="y ~ age + sbp + sex + visit", **options):
    recipe = draft(formula, data, "site", None, None, {}, **options)
    return " ".join(split(recipe, data, "site", "A", 1).warnings)


@pytest.mark.parametrize(("patients", "each"), [(60, 5), (60, 8), (3_000, 5)])
def test_repeated_baseline_covariates_are_noticed(patients, each):
    assert "the same patients" in said(visits(patients, each).drop(columns="id"))


def test_an_unused_identifier_is_named_until_it_is_given():
    assert "give groups='id'" in said(visits(60, 5), "y ~ sex + visit")
    assert not said(visits(60, 5), "y ~ sex + visit", groups="id")


@pytest.mark.parametrize("seed", range(5))
def test_ties_a_bent_trend_and_a_copy_of_the_outcome_are_no_alarm(seed):
    data = visits(400, 1, seed)
    data["y"] += 4 * np.sin(data["age"] / 8)
    data["rounded"] = (5 * data["y"]).round()
    assert not said(data, "y ~ age + sex")


def test_twenty_patients_are_enough():
    noticed = [bool(said(visits(20, 5, seed).drop(columns="id"))) for seed in range(20)]
    assert sum(noticed) >= 15  # of a rate near 0.9, whose standard error is 1.3 in 20


@pytest.mark.parametrize("seed", range(5))
def test_bands_of_a_number_repeat_with_it_and_are_no_alarm(seed):
    data = visits(100, 1, seed).assign(age=np.arange(100) % 20)
    data["y"] += 3 * np.sin(data["age"] / 3)
    assert not said(data.assign(band=(data["age"] // 4).astype(str)), "y ~ age + band + sex")


def deaths(seed, each=1):
    """Most patients are well and so have equal covariates, as after planned surgery."""
    rng = np.random.default_rng(seed)
    score = rng.geometric(0.12, 1_500 // each)
    data = pd.DataFrame({"site": "A", "score": score, "age": rng.integers(60, 75, len(score))})
    data["y"] = 1.0 * (rng.random(len(score)) < 1 / (1 + np.exp(5 - score / 5)))
    return data.loc[data.index.repeat(each)].reset_index(names="id")


@pytest.mark.parametrize("seed", range(3))
def test_survivors_with_equal_covariates_are_no_alarm_but_repeated_deaths_are(seed):
    assert not said(deaths(seed), "y ~ score + age")
    assert "give groups='id'" in said(deaths(seed, each=4), "y ~ score + age")


def test_an_unused_measurement_is_no_alarm_for_a_rare_event():
    rng = np.random.default_rng(0)
    for _ in range(20):
        data = visits(300, 1).assign(y=1.0 * (rng.random(300) < 0.1))
        assert not said(data, "y ~ age + sex")


def test_an_unused_identifier_is_noticed_for_an_outcome_of_two_values():
    data = visits(200, 5).assign(y=lambda rows: 1.0 * (rows["id"] % 3 == 0))
    assert "give groups='id'" in said(data, "y ~ sex + visit")
