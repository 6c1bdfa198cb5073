"""A message as a page that a privacy officer can read, made from the very document."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from musci._exchange import contents, wording
from musci._exchange.contents import Entry
from musci._exchange.meanings import Field
from musci._exchange.plan import Plan, file_name, plan_file
from musci._files.atomic import write_text
from musci._files.documents import Document

FOLDER = "review"  # beside the outbox, so that whatever is in the outbox can be sent and read
_MARK = "<!doctype html><!-- musci review page -->"
_MOST_NAMED = 12  # of the things withheld for one reason; the tables have them all
# The policy forbids scripts and the network, whatever the other site's text holds.
_HEAD = """<html lang="en"><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 16px/1.45 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem;
       color: #111; background: #fff; overflow-wrap: break-word }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin: 1.8rem 0 .4rem }
table { border-collapse: collapse; width: 100%; margin: .5rem 0 }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #ddd; text-align: left;
         vertical-align: top }
tbody th { width: 12rem } td + td { width: 35% } small, summary span { color: #555 }
details { border-bottom: 1px solid #ddd; padding: .35rem 0 } details table { font-size: .85rem }
details tbody th { width: 50%; font-weight: normal } summary { cursor: pointer }
summary em { float: right; margin-left: 1rem; font-style: normal }
summary span { display: block; margin-left: 1.1rem; font-size: .9rem }
.lead { border-left: 4px solid #0072B2; background: #f5f5f5; padding: .6rem 1rem }
</style>"""
_LIMITS = (
    "The numbers are exact summaries, with no noise added. Someone who knows every patient but one "
    "could work out that one, and two studies on nearly the same rows could be subtracted: decline "
    "a study that repeats another with small changes. That something is withheld shows that a "
    "small group or an extreme value exists."
)


def write(folder: Path, message: Document, request: Document, plan: Plan) -> None:
    """Into ``folder``, a site's own. ``request`` is the message itself, or the one it answers."""
    path = path_of(folder, message)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, _page(message, request, plan))


def path_of(folder: Path, message: Document) -> Path:
    return (folder / FOLDER / _file_of(message)).with_suffix(".html")


def is_page(path: Path) -> bool:
    """Also true of a folder of nothing else."""
    if path.is_dir():
        inside = [part for part in path.iterdir() if not part.name.startswith(".")]
        return bool(inside) and all(part.is_file() and is_page(part) for part in inside)
    if not path.is_file():
        return False
    with open(path, "rb") as stream:
        return stream.read(len(_MARK)) == _MARK.encode()


def _file_of(message: Document) -> str:
    if "everyone" in message.get("plan", ()):
        return plan_file(int(message["round"]))
    kind = "reply" if "answer" in message else "request"
    return file_name(kind, int(message["round"]), message["site"])


def _page(message: Document, request: Document, plan: Plan) -> str:
    site, step = message["site"], f"{message['round']} of {plan.rounds}"
    replying, least = "answer" in message, contents.min_cell_of(message)
    title = f"Reply {step} from {site} to {plan.target}"
    title = title if replying else f"Request {step} from {plan.target} to {site}"
    fields: dict[Field, list[Entry]] = defaultdict(list)
    for entry in contents.entries(message, request):
        fields[entry.field].append(entry)
    everything = [entry for found in fields.values() for entry in found]
    numbers = sum(type(entry.value) in (int, float) for entry in everything)
    lead = f"The file holds {numbers:,} numbers, and no patient's row or identifier."
    if fewest := _fewest(everything):
        lead += f" Each summary of patients rests on at least {fewest:,} of them."
    facts = [
        ("Who asks", plan.target),
        ("Who answers", site),
        ("What for", wording.purpose(plan)),
        ("This round asks for", wording.WANTS[request["question"]["kind"]]),
        ("Model", wording.model(plan)),
        ("Columns read" if replying else "Columns to be read", wording.columns(plan)),
        ("Rule", f"Whatever would rest on fewer than {least} patients is withheld."),
    ]
    kept = [(item.what, _named(item.names), item.why) for item in contents.withheld(message)]
    written = "null" if message["version"] > 1 else "null, or 0 for a slope or cross-product"
    return f"""{_MARK}{_HEAD}<title>{escape(title)}</title>
<h1>{escape(title)}</h1>
<p class="lead">{lead}</p>
{_table((), facts)}
<h2>What is withheld, and why</h2>
{_table(("What", "Which", "Why"), kept) if kept else "<p>No number is marked as withheld.</p>"}
<p>In the file, a withheld number is {written}. {escape(wording.always(plan, least))}</p>
<h2>What is in the file</h2>
<p>A term is a column, a category or a curve of a column. Open a line to see each value and the
fewest patients behind it: for a category, the smaller of the groups in it and outside it.
Where the file does not give the group's size, this is the rule's minimum.</p>
{"".join(_section(field, found) for field, found in fields.items())}
<h2>What the rule does not protect</h2>
<p>{_LIMITS}</p>
<p><small>This page describes {escape(_file_of(message))} of study {message["study"]}, in format
{message["version"]}, whose checksum is {message["checksum"]}. Only that file need be sent.</small>
</p></html>
"""


def _section(field: Field, found: list[Entry]) -> str:
    rows = [
        (
            " / ".join(entry.names) or field.title,
            "withheld" if entry.value is None else json.dumps(entry.value, ensure_ascii=False),
            f"{entry.patients:,}" if entry.patients else "",
        )
        for entry in found
    ]
    gone, fewest = sum(entry.value is None for entry in found), _fewest(found)
    only = f"{found[0].value:.4g}" if isinstance(found[0].value, float) else rows[0][1][:40]
    sizes = [f"{len(rows):,} values" if len(rows) > 1 else only]
    sizes += [f"{gone:,} withheld"] * (gone > 0 and len(rows) > 1)
    sizes += [f"at least {fewest:,} patients"] if fewest else []
    return (
        f"<details><summary><b>{escape(field.title)}</b> <em>{escape(' · '.join(sizes))}</em>"
        f"<span>{escape(field.meaning)}</span></summary>"
        f"{_table(('.'.join(field.path), 'Value', 'Fewest patients'), rows)}</details>\n"
    )


def _fewest(found: list[Entry]) -> int | None:
    return min((entry.patients for entry in found if entry.patients), default=None)


def _named(names: list[str]) -> str:
    more = f"; and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return "; ".join(names[:_MOST_NAMED]) + more


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    top = "".join(f"<th>{escape(name)}</th>" for name in head)
    lines = (
        f"<tr><th>{escape(first)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in rest)}</tr>\n"
        for first, *rest in rows
    )
    return (
        f"<table>{top and f'<thead><tr>{top}</tr></thead>'}<tbody>{''.join(lines)}</tbody></table>"
    )
