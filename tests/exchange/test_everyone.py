"""One reply from each site serves them all."""

import datetime
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit

import musci
from musci import MusciError, MusciWarning, federate
from musci._cli.main import main
from musci._exchange.messages import Request
from tests.exchange.conftest import Consortium

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")
FORMULA = "los ~ age + sex + severity + admission"
ENDS = ["prediction", "lower", "upper"]


def begin(home, rows, formula=FORMULA, **choices):
    first, *rest = rows
    choices |= {"target": first, "sources": rest, "everyone": True}
    return federate.start(home / first, formula, rows[first], **choices)


def run(home, rows, formula=FORMULA, as_of=None, **choices):
    """Everyone answers, and the folder ``all`` gets every file that was sent."""
    for site, plan in begin(home, rows, formula, as_of=as_of, **choices).waiting.items():
        federate.answer(plan, rows[site], home / site, name=site, as_of=as_of)
    return post(home, "all")


def post(home, site):
    (home / site / "inbox").mkdir(parents=True, exist_ok=True)
    for path in home.glob("*/outbox/*"):
        shutil.copy(path, home / site / "inbox")
    return home / site


def one_table(rows, target, formula=FORMULA, **choices):
    data = pd.concat(own.assign(hospital=site) for site, own in rows.items())
    return musci.MuSCI(formula, data, site="hospital", target=target, **choices).fit()


def shift(results, other):
    """Of a prediction or an end, on average, over the mean width."""
    ours, theirs = (fit.predict()[ENDS] for fit in (results, other))
    return (ours - theirs).abs().mean(axis=None) / (theirs["upper"] - theirs["lower"]).mean()


@pytest.fixture(scope="module")
def rows():
    """H01 writes the plan: 30 old men. Only H03 has transfers."""
    data = musci.datasets.hospital_network().query("hospital <= 'H04'")
    found = {site: own.drop(columns="hospital") for site, own in data.groupby("hospital")}
    found["H01"] = found["H01"].query("sex == 'male' and 70 < age < 76").head(30)
    found["H03"].loc[found["H03"].index[::4], "admission"] = "transfer"
    return found


@pytest.fixture(scope="module")
def answered(tmp_path_factory, rows):
    return run(tmp_path_factory.mktemp("everyone"), rows, contact="audit@example.org").parent


@pytest.fixture
def home(answered, tmp_path):
    return shutil.copytree(answered, tmp_path / "home")


@pytest.mark.parametrize(("site", "outcomes"), [("H02", 30), ("H03", 30), ("H04", 0)])
def test_an_odd_writer_costs_the_others_nothing(home, rows, site, outcomes):
    own = rows[site].assign(los=rows[site]["los"].where(np.arange(len(rows[site])) < outcomes))
    if not outcomes:  # three sites must stand in for it
        site = "late"
    results = federate.results(home / "all", own, name=site)
    assert shift(results, one_table(rows | {site: own}, site)) < 0.02
    assert "admission[T.transfer]" in results.params


def test_a_site_that_lacks_a_covariate_is_served(tmp_path, rows):
    """Its unused columns, and the constant ones that mark gaps, meet the withheld curves."""
    rows = {site: rows[site] for site in ("H02", "H03", "H04")}
    folder, own = run(tmp_path, rows, missing="keep"), rows["H04"].head(150).assign(age=np.nan)
    results = federate.results(folder, own, name="H04")
    assert shift(results, one_table(rows | {"H04": own}, "H04", missing="keep")) < 0.02
    assert results.sites["weight"].min() > 0.05


def test_a_site_uses_its_rows_and_choices_and_not_its_reply(home, rows):
    folder, own = post(home, "H02"), rows["H02"].head(120)
    choices = {"alpha": 0.2, "side": "upper", "population": "all", "confidence": 0.8}
    results = federate.results(folder, own, **choices)
    call = results._record.description
    assert (call.alpha, call.side, call.population) == (0.2, "upper", "all")
    assert results._analysis.settings.confidence == 0.8
    for path in folder.glob("*/reply-1-H02.json"):
        path.unlink()
    assert federate.results(folder, own, **choices).predict().equals(results.predict())


def test_a_missing_reply_is_named_and_stops_nobody(home, rows):
    (home / "all" / "inbox" / "reply-1-H04.json").unlink()
    with pytest.warns(MusciWarning, match="no reply from 'H04'"):
        results = federate.results(home / "all", rows["H02"].head(60), name="H02")
    assert results.sites.loc["H04", "note"] == "no reply in the inbox"
    status = federate.status(home / "all")
    assert (list(status.waiting), status.finished) == (["H04"], False)


def test_the_replies_alone_give_the_coefficients(home, rows):
    network, whole = federate.results(home / "all"), one_table(rows, "H02")
    expected = whole.heterogeneity["mean"][network.params.index]
    assert (abs(network.params - expected) < 0.5 * network.bse).all()
    assert network.conf_int().shape == (5, 2)
    assert network.heterogeneity.loc["admission[T.transfer]", "sites"] == 1
    assert "admission = transfer" in str(network.summary())
    assert "age" in network.plot(ax=Figure().subplots(), by="age").get_title("left")
    for needs_rows in (lambda: network.predict(), network.effects, lambda: network.plot("sites")):
        with pytest.raises(MusciError, match="needs a site's rows"):
            needs_rows()


def test_the_replies_alone_say_what_each_site_withheld(tmp_path):
    rng = np.random.default_rng(0)
    rows = {
        site: pd.DataFrame({"x": rng.normal(size=300), "sex": np.resize(["f", "m"], 300)})
        for site in "ABCD"
    }
    for own, events in zip(rows.values(), (80, 80, 16, 4), strict=True):
        own["died"] = 1.0 * (np.arange(300) < events)
    network = federate.results(run(tmp_path, rows, "died ~ x + sex"))
    notes = [note.partition(":")[0] for note in network.sites["note"]]
    assert notes == ["", "", "withheld 'sex = m'", "lends no slope"]
    text = str(network.summary())
    assert "For died," in text
    assert "Some sites withheld 'sex = m'" in text
    assert "scale" not in text


def test_files_that_do_not_belong_are_refused_by_name(home, rows):
    inbox, own = home / "all" / "inbox", rows["H02"].head(60)
    plan, reply = home / "H01" / "outbox" / "plan.json", inbox / "reply-1-H02.json"
    shutil.copy(reply, inbox / "sent twice.json")
    assert federate.status(home / "all").finished
    begin(home / "other", {"H02": own, "H03": None})
    for name in ("plan.json", "reply-1-H02.json"):
        shutil.copy(home / "other" / "H02" / "outbox" / name, inbox / f"x-{name}")
    shutil.copy(federate.answer(plan, own, home / "again", name="H02"), inbox / "y.json")
    (inbox / "z1.json").write_text(reply.read_text().replace('"min_cell": 11', '"min_cell": 12'))
    Consortium.rewrite(shutil.copy(reply, inbox / "z2.json"), lambda d: d.update(site="H09"))
    expected = [
        "x-plan.json is refused: it is another plan",
        "x-reply-1-H02.json is refused: it answers another plan",
        "is another reply of 'H02'",
        "z1.json is refused: it was changed",
        "z2.json is refused: it comes from 'H09', which the plan does not name",
    ]
    refused = federate.status(home / "all").refused
    assert all(words in fault for words, fault in zip(expected, refused, strict=True))
    with pytest.raises(MusciError, match=expected[0]):
        federate.results(home / "all")


def test_steps_that_cannot_be_meant_are_refused(home, rows):
    plan, own = home / "H01" / "outbox" / "plan.json", rows["H02"]
    for step, words in [
        (lambda: federate.answer(plan, own, home / "new"), "Say which this is"),
        (lambda: federate.answer(plan, own, home / "new", name="H09"), "cannot reply"),
        (lambda: federate.results(home / "all", own), "say whose rows"),
        (lambda: federate.results(home / "all", own, name="h02"), "Spell it as the plan does"),
        (lambda: federate.results(home / "H02", own, name="H03"), "is the folder of 'H02'"),
        (lambda: federate.advance(home / "all"), "Only an outcome with two values"),
        (lambda: begin(home / "new", rows, method="fed2"), "default method and score"),
        (lambda: begin(home / "new", rows, purpose="a\x1b[2J"), "one line of plain text"),
        (lambda: begin(home / "new", rows, retention="a" * 1001), "1,000 characters"),
        (lambda: begin(home, rows), "other data or settings"),
    ]:
        with pytest.raises(MusciError, match=words):
            step()


@pytest.mark.parametrize("everyone", [True, False])
def test_starting_again_on_a_later_day_changes_nothing(tmp_path, rows, monkeypatch, everyone):
    def start(day):
        today = SimpleNamespace(today=lambda: datetime.date(2026, 3, day))
        monkeypatch.setattr(federate, "datetime", SimpleNamespace(date=today))
        choices = {"target": "A", "sources": ["B"], "everyone": everyone, "purpose": "Beds"}
        status = federate.start(tmp_path, "los ~ age", rows["H04"].head(60), **choices)
        return status, {path: path.read_bytes() for path in tmp_path.rglob("*.*")}

    status, files = start(10)
    assert start(11)[1] == files
    plan = Request.open(status.waiting["B"])[0].plan
    assert (plan.date, plan.purpose, plan.contact) == ("2026-03-10", "Beds", None)
    assert (plan.everyone, plan.sites) == (everyone, ("A", "B") * everyone)


def test_the_plan_and_its_writers_reply_differ_by_no_few_patients(tmp_path, rows):
    own = rows["H02"].dropna().head(80)
    own = own.assign(los=own["los"].mask(own.index == own.index[0]))
    plan = begin(tmp_path, {"A": own, "B": None}, "los ~ center(age)").waiting["B"]
    (centre,) = json.loads(plan.read_text())["plan"]["design"]["transforms"].values()
    assert centre["mean"] == pytest.approx([own["age"][1:].mean()])


def test_each_site_gives_its_own_as_of(tmp_path, rows):
    def dated(own):
        admitted = pd.Timestamp("2026-01-01") + pd.to_timedelta(np.arange(len(own)) % 50, "D")
        left = pd.Series(admitted, own.index) + pd.to_timedelta(own["los"].round(), "D")
        return own.assign(admitted=admitted, left=left.where(left <= "2026-02-20"))

    stays = {site: dated(rows[site].dropna().head(100)) for site in ("H02", "H03")}
    folder = run(tmp_path, stays, "Stay(admitted, left) ~ age", "2026-02-20")
    assert "2026-02-20" not in json.dumps(
        Request.open(folder / "inbox/plan.json")[1]["plan"]["design"]
    )
    with pytest.raises(MusciError, match="give the time of this extract"):
        federate.results(folder, stays["H02"], name="H02")
    results = federate.results(folder, stays["H02"], name="H02", as_of="2026-02-23")
    assert results._record.outcome.stay.as_of == pd.Timestamp("2026-02-23")


def test_rare_events_are_offered_a_second_round(tmp_path):
    random, names = np.random.default_rng(1), [f"x{at}" for at in range(10)]
    truth, rows = np.r_[1.5, 1, [0.5] * 8], {}
    for site in "ABCD":
        X = random.normal(size=(700, 10))
        died = random.random(700) < expit(X @ truth - 5.7)
        rows[site] = pd.DataFrame(X, columns=names).assign(died=died)
    folder = run(tmp_path, rows, f"died ~ {' + '.join(names)}")
    with pytest.warns(MusciWarning, match="too rare for one round"):
        federate.results(folder)

    def risks(**choices):
        own = rows["A"].assign(died=rows["A"]["died"].where(rows["A"].index < 60))
        return federate.results(post(tmp_path, "all"), own, name="A", **choices)

    first, guaranteed = risks(), risks(exact=True).predict()
    plan = federate.advance(folder).waiting["B"]
    with pytest.raises(MusciError, match="have changed since its first reply"):
        federate.answer(plan, rows["B"][1:], tmp_path / "B")
    for site in "ABC":
        federate.answer(plan, rows[site], tmp_path / site)
    with pytest.warns(MusciWarning, match="no reply to the second plan from 'D'"):
        federate.results(post(tmp_path, "all"))
    federate.answer(plan, rows["D"], tmp_path / "D")
    p = expit(rows["A"][names].to_numpy()[60:] @ truth - 5.7)
    once, twice = (
        -np.mean(p * np.log(q) + (1 - p) * np.log1p(-q))
        for q in (fit.predict()["prediction"] for fit in (first, risks()))
    )
    assert twice < once
    assert risks(exact=True).predict().equals(guaranteed)
    Consortium.rewrite(plan, lambda d: d["question"]["near"].update(intercept=1.0))
    with pytest.raises(MusciError, match="changes what this study has already asked"):
        federate.answer(plan, rows["B"], tmp_path / "B")


def test_the_commands(tmp_path, rows, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for site in ("H02", "H03"):
        rows[site].head(100).to_csv(f"{site}.csv", index=False)
    start = "start H02 H02.csv --target H02 --sources H03 --formula los~age --everyone"
    for command in [
        f"{start} --retention None",
        "answer H02/outbox/plan.json H03.csv H03 --name H03",
        "results H03 H03.csv --alpha 0.2 --output out.csv",
        "results H02 --coefficients table.csv",
    ]:
        assert main(["federate", *command.split()]) == 0
        post(tmp_path, "H02"), post(tmp_path, "H03")
    assert "80% prediction intervals for los at H03" in capsys.readouterr().out
    table = pd.read_csv("table.csv", index_col="term")
    assert table.loc["age", "estimate"] == pytest.approx(federate.results("H03").params["age"])
    assert main(["federate", "results", "H02", "--output", "no.csv"]) != 0
