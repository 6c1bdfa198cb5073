"""The results of every site, with their reports and files."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from musci._api.results import Results
from musci._files import atomic
from musci._reports import network_page
from musci._reports.network_summary import NetworkSummary, site_table
from musci._results.everyone import BaseNetworkResults
from musci._results.gain import of_borrowing
from musci._results.record import Record
from musci._results.turns import Turn


class NetworkResults(BaseNetworkResults[Results]):
    """What :meth:`MuSCI.fit` returns when there is no ``target``. Do not construct it yourself.

    It is a mapping from the label of each site that was served to that site's :class:`Results`,
    which have the very numbers of a fit with that ``target``. A site that cannot be served stops
    nothing: :attr:`sites` gives the reason. A warning that several sites share appears once, with
    its sites, and a figure that differs among them becomes a range.

    Examples
    --------
    >>> import musci
    >>> data = musci.datasets.hospital_network()
    >>> everyone = musci.MuSCI("los ~ age + severity", data, site="hospital").fit()
    >>> everyone.predict().columns.tolist()
    ['hospital', 'prediction', 'lower', 'upper']
    >>> list(everyone)[:2], everyone["H02"].method
    (['H01', 'H02'], 'adaptive')
    """

    @property
    def sites(self) -> pd.DataFrame:
        """A row for each site, served or not.

        ``observed`` counts its finished outcomes that were used, and ``predicted`` its rows that
        get an interval. ``prediction``, ``lower`` and ``upper`` are its typical interval, in the
        outcome's units. ``own_weight`` is its own ``weight`` in its :attr:`Results.sites`.
        ``left_out`` counts the rows that its fit could not use. ``reason`` says why a site was not
        served, and is empty for the others. For a yes-or-no outcome, ``prediction`` is the median
        risk, ``risk_low`` and ``risk_high`` hold the middle 90% of the patients, and ``events``
        counts those on record.
        """
        return self._table.copy()

    def summary(self) -> NetworkSummary:
        """The warnings and a row for each site: text in a terminal, HTML in a notebook."""
        return NetworkSummary(self._first._record, self._table, self._warnings())

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the summary, with each site's typical interval or risk drawn, as one HTML page.

        For one site's plots, use that site's :meth:`Results.report`.
        """
        atomic.check_destination(path)
        atomic.write_text(path, network_page.render(self.summary()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every site's fit to one file for :func:`load`, as :meth:`Results.save` does.

        It leaves out each site's table of what the covariates do, which would take longer to work
        out than all the fits. A site's own :meth:`Results.save` keeps that too.
        """
        from musci._files import saved, saved_network  # jsonschema is slow to import

        saved.require_savable(self._first._record, path)  # before the summaries' work
        turns: dict[str, Turn[Any]] = dict(self._turns)
        records = {
            name: replace(turns[name], fit=_to_save(fit)) for name, fit in self._fits.items()
        }
        saved_network.save(self._labels, turns | records, path)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return site_table(self)


def _to_save(fit: Results) -> Record:
    if fit._analysis is None:
        return fit._record
    gain = of_borrowing(fit._analysis, fit.method)
    return replace(fit._record, headline=fit._headline, gain=gain)
