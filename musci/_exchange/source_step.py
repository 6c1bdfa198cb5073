"""A source's step: answer one request from its own rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from musci._base import MusciError, tell
from musci._data import table
from musci._data.design import has_known_levels
from musci._data.outcome import Outcome
from musci._exchange import contents, local_rows, review_page
from musci._exchange.messages import REPLY, REQUEST, Reply, Request
from musci._exchange.plan import MIN_CELL, STUDY_ID, Plan, file_name, plan_file
from musci._files.documents import Format, PathLike, checksum
from musci._files.fields import DIGEST, LINE, Document, array, record
from musci._parallel import one_thread
from musci._settings import Settings

LOG = Format(
    "musci site log",
    record(
        study=STUDY_ID,
        site=LINE,
        plan=DIGEST,
        data=DIGEST,
        min_cell=MIN_CELL,
        requests=array(DIGEST, 3),
        levels=DIGEST.nullable(),
        replies=array(DIGEST, 1_000),
    ),
    megabytes=1,
    remedy="Restore it, or answer the study's requests again from the first, in a new folder.",
)
NAME = "name= (on the command line, --name)"
_ABOUT = ["What this site has answered, and a fingerprint of its data. Never send this file."]


def own_name(folder: Path, name: Any) -> str | None:
    """Of the site whose folder this is: as given, or as it has answered there before."""
    given = None if name is None else table.label(name)
    if not (folder / "site.json").exists():
        return given
    site: str = LOG.read(folder / "site.json")["site"]
    if given not in (None, site):
        raise MusciError(f"{folder} is the folder of {site!r}. Give {given!r} its own folder.")
    return site


def addressed(request: Request, folder: Path, name: Any) -> Request:
    """A plan for everyone, as a request to this site."""
    if not (sites := request.plan.sites):
        if name is not None and table.label(name) != request.site:
            raise MusciError(f"The request is for {request.site!r}, and not for {name!r}.")
        return request
    if (site := own_name(folder, name)) is None:
        raise MusciError(f"The plan is for {table.listing(sites)}. Say which this is, with {NAME}.")
    if site not in sites:
        raise MusciError(
            f"The plan does not name {site!r}, which therefore cannot reply, though it can take "
            f"results from the others' replies. {table.choices(site, sites)}"
        )
    return replace(request, site=site)


def reply_to(
    request: Request,
    received: Document,
    path: PathLike,
    data: Any,
    folder: Path,
    min_cell: int,
    bar: Iterable[str],
    as_of: Any,
) -> Path:
    """Write the reply to a request, which was ``received`` from ``path``, and say where it is."""
    plan, data = request.plan, table.as_frame(data)
    local_rows.refuse_barred(plan, folder, bar, list(data.columns))
    Settings(min_cell=min_cell)  # checks it
    settings = replace(plan.settings, min_cell=int(max(min_cell, plan.settings.min_cell)))
    frame = local_rows.with_gaps(
        plan.recipe, local_rows.own_rows(data, plan.site_column, request.site)
    )
    # The target's as_of says nothing of when this site's rows were extracted.
    outcome = plan.recipe.outcome.at(as_of)
    frame = outcome.with_dates(frame)
    now = {
        "study": request.study,
        "site": request.site,
        "plan": checksum(received["plan"] | ({"rounds": 1} if plan.everyone else {})),
        "data": fingerprint(plan, outcome, frame),
        "min_cell": settings.min_cell,
    }
    log = _continued_log(folder / "site.json", now, received, path)
    reply = _reply(request, outcome, frame, settings).write(request, received["checksum"])
    log["replies"] = sorted({*log["replies"], reply["checksum"]})
    destination = folder / "outbox" / file_name("reply", request.round, request.site)
    destination.parent.mkdir(parents=True, exist_ok=True)
    # The log first, so that no reply goes unrecorded.
    LOG.write(folder / "site.json", LOG.seal(_ABOUT, log, request.version))
    # The request's page is made here too: one that came with it is only the sender's word.
    for message in (received, reply):
        review_page.write(folder, message, received, plan)
    if plan.everyone:  # its results need the plan, and a place for the others' replies
        REQUEST.write(folder / plan_file(request.round), received)
        (folder / "inbox").mkdir(exist_ok=True)
    REPLY.write(destination, reply)
    if withheld := contents.about_withheld(reply):
        tell(withheld)
    return destination


def fingerprint(plan: Plan, outcome: Outcome, frame: pd.DataFrame) -> str:
    """Of a source's rows, and of when they were extracted."""
    rows = local_rows.fingerprint(plan, frame)
    return checksum({"rows": rows, "as_of": str(outcome.stay.as_of)}) if outcome.stay else rows


def _reply(request: Request, outcome: Outcome, frame: pd.DataFrame, settings: Settings) -> Reply:
    plan, min_cell = request.plan.with_outcome(outcome), settings.min_cell
    evaluated = local_rows.evaluate(plan.recipe, frame)
    if request.question is None:
        count = len(evaluated.y)
        levels = evaluated.levels(np.arange(count), min_cell)
        counts = local_rows.reportable_counts(evaluated, plan, frame, min_cell)
        # Rows with a rare level may be left out later, and two counts would show how many.
        final = has_known_levels(evaluated.values, levels, count).all()
        return Reply(min_cell, counts if final else local_rows.NO_COUNTS, levels)
    coding = replace(request.coding, recipe=replace(request.coding.recipe, outcome=outcome))
    try:
        with one_thread():
            rows, answer = request.kind.respond(request.question, plan, coding, evaluated, settings)
    except np.linalg.LinAlgError as error:
        raise MusciError(
            f"Cannot answer: the arithmetic failed ({error}). Look for absurdly large values in "
            "the data; if there are none, tell the target that its request has some."
        ) from None
    return Reply(min_cell, local_rows.reportable_counts(rows, plan, frame, min_cell), answer)


def _continued_log(file: Path, now: Document, request: Document, path: PathLike) -> Document:
    """The log with this request added, if it continues the study on the same rows."""
    number = int(request["round"])
    fresh: Document = now | {"requests": [], "levels": None, "replies": []}
    stored = LOG.read(file) if file.exists() else fresh
    log = {name: stored[name] for name in fresh}
    if (log["study"], log["site"]) != (now["study"], now["site"]):
        raise MusciError(
            f"{path} is for {now['site']!r} in study {now['study']}, but {file.parent} is the "
            f"folder of {log['site']!r} in study {log['study']}. Give each its own folder."
        )
    if number > len(log["requests"]) + 1:
        raise MusciError(
            f"{path} is request {number}, but {file.parent} has no record of request {number - 1}. "
            "Use the same folder in every round, or answer the earlier requests again in this one."
        )
    levels = checksum({name: request[name] for name in ("levels", "unshared_levels")})
    if (
        log["plan"] != now["plan"]
        or log["requests"][number - 1 : number] not in ([], [request["checksum"]])
        or (number > 1 and log["levels"] not in (None, levels))
    ):
        raise MusciError(
            f"{path} is refused: it changes what this study has already asked, and the difference "
            "between two replies can show a patient. Ask the target to start a new study."
        )
    if log["data"] != now["data"] or log["min_cell"] != now["min_cell"]:
        if number > 1 or len(log["requests"]) > 1:
            raise MusciError(_changed(log, now))
        log = fresh
    follows = [request["previous_reply"]] * (number > 1)
    if "everyone" in request["plan"]:  # a second plan may have been written without this site
        pooled = request["question"].get("first_replies", {})
        follows = [digest for site, digest in pooled.items() if site == now["site"]]
    if not set(follows) <= set(log["replies"]):
        raise MusciError(
            f"{path} is refused: it follows a reply that was not written in {file.parent} from "
            "these data. Go back to the data of that reply and answer the earlier requests again, "
            "or ask the target to start a new study."
        )
    requests = log["requests"] + [request["checksum"]] * (number > len(log["requests"]))
    return log | {"requests": requests, "levels": levels if number > 1 else log["levels"]}


def _changed(log: Document, now: Document) -> str:
    if log["min_cell"] != now["min_cell"]:
        return (
            f"{now['site']!r} began this study with min_cell {log['min_cell']}, and now has "
            f"{now['min_cell']}. Give the same min_cell in every round."
        )
    return (
        f"The data of {now['site']!r} have changed since its first reply. Use the same rows in "
        "the same order in every round, with the same as_of if you gave one, or ask the target "
        "to start a new study."
    )
