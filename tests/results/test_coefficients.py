"""The model in numbers, against statsmodels and against the truth."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.stats.meta_analysis import combine_effects

import musci
from musci._cli.main import main
from musci._model.slopes import Quadratic, pooled, shrunk
from musci._reports import latex
from validation import coefficients as study

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")
FORMULA = "y ~ age + sex"


def patients(count, sites=1, bend=0.0):
    rng = np.random.default_rng(0)
    age, male = rng.normal(60, 10, count), rng.random(count) < 0.4
    latent = 0.08 * (age - 65) + bend * (age - 60) ** 2 + 0.5 * male + rng.logistic(size=count)
    columns = {"age": age, "sex": np.where(male, "m", "f"), "latent": latent}
    return pd.DataFrame(columns).assign(y=1.0 * (latent > 0), site=np.arange(count) % sites)


def fit(data, formula=FORMULA, target=0, **options):
    return musci.MuSCI(formula, data, site="site", target=target, **options).fit()


@pytest.fixture(scope="module")
def data():
    return patients(1200, 4)


@pytest.fixture(scope="module")
def everyone(data):
    return fit(data, target=None)


def test_two_values_agree_with_logit():
    rows = patients(4000)
    ours, theirs = fit(rows), smf.logit(FORMULA, rows).fit(disp=0)
    assert list(ours.params.index) == ["Intercept", "age", "sex[T.m]"]
    assert_allclose((ours.params - theirs.params) / theirs.bse, 0, atol=0.3)
    assert_allclose(ours.bse / theirs.bse, 1, atol=0.03)
    assert ours.nobs == 4000
    assert_allclose(ours.conf_int(0.1)[1], ours.params + 1.6448536 * ours.bse)
    margin = theirs.get_margeff(dummy=True)
    effect = ours.effects().loc["sex", "m vs f"]
    assert_allclose(effect[["effect", "se"]], [margin.margeff[0], margin.margeff_se[0]], rtol=0.06)


def test_a_scale_agrees_with_the_ordered_model():
    rows = patients(3000).assign(y=lambda rows: np.digitize(rows["latent"], [-1.5, 0, 1.5]))
    ours, X = fit(rows), np.c_[rows["age"] - 60, rows["sex"] == "m"]
    theirs = OrderedModel(rows["y"].to_numpy(), X, distr="logit").fit(method="bfgs", disp=0)
    assert list(ours.params.index) == ["age", "sex[T.m]"]
    assert_allclose((ours.params - theirs.params[:2]) / theirs.bse[:2], 0, atol=0.3)
    assert_allclose(ours.bse, theirs.bse[:2], rtol=0.05)


def test_a_curve_is_found_and_its_average_slope_is_given():
    rows = patients(3000, 3, bend=0.004)
    results = fit(rows, "latent ~ age + sex")
    assert abs(results.params["age"] - 0.08) < 3 * results.bse["age"]
    assert re.search(r"\nage +1\.0.* <0\.001\n", str(results.summary()))
    assert "<0.001" not in str(fit(patients(3000, 3), "latent ~ age + sex").summary())
    effect = results.effects().loc["sex", "m vs f"]
    assert abs(effect["effect"] - 0.5) < 3 * effect["se"] < 0.4


def test_pooling_is_paule_and_mandels():
    y, se = np.array([0.1, 0.9, 0.4, -0.2, 0.6]), np.array([0.1, 0.3, 0.2, 0.15, 0.25])
    ours, theirs = pooled(np.r_[y, 9], np.r_[se, np.nan]), combine_effects(y, se**2, "pm")
    expected = theirs.mean_effect_re, theirs.var_hksj_re, theirs.tau2, theirs.i2
    assert_allclose([ours.mean, ours.se**2, ours.tau**2, ours.i2], expected, rtol=1e-4)


def test_a_sites_posterior_covers_under_its_prior():
    rng, count = np.random.default_rng(0), 1500
    truth = np.abs(rng.normal(0, 0.5, (count, 1))) * rng.normal(size=(count, 6))
    errors = np.full(6, 0.3)
    seen = truth + errors * rng.normal(size=truth.shape)
    mean, sd = np.array([shrunk(y, errors, 0, 0.5) for y in seen]).T
    assert abs(np.mean(((mean - truth[:, 0]) / sd) ** 2) - 1) < 4 * np.sqrt(3 / count)


def test_a_moved_quadratic_is_the_logistic_likelihoods():
    rng = np.random.default_rng(0)
    X, start, there = np.c_[-np.ones(20_000), rng.normal(size=20_000)], [1, 0.8], [1.2, 1.5]
    y = rng.random(len(X)) < stats.logistic.cdf(X @ there)

    def about(theta):
        risks = stats.logistic.cdf(X @ theta)
        information = (X.T * risks * (1 - risks)) @ X
        return information, (y - risks) @ X + information @ theta

    site = Quadratic(*about(start), np.zeros(2), np.zeros(1), np.empty(0), len(X), np.array(start))
    moved, exact = site.moved(np.array(there)), np.linalg.solve(*about(there))
    assert abs(np.linalg.solve(site.information, site.pull)[1] - exact[1]) > 0.1
    assert_allclose(np.linalg.solve(moved.information, moved.pull), exact, atol=0.03)


def test_sites_that_differ_in_one_slope_show_it_there():
    rows, truth = study.simulate(False, 400, 0.5, np.random.default_rng(0))
    results = fit(rows, study.FORMULA)
    table = results.heterogeneity
    assert list(table.index) == ["(level)", "(scale)", "strong", "zero", "steady"]
    assert_allclose(table.loc[["strong", "zero"], "sd"], truth[["strong", "zero"]].std(), atol=0.1)
    assert table.loc["(scale)", "sd"] < 0.1
    assert_allclose((results.params - truth.iloc[0, :3]) / results.bse, 0, atol=3)


def test_the_networks_mean_has_students_interval(everyone):
    assert everyone.nobs == 1200
    reach = stats.t.ppf(0.975, 3) * everyone.bse
    assert_allclose(everyone.conf_int()[0], everyone.params - reach)
    assert_allclose(everyone.heterogeneity["mean"][1:], everyone.params[1:])
    assert_allclose(everyone.params, [-5.2, 0.08, 0.5], rtol=0.35)
    assert (everyone.effects()["lower"]["age"] > 0).all()


def test_units_and_the_order_of_rows_change_nothing(data, everyone):
    other = fit(data.assign(age=12 * data["age"])[::-1])
    assert_allclose(other.params * [1, 12, 1], everyone[0].params, rtol=1e-5)
    assert_allclose(other.bse * [1, 12, 1], everyone[0].bse, rtol=1e-5)


def test_a_column_that_says_nothing_has_no_coefficient(data):
    rows = data.assign(copy=1.0 * (data["sex"] == "m"), rare=(data.index % 8 == 1) * 1.0)
    results = fit(rows, "y ~ age + sex + copy + rare")
    assert results.params.isna().tolist() == [True, False, True, True, False]
    assert results.heterogeneity.loc["rare", "sites"] == 1
    assert results.effects()["effect"].isna().tolist() == [False, True, True]
    assert "not estimable" in str(results.summary())


def test_a_target_with_no_outcome_is_a_new_site(data, everyone):
    results = fit(data.assign(y=data["y"].mask(data["site"] == 0)))
    assert (results.bse > everyone[0].bse).all()
    assert "prediction for a new site" in results.methods()
    assert "not calibrated" in results.methods()


def test_a_new_site_has_one_interval(data):
    results = fit(data.assign(y=data["y"].mask(data["site"] == 0)))
    assert_allclose(results.heterogeneity[["lower", "upper"]][1:], results.conf_int()[1:])


def with_a_rare_category(rng, level):
    """Sixty sites. The category goes with x, not with z, and most sites have too few in it."""
    site = np.repeat(np.arange(60), 60)
    x, z, noise = rng.normal(size=(3, len(site)))
    rows = pd.DataFrame({"x": x, "z": z, "rare": 1.0 * (0.7 * x + 0.7 * noise > 1.1)})
    slopes = rng.normal([0.5, 0.5, 1.5], [0.3, 0.3, 0.8], (60, 3))
    latent = level + (rows * slopes[site]).sum(axis=1) + rng.logistic(size=len(site))
    return rows.assign(site=site, latent=latent)


def test_a_site_that_withholds_a_term_counts_only_for_those_unrelated_to_it():
    rows = with_a_rare_category(np.random.default_rng(0), 0)
    full, ours = (fit(rows, "latent ~ x + z + rare", min_cell=n).heterogeneity for n in (1, 11))
    counts = rows.groupby("site")["rare"].sum()
    gave = ((counts >= 11) | (counts.index == 0)).sum()  # the target keeps nothing from itself
    assert ours.loc["rare", "sites"] == gave <= ours.loc["x", "sites"] < 20
    assert ours.loc["z", "sites"] > 50
    error = np.hypot(0.3, 0.3) / np.sqrt(60)  # of a mean, from between sites and within them
    for figure in ("mean", "sd"):
        assert ours.loc["z", figure] == pytest.approx(full.loc["z", figure], abs=error)


def test_a_site_without_the_reference_level_has_no_estimate_of_the_others():
    rng = np.random.default_rng(0)
    rows = patients(1200, 4).assign(ward=rng.choice(list("abc"), 1200))
    rows = rows[(rows["site"] != 3) | (rows["ward"] != "a")]
    sites = fit(rows, "latent ~ age + ward").heterogeneity["sites"]
    assert sites[["age", "ward[T.b]", "ward[T.c]"]].tolist() == [4, 3, 3]


def test_withholding_by_the_count_of_events_is_warned_of(tmp_path):
    rows = with_a_rare_category(np.random.default_rng(0), -1).assign(site=lambda d: d["site"] // 4)
    fit(rows, "latent > 0 ~ x + rare", min_cell=21).save(tmp_path / "fit.json")
    results = musci.load(tmp_path / "fit.json")
    for ask in (lambda: results.params, results.conf_int, results.effects):
        with pytest.warns(musci.MusciWarning, match="Some sites withheld 'rare'"):
            ask()
    assert "Some sites withheld" in str(results.summary())
    assert "may be biased" in results.methods()
    assert "withheld" not in str(fit(rows, "latent > 0 ~ x + rare").summary())


def test_a_saved_fit_gives_the_same(everyone, tmp_path):
    everyone[0].save(tmp_path / "fit.json")
    loaded = musci.load(tmp_path / "fit.json")
    for ask in (musci.Results.conf_int, musci.Results.effects, lambda fit: fit.heterogeneity):
        assert_frame_equal(ask(loaded), ask(everyone[0]), check_exact=True)
    assert loaded.methods() == everyone[0].methods()


def test_a_fit_without_the_model_says_what_to_do(data, request):
    with pytest.raises(musci.MusciError, match="params: it needs score='distribution'"):
        _ = fit(data, "latent ~ age", score="asr").params
    with pytest.raises(musci.MusciError, match=r"earlier release\. Fit again"):
        musci.load(request.config.rootpath / "tests/files/release_0_2/one_target.json").effects()
    with pytest.raises(musci.MusciError, match="needs two sites"):
        _ = fit(data[data["site"] == 0]).heterogeneity


def test_the_paragraph_lists_what_it_cites(everyone):
    for results, words in ((everyone, "Hartung-Knapp"), (everyone[0], "half-normal")):
        text, references = results.methods().split("\n\nReferences\n")
        assert "1,200 patients" in text
        assert words in text
        assert "cumulative" not in text
        assert set(re.findall(r" (\d{4})[;)]", text)) == set(re.findall(r"\((\d{4})\)", references))


def test_exports_escape_every_special_character(data):
    level = r"<b>&%$#_{}~^\x"
    summary = fit(data.replace({"sex": {"m": f"z{level}"}})).summary()
    escaped = r"\textless{}b\textgreater{}\&\%\$\#\_\{\}\textasciitilde{}\textasciicircum{}"
    assert f"sex = z{escaped}\\textbackslash{{}}x & " in summary.as_latex()
    assert not re.search(r"(?<!\\)[%$#_~^<>]", summary.as_latex())
    assert latex.escape("[1]") == "{[}1{]}"
    texts, parser = [], HTMLParser()
    parser.handle_data = texts.append
    parser.feed(summary.as_html())
    assert f"sex = z{level}" in texts


def test_the_forest_plot_draws_each_site_and_the_mean(everyone):
    ax = pytest.importorskip("matplotlib.figure").Figure().add_subplot()
    everyone[0].plot("forest", ax, by="sex[T.m]")
    marks = {c.get_gid(): c.get_offsets()[0, 0] for c in ax.collections if c.get_gid()}
    assert list(marks)[:4] == ["0 (target)", "1", "2", "3"]
    assert marks["Mean over sites"] == pytest.approx(everyone.params["sex[T.m]"])
    assert marks["Target, borrowing"] == everyone[0].params["sex[T.m]"]
    with pytest.raises(musci.MusciError, match="no term 'sex'"):
        everyone[0].plot("forest", ax, by="sex")


def test_the_command_writes_the_table_and_the_paragraph(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (rows := data.assign(y=data["y"].mask(data.index < 40))).to_csv("rows.csv", index=False)
    flags = ["--site", "site", "--target", "0", "--coefficients", "b.csv", "--paragraph", "m.txt"]
    assert main(["predict", "rows.csv", "--formula", FORMULA, *flags]) == 0
    ends = (expected := fit(rows)).conf_int().set_axis(["lower", "upper"], axis=1)
    assert_allclose(pd.read_csv("b.csv")[["lower", "upper"]], ends)
    assert (tmp_path / "m.txt").read_text("utf-8") == expected.methods() + "\n"
