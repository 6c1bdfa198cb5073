"""Studies of format version 3, which every later release must open and finish."""

from pathlib import Path

import numpy as np
import pytest

from musci import federate
from tests.exchange.stored import ROWS, assert_read_back

HERE = Path(__file__).parent / "version_3"


@pytest.mark.parametrize(
    ("rounds", "number", "kind"), [(1, 1, "only_summary"), (3, 2, "spreads"), (3, 3, "summary")]
)
def test_every_number_of_a_message_is_read_back(rounds, number, kind):
    assert_read_back(HERE / f"rounds-{rounds}", number, "B", kind)


@pytest.mark.filterwarnings("ignore::musci.MusciWarning")
@pytest.mark.parametrize("rounds", [1, 3])
def test_a_study_finishes(rounds):
    results = federate.results(HERE / f"rounds-{rounds}", ROWS)
    assert np.isfinite(results.predict()).all(axis=None)
    assert results.sites.loc["B", "weight"] > 0
