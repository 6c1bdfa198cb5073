"""Files of format version 1, which every later release must open. Never write them again."""

import json
import shutil
from pathlib import Path

import pytest

from musci import federate
from musci._exchange.letters import REPLY, Reply, Request
from musci._exchange.source_step import LOG

FROZEN = Path(__file__).parent / "version_1"


def content(document):
    return {name: value for name, value in document.items() if name not in ("about", "checksum")}


@pytest.mark.parametrize(
    ("study", "number", "site", "kind"),
    [
        ("adaptive", 1, "H02", "levels"),
        ("adaptive", 2, "H02", "model"),
        ("adaptive", 2, "H03", "declined"),
        ("adaptive", 3, "H02", "scores"),
        ("fed1", 2, "H02", "residuals"),
    ],
)
def test_every_number_of_a_message_is_read_back(study, number, site, kind):
    request, asked = Request.open(FROZEN / study / "outbox" / f"request-{number}-{site}.json")
    assert content(request.write()) == content(asked)
    answered = REPLY.read(FROZEN / study / "inbox" / f"reply-{number}-{site}.json")
    assert answered["answer"]["kind"] == kind
    again = Reply.read(answered, request).write(request, asked["checksum"])
    assert content(again) == content(answered)


@pytest.mark.parametrize("study", ["adaptive", "fed1"])
def test_a_study_opens(study):
    status = federate.status(FROZEN / study)
    assert (status.finished, status.answered) == (True, ["H02"])


def test_a_site_goes_on_from_its_log(sites):
    assert LOG.read(FROZEN / "site.json")["site"] == "H02"
    shutil.copy(FROZEN / "site.json", sites.home)
    request = FROZEN / "adaptive" / "outbox" / "request-3-H02.json"
    rows = json.loads((FROZEN / "H02.json").read_text())
    reply = REPLY.read(federate.answer(request, rows, sites.home))
    assert reply["answer"]["kind"] == "scores"
