"""The results as far as they are numbers, with those that only a summary needs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Self

from musci._base import tell
from musci._learners import learner_checks
from musci._results import effects, headlines
from musci._results.analysis import Analysis
from musci._results.gain import of_borrowing
from musci._results.interface.answers import AnswersMixin
from musci._results.interface.diagnostics import DiagnosticsMixin
from musci._results.record import Effect, Headline, Record
from musci._results.recording import record_of


class Results(AnswersMixin, DiagnosticsMixin):
    """``musci.Results`` before it gains reports and files, which read it and so come later."""

    @classmethod
    def _of(cls, analysis: Analysis, method: str) -> Self:
        analysis.keep_score_of(method)
        record, network = record_of(analysis, method), analysis.network
        doubts = learner_checks.after_fit(
            analysis.settings, record.model, network.rows, network.target
        )
        record = replace(record, warnings=[*doubts, *record.warnings])
        for message in record.warnings:
            tell(message)
        return cls(record, analysis)

    def with_method(self, method: str) -> Self:
        """The results of another method on the same folds, reusing what is already fitted.

        They have this fit's score. If the method cannot use it, a warning names theirs.
        """
        analysis = self._rows_at_hand("with_method()")
        found = self._of(analysis, method)
        if (score := found._record.description.score) != (own := self._record.description.score):
            tell(f"With method={method!r} these results have score={score!r}, and not {own!r}.")
        return found

    @cached_property
    def _headline(self) -> Headline | None:
        """It costs one prediction and no fitting. A fit saved in format 1 has none."""
        if self._analysis is None:
            return self._record.headline
        return headlines.headline(self._record, self._analysis.network)

    @cached_property
    def _effects(self) -> list[Effect] | None:
        if self._analysis is None:
            return self._record.effects
        return effects.of_covariates(self._record, self._analysis.network)

    @cached_property
    def _described(self) -> Record:
        """The record with all that a summary shows, which takes a fit of the target alone."""
        if self._analysis is None:
            return self._record
        gain = of_borrowing(self._analysis, self.method)
        return replace(self._record, headline=self._headline, gain=gain, effects=self._effects)
