"""Make the docs' tables and figures from the studies' CSV files."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from validation import runner
from validation.misleading import NOISE_RATIOS, SCORES
from validation.paper import FACTORS

DOCS = runner.HERE.parent / "docs"
STYLES = {"asr": ("#0072B2", "o", "-"), "local_asr": ("#D55E00", "s", "--"), "cqr": ("k", "^", ":")}


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def span(values: pd.Series, style: str = ".3f") -> str:
    return f"{values.min():{style}} to {values.max():{style}}"


def beside_published(results: Path) -> pd.DataFrame:
    """Our cells with the published ones; ``adaptive`` stands beside the published ``fed2``."""
    published = pd.read_csv(runner.HERE / "published_tables.csv")
    published = pd.concat(
        [published, published.query("method == 'fed2'").assign(method="adaptive")]
    )
    ours = pd.read_csv(results / "paper.csv")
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
    ratios = adaptive[["rmse", "median_width"]] / target[["rmse", "median_width"]]
    return ratios.assign(coverage=adaptive["coverage"], alone=target["coverage"])


def misleading(results: Path) -> pd.DataFrame:
    def three(part: pd.DataFrame, column: str, style: str) -> str:
        return ", ".join(format(value, style) for value in part[column])

    return pd.DataFrame(
        {
            "sources": name,
            "error ratio": three(part, "rmse", ".2f"),
            "mean coverage": three(part, "coverage", ".3f"),
            "width ratio": three(part, "median_width", ".2f"),
        }
        for name, part in misleading_cells(results).groupby("scenario", sort=False)
    )


def real_data(results: Path) -> pd.DataFrame:
    paths = sorted(results.glob("real_*.csv"))
    sets = {path.stem.removeprefix("real_"): pd.read_csv(path, index_col=0) for path in paths}
    table = pd.DataFrame(
        {
            f"{name} ({cells['sites'].max()} sites)": cells.apply(_real_cell, axis=1)
            for name, cells in sets.items()
        }
    )
    ratios = pd.concat([cells["score_ratio"] for cells in sets.values()], axis=1)
    bounded = sum(cells["unbounded"] for cells in sets.values()) == 0
    overall = np.exp(np.log(ratios).mean(axis=1)).map("{:.3f}".format).where(bounded, "infinite")
    return table.assign(**{"score ratio, all": overall}).reset_index()


def _real_cell(cell: pd.Series) -> str:
    score = (
        f"unbounded in {cell['unbounded']:.0%}" if cell["unbounded"] else f"{cell.score_ratio:.2f}"
    )
    return f"{cell['coverage']:.3f} ({cell['worst_site']:.2f}); {score}"


def benchmark(results: Path) -> pd.DataFrame:
    cells = pd.read_csv(results / "benchmark.csv")
    ratio = cells["musci"] / cells["theirs"]
    figures = cells[["musci", "theirs"]].map(lambda value: f"{float(f'{value:.3g}'):g}")
    words = ratio.map(lambda value: f"1/{1 / value:.0f}" if value < 0.1 else f"{value:.2f}")
    return cells.assign(**figures, ratio=words)


def noise_curve(results: Path) -> Figure:
    cells, names = misleading_cells(results), [f"noise {ratio:g}" for ratio in NOISE_RATIOS]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = (
        ("rmse", 1.0, "Error of coverage, relative to target alone"),
        ("coverage", 0.9, "Mean coverage"),
    )
    for ax, (column, reference, title) in zip(figure.subplots(1, 2), panels, strict=True):
        ax.axhline(reference, color="grey", linewidth=0.8)
        for score in SCORES:
            colour, marker, line = STYLES[score]
            values = cells.xs(score, level="score").loc[names, column]
            ax.plot(NOISE_RATIOS, values, line, color=colour, marker=marker, ms=4, label=score)
        ax.set(xscale="log", xlabel="Sources' noise over the target's", title=title)
        ticks = [0.5, 0.7, 1, 1.4, 2]
        ax.set_xticks(ticks, map(str, ticks))
        ax.minorticks_off()
        ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return figure


TABLES: dict[str, Callable[[Path], pd.DataFrame]] = {
    table.__name__: table
    for table in (paper_adaptive, paper_reproduction, misleading, real_data, benchmark)
}
PAGES = [DOCS / "validation.md", DOCS / "performance.md"]


def filled(page: str, results: Path) -> str:
    """``page`` with each marked table made anew."""
    return re.sub(
        r"(<!-- table (\w+) -->).*?(<!-- end -->)",
        lambda found: f"{found[1]}\n\n{markdown(TABLES[found[2]](results))}\n{found[3]}",
        page,
        flags=re.DOTALL,
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=runner.RESULTS)
    results = parser.parse_args(argv).results
    for page in PAGES:
        page.write_text(filled(page.read_text("utf-8"), results), "utf-8")
    noise_curve(results).savefig(DOCS / "figures" / "noise_curve.png", dpi=130)


if __name__ == "__main__":
    main()
