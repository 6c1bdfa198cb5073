"""Make each site the target in turn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import pandas as pd

from musci._base import tell
from musci._data.network import Network, Networks
from musci._data.recipe import Recipe
from musci._parallel import batches, run
from musci._results import digest
from musci._settings import Settings
from musci._sites.carrier import Memory

Fitted = TypeVar("Fitted")


@dataclass(frozen=True)
class Turn(Generic[Fitted]):
    """What came of one site: its fit, or the reason that it has none."""

    fit: Fitted | None
    reason: str
    warnings: list[str]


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
        turns = {name: attempt(network_of, name) for name in network_of.labels}
        reasons = {name: turn.reason for name, turn in turns.items() if turn.fit is None}
        if len(reasons) == len(turns):
            raise digest.refusal(reasons)
        networks = {name: turn.fit for name, turn in turns.items() if turn.fit is not None}
        with digest.listening():  # each site has said it of its own rows
            wanted = recipe.outcome.wanted(frame)
        for message in digest.merged({n: turn.warnings for n, turn in turns.items()}, turns):
            tell(message)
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
    ) -> dict[str, Turn[Fitted]]:
        """A worker takes one batch of targets, so it is sent the rows once and asks them once."""
        serial, memory = replace(settings, n_jobs=1), Memory()
        tasks = [
            (fit_one, batch, serial, memory)
            for batch in batches(list(self.networks.values()), settings.n_jobs)
        ]
        turns: dict[str, Turn[Fitted]] = {n: Turn(None, why, []) for n, why in self.reasons.items()}
        for done in run(_fit_batch, tasks, settings.n_jobs, what):
            turns |= done
        return {name: turns[name] for name in self.labels}


def attempt(work: Callable[..., Fitted], *arguments: object) -> Turn[Fitted]:
    with digest.listening() as heard:
        try:
            return Turn(work(*arguments), "", heard)
        except Exception as error:  # a user's learner may raise anything, at one site alone
            return Turn(None, digest.reason_for(error), [])


def _fit_batch(
    fit_one: Callable[..., Fitted], networks: list[Network], settings: Settings, memory: Memory
) -> dict[str, Turn[Fitted]]:
    return {network.target: attempt(fit_one, network, settings, memory) for network in networks}
