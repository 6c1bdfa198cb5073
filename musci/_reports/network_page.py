"""The summary of every site as one HTML page, with each typical interval or risk drawn."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape

import numpy as np

from musci._base import VERSION
from musci._reports.network_summary import NetworkSummary
from musci._reports.risk_words import SHARE

# The policy forbids scripts and the network, whatever the user's text holds.
_HEAD = """<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 58rem; margin: 2rem auto; padding: 0 1rem;
       color: #111; background: #fff; overflow-wrap: break-word }
h1 { font-size: 1.6rem }
.rows { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-size: .9rem; width: 100% }
th, td { padding: .1rem .6rem; border-bottom: 1px solid #ddd; text-align: right }
td { white-space: nowrap; font-variant-numeric: tabular-nums }
thead th { vertical-align: bottom }
th:first-child { text-align: left }
th:last-child { width: 34%; min-width: 10rem }
th span { float: left }
svg { display: block; width: 100%; height: 14px; overflow: visible }
line { stroke: #0072B2; stroke-width: 3 }
.notice { border-left: 4px solid #D55E00; background: #f5f5f5; padding: .5rem 1rem;
          font-size: .9rem }
ul, footer { color: #444; font-size: .9rem }
</style>"""
_PRIVACY = "This page shows no patient's row, but a site's figures may rest on very few patients."
_BARS = "A bar is the typical interval, and its dot the typical prediction; an open end is dashed."
_RISK_BARS = f"A bar holds the middle {SHARE} of the patients' risks, and its dot is the median."


def render(summary: NetworkSummary) -> str:
    title = escape(summary._title())
    table = f"<div class='rows'><table>{''.join(_rows(summary))}</table></div>"
    table += f"<p>{_PRIVACY} {_RISK_BARS if summary._of_risks else _BARS}</p>"
    return (
        f'<!doctype html>\n<html lang="en">\n<head>\n{_HEAD}\n<title>{title}</title>\n</head>\n'
        f"<body>\n<h1>{title}</h1>\n{summary._around(table)}\n"
        f"<footer>Made by musci {VERSION}.</footer>\n</body>\n</html>\n"
    )


def _rows(summary: NetworkSummary) -> Iterator[str]:
    cells = summary._cells()
    first, last = ("risk_low", "risk_high") if summary._of_risks else ("lower", "upper")
    ends = summary._sites[[first, "prediction", last]].to_numpy(dtype=float)
    finite = ends[np.isfinite(ends)]
    low, high = (finite.min(), finite.max()) if len(finite) else (np.nan, np.nan)
    headings = "".join(f"<th>{name}</th>" for name in cells)
    left, right = (escape(summary._figure(end)) for end in (low, high))
    axis = f"<span>{left}</span>{right}" if len(finite) else ""
    yield f"<thead><tr><th>{escape(str(summary._sites.index.name))}</th>{headings}"
    yield f"<th>{axis}</th></tr></thead>\n"
    for (site, *row), own in zip(cells.itertuples(), ends, strict=True):
        bar = ""
        if not np.isnan(own).any():
            start, dot, end = np.clip(100 * (own - low) / (high - low or 1), 0, 100)
            dashes = ' stroke-dasharray="4 3"' * bool(np.isinf(own).any())
            bar = (
                f'<svg aria-hidden="true"><line x1="{start:.1f}%" x2="{end:.1f}%" y1="7" y2="7"'
                f'{dashes}/><circle cx="{dot:.1f}%" cy="7" r="4"/></svg>'
            )
        figures = "".join(f"<td>{escape(cell)}</td>" for cell in row)
        yield f"<tr><th>{escape(site)}</th>{figures}<td>{bar}</td></tr>\n"
