"""A paragraph for a paper's methods section, true of the options that a fit used."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from musci._base import VERSION, count
from musci._data.network import NO_SITE
from musci._data.table import label
from musci._results import coefficients, risks, wording
from musci._results.record import Inference, Record

# Each is listed if the paragraph names its key.
REFERENCES = {
    "Hartung and Knapp 2001": "Hartung J, Knapp G (2001). On tests of the overall treatment effect "
    "in meta-analysis with normally distributed responses. Statistics in Medicine 20:1771-1782.",
    "Liu et al. 2024": "Liu Y, Levis AW, Normand S-L, Han L (2024). Multi-source conformal "
    "inference under distribution shift. Proceedings of Machine Learning Research 235:31344-31382.",
    "Liu et al. 2017": "Liu Q, Shepherd BE, Li C, Harrell FE (2017). Modeling continuous response "
    "variables using ordinal regression. Statistics in Medicine 36:4316-4335.",
    "McCullagh 1980": "McCullagh P (1980). Regression models for ordinal data. Journal of the "
    "Royal Statistical Society, Series B 42:109-142.",
    "Paule and Mandel 1982": "Paule RC, Mandel J (1982). Consensus values and weighting factors. "
    "Journal of Research of the National Bureau of Standards 87:377-385.",
    "Riley et al. 2010": "Riley RD, Lambert PC, Abo-Zaid G (2010). Meta-analysis of individual "
    "participant data: rationale, conduct, and reporting. BMJ 340:c221.",
    "Robins et al. 1994": "Robins JM, Rotnitzky A, Zhao LP (1994). Estimation of regression "
    "coefficients when some regressors are not always observed. Journal of the American "
    "Statistical Association 89:846-866.",
    "Vovk et al. 2005": "Vovk V, Gammerman A, Shafer G (2005). Algorithmic Learning in a Random "
    "World. Springer.",
    "Wilks 1941": "Wilks SS (1941). Determination of sample sizes for setting tolerance limits. "
    "Annals of Mathematical Statistics 12:91-96.",
}


def methods(records: Sequence[Record], inference: Inference, pooled: bool) -> str:
    """``records`` are the target's, or if ``pooled`` every site's."""
    record = max(records, key=lambda each: len(each.design.terms))
    sentences = [
        *_data(records, record, inference, pooled),
        *_model(record, inference),
        *_pooling(record, inference, pooled),
        *_calibration(records, pooled),
        *_coefficients(record, inference, pooled),
        f"The analysis used musci {VERSION}.",
    ]
    text = " ".join(sentences)
    cited = [reference for key, reference in REFERENCES.items() if key in text]
    return "\n".join([text, *["", "References"] * bool(cited), *cited])


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _data(
    records: Sequence[Record], record: Record, inference: Inference, pooled: bool
) -> Iterator[str]:
    outcome = wording.expression(record.outcome.reported)
    if risks.gives_risks(record):
        outcome = f"the risk of {risks.event(record.outcome)}"
    if stay := record.outcome.stay:
        outcome = f"the length of stay in {'nights' if stay.whole_days else 'days'}"
    terms = [" by ".join(map(wording.expression, term)) for term in record.design.terms]
    sites = "one site" if record.description.site == NO_SITE else f"site {inference.sites[0]}"
    if len(inference.sites) > 1:
        sizes = " to ".join(
            f"{n:,}" for n in sorted({min(inference.patients), max(inference.patients)})
        )
        sites = f"{len(inference.sites):,} sites ({sizes} at each)"
    yield (
        f"We modelled {outcome} {'on ' + _listed(terms) if terms else 'with no covariate'}, in "
        f"{count(sum(inference.patients), 'patient')} with a recorded outcome at {sites}."
    )
    if unused := len(record.sites) - len(inference.sites):
        yield f"The coefficients do not use {count(unused, 'other site')}."
    counts = (
        [fit.sites[0].counts for fit in records] if pooled else [s.counts for s in record.sites]
    )
    if left_out := sum(each.left_out or 0 for each in counts):
        least = "at least " * any(each.left_out is None for each in counts)
        yield (
            f"We left out {least}{count(left_out, 'row')} for a missing covariate, or a "
            "category too rare to share."
        )
    if record.design.keep:
        yield "A missing covariate was kept, with an indicator or a category of its own."
    if record.groups:
        yield f"The rows of one patient (by {record.groups}) had a total weight of one."
    if record.outcome.event:
        yield "Unfinished outcomes were right-censored, with censoring assumed independent."


def _model(record: Record, inference: Inference) -> Iterator[str]:
    if record.model.two_valued:
        yield "The model was a logistic regression."
    else:
        yield (
            "The model was a cumulative probability model with a logit link (McCullagh 1980; Liu "
            "et al. 2017), which estimates a monotone transformation of the outcome, and lets the "
            "spread depend on the covariates."
        )
    if inference.hurdle:
        yield (
            "The lowest value had a logistic model of its own, so the odds ratios hold among the "
            "other outcomes."
        )
    for name, deviation in zip(
        record.design.codes, record.codes.deviations if record.codes else (), strict=True
    ):
        yield (
            f"The levels of {name} had random effects that the sites shared (standard deviation "
            f"{deviation:.2f} in log odds). They were estimated by a probit mixed model of the "
            "outcomes' ranks, and entered as offsets."
        )
    if record.cumulative_model.columns.expansion.curved.any():
        yield "Continuous covariates entered with a line and three penalised curves."


def _pooling(record: Record, inference: Inference, pooled: bool) -> Iterator[str]:
    target = "each site" if pooled else f"site {record.sites[0].label}"
    if len(inference.sites) == 1 and not record.borrows:
        yield "Predictions used ridge penalties, and borrowed from no other site."
        return
    yield (
        "Each site fitted the model to its own patients, and a multivariate random-effects "
        "meta-analysis with ridge penalties pooled the fits (the two-stage approach; Riley et al. "
        f"2010). The other sites' result was the prior for the predictions at {target}."
    )


def _calibration(records: Sequence[Record], pooled: bool) -> Iterator[str]:
    record, call = records[0], records[0].description
    judged = [fit for fit in records if fit.sites[0].counts.observed]
    if not judged:
        yield "That site had no outcome, so its predictions were not calibrated on its patients."
    else:
        held = "leave-one-patient-out residuals"
        if call.split:
            held = (
                f"residuals in a random split (fraction {call.split:g}, seed {call.random_state})"
            )
        whose = "each site's" if pooled else f"that site's {judged[0].sites[0].counts.observed:,}"
        if call.split and not pooled:
            whose = "that site's"
        shrunk = ", and shrunk toward the model's own levels" * (not call.split)
        yield (
            f"Predictions were calibrated on {whose} {held}, reweighted to the patients to be "
            f"predicted by a doubly robust equation (Robins et al. 1994; Liu et al. 2024)"
            f"{shrunk}. This assumes that outcomes are missing at random."
        )
        if none := len(records) - len(judged):
            yield f"At {count(none, 'site')} with no outcome, they were not calibrated."
        if call.cross_fitted:
            roles = _listed([f"{role} model" for role in call.cross_fitted])
            yield f"We supplied that equation's {roles}, cross-fitted in {call.folds} folds."
        if record.within:
            yield f"Calibration was within each level of {record.within.column}."
    if not risks.gives_risks(record):
        kind = "intervals with equal tails" if call.side == "both" else f"{call.side} bounds"
        yield f"We report {100 * (1 - call.alpha):g}% prediction {kind}."
    if call.exact:
        how = "on average"
        if call.confidence is not None:
            how = f"with probability {call.confidence:g} (Wilks 1941)"
        yield (
            "The intervals' ends came instead from split conformal prediction (Vovk et al. 2005), "
            "with a model that was fitted without the calibrating patients. That guarantees their "
            f"coverage {how}, for new patients who are exchangeable with those."
        )


def _coefficients(record: Record, inference: Inference, pooled: bool) -> Iterator[str]:
    text = "Odds ratios are for " + (
        "the event" if risks.gives_risks(record) else "a larger outcome"
    )
    if any(np.isfinite(each.curvature) for each in inference.quantities):
        text += (
            "; a continuous covariate's is its average slope, the least-squares projection of its "
            "curve on a line, and a Wald test judged departure from that line"
        )
    yield f"{text}."
    if len(inference.sites) == 1 and (pooled or inference.sites == [label(record.sites[0].label)]):
        yield "They are unpenalised, with Wald confidence intervals."
        return
    if pooled:
        yield (
            "The sites' unpenalised estimates were pooled term by term in a random-effects "
            "meta-analysis (Paule and Mandel 1982), with Hartung-Knapp confidence intervals whose "
            "variance factor was at least one (Hartung and Knapp 2001)."
        )
    else:
        yield (
            f"Those of site {record.sites[0].label} are posterior means from a Bayesian "
            "random-effects meta-analysis of the sites' unpenalised estimates, term by term, with "
            "a half-normal prior for the standard deviation between sites (scale 1 for a "
            "standardised slope), and intervals from the posterior standard deviation."
        )
    if not pooled and label(record.sites[0].label) not in inference.sites:
        yield "That site gave no estimates of its own, so they are the prediction for a new site."
    if inference.withheld:
        yield "A site that withheld a term was left out of that term's meta-analysis."
    if inference.withheld and coefficients.two_valued(inference):
        yield "As withholding depended on the counts of events, the odds ratios may be biased."
    level = next(each for each in inference.quantities if each.name == coefficients.LEVEL)
    if np.isfinite(level.tau):
        yield (
            "Between sites, the log odds for an average patient had a standard deviation of "
            f"{level.tau:.2f} (I² {level.i2:.0%}{'' if pooled else '; Paule and Mandel 1982'})."
        )
