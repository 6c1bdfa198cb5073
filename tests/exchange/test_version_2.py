"""Studies of format version 2, which every later release must open with the same numbers."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from musci import federate
from tests.exchange.stored import ROWS, assert_read_back

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("rounds", "number", "kind"),
    [(1, 1, "one_round"), (3, 1, "levels"), (3, 2, "outline"), (3, 3, "moments")],
)
def test_every_number_of_a_message_is_read_back(rounds, number, kind):
    assert_read_back(HERE / "version_2" / f"rounds-{rounds}", number, "B", kind)


@pytest.mark.filterwarnings("error:This study's requests")
@pytest.mark.parametrize("rounds", [1, 3])
def test_a_study_gives_the_intervals_that_it_did(rounds):
    study = HERE / "version_2" / f"rounds-{rounds}"
    expected = pd.read_csv(study / "intervals.csv", index_col=0)
    assert_allclose(federate.results(study, ROWS).predict(), expected, rtol=1e-6)
