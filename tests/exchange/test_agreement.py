"""An exchange gives the numbers of one table."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from statsmodels.genmod import families

import musci
from musci import federate

RICH = "np.log1p(los) ~ bs(age, df=4) + center(severity) * sex + C(admission, Sum)"
COUNTS = ["observed", "missing", "left_out"]


def assert_same(found, expected):
    for alpha in (None, 0.3):
        assert_frame_equal(
            found.predict(alpha=alpha), expected.predict(alpha=alpha), rtol=0, atol=1e-10
        )
    ours, theirs = (results.sites.sort_index().rename_axis(None) for results in (found, expected))
    assert_frame_equal(
        ours.drop(columns=COUNTS), theirs.drop(columns=COUNTS), rtol=1e-10, atol=1e-10
    )
    assert (ours[COUNTS] == theirs[COUNTS]).all(axis=None)  # where they are not withheld
    assert found.threshold_se == pytest.approx(expected.threshold_se, abs=1e-10)


@pytest.mark.parametrize(
    "choices",
    [
        {"formula": RICH},
        {"formula": RICH, "score": "cqr"},
        {"balance": "~ poly(age, 2) + admission", "split": 0.5, "bounds": (0, 1000)},
        {"formula": RICH, "score": "local_asr", "split": 0.5, "bounds": (0, None)},
        {"score": "asr", "population": "all", "balance": "~ poly(age, 2) + admission"},
        {"formula": "los ~ age + sex", "side": "upper", "alpha": 0.2, "folds": 3},
        {"formula": "los ~ 1"},
        {"formula": RICH, "method": "fed1"},
        {"method": "fed2", "score": "asr", "split": 0.5},
        {"method": "fed3", "score": "local_asr", "side": "lower"},
        {"method": "equal", "folds": 2, "cdf": families.Binomial(families.links.Probit())},
        {"method": "target"},
        {"formula": "los ~ age + sex", "confidence": 0.8},
    ],
    ids=lambda choices: "-".join(choices),
)
@pytest.mark.usefixtures("pair")
def test_the_result_is_that_of_one_table(sites, choices):
    sites.start(**choices)
    found = sites.results()
    assert_same(found, sites.in_memory(**choices))
    assert found.sites[COUNTS].notna().all(axis=None)
    if found.method != "target":
        assert found.sites["effective_size"].notna().all()  # no source declined


@pytest.mark.parametrize("outcome", ["long", "I(los > 6)", "grade", "cost"])
@pytest.mark.filterwarnings("ignore::musci.MusciWarning")
@pytest.mark.usefixtures("pair")
def test_every_kind_of_outcome_is_that_of_one_table(sites, outcome):
    los, random = sites.data["los"], np.random.default_rng(0)
    sites.data = sites.data.assign(
        long=(los > 8).astype("boolean").mask(los.isna()),
        grade=pd.cut(los, [0, 3, 6, 10, np.inf], labels=["short", "usual", "long", "extreme"]),
        cost=los * random.lognormal(0, 0.5, len(los)) * (random.random(len(los)) < 0.6),
    )
    sites.start(formula := f"{outcome} ~ age + sex + severity")
    assert_same(sites.results(), sites.in_memory(formula))
    two_values, replies = outcome in ("long", "I(los > 6)"), sites.sent("H02")
    assert ("slopes" in replies["reply-2-H02"]["answer"]) == two_values
    assert (sites.sent("H01")["request-3-H02"]["question"]["near"] is not None) == two_values
    assert outcome != "cost" or "mass" in replies["reply-3-H02"]["answer"]["slopes"]


@pytest.mark.parametrize("method", ["adaptive", "fed2"])
@pytest.mark.usefixtures("pair")
def test_with_nothing_withheld_it_is_the_default_fit(sites, method):
    sites.start(method=method)
    found = sites.results()
    assert_same(found, sites.in_memory(method=method, min_cell=1))
    score = "distribution" if method == "adaptive" else "cqr"
    assert_same(found.with_method("target"), sites.in_memory(method="target", score=score))


@pytest.mark.parametrize(
    "term", ["admission", "C(admission, Treatment('Aardvark'))", "C(admission, Sum):severity"]
)
@pytest.mark.filterwarnings("ignore::musci.MusciWarning")
def test_rare_and_local_levels_line_up(sites, term):
    sites.plant("H01", 5, admission="Aardvark")  # rare, and the reference
    sites.plant("H01", 2, admission="transfer")  # rare here, common at H02
    sites.plant("H02", 60, admission="transfer")
    sites.plant("H02", 30, admission="maternity")  # only there
    sites.plant("H02", 4, admission="Aardvark")
    sites.plant("H03", 20, age=np.nan)
    sites.plant("H03", 1, admission="zebra", age=50)
    formula = f"np.log1p(los) ~ age + {term}"
    sites.start(formula)
    found, expected = sites.results(), sites.in_memory(formula)
    assert_same(found, expected)
    new = {"age": [50], "severity": [3], "admission": ["maternity"]}
    assert_frame_equal(found.predict(new), expected.predict(new), rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("ignore::musci.MusciWarning")
@pytest.mark.usefixtures("pair")
def test_sources_with_nothing_to_give_decline(sites):
    tiny = sites.rows("H02")[:8].assign(hospital="H04")
    empty = sites.rows("H02")[:50].assign(hospital="H05", age=np.nan)
    sites.data = pd.concat([sites.data, tiny, empty], ignore_index=True)
    sites.start(RICH)
    assert_same(sites.results(), sites.in_memory(RICH))
    assert "H04  declined in round 2: fewer than 25" in str(federate.status(sites.study))


@pytest.mark.parametrize("score", [None, "cqr"])
@pytest.mark.usefixtures("pair")
def test_families_as_learners(sites, recwarn, score):
    choices = {
        "score": score,
        "folds": 2,
        "learner": families.Tweedie(var_power=1.5),
        "scale": families.Gamma(families.links.Log()),
        "propensity": families.Binomial(),
    }
    sites.start(**choices)
    found = sites.results()
    assert any("on the target's alone" in str(w.message) for w in recwarn) == (score is None)
    assert_same(found, sites.in_memory(**choices))


@pytest.mark.filterwarnings("ignore::musci.MusciWarning")
def test_unfinished_stays_repeated_rows_gaps_and_groups(sites):
    random, count = np.random.default_rng(0), len(sites.data)
    sites.data["patient"] = random.integers(0, 250, count)
    sites.data["ended"] = random.random(count) < np.where(
        sites.data["hospital"] == "H02", 0.99, 0.8
    )
    sites.data.loc[random.random(count) < 0.15, "age"] = np.nan
    formula = "Surv(los, ended) ~ age + severity"
    choices = {"groups": "patient", "missing": "keep", "within": "admission"}
    sites.start(formula, **choices)
    assert_same(sites.results(), sites.in_memory(formula, **choices))
    assert sites.sent("H02")["reply-3-H02"]["answer"]["finished"] is None


@pytest.mark.filterwarnings("ignore::musci.MusciWarning")
def test_a_target_without_outcomes_is_served_by_nine_sources(sites):
    others = sites.data.query("hospital != 'H01'").dropna()[:360]
    others = others.assign(hospital=[f"S{row % 9}" for row in range(360)])
    sites.data = pd.concat([sites.data.query("hospital == 'H01'").assign(los=np.nan), others])
    sites.start("los ~ severity")
    found = sites.results()
    assert np.isfinite(found.predict()).all(axis=None)
    assert_same(found, sites.in_memory("los ~ severity"))


@pytest.mark.parametrize("method", ["adaptive", "fed2"])
def test_a_target_with_few_missing_outcomes_describes_all_its_patients(sites, method):
    unknown = sites.data.query("hospital == 'H01' and los.isna()").index
    sites.data = sites.data.drop(unknown[8:]).query("hospital != 'H03'")
    sites.start(score="cqr", method=method)
    with pytest.warns(musci.MusciWarning, match="calibrated for its whole population"):
        found = sites.results()
    expected = sites.in_memory(score="cqr", method=method, population="all")
    assert_frame_equal(found.predict(), expected.predict(), rtol=0, atol=1e-10)


@pytest.mark.usefixtures("pair")
def test_other_methods_on_the_same_replies(sites, tmp_path):
    sites.start(method="fed1")
    found = pickle.loads(pickle.dumps(sites.results()))
    shutil.rmtree(sites.study)
    assert_same(found.with_method("fed3"), sites.in_memory(method="fed3"))
    assert found.compare().dropna().index.tolist() == ["target", "fed1", "fed2", "fed3", "equal"]
    with pytest.raises(musci.MusciError, match="not asked for what 'adaptive' needs"):
        found.with_method("adaptive")
    found.save(tmp_path / "fit.json")
    new = sites.rows("H01")
    assert_frame_equal(musci.load(tmp_path / "fit.json").predict(new), found.predict(new))


def test_a_site_column_picks_each_sites_rows(tmp_path):
    data, study = musci.datasets.paper_design().query("site < 2"), tmp_path / "0"
    with pytest.warns(musci.MusciWarning, match="Used the 300 rows of '0', and not the 300"):
        status = federate.start(
            study, "y ~ .", data, site="site", target=0, sources=[1], method="equal"
        )
    own = data.query("site == 0")
    with pytest.raises(musci.MusciError, match="No row has site = '1'"):
        federate.answer(status.waiting["1"], own, tmp_path / "1")
    while not status.finished:
        reply = federate.answer(status.waiting["1"], data.query("site == 1"), tmp_path / "1")
        shutil.copy(reply, study / "inbox")
        status = federate.advance(study, own)
    expected = musci.MuSCI("y ~ .", data, site="site", target=0, min_cell=11).fit(method="equal")
    assert_same(federate.results(study, own), expected)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_study_finishes_without_a_site(sites, number):
    sites.start()
    sites.run(until=number)
    sites.answer(number, "H02")
    assert list(sites.advance().waiting) == ["H03"]
    sites.advance(drop=["H03"])
    sites.answer(number, "H03")  # too late
    assert "is not used: 'H03' was dropped" in str(sites.advance(drop="H03"))
    with pytest.warns(musci.MusciWarning, match=f"'H03' dropped out in round {number}"):
        found = sites.results()
    assert found.sites.loc["H03", "weight"] == 0
    assert f"dropped out in round {number}" in found.sites.loc["H03", "note"]
    assert found.sites.loc["H02", "weight"] > 0
    if number < 3:  # later, it has lent its slopes
        sites.data = sites.data.query("hospital != 'H03'")
        assert_frame_equal(found.predict(), sites.in_memory().predict(), rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("ignore:.*dropped out")
def test_the_study_finishes_without_any_source(sites):
    sites.start()
    assert sites.advance(drop=["H02", "H03"]).finished
    found = sites.results()
    sites.data = sites.data.query("hospital == 'H01'")
    assert_frame_equal(found.predict(), sites.in_memory().predict(), rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("ignore::musci.MusciWarning")
def test_the_order_of_many_sites_does_not_matter(sites):
    """Without its reference level a source's columns are collinear, which magnifies rounding."""
    sites.data = musci.datasets.hospital_network()
    sites.plant("H01", 3, admission="a rare reference")
    formula = "np.log1p(los) ~ bs(age, df=4) + sex * severity + admission"
    sites.start(formula)
    assert_same(sites.results(), sites.in_memory(formula))
