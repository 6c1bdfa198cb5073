"""`musci federate`: the steps of an analysis between sites that cannot share rows."""

from __future__ import annotations

import argparse
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from musci._base import MusciError, tell
from musci._cli import outputs
from musci._cli.options import (
    AS_OF,
    COLUMNS,
    FAMILY,
    FILE,
    FIT,
    MODEL,
    Group,
    add_options,
    column_roles,
    given,
    given_flags,
    learner_named,
    read_options,
    retyped,
)
from musci._cli.outputs import refuse_all_blank

if TYPE_CHECKING:
    import pandas as pd

    from musci._exchange.plan import Plan
    from musci._tables.raw import Table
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
_EVERYONE: Group = {
    "everyone": {
        "action": "store_true",
        "default": None,
        "help": "serve every site from one reply of each, which all will see",
    }
}
_STATEMENTS: Group = {
    "contact": {"metavar": "TEXT", "help": "whom to ask about the study"},
    "purpose": {"metavar": "TEXT", "help": "what the study is for"},
    "retention": {"metavar": "TEXT", "help": "how long the replies will be kept"},
}
_NAME: Group = {"name": {"metavar": "LABEL", "help": "this site's label; the folder remembers it"}}
_CHOICES: Group = {
    name: {**option, "help": option["help"].split(" (default")[0]}
    for name, option in {**MODEL, **FIT}.items()
    if name in ("alpha", "side", "population", "exact", "confidence", "as-of")
}
_OPERANDS = {
    "folder": "the folder that this site keeps for the study",
    "data": "this site's rows: delimited text, xlsx, Parquet, Stata, SAS or SPSS",
    "request": "the plan, or the request from the target",
}


def register(subparsers: Any) -> None:
    """Add the command and its steps."""
    parser = subparsers.add_parser(
        "federate",
        help="borrow from sites that cannot share rows",
        description="One site starts a study, and the others answer. With --everyone, any site "
        "then takes its own results; otherwise only the target does. Each step says what is next.",
    )
    parser.set_defaults(run=lambda _: parser.print_help() or 0)
    steps = parser.add_subparsers(title="steps", metavar="STEP")

    def step(name: str, run: Any, text: str, *operands: str) -> argparse.ArgumentParser:
        added = steps.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        for operand in operands:
            added.add_argument(
                operand,
                metavar=operand.upper(),
                nargs="?" if operand == "data" and name in ("advance", "results") else None,
                type=outputs.file_name,
                help=_OPERANDS[operand],
            )
        if "data" in operands:
            options = {**FILE, **COLUMNS} if name == "start" else FILE
            add_options(added, "reading DATA, where it is ambiguous", options)
        added.set_defaults(run=run)
        return added

    start = step("start", _start, "write the plan, or the first requests", "folder", "data")
    start.add_argument(
        "--sources",
        action="extend",
        nargs="+",
        required=True,
        metavar="LABEL",
        help="the sites to ask",
    )
    add_options(start, "model", {**MODEL, **FAMILY}, required=("formula", "target"))
    add_options(start, "fit", {**FIT, **_ROUNDS, **_EVERYONE}, without=("jobs",))
    add_options(start, "privacy", {**_PRIVACY, **_STATEMENTS})
    answer = step("answer", _answer, "write this site's reply", "request", "data", "folder")
    add_options(answer, "a plan for everyone", _NAME)
    add_options(answer, "privacy", {**_PRIVACY, **_BAR})
    add_options(answer, "dates", AS_OF)
    advance = step(
        "advance", _advance, "write the next requests, or a second plan", "folder", "data"
    )
    advance.add_argument(
        "--drop", action="append", default=[], metavar="LABEL", help="go on without this site"
    )
    step("status", _status, "see who has yet to answer", "folder")
    results = step(
        "results",
        _results,
        "write this site's intervals or, without DATA, the network's coefficients",
        "folder",
        "data",
    )
    add_options(
        results, "in a study for everyone (by default, as in the plan)", {**_NAME, **_CHOICES}
    )
    outputs.add_output_options(results)


def _start(args: argparse.Namespace) -> int:
    from musci import federate
    from musci._cli.inputs import read_for_formula, resolve_target
    from musci._tables.reading import load_table

    if joined := [label for label in args.sources if "," in label and " " not in label]:
        raise MusciError(f"Separate the --sources with spaces, not commas: {joined[0]!r}.")
    table = load_table(args.data, read_options(args))
    data = read_for_formula(table, **column_roles(args))
    choices = given(args, {**MODEL, **FIT, **_ROUNDS, **_EVERYONE, **_PRIVACY, **_STATEMENTS})
    choices["learner"] = learner_named(args.learner)
    if args.site is not None:
        choices["target"] = resolve_target(table, data, args.site, args.target)
    return _show(federate.start(args.folder, data=data, sources=args.sources, **choices), args)


def _answer(args: argparse.Namespace) -> int:
    from musci import federate
    from musci._exchange import contents, local_rows, review_page, source_step
    from musci._exchange.messages import REPLY, Request
    from musci._files.documents import blaming
    from musci._tables.reading import load_table

    request = source_step.addressed(Request.open(args.request)[0], Path(args.folder), args.name)
    table = load_table(args.data, read_options(args))
    local_rows.refuse_barred(request.plan, Path(args.folder), args.bar or (), table.names)
    data = _read(table, request.plan, request.site, _spellings(request.plan))
    with blaming(f"Cannot answer from {args.data}"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", contents.WITHHELD)  # it is printed below
        options = given(args, {**_PRIVACY, **AS_OF, **_NAME})
        reply = federate.answer(args.request, data, args.folder, **options)
    sent = REPLY.read(reply)
    withheld = contents.about_withheld(sent) or "No number is withheld from this reply."
    # In this program's words: those in the request's file are the sender's.
    print(*request.about[:2], "", *sent["about"], "", withheld, "", sep="\n")
    page = review_page.path_of(Path(args.folder), sent)
    readers = ", ".join(s for s in request.plan.sites or [request.plan.target] if s != sent["site"])
    print(f"Next: have the approver open {page} in a browser, and sign it.")
    print(f"Once it is approved, send {reply} to {readers}.")
    if request.plan.everyone:
        inbox = Path(args.folder, "inbox")
        print(f"Put the others' replies in {inbox}, and run: {_how(args)['results']}")
    else:
        print(f"Keep {args.folder} and the data unchanged until the study ends.")
    return 0


def _advance(args: argparse.Namespace) -> int:
    from musci import federate
    from musci._exchange.folders import is_shared

    # A study for everyone refuses any data here, so they need not be read.
    data = args.data and (is_shared(Path(args.folder)) or _read_own(args)[1])
    return _show(federate.advance(args.folder, data, drop=args.drop), args)


def _status(args: argparse.Namespace) -> int:
    from musci import federate

    return _show(federate.status(args.folder), args)


def _results(args: argparse.Namespace) -> int:
    study = str(Path(args.folder, "study.json"))
    plan = str(Path(args.folder, "plan.json"))
    outputs.check_outputs(args, {"the data": args.data, "the study": study, "the plan": plan})

    from musci import federate

    choices = given(args, {**_NAME, **_CHOICES})
    if args.data is None:
        return _coefficients(args, federate.results(args.folder, None, **choices))
    table, data = _read_own(args)
    results = federate.results(args.folder, data, **choices)
    if args.save:
        results.save(args.save)
    outputs.require_distribution(args, results._record.model.gives_distribution)
    added = outputs.added_columns(args, results)
    refuse_all_blank(added, data[results.columns], "start a study")
    outputs.write_results(args, results, table, added)
    return 0


def _coefficients(args: argparse.Namespace, network: Any) -> int:
    from musci._files.atomic import write_text
    from musci._results import coefficients

    of_rows: Group = {"output": {}, "save": {}, "report": {}, "paragraph": {}}
    if flags := given_flags(args, {**of_rows, **outputs.ANSWERS}):
        raise MusciError(
            f"{flags[0]} needs this site's rows: give DATA. The replies alone give the summary "
            "and --coefficients."
        )
    if args.coefficients:
        estimates = coefficients.table(network._reported("--coefficients"), True)
        write_text(args.coefficients, estimates.to_csv(lineterminator="\n"))
    print(network.summary())
    return 0


def _read_own(args: argparse.Namespace) -> tuple[Table, pd.DataFrame]:
    """The rows of the site whose folder this is."""
    from musci._data.table import fold
    from musci._exchange.everyone_steps import own_label
    from musci._exchange.folders import SharedInbox, Study, is_shared
    from musci._tables.reading import load_table

    if not is_shared(folder := Path(args.folder)):
        plan = Study.open(folder).plan
        table = load_table(args.data, read_options(args))
        return table, _read(
            table, plan, plan.target, {name: [] for name in plan.recipe.design.text}
        )
    shared = SharedInbox(folder)
    plan, site = shared.plan, own_label(shared, args.name)
    table = load_table(args.data, read_options(args))
    # The analysis says what it makes of a file without its outcome.
    absent = [n for n in plan.recipe.outcome.columns if fold(n) not in map(fold, table.names)]
    return table, _read(table, plan, site, _spellings(plan), absent)


def _spellings(plan: Plan) -> dict[str, list[str]]:
    """Only the levels of round 1 respell a site's, or its rows would differ between rounds."""
    from musci._cli.inputs import outcome_labels
    from musci._exchange.coding import text_values

    levels = text_values(plan.recipe, plan.common_levels)
    for name, labels in outcome_labels(plan.recipe.outcome).items():
        if name in levels:
            levels[name] = list(dict.fromkeys([*levels[name], *labels]))
    return levels


def _read(
    table: Table, plan: Plan, site: str, levels: dict[str, list[str]], without: Sequence[str] = ()
) -> pd.DataFrame:
    """The plan's columns and no others, each of the type that it has at the target."""
    from musci._cli.inputs import match_levels, read_for_fit

    column, wanted = plan.site_column, [name for name in plan.columns if name not in without]
    data = read_for_fit(table, wanted, levels, column, plan.recipe.groups, plan.recipe.outcome)
    if column is not None and column in data and site not in (labels := set(data[column].dropna())):
        for label in match_levels([site], labels).values():
            tell(f"{table.path}: took the site {label!r} for {site!r}.")
            data[column] = data[column].replace({label: site})
    return data


def _show(status: Status, args: argparse.Namespace) -> int:
    print(status._text(_how(args)))
    return 0


def _how(args: argparse.Namespace) -> dict[str, str]:
    """Each next step, as a command."""
    data = shlex.quote(getattr(args, "data", None) or "DATA")
    operands = " ".join([shlex.quote(args.folder), data, *retyped(args, FILE)])
    as_of = retyped(args, AS_OF) if "name" in args or getattr(args, "everyone", None) else []
    return {
        "answer": "musci federate answer REQUEST DATA FOLDER",
        "answer_plan": "musci federate answer PLAN DATA FOLDER --name LABEL",
        "advance": f"musci federate advance {operands}",
        "drop": "--drop LABEL",
        "results": " ".join(["musci federate results", operands, *as_of, "--output intervals.csv"]),
    }
