"""Collect the warnings of many sites, and give each kind once.

A warning gets its kind where it is made, as a ``Notice``. A saved fit holds only the text, in the
words of the release that wrote it. A kind's pattern knows that text, and also the warnings that are
made as plain text.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from musci._base import MusciError, Notice, count
from musci._results import risks
from musci._results.record import Record

_MOST_NAMED = 3


class Kind(NamedTuple):
    label: str  # for the table of sites
    # It follows "At 5 sites, ". A part in <> is left out if its field is unknown. A sentence with
    # "< of {patients}>" concerns all who are predicted there, unless the warning counts its own.
    sentence: str
    pattern: str = ""  # its groups are n, the patients, and x, the example


_N = r"(?P<n>\d[\d,]{0,14})"
_KEEP = 'fit with missing="keep" to use such rows'
_INTERVALS = "the intervals< of {patients}>"
# The most serious first.
KINDS = {
    "lacking": Kind(
        "no interval",
        "{patients} got no interval for lack of a covariate<, such as {example}>; " + _KEEP,
        rf"^{_N} rows? lacks? a covariate, so .*? Missing: (?P<x>.+?) in \d",
    ),
    "unstable": Kind(
        "do not use",
        f"the folds' models disagree so much that {_INTERVALS} must not be used; transform the "
        "outcome, or fit with split=0.5",
        "^The folds' models disagree",
    ),
    "units": Kind(
        "values far apart",
        "the values of a column<, such as {example},> lie far from those at other sites; check "
        "that every site records it in the same units",
        "^The values of (?P<x>.+?) lie far apart(?P<elsewhere> among the sources)?:",
    ),
    "new units": Kind(
        "values far apart",
        "the new rows' values of a column<, such as {example},> lie far from those in the fit; "
        "check that the units are the same",
    ),
    "unbounded": Kind(
        "unbounded",
        f"there are too few outcomes for this alpha, so {_INTERVALS} are unbounded; raise alpha, "
        "or observe more outcomes",
        "^Too few outcomes for alpha",
    ),
    "no guarantee": Kind(
        "unbounded",
        "there are too few outcomes for the guarantee, so some or all intervals are unbounded",
        "Too few outcomes to guarantee",
    ),
    "not exchangeable": Kind(
        "no guarantee",
        f"the guarantee does not apply to {_INTERVALS}, as they differ from the patients on record",
        "^The guarantee does not apply",
    ),
    "few events": Kind(
        "few events",
        "too few patients had the event, or too few did not, to learn who is at risk, so the "
        "risks< of {patients}> are rough",
        "That is too few to learn who is at risk",
    ),
    "left out": Kind(
        "rows left out",
        "the fit left out {patients} for lack of a covariate<, such as {example}>; " + _KEEP,
        rf"{_N} of them at the target, (?:was|were) left out of the fit for a missing covariate\."
        r"(?:.* Missing: (?P<x>.+?) in \d)?",
    ),
    "rare level": Kind(
        "rows left out",
        "the fit left out rows, of the site or of its sources, that lack a covariate or have a "
        "level too rare to share",
        "left out of the fit for a missing covariate, or a level too rare",
    ),
    "stood in": Kind(
        "beds without covariates",
        "the beds count {patients} with a covariate missing, like others who stayed as long",
    ),
    "short record": Kind(
        "short record",
        "the admissions on record cover less than eight weeks, so the rate of arrivals is rough",
    ),
    "changed rate": Kind(
        "admissions changed",
        "the rate of admissions changed within the record, so the forecast of arrivals may be "
        "far off; check that the rows hold every admission up to as_of",
    ),
    "unseen": Kind(
        "unseen values",
        "no outcome checks the intervals of {patients} with a value<, such as {example},> that no "
        "patient with an outcome at their site has",
        rf"^No patient with an outcome here has (?P<x>.+?)(?:, or .*)?, so .* the {_N} rows? "
        "|is the same in all the target's rows with an outcome",
    ),
    "new code": Kind(
        "new codes",
        "{patients} got the average effect and a wider interval, for a value< of {example}> that "
        "no outcome in the fit has",
    ),
    "far out": Kind(
        "far-out values",
        "no outcome checks the intervals of {patients} with a covariate<, such as {example},> far "
        "beyond the values of those with an outcome",
    ),
    "gaps": Kind(
        "unseen gaps",
        "no outcome checks the intervals of {patients} with a pattern of missing covariates that "
        "no patient with an outcome at their site has",
    ),
    "few outcomes": Kind(
        "few outcomes",
        f"there are too few outcomes to calibrate {_INTERVALS} unaided, so the other sites stand "
        "in, and coverage is wholly or partly an average over hospitals like these",
        "to calibrate its own intervals",
    ),
    "few for risks": Kind(
        "few outcomes",
        "there are too few outcomes to check the risks< of {patients}>, which lean on the other "
        "sites and may be too high or too low",
        "too few to check its risks",
    ),
    "small groups": Kind(
        "small groups",
        "some groups of within= have too few outcomes, so coverage within them is not assured",
        "their coverage within the group is not assured",
    ),
    "propensities": Kind(
        "extreme propensities",
        "some kinds of patient seldom have an outcome on record (extreme propensities), so "
        f"{_INTERVALS} rest on few rows",
        "^Extreme propensities",
    ),
    "unrelated": Kind(
        "nothing borrowed",
        f"the outcomes fit the other sites' model so badly that {_INTERVALS} borrow nothing; check "
        "that the sites record the outcome and the covariates alike",
        "^The target's outcomes fit the other sites' model so badly",
    ),
    "repeats": Kind(
        "repeated rows",
        f"the rows look like the same patients several times, so {_INTERVALS} may claim too much; "
        "if they are, give their identifier as groups=",
        "^The target's rows look like the same patients",
    ),
    "wild": Kind(
        "wild outcome",
        f"one outcome dwarfs the rest, so check it before you use {_INTERVALS}",
        "^One outcome, in .* dwarfs the rest",
    ),
    "pile": Kind(
        "pile at the top",
        f"many outcomes equal the largest, which can distort {_INTERVALS}; pass bounds= if that is "
        "a limit, or use Surv() if follow-up ends there",
        "of the target's outcomes equal its largest",
    ),
    "limits": Kind(
        "beyond a limit",
        "the answers for {patients} pass a limit that no outcome on record does; if the outcome "
        "cannot, fit again with {example} on the command line",
    ),
    "few finished": Kind(
        "few finished stays",
        f"too few stays are finished to check {_INTERVALS}; add any patients who were admitted in "
        "the same period and have left",
        "of the target's stays (?:is|are) finished",
    ),
    "follow-up": Kind(
        "short follow-up",
        f"follow-up ends before many stays do, so {_INTERVALS} have upper ends that may cover less "
        "than stated",
        "^Follow-up at the target ends at",
    ),
    "long stays": Kind(
        "very long stays",
        "few stays on record are as long as those of {patients} still in, so what remains of them "
        "is a guess from the model's tail",
    ),
    "no end": Kind(
        "short follow-up",
        "follow-up is too short to place some {example}< of {patients}>, so they are infinite; "
        "side='lower' and the lower quantiles still serve",
    ),
    "stopped": Kind(
        "short follow-up",
        "some quantiles of {patients} stop where follow-up ends, and may truly be later",
    ),
    "tail": Kind(
        "short follow-up",
        "the chances< of {patients}> lie beyond follow-up, and rest on the model's tail alone",
    ),
    "no quantiles": Kind(
        "unbounded",
        "there are too few outcomes to place the outer quantiles< of {patients}>, so they are "
        "unbounded; ask for levels nearer to 0.5",
    ),
    "far quantiles": Kind(
        "few outcomes",
        "there are too few outcomes for the outer quantiles< of {patients}>, so the other sites "
        "stand in, and their calibration is an average over hospitals like these",
    ),
    "far alpha": Kind(
        "few outcomes",
        f"there are too few outcomes for this alpha, so the other sites stand in, and {_INTERVALS} "
        "cover only on average over hospitals like these",
    ),
    "ceiling": Kind(
        "stops widening",
        f"the calibration scores cannot resolve this alpha, so {_INTERVALS} stop widening and may "
        "cover less than stated; use a larger alpha",
        "^The calibration scores cannot resolve alpha",
    ),
    "collapsed": Kind(
        "shrunk to a point",
        "the intervals of {patients} shrank to a point, so coverage is uneven; fit again at this "
        "alpha, or use score='local_asr'",
        rf"^{_N} intervals? shrank to a point",
    ),
    "widened": Kind(
        "whole population",
        f"too few usable rows lack the outcome, so {_INTERVALS} are calibrated for the site's "
        "whole population",
        r"^The target has (?!fewer).*, so the \w+ are calibrated for its whole population",
    ),
    "as admitted": Kind(
        "as on admission",
        "the unfinished stays of {patients} are predicted as on admission; to allow for the time "
        "so far, pass ongoing=True, or --ongoing on the command line",
        rf"^{_N} of these stays (?:is|are) unfinished, but",
    ),
    "some left today": Kind(
        "part of the day",
        "a share of the last day's discharges<, such as {example},> is taken to have happened, "
        "judging by those on record against those expected",
        r"^About (?P<x>\d+%) of the discharges of",
    ),
    "none left today": Kind(
        "start of the day",
        "no discharge is on record for the last day, so all are taken to be still to come",
        "^No patient who was in at midnight has a discharge",
    ),
    "reused": Kind(
        "outcomes reused",
        "the fit used the outcomes of {patients} among these rows, which flatters it; pass other "
        "rows, or none for a cross-validated estimate",
        rf"^{_N} of these (?:outcomes|rows (?:is|are) of patients whose outcomes) "
        "(?:was|were) used in",
    ),
    "not judged": Kind(
        "not judged",
        "{patients} cannot be judged, for lack of the outcome or a covariate",
        rf"^{_N} rows? lacks? the outcome or a covariate",
    ),
    "unfinished": Kind(
        "unfinished stays",
        "the unfinished stays of {patients} are judged by how longer-followed stays turned out, "
        "and by the model where there was none",
        rf"^{_N} of these stays (?:is|are) unfinished\. Each",
    ),
}


def recognised(text: str) -> Notice:
    """With its kind, or with none if it is of no known kind."""
    if isinstance(text, Notice):
        return text
    for name, kind in KINDS.items():
        if kind.pattern and (match := re.search(kind.pattern, text)):
            many, example = (match.groupdict().get(group) or "" for group in "nx")
            many = "0" if match.groupdict().get("elsewhere") else many  # none of this site's
            return Notice(text, name, int(many.replace(",", "")) if many else None, example)
    return Notice(text)


def refusal(reasons: Mapping[str, str]) -> MusciError:
    """The error when no site can be served. A reason that all share is the call's own fault."""
    if len(distinct := set(reasons.values())) == 1:
        return MusciError(*distinct)
    each = merged({site: [reason] for site, reason in reasons.items()}, reasons)
    return MusciError(" ".join(["No site can be served.", *each]))


def merged(
    by_name: Mapping[str, Sequence[str]],
    sites: Collection[str],
    predicted: Callable[[str], int | None] = lambda _: None,
    record: Record | None = None,
) -> list[str]:
    """A sentence for each kind of warning. One of no kind comes first, and whole, with its sites.

    ``predicted`` counts a site's patients, for the warnings that concern them all. Any site's
    ``record`` tells whether the fit gives risks, and whether a row is a patient.
    """
    kindless: dict[str, list[str]] = {}
    kinds: dict[str, dict[str, list[Notice]]] = {name: {} for name in KINDS}
    for site, messages in by_name.items():
        for notice in about_own_patients(messages):
            if notice.kind:
                kinds[notice.kind].setdefault(site, []).append(notice)
            else:
                kindless.setdefault(notice.replace(f"target {site!r}", "target"), []).append(site)
    return [f"At {_named(some, sites, len(sites))}: {text}" for text, some in kindless.items()] + [
        _sentence(name, by_site, sites, predicted, record)
        for name, by_site in kinds.items()
        if by_site
    ]


def about_own_patients(messages: Sequence[str]) -> list[Notice]:
    """A site's warnings, but for those that concern only the other sites' patients."""
    return [notice for notice in map(recognised, dict.fromkeys(messages)) if notice.patients != 0]


def row_noun(record: Record | None) -> str:
    """What a count of rows is a count of."""
    return "row" if record and record.groups else "patient"


def _sentence(
    name: str,
    by_site: dict[str, list[Notice]],
    sites: Collection[str],
    predicted: Callable[[str], int | None],
    record: Record | None,
) -> Notice:
    kind, notices = KINDS[name], [notice for some in by_site.values() for notice in some]
    counts = [notice.patients for notice in notices]
    if None in counts and "< of {patients}>" in kind.sentence:
        counts = list(map(predicted, by_site))
    total = 0 if None in counts else sum(filter(None, counts))
    examples = Counter(notice.example for notice in notices if notice.example)
    fields = {
        "patients": count(total, row_noun(record)) if total else "",
        "example": max(examples, key=examples.__getitem__, default=""),
    }
    text = re.sub(
        r"<(.*?\{(\w+)\}.*?)>", lambda part: part[1] * bool(fields[part[2]]), kind.sentence
    )
    reworded = any(re.search(r"\b(?:their|the) risks?\b", notice) for notice in notices)
    if risks.gives_risks(record) if record else reworded:
        text = text.replace("no interval", "no prediction").replace("the intervals", "the risks")
    text = text.format_map(fields | {"patients": fields["patients"] or "some patients"})
    return Notice(f"At {_named(list(by_site), sites, _MOST_NAMED)}, {text}.", name, total or None)


def _named(some: list[str], sites: Collection[str], most: int) -> str:
    if len(some) == 1:
        return some[0]
    if len(some) == len(sites):
        return "both sites" if len(some) == 2 else f"all {len(some):,} sites"
    names = some if len(some) <= most + 1 else [*some[:most], f"{len(some) - most:,} more"]
    return f"{len(some):,} sites ({', '.join(names[:-1])} and {names[-1]})"
