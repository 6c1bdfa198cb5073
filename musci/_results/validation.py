"""The tables of a validation: a row for each site, and each measure over all sites."""

from __future__ import annotations

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from musci._data import table
from musci._patients import patients_in
from musci._results import digest
from musci._results.cross_validation import RIVALS, Judged
from musci._results.overall import pool
from musci._results.performance import measures
from musci._results.record import Description
from musci._results.turns import Turn

_ONE_FIGURE = ("width", "observed", "expected")


@dataclass(frozen=True)
class Tables:
    sites: pd.DataFrame
    overall: pd.DataFrame
    # The model's mean score and a rival's, with the sites and the weights of their difference.
    scores: dict[str, tuple[float, float]]
    call: Description
    outcomes: int | None
    of_risks: bool
    unit: str  # what ``outcomes`` counts
    unfinished: bool
    warnings: list[str]

    @property
    def score(self) -> str:
        return "log_loss" if self.of_risks else "interval_score"


def tabulate(
    labels: dict[str, object], turns: dict[str, Turn[Judged]], outcomes: int | None
) -> Tables:
    names = table.sorted_labels(labels)
    judged = {name: fit for name in names if (fit := turns[name].fit) is not None}
    if not judged:
        raise digest.refusal({name: turns[name].reason for name in names})
    first = next(iter(judged.values()))
    of_risks = all(site.gives_risks for site in judged.values())
    signed = any((site.y < 0).any() for site in judged.values())
    found = {name: measures(site, of_risks, signed) for name, site in judged.items()}
    kinds = list(next(iter(found.values())))
    bare = [k for k in kinds if k in _ONE_FIGURE or (k.endswith(RIVALS) and "difference" not in k)]
    rows = {name: _counts(site, of_risks) for name, site in judged.items()}
    for name, own in found.items():
        for kind, measure in own.items():
            rows[name][kind] = measure.estimate
            if kind not in bare:
                rows[name] |= {f"{kind}_low": measure.low, f"{kind}_high": measure.high}
    pooled = {k: pool([own[k] for own in found.values()]) for k in kinds if k not in bare}
    overall = pd.DataFrame([asdict(own) for own, _ in pooled.values()], list(pooled))
    sites, scores = pd.DataFrame.from_dict(rows, orient="index"), {}
    score = "log_loss" if of_risks else "interval_score"
    for who in RIVALS:
        if (used := (weights := pooled[f"difference_{who}"][1]) > 0).any():
            ours, theirs = weights[used] @ sites[[score, f"{score}_{who}"]].to_numpy()[used]
            scores[who] = ours, theirs
    sites = sites.reindex(names).astype(dict.fromkeys(_counts(first, of_risks), "Int64"))
    sites["reason"] = [turns[name].reason for name in names]
    sites.index = pd.Index([labels[name] for name in names], name=first.description.site)
    said = {name: [f"Not judged. {turns[name].reason}"] for name in names if name not in judged}
    said |= {name: [*turns[name].warnings, *site.doubts] for name, site in judged.items()}
    return Tables(
        sites,
        overall.rename_axis("measure"),
        scores,
        first.description,
        outcomes,
        of_risks,
        "outcome" if first.patients is None else "patient",
        any(site.finished < 1 for site in judged.values()),
        digest.merged(said, names),
    )


def _counts(site: Judged, of_risks: bool) -> dict[str, float]:
    found = {"rows": len(site.y), "left_out": site.left_out}
    if site.patients is not None:
        found["patients"] = patients_in(np.full(len(site.y), True), site.patients)
    return {**found, "events": site.y.sum()} if of_risks else {**found}
