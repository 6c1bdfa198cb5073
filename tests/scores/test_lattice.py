import numpy as np
import pytest
from numpy.testing import assert_allclose

from musci._legacy.power import Power
from musci._scores.lattice import Lattice, step_of

DAYS = np.array([3.0, 10, 25, 4, 0, 118])


@pytest.mark.parametrize("unit", [1, 24, 1 / 7, 0.1, 1e-9, 1e9])
def test_the_step_is_found_in_any_unit(unit):
    assert step_of(DAYS * unit) == pytest.approx(unit)
    assert step_of(DAYS[:3] * unit * (1 + 1e-12)) == pytest.approx(unit)


@pytest.mark.parametrize("values", [np.random.default_rng(0).normal(size=30), np.full(3, 0.3), []])
def test_other_outcomes_have_no_step(values):
    assert step_of(np.asarray(values)) == 0


@pytest.mark.parametrize("values", [DAYS, DAYS / 10, DAYS * 0.1, DAYS * 0.3, DAYS / 7])
def test_a_recorded_value_is_inside_the_interval_that_ends_at_it(values):
    lattice = Lattice.of(values, step_of(values), 0, np.inf)
    nearby = values + 0.3 * lattice.step
    assert (lattice.nearest(nearby, -1) <= values).all()
    assert (values <= lattice.nearest(nearby, 1)).all()


def test_one_whole_number_is_taken_for_a_count():
    assert step_of(np.zeros(3)) == step_of(np.array([0.0, 4, 4])) == 1


def test_a_mass_at_a_limit_takes_in_all_beyond_it():
    low, high = Lattice(1, 0, 14).cells(np.array([0.0, 5, 14]))
    assert (low.tolist(), high.tolist()) == ([-np.inf, 4.5, 13.5], [0.5, 5.5, np.inf])


@pytest.mark.parametrize("power", [Power(0, 0.5), Power(0.5, 0.5), Power()])
def test_a_transform_is_undone_and_cannot_explode(power):
    assert_allclose(power.inverse(power(DAYS), 200), DAYS, atol=1e-12)
    far = power.inverse(np.linspace(-5, 500, 102), 200)
    assert (np.diff(far) > 0).all()
    assert far[-1] < 2e5


def test_a_stray_value_does_not_hide_the_step():
    counts = np.random.default_rng(0).poisson(2, 100).astype(float)
    assert step_of(np.r_[counts, 2.37]) == step_of(np.r_[counts, 2.5]) == 1
    assert step_of(np.r_[counts, counts[:20] + 0.5]) == 0.5
