"""Make each site the target in turn, and put one question to all of their fits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from musci._base import Array, MusciError, Notice, count, tell
from musci._data import network, table
from musci._data.network import Network, Networks
from musci._data.recipe import Recipe
from musci._parallel import batches, run
from musci._results import effects, network_warnings
from musci._results.attempts import Attempt, attempt, collect_warnings
from musci._results.coefficients import CoefficientsMixin
from musci._results.network_warnings import merged, refusal
from musci._results.one_site import BaseResults
from musci._results.record import Contrast, Inference
from musci._results.wording import tell_all
from musci._settings import Settings
from musci._sites.carrier import Memory

Fit = TypeVar("Fit", bound=BaseResults)
Fitted = TypeVar("Fitted")
Answer = TypeVar("Answer", pd.DataFrame, pd.Series)
SiteRows = Mapping[str, pd.DataFrame | None]  # None stands for the rows of the site's own fit


@dataclass(frozen=True)
class Targets:
    """The table, split once for each site as the target."""

    labels: dict[str, object]  # each site's label as text, and as the user has it
    networks: dict[str, Network]
    reasons: dict[str, str]  # of the sites without a network
    wanted: pd.Series  # the site of each row to predict, with the table's index and order

    @classmethod
    def of(cls, recipe: Recipe, frame: pd.DataFrame, site: str, min_cell: int) -> Targets:
        network_of = Networks(recipe, frame, site, min_cell)
        attempts = {name: attempt(network_of, name) for name in network_of.labels}
        reasons = {name: tried.reason for name, tried in attempts.items() if tried.fit is None}
        if len(reasons) == len(attempts):
            raise refusal(reasons)
        networks = {name: tried.fit for name, tried in attempts.items() if tried.fit is not None}
        with collect_warnings():  # each site has said it of its own rows
            wanted = recipe.outcome.wanted(frame)
        tell_all(merged({name: tried.warnings for name, tried in attempts.items()}, attempts))
        return cls(network_of.labels, networks, reasons, frame[site][wanted])

    @classmethod
    def only(cls, network: Network) -> Targets:
        name = network.target
        return cls({name: network.labels[name]}, {name: network}, {}, pd.Series())

    def fit(
        self,
        fit_one: Callable[[Network, Settings, Memory], Fitted],
        settings: Settings,
        what: str = "Fitting each site",
    ) -> dict[str, Attempt[Fitted]]:
        """A worker takes one batch of targets, so it is sent the rows once and asks them once."""
        serial, memory = replace(settings, n_jobs=1), Memory()
        tasks = [
            (fit_one, batch, serial, memory)
            for batch in batches(list(self.networks.values()), settings.n_jobs)
        ]
        attempts: dict[str, Attempt[Fitted]] = {
            n: Attempt(None, why, []) for n, why in self.reasons.items()
        }
        for done in run(_fit_batch, tasks, settings.n_jobs, what):
            attempts |= done
        return {name: attempts[name] for name in self.labels}


def _fit_batch(
    fit_one: Callable[..., Fitted], networks: list[Network], settings: Settings, memory: Memory
) -> dict[str, Attempt[Fitted]]:
    return {network.target: attempt(fit_one, network, settings, memory) for network in networks}


class NoFit(MusciError, KeyError):
    __str__ = ValueError.__str__  # a KeyError would put the message in quotes


class BaseNetworkResults(Mapping[Any, Fit], CoefficientsMixin):
    """What the reports read of ``musci.NetworkResults``. A site's name is its label as text."""

    _pooled = True

    def __init__(
        self,
        labels: dict[str, Any],
        attempts: dict[str, Attempt[Fit]],
        wanted: pd.Series | None = None,
    ) -> None:
        self._labels = {name: labels[name] for name in table.sorted_labels(labels)}
        self._attempts, self._wanted = {name: attempts[name] for name in self._labels}, wanted
        self._fits = {name: t.fit for name, t in self._attempts.items() if t.fit is not None}
        self._reasons = {name: t.reason for name, t in self._attempts.items() if t.fit is None}
        if not self._fits:
            raise refusal(self._reasons)
        self._first = next(iter(self._fits.values()))
        self._site = self._first._record.description.site

    def __repr__(self) -> str:
        return (
            f"<musci results: {self.method}, {len(self)} of {len(self._labels)} sites served, "
            f"alpha {self.alpha:g}>"
        )

    def __getitem__(self, site: Any) -> Fit:
        if (name := table.label(site)) in self._fits:
            return self._fits[name]
        if name in self._reasons:
            raise NoFit(f"The site {name!r} could not be served. {self._reasons[name]}")
        raise NoFit(f"The fit has no site {name!r}. {table.choices(name, list(self._labels))}")

    def __iter__(self) -> Iterator[Any]:
        return (self._labels[name] for name in self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def method(self) -> str:
        """The method that was fitted."""
        return self._first.method

    @property
    def alpha(self) -> float:
        """The share of outcomes that each site's intervals are meant to miss."""
        return self._first.alpha

    def _warnings(self) -> list[str]:
        """Those of the fits, with a sentence for each kind."""
        messages = {name: [f"No fit. {why}"] for name, why in self._reasons.items()}
        messages |= {name: self._attempts[name].warnings for name in self._fits}

        def predicted(name: str) -> int | None:
            headline = self._fits[name]._headline if name in self._fits else None
            return headline.served if headline else None

        return merged(messages, self._labels, predicted, self._first._record)

    @cached_property
    def _fullest(self) -> Fit:
        """The fit that speaks for the network. One site's may lack a column, or stand alone."""
        return max(
            self._fits.values(), key=lambda f: (f._record.borrows, len(f._record.design.terms))
        )

    @property
    def _inference(self) -> Inference | None:
        speaks = self._fullest._record.borrows or len(self._labels) == 1
        return self._fullest._inference if speaks else None

    def _numbers(self, purpose: str) -> Inference:
        inference = self._fullest._numbers(purpose)
        if self._inference is None:
            raise MusciError(
                f"Cannot give the network's {purpose}: no site's fit under method="
                f"{self.method!r} borrows from another. Each site has its own, as in "
                f"results[{next(iter(self))!r}]."
            )
        return inference

    def _contrasts(self) -> list[Contrast]:
        return self._network_contrasts or []

    @cached_property
    def _network_contrasts(self) -> list[Contrast] | None:
        if self._fullest._analysis is None or self._inference is None:
            return self._fullest._record.network_contrasts
        fewest = len(self._inference.sites) - 1
        fits = [
            (fit._record, fit._analysis)
            for fit in self._fits.values()
            if fit._analysis and fit._inference and len(fit._inference.sites) >= fewest
        ]
        return effects.contrasts(fits, pooled=True)

    def _by_row(
        self, new: Any, ask: Callable[[Fit, Any], Answer], with_site: bool = False
    ) -> Answer:
        """Each row's answer from its own site's fit, or NaN if that site was not served."""
        frame = self._dated(new)
        if frame is None and self._wanted is None:
            self._first._rows_at_hand("Predicting without new rows")
        sites = self._wanted if frame is None else self._sites_of(frame)
        assert sites is not None
        places = self._places(sites)
        rows = {name: None if frame is None else frame.iloc[at] for name, at in places.items()}
        if lost := sum(len(at) for name, at in places.items() if name in self._reasons):
            many = count(lost, network_warnings.row_noun(self._first._record))
            tell(Notice(f"{many} got no result, because their site was not served.", "lacking"))
        if not (answers := self._ask(rows, ask, strict=frame is not None)):
            with collect_warnings():  # with no row to answer for, only the columns are wanted
                answers = {"": ask(self._first, None if frame is None else frame[:0])[:0]}
        return self._in_order(sites, answers, with_site)

    def _in_order(self, sites: pd.Series, answers: dict[str, Answer], with_site: bool) -> Answer:
        """With the index and order of ``sites``. Rows go by position, since an index may repeat."""
        places = self._places(sites)
        placed = [part.set_axis(places.get(name, np.arange(0))) for name, part in answers.items()]
        joined = pd.concat(placed).reindex(range(len(sites))).set_axis(sites.index)
        if with_site:
            joined.insert(0, "site" if self._site in joined else self._site, sites.array)
        return joined

    def _by_site(self, rows: SiteRows, ask: Callable[[Fit, Any], pd.DataFrame]) -> pd.DataFrame:
        """The sites' tables, one beneath another."""
        answers = self._ask(rows, ask)
        keys = [self._labels[name] for name in answers]
        return pd.concat(answers.values(), keys=keys, names=[self._site])

    def _ask(
        self, rows: SiteRows, ask: Callable[[Fit, Any], Answer], strict: bool = False
    ) -> dict[str, Answer]:
        """Each site's answer. If ``strict``, a failure lies in the user's rows, and is an error."""
        attempts = {n: attempt(ask, self._fits[n], rows[n]) for n in rows if n in self._fits}
        failed = {name: tried.reason for name, tried in attempts.items() if tried.fit is None}
        if failed and len(failed) == len(attempts):
            raise refusal(failed)
        if failed and strict:
            raise MusciError("At {}: {}".format(*next(iter(failed.items()))))
        failed |= {name: self._reasons[name] for name in rows if name not in attempts}
        messages = {name: tried.warnings for name, tried in attempts.items()}
        messages |= {name: [f"Its rows get no result. {why}"] for name, why in failed.items()}

        @cache
        def predicted(name: str) -> int | None:
            if name in failed:
                return None
            fit = self._fits[name]
            return int(fit._record.design.read(fit._rows(rows[name]))[1].sum())

        tell_all(merged(messages, self._labels, predicted, self._first._record))
        return {name: tried.fit for name, tried in attempts.items() if tried.fit is not None}

    def _extract(self, purpose: str, new: Any, as_of: Any) -> tuple[pd.Series, SiteRows]:
        """Under Stay(), the site of each patient who is still in, and each site's rows."""
        self._first._require_extract(purpose, new, as_of)
        outcome = self._first._record.outcome
        frame = None if new is None else outcome.with_dates(table.as_frame(new))
        rows = self._split(frame, "no forecast")
        sites = self._wanted if frame is None else frame[self._site][outcome.unfinished(frame)]
        assert sites is not None
        return sites, rows

    def _split(self, frame: pd.DataFrame | None, otherwise: str) -> SiteRows:
        if frame is None:
            return dict.fromkeys(self._labels)
        rows = {name: frame.iloc[at] for name, at in self._places(self._sites_of(frame)).items()}
        if not rows.keys() & self._fits.keys():
            raise MusciError(f"No row is of a site that was served, so there is {otherwise}.")
        return rows

    def _dated(self, rows: Any) -> pd.DataFrame | None:
        """One site's dates alone may not show which is the month. Its fit names any fault."""
        if rows is None:
            return None
        frame = table.as_frame(rows)
        with suppress(MusciError):
            return self._first._record.outcome.with_dates(frame)
        return frame

    def _sites_of(self, frame: pd.DataFrame) -> pd.Series:
        if self._site not in frame.columns:
            raise MusciError(
                f"These rows need the column {self._site!r}, to go each to its own site's fit. "
                f"If all are of one site, ask that site's fit: results[{next(iter(self))!r}]."
            )
        return table.column(frame, self._site)

    def _places(self, column: pd.Series) -> dict[str, Array]:
        """The positions of each site's rows, from the site column."""
        sites = network.site_labels(column)
        if (unknown := ~sites.isin(list(self._labels))).any():
            name = sites[at := int(unknown.argmax())]
            raise MusciError(
                f"Row {table.row_name(column.index, at)} has {self._site} = {name!r}, a site that "
                f"the fit never saw. {table.choices(name, list(self._labels))}"
            )
        places = pd.Series(sites).groupby(sites, observed=True).indices
        return {name: np.asarray(places[name]) for name in self._labels if name in places}
