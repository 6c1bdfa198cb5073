"""The tables of what an exchange costs."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from validation.disclosure import ALONE, FULL, MEMORY, SECOND, WRITERS

_TITLES = {kind: f"{kind} writer" for kind in WRITERS}


def _ratios(results: Path, binary: bool, methods: list[str]) -> pd.DataFrame:
    cells = pd.read_csv(results / "rounds.csv").query(f"binary == {binary}")
    table = cells.pivot_table("loss_ratio", "set", "method", sort=False)[methods]
    table.loc["all"] = np.exp(np.log(table).mean())
    return table.map("{:.3f}".format).rename(columns=_TITLES).rename_axis("data").reset_index()


def rounds(results: Path) -> pd.DataFrame:
    return _ratios(results, False, [ALONE, *WRITERS, FULL])


def binary_rounds(results: Path) -> pd.DataFrame:
    return _ratios(results, True, [ALONE, *WRITERS, SECOND, FULL])


def disclosure(results: Path) -> pd.DataFrame:
    cells = pd.read_csv(results / "disclosure.csv").set_index("method")
    cells = cells.loc[[MEMORY, *WRITERS, FULL, ALONE]].rename(_TITLES)
    columns = {
        "score": cells["loss_ratio"].map("{:.3f}".format),
        "coverage": cells["coverage"].map("{:.3f}".format),
        "sources that withheld a term": cells["withheld"].map("{:.0%}".format),
        "sources that declined": cells["declined"].map("{:.0%}".format),
    }
    return pd.DataFrame(columns).rename_axis("fit").reset_index()


TABLES = (rounds, binary_rounds, disclosure)
