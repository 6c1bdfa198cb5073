"""The numbers that a fit gives."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from musci._base import Array, MusciError, tell
from musci._data import table
from musci._data.outcome import Outcome
from musci._estimators.thresholds import Recalibration
from musci._learners import cautions
from musci._results import evaluation, leaning, plateaus, prediction, tables
from musci._results.analysis import Analysis
from musci._results.record import Record
from musci._settings import require_fraction


class BaseResults:
    def __init__(self, record: Record, analysis: Analysis | None = None) -> None:
        self._record, self._analysis = record, analysis

    @classmethod
    def _of(cls, analysis: Analysis, method: str) -> Self:
        record, network = analysis.record(method), analysis.network
        doubts = cautions.after_fit(analysis.settings, record.model, network.rows, network.target)
        record = replace(record, warnings=[*doubts, *record.warnings])
        for message in record.warnings:
            tell(message)
        return cls(record, analysis)

    def __repr__(self) -> str:
        return (
            f"<musci results: {self.method}, target {self._record.sites[0].label!r}, "
            f"alpha {self.alpha:g}, threshold {self.threshold:.4g}>"
        )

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
        """The estimated 1 - alpha quantile of the score: the paper's r."""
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
        """The values that each text column may take."""
        return {name: list(levels) for name, levels in self._record.seen.items()}

    @property
    def sites(self) -> pd.DataFrame:
        """A row for each site, the target first.

        ``observed``, ``missing`` and ``left_out`` count rows. ``effective_size`` is what the
        observed rows are worth once reweighted. ``threshold`` and ``threshold_se`` are what the
        site alone suggests, and ``discrepancy`` is its distance from the target's (the paper's
        chi). ``rating``, from 0 to 1, is how like the target the adaptive method finds the site.
        ``weight`` is its share in the threshold, and ``note`` says why.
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
        self, new: Any = None, alpha: float | None = None, *, ongoing: bool = False
    ) -> pd.DataFrame:
        """Prediction intervals for patients of the target.

        Parameters
        ----------
        new : DataFrame, optional
            New admissions. By default, the target's rows with a missing outcome, and under
            ``Surv()`` its unfinished stays, whose intervals begin no earlier than the time so far.
        alpha : float, optional
            By default, the fit's. Another value needs no refitting, and is rounded down to a
            multiple of 0.001 (0.0001 below 0.01). The score model and the sites' weights stay
            those tuned for the fit's alpha.
        ongoing : bool
            Under ``Surv()``, read the time so far of the unfinished stays among ``new``.

        Returns
        -------
        DataFrame
            ``prediction``, ``lower`` and ``upper``, with the index of the input. A row that lacks
            a covariate gets NaN.

        Examples
        --------
        >>> import musci
        >>> data = musci.datasets.paper_design()
        >>> results = musci.MuSCI("y ~ x + I(x**2)", data, site="site", target=0).fit()
        >>> results.predict({"x": [0.5]}, alpha=0.2).round()
           prediction  lower  upper
        0         3.0    1.0    4.0
        """
        alpha = self._alpha(alpha)
        intervals = self._prepare(new, [alpha], ongoing).at(alpha)
        self._warn_of_ceiling([alpha])
        if self._record.description.side != "lower" and np.isfinite(
            self._record.thresholds.at(alpha)
        ):
            self._warn_of_follow_up(intervals["upper"].to_numpy(), "upper ends")
        return intervals

    def quantiles(
        self, levels: float | Sequence[float], new: Any = None, *, ongoing: bool = False
    ) -> pd.DataFrame:
        """Quantiles of each patient's outcome, calibrated for the same population as the intervals.

        The quantile at 0.9 is the upper bound that ``side="upper"`` gives at ``alpha=0.1``.

        Parameters
        ----------
        levels : float or sequence of float
            Each strictly between 0 and 1.
        new, ongoing : optional
            As for :meth:`predict`.

        Returns
        -------
        DataFrame
            A column for each level, and the rows of :meth:`predict`.

        Examples
        --------
        >>> import musci
        >>> data = musci.datasets.paper_design()
        >>> results = musci.MuSCI("y ~ x + I(x**2)", data, site="site", target=0).fit()
        >>> results.quantiles([0.1, 0.5, 0.9], {"x": [0.5]}).round()
           0.1  0.5  0.9
        0  1.0  3.0  4.0
        """
        wanted = list(np.ravel(np.asarray(levels, dtype=object)))
        for level in wanted or [levels]:
            require_fraction("Each of levels", level)
        wanted = [float(level) for level in wanted]
        recalibration = self._recalibration("quantiles()")
        predictions = self._prepare(new, [], ongoing)
        for message in leaning.of_quantiles(recalibration, wanted):
            tell(message)
        values = predictions.forecast(lambda own: [own.quantile(p) for p in wanted], len(wanted))
        self._warn_of_follow_up(
            values[np.subtract(1, wanted) >= recalibration.least_tail], "quantiles"
        )
        return pd.DataFrame(values.T, predictions.index, wanted)

    def probability(
        self,
        new: Any = None,
        *,
        above: float | None = None,
        below: float | None = None,
        ongoing: bool = False,
    ) -> pd.Series:
        """Each patient's chance of an outcome beyond a value, from the same distribution.

        Parameters
        ----------
        new, ongoing : optional
            As for :meth:`predict`.
        above, below : float
            Give one. ``above=14`` is more than 14, and ``below=14`` is at most 14.

        Returns
        -------
        Series
            For the rows of :meth:`predict`.

        Examples
        --------
        >>> import musci
        >>> data = musci.datasets.paper_design()
        >>> results = musci.MuSCI("y ~ x + I(x**2)", data, site="site", target=0).fit()
        >>> results.probability({"x": [0.1, 0.5]}, above=2.75).round(1).tolist()
        [0.0, 0.5]
        """
        value = below if above is None else above
        if (above is None) == (below is None):
            raise MusciError("Give either above= or below=, such as probability(above=14).")
        if (
            not isinstance(value, Real)
            or isinstance(value, bool)
            or np.isnan(limit := float(value))
        ):
            raise MusciError(f"above= and below= take one number; got {value!r}.")
        recalibration = self._recalibration("probability()")
        predictions = self._prepare(new, [], ongoing)
        for message in leaning.of_chances(recalibration, self._record.model, limit):
            tell(message)
        (chances,) = predictions.forecast(lambda own: own.above(limit), 1)
        return pd.Series(
            1 - chances if above is None else chances, predictions.index, name="probability"
        )

    def with_method(self, method: str) -> Self:
        """The results of another method on the same folds, reusing what is already fitted."""
        return self._of(self._rows_at_hand("with_method()"), method)

    def compare(self) -> pd.DataFrame:
        """Every method on the same folds.

        Returns
        -------
        DataFrame
            For each method its ``threshold``, ``threshold_se``, ``effective_size``,
            ``target_weight``, and the mean ``width`` over the population calibrated for.
            ``adaptive`` and ``pooled`` have their own score models, so compare them by width.
            A method that cannot be used has NaN, and a ``note`` that says why.
        """
        return tables.comparison(self._rows_at_hand("compare()"))

    def leave_one_out(self) -> pd.DataFrame:
        """The ``threshold`` with each source left out in turn, and the ``change`` that makes.

        The score model stays as it is, except under ``pooled``, which is fitted again.
        """
        return tables.leave_one_out(self._record, self._rows_at_hand("leave_one_out()"))

    def evaluate(
        self,
        labelled: Any = None,
        by: str | None = None,
        *,
        bins: int | Sequence[float] | None = None,
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """Coverage, width and interval score.

        Parameters
        ----------
        labelled : DataFrame, optional
            Rows of the target whose outcome is known, and was not used in the fit. Without them,
            the figures are cross-validated on the target's observed rows and reweighted to its
            missing ones. That assumes outcomes are missing at random and so cannot test it; it
            is most telling with ``by``.
        by : str, optional
            A column to group by. A number with more than ten values is cut into fifths.
        bins : int or sequence of float, optional
            How many equally filled bins of ``by`` to use, or their edges.
        alpha : float, optional
            By default, the fit's.

        Returns
        -------
        DataFrame
            ``rows``, ``coverage`` with its 95% interval (``coverage_low``, ``coverage_high``), the
            mean ``width``, and the mean ``interval_score`` (Winkler's; lower is better).

        Examples
        --------
        >>> import musci
        >>> data = musci.datasets.paper_design(1000)
        >>> results = musci.MuSCI("y ~ x + I(x**2)", data, site="site", target=0).fit()
        >>> new = musci.datasets.paper_design(complete=True, random_state=1).query("site == 0")
        >>> results.evaluate(new)["coverage"].round(1).tolist()
        [0.9]
        """
        alpha, record = self._alpha(alpha), self._record
        if labelled is None:
            analysis = self._rows_at_hand("evaluate() without labelled rows")
            frame, cases = (
                analysis.network.target_frame,
                evaluation.held_out_cases(record, analysis, alpha),
            )
        else:
            frame = table.as_frame(labelled)
            predictions = prediction.prepare(record, frame)
            prediction.warn_of(predictions, frame, [alpha])
            if self._analysis is not None:
                evaluation.warn_if_reused(record, self._analysis, frame)
            cases = evaluation.labelled_cases(predictions, frame, alpha)
        self._warn_of_ceiling([alpha])
        groups = None if by is None else table.column(frame, by)
        return evaluation.tabulate(cases, groups, bins, alpha, record.description.side)

    def sensitivity(
        self,
        gamma: float | Sequence[float] = (1, 1.5, 2),
        new: Any = None,
        *,
        alpha: float | None = None,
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
            By default, the target's rows with a missing outcome.
        alpha : float, optional
            By default, the fit's.

        Returns
        -------
        DataFrame
            The rows of :meth:`predict` for each gamma in turn, with columns ``gamma`` and
            ``threshold`` added.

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
        alpha = self._alpha(alpha)
        alphas = [max(alpha / g, 1 - g * (1 - alpha)) for g in gammas]
        predictions = self._prepare(new, alphas, False)
        self._warn_of_ceiling(alphas)
        for message in plateaus.unmoved(self._record.thresholds, gammas, alphas):
            tell(message)
        return pd.concat(
            predictions.at(a).assign(gamma=float(g), threshold=float(self._record.thresholds.at(a)))
            for g, a in zip(gammas, alphas, strict=True)
        )

    def _prepare(self, new: Any, alphas: list[float], ongoing: bool) -> prediction.Predictions:
        frame, outcome = self._rows(new), self._record.outcome
        if ongoing and outcome.event is None:
            raise MusciError("ongoing=True needs a fit whose formula begins Surv(time, event).")
        predictions = prediction.prepare(self._record, frame, ongoing or new is None)
        prediction.warn_of(predictions, frame, alphas)
        if new is not None and not ongoing and (count := _unfinished(outcome, frame)):
            tell(
                f"{count:,} of these stays are unfinished, but are predicted as on admission. To "
                "allow for the time so far, pass ongoing=True, or --ongoing on the command line."
            )
        return predictions

    def _recalibration(self, purpose: str) -> Recalibration:
        if (found := self._record.thresholds.recalibration) is None:
            raise MusciError(
                f"{purpose} needs score='distribution', the default under method='adaptive', and "
                f"this fit has score={self._record.description.score!r}. Fit again with it."
            )
        return found

    def _warn_of_follow_up(self, values: Array, what: str) -> None:
        for message in leaning.past_follow_up(self._record.model, values, what):
            tell(message)

    def _warn_of_ceiling(self, alphas: list[float]) -> None:
        for message in plateaus.at_ceiling(self._record.thresholds, alphas):
            tell(message)

    def _alpha(self, alpha: float | None) -> float:
        if alpha is None:
            return self.alpha
        require_fraction("alpha", alpha)
        return float(alpha)

    def _rows(self, new: Any) -> pd.DataFrame:
        if new is not None:
            return table.as_frame(new)
        network = self._rows_at_hand("Predicting without new rows").network
        cut = self._record.outcome.censored(network.target_frame)
        return network.target_frame[network.target_missing | (False if cut is None else cut)]

    def _rows_at_hand(self, purpose: str) -> Analysis:
        if self._analysis is None:
            raise MusciError(
                f"{purpose} needs the target's rows, and a saved fit holds none. "
                "Pass the rows if the call takes them, or fit again from the data."
            )
        return self._analysis


def _unfinished(outcome: Outcome, frame: pd.DataFrame) -> int:
    """New admissions need no time or event, so whatever those columns hold is no error."""
    with suppress(MusciError):
        return 0 if (cut := outcome.censored(frame)) is None else int(cut.sum())
    return 0
