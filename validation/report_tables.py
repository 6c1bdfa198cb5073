"""The tables of accuracy and speed."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from validation import runner
from validation.misleading import SCENARIOS
from validation.paper import FACTORS
from validation.real_data import BASELINE


def span(values: pd.Series, style: str = ".3f") -> str:
    return f"{values.min():{style}} to {values.max():{style}}"


def beside_published(results: Path) -> pd.DataFrame:
    """Our cells with the published ones; ``adaptive`` stands beside the published ``fed2``.

    The default score stands beside the published ``cqr``.
    """
    published = pd.read_csv(runner.HERE / "published_tables.csv")
    published = pd.concat(
        [published, published.query("method == 'fed2'").assign(method="adaptive")]
    )
    default = published.query("score == 'cqr'").assign(score=runner.DEFAULT_SCORE)
    published, ours = pd.concat([published, default]), pd.read_csv(results / "paper.csv")
    cells = ours.merge(published, on=[*FACTORS, "method"], suffixes=("", "_published"))
    return cells.assign(
        gap=cells["coverage"] - cells["coverage_published"],
        width_ratio=cells["width"] / cells["width_published"],
        sd_ratio=cells["coverage_sd"] / cells["coverage_sd_published"],
    )


def paper_adaptive(results: Path) -> pd.DataFrame:
    cells = beside_published(results).query("method == 'adaptive'")
    groups = [*cells.groupby("score", sort=False), ("all", cells)]
    return pd.DataFrame(
        {
            "score": name,
            "mean coverage": span(part["coverage"]),
            "published `fed2`": span(part["coverage_published"]),
            "median ratio of s.d.": f"{part['sd_ratio'].median():.2f}",
            "ratio of mean width": span(part["width_ratio"]),
        }
        for name, part in groups
    )


def paper_reproduction(results: Path) -> pd.DataFrame:
    cells = beside_published(results).query("method != 'adaptive'")
    cells = cells[(cells["method"] != "pooled") | (cells["concept_shift"] == "none")]
    rows = []
    for (errors, score), part in cells.groupby(["errors", "score"], sort=False):
        methods = part.groupby("method", sort=False)
        for method, own in (
            methods if (errors, score) == ("homoscedastic", "asr") else [("all", part)]
        ):
            rows.append(
                {
                    "errors": errors,
                    "score": score,
                    "method": method,
                    "mean coverage": span(own["coverage"]),
                    "less published": span(own["gap"], "+.3f"),
                    "width over published": span(own["width_ratio"]),
                }
            )
    return pd.DataFrame(rows)


def misleading_cells(results: Path) -> pd.DataFrame:
    cells = pd.read_csv(results / "misleading.csv").set_index(["method", "scenario", "score"])
    adaptive, target = cells.xs("adaptive"), cells.xs("target")
    ratios = (adaptive / target.replace(np.inf, np.nan)).filter(
        ["rmse", "median_width", "interval_score"]
    )
    return ratios.assign(coverage=adaptive["coverage"])


def misleading(results: Path) -> pd.DataFrame:
    return _side_by_side(results, runner.PAPER_SCORES, {"width ratio": ("median_width", ".2f")})


def misleading_default(results: Path) -> pd.DataFrame:
    ratios = {"width ratio": ("median_width", ".2f"), "score ratio": ("interval_score", ".2f")}
    return _side_by_side(results, (runner.DEFAULT_SCORE,), ratios).replace("nan", "")


def _side_by_side(
    results: Path, scores: tuple[str, ...], more: dict[str, tuple[str, str]]
) -> pd.DataFrame:
    """A row for each scenario that was run with all of ``scores``, which share its cells."""
    columns = {"error ratio": ("rmse", ".2f"), "mean coverage": ("coverage", ".3f"), **more}
    cells = misleading_cells(results)
    return pd.DataFrame(
        {"sources": scenario.name}
        | {
            title: ", ".join(format(cells[column][scenario.name, score], style) for score in scores)
            for title, (column, style) in columns.items()
        }
        for scenario in SCENARIOS
        if all((scenario.name, score) in cells.index for score in scores)
    )


def real_data(results: Path) -> pd.DataFrame:
    paths = sorted(results.glob("real_*.csv"))
    sets = {path.stem.removeprefix("real_"): pd.read_csv(path, index_col=0) for path in paths}
    ratios = pd.DataFrame({name: cells["score_ratio"] for name, cells in sets.items()}).T
    ratios = ratios.drop(columns=[BASELINE, "crepes-weighted target"])
    ratios.loc["all"] = np.exp(np.log(ratios).mean())
    own = pd.DataFrame({name: cells.loc["default"] for name, cells in sets.items()}).T
    columns = {
        "sites": own["sites"].astype(int).astype(str),
        "coverage": own["coverage"].map("{:.3f}".format),
        "worst site": own["worst_site"].map("{:.2f}".format),
        **ratios[["default", *ratios.columns.drop("default")]].map("{:.2f}".format),
    }
    return pd.DataFrame(columns, ratios.index).fillna("").rename_axis("data").reset_index()


def benchmark(results: Path) -> pd.DataFrame:
    cells = pd.read_csv(results / "benchmark.csv")
    ratio = cells["musci"] / cells["theirs"]
    figures = cells[["musci", "theirs"]].map(lambda value: f"{float(f'{value:.3g}'):g}")
    words = ratio.map(lambda value: f"1/{1 / value:.0f}" if value < 0.1 else f"{value:.2f}")
    return cells.assign(**figures, ratio=words)


TABLES = (paper_adaptive, paper_reproduction, misleading, misleading_default, real_data, benchmark)
