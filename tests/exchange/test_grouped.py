"""Between sites, min_cell counts patients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

CHOICES = {"groups": "patient", "score": "cqr"}


@pytest.mark.parametrize(("method", "split"), [("adaptive", None), ("fed2", 0.5)])
@pytest.mark.usefixtures("pair")
def test_the_exchange_equals_the_fit_in_memory(sites, method, split):
    sites.data["patient"] = np.random.default_rng(0).integers(0, 250, len(sites.data))
    sites.start(method=method, split=split, **CHOICES)
    found, expected = sites.results(), sites.in_memory(method=method, split=split, **CHOICES)
    assert found.sites["effective_size"].notna().all()
    assert_allclose(found.predict(), expected.predict(), rtol=1e-9)


@pytest.mark.usefixtures("pair")
def test_many_rows_of_a_few_patients_are_neither_counted_nor_summarised(sites):
    number = np.arange(len(sites.data))
    sites.data["patient"] = np.where(sites.data["hospital"] == "H02", number % 10, number)
    sites.start(**CHOICES)
    sites.run()
    sent = sites.sent("H02")
    assert sent["reply-2-H02"]["answer"]["reason"] == "fewer than 11 patients with an outcome"
    assert {count for reply in sent.values() for count in reply["counts"].values()} == {None}
