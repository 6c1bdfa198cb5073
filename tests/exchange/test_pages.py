"""The page beside a message says all that its file does, and no more."""

import html
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import musci
from musci import federate
from musci._cli.main import main
from musci._exchange import contents, review_page
from musci._exchange.messages import KINDS, REPLY, REQUEST, Request

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")
ADDRESS = ("version", "round", "min_cell")
FORMULA = "los ~ center(age) + sex + admission + I(age == 97)"


def values(found):
    if isinstance(found, dict | list):
        parts = found.values() if isinstance(found, dict) else found
        return [value for part in parts for value in values(part)]
    return [found] if type(found) in (int, float) else []


def assert_has_every_number(text, message):
    rows = re.findall(r"<td>(-?\d[^<]*)</td><td>[^<]*</td></tr>", text)
    body = {name: part for name, part in message.items() if name not in ADDRESS}
    assert sorted(rows) == sorted(map(json.dumps, values(body)))
    assert message["checksum"] in text


@pytest.mark.parametrize(
    ("outcome", "rounds"), [("Surv(los, ended)", 1), ("Surv(los, ended)", 3), ("I(los > 6)", 3)]
)
def test_every_number_of_every_message_is_on_its_page(sites, outcome, rounds):
    sites.data = sites.data.query("hospital != 'H03'")
    sites.data["ended"] = np.arange(len(sites.data)) % 5 > 0
    sites.plant("H02", 30, admission="<script>")
    sites.start(FORMULA.replace("los", outcome), rounds=rounds)
    sites.run()
    for site in ("H01", "H02"):
        sent = sites.sent(site)
        assert len(sent) == rounds
        for name, message in sent.items():
            text = (sites.home / "H02" / "review" / f"{name}.html").read_text("utf-8")
            assert_has_every_number(text, message)
            assert "<script" not in text
            assert f"los, {'ended, ' * ('Surv' in outcome)}age, sex, admission" in text
            assert text == (sites.home / site / "review" / f"{name}.html").read_text("utf-8")


def test_the_messages_of_the_other_scores_have_pages_too(tmp_path):
    for path in (Path(__file__).parent / "version_1").glob("*/inbox/*.json"):
        request, asked = Request.open(str(path).replace("inbox/reply", "outbox/request"))
        for message in (asked, json.loads(path.read_text())):
            review_page.write(tmp_path, message, asked, request.plan)
            assert_has_every_number(
                review_page.path_of(tmp_path, message).read_text("utf-8"), message
            )


def test_the_fewest_patients_are_true_and_show_no_small_cell(sites):
    sites.plant("H02", 3, age=97)
    sites.start(FORMULA, rounds=1)
    with pytest.warns(musci.MusciWarning, match=r"Terms: 'age = 97'. Alone or with other"):
        reply = json.loads(sites.answer(1, "H02").read_text())
    request = sites.sent("H01")["request-1-H02"]
    behind = {
        (entry.field.path[-1], *entry.names): entry.patients
        for entry in contents.entries(reply, request)
    }
    rows = sites.rows("H02").dropna()
    male, urgent = "sex[T.male]", "admission[T.urgent]"
    assert behind["means", "center(age)"] == len(rows)
    assert behind["means", male] == rows["sex"].value_counts().min()
    assert behind["cross_products", urgent, male] == rows.value_counts(["sex", "admission"]).min()
    assert behind["means", "I(age == 97)"] is reply["answer"]["means"]["I(age == 97)"] is None
    assert min(filter(None, behind.values())) == 11
    text = html.unescape((sites.home / "H02/review/reply-1-H02.html").read_text("utf-8"))
    assert "<th>Terms</th><td>age = 97</td><td>Alone or with other terms" in text


@pytest.mark.parametrize("outcome", ["I(los > 6)", "np.maximum(los - 4, 0)"])
def test_a_slope_is_not_said_to_rest_on_more_than_its_events(sites, outcome):
    sites.start(f"{outcome} ~ age + sex", rounds=1)
    reply = json.loads(sites.answer(1, "H02").read_text())
    found = contents.entries(reply, sites.sent("H01")["request-1-H02"])
    assert {e.patients for e in found if "slopes" in e.field.path and e.value is not None} == {11}


def test_pages_that_travel_with_the_files_do_no_harm(sites):
    sites.start(method="target")
    for site in ("H02", "H03"):
        sites.answer(1, site)
    shutil.copytree(sites.home / "H02" / "review", sites.study / "inbox" / "review")
    shutil.copy(sites.home / "H03/review/reply-1-H03.html", sites.study / "inbox" / "ATT0001")
    assert federate.status(sites.study).finished
    with pytest.raises(musci.MusciError, match="is for people to read"):
        federate.answer(sites.study / "review/request-1-H02.html", sites.rows("H02"), sites.home)


def test_a_barred_column_is_never_used(sites, monkeypatch, capsys):
    sites.start(balance="~ admission")
    for bar in (["Admission"], ()):  # the folder remembers
        with pytest.raises(musci.MusciError, match="would read 'admission', which this site bars"):
            sites.answer(1, "H02", bar=bar)
    assert [path.name for path in (sites.home / "H02").iterdir()] == ["barred.txt"]
    with pytest.warns(musci.MusciWarning, match="no column 'sx' to bar"):
        sites.answer(1, "H03", bar="sx")

    monkeypatch.chdir(sites.home)
    sites.rows("H02").assign(hiv=0).to_csv("own.csv", index=False)
    command = ["federate", "answer", str(sites.request(1, "H02")), "own.csv", "kept", "--bar"]
    assert main([*command, "hiv"]) == 0
    assert "No number is withheld" in capsys.readouterr().out
    assert main([*command, "los"]) == 2
    assert "would read 'los'" in capsys.readouterr().err


JARGON = (
    r"cross-product|\bscores?\b|precis|\bbend|regression|slope|variance|coefficient|baseline|knot"
)


def prose(page):
    """The text that is printed: all but the tables of values, which use the file's own names."""
    text = re.sub(r"(?s)</summary>.*?</details>|<style>.*?</style>", "", page.read_text("utf-8"))
    return " ".join(re.sub(r"<[^>]*>", " ", text).split())


def test_an_officer_can_sign_the_page_of_a_reply_to_everyone(sites):
    words = {"contact": "<a href='x'>Research office</a>", "purpose": "Beds & <b>rotas</b>"}
    sites.start(FORMULA, everyone=True, **words)
    plan = json.loads((sites.study / "outbox/plan.json").read_text())
    reply = federate.answer(
        sites.study / "outbox/plan.json", sites.rows("H02"), sites.home / "H02", name="H02"
    )
    text = prose(sites.home / "H02/review/reply-1-H02.html")
    assert all(html.escape(said) in text for said in words.values())
    assert "The requester did not say how long replies are kept." in text
    assert f"Date of the request {plan['plan']['date']}" in text
    assert "Every site named in the plan: H01, H03." in text
    approval = text[text.index("Approval at H02") : text.index("Name and role Signature Date")]
    assert "reply-1-H02.json to H01, H03." in approval
    assert json.loads(reply.read_text())["checksum"] in approval
    assert "decline" not in text
    assert not re.search(JARGON, text + prose(sites.home / "H02/review/plan.html"))


def meanings(field):
    yield from [field.meaning] if field.meaning else []
    for part in field.parts.values():
        yield from meanings(part)


def test_no_meaning_needs_a_statistician():
    found = {*meanings(REQUEST.body), *meanings(REPLY.body)}
    assert len(found) > 50
    texts = [f"{meaning.title} {meaning.text}" for meaning in found]
    assert not re.search(JARGON, " ".join([*texts, *(k.wants for k in KINDS.values())]).lower())


def test_every_field_of_a_question_or_an_answer_has_one_meaning():
    """A page finds a meaning by its key alone, and leaves out a value that has none."""
    for side, body in (("question", REQUEST.body), ("answer", REPLY.body)):
        for kind in KINDS.values():
            for key, part in getattr(kind, side).parts.items():
                assert part.meaning or key == "first_replies", (kind.name, key)  # those: checksums
                assert part.meaning == body.parts[side].parts[key].meaning, (kind.name, key)
