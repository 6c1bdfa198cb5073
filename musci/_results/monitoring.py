"""Choose the later rows that can judge a fit, and judge it overall, by site and by month."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from musci._base import Array, MusciError
from musci._data import dates, network, stored_labels, table
from musci._results import drift, evaluation, plain
from musci._results.everyone import BaseNetworkResults
from musci._results.interface import Results
from musci._results.record import Record

_MONTH = r"\d{4}-(?:0[1-9]|1[0-2])$"
# Grouped by the month in which they ended, a sound fit's outcomes would seem to drift.
_NO_START = re.compile(r"birth|born|dob|disch|death|died|exit|left|(?<![a-z])(end|out)", re.I)


@dataclass(frozen=True)
class Findings:
    record: Record  # any one site's
    table: pd.DataFrame
    notes: list[str]  # which rows were left out, and what is assumed


def monitor(
    results: Results | BaseNetworkResults[Any],
    frame: pd.DataFrame,
    date: str | None,
    by: str | None,
    as_of: Any,
) -> Findings:
    fits = results._fits if isinstance(results, BaseNetworkResults) else _alone(results)
    record, notes = next(iter(fits.values()))._record, list[str]()
    call, stay = record.description, record.outcome.stay
    if record.groups is not None and record.groups not in frame.columns:
        raise MusciError(
            f"These rows need the column {record.groups!r}: the fit counts a patient's rows "
            "together, and so must its check."
        )
    if stay is not None and as_of is None:
        raise MusciError(
            "Say when these rows were extracted, with as_of= or --as-of. A blank discharge means "
            "that the patient was still in at that time."
        )
    outcome = record.outcome.at(as_of)
    frame = outcome.with_dates(frame)

    def keep(rows: Array, why: str) -> pd.DataFrame:
        if not rows.all():
            notes.append(f"Left out: {plain.count(int((~rows).sum()), 'row')} {why}.")
        if not rows.any():
            raise MusciError(" ".join(["No row is left to judge the fit by.", *notes]))
        return frame[rows]

    def sites() -> pd.Categorical:
        if isinstance(results, BaseNetworkResults) and len(results._labels) > 1:
            return network.site_labels(results._sites_of(frame))
        if call.site not in frame.columns:
            return pd.Categorical(list(fits) * len(frame))
        network.site_labels(column := table.column(frame, call.site))  # refuses a blank
        return stored_labels.labels(column, list(fits))

    others = table.listing([name for name in sites().categories if name not in fits], 5)
    frame = keep(sites().isin(list(fits)), f"of sites that the fit does not serve ({others})")
    if stay and outcome.stay and stay.as_of is not None:
        admitted = outcome.stay.admitted(frame)
        if (admitted.dt.tz is None) != (stay.as_of.tz is None):
            raise MusciError("Give these rows a time zone if, and only if, the fit's rows had one.")
        used = (admitted <= stay.as_of).to_numpy()
        frame = keep(~used, f"admitted by {dates.show(stay.as_of)}, which the fit may have used")
    why = "admitted on the day of the extract" if stay else "with no outcome"
    frame = keep(~np.isnan(outcome.values(frame)), why)
    complete, labels = np.full(len(frame), False), sites()
    for name, fit in fits.items():
        complete[labels == name] = fit._record.design.read(frame[labels == name])[1]
    frame = keep(complete, "with a covariate missing")

    labels = sites()
    places = {name: at for name in fits if len(at := np.flatnonzero(labels == name))}

    def cases(fit: Results, rows: pd.DataFrame) -> pd.DataFrame:
        return drift.cases(*fit._at(as_of)._labelled(rows, [fit.alpha]))

    if isinstance(results, BaseNetworkResults):
        found = results._ask({n: frame.iloc[at] for n, at in places.items()}, cases, strict=True)
    else:
        found = {name: cases(results, frame) for name in places}
    rows = pd.concat(
        own.set_axis(places[name]).assign(site=at, patient=own["patient"].values + at * len(frame))
        for at, (name, own) in enumerate(found.items())
    ).sort_index()

    site = pd.Series(pd.Categorical(labels.astype(object), list(found)))
    tested = {"site": site, "month": _months(record, frame, date, notes)}
    groups = {"all": pd.Series(["all"] * len(rows))}
    groups |= {name: own for name, own in tested.items() if own is not None and own.nunique() > 1}
    families = len(groups)
    if by is not None:
        shown = evaluation._group(table.column(frame, by).reset_index(drop=True), None)
        groups[f"by {by}" if by in ("all", *tested) else by] = shown
    measured = {}
    for number, (name, own) in enumerate(groups.items()):
        parts = list(rows.groupby(own, observed=True, dropna=False))
        for key, part in parts:
            one = drift.measure(part, call.alpha, call.side, len(fits))
            one["p"] = min(one["p"] * families * len(parts), 1.0) if number < families else np.nan
            measured[name, _label(key)] = one
    whole = pd.DataFrame(measured.values(), pd.MultiIndex.from_tuples(measured))
    whole = whole.rename_axis(["by", "group"]).assign(verdict=drift.verdicts(whole, call.alpha))
    if not rows["unfinished"].any():
        whole = whole.drop(columns="unfinished", errors="ignore")
    return Findings(record, whole, [*notes, *_assumptions(record, rows, by)])


def _alone(fit: Results) -> dict[str, Results]:
    return {table.label(fit._record.sites[0].label): fit}


def _label(key: Any) -> str:
    if isinstance(key, pd.Interval):
        return plain.span(key)
    return "(blank)" if pd.isna(key) else table.label(key)


def _months(
    record: Record, frame: pd.DataFrame, date: str | None, notes: list[str]
) -> pd.Series | None:
    if date is None and record.outcome.stay is not None:
        notes.append("The months are those of admission.")
        return _month_of(frame, record.outcome.stay.columns[0])
    if date is None:
        dated = [str(n) for n, own in frame.items() if dates.holds_dates(own) or _are_months(own)]
        if len(dated) == 1 and not _NO_START.search(dated[0]):
            with suppress(MusciError):  # nobody asked for this column; the note below names it
                months = _months(record, frame, dated[0], notes)
                notes.insert(-1, f"The months are those of {dated[0]!r}, the only column of dates.")
                return months
        found = f" There are dates in {table.listing(dated)}." if dated else ""
        notes.append(f"For months, name the date of admission with date= or --date.{found}")
        return None
    months = _month_of(frame, date)
    notes.append(f"It is assumed that {date!r} is no date of ending, which would bias the months.")
    return months


def _are_months(column: pd.Series) -> bool:
    given = column.dropna()
    return given.dtype.kind == "O" and 0 < len(given) == given.astype(str).str.match(_MONTH).sum()


def _month_of(frame: pd.DataFrame, name: str) -> pd.Series:
    column = table.column(frame, name)
    if _are_months(column):
        return column.astype(str).where(column.notna()).reset_index(drop=True)
    return dates.read(frame, [name])[0].dt.strftime("%Y-%m").reset_index(drop=True)


def _assumptions(record: Record, rows: pd.DataFrame, by: str | None) -> Iterator[str]:
    if record.outcome.stay is None or record.outcome.stay.as_of is None:
        yield "It is assumed that the fit used none of these rows. Any that it used flatter it."
    if record.groups is None:
        yield "Each row is taken for a different patient."
    if count := int(rows["unfinished"].sum()):
        yield (
            f"Unfinished stays ({count:,}) count for as long as they were followed, by "
            "Kaplan-Meier. A dash stands where no stay was followed for long enough."
        )
    elif "risk" not in rows:
        yield (
            "No outcome here is unfinished. If stays that are still going on were left out or "
            "left blank, the rest are too short to judge by."
        )
    if by is not None:
        yield f"The groups of {by!r} are not tested: a fit is calibrated for a site as a whole."
