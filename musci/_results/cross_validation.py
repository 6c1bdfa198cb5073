"""Internal-external cross-validation: hide some of a site's outcomes, and predict them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from musci._base import Array, MusciError
from musci._data.learner_frames import Names
from musci._data.network import Counts, Network
from musci._data.rows import Rows, stacked
from musci._estimators.estimate import Estimate
from musci._model.columns import Expansion, expansion_for
from musci._patients import patients_in, renumbered
from musci._results import prediction, risks
from musci._results.analysis import Analysis
from musci._results.evaluation import completed_stays, quantile_residuals
from musci._results.prediction import Predictions
from musci._results.record import Description, Record
from musci._results.recording import record_of
from musci._settings import Settings
from musci._sites.carrier import Asked, InMemory, Memory, Remembering, once
from musci._sites.messages import SummaryRequest
from musci._sites.source import FEWEST_OUTCOMES, Source
from musci._sites.summaries import column_spreads

RIVALS = ("alone", "pooled")
FEWEST_JUDGED = 10  # patients; fewer give no usable standard error
_STREAM = 3  # keeps this draw independent of the others from the same seed


@dataclass(frozen=True)
class Judged:
    """A site's hidden outcomes, beside what was predicted without them."""

    y: Array  # (rows, draws): an unfinished stay has several whole ones
    predicted: dict[str, Array]  # (3, rows), for "model" and each rival; NaN if it cannot serve
    patients: Array | None
    finished: float  # the share of the stays that have ended
    description: Description
    gives_risks: bool
    left_out: int  # outcomes whose rows lack a covariate
    warnings: list[str]
    folds: Array | None = None  # the fit that predicted each row


@dataclass(frozen=True)
class _SameCurves(Remembering):
    """Asks for the same curves whichever site is judged, so that each source is summarised once.

    The curves' centres and widths come from covariates alone. Under two passes the request also
    holds the first pass's estimate, so it is left as the fit drew it up.
    """

    expansion: Expansion | None = None

    def settle(self, kind: type[Asked], drafts: dict[str, Any]) -> dict[str, Any]:
        first = next(iter(drafts.values()), None)
        if self.expansion is not None and isinstance(first, SummaryRequest) and first.near is None:
            return dict.fromkeys(drafts, SummaryRequest(self.expansion))
        return drafts


@dataclass
class CrossValidation:
    """Called with each site's network in turn. It keeps the work that the sites have in common.

    If ``outcomes`` is None, a fold is hidden at every site at once, so that one meta-analysis and
    one pooled fit serve them all. Otherwise the other sites keep all of their outcomes.
    """

    formula: str
    site: str
    method: str
    outcomes: int | None
    _shared: Remembering = field(default_factory=lambda: Remembering({}))
    _memories: dict[int, Memory] = field(default_factory=dict)  # by fold

    def __call__(self, network: Network, settings: Settings, _: Memory) -> Judged:
        settings, name = replace(settings, names=Names.of(network)), network.target
        given = [network.rows[site] for site in sorted(network.rows)]
        seen, versions = once(
            self._shared, "rows", given, partial(self._versions, network, settings)
        )
        target, folds = seen[name], self._folds(seen[name], settings)
        self._require_enough(target, folds >= 0)
        fits, warnings = {}, list(network.warnings)
        for fold in np.unique(folds[folds >= 0]).tolist():
            rows = versions[fold] if versions else seen | {name: _hidden(target, folds == fold)}
            analysis = self._analysis(_with_rows(network, rows), settings, given, fold)
            record = record_of(analysis, self.method)
            warnings += [*analysis.cautions(self.method), *analysis.estimate(self.method).cautions]
            fits[fold] = {"model": record} | self._rivals(analysis, record, settings, fold)
        judged, folds = target.take(folds >= 0), folds[folds >= 0]
        predictions, predicted = {}, {}
        for who in ("model", *RIVALS):
            predicted[who] = np.full((3, len(folds)), np.nan)
            if all(who in fit for fit in fits.values()):
                predictions[who] = _predictions(
                    {at: fit[who] for at, fit in fits.items()}, judged, folds
                )
                predicted[who] = predictions[who].at(settings.alpha).to_numpy().T
        return Judged(
            _outcomes(judged, predictions["model"]),
            predicted,
            judged.groups,
            1.0 if judged.censored is None else float(1 - judged.censored.mean()),
            record.description,
            risks.gives_risks(record),
            int((~network.target_missing & ~network.target_complete).sum()),
            warnings,
            folds,
        )

    def _folds(self, rows: Rows, settings: Settings) -> Array:
        """The fold in which each row is hidden, or -1 if it is kept. Outcomes play no part."""
        patients = np.arange(len(rows.y)) if rows.groups is None else renumbered(rows.groups)
        rng = np.random.default_rng([settings.random_state, _STREAM])
        rank = rng.permutation(patients.max(initial=-1) + 1)[patients]
        if self.outcomes is None:
            return rank % settings.folds
        return np.where(rank < self.outcomes, -1, 0)

    def _versions(
        self, network: Network, settings: Settings
    ) -> tuple[dict[str, Rows], list[dict[str, Rows]]]:
        """Each site's rows that have an outcome, and under cross-validation those less each fold.

        Without the other rows, a fit is calibrated for the patients on whom it is judged.
        """
        seen = {site: rows.take(rows.observed) for site, rows in sorted(network.rows.items())}
        if self.outcomes is not None:
            return seen, []
        folds = {site: self._folds(rows, settings) for site, rows in seen.items()}
        return seen, [
            {site: _hidden(rows, folds[site] == fold) for site, rows in seen.items()}
            for fold in range(settings.folds)
        ]

    def _require_enough(self, rows: Rows, judged: Array) -> None:
        ended = rows.finished
        what = "an outcome" if rows.censored is None else "a finished stay"
        few = f"Fewer than {FEWEST_JUDGED} patients with every covariate and {what}"
        if patients_in(ended, rows.groups) < FEWEST_JUDGED:
            raise MusciError(f"{few} are on record.")
        if patients_in(ended & judged, rows.groups) < FEWEST_JUDGED:
            raise MusciError(
                f"{few} are left once {self.outcomes} are kept. Keep fewer, or cross-validate."
            )

    def _analysis(
        self, network: Network, settings: Settings, given: list[Rows], fold: int
    ) -> Analysis:
        sources = {s: Source(r, settings) for s, r in network.rows.items() if s != network.target}
        curves = None
        if self.outcomes is not None and settings.min_cell == 1:
            curves = once(self._shared, "curves", given, partial(_curves, given))
        carrier = _SameCurves(sources, 1, self._memories.setdefault(fold, Memory()), curves)
        return Analysis.start(self.formula, self.site, network, carrier, settings)

    def _rivals(
        self, analysis: Analysis, record: Record, settings: Settings, fold: int
    ) -> dict[str, Record]:
        """Those that can serve the site. Each is the default model of one site with no sources."""
        network, settings = analysis.network, settings.scored("distribution")

        def fit(rows: Rows) -> Estimate | None:
            one = replace(network, rows={network.target: rows})
            lone = Analysis.start(self.formula, self.site, one, InMemory({}), settings)
            try:
                return lone.estimate("target")
            except MusciError:
                return None

        everyone = list(network.rows.values())
        pooled = once(self._shared, f"pooled {fold}", everyone, lambda: fit(_as_one_site(everyone)))
        estimates = {"alone": fit(analysis.target), "pooled": pooled}
        return {
            who: record.with_estimate(estimate)
            for who, estimate in estimates.items()
            if estimate is not None
        }


def _hidden(rows: Rows, judged: Array) -> Rows:
    censored = None if rows.censored is None else rows.censored & ~judged
    return replace(rows, y=np.where(judged, np.nan, rows.y), censored=censored)


def _with_rows(network: Network, rows: dict[str, Rows]) -> Network:
    """``rows`` are those that had an outcome."""
    missing = ~rows[network.target].observed
    return replace(
        network,
        rows=rows,
        counts={site: Counts.of(rows[site], len(rows[site].y)) for site in network.counts},
        target_frame=network.target_frame[network.target_complete & ~network.target_missing],
        target_complete=np.full(len(missing), True),
        target_missing=missing,
    )


def _curves(sites: list[Rows]) -> Expansion | None:
    spreads = [
        column_spreads(rows.take(rows.observed), 1)
        for rows in sites
        if patients_in(rows.observed, rows.groups) >= FEWEST_OUTCOMES
    ]
    return expansion_for(spreads, len(spreads[0].means)) if spreads else None


def _as_one_site(sites: list[Rows]) -> Rows:
    """The rows that have an outcome."""
    rows = stacked([site.take(site.observed) for site in sites])
    return rows if rows.groups is None else replace(rows, groups=renumbered(rows.groups))


def _predictions(records: dict[int, Record], rows: Rows, folds: Array) -> Predictions:
    """Each row as on admission, by the fit that its fold was hidden from."""
    parts = []
    for fold, record in records.items():
        places = np.flatnonzero(folds == fold)
        predictions = prediction.prepare_coded(record, rows.take(places))
        parts += [replace(part, rows=places[part.rows]) for part in predictions.parts]
    return Predictions.of_complete_rows(record, parts, len(folds))


def _outcomes(rows: Rows, predictions: Predictions) -> Array:
    """Unfinished stays are completed once, so that the rivals are judged on the same outcomes."""
    y, cut = rows.scale.recorded(rows.y), rows.censored
    if cut is None or not cut.any():
        return y[:, None]
    residuals = quantile_residuals(predictions, rows.y, cut, np.ones(len(y)))
    return completed_stays(predictions, y, cut, residuals)
