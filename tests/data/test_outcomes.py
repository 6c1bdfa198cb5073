"""Outcomes that are true or false, or an ordered scale."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import musci
from musci import MusciError, MusciWarning, federate
from musci._cli.main import main
from musci._data.formula.drafting import draft
from musci._files.documents import checksum

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")
SCALE = ["mild", "moderate", "severe"]
NAN = np.nan


@pytest.fixture
def rows(data):
    high = (data["y"] > 23).astype("boolean").mask(data["y"].isna())
    return data.assign(
        dead=high,
        status=high.map({True: "died", False: "alive"}),
        grade=pd.cut(data["y"], [0, 22, 25, 99], labels=SCALE),
    )


def outcome_of(left, **columns):
    frame = pd.DataFrame(columns).assign(x=1.0)
    return draft(f"{left} ~ x", frame, None, None, None, {}).outcome, frame


def finish(home, formula, sites):
    study = home / "A"
    status = federate.start(study, formula, sites["A"], target="A", sources=["B", "C"], score="cqr")
    while not status.finished:
        for site, request in status.waiting.items():
            shutil.copy(federate.answer(request, sites[site], home / site), study / "inbox")
        status = federate.advance(study, sites["A"])
    return federate.results(study, sites["A"])


@pytest.mark.parametrize(
    "column",
    [
        np.array([True, False, True]),
        pd.array([True, False, None], dtype="boolean"),
        pd.array([True, False, None], dtype="bool[pyarrow]"),
        pd.Series([True, False, None], dtype=object),
        pd.Series([True, False, NAN], dtype=object),
        pd.Categorical([True, False, None]),
        pl.Series([True, False, None]).to_pandas(),
    ],
)
def test_a_boolean_column_is_0_or_1(column):
    outcome, frame = outcome_of("y", y=column)
    assert_array_equal(outcome.modelled(frame), [1, 0, NAN if frame["y"].hasnans else 1])
    assert (outcome.binary, outcome.scale.limits, outcome.scale.step) == (True, (0, 1), 1)


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("s == 'died'", [1, 0, NAN, 0]),
        ('s != "alive"', [1, 0, NAN, 1]),
        ("s == 'a~b'", [0, 0, NAN, 1]),
        ("s.isin(['died', 'a~b'])", [1, 0, NAN, 1]),
        ("los > 7", [1, 0, 1, NAN]),
        ("I(los > 7)", [1, 0, 1, NAN]),
        ("(~(los > 7))", [0, 1, 0, NAN]),
        ("(los == 9) | (s == 'a~b')", [1, 0, NAN, NAN]),
        ("flag & (los > 1)", [1, NAN, 0, NAN]),
        ("np.sqrt(los - 8) > 0", [1, NAN, 0, NAN]),
        ("k > 1", [0, 1, 1, NAN]),
        ("k == '2'", [0, 1, 0, NAN]),
    ],
)
def test_a_comparison_is_missing_where_any_of_its_columns_is(left, expected):
    columns = {"s": ["died", "alive", None, "a~b"], "los": [9, 2, 8, NAN]}
    columns |= {"flag": [True, None, False, True], "k": pd.Categorical([1, 2, 3, None])}
    outcome, frame = outcome_of(left, **columns)
    assert outcome.binary
    assert_array_equal(outcome.modelled(frame), expected)


@pytest.mark.parametrize("column", [[0, 1, 1], pd.Categorical([0, 5, 9], ordered=True)])
def test_numbers_stay_numbers(column):
    outcome, frame = outcome_of("y", y=column)
    assert_array_equal(outcome.modelled(frame), list(column))
    assert (outcome.binary, outcome.scale.limits, outcome.scale.step) == (0, (-np.inf, np.inf), 0)


@pytest.mark.parametrize(
    ("left", "column", "cause"),
    [
        ("y == 'dead'", ["died", "alive"], "No row has y = 'dead'.*'alive', 'died'"),
        ("y == 3", [1, 2], "No row has y = '3'.*'1', '2'"),
        ("y == 1 | y == 2", [1, 2], "each comparison in brackets"),
        ("y | (y > 1)", [1, 2], "'y' to be true or false.*2 in row 1"),
        ("y", ["no", "yes", "no"], r"'y' holds.*'no' \(2\), 'yes' \(1\).*y == 'LABEL'.*ordered"),
        ("y", pd.Categorical(list("abcc")), r"no order: 'c' \(2\)"),
        ("y", [f"id{n}" for n in range(50)], "and 38 more"),
        ("y", ["1", "2", "?"], r"must hold numbers, but row 2 has the text '\?'"),
        ("y", ["1,5", "2,5"], "must hold numbers"),
        ("y > 1", ["1", "2", "?"], "must hold numbers"),
        ("np.log1p(y)", pd.Categorical(SCALE, ordered=True), "Write y alone"),
        ("y", pd.Categorical(["a"], ordered=True), "from 2 to"),
    ],
)
def test_what_cannot_be_meant_is_refused(left, column, cause):
    with pytest.raises(MusciError, match=cause):
        (found := outcome_of(left, y=column))[0].modelled(found[1])


def test_doubtful_comparisons_are_warned_of(rows, fit):
    rows.loc[rows["status"].eq("died").idxmax(), "status"] = "Died"
    with pytest.warns(MusciWarning, match="'Died', which the outcome"):
        fit(rows, "status == 'died' ~ x", score="cqr")
    with pytest.warns(MusciWarning, match="No row has y = '99'"):
        fit(rows, "(y > 23) | (y == 99) ~ x", score="cqr")
    with pytest.warns(MusciWarning, match="compares an undefined number"):
        fit(rows, "np.sqrt(y - 20) > 2 ~ x", score="cqr")


def test_a_dot_leaves_out_the_columns_of_the_outcome(rows, fit):
    found = fit(
        rows[["site", "x", "y", "status"]], "(status == 'died') | (y < 20) ~ .", score="cqr"
    )
    assert found.columns == ["x"]


def test_an_ordered_scale_is_coded_in_its_own_order_and_matched_by_label():
    outcome, frame = outcome_of("y", y=pd.Categorical(["a", "c", None], list("cba"), ordered=True))
    assert_array_equal(outcome.modelled(frame), [2, 0, NAN])
    assert (outcome.binary, outcome.scale.limits, outcome.scale.step) == (False, (0, 2), 1)
    assert_array_equal(outcome.values(pd.DataFrame({"y": ["b", "", "a"]})), [1, NAN, 2])
    assert (outcome.code("b"), outcome.code(2)) == (1, 2)
    with pytest.raises(MusciError, match=r"no label 'd'.*'c', 'b', 'a'"):
        outcome.code("d")
    with pytest.raises(MusciError, match="'y' is 'd' in row 1, which is not on its scale"):
        outcome.values(pd.DataFrame({"y": ["b", "d"]}))


def test_the_coding_of_a_polars_enum_is_told_once(rows, fit):
    table = pl.from_pandas(rows[["site", "x", "grade"]].astype({"grade": "string"}))
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        fit(table.cast({"grade": pl.Enum(SCALE)}), "grade ~ x", score="cqr", target=None).predict()
    assert sum("0 = 'mild', 1 = 'moderate', 2 = 'severe'" in str(w.message) for w in heard) == 1


@pytest.mark.parametrize(("left", "top"), [("dead", 1), ("status == 'died'", 1), ("grade", 2)])
def test_one_table_a_saved_fit_and_an_exchange_agree(tmp_path, rows, fit, left, top):
    found = fit(rows, f"{left} ~ z", score="cqr", min_cell=11)
    assert found.predict().stack().between(0, top).all()
    found.save(tmp_path / "fit.json")
    loaded = musci.load(tmp_path / "fit.json")
    assert loaded._record.outcome == found._record.outcome
    assert_allclose(loaded.evaluate(rows), found.evaluate(rows))
    sites = dict(list(rows.groupby("site")))
    sites["B"] = sites["B"].astype({"dead": float, "grade": object})
    assert_allclose(finish(tmp_path, f"{left} ~ z", sites).predict(), found.predict(), atol=1e-6)


def test_a_source_without_the_label_is_only_warned_and_its_text_is_fingerprinted(tmp_path, rows):
    sites = dict(list(rows.groupby("site")))
    sites["B"] = sites["B"].replace({"status": {"died": "alive"}})
    with pytest.warns(MusciWarning, match="No row has status = 'died'"):
        finish(tmp_path, "status == 'died' ~ x", sites)
    with pytest.raises(MusciError, match="not the data with which"):
        federate.results(tmp_path / "A", sites["A"].replace({"status": {"alive": "home"}}))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda found: found.update(version=2), "is refused"),
        (lambda found: found["design"].update(binary=True), "cannot be of the kind"),
        (lambda found: found["design"].pop("outcome_text"), "cannot be of the kind"),
    ],
)
def test_a_file_whose_kind_makes_no_sense_is_refused(tmp_path, rows, fit, change, cause):
    fit(rows, "grade ~ x", score="cqr").save(path := tmp_path / "fit.json")
    change(found := json.loads(path.read_text(encoding="utf-8")))
    path.write_text(json.dumps(found | {"checksum": checksum(found)}))
    with pytest.raises(MusciError, match=cause):
        musci.load(path)


def run(*words):
    return main([str(word) for word in words])


@pytest.mark.parametrize(
    ("left", "file"),
    [("dead", "a.csv"), ("status == 'died'", "a.csv"), ("y > 23", "a.csv"), ("grade", "a.parquet")],
)
def test_the_command_line_agrees(tmp_path, rows, fit, left, file):
    rows["grade"] = rows["grade"].cat.set_categories(["none", *SCALE])
    (rows.to_csv if file == "a.csv" else rows.to_parquet)(tmp_path / file, index=False)
    model = "--formula", f"{left} ~ z", "--site", "site", "--target", "A", "--score", "cqr"
    assert run("predict", tmp_path / file, *model, "--output", tmp_path / "out.csv") == 0
    expected = fit(rows, f"{left} ~ z", score="cqr").predict()
    found = pd.read_csv(tmp_path / "out.csv")[expected.columns].dropna()
    assert_allclose(found, expected, atol=1e-3)


def test_the_command_line_lists_unordered_labels(tmp_path, rows, capsys):
    rows.to_csv(tmp_path / "a.csv", index=False)
    assert run("predict", tmp_path / "a.csv", "--formula", "status ~ x", "--site", "site") != 0
    assert "holds labels with no order" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize("left", ["dead", "status == 'died'", "grade"])
def test_an_exchange_on_the_command_line_matches_spellings(tmp_path, rows, fit, left):
    rows = rows[rows["site"] != "C"]
    rows.to_parquet(own := tmp_path / "a.parquet")
    loud = {name: rows[name].str.upper() for name in ("status", "grade")}
    rows.assign(**loud).to_csv(theirs := tmp_path / "b.csv", index=False)
    study, formula = tmp_path / "A", f"{left} ~ z"
    model = "--formula", formula, "--site", "site", "--target", "A", "--score", "cqr"
    assert run("federate", "start", study, own, *model, "--sources", "B") == 0
    while waiting := federate.status(study).waiting:
        assert run("federate", "answer", waiting["B"], theirs, tmp_path / "B") == 0
        shutil.copytree(tmp_path / "B" / "outbox", study / "inbox", dirs_exist_ok=True)
        assert run("federate", "advance", study, own) == 0
    expected = fit(rows, formula, score="cqr", min_cell=11)
    assert_allclose(federate.results(study, rows).sites["threshold"], expected.sites["threshold"])
