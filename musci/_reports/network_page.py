"""The summary and the plots of every site as one HTML page that needs no other file."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator
from html import escape
from typing import Any

from musci._base import VERSION, MusciError
from musci._reports import network_plots
from musci._reports.network_summary import NetworkSummary
from musci._reports.plots import canvas
from musci._results.everyone import BaseNetworkResults

# The policy forbids scripts and the network, whatever the user's text holds.
_HEAD = """<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 58rem; margin: 2rem auto; padding: 0 1rem;
       color: #111; background: #fff; overflow-wrap: break-word }
h1 { font-size: 1.6rem }
h2 { font-size: 1.2rem; margin: 2.2rem 0 0; break-after: avoid }
img { display: block; width: 40rem; max-width: 100%; margin: 1rem 0 }
.rows { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-size: .9rem; width: 100% }
tbody, thead { border-bottom: 1px solid #ddd }
th, td { padding: .1rem .6rem; text-align: right }
td { white-space: nowrap; font-variant-numeric: tabular-nums }
thead th { vertical-align: bottom }
th:first-child { text-align: left; position: sticky; left: 0; background: #fff }
details { white-space: normal; max-width: calc(100vw - 4rem); position: sticky; left: .6rem }
details p { margin: .2rem 0 .4rem 1rem }
summary { cursor: pointer; color: #A34700; font-size: .85rem }
.notice { border-left: 4px solid #D55E00; background: #f5f5f5; padding: .5rem 1rem;
          font-size: .9rem }
ul, footer { color: #444; font-size: .9rem }
</style>"""
_PRIVACY = "This page shows no patient's row, but a site's figures may rest on very few patients."
_WIDTH = 5.6  # inches; a wider picture's words could not be read on a phone


def render(everyone: BaseNetworkResults[Any], summary: NetworkSummary) -> str:
    title = escape(summary._title())
    table = f"<h2>The sites</h2><div class='rows'>{summary._html()}</div>"
    return (
        f'<!doctype html>\n<html lang="en">\n<head>\n{_HEAD}\n<title>{title}</title>\n</head>\n'
        f"<body>\n<h1>{title}</h1>\n{summary._around(table)}\n{''.join(_sections(everyone))}\n"
        f"<footer><p>{_PRIVACY} Made by musci {VERSION}.</p></footer>\n</body>\n</html>\n"
    )


def _sections(everyone: BaseNetworkResults[Any]) -> Iterator[str]:
    try:
        canvas.require_matplotlib()
    except MusciError:
        yield "<p>This page has no plots, because matplotlib is not installed.</p>"
        return
    for name, kind in network_plots.kinds(everyone).items():
        try:
            content = f"<p>{escape(kind.caption)}</p>\n{_picture(everyone, name, kind)}"
        except MusciError as error:  # one plot that cannot be drawn should not cost the page
            content = f"<p>Not drawn: {escape(str(error))}</p>"
        yield f"<h2>{escape(kind.heading)}</h2>\n{content}\n"


def _picture(everyone: BaseNetworkResults[Any], name: str, kind: network_plots.Kind) -> str:
    from matplotlib import style
    from matplotlib.figure import Figure  # not pyplot, which would keep it and may open a window

    # Text stays text, so that the browser finds a font for any script. The salt fixes the ids.
    settings, picture = {"svg.fonttype": "none", "svg.hashsalt": "musci"}, io.BytesIO()
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure((_WIDTH, kind.height(everyone)), layout="constrained")
        network_plots.plot(everyone, name, figure.add_subplot())
        figure.savefig(picture, format="svg", metadata={"Date": None})
    data = base64.b64encode(picture.getvalue()).decode("ascii")
    return f'<img alt="{escape(kind.heading)}" src="data:image/svg+xml;base64,{data}">'
