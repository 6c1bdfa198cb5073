"""Studies that release 0.2.0 finished or left half way, which every later release must finish."""

import json
import shutil

import pandas as pd
import pytest

import musci
from musci import federate
from tests.exchange.release_0_2.freeze import HERE, STUDIES, answers, choices, diagnostics, start
from tests.files.release_0_2.freeze import require_stored

ROWS = dict(list(pd.read_csv(HERE / "rows.csv").groupby("site")))
HALF_WAY = [(path.parent.name, int(path.name[-1])) for path in sorted(HERE.glob("*/waiting-*"))]
pytestmark = [
    pytest.mark.filterwarnings("error:This study's requests"),
    pytest.mark.filterwarnings("ignore:(?!This study's requests):musci.MusciWarning"),
]


def thaw(name, number, home):
    """Every site's folder while round ``number`` was out; for None, the finished study."""
    study = home / choices(name)["target"]
    if number is None:
        return shutil.copytree(HERE / name / "finished", study)
    shutil.copytree(HERE / name / f"waiting-{number}", home, dirs_exist_ok=True)
    for box, last in (("outbox", number), ("inbox", number - 1)):
        (study / box).mkdir()
        for path in (HERE / name / "finished" / box).iterdir():
            if int(path.name.split("-")[1]) <= last:
                shutil.copy(path, study / box)
    return study


def documents(folder):
    return {path: json.loads(path.read_bytes()) for path in folder.rglob("*.json")}


@pytest.mark.parametrize("name", STUDIES)
def test_a_finished_study_gives_what_it_did_and_so_does_its_saved_fit(tmp_path, name):
    study, stored = thaw(name, None, tmp_path), HERE / name / "numbers.json"
    before, rows = documents(study), ROWS[study.name]
    assert start(name, study, ROWS).finished
    assert documents(study) == before
    fit = federate.results(study, rows)
    require_stored(stored, answers(name, fit) | diagnostics(fit))
    fit.save(tmp_path / "fit.json")
    loaded = musci.load(tmp_path / "fit.json")
    require_stored(stored, answers(name, loaded, rows.loc[fit.predict().index]))


@pytest.mark.parametrize(("name", "number"), HALF_WAY)
def test_a_study_left_half_way_ends_as_it_would_have(tmp_path, name, number):
    study = thaw(name, number, tmp_path)
    before, status = documents(study), start(name, study, ROWS)
    assert (status.round, documents(study)) == (number, before)
    while not status.finished:
        for site, request in status.waiting.items():
            shutil.copy(federate.answer(request, ROWS[site], tmp_path / site), study / "inbox")
        status = federate.advance(study, ROWS[study.name])
    fit = federate.results(study, ROWS[study.name])
    require_stored(HERE / name / "numbers.json", answers(name, fit))
    assert {document["version"] for document in documents(tmp_path).values()} == {2}
