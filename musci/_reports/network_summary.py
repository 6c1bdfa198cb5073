"""The summary of a fit for every site."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from musci._base import Notice, count
from musci._data import table
from musci._reports import odds_ratios, opening
from musci._reports.document import Document, Folded, Remarks, Section, Table, warning_remarks
from musci._results import fit_warnings, network_warnings, risks, wording
from musci._results.every_site import BaseNetworkResults
from musci._results.network_warnings import KINDS
from musci._results.record import Inference, Record


def without_result(everyone: BaseNetworkResults[Any]) -> str:
    """How many of the patients to be predicted got nothing, and why."""
    headlines = [headline for fit in everyone._fits.values() if (headline := fit._headline)]
    lacking = sum(headline.wanted - headline.served for headline in headlines)
    columns = sum((Counter(headline.lacking) for headline in headlines), Counter[str]())
    if exact := everyone._wanted is not None:
        places = everyone._places(everyone._wanted)
        unserved = sum(len(places.get(name, ())) for name in everyone._reasons)
    else:  # a saved fit has counted only their complete rows
        others = everyone._first._record.sites
        unserved = sum(s.counts.missing or 0 for s in others if s.label not in everyone)
    names = table.listing([name for name, _ in columns.most_common()], 3)
    causes = {
        f"for lack of a covariate ({names})": lacking,
        "because their site could not be served": unserved,
    }
    if not (counts := {why: many for why, many in causes.items() if many}):
        return ""
    record = everyone._first._record
    what = "prediction" if risks.gives_risks(record) else "interval"
    start = "At least " * (not exact and bool(everyone._reasons))
    start += f"{count(lacking + unserved, network_warnings.row_noun(record))} got no {what}"
    if len(counts) == 1:
        return f"{start}, {next(iter(counts))}."
    return f"{start}: {', and '.join(f'{many:,} {why}' for why, many in counts.items())}."


class NetworkSummary(Document):
    """Text when printed, and HTML in a notebook, where a site's warnings unfold beneath its row."""

    def __init__(
        self,
        record: Record,  # of any site, for what all share
        sites: pd.DataFrame,
        warnings: list[str],
        by_site: list[list[Notice]],  # each site's warnings
        unserved: str,  # who got no result
        inference: Inference | None,
    ) -> None:
        self._sites = Section([_with_warnings(_cells(sites), by_site, sites["reason"])])
        parts = [
            Section([_overview(record, sites, unserved)]),
            Section([warning_remarks(warnings)]),
            self._sites,
            Section([Remarks(list(_notes(record, sites, any(by_site))), "aside")]),
            odds_ratios.section(record, inference, pooled=True),
        ]
        super().__init__(opening.title(record, every_site=True), parts)


def _overview(record: Record, sites: pd.DataFrame, unserved: str) -> str:
    served, of_risks = int((sites["reason"] == "").sum()), "events" in sites
    verb = "was" if served == 1 else "were"
    text = f"{served:,} of {count(len(sites), 'site')} {verb} served"
    got, typical = ("a risk", "risk") if of_risks else ("an interval", "prediction")
    if sites["predicted"].notna().any():
        many = count(int(sites["predicted"].sum()), network_warnings.row_noun(record))
        text += f", and {many} got {got}"
    text += f". {unserved}".rstrip()
    if len(known := sites["prediction"].dropna()) > 1:
        low, high = map(wording.percent if of_risks else _number, (known.min(), known.max()))
        text += (
            f" The typical {typical} runs from {low} at {known.idxmin()} to {high} at "
            f"{known.idxmax()}."
        )
    if of_risks:
        events = count(int(sites["events"].sum()), "event")
        outcomes = count(int(sites["observed"].sum()), "outcome")
        text += f" These sites have {events} among {outcomes}."
    return text


def _cells(sites: pd.DataFrame) -> pd.DataFrame:
    def written(name: str, style: str) -> list[str]:
        return ["-" if pd.isna(value) else format(value, style) for value in sites[name]]

    def ranges(words: Callable[[float, float], str], *ends: str) -> list[str]:
        return [
            "not served" if reason else "-" if np.isnan(low) else words(low, high)
            for reason, low, high in sites[["reason", *ends]].to_numpy()
        ]

    cells = {"outcomes": written("observed", ",")}
    if "events" in sites:
        cells["events"] = written("events", ",")
    if sites["left_out"].any():
        cells["left out"] = written("left_out", ",")
    cells["predicted"] = written("predicted", ",")
    if "events" in sites:
        cells["typical risk"] = list(map(wording.percent, sites["prediction"]))
        cells[opening.MIDDLE] = ranges(opening.risk_range, "risk_low", "risk_high")
    else:
        widths = sites["upper"] - sites["lower"]
        cells["typical prediction"] = list(map(_number, sites["prediction"], widths))
        cells["typical interval"] = ranges(wording.interval, "lower", "upper")
    cells["own weight"] = written("own_weight", ".0%")
    return pd.DataFrame(cells, sites.index.map(lambda label: " ".join(str(label).split())))


def _with_warnings(cells: pd.DataFrame, by_site: list[list[Notice]], reasons: pd.Series) -> Table:
    """Each site's warnings in a word or two. Rows left out have a column to themselves."""
    labels, details = [], []
    for notices, reason in zip(by_site, reasons, strict=True):
        shown = [notice for notice in notices if notice.kind != "left out"]
        kinds = (KINDS[notice.kind].label if notice.kind else "other" for notice in shown)
        labels.append(label := ", ".join(dict.fromkeys(kinds)))
        detail = Folded(label or "reason", Remarks(shown or [reason]))
        details.append(detail if label or reason else None)
    return Table(cells.assign(warnings=labels) if any(labels) else cells, None, details, long=True)


def _notes(record: Record, sites: pd.DataFrame, any_warning: bool) -> Iterator[str]:
    call = record.description
    if event := record.outcome.event:
        yield fit_warnings.event_read(event, int(sites["observed"].sum()), "the served sites' rows")
    if record.outcome.labels:
        yield f"Coding: {opening.coding(record)}."
    yield f"Formula: {call.formula}; method {call.method}, score {call.score}."
    yield (
        "Typical figures are medians, as on admission, over a site's patients with no outcome, "
        "or over all if it has none such. They reflect who its patients are, so they do not "
        "rank the sites' care."
    )
    weighed = "fitted level and slopes" if record.model.pools_models else "calibration"
    yield (
        f"Own weight is the share of a site's {weighed} that rests on its own outcomes; the "
        "rest is borrowed."
    )
    if "events" in sites:
        yield opening.risk_columns(record)
    elif call.exact:
        how = "" if call.confidence is None else f", with probability {call.confidence:g},"
        yield (
            f"Coverage is guaranteed{how} for new patients who are exchangeable with their "
            "site's on record."
        )
    else:
        yield (
            "Coverage is an average over a site's patients, and needs outcomes to be missing at "
            "random."
        )
    if any_warning:
        yield "The column 'warnings' of the results' sites table has each site's warnings in full."


def _number(value: float, spread: float = 0.0) -> str:
    return "-" if np.isnan(value) else wording.number(value, spread)
