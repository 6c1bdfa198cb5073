"""One target's results, as far as the reports read them.

``musci.Results`` adds the rest. It imports the reports, so they cannot import it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from musci._base import MusciError, are, tell
from musci._data import dates, table
from musci._data.events import AS_OF
from musci._data.outcome import Outcome
from musci._learners import checks
from musci._parallel import one_thread
from musci._results import (
    coefficients,
    coverage_warnings,
    effects,
    evaluation,
    prediction,
    risks,
    tables,
)
from musci._results.analysis import Analysis
from musci._results.coefficients import CoefficientsMixin
from musci._results.record import Contrast, Effect, Headline, Inference, Record
from musci._results.recording import record_of
from musci._results.ward import Ward, targets_rows
from musci._results.wording import tell_all
from musci._scores.interface import Recalibration
from musci._settings import question_levels, require_fraction


class BaseResults(CoefficientsMixin):
    """``_record`` is what a saved fit holds, and ``_analysis`` has the rows unless it is one."""

    _later = False  # whether the record has the as_of of new rows, and not the fit's

    def __init__(self, record: Record, analysis: Analysis | None = None) -> None:
        stay = record.outcome.stay
        if analysis and stay and stay.whole_days and stay.as_of is not None:
            stay = replace(stay, gone=prediction.share_gone(record, analysis.network.target_frame))
            record = replace(record, outcome=replace(record.outcome, stay=stay))
        self._record, self._analysis = record, analysis

    @classmethod
    def _of(cls, analysis: Analysis, method: str) -> Self:
        """Fit by ``method``, and give the fit's warnings."""
        analysis.keep_score_of(method)
        record, network = record_of(analysis, method), analysis.network
        about_learners = checks.learner_warnings(
            analysis.settings, record.model, network.rows, network.target
        )
        record = replace(record, warnings=[*about_learners, *record.warnings])
        tell_all(record.warnings)
        return cls(record, analysis)

    def __repr__(self) -> str:
        what = f"alpha {self.alpha:g}, threshold {self.threshold:.4g}"
        if risks.gives_risks(self._record):
            what = f"risk of {risks.event(self._record.outcome)}"
        return f"<musci results: {self.method}, target {self._record.sites[0].label!r}, {what}>"

    @property
    def method(self) -> str:
        """The method that was fitted."""
        return self._record.description.method

    @property
    def alpha(self) -> float:
        """The share of outcomes that the intervals are meant to miss."""
        return self._record.description.alpha

    @property
    def threshold(self) -> float:
        """The estimated 1 - alpha quantile of the score: the paper's r.

        Under ``score="distribution"`` it is half the distance between the quantile residuals of
        an interval's two ends, and 1.64 if the model's own 90% interval is right.
        """
        return float(self._record.thresholds.at(self.alpha))

    @property
    def threshold_se(self) -> float:
        """The threshold's approximate standard error, given the score model."""
        return self._record.threshold_se if np.isfinite(self.threshold) else np.inf

    @property
    def columns(self) -> list[str]:
        """The columns that :meth:`predict` needs."""
        return self._record.design.columns

    @property
    def levels(self) -> dict[str, list[str]]:
        """The values that each text column may take. A code may take new ones too."""
        record = self._record
        terms = zip(record.design.codes, record.codes.terms if record.codes else (), strict=True)
        known = {name: term.levels for name, term in terms}
        return {name: list(levels) for name, levels in (known | record.seen).items()}

    @property
    def sites(self) -> pd.DataFrame:
        """A row for each site, the target first.

        A patient's *score* says how far the outcome lies from what the model expected, and the
        *threshold* is the score that the intervals just reach.

        ``role``
            ``"target"`` or ``"source"``.
        ``observed``, ``missing``
            The rows with and without an outcome. An unfinished stay counts as observed. A count
            that a site withheld is NA.
        ``left_out``
            The rows that were not used, for a missing covariate or a level too rare to share.
        ``effective_size``
            The number of equally weighted patients that the observed rows are worth, once they
            are reweighted to resemble the patients to be predicted.
        ``threshold``, ``threshold_se``
            The threshold that this site's errors alone suggest for those patients, and its
            standard error. Under ``score="distribution"``, a source's is the target's own, scaled
            to the size of that source's errors. NaN if the site has none.
        ``discrepancy``
            The distance from that threshold to the target's: the paper's chi.
        ``rating``
            Under ``adaptive``, from 0 to 1: near 1 if chance explains how the site's errors differ
            from the target's, and near 0 if it does not. Under ``score="distribution"`` it
            compares the size of the errors, and does not set the weight.
        ``weight``
            The site's share in the target's fitted level and slopes; the weights sum to 1. Under
            the other scores, and in a fit saved by release 0.2.0, its share in the threshold.
        ``note``
            The rating in words, or why the site was not used, and anything that it withheld.
        """
        return tables.sites(self._record)

    @property
    def balance(self) -> pd.DataFrame:
        """Each site's covariate means against the target population's, around reweighting.

        The index is the site and the term. ``before`` and ``after`` are differences in units of
        the target's standard deviation.
        """
        return tables.balance(self._record)

    def predict(
        self,
        new: Any = None,
        alpha: float | None = None,
        *,
        ongoing: bool = False,
        as_of: Any = None,
    ) -> pd.DataFrame:
        """Prediction intervals for patients of the target.

        Parameters
        ----------
        new : DataFrame, optional
            New admissions. By default, the target's rows with a missing outcome, and under
            ``Surv()`` or ``Stay()`` its unfinished stays, whose intervals begin no earlier than
            the time so far.
        alpha : float, optional
            By default, the fit's. Another value needs no refitting; its threshold is that of the
            next lower multiple of 0.001 (0.0001 below 0.01). The model and the sites' weights
            stay those of the fit.
        ongoing : bool
            Under ``Surv()``, read the time so far of the unfinished stays among ``new``.
        as_of : str or datetime, optional
            Under ``Stay()``, when ``new`` was extracted. It implies ``ongoing``.

        Returns
        -------
        DataFrame
            ``prediction``, ``lower`` and ``upper``, with the index of the input. A row that lacks
            a covariate gets NaN. Under ``score="distribution"``, ``prediction`` is the mean on the
            outcome's own scale, which for a yes-or-no outcome is the risk, and a two-sided
            interval has equal tails.

        Examples
        --------
        >>> import musci
        >>> data = musci.datasets.paper_design()
        >>> results = musci.MuSCI("y ~ x + I(x**2)", data, site="site", target=0).fit()
        >>> results.predict({"x": [0.56]}, alpha=0.3).round()
           prediction  lower  upper
        0         3.0    2.0    4.0
        """
        alpha, record = self._alpha(alpha), self._record
        intervals = self._for(new, as_of)._prepare(new, [alpha], ongoing or bool(as_of)).at(alpha)
        tell_all(coverage_warnings.at_ceiling(record.thresholds, [alpha]))
        ends = intervals[["lower", "upper"]].to_numpy()
        tell_all(coverage_warnings.past_limits(record, ends, "intervals"))
        if record.description.side != "lower" and np.isfinite(record.thresholds.at(alpha)):
            tell_all(coverage_warnings.past_follow_up(record.model, ends[:, 1], "upper ends"))
        return intervals

    def probability(
        self,
        new: Any = None,
        *,
        above: float | str | None = None,
        below: float | str | None = None,
        ongoing: bool = False,
        as_of: Any = None,
    ) -> pd.Series:
        """Each patient's chance of an outcome beyond a value, from the same distribution.

        Parameters
        ----------
        new, ongoing, as_of : optional
            As for :meth:`predict`.
        above, below : float or str
            Give one. ``above=14`` is more than 14, and ``below=14`` is at most 14. For an ordered
            scale, give a label or its code. A stay counts from admission; for beds, use
            :meth:`occupancy`.

        Returns
        -------
        Series
            For the rows of :meth:`predict`.

        Examples
        --------
        >>> import musci
        >>> data = musci.datasets.paper_design()
        >>> results = musci.MuSCI("y ~ x + I(x**2)", data, site="site", target=0).fit()
        >>> results.probability({"x": [0.1, 0.9]}, above=2.75).round().tolist()
        [0.0, 1.0]
        """
        if (above is None) == (below is None):
            raise MusciError("Give either above= or below=, such as probability(above=14).")
        limit = self._limit(below if above is None else above)
        recalibration = self._recalibration("probability()")
        predictions = self._for(new, as_of)._prepare(new, [], ongoing or bool(as_of))
        tell_all(coverage_warnings.probability_warnings(recalibration, self._record.model, limit))
        (chances,) = predictions.forecast(lambda forecast: forecast.above(limit), 1)
        chances = 1 - chances if above is None else chances
        return pd.Series(chances, predictions.index, name="probability")

    def sensitivity(
        self,
        gamma: float | Sequence[float] = (1, 1.5, 2),
        new: Any = None,
        *,
        alpha: float | None = None,
        ongoing: bool = False,
    ) -> pd.DataFrame:
        """Intervals that keep their coverage if outcomes are not missing at random.

        Suppose that a patient's outcome multiplies the odds of being missing, given the
        covariates, by a factor between 1 / gamma and gamma. An interval that misses with
        probability a under missingness at random then misses with probability at most
        min(gamma a, 1 - (1 - a) / gamma). These intervals take the a that makes this alpha.
        A warning says when the target has too few outcomes for them to widen with gamma.

        Parameters
        ----------
        gamma : float or sequence of float
            One or more factors, each at least 1.
        new : DataFrame, optional
            By default, the rows of :meth:`predict`.
        alpha : float, optional
            By default, the fit's.
        ongoing : bool
            As for :meth:`predict`.

        Returns
        -------
        DataFrame
            The rows of :meth:`predict` for each gamma in turn, with columns ``gamma`` and
            ``threshold`` added. For a yes-or-no outcome, the risk then lies between ``risk_low``
            and ``risk_high``.

        Examples
        --------
        >>> import musci
        >>> data = musci.datasets.paper_design()
        >>> results = musci.MuSCI("y ~ x + I(x**2)", data, site="site", target=0).fit()
        >>> table = results.sensitivity([1, 2], {"x": [0.5]})
        >>> (table["upper"] - table["lower"]).is_monotonic_increasing
        True
        """
        gammas = list(np.atleast_1d(np.asarray(gamma, dtype=object)))
        if not gammas or not all(isinstance(g, Real) and 1 <= float(g) < np.inf for g in gammas):
            raise MusciError(f"gamma must be one or more numbers of at least 1; got {gamma!r}.")
        alpha, thresholds = self._alpha(alpha), self._record.thresholds
        alphas = [max(alpha / g, 1 - g * (1 - alpha)) for g in gammas]
        predictions = self._prepare(new, alphas, ongoing)
        tell_all(coverage_warnings.at_ceiling(thresholds, alphas))
        tell_all(coverage_warnings.same_threshold(thresholds, gammas, alphas))
        intervals = pd.concat(
            predictions.at(a).assign(gamma=float(g), threshold=float(thresholds.at(a)))
            for g, a in zip(gammas, alphas, strict=True)
        )
        if risks.gives_risks(self._record):
            ends = risks.bounds(intervals["prediction"].to_numpy(), intervals["gamma"].to_numpy())
            intervals["risk_low"], intervals["risk_high"] = ends
        return intervals

    # Reading the rows and the options of a call.

    def _at(self, as_of: Any) -> Self:
        """The same results, for the rows of an extract taken at ``as_of``."""
        other = copy(self)
        other._record = replace(self._record, outcome=self._record.outcome.at(as_of))
        other._later = True
        return other

    def _for(self, new: Any, as_of: Any) -> Self:
        """New rows have their own ``as_of``, and the fit's rows have the fit's."""
        if new is not None:
            return self if self._later and as_of is None else self._at(as_of)
        if as_of is not None and self._record.outcome.at(as_of).stay != self._record.outcome.stay:
            raise MusciError("as_of= is the time of a later extract, so pass its rows as well.")
        return self

    def _prepare(self, new: Any, alphas: list[float], ongoing: bool) -> prediction.Predictions:
        frame, outcome = self._rows(new), self._record.outcome
        if ongoing and outcome.event is None:
            raise MusciError(
                "ongoing=True needs a fit whose formula begins Surv(time, event) or Stay()."
            )
        if new is not None and ongoing:
            self._warn_of_as_of(frame)
        predictions = prediction.prepare_and_warn(
            self._record, frame, alphas, ongoing or new is None
        )
        if new is not None and not ongoing and (many := _unfinished(outcome, frame)):
            remedy = "ongoing=True, or --ongoing on the command line"
            if outcome.stay:
                remedy = "their own as_of=, or --as-of with --load, or --new-as-of with --new"
            tell(
                f"{many:,} of these stays {are(many)} unfinished, but {are(many)} predicted as on "
                f"admission. To allow for the time so far, pass {remedy}."
            )
        return predictions

    def _labelled(
        self, labelled: Any, alphas: list[float]
    ) -> tuple[prediction.Predictions, pd.DataFrame]:
        """Rows to judge by. They are predicted as on admission, unfinished or not."""
        frame = self._record.outcome.with_dates(table.as_frame(labelled))
        self._warn_of_as_of(frame)
        predictions = prediction.prepare_and_warn(self._record, frame, alphas)
        if self._analysis is not None:
            evaluation.warn_if_reused(self._record, self._analysis, frame)
        return predictions, frame

    def _evaluation(
        self, labelled: Any, by: str | None, bins: Any, alpha: float | None
    ) -> pd.DataFrame:
        """The table of ``evaluate``, with the columns that only the plots show."""
        alpha, record = self._alpha(alpha), self._record
        if labelled is None:
            analysis = self._rows_at_hand("evaluate() without labelled rows")
            frame = analysis.network.target_frame
            cases = evaluation.held_out_cases(analysis, self.method, alpha)
        else:
            predictions, frame = self._labelled(labelled, [alpha])
            cases = evaluation.labelled_cases(predictions, frame, alpha)
        tell_all(coverage_warnings.at_ceiling(record.thresholds, [alpha]))
        groups = None if by is None else table.column(frame, by)
        return evaluation.tabulate(cases, groups, bins, alpha, record.description.side)

    def _require_extract(self, purpose: str, new: Any, as_of: Any) -> None:
        if (stay := self._record.outcome.stay) is None:
            raise MusciError(
                f"{purpose} needs each stay's dates. Fit a formula that begins "
                f"Stay(admitted, discharged), and give the time of the extract with {AS_OF}."
            )
        self._recalibration(purpose)
        if new is None:
            self._rows_at_hand(f"{purpose} without new rows")
        if as_of is None and (new is not None or stay.as_of is None):
            whose = "the model" if new is None else "these rows"
            raise MusciError(f"{purpose} needs the time of the extract. Give {whose} {AS_OF}.")

    def _ward(self, purpose: str, new: Any, as_of: Any) -> Ward:
        self._require_extract(purpose, new, as_of)
        record = self._for(new, as_of)._record
        if new is None:
            return Ward(record, self._rows_at_hand(purpose).network.target_frame)
        fitted = None if self._analysis is None else self._analysis.network.target_frame
        return Ward(record, targets_rows(record, new), fitted)

    def _recalibration(self, purpose: str) -> Recalibration:
        if (recalibration := self._record.thresholds.recalibration) is None:
            raise MusciError(f"{purpose} {coefficients.needs_distribution(self._record)}")
        return recalibration

    def _alpha(self, alpha: float | None) -> float:
        if alpha is None:
            return self.alpha
        require_fraction("alpha", alpha)
        if alpha != self.alpha:  # the fit has questioned its own
            question_levels(alpha)
        return float(alpha)

    def _limit(self, value: Any) -> float:
        if isinstance(value, str) and self._record.outcome.labels:
            return self._record.outcome.code(value)
        if not isinstance(value, Real) or isinstance(value, bool) or np.isnan(float(value)):
            raise MusciError(f"above= and below= take one number; got {value!r}.")
        return float(value)

    def _rows(self, new: Any) -> pd.DataFrame:
        if new is not None:
            return table.as_frame(new)
        network = self._rows_at_hand("Predicting without new rows").network
        return network.target_frame[network.recipe.outcome.wanted(network.target_frame)]

    def _rows_at_hand(self, purpose: str) -> Analysis:
        if self._analysis is None:
            raise MusciError(
                f"{purpose} needs the target's rows, and a saved fit holds none. "
                "Pass the rows if the call takes them, or fit again from the data."
            )
        return self._analysis

    def _warn_of_as_of(self, frame: pd.DataFrame) -> None:
        """A call that takes no ``as_of`` reads new rows with the fit's."""
        outcome = self._record.outcome
        as_of = None if self._later or not outcome.stay else outcome.stay.as_of
        if as_of is not None and _unfinished(outcome, frame):
            tell(f"The time so far is counted up to the fit's as_of, {dates.show(as_of)}.")

    # What is worked out only when it is asked for.

    def _numbers(self, purpose: str) -> Inference:
        if self._inference is None:
            reason = coefficients.obstacle(self._record, self._analysis)
            raise MusciError(f"Cannot give {purpose}: {reason}")
        return self._inference

    def _beside(self, methods: Iterable[str]) -> list[Record]:
        """This fit, then that of each of the other ``methods`` that the rows at hand allow."""
        if (analysis := self._analysis) is None:
            return [self._record]
        others = [m for m in methods if m != self.method and not analysis.obstacle(m)]
        for message in analysis.cautions(*others):
            tell(message)
        return [self._record, *(record_of(analysis, method) for method in others)]

    def _contrasts(self) -> list[Contrast]:
        if self._own_contrasts is None:
            raise MusciError(
                "Cannot give effects(): a saved fit of every site keeps only the network's. Save "
                "this site's fit by itself, or fit again from the data."
            )
        return self._own_contrasts

    @cached_property
    def _own_contrasts(self) -> list[Contrast] | None:
        if self._analysis is None or self._inference is None:
            return self._record.contrasts
        return effects.contrasts([(self._record, self._analysis)], pooled=False)

    @cached_property
    def _inference(self) -> Inference | None:
        if self._analysis is None or coefficients.obstacle(self._record, self._analysis):
            return self._record.inference
        network, fitted = self._analysis.network, self._analysis.estimate(self.method).fitted
        assert fitted is not None
        with one_thread():
            slopes, sites = coefficients.slopes_in(fitted)
        named = [network.target if site is None else site for site in sites]
        return coefficients.inference(slopes, named, network.names, network.target)

    @cached_property
    def _headline(self) -> Headline | None:
        """It costs one prediction and no fitting. A fit saved in format 1 has none."""
        if self._analysis is None:
            return self._record.headline
        return tables.headline(self._record, self._analysis.network)

    @cached_property
    def _effects(self) -> list[Effect] | None:
        if self._analysis is None:
            return self._record.effects
        return effects.partial_dependence(self._record, self._analysis.network)

    @cached_property
    def _summarised(self) -> Record:
        """The record with a summary's numbers, which take a fit of the target alone."""
        if self._analysis is None:
            return self._record
        gain = tables.borrowing_gain(self._record, self._analysis)
        return replace(self._record, inference=self._inference, headline=self._headline, gain=gain)

    @cached_property
    def _described(self) -> Record:
        """With the covariates' effects too, which take longer than the fit."""
        return replace(self._summarised, effects=self._effects)


def _unfinished(outcome: Outcome, frame: pd.DataFrame) -> int:
    """New admissions need no time or event, so whatever those columns hold is no error."""
    with suppress(MusciError):
        return int(outcome.unfinished(frame).sum())
    return 0
