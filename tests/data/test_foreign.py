"""Frames that came from R, from ``pd.read_sas`` and from ``pd.read_csv``."""

import os

import numpy as np
import pandas as pd
import pytest

import musci
from musci._data import table

R_NA = -2147483648


@pytest.fixture(scope="module")
def clean():
    random = np.random.default_rng(0)
    age = random.integers(20, 90, 400)
    frame = pd.DataFrame({"site": random.choice(["A", "Zürich"], 400), "age": age})
    frame["sex"] = random.choice(["f", "m", None], 400, p=[0.49, 0.49, 0.02])
    return frame.assign(los=np.where(random.random(400) < 0.3, np.nan, random.poisson(age / 5)))


def intervals(frame, target="Zürich"):
    with pytest.warns(musci.MusciWarning):  # of the rows that lack a sex
        return musci.MuSCI("los ~ age + sex", frame, site="site", target=target).fit().predict()


@pytest.mark.parametrize(("encoding", "target"), [("utf-8", "Zürich"), ("latin-1", b"Z\xfcrich")])
def test_byte_strings_are_text_and_a_blank_one_is_missing(clean, encoding, target):
    raw = clean.assign(
        site=[site.encode(encoding) for site in clean["site"]],
        sex=[sex.encode() + b"  " for sex in clean["sex"].fillna("")],
    )
    pd.testing.assert_frame_equal(intervals(raw, target), intervals(clean))


def test_rs_integer_na_is_a_missing_outcome(clean):
    raw = clean.assign(los=clean["los"].fillna(R_NA).astype("int32"))
    pd.testing.assert_frame_equal(intervals(raw), intervals(clean))


@pytest.mark.parametrize("dtype", ["int32", "Int64", "float64", "category"])
def test_rs_integer_na_in_any_type_of_column(dtype):
    frame = pd.DataFrame({"x": pd.Series([3, R_NA], dtype=dtype)})
    with pytest.warns(musci.MusciWarning, match="'x' holds -2147483648, R's integer NA"):
        assert table.column(frame, "x").isna().tolist() == [False, True]
    assert list(table.as_labels(frame["x"]).categories) == ["3"]


@pytest.mark.r
def test_rpy2s_missing_values(monkeypatch):
    # To be put back: rpy2 adds R's folders, where a later worker finds the wrong libpython.
    monkeypatch.setenv("LD_LIBRARY_PATH", os.environ.get("LD_LIBRARY_PATH", ""))
    objects = pytest.importorskip("rpy2.robjects")
    columns = {
        "sex": ["NA", objects.NA_Character],
        "smokes": [True, objects.NA_Logical],
        "age": [71, objects.NA_Integer],
    }
    frame = pd.DataFrame(columns, dtype=object)
    assert all(table.column(frame, name).isna().tolist() == [False, True] for name in columns)
    assert table.is_boolean(table.column(frame, "smokes"))
    assert not table.is_text(table.column(frame, "age"))


def test_dates_left_as_text_are_pointed_out():
    days = pd.Series(pd.date_range("2024-01-01", periods=30).astype(str), name="admitted")
    with pytest.warns(musci.MusciWarning, match="'admitted' holds dates as text"):
        assert table.is_text(days)
