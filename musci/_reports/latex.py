"""Text and tables as LaTeX that needs no package."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pandas as pd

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


def facts(found: dict[str, str]) -> str:
    return _tabular(r"p{0.2\linewidth}p{0.7\linewidth}", [found.items()])


def table(frame: pd.DataFrame) -> str:
    columns = "".join(r"p{0.25\linewidth}" if name == "note" else "r" for name in frame.columns)
    return _tabular(f"l{columns}", [[["", *frame.columns]], frame.itertuples()])


def _tabular(columns: str, blocks: Sequence[Iterable[Sequence[object]]]) -> str:
    lines = [f"\\noindent\\begin{{tabular}}{{{columns}}}", r"\hline"]
    for rows in blocks:
        lines += [*(" & ".join(map(escape, row)) + r" \\" for row in rows), r"\hline"]
    return "\n".join([*lines, r"\end{tabular}"])
