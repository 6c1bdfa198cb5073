"""`musci federate`: the steps of an analysis between sites that cannot share rows."""

from __future__ import annotations

import argparse
import shlex
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from musci._base import MusciError, tell
from musci._cli import added_columns, learner_names
from musci._cli.options import (
    AS_OF,
    COLUMNS,
    FILE,
    FIT,
    MODEL,
    Group,
    add_options,
    column_roles,
    given,
    read_options,
    retyped,
)
from musci._cli.outputs import refuse_all_blank

if TYPE_CHECKING:
    import pandas as pd

    from musci._exchange.plan import Plan
    from musci._files.datafiles.raw import Table
    from musci.federate import Status

_PRIVACY: Group = {
    "min-cell": {"type": int, "metavar": "N", "help": "share nothing from fewer rows (default 11)"}
}
_BAR: Group = {
    "bar": {"action": "extend", "nargs": "+", "metavar": "COLUMN", "help": "never use these"}
}
_ROUNDS: Group = {
    "rounds": {"type": int, "metavar": "N", "help": "1 to have each source answer only once"}
}
_OPERANDS = {
    "folder": "the folder that this site keeps for the study",
    "data": "this site's rows: delimited text, xlsx, Parquet, Stata or SAS",
    "request": "the file from the target",
}


def register(subparsers: Any) -> None:
    """Add the command and its steps."""
    parser = subparsers.add_parser(
        "federate",
        help="borrow from sites that cannot share rows",
        description="The target starts a study, each source answers its request, and the target "
        "advances to the next round or takes the results. Each step says what to do next.",
    )
    parser.set_defaults(run=lambda _: parser.print_help() or 0)
    steps = parser.add_subparsers(title="steps", metavar="STEP")

    def step(name: str, run: Any, text: str, *operands: str) -> argparse.ArgumentParser:
        added = steps.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        for operand in operands:
            added.add_argument(
                operand,
                metavar=operand.upper(),
                type=added_columns.file_name,
                help=_OPERANDS[operand],
            )
        if "data" in operands:
            options = {**FILE, **COLUMNS} if name == "start" else FILE
            add_options(added, "reading DATA, where it is ambiguous", options)
        added.set_defaults(run=run)
        return added

    start = step("start", _start, "at the target, write the first requests", "folder", "data")
    start.add_argument(
        "--sources",
        action="extend",
        nargs="+",
        required=True,
        metavar="LABEL",
        help="the sites to ask",
    )
    add_options(start, "model", {**MODEL, **learner_names.FAMILY}, required=("formula", "target"))
    add_options(start, "fit", {**FIT, **_ROUNDS}, without=("jobs",))
    add_options(start, "privacy", _PRIVACY)
    answer = step("answer", _answer, "at a source, write a reply", "request", "data", "folder")
    add_options(answer, "privacy", {**_PRIVACY, **_BAR})
    add_options(answer, "dates", AS_OF)
    advance = step("advance", _advance, "at the target, write the next requests", "folder", "data")
    advance.add_argument(
        "--drop", action="append", default=[], metavar="LABEL", help="go on without this site"
    )
    step("status", _status, "at the target, see who has yet to answer", "folder")
    results = step("results", _results, "at the target, write the intervals", "folder", "data")
    added_columns.add_output_options(results)


def _start(args: argparse.Namespace) -> int:
    from musci import federate
    from musci._cli.inputs import read_for_formula, resolve_target
    from musci._files.datafiles.reading import load_table

    if joined := [label for label in args.sources if "," in label and " " not in label]:
        raise MusciError(f"Separate the --sources with spaces, not commas: {joined[0]!r}.")
    table = load_table(args.data, read_options(args))
    data = read_for_formula(table, **column_roles(args))
    choices = given(args, {**MODEL, **FIT, **_ROUNDS, **_PRIVACY})
    choices["learner"] = learner_names.named(args.learner)
    if args.site is not None:
        choices["target"] = resolve_target(table, data, args.site, args.target)
    return _show(federate.start(args.folder, data=data, sources=args.sources, **choices), args)


def _answer(args: argparse.Namespace) -> int:
    from musci import federate
    from musci._cli.inputs import outcome_labels
    from musci._exchange import bars, review_page, wording
    from musci._exchange.letters import REPLY, Request
    from musci._exchange.levels import text_values
    from musci._files.datafiles.reading import load_table
    from musci._files.documents import blaming

    request, _ = Request.open(args.request)
    table = load_table(args.data, read_options(args))
    bars.enforce(request.plan, Path(args.folder), args.bar or (), table.names)
    # Only the levels of round 1 respell this site's, or its rows would differ between rounds.
    levels = text_values(request.plan.recipe, request.plan.common_levels)
    for name, labels in outcome_labels(request.plan.recipe.outcome).items():
        if name in levels:
            levels[name] = list(dict.fromkeys([*levels[name], *labels]))
    data = _read(table, request.plan, request.site, levels)
    with blaming(f"Cannot answer from {args.data}"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", wording.WITHHELD)  # it is printed below
        options = given(args, {**_PRIVACY, **AS_OF})
        reply = federate.answer(args.request, data, args.folder, **options)
    sent = REPLY.read(reply)
    withheld = wording.about_withheld(sent) or "No number is withheld from this reply."
    # In this program's words: those in the request's file are the sender's.
    print(*request.about[:2], "", *sent["about"], "", withheld, "", sep="\n")
    page = review_page.path_of(Path(args.folder), sent)
    readers = ", ".join(s for s in request.plan.sites or [request.plan.target] if s != sent["site"])
    print(f"Next: have the approver open {page} in a browser, and sign it.")
    print(f"Once it is approved, send {reply} to {readers}.")
    print(f"Keep {args.folder} and the data unchanged until the study ends.")
    return 0


def _advance(args: argparse.Namespace) -> int:
    from musci import federate

    _, data = _read_at_target(args)
    return _show(federate.advance(args.folder, data, drop=args.drop), args)


def _status(args: argparse.Namespace) -> int:
    from musci import federate

    return _show(federate.status(args.folder), args)


def _results(args: argparse.Namespace) -> int:
    study = str(Path(args.folder, "study.json"))
    added_columns.check_outputs(args, {"the data": args.data, "the study": study})

    from musci import federate

    table, data = _read_at_target(args)
    results = federate.results(args.folder, data)
    if args.save:
        results.save(args.save)
    added_columns.require_distribution(args, results._record.description.score == "distribution")
    added = added_columns.columns(args, results)
    refuse_all_blank(added, data[results.columns], "start a study")
    added_columns.deliver(args, results, table, added)
    return 0


def _read_at_target(args: argparse.Namespace) -> tuple[Table, pd.DataFrame]:
    from musci._exchange.study import Study
    from musci._files.datafiles.reading import load_table

    plan = Study.open(Path(args.folder)).plan
    table = load_table(args.data, read_options(args))
    return table, _read(table, plan, plan.target, {name: [] for name in plan.recipe.design.text})


def _read(table: Table, plan: Plan, site: str, levels: dict[str, list[str]]) -> pd.DataFrame:
    """The plan's columns and no others, each of the type that it has at the target."""
    from musci._cli.inputs import match_levels, read_for_fit

    column = plan.site_column
    data = read_for_fit(
        table, plan.columns, levels, column, plan.recipe.groups, plan.recipe.outcome
    )
    if column is not None and column in data and site not in (labels := set(data[column].dropna())):
        for label in match_levels([site], labels).values():
            tell(f"{table.path}: took the site {label!r} for {site!r}.")
            data[column] = data[column].replace({label: site})
    return data


def _show(status: Status, args: argparse.Namespace) -> int:
    data = shlex.quote(args.data) if "data" in args else "DATA"
    operands = " ".join([shlex.quote(args.folder), data, *retyped(args, FILE)])
    how = {
        "answer": "musci federate answer REQUEST DATA FOLDER",
        "advance": f"musci federate advance {operands}",
        "drop": "--drop LABEL",
        "results": f"musci federate results {operands} --output intervals.csv",
    }
    print(status._text(how))
    return 0
