"""The model in numbers: its coefficients, how the sites differ, and its effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from musci._base import MusciError
from musci._data.table import listing
from musci._estimators.estimate import Fitted
from musci._model.posterior import slopes_alone
from musci._model.slopes import Slopes
from musci._results import wording
from musci._results.analysis import Analysis
from musci._results.record import Contrast, Inference, Quantity, Record
from musci._settings import question_levels, require_fraction

INTERCEPT, LEVEL, SCALE = "Intercept", "(level)", "(scale)"
_UNITS = {LEVEL: "log odds", SCALE: "log ratio of errors"}


def needs_distribution(record: Record) -> str:
    return (
        "needs score='distribution', the default under method='adaptive', and this fit has "
        f"score={record.description.score!r}. Fit again with it."
    )


def obstacle(record: Record, analysis: Analysis | None) -> str | None:
    """Why a fit has no coefficients, if it has none."""
    call = record.description
    if not record.model.gives_distribution:
        return f"it {needs_distribution(record)}"
    if roles := [f"{role}=" for role in ("learner", "scale") if role in call.cross_fitted]:
        return (
            f"the errors of a model with {' and '.join(roles)} are not known. Fit again without, "
            "and put any curve or interaction in the formula."
        )
    fitted = analysis and analysis.estimate(call.method).fitted
    if fitted is None and record.inference is None:
        return "this fit or study is from an earlier release. Fit again, or start a new study."
    if fitted and fitted.model.lattice.low == fitted.model.lattice.high:
        return "every outcome on record is the same."
    return None


def slopes_in(fitted: Fitted) -> tuple[Slopes, list[str | None]]:
    """With the names of their sites, in which None is the target."""
    if fitted.network is not None and fitted.borrows:
        return fitted.network.slopes, fitted.sites
    columns = fitted.model.columns.expansion, fitted.model.centre
    return slopes_alone(fitted.posterior, fitted.target, *columns), [None]


def inference(slopes: Slopes, sites: list[str], names: list[str], target: str | None) -> Inference:
    """``names`` are those of the design's columns. No site's rows are needed."""
    at_target = slopes.at(sites.index(target) if target in sites else None)
    order, curvature = np.argsort(sites), np.r_[np.nan, np.nan, slopes.curvature]
    quantities = [
        Quantity(
            name,
            own=float(at_target[0, at]),
            own_se=float(at_target[1, at]),
            new=float(slopes.new_site[0, at]),
            new_se=float(slopes.new_site[1, at]),
            **asdict(slopes.pooled[at]),
            curvature=float(curvature[at]),
            estimates=slopes.estimates[order, at].tolist(),
            errors=slopes.errors[order, at].tolist(),
        )
        for at, name in enumerate([LEVEL, SCALE, *names])
    ]
    if not slopes.layout.segments:  # two values have no scale
        own, new, mean = map(slopes.intercept, (at_target, slopes.new_site, slopes.mean()))
        quantities[1] = Quantity(INTERCEPT, *own, *new, *mean, np.nan, np.nan, np.nan, [], [])
    patients = [slopes.patients[at] for at in order]
    withheld = [names[at] for at in sorted(set().union(*slopes.withheld))]
    return Inference(sorted(sites), patients, quantities, slopes.layout.hurdle, withheld)


def two_valued(inference: Inference) -> bool:
    return inference.quantities[1].name == INTERCEPT


def selection_warning(inference: Inference) -> Iterator[str]:
    """For two values, whether a site gives a category depends on its count of events."""
    if inference.withheld and two_valued(inference):
        yield (
            f"Some sites withheld {listing(map(wording.term, inference.withheld), 3)}. A site "
            "withholds a category that has only a few events, so the sites that gave it are "
            "selected by their outcomes. Its odds ratio can be far off, beyond its interval, and "
            "so can those of related terms."
        )


def multiplier(alpha: float, sites: int = 1) -> float:
    """Of a standard error: Student's for the mean of several ``sites``, and else the normal's."""
    require_fraction("alpha", alpha)
    return float(stdtrit(sites - 1, 1 - alpha / 2) if sites > 1 else ndtri(1 - alpha / 2))


def sites_behind(quantity: Quantity) -> int:
    return int(np.isfinite(quantity.errors).sum())


def ends(quantity: Quantity, pooled: bool, alpha: float, sites: int = 0) -> list[float]:
    """The estimate, its error and its interval: the network's if ``pooled``, or the target's."""
    estimate, se = (quantity.mean, quantity.se) if pooled else (quantity.own, quantity.own_se)
    reach = se * multiplier(alpha, (sites_behind(quantity) or sites) if pooled else 1)
    return [estimate, se, estimate - reach, estimate + reach]


def table(inference: Inference, pooled: bool, alpha: float = 0.05) -> pd.DataFrame:
    """A row for each coefficient."""
    terms = [each for each in inference.quantities if each.name not in _UNITS]
    rows = [[*ends(each, pooled, alpha, len(inference.sites)), each.curvature] for each in terms]
    index = pd.Index([each.name for each in terms], name="term")
    return pd.DataFrame(rows, index, ["estimate", "se", "lower", "upper", "p_curvature"], float)


def new_site(quantity: Quantity) -> tuple[float, float]:
    """The 95% posterior predictive interval, as a target without outcomes gets it.

    One at the estimate of tau alone is far too short where that is zero by chance.
    """
    if sites_behind(quantity) < 3:
        return np.nan, np.nan
    reach = multiplier(0.05) * quantity.new_se
    return quantity.new - reach, quantity.new + reach


def heterogeneity(inference: Inference) -> pd.DataFrame:
    rows = {
        q.name: [sites_behind(q), q.mean, q.tau, q.i2, *new_site(q), unit(q.name)]
        for q in inference.quantities
        if q.estimates
    }
    columns = ["sites", "mean", "sd", "i2", "lower", "upper", "unit"]
    return pd.DataFrame([*rows.values()], pd.Index(list(rows), name="term"), columns)


def unit(name: str) -> str:
    return _UNITS.get(name, "log odds per unit")


class CoefficientsMixin:
    """What a fit with a target and a fit of every site both report."""

    _pooled = False  # whether the numbers are the network's mean, and not the target's own

    def _numbers(self, purpose: str) -> Inference:
        raise NotImplementedError

    def _reported(self, purpose: str) -> Inference:
        """The numbers, with any warning that goes with them."""
        wording.tell_all(selection_warning(inference := self._numbers(purpose)))
        return inference

    def _contrasts(self) -> list[Contrast]:
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The log odds of a larger outcome, for one unit of each of the formula's columns.

        They are the target's own, or in a fit of every site the mean over sites. A measurement's
        effect may bend, and its entry is the average slope. Only an outcome of two values has an
        ``Intercept``. A column that is constant, or follows from the others, has NaN.
        """
        return table(self._reported("params"), self._pooled)["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of :attr:`params`, which allow for differences between sites."""
        return table(self._reported("bse"), self._pooled)["se"].rename(None)

    @property
    def nobs(self) -> int:
        """The patients with an outcome, at all the sites on which :attr:`params` rests."""
        return sum(self._numbers("nobs").patients)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for :attr:`params`, of level 1 - ``alpha``.

        As in statsmodels, the lower end is the column 0, and the upper end the column 1.
        """
        question_levels(alpha)
        rows = table(self._reported("conf_int()"), self._pooled, alpha)
        return rows[["lower", "upper"]].set_axis([0, 1], axis=1)

    @property
    def heterogeneity(self) -> pd.DataFrame:
        """How much the sites differ, and in what.

        The row ``(level)`` is the log odds of a larger outcome for one and the same average
        patient. ``(scale)`` is the log of the size of a site's errors, over the network's. The
        other rows are the slopes of :attr:`params`.

        ``sites``
            The number that could estimate it.
        ``mean``, ``sd``
            Its mean over sites, and its standard deviation between them, in the row's ``unit``.
        ``i2``
            I², from 0 to 1: the share of the variation in the sites' estimates beyond chance.
        ``lower``, ``upper``
            A 95% prediction interval for its value at a new site. This needs three sites.
        """
        if len((inference := self._reported("heterogeneity")).sites) < 2:
            raise MusciError(
                "heterogeneity needs two sites, and this fit rests on the outcomes of "
                f"{inference.sites[0]} alone."
            )
        return heterogeneity(inference)

    def effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """What each covariate does to the mean outcome, or to the risk, in the outcome's units.

        Each row compares the mean were all patients to have one value with the mean were all to
        have another: the upper against the lower quartile, or a level against the reference.
        These are associations, not causes.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            ``effect``, ``se``, ``lower`` and ``upper``, by ``covariate`` and ``contrast``.
        """
        question_levels(alpha)
        inference = self._reported("effects()")
        reach = multiplier(alpha, len(inference.sites) if self._pooled else 1)
        columns = ["covariate", "contrast", "effect", "se"]
        rows = pd.DataFrame(map(asdict, self._contrasts()), columns=columns).set_index(columns[:2])
        effect, se = rows["effect"], rows["se"]
        return rows.assign(lower=effect - reach * se, upper=effect + reach * se)
