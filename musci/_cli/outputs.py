"""What a command adds to the user's rows, and where it writes or prints them.

The parsers import this module, so it imports numerical libraries only inside functions.
"""

from __future__ import annotations

import argparse
import math
import os
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from musci._base import MusciError, count
from musci._cli.options import Group, add_options, given_flags
from musci._files.atomic import check_destination, write_text

if TYPE_CHECKING:
    import pandas as pd

    from musci import NetworkResults, Results
    from musci._results.record import Record
    from musci._tables.raw import Table

AnyResults: TypeAlias = "Results | NetworkResults"
TABLE_FILES = ".csv, .tsv, .xlsx or .parquet; else CSV on stdout"
PICTURES = (".png", ".pdf", ".svg")


def _number(text: str, low: float = -math.inf, high: float = math.inf) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not low < value < high:
        between = f" strictly between {low:g} and {high:g}" * math.isfinite(low)
        raise argparse.ArgumentTypeError(f"{text!r} is not a number{between}")
    return value


def file_name(text: str) -> str:
    if not text:  # an unset shell variable
        raise argparse.ArgumentTypeError("the name is empty")
    return text


def _several(metavar: str, kind: Any, help: str) -> dict[str, Any]:
    return {"action": "extend", "nargs": "+", "type": kind, "metavar": metavar, "help": help}


ANSWERS: Group = {
    "quantiles": _several(
        "P", lambda text: _number(text, 0, 1), "the outcome's quantiles, such as 0.1 0.5 0.9"
    ),
    "above": _several(
        "X", _number, "the chance of an outcome above X; a stay counts from admission"
    ),
    "below": _several("X", _number, "the chance of an outcome of at most X"),
}
_FOR_PAPERS: Group = {"coefficients": {}, "paragraph": {}}


def add_file(group: Any, flags: str, metavar: str, help: str, required: bool = False) -> None:
    """Add an option that names a file, to a parser or to a group of its options."""
    group.add_argument(
        *flags.split(), type=file_name, metavar=metavar, help=help, required=required
    )


def add_output_options(parser: argparse.ArgumentParser) -> None:
    """Add what `check_outputs`, `columns` and `deliver` read."""
    files = parser.add_argument_group("writing")
    add_file(files, "--output -o", "FILE", TABLE_FILES)
    add_file(files, "--save", "FIT.json", "save the fit")
    add_file(files, "--report", "PAGE.html", "write a report on the fit")
    add_file(files, "--coefficients", "TABLE.csv", "write the log odds ratios, with 95%% intervals")
    add_file(files, "--paragraph", "TEXT.txt", "write a paragraph for a paper's methods section")
    add_options(parser, "columns beside the interval", ANSWERS)


def check_outputs(
    args: argparse.Namespace, inputs: Mapping[str, str | None], plots: bool = True
) -> None:
    """Refuse, before any work, what could not be written. ``plots``: the report has some."""
    written = ("output", "save", "report", *_FOR_PAPERS)
    check_destinations({f"--{name}": getattr(args, name) for name in written}, inputs)
    if args.coefficients and not args.coefficients.lower().endswith(".csv"):
        raise MusciError(f"--coefficients writes CSV, so {args.coefficients} must end in .csv.")
    from musci._reports.plots.canvas import require_matplotlib
    from musci._tables.writing import check_output

    if args.output:
        check_output(args.output)
    if args.report and plots:
        require_matplotlib()


def check_destinations(outputs: Mapping[str, str | None], inputs: Mapping[str, str | None]) -> None:
    """Refuse an output that cannot be written, or would replace an input or another output.

    Both map an option's name to its path, or to None if it was not given.
    """
    taken = {name: path for name, path in inputs.items() if path is not None}
    for name, path in outputs.items():
        if path is None:
            continue
        check_destination(path)
        for other, other_path in taken.items():
            if _same_file(path, other_path):
                raise MusciError(f"{name} {path} would overwrite {other}. Give it another name.")
        taken[name] = path


def _same_file(one: str, other: str) -> bool:
    one, other = os.path.expanduser(one), os.path.expanduser(other)
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)


def require_distribution(args: argparse.Namespace, modelled: bool) -> None:
    if not modelled and (flags := given_flags(args, {**ANSWERS, **_FOR_PAPERS})):
        raise MusciError(
            f"{flags[0]} needs a fit with --score distribution, which is the default under "
            "--method adaptive."
        )


def record_of(results: AnyResults) -> Record:
    """For the formula and the settings, which every site's fit shares."""
    return (results._first if isinstance(results, Mapping) else results)._record


def added_columns(
    args: argparse.Namespace,
    results: AnyResults,
    new: pd.DataFrame | None = None,
    alpha: float | None = None,
    ongoing: bool = False,
) -> pd.DataFrame:
    """The intervals, then the quantiles and chances that were asked for."""
    added = results.predict(new, alpha, ongoing=ongoing)[["prediction", "lower", "upper"]].copy()
    if levels := list(dict.fromkeys(args.quantiles or ())):
        for level, values in results.quantiles(levels, new, ongoing=ongoing).items():
            added[f"quantile_{level}"] = values
    for side in ("above", "below"):
        for value in getattr(args, side) or ():
            name = f"{side}_{value}".removesuffix(".0")
            added[name] = results.probability(new, ongoing=ongoing, **{side: value})
    return added


def refuse_all_blank(intervals: pd.DataFrame, covariates: pd.DataFrame, again: str) -> None:
    """A table of nothing but empty intervals would pass for a result."""
    if intervals.empty or intervals.notna().any(axis=None):
        return
    lacking = covariates.loc[intervals.index].isna().sum().sort_values(ascending=False)
    if not lacking.any():  # their sites could not be served, and a warning has said why
        raise MusciError("No interval was written: no row to predict is of a site that was served.")
    counts = ", ".join(f"{name!r} in {count:,}" for name, count in lacking.items() if count)
    rows = "the one row" if len(intervals) == 1 else f"each of the {len(intervals):,} rows"
    raise MusciError(
        f"No interval was written: {rows} to predict lacks a "
        f"covariate ({counts}). To give such rows intervals, {again} with --missing keep, or with "
        "a formula that leaves those columns out."
    )


def write_results(
    args: argparse.Namespace, results: AnyResults, table: Table, added: pd.DataFrame
) -> None:
    """Write the table, the summary and whatever else was asked for."""
    from musci._results import coefficients
    from musci._tables.writing import rounded

    if args.coefficients:  # first, since a fit may have none
        odds = coefficients.table(results._reported("--coefficients"), results._pooled)
        write_text(args.coefficients, odds.to_csv(lineterminator="\n"))
    if args.paragraph:
        write_text(args.paragraph, results.methods() + "\n")
    # Programs read the other outputs, and need every digit.
    for_people = args.output.lower().endswith(".xlsx") if args.output else sys.stdout.isatty()
    added = rounded(added) if for_people or record_of(results).outcome.stay else added
    write_rows(args.output, results, table, added)
    # Standard output holds the table or the summary, never both.
    stream = sys.stdout if args.output else sys.stderr
    if getattr(args, "load", None) or getattr(args, "new", None):
        served = added["prediction"].count()
        print(
            f"{table.path}: {served:,} of {count(len(added), 'row')} got a prediction.\n"
            "The summary below is of the fit. Its counts are of the rows that were fitted.\n",
            file=stream,
        )
    print(results.summary(), file=stream)
    if args.above and record_of(results).outcome.event:
        print(
            "\n--above counts from admission, not from today, so its sum is not a number of beds. "
            "For beds, use 'musci occupancy'.",
            file=stream,
        )
    if args.report:
        results.report(args.report)
    if args.output:
        print(f"\nWrote {count(len(added), 'row')} to {args.output}.")


def write_rows(
    path: str | None, results: AnyResults, table: Table, added: pd.DataFrame, alone: bool = False
) -> None:
    """To the file, or else to standard output; ``alone`` leaves out the table's own columns."""
    from musci._tables.writing import format_table, write_table

    if path:  # a code's digits are labels, and so stay text
        record = record_of(results)
        write_table(table, added, path, [record.description.site, *record.design.text], alone)
    elif hasattr(sys.stdout, "buffer"):  # as UTF-8, since the locale may lack the user's letters
        sys.stdout.flush()
        sys.stdout.buffer.write(format_table(table, added, alone).encode("utf-8"))
    else:  # a notebook's, or a StringIO
        sys.stdout.write(format_table(table, added, alone))


def one_screen() -> bool:
    """Whether standard output and standard error go to the same terminal, pipe or file."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False
