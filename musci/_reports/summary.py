"""The summary of a fit, as text and as HTML."""

from __future__ import annotations

import textwrap
from html import escape

import pandas as pd

from musci._results import tables
from musci._results.record import Record

_WIDTH = 88
_SCORES = {
    "distribution": "position in the network model",
    "asr": "absolute residual",
    "local_asr": "scaled absolute residual",
    "cqr": "quantile band",
}
_SIDES = {"both": "prediction intervals", "lower": "lower bounds", "upper": "upper bounds"}
_HEADINGS = {"left_out": "left out", "effective_size": "effective"}
_FORMATS = {
    "observed": ",",
    "missing": ",",
    "left_out": ",",
    "effective_size": ",.0f",
    "threshold": "#.4g",
    "rating": ".2f",
    "weight": ".3f",
}


class Summary:
    """Text when printed, and HTML in a notebook."""

    def __init__(self, record: Record) -> None:
        self._record = record

    def __repr__(self) -> str:
        facts = [
            textwrap.fill(f"{name:<12}{value}", _WIDTH, subsequent_indent=" " * 12)
            for name, value in self._facts().items()
        ]
        sites = self._sites()
        notes = sites.pop("note")
        rows = sites.to_string(index_names=False).splitlines()
        lines = [f"{row}  {note}".rstrip() for row, note in zip(rows, ["", *notes], strict=True)]
        remarks = [textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in self._remarks()]
        title = self._title()
        return "\n".join([title, "=" * len(title), *facts, "", *lines, "", *remarks])

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th style='text-align:left'>{name}</th>"
            f"<td style='text-align:left'>{escape(value)}</td></tr>"
            for name, value in self._facts().items()
        )
        remarks = "".join(f"<li>{escape(line)}</li>" for line in self._remarks())
        sites = self._sites().to_html(border=0, index_names=False, escape=True)
        return (
            f"<div class='musci-summary'><p><strong>{escape(self._title())}</strong></p>"
            f"<table>{facts}</table>{sites}<ul>{remarks}</ul></div>"
        )

    def _title(self) -> str:
        record, call = self._record, self._record.description
        level = f"{100 * (1 - call.alpha):g}%"
        return (
            f"{level} {_SIDES[call.side]} for {record.outcome.reported} at {record.sites[0].label}"
        )

    def _facts(self) -> dict[str, str]:
        record, call = self._record, self._record.description
        threshold = float(record.thresholds.at(call.alpha))
        error = f"standard error {record.threshold_se:.2g}, " if threshold < float("inf") else ""
        folds = f"single split at {call.split:g}" if call.split else f"{call.folds} folds"
        whom = "rows with a missing outcome" if call.population == "missing" else "whole population"
        kind = _SCORES.get(call.score, "your own")
        facts = {
            "Formula": call.formula,
            "Method": f"{call.method}, {folds}, seed {call.random_state}",
            "Score": f"{call.score} ({kind}) of {record.outcome.source}",
            "Threshold": f"{threshold:.4g} ({error}{record.effective_size:,.0f} effective rows)",
            "Covers": f"the target's {whom}",
        }
        low, high = record.outcome.bounds
        limits = [f"{w} {v:g}" for w, v in (("at least", low), ("at most", high)) if v is not None]
        return facts | ({"Bounds": ", ".join(limits)} if limits else {})

    def _sites(self) -> pd.DataFrame:
        sites = tables.sites(self._record)
        shown = {
            _HEADINGS.get(name, name): [
                "-" if pd.isna(v) else format(v, style) for v in sites[name]
            ]
            for name, style in _FORMATS.items()
            if sites[name].notna().any() and (name != "left_out" or (sites[name] != 0).any())
        }
        notes = sites["note"].tolist()
        notes[0] = "; ".join(filter(None, ["target", notes[0]]))
        return pd.DataFrame(shown | {"note": notes}, [str(label) for label in sites.index])

    def _remarks(self) -> list[str]:
        return [
            *(f"Warning: {text}" for text in self._record.warnings),
            *(f"Note: {text}" for text in self._record.notes),
            "Coverage is an average over patients, and needs outcomes to be missing at random.",
        ]
