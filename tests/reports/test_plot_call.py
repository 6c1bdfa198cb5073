"""The call itself: options, saved fits, odd labels, and matplotlib's state."""

import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from musci import MusciError

KINDS = ["sites", "intervals", "patient", "coverage", "weights", "balance", "sensitivity"]
KINDS += ["calibration", "distribution", "effects"]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("funnel", {}, "'sites', 'intervals'.*got 'funnel'"),
        ("sites", {"by": "age"}, "no use for by=.*takes no options"),
        ("coverage", {"gamma": 2}, "no use for gamma=.*labelled, by, bins, alpha"),
        ("coverage", {"by": "agee"}, "Did you mean 'age'"),
        ("coverage", {"by": "severity", "bins": np.arange(0, 10, 0.01), "labelled": ...}, "room"),
        ("intervals", {"alpha": [0.1, 0.2]}, "alpha must be a number"),
        ("intervals", {"new": ..., "labelled": ...}, "not both"),
        ("patient", {"new": ...}, "takes one row; new has 268"),
        ("patient", {"alpha": []}, "one or more numbers"),
        ("patient", {"alpha": [0.1, 5]}, "got 5"),
        ("sensitivity", {"gamma": 0.5}, "at least 1"),
        ("effects", {"by": "agee"}, "Did you mean 'age'"),
        ("distribution", {"new": ...}, "'distribution' plot takes one row"),
        ("distribution", {"above": "14"}, "take one number"),
        ("calibration", {"above": np.nan}, "take one number"),
        ("intervals", {"ongoing": True}, "needs a fit whose formula begins Surv"),
        ("sites", {"ax": [1, 2]}, "one matplotlib Axes, not list"),
    ],
)
def test_a_bad_call_is_explained_and_leaves_no_figure(results, answers, kind, options, message):
    options = {name: answers if value is ... else value for name, value in options.items()}
    figures = pyplot.get_fignums()
    with pytest.raises(MusciError, match=message):
        results.plot(kind, **options)
    assert pyplot.get_fignums() == figures


@pytest.mark.parametrize("kind", ["intervals", "sensitivity"])
def test_no_rows(results, draw, answers, kind):
    with pytest.raises(MusciError, match="no row to predict"):
        draw(results, kind, new=answers.head(0))


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_fit_draws_the_same_once_it_has_rows(results, loaded, draw, answers, kind):
    options = {}
    if kind not in ("sites", "weights", "balance", "effects"):
        name = "labelled" if kind in ("coverage", "calibration") else "new"
        with pytest.raises(MusciError, match=f"saved fit holds none. Pass them as {name}="):
            draw(loaded, kind)
        options = {name: answers.head(1)}

    def marks(fit):
        ax = draw(fit, kind, **options)
        lines = [line.get_ydata() for line in ax.lines if line.get_gid()]
        return lines[0] if lines else np.vstack([c.get_offsets() for c in ax.collections])

    np.testing.assert_allclose(marks(loaded), marks(results))


@pytest.fixture(scope="module")
def odd(fit, data):
    labels = {"H01": r"$\nope_{$", "H02": "_a $5 to $6"}
    rows = data[data["hospital"].isin(labels)].replace({"hospital": labels})
    rows = rows.rename(columns={"los": "$_y^$", "sex": "$_g^$"}).replace({"male": "$_^$"})
    return fit(rows, "`$_y^$` ~ `$_g^$` + age", labels["H01"])


@pytest.mark.parametrize("kind", KINDS)
def test_dollars_and_underscores_are_drawn_as_typed(odd, draw, kind):
    figure = draw(odd, kind).figure
    figure.draw_without_rendering()  # as mathematics, these labels would raise
    typed = [text for text in figure.findobj(Text) if "$" in text.get_text()]
    assert typed
    assert not any(text.get_parse_math() for text in typed)


def test_nothing_global_changes(results, draw):
    settings, figures = matplotlib.rcParams.copy(), pyplot.get_fignums()
    for kind in KINDS:
        assert draw(results, kind).has_data()
    assert pyplot.get_fignums() == figures
    assert dict.items(matplotlib.rcParams) == dict.items(settings)


def test_without_matplotlib_the_error_says_how_to_get_it(results, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for call in (results.plot, lambda: results.report(tmp_path / "page.html")):
        with pytest.raises(MusciError, match="pip install matplotlib"):
            call()
    assert not list(tmp_path.iterdir())
