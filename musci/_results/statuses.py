"""What was found of each site, and the words that are made from it."""

from __future__ import annotations

import numpy as np

from musci._base import Array
from musci._data import table
from musci._estimators.estimate import Contribution, Verdict
from musci._results import plain
from musci._results.record import Status
from musci._sites.messages import Declined, Tilt
from musci._sites.source import NO_OVERLAP

_IMBALANCE = 0.5  # standard deviations left after tilting
_THIN_SHARE = 0.1  # effective rows, as a share of observed rows
_MODEL_ONLY = "it helps only to estimate what the covariates do"
WORDS = {
    Verdict.USED: "",
    Verdict.NOT_ASKED: "not consulted by this method",
    Verdict.DECLINED: "",
    Verdict.NO_OUTCOME: "no observed outcome to calibrate on",
    Verdict.NOT_COMPARED: _MODEL_ONLY,
    Verdict.NO_OVERLAP: f"too little overlap to compare; {_MODEL_ONLY}",
    Verdict.AGREES: "agrees with the target",
    Verdict.PERHAPS_SMALLER: "perhaps smaller errors",
    Verdict.PERHAPS_LARGER: "perhaps larger errors",
    Verdict.PERHAPS_DIFFERENT: "perhaps another pattern of errors",
    Verdict.SMALLER: "smaller errors than the target's",
    Verdict.LARGER: "larger errors than the target's",
    Verdict.DIFFERENT: "another pattern of errors than the target's",
    Verdict.TOGETHER_SMALLER: "the sources together have smaller errors",
    Verdict.TOGETHER_LARGER: "the sources together have larger errors",
    Verdict.TOGETHER_DIFFERENT: "the sources together differ from the target",
    Verdict.STANDS_IN: "stands in for the target",
}
# The sign that a verdict claims for a source's threshold less the target's, and what holds if not.
_CLAIMS = {
    Verdict.PERHAPS_SMALLER: (-1, Verdict.PERHAPS_DIFFERENT),
    Verdict.PERHAPS_LARGER: (1, Verdict.PERHAPS_DIFFERENT),
    Verdict.SMALLER: (-1, Verdict.DIFFERENT),
    Verdict.LARGER: (1, Verdict.DIFFERENT),
    Verdict.TOGETHER_SMALLER: (-1, Verdict.TOGETHER_DIFFERENT),
    Verdict.TOGETHER_LARGER: (1, Verdict.TOGETHER_DIFFERENT),
}


def of_source(part: Contribution, targets: float) -> Status:
    """``targets`` is the target's own threshold."""
    apart = part.verdict is Verdict.NO_OVERLAP or Declined(part.note) == NO_OVERLAP
    return Status(_borne_out(part, targets), part.note, apart)


def _borne_out(part: Contribution, targets: float) -> Verdict:
    """A verdict that the source's own figures bear out.

    Sources are rated on all of their errors, and a threshold is one quantile of them, so a source
    can have larger errors on the whole and yet the smaller threshold.
    """
    if part.verdict is Verdict.STANDS_IN and not part.weight:
        return Verdict.NOT_COMPARED
    sign, otherwise = _CLAIMS.get(part.verdict, (0, part.verdict))
    return otherwise if sign and sign * part.threshold <= sign * targets else part.verdict


def with_tilt(
    status: Status, tilt: Tilt, after: Array, observed: int | None, basis: list[str]
) -> Status:
    """``after`` is what reweighting left of each term's difference, in standard deviations."""
    apart = np.fmax(np.abs(after), 0)  # 0 for a term that was withheld
    unmatched = basis[int(apart.argmax())] if apart.max(initial=0) > _IMBALANCE else None
    thin = bool(tilt.effective_size < _THIN_SHARE * (observed or 0))
    return Status(
        status.verdict,
        status.reason,
        poor_overlap=thin or unmatched is not None or status.poor_overlap,
        unmatched=unmatched,
        withheld=[name for name, sent in zip(basis, tilt.before.usable, strict=True) if not sent],
    )


def words(status: Status) -> str:
    found = [status.reason, WORDS[status.verdict]]
    if status.unmatched is not None:
        found.append(f"poor overlap on {plain.term(status.unmatched)}")
    elif status.poor_overlap and not status.reason and status.verdict is not Verdict.NO_OVERLAP:
        found.append("poor overlap")
    if status.withheld:
        found.append(f"withheld {table.listing(map(plain.term, status.withheld), 3)}")
    return "; ".join(filter(None, found))
