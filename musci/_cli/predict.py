"""`musci predict`, `discharge` and `occupancy`: fit a file or apply a saved fit, and write."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import musci
from musci._base import MusciError, count, tell
from musci._cli import options, outputs
from musci._cli.inputs import read_model, read_to_predict
from musci._cli.options import AS_OF, COLUMNS, FILE, FIT, LEARNER, MODEL, given_flags, read_options
from musci._cli.outputs import PICTURES, AnyResults, one_screen, record_of
from musci._reports.plots import canvas, patients
from musci._results.attempts import collect_warnings
from musci._results.network_warnings import recognised
from musci._tables.raw import Table
from musci._tables.reading import load_table
from musci._tables.writing import check_output, rounded

_NO_RESULT = "Its rows get no result."  # then comes the reason, which the summary has


def predict(args: argparse.Namespace) -> int:
    """Check what can be checked cheaply, then fit or load, predict and write."""
    _check_combination(args)
    inputs = {"the data": args.data, "the --new file": args.new, "the saved fit": args.load}
    one_site = args.target is not None or not (args.site or args.load)
    outputs.check_outputs(args, inputs, plots=one_site)
    with _held_warnings() as held:
        results, table, added = _fit_and_predict(args)
        if not args.output or one_screen():  # the summary will follow them there
            own_rows = not (args.load or args.new)
            held[:] = [text for text in held if not _in_summary(results, text, own_rows)]
    outputs.write_results(args, results, table, added)
    return 0


def _fit_and_predict(args: argparse.Namespace) -> tuple[AnyResults, Table, pd.DataFrame]:
    """The fit, the file whose rows are predicted, and the columns to add to it."""
    table = load_table(args.data, read_options(args))
    new = load_table(args.new, read_options(args, "new-")) if args.new else None
    if args.load:
        results = musci.load(args.load)
        if args.report and isinstance(results, musci.Results):
            canvas.require_matplotlib()
    else:
        results, rows = _fit(args, table)
    outputs.require_distribution(args, record_of(results).model.gives_distribution)
    if args.load or new:
        added = _predict(args, results, table := new or table)
    else:
        added = outputs.added_columns(args, results)
        # Not of new rows: a day's few admissions may well all lack a covariate.
        outputs.refuse_all_blank(added, rows[results.columns], "fit again")
    if args.load and args.alpha not in (None, results.alpha):
        tell(f"The intervals have alpha {args.alpha:g}; the summary is of the fit as it was saved.")
    return results, table, added


def _check_combination(args: argparse.Namespace) -> None:
    if not args.new and (idle := given_flags(args, {**FILE, **AS_OF}, "new-")):
        raise MusciError(f"{idle[0]} describes the --new file, but there is none.")
    if args.load:
        fixed = given_flags(args, {**MODEL, **LEARNER, **FIT, **COLUMNS, "new": {}, "save": {}})
        if fixed := [flag for flag in fixed if flag not in ("--alpha", "--as-of")]:
            raise MusciError(
                f"--load applies a finished fit to DATA, so leave out {', '.join(fixed)}."
            )
        return
    if args.formula is None:
        raise MusciError("Give --formula to fit the data, or --load a saved fit.")
    if args.target is not None and args.site is None:
        raise MusciError("--target needs --site, the column that has its label.")
    if args.ongoing and not args.new:
        raise MusciError(
            "--ongoing is for the rows of --new or --load. The unfinished stays of DATA always "
            "get intervals that allow for their time so far."
        )
    options.refuse_unsavable(args)
    outputs.require_distribution(args, args.score in (None, "distribution"))


def _fit(args: argparse.Namespace, table: Table) -> tuple[AnyResults, pd.DataFrame]:
    model, data = read_model(args, table)
    results = model.fit(**options.given(args, FIT))
    if args.save:  # now, so that a fault in the new rows does not cost the fit
        results.save(args.save)
    return results, data


def _predict(args: argparse.Namespace, results: AnyResults, table: Table) -> pd.DataFrame:
    if args.ongoing and record_of(results).outcome.event is None:
        raise MusciError("--ongoing needs a fit whose formula begins Surv(time, event) or Stay().")
    as_of = args.as_of if args.load else args.new_as_of
    ongoing = args.ongoing or as_of is not None
    rows = read_to_predict(table, results, ongoing)
    try:
        alpha = args.alpha if args.load else None
        return outputs.added_columns(args, _extracted_at(results, as_of), rows, alpha, ongoing)
    except MusciError as error:  # it names a row, and there may be two files
        message = str(error).replace("--as-of", "--new-as-of") if args.new else error
        raise MusciError(f"Cannot predict {table.path}: {message}") from error


def _extracted_at(results: AnyResults, as_of: str | None) -> AnyResults:
    if not isinstance(results, Mapping):
        return results._at(as_of)
    attempts = {n: replace(t, fit=t.fit and t.fit._at(as_of)) for n, t in results._attempts.items()}
    return type(results)(results._labels, attempts)


@contextmanager
def _held_warnings() -> Iterator[list[str]]:
    """Print at the end, also after an error, those that are still in the list."""
    held: list[str] = []
    try:
        with collect_warnings() as held:
            yield held
    finally:
        for message in held:
            tell(message)


def _in_summary(results: AnyResults, message: str, own_rows: bool) -> bool:
    """Whether the summary says it. It counts the fit's own rows that lack a covariate."""
    shown = results._warnings() if isinstance(results, Mapping) else results._record.warnings
    notice = recognised(message)
    if own_rows and notice.kind:
        known = {(other.kind, other.patients) for other in map(recognised, shown)}
        if notice.kind == "lacking" or (
            notice.patients and (notice.kind, notice.patients) in known
        ):
            return True
    return message in shown or (own_rows and message.replace(_NO_RESULT, "No fit.") in shown)


def discharge(args: argparse.Namespace) -> int:
    """Add the dates of discharge to the rows of today's patients."""
    results, table, asked = _fit_stays(args)
    _write_forecast(args, results, table, results.discharge(**asked).iloc[:, -4:], alone=False)
    return 0


def occupancy(args: argparse.Namespace) -> int:
    """Write the beds in use on each day, and say what the forecast rests on."""
    if args.plot:
        if Path(args.plot).suffix.lower() not in PICTURES:
            raise MusciError(f"--plot {args.plot} must end in one of {', '.join(PICTURES)}.")
        canvas.require_matplotlib()
    results, table, asked = _fit_stays(args)
    asked |= {"days": args.days, "arrivals": not args.no_arrivals}
    beds = results.occupancy(**asked)
    shown = beds.round({"prediction": 1}).reset_index(allow_duplicates=True)
    if args.output:
        print(shown.to_string(index=False), end="\n\n")
    with collect_warnings():  # the forecast gave the same warnings
        if isinstance(results, Mapping):
            rows, served = results._extract("", asked["new"], args.as_of)[1], beds.index.unique(0)
            fits = {
                n: (f, rows[n]) for n, f in results._fits.items() if results._labels[n] in served
            }
        else:
            fits = {"": (results, asked["new"])}
        if args.plot:
            patients.save_occupancy(fits, args.plot, asked)
        for name, (fit, new) in fits.items():
            basis = fit._ward("", new, args.as_of).basis(asked["arrivals"])
            print(f"{name}: " * bool(name) + basis, file=sys.stdout if args.output else sys.stderr)
    _write_forecast(args, results, table, shown, alone=True)
    return 0


def _fit_stays(args: argparse.Namespace) -> tuple[AnyResults, Table, dict[str, Any]]:
    """The fit, the file, and the keywords that ask the fit about the file's rows."""
    _check_combination(args)
    written = {"--output": args.output, "--save": args.save, "--plot": args.plot}
    outputs.check_destinations(written, {"the data": args.data, "the saved fit": args.load})
    if args.output:
        check_output(args.output)
    if args.as_of is None or not (args.load or "Stay" in args.formula):
        raise MusciError(
            "Give a formula that begins Stay(admitted, discharged), or --load a fit of one, and "
            "say when DATA was extracted, as in --as-of '2026-03-10 08:00'."
        )
    table = load_table(args.data, read_options(args))
    if not args.load:
        return _fit(args, table)[0], table, {"new": None}
    results = musci.load(args.load)
    rows = read_to_predict(table, results, ongoing=True)
    return results, table, {"new": rows, "alpha": args.alpha, "as_of": args.as_of}


def _write_forecast(
    args: argparse.Namespace, results: AnyResults, table: Table, forecast: pd.DataFrame, alone: bool
) -> None:
    outputs.write_rows(args.output, results, table, rounded(forecast), alone)
    if args.output:
        print(f"Wrote {count(len(forecast), 'row')} to {args.output}.")
