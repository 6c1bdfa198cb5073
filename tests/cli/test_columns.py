"""Dates as labels, columns outside the formula, and the options of ``musci parity``."""

import numpy as np
import pandas as pd
import pytest

import musci
from musci._cli.main import main
from r_bridge import _command, _cross_check


@pytest.fixture
def visits(tmp_path):
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(80), 5)
    y = 2 * rng.normal(size=80)[patient] + rng.normal(size=400)
    days = pd.date_range("2024-01-01", periods=25).astype(str)
    columns = {
        "site": np.where(patient < 50, "A", "B"),
        "Patient": patient,
        "x": rng.normal(size=400),
        "y": np.where(patient % 5, y, np.nan),
        "day": rng.choice(days, 400),
        "wave": rng.choice(["03/05/2024", "04/06/2024"], 400),
        "note": rng.choice(["#REF!", "ok", "OK", "1"], 400),
    }
    pd.DataFrame(columns).to_csv(tmp_path / "visits.csv", index=False)
    return str(tmp_path / "visits.csv")


def predict(path, formula, *more):
    return main(["predict", path, "--formula", formula, "--site", "site", "--target", "A", *more])


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ . - Patient - day - wave - note"])
def test_an_identifier_outside_the_formula_is_noticed(visits, capsys, formula):
    assert predict(visits, formula) == 0
    assert "give groups='Patient'" in capsys.readouterr().err
    assert predict(visits, formula, "--groups", "Patient") == 0
    assert "same patients" not in capsys.readouterr().err


def test_dates_are_a_factor_if_they_are_few_or_in_c(visits, capsys):
    assert predict(visits, "y ~ x + wave") == 0
    assert "only 2, so each is a category" in capsys.readouterr().err
    assert predict(visits, "y ~ x + C(day)") == 0
    assert predict(visits, "y ~ x + day") == 2
    assert "'day' holds dates" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::musci.MusciWarning")
def test_a_fit_on_dates_as_text_takes_them_as_dates_too(visits):
    text, dates = pd.read_csv(visits), musci.read_table(visits, columns=["site", "y", "day"])
    fits = [musci.MuSCI("y ~ C(day)", d, site="site", target="A").fit() for d in (text, dates)]
    pd.testing.assert_frame_equal(fits[1].predict(), fits[0].predict())
    pd.testing.assert_frame_equal(fits[0].predict(dates[:9]), fits[0].predict(text[:9]))


PARITY = ["--outcome", "y", "--site", "site", "--target", "1"]


@pytest.mark.parametrize("again", [["--target", "2"], ["--alpha", "0.1", "--alpha", "0.2"]])
def test_parity_refuses_an_option_given_twice(again):
    with pytest.raises(musci.MusciError, match="was given twice"):
        _command.main(["train.csv", "test.csv", *PARITY, *again])


def test_parity_reads_codes_for_missing(tmp_path, monkeypatch):
    def stop(train, test, **_):
        raise LookupError([table["y"].isna().tolist() for table in (train, test)])

    monkeypatch.setattr(_cross_check, "cross_check", stop)
    path = tmp_path / "rows.csv"
    path.write_text("site,y\n1,-9\n1,4\n")
    with pytest.raises(LookupError) as read:
        _command.main([str(path), str(path), *PARITY, "--na-values", "-9"])
    assert read.value.args[0] == [[True, False]] * 2


def test_a_new_row_that_lacks_a_covariate_is_a_warning(visits, tmp_path, capsys):
    (tmp_path / "new.csv").write_text("bed,x\n4,\n")
    assert predict(visits, "y ~ x", "--new", str(tmp_path / "new.csv")) == 0
    assert "1 row lacks a covariate" in capsys.readouterr().err
