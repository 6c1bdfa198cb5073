"""The summary of a fit: the answer, warnings, the sites, the covariates and the model."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from musci._base import count
from musci._estimators.estimate import Verdict
from musci._reports import odds_ratios, opening
from musci._reports.document import (
    Block,
    Document,
    Folded,
    Remarks,
    Section,
    Table,
    warning_remarks,
)
from musci._results import risks, tables, wording
from musci._results.record import Effect, Record, SiteRecord

_MOST_SITES = 5  # sources; one more is shown sooner than folded away
_MOST_EFFECTS = 5  # covariates
_MOST_LEVELS = 4  # of more, only the lowest and the highest are named
_TURN = 0.1  # of an effect's range: a smaller turn is not worth naming
_FORMATS = {"observed": ",", "missing": ",", "left_out": ",", "threshold": "#.4g", "weight": ".1%"}
_UNUSED = (Verdict.NOT_ASKED, Verdict.DECLINED, Verdict.NO_OUTCOME)
_VERDICTS = {
    "agreeing with the target": [Verdict.AGREES],
    "perhaps different": [
        Verdict.PERHAPS_SMALLER,
        Verdict.PERHAPS_LARGER,
        Verdict.PERHAPS_DIFFERENT,
    ],
    "with smaller errors": [Verdict.SMALLER],
    "with larger errors": [Verdict.LARGER],
    "with another pattern of errors": [Verdict.DIFFERENT],
    "differing when taken together": [
        Verdict.TOGETHER_SMALLER,
        Verdict.TOGETHER_LARGER,
        Verdict.TOGETHER_DIFFERENT,
    ],
    "standing in for the target": [Verdict.STANDS_IN],
    "not compared": [Verdict.NO_OVERLAP, Verdict.NOT_COMPARED],
    "not used": list(_UNUSED),
}
_SCORES = {
    "distribution": "quantile residual",
    "asr": "absolute residual",
    "local_asr": "scaled absolute residual",
    "cqr": "quantile band",
}


class Summary(Document):
    """Text when printed, and HTML in a notebook."""

    def __init__(self, record: Record) -> None:
        parts = [
            Section([opening.facts(record)]),
            opening.groups(record),
            Section([warning_remarks(record.warnings)]),
            _sites(record),
            _covariates(record),
            odds_ratios.section(record, record.inference, pooled=False),
            Section([_model(record)], "Model"),
            Section([Remarks([f"Note: {text}" for text in record.notes])]),
        ]
        super().__init__(opening.title(record), parts)


def _sites(record: Record) -> Section:
    """The target and its weightiest sources, with one line for the other sources."""
    sites, cells = record.sites, _site_cells(record)
    order = sorted(
        range(1, len(sites)),
        key=lambda at: (-sites[at].weight, -(sites[at].counts.observed or 0), str(sites[at].label)),
    )
    cut = _MOST_SITES if len(order) > _MOST_SITES + 1 else len(order)
    blocks: list[Block] = [_sites_introduction(record), Table(cells.iloc[[0, *order[:cut]]])]
    if rest := order[cut:]:
        blocks.append(Folded(_other_sources([sites[at] for at in rest]), Table(cells.iloc[rest])))
    return Section(blocks, "Sites")


def _sites_introduction(record: Record) -> str:
    sources = record.sites[1:]
    answered = sum(bool(s.status and s.status.verdict not in _UNUSED) for s in sources)
    replies = f"{answered:,} of {count(len(sources), 'source')} answered"
    if not record.model.pools_models:
        text = (
            "A site's threshold is how far its own patients' errors say that the intervals should "
            "reach, and its weight is its share in setting their width."
        )
        if answered and record.model.gives_distribution:
            return f"{replies}, and each of those shapes the model, whatever its weight. {text}"
        return text
    text = "A site's weight is its share in the target's fitted level and slopes."
    if (
        any(math.isfinite(site.rating) for site in sources)
        and answered
        and not risks.gives_risks(record)
    ):
        text += (
            " Its threshold and note compare the size of its errors with the target's, and do "
            "not set that weight."
        )
    return f"{replies}. {text}" if answered else text


def _other_sources(rest: list[SiteRecord]) -> str:
    verdicts = Counter(site.status.verdict for site in rest if site.status)
    counts = {
        words: sum(verdicts[verdict] for verdict in kind) for words, kind in _VERDICTS.items()
    }
    kinds = ", ".join(f"{count:,} {words}" for words, count in counts.items() if count)
    if len(rest) in counts.values():
        kinds = "all " + max(counts, key=lambda words: counts[words])
    weight = sum(site.weight for site in rest)
    more = count(len(rest), "more source")
    return f"{more}, with {weight:.0%} of the weight{': ' * bool(kinds)}{kinds}"


def _site_cells(record: Record) -> pd.DataFrame:
    sites = tables.sites(record)
    sites["weight"] = sites["weight"].abs()  # rounding can leave a weight just below zero
    if risks.gives_risks(record):
        sites["threshold"] = math.nan
    shown = {
        name.replace("_", " "): ["-" if pd.isna(v) else format(v, style) for v in sites[name]]
        for name, style in _FORMATS.items()
        if sites[name].notna().any() and (name != "left_out" or (sites[name] != 0).any())
    }
    notes = sites["note"].tolist()
    notes[0] = "; ".join(filter(None, ["target", notes[0]]))
    return pd.DataFrame(shown | {"note": notes}, [str(label) for label in sites.index])


def _covariates(record: Record) -> Section:
    if not (effects := largest_first(record.effects)):
        return Section([])
    if risks.gives_risks(record):
        what, written = f"risk of {risks.event(record.outcome)}", partial(wording.percent)
    else:
        what = f"predicted {opening.outcome(record)}"
        written = partial(wording.number, spread=_effect_range(effects[0]))
    cut = _MOST_EFFECTS if len(effects) > _MOST_EFFECTS + 1 else len(effects)
    facts = {effect.column: _effect(effect, written) for effect in effects[:cut]}
    if rest := effects[cut:]:
        most = written(_effect_range(rest[0])).replace("%", " percentage points")
        facts[f"{len(rest)} others"] = f"each moves it by {most} or less"
    introduction = (
        f"The mean {what} if all of the target's patients had each value. These are "
        "associations, not causes."
    )
    return Section([introduction, facts], "Covariates")


def largest_first(effects: list[Effect] | None) -> list[Effect]:
    return sorted(effects or [], key=lambda effect: -_effect_range(effect))


def _effect_range(effect: Effect) -> float:
    gap = [] if effect.missing is None else [effect.missing]
    return float(np.ptp([*effect.predictions, *gap]))


def _effect(effect: Effect, written: Callable[[float], str]) -> str:
    y, last = np.array(effect.predictions), len(effect.values) - 1
    extremes = [int(y.argmin()), int(y.argmax())]
    if isinstance(effect.values[0], str):
        named = np.argsort(y, kind="stable").tolist() if len(y) <= _MOST_LEVELS else extremes
        places = {at: f"for {effect.values[at]}" for at in named}
    else:
        low, high = sorted(y[[0, last]])
        turning_points = [
            at for at in extremes if max(low - y[at], y[at] - high) > _TURN * np.ptp(y)
        ]
        places = {at: f"at {effect.values[at]:,.10g}" for at in sorted({0, last, *turning_points})}
    parts = [f"{written(y[at])} {place}" for at, place in places.items()]
    if effect.missing is not None:
        parts.append(f"{written(effect.missing)} if missing")
    return ", ".join(parts)


def _model(record: Record) -> dict[str, str]:
    call, model = record.description, record.model
    facts = {"Formula": call.formula, "Method": f"{call.method}, {_held_out_scheme(record)}"}
    facts |= model.facts()
    if codes := record.codes:
        for name, term, sd in zip(record.design.codes, codes.terms, codes.deviations, strict=True):
            facts[f"(1 | {name})"] = (
                f"{count(len(term.levels), 'level')} with an effect; their standard "
                f"deviation is {sd:.2f} in log odds"
            )
    if call.learner:
        facts["Learner"] = call.learner
        if call.learner_share is not None:
            facts["Learner"] += (
                f", which earned {call.learner_share:.0%} of the variation in the predictions; "
                "the regression has the rest"
            )
    if risks.gives_risks(record):
        return facts
    kind, scored = _SCORES.get(call.score, "your own"), wording.expression(record.outcome.source)
    if record.model.pools_models and record.outcome.scale.transform:
        users = " but the scale of your own models" * bool(
            {"learner", "scale"} & {*call.cross_fitted}
        )
        facts["Transform"] = f"{scored} changes nothing{users}: the model estimates its own"
        scored = opening.outcome(record)
    facts["Score"] = f"{call.score} ({kind}) of {scored}"
    threshold = float(record.thresholds.at(call.alpha))
    error = f"standard error {record.threshold_se:.2g}, " if threshold < np.inf else ""
    facts["Threshold"] = f"{threshold:.4g} ({error}as precise as {record.effective_size:,.0f} rows)"
    if record.reliance < 1:
        facts["Threshold"] += ", for the average over hospitals"
    elif record.within:
        facts["Threshold"] += ", for the whole target; each group has its own"
    low, high = record.outcome.bounds
    limits = [f"{w} {v:g}" for w, v in (("at least", low), ("at most", high)) if v is not None]
    return facts | ({"Bounds": ", ".join(limits)} if limits else {})


def _held_out_scheme(record: Record) -> str:
    call = record.description
    seed = f"seed {call.random_state}"
    if call.split:
        return f"single split at {call.split:g}, {seed}"
    if not record.model.gives_distribution:
        return f"{call.folds} folds, {seed}"
    how = "leaving out one of the target's patients at a time"
    if not record.sites[0].counts.observed:
        how = "from the sources alone"
    roles = ", ".join(f"{role}=" for role in call.cross_fitted)
    return f"{how}; {call.folds} folds for {roles}, {seed}" if roles else how
