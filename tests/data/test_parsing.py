"""A formula means what was typed, or is refused before it is expanded."""

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose

import musci
from musci import MusciError
from musci._data.drafting import draft
from musci._data.network import split
from musci._data.parsing import parse


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 2, (120, 4)), columns=["post", "pre", "x", "z"])
    extra = {f"v{at}": rng.choice(["a", "b"], 120) for at in range(30)}
    return frame.assign(site=np.repeat(["A", "B"], 60), **extra)


def network(formula, data):
    return split(draft(formula, data, "site", None, None, {}), data, "site", "A", 1)


@pytest.mark.parametrize(
    "left", ["post - pre", "post + pre", "post / pre", "post * 2", "-post", "post ** 2", "post - 1"]
)
def test_the_left_side_is_arithmetic(data, left):
    assert_allclose(network(f"{left} ~ x", data).rows["A"].y, data.eval(left)[:60])


@pytest.mark.parametrize("left", ["{post - pre}", "I(post - pre)", "`post` - Q('pre')"])
def test_a_difference_may_be_wrapped_or_quoted(data, left):
    assert_allclose(network(f"{left} ~ x", data).rows["A"].y, data.eval("post - pre")[:60])


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + x**2", r"Write I\(x\*\*2\)"),
        ("x + x^3", r"Write I\(x\*\*3\)"),
        ("np.log(x)**2", r"I\(np.log\(x\)\*\*2\)"),
        ("x*x", "power would be lost"),
        ("z:x:x", "power would be lost"),
        ("x**0.5", r"inside I\(\)"),
        ("x / z", r"I\(x / z\)"),
        ("x / 10", r"I\(x / 10\)"),
        ("x - z", "no such term"),
        (". - pree", "no column 'pree' to leave out. Did you mean 'pre'"),
        (". - (pre + zz)", "no column 'zz'"),
        ("x*z - x:pre", "no such term"),
        ("x + offset(np.log(z))", "no offset"),
        ("x + cluster(z)", "groups="),
        ("*".join(f"v{at}" for at in range(25)), "500 terms"),
        (f"({'+'.join(f'v{at}' for at in range(30))})**6", "500 terms"),
        (":".join(f"v{at}" for at in range(25)), "the limit is 500"),
    ],
)
def test_a_right_side_that_cannot_be_meant_is_refused(data, right, message):
    with pytest.raises(MusciError, match=message):
        network(f"post ~ {right}", data)


@pytest.mark.parametrize(
    "right", ["(a+b+c+d)**3", "(a+b)*(a+c)", "a*b*c - a:b:c", "g/a", "(a+b)^2"]
)
def test_sound_operators_expand_as_formulaic_does(right):
    expected = [tuple(f.expr for f in term.factors) for term in Formula(right)][1:]
    assert list(parse(f"y ~ {right}", list("yabcdg"), numbers="abcd").terms) == expected


def test_a_high_power_of_few_terms_is_their_full_interaction():
    assert len(parse("y ~ (a+b+c+d+e)**40", list("yabcde")).terms) == 31


def test_what_a_dot_never_held_may_be_taken_out():
    assert parse("y ~ . - site - y", ["y", "x", "site"], "site").terms == (("x",),)


def test_a_natural_spline_without_inner_knots_is_a_line(data):
    data["count"] = np.where(np.arange(120) % 15, 0, np.arange(120) % 7 + 1)
    for term, name, doubts in [("cr(x, df=2)", "x", 0), ("cr(count, df=4)", "count", 1)]:
        found = network(f"post ~ {term}", data)
        assert np.corrcoef(found.rows["A"].X[:, 1], data[name][:60])[0, 1] == pytest.approx(1)
        assert sum("straight line" in message for message in found.warnings) == doubts


def test_an_identifier_is_called_one(data):
    data["name"] = [f"p{min(at, 110)}" for at in range(120)]
    with pytest.raises(MusciError, match="'name' has 111 levels in 120 rows, so it is an identif"):
        network("post ~ x + name", data)


def test_too_many_sites_are_refused():
    data = pd.DataFrame({"site": np.arange(5_000), "y": 1.0})
    with pytest.raises(MusciError, match="5,000 labels; the limit is a target and 1,000 sources"):
        musci.MuSCI("y ~ 1", data, site="site", target=0)
