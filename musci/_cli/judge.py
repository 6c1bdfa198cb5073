"""`musci validate` and `musci evaluate`: judge a model on the sites' outcomes, or on later ones."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from contextlib import suppress

import pandas as pd

import musci
from musci._base import MusciError
from musci._cli.inputs import outcome_labels, read_for_fit, read_model, with_follow_up
from musci._cli.options import FIT, given, read_options
from musci._cli.outputs import AnyResults, check_destinations, record_of
from musci._data.table import fold
from musci._files.atomic import write_text
from musci._reports.plots.canvas import require_matplotlib
from musci._results.attempts import collect_warnings
from musci._tables.frames import to_frame
from musci._tables.raw import Table
from musci._tables.reading import load_table


def validate(args: argparse.Namespace) -> int:
    """Check the files to be written, then validate, write and print."""
    check_destinations({"--output": args.output, "--report": args.report}, {"the data": args.data})
    _require_csv(args.output)
    if args.report:
        require_matplotlib()
    model, _ = read_model(args, load_table(args.data, read_options(args)))
    options = given(args, FIT)
    if args.outcomes is not None:
        options["outcomes"] = None if args.outcomes == "cv" else args.outcomes
    checked = model.validate(**options)
    if args.output:
        write_text(args.output, checked.sites.to_csv(lineterminator="\n"))
    if args.report:
        checked.report(args.report)
    print(checked.summary())
    return 0


def evaluate(args: argparse.Namespace) -> int:
    """Check the file to be written, then judge the saved fit, write and print."""
    read = {"the data": args.data, "the saved fit": args.load}
    check_destinations({"--output": args.output}, read)
    _require_csv(args.output)
    results = musci.load(args.load)
    rows = _later_rows(load_table(args.data, read_options(args)), results, args.date, args.by)
    checked = results.monitor(rows, args.by, date=args.date, as_of=args.as_of)
    if args.output:
        write_text(args.output, checked.table.to_csv(lineterminator="\n"))
    print(checked)
    return 0


def _require_csv(path: str | None) -> None:
    if path and not path.lower().endswith(".csv"):
        raise MusciError(f"--output {path} must end in .csv.")


def _later_rows(
    table: Table, results: AnyResults, date: str | None, by: str | None
) -> pd.DataFrame:
    """The fit's columns with their outcome, then ``by``, and the dates."""
    record, names, levels = record_of(results), results.columns, results.levels
    outcome, site = record.outcome, record.description.site
    if fold(site) in map(fold, table.names):
        known = results._labels if isinstance(results, Mapping) else [str(record.sites[0].label)]
        names, levels = [site, *names], levels | {site: list(known)}
    if outcome.event is None:
        names, levels = [*names, *outcome.columns], levels | outcome_labels(outcome)
    if record.groups is not None:
        names, levels = [*names, record.groups], levels | {record.groups: []}
    rows = read_for_fit(table, list(dict.fromkeys(names)), levels, site, record.groups, outcome)
    rows = with_follow_up(table, rows, outcome, required=True)
    if by is not None and by not in rows:
        rows[by] = to_frame(table, [by])[by]
    if date is None and outcome.stay is not None:
        return rows
    read = set(map(fold, rows))
    for name in [date] if date else [n for n in table.names if n and fold(n) not in read]:
        # What is odd in a column that may hold no dates is of no concern.
        with collect_warnings(), suppress(*[] if date else [MusciError]):
            rows[name] = to_frame(table, [name])[name]
    return rows
