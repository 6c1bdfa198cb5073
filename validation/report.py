"""Make the docs' tables and figures from the studies' CSV files."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from validation import report_constants, report_exchange, report_features, report_tables, runner
from validation.misleading import NOISE_RATIOS

DOCS = runner.HERE.parent / "docs"
STYLES = {
    "asr": ("#0072B2", "o", "-"),
    "local_asr": ("#D55E00", "s", "--"),
    "cqr": ("k", "^", ":"),
    "distribution": ("#009E73", "D", "-."),
}


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def noise_curve(results: Path) -> Figure:
    cells, names = (
        report_tables.misleading_cells(results),
        [f"noise {ratio:g}" for ratio in NOISE_RATIOS],
    )
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = (
        ("rmse", 1.0, "Error of coverage, relative to target alone"),
        ("coverage", 0.9, "Mean coverage"),
    )
    for ax, (column, reference, title) in zip(figure.subplots(1, 2), panels, strict=True):
        ax.axhline(reference, color="grey", linewidth=0.8)
        for score in cells.index.unique("score"):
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
    for module in (report_tables, report_features, report_exchange, report_constants)
    for table in module.TABLES
}
PAGES = [page for page in sorted(DOCS.glob("*.md")) if "<!-- table" in page.read_text("utf-8")]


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
