"""A message as a page that a privacy officer can read."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from musci._base import count
from musci._exchange.contents import Entry, Topic, entries, min_cell_of, withheld
from musci._exchange.messages import KINDS, PAGE_MARK
from musci._exchange.plan import Plan, file_name, plan_file
from musci._files.atomic import write_text
from musci._files.fields import Document

FOLDER = "review"  # beside the outbox, so that whatever is in the outbox can be sent and read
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
td { overflow-wrap: anywhere }
q { white-space: pre-wrap; font-style: italic; unicode-bidi: isolate }
.approval { border: 1px solid #111; padding: 0 1rem 1rem; margin-top: 1.8rem; break-inside: avoid }
.approval h2 { margin-top: .8rem } .sign { display: flex; gap: 1.5rem; margin: 3rem 0 0 }
.sign span { flex: 2; border-top: 1px solid #111; font-size: .85rem } .sign :last-child { flex: 1 }
h2 { break-after: avoid } tr, summary { break-inside: avoid }
@media print { body { font-size: 10pt; margin: 0; max-width: none } }
</style>"""
_LIMITS = (
    "The numbers are exact summaries, with no noise added. Someone who knows every patient but one "
    "could work out that one. That something is withheld shows that a small group or an extreme "
    "value exists. Two different replies about nearly the same patients could be compared to show "
    "a few of them."
)
_REPEATS = "So decline a study that repeats another with small changes."
_ONE_FOR_ALL = (
    "Sending this same file to every site adds no such risk, so one approval covers them all. Take "
    "care if you are later asked for a new reply, with slightly different patients or columns."
)


def write(folder: Path, message: Document, request: Document, plan: Plan) -> None:
    """Into ``folder``, a site's own. ``request`` is the message itself, or the one it answers."""
    path = path_of(folder, message)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, _page(message, request, plan))


def path_of(folder: Path, message: Document) -> Path:
    return (folder / FOLDER / _file_of(message)).with_suffix(".html")


def _file_of(message: Document) -> str:
    if "everyone" in message.get("plan", ()):
        return plan_file(int(message["round"]))
    kind = "reply" if "answer" in message else "request"
    return file_name(kind, int(message["round"]), message["site"])


def _page(message: Document, request: Document, plan: Plan) -> str:
    replying, least = "answer" in message, min_cell_of(message)
    sender = message["site"] if replying else plan.target
    if plan.everyone:
        title = f"{'Second ' * (message['round'] > 1)}{'reply' if replying else 'plan'}"
        title = f"{title.capitalize()} from {sender} to every site in the study"
        readers = ", ".join(site for site in plan.sites if site != sender)
        seen = f"Every site named in the plan: {readers}. A site that joins later may be given it."
    else:
        readers = seen = plan.target if replying else message["site"]
        title = f"{'Reply' if replying else 'Request'} {message['round']} of {plan.rounds}"
        title += f" from {sender} to {readers}"
    fields: dict[Topic, list[Entry]] = defaultdict(list)
    for entry in entries(message, request):
        fields[entry.field].append(entry)
    everything = [entry for topic_entries in fields.values() for entry in topic_entries]
    numbers = sum(type(entry.value) in (int, float) for entry in everything)
    lead = f"The file holds {count(numbers, 'number')}, and no patient's row or identifier."
    if fewest := _fewest(everything):
        lead += f" Each summary of patients rests on at least {fewest:,} of them."
    if plan.everyone:
        lead += " Every site named below will see it."
    whose = "each site's" if plan.everyone else f"{plan.target}'s"
    facts = [
        ("Who asks", plan.target),
        ("Date of the request", str(plan.date or "The request gives no date.")),
        ("Who will see this file", seen),
        (
            "What it is used for",
            f"To predict {plan.recipe.outcome.reported} for {whose} own patients.",
        ),
        ("What is asked for", KINDS[request["question"]["kind"]].wants),
        ("Columns read" if replying else "Columns to be read", _columns_read(plan)),
        ("The analyst's formula", plan.expanded_formula),
        ("Rule", f"Whatever would rest on fewer than {least} patients is withheld."),
    ]
    kept = [(item.what, _named(item.names), item.why) for item in withheld(message)]
    written = "null" if message["version"] > 1 else "null, or 0 for an effect or a pair of terms"
    return f"""{PAGE_MARK}{_HEAD}<title>{escape(title)}</title>
<h1>{escape(title)}</h1>
<p class="lead">{lead}</p>
{_table((), facts)}
<h2>In the requester's words</h2>
<p>{escape(plan.target)} wrote what is in quotation marks. musci neither checks nor enforces it.</p>
<table><tbody>
{_quoted("Contact", plan.contact, "The requester gave no contact.")}
{_quoted("Purpose", plan.purpose, "The requester gave no purpose.")}
{_quoted("Retention", plan.retention, "The requester did not say how long replies are kept.")}
</tbody></table>
<h2>What is withheld, and why</h2>
<p>The <i>outcome</i> is what is predicted. A <i>term</i> is a column that it is predicted from, or
one category of that column. A <i>curve</i> is extra detail on a measurement such as age, which lets
a year matter more at some ages than at others.</p>
{_table(("What", "Which", "Why"), kept) if kept else "<p>No number is marked as withheld.</p>"}
<p>{escape(_unmarked_rules(plan, least))}</p>
<h2>What the rule does not protect</h2>
<p>{_LIMITS} {_ONE_FOR_ALL if plan.everyone else _REPEATS}</p>
<section class="approval"><h2>Approval at {escape(sender)}</h2>
<p>I approve sending the file <b>{escape(_file_of(message))}</b> to {escape(readers)}.
This approval is for the file with the checksum below, and no other.</p>
<p><code>{message["checksum"]}</code><br><small>The checksum is a code made from the file's
contents, and is written in the file too. It changes if they do. The study is {message["study"]},
and the file is in format {message["version"]}. Only that file need be sent.</small></p>
<p class="sign"><span>Name and role</span><span>Signature</span><span>Date</span></p></section>
<h2>What is in the file</h2>
<p>On screen, open a line to see each value and the fewest patients behind it: for a category, the
smaller of the groups in it and outside it. Where the file does not give the group's size, this is
the rule's minimum. In the file, a withheld number is {written}.</p>
{"".join(_section(field, topic_entries) for field, topic_entries in fields.items())}</html>
"""


def _columns_read(plan: Plan) -> str:
    uses = {plan.recipe.groups: "to count patients", plan.site_column: "to find this site's rows"}
    names = dict.fromkeys([*plan.columns, *filter(None, [plan.site_column])])
    return ", ".join(f"{name} (only {uses[name]})" if name in uses else name for name in names)


def _unmarked_rules(plan: Plan, min_cell: int) -> str:
    """The rules that act without leaving a mark in the file."""
    merged = plan.modelled * (
        ". A rare grade on a scale is merged with the next, and an extreme outcome made less so"
    )
    return (
        f"A site never offers the name of a category with fewer than {min_cell} patients{merged}."
    )


def _quoted(title: str, words: str | None, otherwise: str) -> str:
    quoted = f"<q>{escape(words)}</q>" if words and words.strip() else otherwise
    return f"<tr><th>{title}</th><td>{quoted}</td></tr>"


def _section(field: Topic, topic_entries: list[Entry]) -> str:
    _, title, meaning = field.meaning
    rows = [
        (
            " / ".join(entry.names) or title,
            "withheld" if entry.value is None else json.dumps(entry.value, ensure_ascii=False),
            f"{entry.patients:,}" if entry.patients else "",
        )
        for entry in topic_entries
    ]
    gone, fewest = sum(entry.value is None for entry in topic_entries), _fewest(topic_entries)
    only = (
        f"{topic_entries[0].value:.4g}"
        if isinstance(topic_entries[0].value, float)
        else rows[0][1][:40]
    )
    sizes = [f"{len(rows):,} values" if len(rows) > 1 else only]
    sizes += [f"{gone:,} withheld"] * (gone > 0 and len(rows) > 1)
    sizes += [f"at least {fewest:,} patients"] if fewest else []
    return (
        f"<details><summary><b>{escape(title)}</b> <em>{escape(' · '.join(sizes))}</em>"
        f"<span>{escape(meaning)}</span></summary>"
        f"{_table(('.'.join(field.path), 'Value', 'Fewest patients'), rows)}</details>\n"
    )


def _fewest(values: list[Entry]) -> int | None:
    return min((entry.patients for entry in values if entry.patients), default=None)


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
