"""Studies of format version 2, which every later release must open with the same numbers."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from musci import federate
from musci._exchange.letters import REPLY, Reply, Request

HERE = Path(__file__).parent
ROWS = pd.read_csv(HERE / "release_0_1" / "rows.csv").query("site == 'A'")


def content(document):
    return {name: value for name, value in document.items() if name not in ("about", "checksum")}


@pytest.mark.parametrize(
    ("rounds", "number", "kind"),
    [(1, 1, "one_round"), (3, 1, "levels"), (3, 2, "outline"), (3, 3, "moments")],
)
def test_every_number_of_a_message_is_read_back(rounds, number, kind):
    study = HERE / "version_2" / f"rounds-{rounds}"
    request, asked = Request.open(study / "outbox" / f"request-{number}-B.json")
    assert content(request.write()) == content(asked)
    answered = REPLY.read(study / "inbox" / f"reply-{number}-B.json")
    assert answered["answer"]["kind"] == kind
    again = Reply.read(answered, request).write(request, asked["checksum"])
    assert content(again) == content(answered)


@pytest.mark.filterwarnings("error:This study's requests")
@pytest.mark.parametrize("rounds", [1, 3])
def test_a_study_gives_the_intervals_that_it_did(rounds):
    study = HERE / "version_2" / f"rounds-{rounds}"
    expected = pd.read_csv(study / "intervals.csv", index_col=0)
    assert_allclose(federate.results(study, ROWS).predict(), expected, rtol=1e-6)
