"""The answer with which a summary opens, when the prediction is a risk."""

from __future__ import annotations

import pandas as pd

from musci._results import plain, risks
from musci._results.record import Headline, Record, Risks

SHARE = f"{risks.RANGE[1] - risks.RANGE[0]:.0%}"  # of the patients, whose risks a range holds


def title(record: Record, where: object) -> str:
    return f"Risk of {risks.event(record.outcome)} at {where}"


def typical(headline: Headline, found: Risks) -> str:
    patients = plain.count(headline.typical.patients, "patient")
    if not headline.typical.patients:
        return "None: every patient of the target lacks a covariate."
    whom = (
        f"the {patients} with a missing outcome" if headline.served else f"the target's {patients}"
    )
    return (
        f"The median risk is {plain.percent(headline.typical.prediction)} among {whom}, and the "
        f"middle {SHARE} run from {span(found.low, found.high)}. The mean is "
        f"{plain.percent(found.mean)}."
    )


def events(record: Record, headline: Headline, found: Risks) -> str:
    outcome, count = record.outcome, headline.outcomes
    if not count:
        return "The target has no outcome on record."
    meaning = (
        "" if outcome.binary or outcome.labels else f" An event is {risks.event(outcome)} = 1."
    )
    return (
        f"{found.events:,} among the target's {plain.count(count, 'outcome')} on record "
        f"({plain.percent(found.events / count)}).{meaning}"
    )


def borrowing(record: Record) -> str:
    return f"The other sites have {1 - record.sites[0].weight:.0%} of the weight in these risks."


def columns(record: Record) -> str:
    return (
        '"prediction" is the risk, and needs outcomes to be missing at random. "lower" and "upper" '
        f"are 0 or 1: a {100 * (1 - record.description.alpha):g}% interval for the outcome itself, "
        "not for the risk."
    )


def groups(column: str, headline: Headline) -> pd.DataFrame:
    rows = {
        f"{column} = {level}": {
            "outcomes": f"{group.outcomes:,}",
            "events": f"{group.risks.events:,}",
            "predicted": f"{group.served:,}",
            "typical risk": plain.percent(group.typical.prediction),
            f"middle {SHARE}": span(group.risks.low, group.risks.high),
        }
        for level, group in headline.groups.items()
        if group.risks
    }
    return pd.DataFrame.from_dict(rows, "index")


def span(low: float, high: float) -> str:
    return "-" if pd.isna(low) else f"{plain.percent(low)} to {plain.percent(high)}"
