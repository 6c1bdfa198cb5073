"""The tables of what an exchange costs."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from validation.disclosure import ALONE, MEMORY

_STUDIES = ["three rounds", "one round"]


def rounds(results: Path) -> pd.DataFrame:
    cells = pd.read_csv(results / "rounds.csv").set_index(["method", "set"])
    columns = {
        f"{title}: {method}": cells.loc[method, column].map("{:.3f}".format)
        for title, column, methods in (
            ("score", "score_ratio", [ALONE, *_STUDIES]),
            ("coverage", "coverage", [MEMORY, *_STUDIES]),
        )
        for method in methods
    }
    kept = cells.loc["one round", "gain_kept"].map("{:.0%}".format, na_action="ignore")
    columns["gain kept in one round"] = kept.fillna("gain under 2%")
    return pd.DataFrame(columns).rename_axis("data").reset_index()


def disclosure(results: Path) -> pd.DataFrame:
    cells = pd.read_csv(results / "disclosure.csv").set_index("method")
    cells = cells.loc[[MEMORY, *_STUDIES, ALONE]]
    columns = {
        "score": cells["score_ratio"].map("{:.3f}".format),
        "coverage": cells["coverage"].map("{:.3f}".format),
        "sources that withheld a term": cells["withheld"].map("{:.0%}".format),
        "sources that declined": cells["declined"].map("{:.0%}".format),
    }
    return pd.DataFrame(columns).rename_axis("fit").reset_index()


TABLES = (rounds, disclosure)
