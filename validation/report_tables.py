"""The manual's tables. Each function makes, from the CSV files, the table marked with its name."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

from validation import holdout, runner
from validation.constants import KEPT
from validation.disclosure import ALONE, FULL, MEMORY, SECOND, WRITERS
from validation.misleading import SCENARIOS
from validation.paper import FACTORS
from validation.real_data import DEFAULT, MANY
from validation.within_groups import NOISY

Table = Callable[[Path], pd.DataFrame]
TABLES: dict[str, Table] = {}
METHODS = {
    DEFAULT: "The default",
    "target alone": "The target alone",
    "cqr": "The score cqr",
    "boosted with site": "Boosting with the site",
    "boosted sources": "Boosting on the sources",
    "mixed model": "Mixed model",
    "mapie target": "MAPIE on the target",
    "mapie pooled": "MAPIE on all sites",
    "crepes-weighted": "crepes-weighted",
}
RULES = {
    "knots": "Knots at the quantiles 2%, 10%, 25%, 50%, 75%, 90% and 98%, not the median alone",
    "heaps": "A jump at each value with 8% of the outcomes, or of 12 or fewer; limits at piles",
    "hurdle": "A hurdle at a lowest value with 8% of the outcomes",
    "log axis": "The log axis, shifted by a tenth of the median positive outcome",
    "fences": "A fence one range beyond the knots, past which an outcome counts only as past it",
    "curves": "Three curves of each measurement",
    "second pass": "A second pass for an outcome of two values",
    "ridge": "The ridge's usual variances, which count as two slopes",
    "smooth rises": "Rises stay alike over 4 in the marginal log odds",
    "usual variances": "The usual variances between sites, which count as two sites",
    "Student's t": "Student's t, with 4 degrees of freedom",
    "odd levels": "The prior for the target's level holds 90% of the sources' levels",
    "unrelated target": "A chance of 1 in 200 that the sources say nothing of the target",
    "location's error": "The posterior variance of the location widens a distribution",
    "model's levels": "The model's levels count as 120 outcomes",
    "stretch": "The stretch, half believed at one standard error",
    "fading stretch": "The stretch fades below 12 outcomes",
    "guard": "The guard, at 1.5 standard errors",
    "smoothing": "The kernel that smooths $F$, of width $0.5 \\, n^{-1/3}$",
}
DEPARTURES = {  # each switch of the study, and the method for which it is shown
    ("ridge", "fed2"): "Ridge",
    ("scale", "fed2"): "Negative scale",
    ("in_sample", "fed2"): "In-sample scores",
    ("refit", "fed2"): "Refit",
    ("refit", "pooled"): "Refit, pooled",
    ("ensemble", "fed2"): "Averaged library",
    ("clip", "target"): "Clipping",
    ("divisor", "target"): "Divisor",
    ("q0", "pooled"): "Pooled population",
    ("omega", "fed2"): "Density ratio",
    ("root", "fed2"): "Root",
    ("weights", "fed2"): "Weights",
    ("all", "fed2"): "All but the library",
}
FEWEST_SITES = 3  # at which a small group must occur; a rarer one is a handful of patients


def table(function: Table) -> Table:
    TABLES[function.__name__] = function
    return function


def show(index: str | list[str], columns: dict[str, tuple[pd.Series, str]]) -> pd.DataFrame:
    """The index under its title, then each series under its own, in its format. NaN is blank."""
    first = next(iter(columns.values()))[0].index
    cells = {
        title: [format(value, style) if pd.notna(value) else "" for value in own.reindex(first)]
        for title, (own, style) in columns.items()
    }
    return pd.DataFrame(cells, first).rename_axis(index).reset_index()


def each(cells: pd.DataFrame, style: str) -> dict[str, tuple[pd.Series, str]]:
    return {str(name): (own, style) for name, own in cells.items()}


def with_overall(ratios: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([ratios, np.exp(np.log(ratios).mean()).to_frame("All").T])


def _over_sets(title: str, figures: pd.DataFrame) -> pd.DataFrame:
    """A row for each column of ``figures``, whose own rows are data sets."""
    return show(
        title,
        {
            "Overall": (figures.agg(gmean), ".3f"),
            "Lowest": (figures.min(), ".3f"),
            "Highest": (figures.max(), ".3f"),
            "Highest in": (figures.idxmax(), "s"),
        },
    )


def read(results: Path, study: str, *index: str) -> pd.DataFrame:
    cells = pd.read_csv(results / f"{study}.csv")
    return cells.set_index(list(index)) if index else cells


# Real data


def _real_data(results: Path, outcomes: int) -> pd.DataFrame:
    cells = read(results, "real_data", "outcomes", "method").xs(outcomes).loc[list(METHODS)]
    methods = cells.rename(METHODS).groupby("method", sort=False)
    # A set with one large site has no error of its own, and is given the others' mean variance.
    error = np.sqrt(methods["log_ratio_se"].agg(lambda se: (se**2).mean() / len(se)))
    ratio = methods["score_ratio"].agg(gmean)
    return show(
        "Method",
        {
            "Score ratio": (ratio, ".3f"),
            "Its s.e.": ((ratio * error).replace(0, np.nan), ".3f"),
            "Sets won": (methods["score_ratio"].agg(lambda r: (r < 1).sum()).iloc[1:], ".0f"),
            "Coverage": (methods["coverage"].mean(), ".3f"),
            "Worst site": (methods["worst_site"].min(), ".2f"),
        },
    )


@table
def real_data(results: Path) -> pd.DataFrame:
    return _real_data(results, holdout.KEPT)


@table
def real_data_large(results: Path) -> pd.DataFrame:
    return _real_data(results, MANY)


@table
def worst_groups(results: Path) -> pd.DataFrame:
    cells = read(results, "real_data", "outcomes", "method").xs(holdout.KEPT).loc[list(METHODS)]
    worst = cells.rename(METHODS).groupby("method", sort=False)["worst_group"]
    return show(
        "Method", {"Median set": (worst.median(), ".3f"), "Worst set": (worst.min(), ".3f")}
    )


@table
def distributions(results: Path) -> pd.DataFrame:
    titles = {
        "pinball_ratio": "Pinball loss, over crepes' on a split",
        "pinball_ratio_cross_validated": "The same, over crepes' on folds",
        "chance_error": "Error of stated chances",
        "mean_error_ratio": "Squared error of `prediction`, over the ridge's",
        "mean_over_observed": "Mean `prediction` over mean outcome",
    }
    return _over_sets(
        "Measure", read(results, "distributions", "set")[list(titles)].rename(columns=titles)
    )


@table
def risks(results: Path) -> pd.DataFrame:
    cells = read(results, "risks", "set")
    ratios = with_overall(cells.drop(columns="sites")).rename(columns=str.capitalize)
    ratios = ratios.rename(columns={"Glmer": "`glmer`"})
    return show("Data", each(ratios, ".3f") | {"Targets": (cells["sites"], ".0f")})


@table
def small_targets(results: Path) -> pd.DataFrame:
    cells = read(results, "small_targets", "method")
    own, pooled = (cells.loc[method].groupby("outcomes") for method in ("adaptive", "pooled"))
    return show(
        "Outcomes",
        {
            "Coverage": (own["coverage"].mean(), ".3f"),
            "Worst set": (own["coverage"].min(), ".3f"),
            "Worst site": (own["worst_site"].min(), ".2f"),
            "Unbounded": (own["unbounded"].mean(), ".1%"),
            "Pooled coverage": (pooled["coverage"].mean(), ".3f"),
            "Score ratio": (own["score_ratio"].agg(gmean), ".2f"),
        },
    )


@table
def guarantee(results: Path) -> pd.DataFrame:
    names = {"default": "The default", "exact": "`exact=True`", "confidence": "`confidence=0.9`"}
    cells = read(results, "guarantee", "method").loc[list(names)].rename(names)
    own = cells.sort_values("outcomes", kind="stable").groupby(["outcomes", "method"], sort=False)
    return show(
        ["Outcomes", "Fit"],
        {
            "Coverage": (own["coverage"].mean(), ".3f"),
            "Score ratio": (own["score_ratio"].agg(gmean), ".2f"),
            "Ratio in the worst set": (own["score_ratio"].max(), ".2f"),
        },
    )


@table
def within_groups(results: Path) -> pd.DataFrame:
    cells = read(results, "within_groups")
    small, real = cells["outcomes"].astype(str).str.startswith("under"), cells["set"] != NOISY
    names = np.where(small, "Real, under 30 outcomes", "Real, 30 outcomes")
    cells["kind"] = np.where(real, names, "Simulated, " + cells["group"].str[5:] + " ward")
    cells = cells[~small | (cells["sites"] >= FEWEST_SITES)]
    cells = cells.replace({"method": {"default": "no", "within": "yes"}})
    own = cells.groupby(["kind", "method"])
    return show(
        ["Groups", "`within=`"],
        {
            "Number": (own.size(), "d"),
            "Coverage": (own["coverage"].mean(), ".3f"),
            "Worst group": (own["coverage"].min(), ".3f"),
            "Score ratio": (own["score_ratio"].agg(gmean), ".2f"),
        },
    )


def _coverages(
    cells: pd.DataFrame, index: list[str], titles: dict[str, str], judged: str
) -> pd.DataFrame:
    """Each method's coverage under its title, and the score ratio of the ``judged``."""
    columns = {title: (cells.xs(method)["coverage"], ".3f") for method, title in titles.items()}
    return show(index, columns | {"Score ratio": (cells.xs(judged)["score_ratio"], ".2f")})


@table
def censoring(results: Path) -> pd.DataFrame:
    cells = read(results, "censoring", "method", "set", "cut").rename("{:.0%}".format, level="cut")
    titles = {name: name.capitalize() for name in ("new patients", "unfinished stays")}
    return _coverages(cells, ["Data", "Cut short"], titles, "new patients")


@table
def missing_covariates(results: Path) -> pd.DataFrame:
    cells = read(results, "missing_covariates", "method", "set", "blanked")
    titles = {name: name.capitalize() for name in ("all rows", "incomplete rows")}
    return _coverages(cells, ["Data", "Blanked"], titles, "all rows")


@table
def repeated_rows(results: Path) -> pd.DataFrame:
    titles = {"rows as independent": "Without `groups=`", "groups": "With it"}
    return _coverages(read(results, "repeated_rows", "method", "set"), ["Data"], titles, "groups")


@table
def steadiness(results: Path) -> pd.DataFrame:
    cells = read(results, "steadiness", "method").rename(METHODS)
    titles = {"median_spread": "Median hospital", "worst_spread": "Worst hospital"}
    return show("Method", {title: (cells[name], ".1%") for name, title in titles.items()})


@table
def beds(results: Path) -> pd.DataFrame:
    cells = read(results, "beds", "ward", "beds", "ahead").rename(str.capitalize, level="ward")
    coverage = cells["coverage"].unstack().rename(columns="Day {}".format)
    forecasts = cells["forecasts"].groupby(["ward", "beds"]).min()
    return show(["Ward", "Counted"], {"Forecasts": (forecasts, "d")} | each(coverage, ".2f"))


@table
def beds_against_naive(results: Path) -> pd.DataFrame:
    cells = read(results, "beds").query("ward == 'real' and beds == 'all beds'").set_index("ahead")
    titles = {"interval_score": "musci", "range": "Past counts", "changes": "Past changes"}
    scores = each(cells[list(titles)].rename(columns=titles), ".1f")
    return show("Days ahead", scores | {"Ratio to the better": (cells["score_ratio"], ".2f")})


@table
def constants(results: Path) -> pd.DataFrame:
    cells = read(results, "constants", "removed", "study")
    ratios, coverage = (cells[name].unstack() for name in ("score_ratio", "coverage"))
    lost = (coverage.loc[KEPT].clip(upper=1 - holdout.ALPHA) - coverage).max(axis=1)
    ratios = ratios.loc[list(RULES)].rename(RULES)
    return show(
        "Rule",
        {
            "Matters most in": (ratios.idxmax(axis=1), "s"),
            "Ratio": (ratios.max(axis=1), ".2f"),
            "Coverage lost": (lost.where(lost > 0.01).rename(RULES), ".2f"),
        },
    )


@table
def formulas(_: Path) -> pd.DataFrame:
    sets = pd.DataFrame(json.loads(holdout.INDEX.read_text("utf-8"))).set_index("name").sort_index()
    # Not as code, which cannot wrap.
    return show("File", {"Site": (sets["site"], "s"), "Formula": (sets["formula"], "s")})


# The exchange

_WRITERS = {kind: f"{kind} writer" for kind in WRITERS}


def _rounds(results: Path, binary: bool, methods: list[str]) -> pd.DataFrame:
    cells = read(results, "rounds").query(f"binary == {binary}")
    ratios = cells.pivot_table("loss_ratio", "set", "method", sort=False)[methods]
    return ratios.rename(columns=_WRITERS).rename(columns=str.capitalize)


@table
def rounds(results: Path) -> pd.DataFrame:
    return _over_sets("Fit", _rounds(results, False, [ALONE, *WRITERS, FULL]))


@table
def binary_rounds(results: Path) -> pd.DataFrame:
    ratios = _rounds(results, True, [ALONE, *WRITERS, SECOND, FULL])
    return show("Data", each(with_overall(ratios), ".3f"))


@table
def disclosure(results: Path) -> pd.DataFrame:
    cells = read(results, "disclosure", "method").loc[[MEMORY, *WRITERS, FULL, ALONE]]
    cells = cells.rename(_WRITERS).rename(str.capitalize)
    return show(
        "Fit",
        {
            "Score ratio": (cells["loss_ratio"], ".3f"),
            "Coverage": (cells["coverage"], ".3f"),
            "Sources that withheld a term": (cells["withheld"], ".0%"),
            "Sources that declined": (cells["declined"], ".0%"),
        },
    )


@table
def reply_size(results: Path) -> pd.DataFrame:
    cells = read(results, "reply_size").query("numbers > 0")
    cells["binary"] = np.where(cells["binary"], "Yes or no", "Numeric")
    own = cells.assign(share=cells["numbers"] / cells["values"]).groupby(["binary", "site"])
    return show(
        ["Outcome", "Site"],
        {
            "Fewest numbers": (own["numbers"].min(), "d"),
            "Most numbers": (own["numbers"].max(), "d"),
            "Most for each value": (own["share"].max(), ".2f"),
        },
    )


# Simulations


@table
def codes(results: Path) -> pd.DataFrame:
    cells = read(results, "codes", "method", "scenario")
    own, ratios = cells.xs("random"), cells["score_ratio"].unstack(0)
    rivals = {"lme4": "Over lme4", "factor": "Over a factor", "none": "Over no code"}
    figures = own[[]].assign(**{"Coverage": own["coverage"], "Rare codes": own["rare_coverage"]})
    figures = figures.join(ratios.reindex(columns=list(rivals)).rename(columns=rivals))
    figures["Withheld"] = ratios["none"] / ratios["apart"]
    return show("Scenario", each(figures.rename(lambda s: s[0].upper() + s[1:]), ".2f"))


@table
def nonlinear(results: Path) -> pd.DataFrame:
    cells = read(results, "nonlinear", "method").rename(str.capitalize)
    return show(
        "Method",
        {"Coverage": (cells["coverage"], ".3f"), "Score ratio": (cells["score_ratio"], ".2f")},
    )


@table
def coefficients(results: Path) -> pd.DataFrame:
    cells = read(results, "coefficients").query("term in ['strong', 'zero']")
    titles = {"network": "Network's mean", "target": "Target's own", "effect": "`effects()`"}
    titles["new"] = "A new site"
    coverage = cells.pivot_table("coverage", ["outcome", "size", "spread"], "of")[list(titles)]
    return show(["Outcome", "Patients", "S.d."], each(coverage.rename(columns=titles), ".2f"))


@table
def monitoring(results: Path) -> pd.DataFrame:
    names = {
        "days": "whole days",
        "repeated": "four rows a patient",
        "binary": "yes or no",
        "stay": "stays, by time stamps",
        "nights": "stays, by dates",
    }
    cells = read(results, "monitoring").replace({"outcome": names})
    cells["outcome"] += np.where(cells["every_site"], ", every site", "")
    cells["outcome"] += np.where(cells["score"] == "asr", ", `asr`", "")
    refit = cells.pivot_table("refit", ["outcome", "fitted"], ["drift", "later"])
    columns = {"No drift": (refit["none"].mean(axis=1), ".0%")} | {
        f"{drift.capitalize()}, {later:,}": (refit[drift, later], ".0%")
        for drift in ("level", "spread")
        for later in cells["later"].unique()
    }
    return show(["Outcome", "Fitted on"], columns)


def _beside_published(results: Path) -> pd.DataFrame:
    """``adaptive`` stands beside the published ``fed2``, and the default score beside ``cqr``."""
    published = read(runner.HERE, "published_tables")
    published = pd.concat(
        [published, published.query("method == 'fed2'").assign(method="adaptive")]
    )
    default = published.query("score == 'cqr'").assign(score=runner.DEFAULT_SCORE)
    cells = read(results, "paper").merge(
        pd.concat([published, default]), on=[*FACTORS, "method"], suffixes=("", "_published")
    )
    return cells.assign(
        gap=cells["coverage"] - cells["coverage_published"],
        width_ratio=cells["width"] / cells["width_published"],
        sd_ratio=cells["coverage_sd"] / cells["coverage_sd_published"],
    )


@table
def paper_adaptive(results: Path) -> pd.DataFrame:
    own = _beside_published(results).query("method == 'adaptive'").groupby("score")
    return show(
        "Score",
        {
            "Lowest": (own["coverage"].min(), ".3f"),
            "Highest": (own["coverage"].max(), ".3f"),
            "Lowest published": (own["coverage_published"].min(), ".3f"),
            "Highest published": (own["coverage_published"].max(), ".3f"),
            "S.d. ratio": (own["sd_ratio"].median(), ".2f"),
            "Width ratio": (own["width_ratio"].median(), ".2f"),
        },
    )


@table
def paper_reproduction(results: Path) -> pd.DataFrame:
    cells = _beside_published(results).query("method != 'adaptive'")
    cells = cells[(cells["method"] != "pooled") | (cells["concept_shift"] == "none")]
    by_method = (cells["errors"] == "homoscedastic") & (cells["score"] == "asr")
    cells = cells.assign(method=cells["method"].where(by_method, "all"))
    own = cells.groupby(["errors", "score", "method"], sort=False)
    return show(
        ["Errors", "Score", "Method"],
        {
            "Largest gap": (own["gap"].agg(lambda gaps: max(gaps, key=abs)), "+.3f"),
            "Least width ratio": (own["width_ratio"].min(), ".2f"),
            "Greatest": (own["width_ratio"].max(), ".2f"),
        },
    )


def misleading_cells(results: Path) -> pd.DataFrame:
    """By score and scenario: the coverage of ``adaptive``, and its ratios to ``target``."""
    cells = read(results, "misleading", "method", "score", "scenario")
    adaptive, target = cells.xs("adaptive"), cells.xs("target")
    ratios = (adaptive / target.replace(np.inf, np.nan))[["rmse", "interval_score"]]
    return ratios.assign(coverage=adaptive["coverage"])


@table
def misleading(results: Path) -> pd.DataFrame:
    cells = misleading_cells(results)
    names = [own.name for own in SCENARIOS if not own.name.startswith("noise")]  # those are drawn
    own = cells.xs(runner.DEFAULT_SCORE).loc[["noise 1", *names]]
    columns = {
        "Coverage": (own["coverage"], ".3f"),
        "Error ratio": (own["rmse"], ".2f"),
        "Score ratio": (own["interval_score"], ".2f"),
    } | {f"`{score}`": (cells.xs(score)["coverage"], ".3f") for score in runner.PAPER_SCORES}
    return show("Sources", columns).replace({"noise 1": "like the target"})


@table
def benchmark(results: Path) -> pd.DataFrame:
    cells = read(results, "benchmark")
    ratio = cells["musci"] / cells["theirs"]
    figures = cells[["musci", "theirs"]].map(lambda value: f"{float(f'{value:.3g}'):g}")
    words = ratio.map(lambda value: f"1/{1 / value:.0f}" if value < 0.1 else f"{value:.2f}")
    return cells.assign(**figures, ratio=words)


# R


@table
def r_parity(results: Path) -> pd.DataFrame:
    own = read(results, "r_parity_function").groupby("score")
    return show(
        "Score",
        {
            "Data sets": (own.size(), "d"),
            "With R's penalties": (own["given_penalties"].max(), ".0e"),
            "From the seed alone": (own["seed_alone"].max(), ".0e"),
        },
    )


@table
def r_coverage(results: Path) -> pd.DataFrame:
    cells = read(results, "r_departures", "design", "method").query("undone in ['compat','native']")
    names = {"target": "`PI.tgSt`", "pooled": "`PI.pool`", "fed2": "`PI.fed2`"}
    cells = cells.rename(names | {"adaptive": "musci's `adaptive`"})
    return show(
        ["Design", "Method"],
        {
            "Coverage": (cells["coverage"], ".3f"),
            "Its s.d.": (cells["coverage_sd"], ".3f"),
            "Median width": (cells["median_width"], ".2f"),
        },
    )


@table
def r_departures(results: Path) -> pd.DataFrame:
    cells = read(results, "r_departures", "design", "undone", "method").sort_index()
    mild, harsh = (
        cells.xs(design).loc[list(DEPARTURES)].set_axis(list(DEPARTURES.values()))
        for design in ("mild", "harsh")
    )
    return show(
        "Undone",
        {
            "Method": (pd.Series([method for _, method in DEPARTURES], mild.index), "s"),
            "Mild": (100 * mild["coverage_change"], "+z.1f"),
            "Harsh": (100 * harsh["coverage_change"], "+z.1f"),
            "Its s.e.": (100 * harsh["coverage_change_se"], ".1f"),
            "Harsh width": (harsh["width_log_ratio"], "+z.0f"),
        },
    )


@table
def headlines(results: Path) -> pd.DataFrame:
    real = read(results, "real_data").query(f"outcomes == {holdout.KEPT}").groupby("method")
    scores = real["score_ratio"].agg(gmean)
    rival = scores.drop([DEFAULT, "target alone", "cqr"]).idxmin()
    best = METHODS[rival].replace("Boosting", "boosting").replace("Mixed", "a mixed")
    losses = np.exp(np.log(read(results, "risks", "set")).mean())
    times = read(results, "benchmark", "work").eval("musci / theirs")
    rows = {
        "Mean coverage of 90% intervals": real["coverage"].mean()[DEFAULT],
        "Interval score, over that of the target alone": 1 / scores["target alone"],
        f"The same, over the best rival ({best})": 1 / scores[rival],
        "The same, over MAPIE on the target": 1 / scores["mapie target"],
        "Log loss of risks, over that of the target's own ridge regression": losses[DEFAULT]
        / losses["target's ridge"],
        "The same, over one logistic regression for all sites": losses[DEFAULT],
        "Time for five sites of 500 rows, over R's `MuSCI()`": times["Default fit, five sites (s)"],
        "Time for a million rows, over MAPIE": times["Default fit, 1,000,000 rows (s)"],
    }
    return show("Measure", {"musci": (pd.Series(rows), "#.2g")})
