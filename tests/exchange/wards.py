"""A source's rows and its answers, for the tests of what each format withholds."""

from dataclasses import replace

import numpy as np

from musci._data.rows import Rows, Term
from musci._legacy.moments import moments_of
from musci._legacy.outline import outline_of
from musci._legacy.units import request_for
from musci._model.columns import expansion_for
from musci._sites.messages import SummaryRequest
from musci._sites.summaries import spreads_of, summary_of

COUNT = 200


def ward(seed=0):
    random = np.random.default_rng(seed)
    X = np.column_stack([random.normal(60, 10, COUNT), random.random(COUNT) < 0.5])
    y = np.ceil(X[:, 0] / 10 + 3 * X[:, 1] + random.gamma(2, 2, COUNT))
    return with_columns(Rows(X, X, y, np.arange(2)), X)


def with_columns(rows, X):
    terms = np.arange(X.shape[1])
    return replace(rows, X=X, H=X, terms=terms, structure=tuple(map(Term, terms[:, None])))


def with_column(rows, column):
    return with_columns(rows, np.column_stack([rows.X, column]))


def summaries(rows, min_cell=11):
    spreads = spreads_of(rows, min_cell).spreads
    request = SummaryRequest(expansion_for([spreads], rows.X.shape[1]))
    return spreads, request, summary_of(rows, request, min_cell)


def old_summaries(rows, min_cell=11):
    """The same in format 2."""
    outline, width = outline_of(rows, min_cell), rows.X.shape[1]
    request = request_for([outline], width, width, True)
    return outline, request, moments_of(rows, request, min_cell)
