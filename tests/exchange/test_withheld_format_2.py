"""A source still answers studies of format 2, under that format's rules.

The rules that both formats keep alike are tested in test_withheld.py.
"""

from dataclasses import replace

import numpy as np
import pytest

from musci._data.rows import Rows
from tests.exchange.wards import old_summaries, ward

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")


def test_a_withheld_cross_product_does_not_follow_from_the_residual_variance():
    random, count = np.random.default_rng(0), 2000
    first = np.arange(count) < 900
    X = np.column_stack([first, np.arange(count) >= 897]).astype(float)
    X[-300:] = 0
    rows = Rows(X, X, X @ [5.0, 4.0] + random.uniform(-1, 1, count), np.arange(2))

    def solved(min_cell):
        _, request, found = old_summaries(rows, min_cell)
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


def test_a_few_outcomes_set_neither_the_step_nor_the_top():
    rows = ward()
    assert old_summaries(rows)[2].step == 1
    stray = replace(rows, y=np.r_[7.25, rows.y[1:]])
    assert old_summaries(stray, 1)[2].step == old_summaries(stray)[2].step == 1
    odd = replace(rows, y=np.r_[[7.25] * 10, rows.y[10:]])  # more than strays, fewer than a cell
    assert (old_summaries(odd, 1)[2].step, old_summaries(odd)[2].step) == (0.25, 0)
    outline, _, moments = old_summaries(replace(rows, y=np.r_[987654, 876543, rows.y[2:]]))
    assert max(outline.typical, moments.top) < rows.y.max()
    assert np.isnan(moments.losses).all()
    # The mean of all but one, beside the mean of all, would be that one.
    few = rows.take(np.arange(41))
    assert old_summaries(few, 40)[2].top == pytest.approx(few.y.mean())
