"""The public results of a fit for every site, and the reading of any saved fit."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from musci._api.results import MonitoringMixin, Results
from musci._files import atomic
from musci._habits import public
from musci._reports import network_summary, page
from musci._reports.network_summary import NetworkSummary
from musci._reports.plots import network
from musci._results import methods_paragraph
from musci._results.attempts import Attempt
from musci._results.every_site import BaseNetworkResults
from musci._results.site_table import site_table, site_warnings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public
class NetworkResults(BaseNetworkResults[Results], MonitoringMixin):
    """What :meth:`MuSCI.fit` returns when there is no ``target``. Do not construct it yourself.

    It is a mapping from the label of each site that was served to that site's :class:`Results`,
    which have the very numbers of a fit with that ``target``. A site that cannot be served stops
    nothing: :attr:`sites` gives the reason. Each kind of warning appears once, with the number of
    sites and patients that it concerns, and :attr:`sites` has each site's own in full.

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
        served, and is empty for the others. ``warnings`` has the site's own, one to a line. For a
        yes-or-no outcome, ``prediction`` is the median risk, ``risk_low`` and ``risk_high`` hold
        the middle 90% of the patients, and ``events`` counts those on record.
        """
        return self._table.copy()

    @property
    def columns(self) -> list[str]:
        """The columns that :meth:`predict` needs, besides the site's."""
        return list(dict.fromkeys(name for fit in self._fits.values() for name in fit.columns))

    @property
    def levels(self) -> dict[str, list[str]]:
        """The values that each text column may take, at one site or another."""
        known: dict[str, dict[str, None]] = {}
        for fit in self._fits.values():
            for name, levels in fit.levels.items():
                known.setdefault(name, {}).update(dict.fromkeys(levels))
        return {name: list(levels) for name, levels in known.items()}

    def predict(
        self,
        new: Any = None,
        alpha: float | None = None,
        *,
        ongoing: bool = False,
        as_of: Any = None,
    ) -> pd.DataFrame:
        """Every site's intervals in one table, each as :meth:`Results.predict` gives it.

        Parameters
        ----------
        new : DataFrame, optional
            New admissions, with the site column: each row goes to its own site's fit. By default,
            the table's rows with a missing outcome, and under ``Surv()`` its unfinished stays.
        alpha, ongoing, as_of : optional
            As for :meth:`Results.predict`.

        Returns
        -------
        DataFrame
            The site, ``prediction``, ``lower`` and ``upper``, with the index and the order of the
            input. The rows of a site that could not be served have NaN.
        """
        ask = partial(Results.predict, alpha=alpha, ongoing=ongoing, as_of=as_of)
        return self._by_row(new, ask, with_site=True)

    def quantiles(
        self,
        levels: float | Sequence[float],
        new: Any = None,
        *,
        ongoing: bool = False,
        as_of: Any = None,
    ) -> pd.DataFrame:
        """:meth:`Results.quantiles`: a column for each level, and the rows of :meth:`predict`."""
        return self._by_row(
            new, lambda fit, rows: fit.quantiles(levels, rows, ongoing=ongoing, as_of=as_of)
        )

    def probability(
        self,
        new: Any = None,
        *,
        above: float | str | None = None,
        below: float | str | None = None,
        ongoing: bool = False,
        as_of: Any = None,
    ) -> pd.Series:
        """:meth:`Results.probability`, for the rows of :meth:`predict`."""
        ask = partial(Results.probability, above=above, below=below, ongoing=ongoing, as_of=as_of)
        return self._by_row(new, ask)

    def discharge(
        self, new: Any = None, alpha: float | None = None, *, as_of: Any = None
    ) -> pd.DataFrame:
        """The site and :meth:`Results.discharge`, for every patient who is still in."""
        sites, rows = self._extract("discharge()", new, as_of)
        answers = self._ask(rows, partial(Results.discharge, alpha=alpha, as_of=as_of), strict=True)
        return self._in_order(sites, answers, with_site=True)

    def occupancy(
        self,
        new: Any = None,
        alpha: float | None = None,
        *,
        days: int = 7,
        as_of: Any = None,
        arrivals: bool = True,
    ) -> pd.DataFrame:
        """:meth:`Results.occupancy` at each site. The index is the site, and then the date.

        A warning names any site that gets no forecast. The predictions add up over the sites, but
        the ends of the intervals do not.
        """
        ask = partial(Results.occupancy, alpha=alpha, days=days, as_of=as_of, arrivals=arrivals)
        return self._by_site(self._extract("occupancy()", new, as_of)[1], ask)

    def evaluate(
        self,
        labelled: Any = None,
        by: str | None = None,
        *,
        bins: int | Sequence[float] | None = None,
        alpha: float | None = None,
        as_of: Any = None,
    ) -> pd.DataFrame:
        """:meth:`Results.evaluate` at each site. The index is the site, and then ``by``.

        ``labelled`` needs the site column. A warning names any site that cannot be judged.
        """
        rows = self._split(self._dated(labelled), "nothing to judge")
        ask = partial(Results.evaluate, by=by, bins=bins, alpha=alpha, as_of=as_of)
        measures = self._by_site(rows, ask)
        return measures.droplevel(1) if by is None else measures

    def methods(self) -> str:
        """A paragraph for a paper's methods section, with this fit's numbers and references."""
        records = [fit._record for fit in self._fits.values()]
        return methods_paragraph.methods(records, self._numbers("methods()"), pooled=True)

    def summary(self) -> NetworkSummary:
        """The warnings and a row for each site: text in a terminal, HTML in a notebook.

        Its ``as_html()`` and ``as_latex()`` give it as a fragment for a document.
        """
        return NetworkSummary(
            self._first._record,
            self._table,
            self._warnings(),
            site_warnings(self),
            network_summary.without_result(self),
            self._inference,
        )

    def plot(self, kind: str = "sites", ax: Axes | None = None, *, by: str | None = None) -> Axes:
        """Draw the sites side by side. It needs matplotlib.

        Parameters
        ----------
        kind : {"sites", "weights", "coverage", "effects", "forest"}
            ``sites`` is each site's typical interval or risk, and ``weights`` how much it relies
            on its own outcomes. ``coverage`` is its cross-validated coverage, or for a risk its
            observed and expected share of events; a saved fit cannot give it. ``effects`` is what
            each covariate does at the site with the most outcomes. ``forest`` is each site's own
            odds ratio for one term, and their mean.
        ax : matplotlib Axes, optional
            By default, those of a new figure.
        by : str, optional
            For ``forest``, a row of :attr:`heterogeneity`.

        Returns
        -------
        matplotlib Axes
        """
        return network.plot(self, kind, ax, by)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the summary and, if matplotlib is installed, the plots as one HTML page.

        For one site's plots, use that site's :meth:`Results.report`.
        """
        atomic.check_destination(path)
        atomic.write_text(path, page.render_network(self, self.summary()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every site's fit to one file for :func:`load`, as :meth:`Results.save` does.

        It keeps what the covariates do only for the site with the most outcomes, since the rest
        would take longer than all the fits. A site's own :meth:`Results.save` keeps its own.
        """
        from musci._files import saved, saved_network

        saved.require_savable(self._first._record, path)  # before the summaries' work
        attempts: dict[str, Attempt[Any]] = dict(self._attempts)
        largest = network.largest_fit(self)
        for name, fit in self._fits.items():
            record = fit._described if fit is largest else fit._summarised
            contrasts = self._network_contrasts if fit is self._fullest else None
            attempts[name] = replace(
                attempts[name], fit=replace(record, network_contrasts=contrasts)
            )
        saved_network.save(self._labels, attempts, path)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return site_table(self)


@public
def load(path: str | os.PathLike[str]) -> Results | NetworkResults:
    """Read what :meth:`Results.save`, which has an example, or :meth:`NetworkResults.save` wrote.

    The file is checked against a schema, and its formula against a fixed list of transforms,
    before any of it is evaluated.

    Parameters
    ----------
    path : str or path
        The saved fit.

    Returns
    -------
    Results or NetworkResults
        They predict exactly as the original did. They hold no rows, so ``predict``, ``evaluate``
        and ``sensitivity`` need to be given some, and ``compare``, ``with_method`` and
        ``leave_one_out`` are refused.
    """
    from musci._files import saved, saved_network

    if not saved_network.holds_network(path):
        return Results(saved.load(path))
    labels, attempts = saved_network.load(path)
    fits = {
        name: Attempt(
            None if attempt.fit is None else Results(attempt.fit), attempt.reason, attempt.warnings
        )
        for name, attempt in attempts.items()
    }
    return NetworkResults(labels, fits)
