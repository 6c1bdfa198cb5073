"""The summary of a fit for every site, as text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from musci._reports import opening, risk_words
from musci._results import plain, risks
from musci._results.everyone import BaseNetworkResults
from musci._results.interface import Results
from musci._results.record import Record

_WIDTH = 88
_COUNTS = ["observed", "left_out", "predicted"]
_ENDS = ["prediction", "lower", "upper"]
_SIDES = {"both": "prediction intervals", "lower": "lower bounds", "upper": "upper bounds"}


def site_table(everyone: BaseNetworkResults[Any]) -> pd.DataFrame:
    rows = [
        _row(everyone._fits[name]) if name in everyone._fits else {"reason": turn.reason}
        for name, turn in everyone._turns.items()
    ]
    index = pd.Index(list(everyone._labels.values()), name=everyone._site)
    counts, ends = _COUNTS, _ENDS
    if all(risks.given(fit._record) for fit in everyone._fits.values()):
        counts, ends = [*counts, "events"], [*ends, "risk_low", "risk_high"]
    found = pd.DataFrame(rows, index, [*counts, *ends, "own_weight", "reason"])
    return found.astype(dict.fromkeys(counts, "Int64"))


def _row(fit: Results) -> dict[str, Any]:
    own = fit._record.sites[0]
    row = {"left_out": own.counts.left_out, "own_weight": own.weight, "reason": ""}
    if (headline := fit._headline) is None:
        return row
    ends = {name: getattr(headline.typical, name) for name in _ENDS}
    if spread := headline.risks:
        row |= {"events": spread.events, "risk_low": spread.low, "risk_high": spread.high}
    return row | {"observed": headline.outcomes, "predicted": headline.served, **ends}


@dataclass(frozen=True, repr=False)
class NetworkSummary:
    """Text when printed, and HTML in a notebook."""

    _record: Record  # of any site, for what all share
    _sites: pd.DataFrame
    _warnings: list[str]

    def __repr__(self) -> str:
        def wrapped(lines: list[str]) -> list[str]:
            return [textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines]

        title, warnings = self._title(), [f"Warning: {text}" for text in self._warnings]
        parts = [
            [title, "=" * len(title), textwrap.fill(self._lead(), _WIDTH)],
            wrapped(warnings),
            [self._cells().to_string()],
            wrapped(self._notes()),
        ]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def _repr_html_(self) -> str:
        title, table = escape(self._title()), self._cells().to_html(border=0, escape=True)
        return f"<div class='musci-summary'><p><b>{title}</b></p>{self._around(table)}</div>"

    def _around(self, table: str) -> str:
        warnings = "".join(f"<p class='notice'>{escape(text)}</p>" for text in self._warnings)
        notes = "".join(f"<li>{escape(text)}</li>" for text in self._notes())
        return f"<p>{escape(self._lead())}</p>{warnings}{table}<ul>{notes}</ul>"

    @property
    def _of_risks(self) -> bool:
        return "events" in self._sites

    def _figure(self, value: float) -> str:
        return plain.percent(value) if self._of_risks else figure(value)

    def _title(self) -> str:
        if self._of_risks:
            return risk_words.title(self._record, "every site")
        call, outcome = self._record.description, plain.expression(self._record.outcome.reported)
        return f"{100 * (1 - call.alpha):g}% {_SIDES[call.side]} for {outcome} at every site"

    def _lead(self) -> str:
        sites, served = self._sites, int((self._sites["reason"] == "").sum())
        lead = f"{served:,} of the {len(sites):,} sites were served"
        got, typical = ("a risk", "risk") if self._of_risks else ("an interval", "prediction")
        if sites["predicted"].notna().any():
            lead += f", and {sites['predicted'].sum():,} rows got {got}"
        if len(known := sites["prediction"].dropna()) > 1:
            lead += (
                f". The typical {typical} runs from {self._figure(known.min())} at "
                f"{known.idxmin()} to {self._figure(known.max())} at {known.idxmax()}"
            )
        if self._of_risks:
            events = plain.count(int(sites["events"].sum()), "event")
            lead += f". These sites have {events} among {sites['observed'].sum():,} outcomes"
        return f"{lead}."

    def _cells(self) -> pd.DataFrame:
        sites = self._sites

        def written(name: str, style: str) -> list[str]:
            return ["-" if pd.isna(value) else format(value, style) for value in sites[name]]

        def spans(words: Callable[[float, float], str], *ends: str) -> list[str]:
            rows = sites[["reason", *ends]].to_numpy()
            return ["not served" if reason else words(low, high) for reason, low, high in rows]

        if self._of_risks:
            typical = {
                "typical risk": list(map(plain.percent, sites["prediction"])),
                f"middle {risk_words.SHARE}": spans(risk_words.span, "risk_low", "risk_high"),
            }
        else:
            widths = sites["upper"] - sites["lower"]
            typical = {
                "typical prediction": list(map(figure, sites["prediction"], widths)),
                "typical interval": spans(_interval, "lower", "upper"),
            }
        cells = {
            "outcomes": written("observed", ","),
            **({"events": written("events", ",")} if self._of_risks else {}),
            **({"left out": written("left_out", ",")} if sites["left_out"].any() else {}),
            "predicted": written("predicted", ","),
            **typical,
            "own weight": written("own_weight", ".0%"),
        }
        return pd.DataFrame(cells, [str(label) for label in sites.index])

    def _notes(self) -> list[str]:
        record, call = self._record, self._record.description
        weighed = "fitted level and slopes" if record.pools_models else "calibration"
        promise = (
            "Coverage is an average over a site's patients, and needs outcomes to be missing at "
            "random."
        )
        return [
            *[f"Coding: {opening.coding(record)}."] * bool(record.outcome.labels),
            f"Formula: {call.formula}; method {call.method}, score {call.score}.",
            "Typical figures are medians, as on admission, over a site's patients with no outcome, "
            "or over all if it has none such. They reflect who its patients are, so they do not "
            "rank the sites' care.",
            f"Own weight is the share of a site's {weighed} that rests on its own outcomes; the "
            "rest is borrowed.",
            risk_words.columns(record) if self._of_risks else promise,
        ]


def figure(value: float, spread: float = 0.0) -> str:
    return "-" if np.isnan(value) else plain.number(value, spread)


def _interval(lower: float, upper: float) -> str:
    if np.isnan(lower):
        return "-"
    low, high = (figure(end, upper - lower) for end in (lower, upper))
    if np.isinf(lower):
        return "unbounded" if np.isinf(upper) else f"at most {high}"
    return f"at least {low}" if np.isinf(upper) else f"{low} to {high}"
