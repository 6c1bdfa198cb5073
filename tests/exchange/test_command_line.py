import json
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import musci
from musci._cli.main import main

FORMULA = "np.log1p(los) ~ bs(age, df=4) + sex + severity + admission + frail"
# A site's computer: one process that runs each command it is given, in the site's own folder.
COMPUTER = """
import contextlib, io, json, sys
from musci._cli.main import main
for line in sys.stdin:
    with contextlib.redirect_stdout(io.StringIO()) as out:
        status = main(["federate", *json.loads(line)])
    print(json.dumps([status, out.getvalue()]), flush=True)
"""


@pytest.mark.filterwarnings("ignore::musci.MusciWarning")
@pytest.mark.slow
def test_a_process_and_a_folder_for_each_site(sites):
    sites.data["frail"] = sites.data["age"] + 5 * sites.data["severity"] > 90
    sites.plant("H01", 3, admission="day case")
    sites.plant("H03", 2, admission="transfer")
    home, names = sites.home, ["H01", "H02", "H03"]
    for name in names:
        (home / name).mkdir()
    sites.rows("H01").to_csv(home / "H01" / "stays.csv", index=False)
    # The others keep their files in their own ways.
    shouting = sites.rows("H02").assign(sex=sites.rows("H02")["sex"].str.upper(), note="a;b")
    shouting.rename(columns=str.upper).to_csv(
        home / "H02" / "stays.csv", index=False, sep=";", decimal=","
    )
    sites.rows("H03").to_csv(home / "H03" / "stays.csv", encoding="utf-16", sep="\t", index=False)

    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        computers = {
            name: stack.enter_context(
                subprocess.Popen([sys.executable, "-c", COMPUTER], cwd=home / name, **pipes)
            )
            for name in names
        }

        def at(name, *command):
            print(json.dumps(command), file=computers[name].stdin, flush=True)
            status, out = json.loads(computers[name].stdout.readline())
            assert status == 0
            return out

        model = ["--formula", FORMULA, "--target", "H01", "--sources", "H03", "H02"]
        out = at("H01", "start", "study", "stays.csv", *model)
        for _ in range(3):
            for name, request in re.findall(r"(\w+)  yet to answer (.*)", out):
                shutil.copy(home / "H01" / request, home / name / "request.json")
                said = at(name, "answer", "request.json", "stays.csv", "kept")
                assert (home / name / re.search(r"approver open (.*\.html)", said)[1]).exists()
                reply = re.search(r"Once it is approved, send (.*) to H01", said)[1]
                shutil.copy(home / name / reply, home / "H01" / "study" / "inbox")
            assert "yet to answer" not in at("H01", "status", "study")
            step = shlex.split(re.search(r"and run: musci federate (.*)", out)[1])
            out = at("H01", *step, *(["--save", "fit.json"] if step[0] == "results" else []))
    assert "Wrote" in out

    expected = sites.in_memory(FORMULA)
    found = pd.read_csv(home / "H01" / "intervals.csv")
    wanted = expected.predict().reset_index(drop=True)
    assert_frame_equal(found[wanted.columns], wanted, rtol=0, atol=1e-10)
    saved = musci.load(home / "H01" / "fit.json")
    assert saved.threshold == pytest.approx(expected.threshold, abs=1e-10)
    assert (saved.sites["weight"] > 0).all()


def test_mistakes_are_one_line_and_a_site_can_be_dropped(sites, monkeypatch, capsys):
    monkeypatch.chdir(sites.home)
    sites.data.to_csv("all.csv", index=False)
    sites.rows("H02").assign(hospital="h02").to_csv("own.csv", index=False)
    sites.rows("H02").drop(columns="age").to_csv("ageless.csv", index=False)

    def run(command, status=0):
        assert main(["federate", *shlex.split(command)]) == status
        return capsys.readouterr()

    start = "start study all.csv --formula los~age --site hospital --target h01 --method target"
    assert "Used the 400 rows of 'H01'" in run(f"{start} --sources H02 H03").err
    for command, cause in [
        (f"{start} --sources H02,H03", "with spaces, not commas"),
        ("status elsewhere", "elsewhere holds no study"),
        ("status ''", "the name is empty"),
        ("answer absent.json own.csv kept", "absent.json: there is no such file"),
        ("answer study/study.json own.csv kept", "not a musci request"),
        ("answer study/outbox/request-1-H02.json ageless.csv kept", "ageless.csv has no column"),
        ("answer study/outbox/request-1-H03.json own.csv kept", "own.csv: No row has hospital"),
        ("answer study/outbox/request-1-H03.json all.csv kept --min-cell 0", "min_cell must be"),
        ("results study all.csv -o all.csv", "would overwrite the data"),
    ]:
        assert re.fullmatch(f"musci: error: .*{cause}.*\n", run(command, status=2).err)
    assert "took the site 'h02'" in run("answer study/outbox/request-1-H02.json own.csv kept").err
    shutil.copy("kept/outbox/reply-1-H02.json", "study/inbox")
    assert (
        "Next: musci federate results study all.csv" in run("advance study all.csv --drop H03").out
    )
    out, err = run("results study all.csv --report page.html")
    assert "<html" in (sites.home / "page.html").read_text(encoding="utf-8").lower()
    assert out.startswith("hospital,los,age,sex,severity,admission,prediction,lower,upper")
    assert "'H03' dropped out in round 1" in err
    assert "STEP" in run("").out
