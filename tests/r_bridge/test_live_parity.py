"""cross_check and ``musci parity`` against R's real function."""

import numpy as np
import pytest

from musci._base import MusciError
from r_bridge import cross_check
from r_bridge._command import main

pytestmark = pytest.mark.r

# Appended to R's source. Two folds instead of ten are quicker and change no result: the same
# shuffle is drawn, and the ensemble is never read.
QUICK = "\nSuperLearner <- function(...) SuperLearner::SuperLearner(..., cvControl = list(V = 2))\n"
# With this appended, its scores come out 5% too large.
SABOTAGE = "\nhonest <- ASR\nASR <- function(...) lapply(honest(...), `*`, 1.05)\n"


def test_real_r_agrees_at_every_stage(r_source, recording, tmp_path, capsys):
    case = recording()
    (tmp_path / "quick.R").write_text(r_source.read_text() + QUICK)
    names = {"x1": "age at entry", "Y": "length of stay"}
    train = case.train.sample(450, random_state=0).rename(columns=names)
    call = case.call | {"y_name": names["Y"], "conf_score": "localASR", "seed": 8}
    call["ps_library"] = ["SL.mean", "SL.glm"]
    report = cross_check(
        train, case.test.rename(columns=names), **call, source=tmp_path / "quick.R"
    )
    assert report.passed
    assert report.table["difference"].max() < 1e-4
    assert report.seed_gap < 1e-4
    assert np.isfinite(report.table.loc[["threshold, fed2", "PI, adaptive"], "native"]).all()
    assert capsys.readouterr().out == f"{report}\n"


def test_the_command_fails_when_r_computes_something_else(r_source, recording, tmp_path, capsys):
    case = recording()
    (tmp_path / "altered.R").write_text(r_source.read_text() + QUICK + SABOTAGE)
    case.train.sample(450, random_state=0).to_csv(tmp_path / "train.csv", index=False)
    arguments = [
        tmp_path / "train.csv",
        case.folder / "test.csv",
        "--source",
        tmp_path / "altered.R",
    ]
    arguments += ["--outcome", "Y", "--site", "site", "--target", "20", "--m-library", "SL.mean"]
    assert main([str(argument) for argument in arguments]) == 1
    assert "first at: scores, target." in capsys.readouterr().out


def test_a_source_without_the_function(r_source, recording, tmp_path):
    case = recording()
    (tmp_path / "other.R").write_text("x <- 1")
    with pytest.raises(MusciError, match="defines no function MuSCI"):
        cross_check(case.train, case.test, **case.call, source=tmp_path / "other.R")
