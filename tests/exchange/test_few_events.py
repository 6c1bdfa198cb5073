"""A site with a few events lends a range for their count, and nothing that depends on them."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from scipy.stats import binom

import musci
from musci import federate
from musci._sites import summaries as site
from musci._sites.messages import Declined
from tests.exchange.wards import COUNT, summaries, ward, with_columns

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")


def with_events(values, usual=0.0):
    return replace(ward(), y=np.r_[values, [usual] * (COUNT - len(values))])


@pytest.mark.parametrize("outcome", ["los", "died"])
def test_changing_what_is_withheld_leaves_a_reply_to_a_plan_as_it_is(sites, pair, outcome):
    """Who has a rare condition, a rare level or a missing outcome, how many do, and wild values."""
    sites.data = sites.data.assign(died=sites.data["los"] // 7 > 0, rare=0.0, dose=1.0)
    sites.data["died"] = sites.data["died"].where(sites.data["los"].notna()).astype(float)
    sites.data[["rare", "dose"]] = sites.data[["age", "severity"]].to_numpy() % [2, 3]
    sites.start(f"{outcome} ~ age + sex + admission + rare + dose", everyone=True)
    base = sites.rows("H02").dropna().reset_index(drop=True)

    def reply(rare, wild, level, extra, deaths=None):
        rows = base.assign(rare=base.index.isin(rare) * 1.0, dose=base["severity"])
        rows.loc[rare[0], "dose"] = wild
        if deaths is not None:
            rows["died"] = base.index.isin(deaths) * 1.0
        rows = rows.iloc[[*base.index, *range(20, 20 + 2 * extra)]].reset_index(drop=True)
        rows.loc[len(base) :, ["admission", outcome]] = [[level, 1], ["urgent", np.nan]] * extra
        plan = sites.study / "outbox" / "plan.json"
        return federate.answer(plan, rows, sites.home / "H02", name="H02").read_bytes()

    first = reply([3], 1e6, "zoo", 2)
    assert first == reply([5, 8, 13, 21], -3e7, "circus", 7)
    means = json.loads(first)["answer"]["means"]
    assert means["rare"] is means["dose"] is None is not means["age"]
    if outcome == "died":
        few = reply([3], 1e6, "zoo", 2, [0])
        assert few == reply([5, 8], -3e7, "circus", 7, range(40, 50)) != first
        assert json.loads(few)["answer"]["means"]["age"] is not None
        assert "<th>Events</th>" in (sites.home / "H02/review/reply-1-H02.html").read_text("utf-8")


def test_the_values_of_a_few_outcomes_do_not_show():
    assert pickle.dumps(summaries(with_events([1]))) == pickle.dumps(
        summaries(with_events([0.25, 7, 1e6]))
    )
    first = [site.spreads_of(with_events(values), 11) for values in ([1], [2, 3])]
    assert pickle.dumps(first[0]) == pickle.dumps(first[1])


@pytest.mark.parametrize(("values", "usual"), [([2], 1), ([1], 2), ([-1], 0)])
def test_a_usual_value_that_is_no_limit_is_declined(values, usual):
    assert isinstance(summaries(with_events(values, usual))[2], Declined)


@pytest.mark.parametrize("usual", [0, 1])
@pytest.mark.parametrize("risk", [0.002, 0.03, 0.15])
def test_the_level_has_the_likelihood_of_one_to_ten_events(usual, risk):
    own = summaries(with_events([1 - usual] * 3, usual))[2].summary
    sign, step = 2 * usual - 1, 1e-3
    level = sign * logit(risk)
    chances = expit(sign * (level + step * np.array([-1, 0, 1])))
    below, at, above = np.log(binom.pmf(np.arange(1, 11)[:, None], COUNT, chances).sum(axis=0))
    found = own.quadratic_at(np.array([level]), np.zeros((len(own.means), 0)), COUNT)
    information, pull = (part.item() for part in found)
    assert information == pytest.approx((2 * at - below - above) / step**2, rel=1e-3)
    assert pull - information * level == pytest.approx((above - below) / step / 2, rel=1e-3)


def test_a_summary_has_fewer_numbers_than_the_values_that_it_describes():
    """Two values for each of 26 patients are fewer than the numbers of a curved measurement."""
    rows = with_columns(ward(), np.random.default_rng(0).uniform(size=(COUNT, 1)))
    rows = replace(rows, y=np.random.default_rng(1).normal(size=COUNT)).take(np.arange(26))
    _, request, reply = summaries(rows, 5)
    assert reply.summary.size < 2 * 26 <= site._summary(rows, request, 5, True).summary.size
    assert np.isnan(reply.summary.means).tolist() == [False, True, True, True]


def test_sites_with_a_few_deaths_lower_the_usual_risk_and_are_named():
    """Every site's risk is 1%, but only the one with the most deaths may count them."""
    deaths = {"A": 14, "B": 8, "C": 9, "D": 10, "E": 9}
    rows = pd.DataFrame({"site": np.repeat([*deaths, "new"], 1000), "died": np.nan})
    rows.loc[:4999, "died"] = np.concatenate([np.arange(1000) < n for n in deaths.values()]) * 1.0
    rows["age"] = np.random.default_rng(0).normal(size=len(rows))

    def fit(rows):
        return musci.MuSCI("died ~ age", rows, site="site", target="new", min_cell=11).fit()

    results = fit(rows)
    assert 0.006 < results.predict()["prediction"].mean() < 0.012
    assert results.sites["note"].str.contains("only a few events").sum() == 4
    rows.loc[5000:5499, "died"] = np.arange(500) % 50 // 49
    assert fit(rows.query("site != 'A'")).sites.loc["new", "weight"] == 1
