"""The summary and the plots as one HTML page that needs no other file."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator
from html import escape
from typing import Any

from musci._base import VERSION, MusciError, MusciWarning
from musci._reports.plots import canvas, checks, kinds, sites
from musci._reports.summary import Summary
from musci._results.base import BaseResults

_MOST_COVARIATES = 6
_SECTIONS = {
    "sites": (
        "What each site suggests",
        "The threshold sets the width of the intervals. Larger marks are sites of more weight.",
    ),
    "weights": (
        "Which sites count",
        "Each site's share in the threshold, against how far its own lies from the target's.",
    ),
    "balance": (
        "Whether the patients are comparable",
        "Observed rows are reweighted to resemble the patients to be predicted. A filled mark far "
        "from zero is a difference that remains.",
    ),
    "intervals": ("The intervals", "One bar for each patient whose outcome is missing."),
    "patient": (
        "One patient",
        "How the interval depends on the coverage asked for, and on the method.",
    ),
    "coverage": (
        "Coverage within groups",
        "Coverage is promised on average only. A bar wholly below the goal suggests a group that "
        "is served worse, though among many bars one may be there by chance.",
    ),
    "sensitivity": (
        "If outcomes are not missing at random",
        "Gamma 1 is the ordinary interval. The data cannot say which gamma is right.",
    ),
}
_FROM_ROWS = ("intervals", "patient", "coverage", "sensitivity")
_PATIENT_LEVEL = (
    "This page shows patient-level values: individual predictions and intervals, and groups that "
    "may hold few patients. Share it as you would the data."
)
_SITE_LEVEL = (
    "This page shows summaries of sites, and no patient's row. It was made from a saved fit, "
    "which holds no rows, so the plots of intervals, coverage and sensitivity are absent."
)
# The policy forbids scripts and the network, whatever the user's text holds.
_HEAD = """<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 54rem; margin: 2rem auto; padding: 0 1rem;
       color: #111; background: #fff; overflow-wrap: break-word }
h2 { font-size: 1.2rem; margin: 2.2rem 0 0; break-after: avoid }
img { display: block; width: 46rem; max-width: 100%; margin: 1rem 0 }
table { border-collapse: collapse; margin: 1rem 0; font-size: .9rem }
th, td { padding: .15rem .6rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, th:last-child, td:last-child { text-align: left }
.musci-summary { overflow-x: auto }
.notice { border-left: 4px solid #D55E00; background: #f5f5f5; padding: .6rem 1rem }
footer { margin-top: 2rem; color: #555; font-size: .85rem }
</style>"""


def render(fit: BaseResults) -> str:
    canvas.require_matplotlib()
    from matplotlib import style

    # Text stays text, so that the browser finds a font for any script. The salt fixes the ids.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "musci"}
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        sections = "\n".join(_sections(fit))
    record = fit._record
    title = escape(f"Prediction intervals for {record.outcome.reported} at {record.sites[0].label}")
    return (
        f'<!doctype html>\n<html lang="en">\n<head>\n{_HEAD}\n<title>{title}</title>\n</head>\n'
        f"<body>\n<h1>{title}</h1>\n"
        f'<p class="notice">{_SITE_LEVEL if fit._analysis is None else _PATIENT_LEVEL}</p>\n'
        f"{Summary(record)._repr_html_()}\n{sections}\n"
        f"<footer>Made by musci {VERSION}.</footer>\n</body>\n</html>\n"
    )


def _sections(fit: BaseResults) -> Iterator[str]:
    said = set(fit._record.warnings)  # the summary has these
    for kind, (heading, caption) in _SECTIONS.items():
        if fit._analysis is None and kind in _FROM_ROWS:
            continue
        yield f"<h2>{heading}</h2>"
        if reason := _why_not(fit, kind):
            yield f"<p>{escape(reason)}</p>"
            continue
        variants: list[dict[str, Any]] = [{}]
        if kind == "coverage" and fit.columns:
            variants = [{"by": column} for column in fit.columns[:_MOST_COVARIATES]]
            if len(variants) < len(fit.columns):
                caption += f" These are the first {len(variants)} of {len(fit.columns)} covariates."
        yield f"<p>{caption}</p>"
        # The page's reader needs a plot's warnings more than its author does.
        with warnings.catch_warnings(record=True, action="always", category=MusciWarning) as caught:
            pictures = [_picture(fit, kind, heading, options) for options in variants]
        yield from pictures
        for warning in caught:
            if warning.category is not MusciWarning:
                warnings.warn(warning.message, stacklevel=1)
            elif (text := str(warning.message)) not in said:
                said.add(text)
                yield f'<p class="notice">Warning: {escape(text)}</p>'


def _why_not(fit: BaseResults, kind: str) -> str | None:
    if kind == "weights":
        return sites.why_no_weights(fit)
    if kind == "balance":
        return checks.why_no_balance(fit)
    if kind == "coverage" and not fit._record.sites[0].counts.observed:
        return "The target has no observed outcome to judge by."
    if kind in _FROM_ROWS and kind != "coverage" and not fit._record.sites[0].counts.missing:
        return "The target has no patient with a missing outcome and every covariate."
    return None


def _picture(fit: BaseResults, kind: str, heading: str, options: dict[str, Any]) -> str:
    from matplotlib.figure import Figure  # not pyplot, which would keep it and may open a window

    width, height = kinds.size(fit, kind)
    figure = Figure((width, 3.2 if kind == "coverage" else height), layout="constrained")
    try:
        kinds.plot(fit, kind, figure.add_subplot(), options)
    except MusciError as error:  # one plot that cannot be drawn should not cost the page
        return f"<p>Not drawn: {escape(str(error))}</p>"
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    words = escape(": ".join([heading, *options.values()]))
    data = base64.b64encode(picture.getvalue()).decode("ascii")
    return f'<img alt="{words}" src="data:image/svg+xml;base64,{data}">'
