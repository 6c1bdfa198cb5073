"""Whether borrowing helped, by held-out loss, or that the data cannot tell."""

from __future__ import annotations

import math

from musci._results import plain, risks
from musci._results.record import Gain, Losses, Record


def verdict(record: Record, gain: Gain) -> str:
    if math.isnan(gain.alone):
        return (
            'The target alone has no interval at all: method="target" cannot be fitted on its rows.'
        )
    if gain.losses:
        measure = "log loss" if risks.given(record) else "interval score"
        return _of_losses(gain.losses, measure, record.description.exact)
    call = record.description
    what = "mean width" if call.side == "both" else f"mean {call.side} bound"
    gap = abs(gain.alone - gain.own) * (call.side != "both")
    own, alone = (plain.number(value, gap) for value in (gain.own, gain.alone))
    if math.isinf(gain.own) and math.isinf(gain.alone):
        some = (
            "some patients have" if math.isfinite(record.thresholds.at(call.alpha)) else "there is"
        )
        return f"No gain to measure: with or without the other sites, {some} no finite interval."
    if math.isinf(gain.alone):
        enough = call.alpha * (record.sites[0].effective_size + 1) >= 1
        some = " for some patients" if record.outcome.event and enough else ""
        return (
            f"The target alone has no finite interval{some}. With borrowing, the {what} is {own}."
        )
    if math.isinf(gain.own):
        return f"Some of these intervals are infinite. Alone, the {what} is {alone}."
    return (
        f"The {what} is {own}, against {alone} from the target alone. That does not tell which is "
        "better, as narrow intervals may miss."
    )


def _of_losses(losses: Losses, measure: str, exact: bool = False) -> str:
    gap, outcomes = losses.alone - losses.own, plain.count(losses.outcomes, "outcome")
    own, alone = (plain.number(value, abs(gap)) for value in (losses.own, losses.alone))
    figures = f"The held-out {measure} is {own}, against {alone} for the target alone"
    if max(abs(gap), losses.margin) <= 1e-9 * max(losses.alone, 1):
        return f"It makes no difference. {figures}."

    def change(value: float) -> str:
        return (
            f"{abs(value) / (losses.alone or losses.own):.0%} {'better' if value > 0 else 'worse'}"
        )

    found = "It helps." if gap > 0 else "It does harm here."
    if abs(gap) <= losses.margin:
        which = f"{outcomes} that both fits hold out" if exact else f"target's {outcomes}"
        found = f"The {which} cannot tell whether it helps."
    return (
        f"{found} {figures}: {change(gap)} (95% interval: {change(gap - losses.margin)} to "
        f"{change(gap + losses.margin)})."
    )
