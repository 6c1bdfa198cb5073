"""Text and tables as LaTeX. Only a long table needs a package."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

PROSE = ("note", "warnings")  # the columns of a table that hold words, and not figures
_ESCAPES = str.maketrans(
    {letter: f"\\{letter}" for letter in "&%$#_{}"}
    | {letter: f"{{{letter}}}" for letter in "[]*"}  # after \\, these would be its options
    | dict.fromkeys(map(chr, range(32)), " ")
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "`": r"\textasciigrave{}",
        "²": r"\textsuperscript{2}",
        "³": r"\textsuperscript{3}",
        "≤": r"$\le$",
        "≥": r"$\ge$",
    }
)


def escape(text: object) -> str:
    return str(text).translate(_ESCAPES)


def heading(text: str) -> str:
    return f"\\subsection*{{{escape(text)}}}"


def facts(labelled: dict[str, str]) -> str:
    return _tabular(r"p{0.2\linewidth}p{0.7\linewidth}", _rows(labelled.items()))


def table(cells: pd.DataFrame, long: bool = False) -> str:
    columns = "l" + "".join(r"p{0.2\linewidth}" if name in PROSE else "r" for name in cells)
    names, body = [str(cells.index.name or ""), *cells], _rows(cells.itertuples())
    if not long:
        return _tabular(columns, _rows([names]) + body)
    # A heading takes a line for each word, so that the table fits the page.
    stacked = [r"\shortstack[r]{" + r"\\".join(map(escape, name.split())) + "}" for name in names]
    head = " & ".join(stacked) + r" \\ \hline \endhead"
    start = [r"{\small\setlength{\tabcolsep}{3pt}", rf"\begin{{longtable}}{{{columns}}}"]
    return "\n".join([*start, r"\hline", head, *body, r"\end{longtable}}"])


def _rows(rows: Iterable[Iterable[object]]) -> list[str]:
    return [*(" & ".join(map(escape, row)) + r" \\" for row in rows), r"\hline"]


def _tabular(columns: str, lines: list[str]) -> str:
    start = rf"\medskip\noindent\begin{{tabular}}{{{columns}}}"
    return "\n".join([start, r"\hline", *lines, r"\end{tabular}\par\medskip"])
