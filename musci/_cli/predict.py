"""`musci predict`: fit a file, or apply a saved fit to one, and write the intervals."""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING, Any

from musci._base import MusciError, tell
from musci._cli.options import (
    COLUMNS,
    FILE,
    FIT,
    MODEL,
    add_options,
    column_roles,
    given,
    given_flags,
    read_options,
)
from musci._cli.outputs import check_destinations, code_columns, print_data, refuse_all_blank

if TYPE_CHECKING:
    import pandas as pd

    from musci import Results
    from musci._files.tables.table import Table


def register(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "predict",
        help="add prediction intervals to the rows of a file",
        usage="%(prog)s DATA --formula F --site COLUMN --target LABEL [options]\n"
        "       %(prog)s DATA --load FIT.json [options]",
        description="Fit DATA and give an interval for each of the target site's rows whose "
        "outcome is missing. With --new or --load, give one for every row of that file instead.",
    )
    parser.add_argument("data", metavar="DATA", help="delimited text, xlsx, Parquet, Stata or SAS")
    files = parser.add_argument_group("files")
    files.add_argument("--new", metavar="FILE", help="predict these rows of the target site")
    files.add_argument(
        "--output", "-o", metavar="FILE", help=".csv, .tsv, .xlsx or .parquet; else CSV on stdout"
    )
    files.add_argument("--save", metavar="FIT.json", help="save the fit")
    files.add_argument("--load", metavar="FIT.json", help="apply a saved fit to DATA")
    files.add_argument("--report", metavar="PAGE.html", help="write a report on the fit")
    add_options(parser, "model", MODEL)
    add_options(parser, "fit", FIT)
    add_options(parser, "reading DATA, where it is ambiguous", {**FILE, **COLUMNS})
    add_options(parser, "reading the --new file", FILE, prefix="new-")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Check what can be checked cheaply, then fit or load, predict and write."""
    _check_combination(args)
    check_destinations(
        {"--output": args.output, "--save": args.save, "--report": args.report},
        {"the data": args.data, "the --new file": args.new, "the saved fit": args.load},
    )

    import musci
    from musci._cli.inputs import read_for_fit
    from musci._files.tables.reading import load_table
    from musci._files.tables.writing import check_output, format_table, write_table
    from musci._reports.plots.canvas import require_matplotlib

    if args.output:
        check_output(args.output)
    if args.report:
        require_matplotlib()
    table = load_table(args.data, read_options(args))
    new = load_table(args.new, read_options(args, "new-")) if args.new else None
    if args.load:
        results = musci.load(args.load)
    else:
        results, rows = _fit(args, table)
    if args.save:  # now, so that a fault in the new rows does not cost the fit
        results.save(args.save)

    site = results._record.description.site
    if args.load or new:
        table = new or table
        rows = read_for_fit(table, results.columns, results.levels, site)
        intervals = _predict(results, table, rows, args.alpha if args.load else None)
    else:
        intervals = results.predict()
        # Not of new rows: a day's few admissions may well all lack a covariate.
        refuse_all_blank(intervals, rows[results.columns], "fit again")

    if args.output:
        write_table(table, intervals, args.output, text=code_columns(results))
    else:
        print_data(format_table(table, intervals))
    # Standard output holds the table or the summary, never both.
    print(results.summary(), file=sys.stdout if args.output else sys.stderr)
    if args.load and args.alpha not in (None, results.alpha):
        tell(f"The intervals have alpha {args.alpha:g}; the summary is of the fit as it was saved.")
    if args.report:
        results.report(args.report)
    if args.output:
        print(f"\nWrote {len(intervals):,} rows to {args.output}.")
    return 0


def _check_combination(args: argparse.Namespace) -> None:
    for name in ("output", "new", "save", "load", "report"):
        if getattr(args, name) == "":  # an unset shell variable
            raise MusciError(f"--{name} was given an empty file name.")
    if not args.new and (idle := given_flags(args, FILE, "new-")):
        raise MusciError(f"{idle[0]} describes the --new file, but there is none.")
    if args.load:
        fixed = given_flags(args, {**MODEL, **FIT, **COLUMNS, "new": {}, "save": {}})
        if fixed := [flag for flag in fixed if flag != "--alpha"]:
            raise MusciError(
                f"--load applies a finished fit to DATA, so leave out {', '.join(fixed)}."
            )
    elif absent := [f"--{n}" for n in ("formula", "site", "target") if getattr(args, n) is None]:
        raise MusciError(f"Give {', '.join(absent)} to fit the data, or --load a saved fit.")


def _fit(args: argparse.Namespace, table: Table) -> tuple[Results, pd.DataFrame]:
    import musci
    from musci._cli.inputs import read_for_formula, resolve_target

    data = read_for_formula(table, **column_roles(args))
    model = given(args, MODEL)
    model["target"] = resolve_target(table, data, args.site, args.target)
    return musci.MuSCI(data=data, **model).fit(**given(args, FIT)), data


def _predict(
    results: Results, table: Table, rows: pd.DataFrame, alpha: float | None
) -> pd.DataFrame:
    try:
        return results.predict(rows, alpha=alpha)
    except MusciError as error:  # it names a row, and there may be two files
        raise MusciError(f"Cannot predict {table.path}: {error}") from error
