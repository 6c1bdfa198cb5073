"""Studies of format version 3, which every later release must open and finish."""

from pathlib import Path

import numpy as np
import pytest

from musci import federate
from musci._exchange.letters import REPLY, Reply, Request
from tests.exchange.test_version_2 import ROWS, content

HERE = Path(__file__).parent / "version_3"


@pytest.mark.parametrize(
    ("rounds", "number", "kind"), [(1, 1, "only_summary"), (3, 2, "spreads"), (3, 3, "summary")]
)
def test_every_number_of_a_message_is_read_back(rounds, number, kind):
    study = HERE / f"rounds-{rounds}"
    request, asked = Request.open(study / "outbox" / f"request-{number}-B.json")
    assert content(request.write()) == content(asked)
    answered = REPLY.read(study / "inbox" / f"reply-{number}-B.json")
    assert answered["answer"]["kind"] == kind
    again = Reply.read(answered, request).write(request, asked["checksum"])
    assert content(again) == content(answered)


@pytest.mark.filterwarnings("ignore::musci.MusciWarning")
@pytest.mark.parametrize("rounds", [1, 3])
def test_a_study_finishes(rounds):
    results = federate.results(HERE / f"rounds-{rounds}", ROWS)
    assert np.isfinite(results.predict()).all(axis=None)
    assert results.sites.loc["B", "weight"] > 0
