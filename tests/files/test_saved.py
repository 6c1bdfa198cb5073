import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.linear_model import Ridge
from statsmodels.genmod import families

import musci
from musci._files.documents import checksum

FROZEN = Path(__file__).parent / "version_1"
FORMULA = "np.log1p(los) ~ bs(age, df=4) + sex * severity + C(admission, Sum)"
DATA = musci.datasets.hospital_network().query("hospital <= 'H03'")
NEW = DATA.query("hospital == 'H01'").head(30)


def fit(formula=FORMULA, data=DATA, method="adaptive", **model):
    return musci.MuSCI(formula, data, site="hospital", target="H01", **model).fit(method=method)


def through_a_file(results, folder):
    results.save(folder / "fit.json")
    return musci.load(folder / "fit.json")


@pytest.mark.parametrize(
    "choices",
    [
        {},
        {"score": "asr", "method": "pooled", "bounds": (0, None)},
        {"score": "local_asr", "method": "fed2", "side": "upper", "balance": "~ age + sex"},
        {"method": "target", "side": "lower"},
        {"learner": families.Gaussian(), "scale": families.Gamma(families.links.Log())},
        {"cdf": Ridge()},  # used in the fit, but not in prediction
        {"formula": "los ~ 1"},
        {"formula": "I(los > 6) ~ age + sex"},
        {"formula": "np.maximum(los - 4, 0) ~ age + severity"},  # a mass with slopes of its own
        {"formula": "los ~ cr(np.log(age - 10), df=3) + poly(severity, 2) + I(sex == 'male')"},
        {"formula": "los ~ C(age > 60):center(severity) + C(sex, Treatment('male'))"},
    ],
    ids=lambda choices: "-".join(choices) or "default",
)
def test_a_loaded_fit_is_the_same_fit(tmp_path, choices):
    results = fit(**choices)
    loaded = through_a_file(results, tmp_path)
    for alpha in (None, 0.33):
        assert_frame_equal(
            loaded.predict(NEW, alpha), results.predict(NEW, alpha), check_exact=True
        )
    assert_frame_equal(loaded.sites, results.sites, check_exact=True)
    assert_frame_equal(loaded.balance, results.balance, check_exact=True)
    assert str(loaded.summary()) == str(results.summary())


def test_flags_and_awkward_names_survive(tmp_path):
    data = DATA.assign(old=DATA["age"] > 70, ill=DATA["severity"] > 4, **{"né le": DATA["age"]})
    results = fit("los ~ I(old & ill) + ill + `né le`", data)
    assert_frame_equal(
        through_a_file(results, tmp_path).predict(data[:9]), results.predict(data[:9])
    )


@pytest.mark.parametrize(
    "outcome",
    [
        (DATA["los"] > 6).astype("boolean").mask(DATA["los"].isna()),
        pd.cut(DATA["los"], [0, 3, 6, 10, np.inf], labels=["short", "usual", "long", "extreme"]),
        DATA["los"].astype("float32"),
    ],
    ids=["boolean", "ordered", "single"],
)
def test_every_kind_of_outcome_survives_for_every_site(tmp_path, outcome):
    everyone = musci.MuSCI("y ~ age + severity", DATA.assign(y=outcome), site="hospital").fit()
    new = DATA.groupby("hospital").head(10)
    found = through_a_file(everyone, tmp_path).predict(new)
    assert_frame_equal(found, everyone.predict(new), check_exact=True)


@pytest.mark.slow
def test_a_new_process_predicts_identically(tmp_path):
    results = fit()
    results.save(tmp_path / "fit.json")
    NEW.to_pickle(tmp_path / "new.pkl")
    code = "import musci, pandas; musci.load('fit.json').predict(pandas.read_pickle('new.pkl'))"
    subprocess.run([sys.executable, "-c", f"{code}.to_pickle('out.pkl')"], cwd=tmp_path, check=True)
    assert_frame_equal(pd.read_pickle(tmp_path / "out.pkl"), results.predict(NEW), check_exact=True)


def test_results_pickle_before_and_after_saving(tmp_path):
    results = fit()
    for original in (results, through_a_file(results, tmp_path)):
        assert_frame_equal(pickle.loads(pickle.dumps(original)).predict(NEW), results.predict(NEW))


def test_the_file_is_strict_json_without_rows(tmp_path):
    planted = NEW[:1].assign(age=101.2345, los=77.654)
    sizes = []
    for data in (DATA, pd.concat([DATA, DATA, DATA, planted])):
        loaded = through_a_file(fit(data=data), tmp_path)
        text = (tmp_path / "fit.json").read_text(encoding="utf-8")
        json.loads(text, parse_constant=pytest.fail)
        found = json.loads(text)
        assert len(found["model"]["knots"]) < 25
        for name in ("knots", "rises", "covariance"):  # more outcomes allow a few more knots
            del found["model"][name]
        sizes.append(json.dumps(found, indent=1).count("\n"))
    assert abs(sizes[0] - sizes[1]) < 5  # a note may come or go
    assert "101.2345" not in text
    assert "77.654" not in text
    with pytest.warns(musci.MusciWarning, match="unbounded"):
        assert np.isinf(loaded.predict(NEW, alpha=1e-5)["upper"]).all()
    with pytest.raises(musci.MusciError, match="holds none"):
        loaded.predict()


class AroundZero:
    def fit(self, X, y):
        return self

    def predict(self, X):
        return np.zeros(len(X))

    def score(self, X, y):
        return np.abs(y)

    def interval(self, X, threshold):
        return self.predict(X) - threshold, self.predict(X) + threshold


def halve(values):
    return values / 2


@pytest.mark.parametrize(
    ("choices", "cause"),
    [
        ({"learner": Ridge()}, "its Ridge cannot be written"),
        ({"scale": Ridge()}, "its Ridge cannot be written"),
        ({"learner": families.Gaussian(families.links.InversePower())}, "its InversePower link"),
        ({"score": AroundZero()}, "your own score, AroundZero"),
        ({"formula": "los ~ halve(age)"}, r"'halve\(age\)' is refused"),
    ],
)
def test_code_is_refused_at_save_time(tmp_path, choices, cause):
    results = fit(method="target", **choices)
    with pytest.raises(musci.MusciError, match=f"Cannot save the fit to .*fit.json: .*{cause}"):
        results.save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["default", "families"])
def test_version_1_opens_and_predicts_what_it_did(name):
    expected = pd.read_csv(FROZEN / f"{name}.csv")
    found = musci.load(FROZEN / f"{name}.json").predict(expected)
    assert_frame_equal(found, expected[["prediction", "lower", "upper"]], rtol=1e-12)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:5000], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "[" * 100_000, "cut short"),
        (lambda text: "[1]", "not a musci fit"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade musci"),
        (lambda text: text.replace('"inf"', "Infinity", 1), "Infinity, which is not a finite"),
        (lambda text: text.replace('"inf"', "1e999", 1), "1e999, which is not a finite"),
        (lambda text: text.replace('"inf"', "1.5", 1), "changed after it was written"),
        (lambda text: text.replace('"alpha": 0.1', '"alpha": 0.1, "alpha": 0.5'), "'alpha' twice"),
        (lambda text: text.replace('"alpha": 0.1', '"alpha": 10'), "'description.alpha', 10 is"),
    ],
)
def test_a_damaged_file_is_refused_by_name(tmp_path, damage, cause):
    (tmp_path / "fit.json").write_text(damage((FROZEN / "default.json").read_text()))
    with pytest.raises(musci.MusciError, match=f"fit.json.*{cause}"):
        musci.load(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda fit: fit["design"]["terms"].append(["open('ran', 'w')"]), "is refused"),
        (lambda fit: fit["design"].update(outcome="los.to_csv('ran')"), "is refused"),
        (lambda fit: fit["design"]["terms"].pop(), "which the analysis does not"),
        (lambda fit: fit["design"]["transforms"].clear(), "lacks its knots"),
        (lambda fit: fit["levels"].clear(), "no level of sex"),
        (lambda fit: fit["text_values"].update(ward=["a"]), "text_values"),
        (lambda fit: fit["model"]["location"]["slopes"].pop("severity"), "lack 'severity'"),
        (lambda fit: fit["model"]["location"].update(kind="glm", link="os"), "'os' is not one of"),
        (lambda fit: fit["model"]["folds"][0]["quantiles"].pop(), "not those of the score"),
        (lambda fit: fit["model"]["folds"][0]["scale"].update(low=-1), "less than the minimum"),
        (lambda fit: fit["thresholds"]["values"].pop(), "one number for each"),
        (lambda fit: fit["thresholds"]["values"].__setitem__(500, "nan"), "one number for each"),
    ],
)
def test_a_file_that_makes_no_sense_is_refused_unevaluated(tmp_path, monkeypatch, change, cause):
    monkeypatch.chdir(tmp_path)
    document = json.loads((FROZEN / "default.json").read_text())
    change(document)
    Path("fit.json").write_text(json.dumps(document | {"checksum": checksum(document)}))
    with pytest.raises(musci.MusciError, match=f"fit.json is refused: .*{cause}"):
        musci.load("fit.json")
    assert not Path("ran").exists()


def test_spacing_line_ends_and_field_order_do_not_matter(tmp_path):
    text = json.dumps(json.loads((FROZEN / "default.json").read_text()), indent=1, sort_keys=True)
    (tmp_path / "fit.json").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    expected = musci.load(FROZEN / "default.json").predict(NEW)
    assert_frame_equal(musci.load(tmp_path / "fit.json").predict(NEW), expected, check_exact=True)
