"""What each message holds, for the person who approves it."""

from __future__ import annotations

from musci._data.table import listing
from musci._exchange.plan import Plan

_MEANS = "the target's mean of each term (null: withheld)"
_SERIES = "the centre and spread of its prediction errors"
_ASKS = {
    "levels": "the names of its common categories",
    "one_round": "the centre and spread of its measurements, and the size of a large outcome",
    "outline": "the agreed categories",
    "moments": "the units and transforms in which to answer",
    "residuals": f"the agreed categories; {_MEANS}; {_SERIES}, and a smoothed quantile of them",
    "model": f"the agreed categories; {_MEANS}",
    "scores": f"the agreed categories; {_MEANS}; {_SERIES}; the coefficients of its model of their "
    "size; the other sites' combined slopes; coefficients that weight your patients toward its own",
}

_REWEIGHTING = (
    "reweighting: the mean of each term among patients with an outcome, before and after they are "
    "weighted to resemble the target's (null: withheld), and how many patients the weights are "
    "worth."
)
_ANSWERS = {
    "levels": ["levels: the names of the categories that at least min_cell patients have."],
    "declined": ["reason: why the site gives no summary. There is nothing else."],
    "outline": [
        "means, deviations: the mean and standard deviation of each term (null: withheld).",
        "measurements: the terms that are far from having only two values.",
        "typical, nonnegative: a large but common outcome, and whether none is below zero.",
    ],
    "moments": [
        "means, cross_products: the means of the terms, and how they covary (null: withheld).",
        "transforms: for each transform of the outcome, how it and the size of its prediction "
        "errors vary with the terms, and the smoothed distribution of those errors.",
        "patients, top, nonnegative, and any of finished, cut_short and step: how many patients "
        "were used, and the range, rounding and follow-up of their outcomes.",
    ],
    "residuals": [
        _REWEIGHTING,
        "calibrating_rows, fitting_rows: how many patients were used.",
        "residual_series: weighted averages over those patients. They trace, smoothly, how their "
        "prediction errors differ from what the site's own model expects.",
        "sums_of_squares: the variability of that difference, in random groups of patients.",
    ],
    "model": [
        _REWEIGHTING,
        "log_weights: the coefficients of that weighting.",
        "regressions: slopes, without intercepts, and residual variances, for the outcome and for "
        "the size of its prediction errors ({withheld}: withheld).",
        "residual_quantiles: smoothed quantiles of the standardised prediction errors.",
        "cross_products: how the terms vary together, summed over rows ({withheld}: withheld).",
    ],
    "scores": [
        _REWEIGHTING,
        "score_series: weighted averages over those patients. They trace, smoothly, the "
        "distribution of their prediction errors.",
    ],
}
_ANSWERS["one_round"] = [
    "levels, units: the categories and units used: the target's, and the site's own common ones.",
    *_ANSWERS["moments"],
]


def about_request(plan: Plan, number: int, site: str, kind: str) -> list[str]:
    terms = " + ".join(":".join(term) for term in plan.recipe.whole.terms) or "1"
    return [
        f"Request {number} of {plan.rounds} from {plan.target!r} to {site!r}. It asks for "
        "summaries, never for a patient's row.",
        f"It reads the columns {listing(plan.columns, len(plan.columns))}, for the model "
        f"{plan.recipe.outcome.source} ~ {terms}.",
        f"It holds the formula and settings, the target's spline knots and centres, and "
        f"{_ASKS[kind]}.",
    ]


def about_reply(
    plan: Plan, number: int, site: str, kind: str, min_cell: int, version: int
) -> list[str]:
    return [
        f"Reply {number} of {plan.rounds} from {site!r} to {plan.target!r}. It holds summaries of "
        f"the columns {listing(plan.columns, len(plan.columns))}, and no patient's row.",
        f"Whatever would rest on fewer than min_cell = {min_cell} patients is withheld. That is "
        "not differential privacy.",
        "counts: patients with an outcome, without one, and left out (null: withheld).",
        *(line.format(withheld="null" if version > 1 else 0) for line in _ANSWERS[kind]),
    ]
