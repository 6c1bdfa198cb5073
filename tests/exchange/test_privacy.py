"""Plant a distinctive patient, and look for them in what leaves each site."""

import json

import numpy as np
import pandas as pd
import pytest

import musci
from musci._disclosure import dominated, safe_columns, safe_pairs

pytestmark = pytest.mark.filterwarnings(
    "ignore:Left out", "ignore:Withheld", "ignore:.*were left out"
)
BASE = "np.log1p(los) ~ severity"


def numbers(value):
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [number for item in items for number in numbers(item)]
    return [value] if isinstance(value, int | float) else []


def answers(sites, site="H02"):
    return {name: reply["answer"] for name, reply in sites.sent(site).items()}


def test_a_rare_level_is_named_by_nobody(sites):
    sites.plant("H01", 10, admission="astronaut")  # it sorts first, so it is the reference
    sites.plant("H02", 10, admission="zookeeper")
    sites.plant("H03", 10, admission="astronaut")
    sites.start(f"{BASE} + admission", score="cqr")
    with pytest.warns(musci.MusciWarning, match="Left out 10 rows whose level of admission"):
        results = sites.results()
    text = json.dumps([sites.sent(site) for site in ("H01", "H02", "H03")])
    assert "astronaut" not in text
    assert "zookeeper" not in text
    assert "astronaut" in results.levels["admission"]
    # The two other levels' shares would give the reference's by subtraction.
    means = sites.sent("H01")["request-3-H02"]["question"]["target_means"]
    assert None in (means["admission[T.elective]"], means["admission[T.urgent]"])


@pytest.mark.usefixtures("pair")
def test_no_small_count_can_be_had_by_subtraction(sites):
    sites.plant("H02", 3, admission="zookeeper")
    sites.start(f"{BASE} + admission")
    sites.run()
    observed = int(sites.rows("H02")["los"].notna().sum()) - 3
    assert [list(reply["counts"].values()) for reply in sites.sent("H02").values()] == [
        [None, None, None],
        [observed, None, None],
        [observed, None, None],
    ]


@pytest.mark.parametrize(
    ("terms", "older"),
    [
        ("I(age == 97)", 0),
        ("I(age > 96) + I(age > 97)", 40),  # each is common; their difference is one patient
        ("I(age > 96):severity + I(age > 97):severity", 40),
        ("I(age > 96) * sex", 40),  # the only woman among them
        ("bs(age, knots=[96], degree=1, lower_bound=18, upper_bound=100)", 0),
    ],
)
@pytest.mark.usefixtures("pair")
def test_a_term_that_picks_out_one_patient_is_withheld(sites, terms, older):
    for site in ("H01", "H02"):
        sites.plant(site, older, age=98, sex="male")
        sites.plant(site, age=97, sex="female")
    sites.start(f"{BASE} + {terms}", score="cqr")
    sites.run()
    model = answers(sites)["reply-2-H02"]
    (name,) = [name for name, mean in model["reweighting"]["means_before"].items() if mean is None]
    assert answers(sites)["reply-3-H02"]["reweighting"]["means_after"][name] is None
    assert model["log_weights"]["slopes"][name] == 0
    assert {fit["slopes"][name] for fit in model["regressions"].values()} == {None}
    assert set(model["cross_products"][name].values()) == {None}
    asked = sites.sent("H01")["request-3-H02"]["question"]
    (name,) = [name for name, mean in asked["target_means"].items() if mean is None]
    assert {fit["slopes"][name] for fit in [asked["scale"]["model"], *asked["quantiles"]]} == {0}


@pytest.mark.usefixtures("pair")
def test_an_extreme_covariate_does_not_move_a_reply(sites):
    sites.start(score="cqr")
    sites.plant("H02", age=970)
    sites.run()
    sent = answers(sites)
    assert sent["reply-2-H02"]["reweighting"]["means_before"]["age"] is None
    assert set(sent["reply-2-H02"]["cross_products"]["age"].values()) == {None}
    assert sent["reply-3-H02"]["reweighting"]["means_after"]["age"] is None


def test_no_knot_is_a_patients_value(sites):
    sites.data["age"] += np.random.default_rng(0).uniform(size=len(sites.data))
    sites.plant("H01", age=987654)
    sites.start(f"{BASE} + bs(age, df=6)")
    design = sites.sent("H01")["request-1-H02"]["plan"]["design"]
    knots = design["transforms"]["bs(age, df=6)"]["knots"]
    assert max(knots) < 96
    assert not np.isin(knots, sites.data["age"]).any()


@pytest.mark.parametrize("term", ["center(age)", "standardize(age)", "poly(age, 2)"])
def test_a_centre_that_shows_an_extreme_value_is_not_sent(sites, term):
    sites.plant("H01", age=987654)
    with pytest.raises(musci.MusciError, match="would describe fewer than 11 rows"):
        sites.start(f"{BASE} + {term}")
    assert not sites.study.exists()


@pytest.mark.parametrize("method", ["adaptive", "fed1"])
@pytest.mark.usefixtures("pair")
def test_a_source_with_an_extreme_outcome_declines(sites, method):
    """Its slopes times its cross-products would be that patient's whole row."""
    sites.plant("H02", los=987654)
    sites.start("los ~ age + severity", method=method, score="cqr")
    assert "few patients dominate its outcomes" in sites.results().sites.loc["H02", "note"]
    assert not numbers(answers(sites))


@pytest.mark.usefixtures("pair")
def test_an_outcome_built_around_one_patient_is_declined(sites):
    sites.plant("H02", age=97, los=5)
    sites.start("I(severity + los * (age == 97) + los / 1000) ~ severity", score="cqr")
    sites.run(until=2)
    sites.answer(2, "H02")
    assert answers(sites)["reply-2-H02"]["kind"] == "declined"


def test_a_target_with_an_extreme_outcome_does_not_ask(sites):
    sites.plant("H01", los=987654)
    with pytest.raises(musci.MusciError, match="few patients dominate the outcomes of the target"):
        sites.start("los ~ age + severity", score="cqr")


@pytest.mark.parametrize(
    ("intercept", "slopes"),
    [
        (-4.0, {"I(age == 97)": 50.0}),  # one row's weight stands out, yet the weights are many
        (9600.0, {"age": -100.0}),  # everyone but the oldest: subtract from the mean before
        (-9600.0, {"age": 100.0}),  # the oldest alone
        (50.0, {"sex[T.male]": -100.0, "I(age == 97)": -100.0}),  # the women, but for one
    ],
)
@pytest.mark.usefixtures("pair")
def test_weights_that_single_out_a_patient_are_declined(sites, intercept, slopes):
    sites.plant("H02", age=97, sex="female")
    sites.start(f"{BASE} + age + sex + I(age == 97)", score="cqr")
    sites.run(until=3)

    def change(request):
        question = request["question"]
        none = dict.fromkeys(question["target_means"], 0.0)
        question["overlap"] = {"intercept": intercept, "slopes": none | slopes}
        question["target_means"] = dict.fromkeys(none)

    sites.rewrite(sites.request(3, "H02"), change)
    sites.answer(3, "H02")
    assert answers(sites)["reply-3-H02"]["kind"] == "declined"


@pytest.mark.parametrize(("method", "number"), [("adaptive", 3), ("fed1", 2)])
@pytest.mark.usefixtures("pair")
def test_a_series_aimed_at_the_largest_error_is_declined(sites, method, number):
    sites.plant("H02", los=150)
    sites.start(method=method, score="asr")
    sites.run(until=number)
    aimed = {"series": {"centre": 3.0, "spread": 0.01}}
    sites.rewrite(sites.request(number, "H02"), lambda request: request["question"].update(aimed))
    sites.answer(number, "H02")
    assert answers(sites)[f"reply-{number}-H02"]["kind"] == "declined"


@pytest.mark.usefixtures("pair")
def test_no_series_has_as_many_terms_as_the_site_has_rows(sites):
    """Its 24 averages of 24 scores could be solved for the scores."""
    few = sites.rows("H02").dropna()[:24].assign(hospital="H04")
    sites.data = pd.concat([sites.data, few], ignore_index=True)
    sites.start(method="equal")
    assert sites.results().sites.loc["H04", "note"] == "fewer than 25 observed outcomes"


@pytest.mark.usefixtures("pair")
def test_a_tiny_alpha_does_not_fetch_the_largest_error(sites):
    sites.start("los ~ 1", alpha=1e-6, score="cqr")
    sites.run(until=2)
    sites.answer(2, "H02")
    found = answers(sites)["reply-2-H02"]["residual_quantiles"]
    errors = sites.rows("H02")["los"].dropna().pipe(lambda los: los - los.mean())
    # Their ratio does not depend on the scale that they are standardised by.
    ratio = found["upper_quantile"] / found["lower_quantile"]
    assert ratio != pytest.approx(errors.max() / errors.min(), rel=0.02)


@pytest.mark.parametrize(
    ("asked", "own", "used"), [(1, {}, 11), (40, {}, 40), (11, {"min_cell": 40}, 40)]
)
def test_a_request_can_raise_min_cell_but_not_lower_it(sites, asked, own, used):
    sites.plant("H02", used - 1, admission="too few")
    sites.plant("H03", used, admission="enough")
    sites.start(f"{BASE} + admission", min_cell=asked)
    replies = [json.loads(sites.answer(1, site, **own).read_text()) for site in ("H02", "H03")]
    assert [reply["min_cell"] for reply in replies] == [used, used]
    assert [reply["answer"]["levels"]["admission"] for reply in replies] == [
        ["elective", "urgent"],
        ["elective", "enough", "urgent"],
    ]


def test_messages_do_not_grow_with_the_rows_or_carry_a_fingerprint(sites):
    """Small sites have fewer knots, so H02 is given enough rows for all of them."""
    sites.data = pd.concat([sites.data, *[sites.rows("H02").assign(hospital="H02")] * 11])
    many = pd.concat([sites.rows("H02")] * 4).assign(hospital="H03", name="Ada Lovelace")
    sites.data = pd.concat([sites.data.query("hospital != 'H03'"), many], ignore_index=True)
    sites.start()
    sites.run()
    assert len(numbers(sites.sent("H03"))) == len(numbers(sites.sent("H02")))
    text = json.dumps([sites.sent("H01"), sites.sent("H03")])
    assert "Lovelace" not in text
    for private in ("H01/study.json", "H03/site.json"):
        assert json.loads((sites.home / private).read_text())["data"] not in text


def test_a_product_of_two_columns_that_meet_in_one_row_is_withheld():
    rows = np.arange(100.0)
    X = np.column_stack([(rows + 1) * (rows <= 60), rows >= 60, np.sin(rows + 1)])
    assert safe_columns(X, 11).all()
    expected = [[True, False, True], [False, True, True], [True, True, True]]
    assert safe_pairs(X, np.arange(3), 11).tolist() == expected


@pytest.mark.parametrize("size", [11, 25, 200])
def test_ordinary_outcomes_are_not_taken_for_dominated(size):
    rng = np.random.default_rng(0)
    samples = [(rng.normal(size=size), rng.normal(size=(size, 4))) for _ in range(200)]
    assert not any(dominated(y, 11, X) for y, X in samples)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_column_whose_squares_cannot_be_computed_is_withheld(unit):
    X = np.random.default_rng(0).normal(size=(100, 3)) * [1, unit, 1]
    assert safe_columns(X, 11).tolist() == [True, False, True]


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.usefixtures("pair")
def test_no_file_shows_the_sign_of_a_withheld_number(sites, version):
    for site in ("H01", "H02"):
        sites.plant(site, 40, age=98, sex="male")
        sites.plant(site, age=97, sex="female")
    sites.start(f"{BASE} + I(age > 96) * sex + I(-1.0 * (age == 97)) + admission", score="cqr")
    if version < 3:
        sites.backdate(version)
    sites.run()
    sent = [sites.sent(site) for site in ("H01", "H02")]
    assert {message["version"] for site in sent for message in site.values()} == {version}
    zeros = [number for number in numbers(sent) if number == 0]
    assert zeros
    assert not np.signbit(zeros).any()
