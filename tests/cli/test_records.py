"""Repeated rows, unfinished stays, gaps and groups give on the command line what Python gives."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import musci
from musci._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::musci._base.MusciWarning")
ENDS = ["prediction", "lower", "upper"]
SITE = ["--site", "site", "--target", "A"]
OPTIONS = {"groups": "patient", "missing": "keep", "within": "ward"}
FLAGS = [word for name, value in OPTIONS.items() for word in (f"--{name}", value)]


@pytest.fixture
def stays(tmp_path, monkeypatch):
    random, rows = np.random.default_rng(2), 800
    age = random.integers(20, 90, rows)
    ended = random.random(rows) < 0.85
    stays = pd.DataFrame(
        {
            "site": np.repeat(["A", "B"], rows // 2),
            # 999 is a patient, and 07 is not 7.
            "patient": np.repeat(["07", *map(str, range(1, rows // 2 - 1)), "999"], 2),
            "los": (age / 10 + random.gamma(2, size=rows)).round(2),
            "age": np.where(random.random(rows) < 0.15, np.nan, age),
            "ward": random.choice(["east", "west"], rows),
            "ended": ended,
            "status": np.where(ended, "home", "ward"),
        }
    )
    stays.loc[random.random(rows) < 0.2, "los"] = np.nan
    monkeypatch.chdir(tmp_path)
    stays.fillna(999).to_csv("stays.csv", index=False)
    return stays


def run(*arguments):
    assert main([*arguments, "--na-values", "999"]) == 0


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("los ~ age", OPTIONS),
        ("los ~ . - ended - status", {"groups": "patient"}),
        ("Surv(los, ended) ~ age", {}),
        ('Surv(los, status == "home") ~ age', {}),
    ],
)
def test_predict(stays, capsys, formula, options):
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    run("predict", "stays.csv", "--formula", formula, *SITE, *flags)
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = musci.MuSCI(formula, stays, site="site", target="A", **options).fit().predict()
    np.testing.assert_allclose(found[ENDS], expected)


def test_the_exchange(stays, capsys):
    formula = 'Surv(los, status == "home") ~ age'
    run(
        "federate", "start", "A", "stays.csv", "--sources", "B", "--formula", formula, *SITE, *FLAGS
    )
    assert "advance A stays.csv --na-values 999" in capsys.readouterr().out
    while not (status := musci.federate.status("A")).finished:
        run("federate", "answer", str(status.waiting["B"]), "stays.csv", "B")
        for reply in Path("B").rglob("*reply*.json"):
            Path("A", "inbox", reply.name).write_bytes(reply.read_bytes())
        run("federate", "advance", "A", "stays.csv")
    run("federate", "results", "A", "stays.csv", "-o", "out.parquet")
    found, expected = pd.read_parquet("out.parquet"), musci.federate.results("A", stays).predict()
    model = musci.MuSCI(formula, stays, site="site", target="A", min_cell=11, **OPTIONS)
    np.testing.assert_allclose(expected, model.fit().predict())
    np.testing.assert_allclose(found[ENDS], expected)
    assert found["patient"].tolist() == stays["patient"][expected.index].tolist()
