"""The summaries and plots of a yes-or-no outcome hold the risks that the results give."""

import re

import numpy as np
import pandas as pd
import pytest

import musci
from tests.reports.drawn import artists, points, segments

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")
FORMULA = "long ~ age + severity"


def said(results):
    return " ".join(str(results.summary()).split())


def with_long(rows):
    return rows.assign(long=(1.0 * (rows["los"] > 8)).mask(rows["los"].isna()))


@pytest.fixture(scope="module")
def rows(data):
    return with_long(data.query("hospital <= 'H04'"))


@pytest.fixture(scope="module")
def risks(fit, rows):
    return fit(rows, FORMULA, within="admission")


def test_the_summary_has_risks_and_events_and_survives_saving(risks, rows, tmp_path):
    text, risk, own = said(risks), risks.predict()["prediction"], rows.query("hospital == 'H01'")
    assert text.startswith("Risk of long at H01")
    assert f"The median risk is {risk.median():.1%} among the {len(risk)} patients" in text
    assert f"to {risk.quantile(0.95):.1%}. The mean is {risk.mean():.1%}" in text
    assert f"Events {own['long'].sum():.0f} among the target's {own['long'].count()} " in text
    urgent = own.query("admission == 'urgent'")["long"]
    counts = f"{urgent.count()} {urgent.sum():.0f} {urgent.isna().sum()}"
    assert f"admission = urgent {counts} {risk.reindex(urgent.index).median():.1%}" in text
    assert re.search(r"The mean risk of long .* severity [<\d.]+% at", text)
    assert not re.search("threshold|width|coverage", text + repr(risks), re.IGNORECASE)
    risks.save(tmp_path / "fit.json")
    assert said(musci.load(tmp_path / "fit.json")) == text


def test_a_scale_of_two_labels_names_its_event(fit, rows):
    stay = pd.cut(rows["los"], [0, 8, np.inf], labels=["short", "long"])
    assert said(fit(rows.assign(stay=stay), "stay ~ age")).startswith("Risk of stay = long at")


def test_every_site(fit, rows, tmp_path):
    everyone = fit(rows, FORMULA, None)
    sites, risk = everyone.sites, everyone.predict().groupby("hospital")["prediction"]
    assert sites["events"].tolist() == rows.groupby("hospital")["long"].sum().tolist()
    expected = risk.quantile([0.05, 0.5, 0.95]).unstack()
    np.testing.assert_allclose(sites[["risk_low", "prediction", "risk_high"]], expected)
    assert f"{rows['long'].sum():.0f} events among {rows['long'].count():,}" in said(everyone)
    assert everyone.evaluate()["auc"].gt(0.5).all()
    everyone.save(tmp_path / "fit.json")
    loaded = musci.load(tmp_path / "fit.json")
    assert said(loaded) == said(everyone)
    assert said(loaded["H02"]).startswith("Risk of long at H02")
    loaded.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert f"{sites.loc['H02', 'prediction']:.1%}" in page
    assert "typical interval" not in page


def test_the_patients_risks_are_drawn(risks, answers, draw):
    labelled, risk = with_long(answers), risks.predict()["prediction"]
    np.testing.assert_allclose(points(draw(risks, "intervals"), "prediction")[:, 1], sorted(risk))
    events = points(draw(risks, "intervals", labelled=labelled), "event")
    assert len(events) == labelled["long"].sum()
    for kind in ("distribution", "patient"):
        bars = artists(draw(risks, kind, new=labelled[:1]), "distribution")
        assert [bar.get_height() for bar in bars] == pytest.approx([1 - risk.iloc[0], risk.iloc[0]])


def test_predicted_is_drawn_against_observed(risks, answers, draw):
    labelled = with_long(answers)
    risk = risks.predict(labelled)["prediction"]
    deciles = labelled.assign(risk=risk).groupby(pd.qcut(risk, 10), observed=True)
    ax = draw(risks, "calibration", labelled=labelled)
    np.testing.assert_allclose(points(ax, "calibration"), deciles[["risk", "long"]].mean())
    ax, groups = draw(risks, "coverage", by="age"), risks.evaluate(by="age")
    for name in ("observed", "expected"):
        np.testing.assert_allclose(points(ax, name)[:, 1], groups[name])
    low, high = segments(ax, "errors")[:, :, 1].T
    assert groups["observed"].between(low - 1e-12, high).all()


def test_sites_show_weights_and_no_plot_takes_alpha(risks, draw):
    widths = [bar.get_width() for bar in artists(draw(risks, "sites"), "weights")]
    assert sorted(widths) == pytest.approx(sorted(risks.sites["weight"]))
    with pytest.raises(musci.MusciError, match="no use for alpha="):
        draw(risks, "intervals", alpha=0.2)
