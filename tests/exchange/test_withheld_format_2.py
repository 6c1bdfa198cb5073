"""A source still answers studies of format 2, under that format's rules."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from musci._data.rows import Rows
from musci._legacy.moments import moments_of
from musci._legacy.outline import outline_of
from musci._legacy.units import request_for

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")
COUNT = 200


def ward(seed=0):
    random = np.random.default_rng(seed)
    X = np.column_stack([random.normal(60, 10, COUNT), random.random(COUNT) < 0.5])
    y = np.ceil(X[:, 0] / 10 + 3 * X[:, 1] + random.gamma(2, 2, COUNT))
    return Rows(X, X, y, np.arange(2))


def with_column(rows, column):
    X = np.column_stack([rows.X, column])
    return replace(rows, X=X, H=X, terms=np.arange(X.shape[1]))


def summaries(rows, min_cell=11):
    outline, width = outline_of(rows, min_cell), rows.X.shape[1]
    request = request_for([outline], width, width, True)
    return outline, request, moments_of(rows, request, min_cell)


def test_a_rare_value_of_a_short_scale_cannot_be_counted():
    """A mean and a variance are two equations for the counts of ones and twos."""
    alleles = np.r_[[2.0] * 3, [1.0] * 57, [0.0] * 140]
    rows = with_column(ward(), alleles)

    def twos(min_cell):
        outline = outline_of(rows, min_cell)
        mean, variance = outline.means[2], outline.deviations[2] ** 2
        return COUNT * (variance + mean**2 - mean) / 2

    assert twos(1) == pytest.approx(3)
    assert twos(11) == pytest.approx(0, abs=1e-9)
    others = with_column(ward(), np.r_[[1.0] * 53, [2.0] * 7, [0.0] * 140])
    assert pickle.dumps(summaries(rows)) == pickle.dumps(summaries(others))


def test_curves_do_not_tabulate_a_short_scale_against_a_category():
    rows = ward()
    grade = np.arange(COUNT) % 3.0
    assert not np.isnan(summaries(with_column(rows, grade))[2].means).any()
    grade[np.flatnonzero((grade == 2) & (rows.X[:, 1] == 1))[2:]] = 1
    _, request, moments = summaries(with_column(rows, grade))
    curves = (request.expansion.parents == 2) & (request.expansion.degrees > 0)
    assert np.array_equal(np.isnan(moments.means), curves)


def test_a_withheld_cross_product_does_not_follow_from_the_residual_variance():
    random, count = np.random.default_rng(0), 2000
    first = np.arange(count) < 900
    X = np.column_stack([first, np.arange(count) >= 897]).astype(float)
    X[-300:] = 0
    rows = Rows(X, X, X @ [5.0, 4.0] + random.uniform(-1, 1, count), np.arange(2))

    def solved(min_cell):
        _, request, found = summaries(rows, min_cell)
        gains, products = request.expansion.gain, found.products[-1, 0]

        def misfit(both):
            gram = found.gram.copy()
            gram[0, 1] = gram[1, 0] = (both - X.sum(axis=0).prod() / count) * gains.prod()
            explained = products @ np.linalg.solve(gram, products) / count
            return abs(found.squares[-1] - explained - found.variances[-1, 0])

        return min(range(11), key=misfit), np.isnan(found.gram[0, 1])

    assert solved(1) == (3, False)
    assert solved(11)[1]
    assert solved(11)[0] != 3


def test_an_outline_and_the_moments_differ_by_no_repeated_visit():
    rows = replace(ward(), groups=np.r_[0, np.arange(COUNT - 1)])
    outline, request, moments = summaries(rows)
    units = request.expansion
    assert_allclose(units.centre + moments.means[:2] / units.gain, outline.means, rtol=1e-12)


@pytest.mark.parametrize(("unfinished", "shown"), [(0, COUNT), (10, None), (11, COUNT - 11)])
def test_a_few_unfinished_stays_are_neither_counted_nor_flagged(unfinished, shown):
    rows = ward()
    censored = np.isin(np.arange(COUNT), np.argsort(-rows.y)[:unfinished])
    moments = summaries(replace(rows, censored=censored))[2]
    assert moments.finished == shown
    assert (moments.cut_short is None) == (shown is None)


def test_a_few_outcomes_set_neither_the_step_nor_the_top():
    rows = ward()
    assert summaries(rows)[2].step == 1
    stray = replace(rows, y=np.r_[7.25, rows.y[1:]])
    assert summaries(stray, 1)[2].step == summaries(stray)[2].step == 1
    odd = replace(rows, y=np.r_[[7.25] * 10, rows.y[10:]])  # more than strays, fewer than a cell
    assert (summaries(odd, 1)[2].step, summaries(odd)[2].step) == (0.25, 0)
    outline, _, moments = summaries(replace(rows, y=np.r_[987654, 876543, rows.y[2:]]))
    assert max(outline.typical, moments.top) < rows.y.max()
    assert np.isnan(moments.losses).all()
    # The mean of all but one, beside the mean of all, would be that one.
    few = rows.take(np.arange(41))
    assert summaries(few, 40)[2].top == pytest.approx(few.y.mean())
