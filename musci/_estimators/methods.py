"""Which methods can serve a target, and with what settings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from musci._base import MusciError
from musci._data.rows import Rows
from musci._disclosure import wild_outcomes
from musci._estimators.default import FEWEST_OUTCOMES, FEWEST_SITES
from musci._estimators.doubly_robust import population_of
from musci._learners.folds import Folds
from musci._patients import patients_in
from musci._settings import Settings
from musci._sites.carrier import Carrier, InMemory


def settings_for(method: str, target: Rows, carrier: Carrier, settings: Settings) -> Settings:
    """With the score that ``method`` takes unless the user chose one."""
    settings = _scored(method, target, settings)
    return (
        replace(settings, population="all")
        if _widens(method, target, carrier, settings)
        else settings
    )


def obstacle(
    method: str, target: Rows, carrier: Carrier, settings: Settings, name: str
) -> str | None:
    """Why ``method`` cannot be used, if it cannot."""
    if reason := _mismatch(method, target, settings):
        return reason
    observed, modelled = _with_outcome(target), _modelled(method, target, settings)
    if method == "pooled":
        total = observed + sum(map(_with_outcome, rows_of(carrier).values()))
        what = "observed outcomes" if target.groups is None else "patients with an outcome"
        few = f"The sites have {total} {what} in all: too few for any method."
        return few if total < FEWEST_OUTCOMES else None
    served = modelled and method == "adaptive" and len(carrier.sites) >= FEWEST_SITES
    if observed < FEWEST_OUTCOMES and not served:
        return too_small(target, name)
    if method != "target" and not modelled and carrier.sites and settings.min_cell > 1:
        return _too_small_to_describe(target, settings, name)
    return None


def _widens(method: str, target: Rows, carrier: Carrier, settings: Settings) -> bool:
    """Whether requests must describe the whole target, its missing outcomes being too few."""
    asks = method not in ("target", "pooled") and bool(carrier.sites)
    if not asks or settings.score == "distribution" or settings.min_cell == 1:
        return False
    described = population_of(target, settings) & Folds.draw(target, settings).fitting
    return patients_in(described, target.groups) < settings.min_cell


def cautions(method: str, target: Rows, carrier: Carrier, settings: Settings) -> Iterator[str]:
    """What keeping to the rules between sites has changed."""
    if settings_for(method, target, carrier, settings).population != settings.population:
        yield (
            f"The target has fewer than min_cell = {settings.min_cell} missing outcomes to "
            "describe to the sources, so the intervals are calibrated for its whole population."
        )
    apart = settings.min_cell > 1 or not isinstance(carrier, InMemory)
    borrows = method == "adaptive" and _modelled(method, target, settings) and carrier.sites
    if apart and borrows and settings.learner is not None:
        yield (
            "Rows stay at their sites, so the learner was fitted on the target's alone. The "
            "sources lent the default model, against which it had to earn its share."
        )


def _scored(method: str, target: Rows, settings: Settings) -> Settings:
    modelled = method == "adaptive" or target.censored is not None or settings.exact
    modelled = modelled or (method == "target" and target.codes is not None)
    return settings.scored("distribution" if modelled else "cqr")


def _modelled(method: str, target: Rows, settings: Settings) -> bool:
    return _scored(method, target, settings).score == "distribution"


def _mismatch(method: str, target: Rows, settings: Settings) -> str | None:
    """Choices that cannot be made valid together."""
    our_method = method in ("adaptive", "target")
    if settings.exact and (reason := _inexact(our_method, target, settings)):
        return f"{'exact=True' if settings.confidence is None else 'confidence='} {reason}"
    if target.censored is not None and not (our_method and _modelled(method, target, settings)):
        return (
            "Surv() needs score='distribution' with method='adaptive' or 'target', as does "
            "Stay(): the other scores and methods would take the time so far for the whole stay."
        )
    if target.codes and not (our_method and _modelled(method, target, settings)):
        return (
            "(1 | code) needs score='distribution' with method='adaptive' or 'target'. For the "
            "other scores and methods, group the codes into a factor with few levels."
        )
    if _modelled(method, target, settings) and not our_method:
        return (
            f"method={method!r} is the paper's, and cannot use score='distribution'. Leave "
            "out score=, or use method='adaptive' or 'target'."
        )
    if target.strata is not None and not our_method:
        return f"method={method!r} has one threshold for all, so it cannot serve within=."
    return None


def _inexact(our_method: bool, target: Rows, settings: Settings) -> str | None:
    if target.censored is not None:
        return (
            "cannot serve Surv() or Stay(): the rank of an unfinished stay is unknown, and "
            "finished stays alone are too short. Fit without it, or give the lengths of the stays "
            "of a period in which all have ended."
        )
    if not our_method or settings.score not in (None, "distribution"):
        return "needs score='distribution' with method='adaptive' or 'target'."
    return None


def too_small(target: Rows, name: str) -> str:
    if target.censored is not None and _with_outcome(target) > 1:
        return (
            f"No stay of the target {name!r} is finished, and fewer than {FEWEST_SITES} sources "
            "have enough finished stays to stand in for it. Add stays that have ended."
        )
    what = "observed outcome with" if target.groups is None else "patient with an outcome and"
    return (
        f"The target {name!r} has {'one' if _with_outcome(target) else 'no'} {what} "
        f"complete covariates. The default method and score can serve it if {FEWEST_SITES} or "
        "more sources have enough outcomes. Otherwise only method='pooled' can, by assuming "
        "that outcomes follow one distribution at every site."
    )


def _too_small_to_describe(target: Rows, settings: Settings, name: str) -> str | None:
    folds, least = Folds.draw(target, settings), settings.min_cell
    part = " in a part of the split" if folds.split else ""
    groups = target.groups
    start = f"The target {name!r} has fewer than min_cell = {least}"
    start += "" if groups is None else " patients with"
    if (
        min(patients_in(target.observed & p, groups) for p in (folds.fitting, folds.calibrating))
        < least
    ):
        return f"{start} observed outcomes{part}, so it cannot ask; use method='target'."
    seen = target.take(target.observed)
    if wild_outcomes(seen.y, seen.X, least, seen.groups):
        return (
            f"A few patients dominate the outcomes of the target {name!r}, so its "
            "requests would show them. Correct any error, or transform the outcome."
        )
    return None


def rows_of(carrier: Carrier) -> dict[str, Rows]:
    if not isinstance(carrier, InMemory):
        raise MusciError("method='pooled' needs every site's rows in one table.")
    return {site: source.rows for site, source in carrier.sources.items()}


def _with_outcome(rows: Rows) -> int:
    return patients_in(rows.observed, rows.groups)
