"""The numbers that a fit gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from musci._base import MusciError, tell
from musci._data import table
from musci._learners import cautions
from musci._results import evaluation, plateaus, prediction, tables
from musci._results.live import Live
from musci._results.record import Record
from musci._settings import require_fraction


class Fit:
    def __init__(self, record: Record, live: Live | None = None) -> None:
        self._record, self._live = record, live

    @classmethod
    def _of(cls, live: Live, method: str) -> Self:
        record, network = live.record(method), live.network
        doubts = cautions.after_fit(live.settings, record.model, network.rows, network.target)
        record = replace(record, warnings=[*doubts, *record.warnings])
        for message in record.warnings:
            tell(message)
        return cls(record, live)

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

    def predict(self, new: Any = None, alpha: float | None = None) -> pd.DataFrame:
        """Prediction intervals for patients of the target.

        Parameters
        ----------
        new : DataFrame, optional
            By default, the target's rows with a missing outcome.
        alpha : float, optional
            By default, the fit's. Another value needs no refitting, and is rounded down to a
            multiple of 0.001 (0.0001 below 0.01). The score model and the sites' weights stay
            those tuned for the fit's alpha.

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
        alpha, frame = self._alpha(alpha), self._rows(new)
        predictions = prediction.prepare(self._record, frame)
        prediction.warn_of(predictions, frame, [alpha])
        self._warn_of_ceiling([alpha])
        return predictions.at(alpha)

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
            live = self._rows_at_hand("evaluate() without labelled rows")
            frame, cases = live.network.target_frame, evaluation.held_out_cases(record, live, alpha)
        else:
            frame = table.as_frame(labelled)
            predictions = prediction.prepare(record, frame)
            prediction.warn_of(predictions, frame, [alpha])
            if self._live is not None:
                evaluation.warn_if_reused(record, self._live, frame)
            cases = evaluation.labelled_cases(record, frame, predictions.at(alpha), record.groups)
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
        alpha, frame = self._alpha(alpha), self._rows(new)
        alphas = [max(alpha / g, 1 - g * (1 - alpha)) for g in gammas]
        predictions = prediction.prepare(self._record, frame)
        prediction.warn_of(predictions, frame, alphas)
        self._warn_of_ceiling(alphas)
        for message in plateaus.unmoved(self._record.thresholds, gammas, alphas):
            tell(message)
        return pd.concat(
            predictions.at(a).assign(gamma=float(g), threshold=float(self._record.thresholds.at(a)))
            for g, a in zip(gammas, alphas, strict=True)
        )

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
        return network.target_frame[network.target_missing]

    def _rows_at_hand(self, purpose: str) -> Live:
        if self._live is None:
            raise MusciError(
                f"{purpose} needs the target's rows, and a saved fit holds none. "
                "Pass the rows if the call takes them, or fit again from the data."
            )
        return self._live
