"""The table of a fit for every site: each site's counts, typical prediction and warnings."""

from __future__ import annotations

from typing import Any

import pandas as pd

from musci._base import Notice
from musci._results import network_warnings, risks
from musci._results.every_site import BaseNetworkResults
from musci._results.one_site import BaseResults

_COUNTS = ["observed", "left_out", "predicted"]
_ENDS = ["prediction", "lower", "upper"]


def site_table(everyone: BaseNetworkResults[Any]) -> pd.DataFrame:
    rows = [
        _row(everyone._fits[name]) if name in everyone._fits else {"reason": attempt.reason}
        for name, attempt in everyone._attempts.items()
    ]
    index = pd.Index(list(everyone._labels.values()), name=everyone._site)
    counts, ends = _COUNTS, _ENDS
    if all(risks.gives_risks(fit._record) for fit in everyone._fits.values()):
        counts, ends = [*counts, "events"], [*ends, "risk_low", "risk_high"]
    table = pd.DataFrame(rows, index, [*counts, *ends, "own_weight", "reason"])
    table["warnings"] = ["\n".join(notices) for notices in site_warnings(everyone)]
    return table.astype(dict.fromkeys(counts, "Int64"))


def _row(fit: BaseResults) -> dict[str, Any]:
    target = fit._record.sites[0]
    row = {"left_out": target.counts.left_out, "own_weight": target.weight, "reason": ""}
    if (headline := fit._headline) is None:
        return row
    ends = {name: getattr(headline.typical, name) for name in _ENDS}
    if spread := headline.risks:
        row |= {"events": spread.events, "risk_low": spread.low, "risk_high": spread.high}
    return row | {"observed": headline.outcomes, "predicted": headline.served, **ends}


def site_warnings(everyone: BaseNetworkResults[Any]) -> list[list[Notice]]:
    """For each site. One of no kind that every fit gave is about the call, and not the site."""
    by_site = {
        name: network_warnings.about_own_patients(attempt.warnings)
        for name, attempt in everyone._attempts.items()
    }
    common = set.intersection(*(set(by_site[name]) for name in everyone._fits))
    common = common if len(everyone) > 1 else set()
    return [
        [text for text in notices if text.kind or text not in common]
        for notices in by_site.values()
    ]
