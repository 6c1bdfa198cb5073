"""An analysis between sites that cannot share rows.

The target writes a request for each source, each source answers from its own rows, and the files
travel by any means. After at most three rounds the target has the results that
``MuSCI(..., min_cell=11).fit(...)`` would give on all the rows in one table. With ``rounds=1``
each source answers once, and the results are near those.

Examples
--------
>>> import pathlib, shutil, tempfile
>>> import musci
>>> from musci import federate
>>> rows = dict(list(musci.datasets.hospital_network().groupby("hospital")))
>>> home = pathlib.Path(tempfile.mkdtemp())
>>> study, formula = home / "H01", "np.log1p(los) ~ age + sex + severity"
>>> status = federate.start(study, formula, rows["H01"], target="H01", sources=["H02", "H03"])
>>> while not status.finished:
...     for site, request in status.waiting.items():
...         reply = federate.answer(request, rows[site], home / site)  # at that site
...         _ = shutil.copy(reply, study / "inbox")
...     status = federate.advance(study, rows["H01"])
>>> federate.status(study).answered
['H02', 'H03']
>>> federate.results(study, rows["H01"]).predict().columns.tolist()
['prediction', 'lower', 'upper']
>>> shutil.rmtree(home)
"""

from __future__ import annotations

import os
import sys
from collections import ChainMap
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from musci._api.results import Results
from musci._base import MusciError, tell
from musci._data import table
from musci._data.checks import column_checks
from musci._data.formula import drafting
from musci._disclosure import MIN_CELL
from musci._exchange import holdings, source_step
from musci._exchange import target_steps as steps
from musci._exchange.inbox import Inbox
from musci._exchange.plan import ROUNDS, Plan, rounds_for
from musci._exchange.progress import Status
from musci._exchange.study import Study
from musci._settings import DEFAULTS, Settings, require_one_of

__all__ = ["Status", "advance", "answer", "results", "start", "status"]


def start(
    folder: str | os.PathLike[str],
    formula: str,
    data: Any,
    *,
    target: Any,
    sources: Iterable[Any],
    site: str | None = None,
    score: str | None = None,
    learner: Any = None,
    scale: Any = None,
    propensity: Any = None,
    cdf: Any = None,
    balance: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    side: str = DEFAULTS["side"],
    population: str = DEFAULTS["population"],
    min_cell: int = MIN_CELL,
    groups: str | None = None,
    missing: str = DEFAULTS["missing"],
    within: str | None = None,
    alpha: float = DEFAULTS["alpha"],
    method: str = DEFAULTS["method"],
    folds: int = DEFAULTS["folds"],
    split: float | None = None,
    random_state: int = DEFAULTS["random_state"],
    rounds: int | None = None,
    exact: bool = DEFAULTS["exact"],
    confidence: float | None = None,
    as_of: Any = None,
) -> Status:
    """At the target, begin a study and write its first requests.

    Parameters
    ----------
    folder : str or path
        The study's own folder, made if need be. Requests appear in its ``outbox``, with a page to
        read for each in ``review``, and replies belong in its ``inbox``. Starting the same study
        there again changes nothing.
    formula : str
        As for :class:`~musci.MuSCI`, with only columns, arithmetic and the listed transforms.
    data : DataFrame
        The target's rows.
    target : str or int
        The target's label.
    sources : list of str or int
        The labels of the sites to ask.
    site : str, optional
        A column of site labels in ``data``. Any site whose data have it uses only its own rows.
    score, balance, bounds, side, population : optional
        As for :class:`~musci.MuSCI`, but not a score of your own.
    learner, scale, propensity, cdf : statsmodels family, optional
        As for :class:`~musci.MuSCI`, but not a scikit-learn estimator.
    min_cell : int
        The target sends nothing computed from fewer rows, and nor does any source.
    groups, missing, within : str, optional
        As for :class:`~musci.MuSCI`.
    alpha, method, exact, confidence, folds, split, random_state : optional
        As for :meth:`~musci.MuSCI.fit`, but not ``method="pooled"``.
    rounds : int, optional
        1 to have each source answer only once, which the default score and method can do. By
        default, as many as the method needs to give the results of one table.
    as_of : str or datetime, optional
        Under ``Stay()``, when the target's rows were extracted. Each source gives its own.

    Returns
    -------
    Status
    """
    if method == "pooled":
        raise MusciError("method='pooled' needs every site's rows in one table; choose another.")
    require_one_of("method", method, ROUNDS)
    model = score, side, population, learner, scale, propensity, cdf
    count = rounds_for(method, score, rounds)
    once = 1 if count < ROUNDS[method] else None
    settings = Settings(*model, alpha, folds, split, random_state, min_cell, rounds=once)
    settings = replace(settings, exact=exact, confidence=confidence)
    sites, column = steps.site_list(target, sources), None if site is None else str(site)
    if column is not None:  # were it misspelt, other sites' rows would pass for the target's
        table.column(table.as_frame(data), column)
    frame, caller = holdings.own_rows(data, column, table.label(target)), sys._getframe(1)
    scope = ChainMap(dict(caller.f_locals), caller.f_globals)
    drafted = drafting.draft(
        formula,
        frame,
        column,
        balance,
        bounds,
        scope,
        groups=groups,
        missing=missing,
        within=within,
        whole=False,
        as_of=as_of,
    )
    frame = drafted.outcome.with_dates(frame)
    if drafted.outcome.stay:  # as in MuSCI
        settings = replace(settings, population="all")
    begun = drafted.outcome.binary and Path(folder, "study.json").exists()
    if begun and Study.open(Path(folder)).version < 3:  # in which a comparison is a plain number
        drafted = replace(drafted, outcome=replace(drafted.outcome, logical=False))
    for message in column_checks.of_columns(drafted.learn(frame, min_cell), frame):
        tell(message)
    plan = Plan(table.label(target), column, count, drafted, settings)
    return steps.start(Path(folder), formula, method, plan, frame, sites)


def answer(
    request: str | os.PathLike[str],
    data: Any,
    folder: str | os.PathLike[str],
    *,
    min_cell: int = MIN_CELL,
    bar: Iterable[str] = (),
    as_of: Any = None,
) -> Path:
    """At a source, write the reply to one request. Nothing is sent.

    Parameters
    ----------
    request : str or path
        The file from the target.
    data : DataFrame
        This site's rows, the same in every round. Only the formula's columns are read.
    folder : str or path
        This site's folder for the study, the same in every round, and made if need be.
    min_cell : int
        The reply holds nothing computed from fewer rows. A request can raise it, but not lower it.
    bar : list of str, optional
        Columns that may never be used: a request that reads one is refused. They are kept in the
        folder's ``barred.txt``, and hold for every later call with that folder.
    as_of : str or datetime, optional
        Under ``Stay()``, when this site's rows were extracted, the same in every round. It is
        needed if any discharge is blank, and is not sent.

    Returns
    -------
    Path
        The reply, in the folder's ``outbox``. Read its page, which has the same name in the
        folder's ``review``, and then send it to the target. A warning lists what it withholds.
    """
    return source_step.answer(request, data, Path(folder), min_cell, bar, as_of)


def advance(folder: str | os.PathLike[str], data: Any, *, drop: Iterable[Any] = ()) -> Status:
    """At the target, write the next round's requests if every reply is in the inbox.

    Parameters
    ----------
    folder : str or path
        The study's folder.
    data : DataFrame
        The rows with which the study began.
    drop : list of str or int, optional
        Sites to go on without, for good. Their replies to earlier rounds stay in use.

    Returns
    -------
    Status
    """
    one = isinstance(drop, str) or not isinstance(drop, Iterable)
    return steps.advance(Path(folder), data, [drop] if one else drop)


def status(folder: str | os.PathLike[str]) -> Status:
    """At the target, see who has yet to answer and which files are refused.

    Parameters
    ----------
    folder : str or path
        The study's folder. Nothing in it is changed.

    Returns
    -------
    Status
    """
    return Status(Inbox.read(Study.open(Path(folder))))


def results(folder: str | os.PathLike[str], data: Any) -> Results:
    """At the target, take the results once the last round's replies are in the inbox.

    Parameters
    ----------
    folder : str or path
        The study's folder. Nothing in it is changed.
    data : DataFrame
        The rows with which the study began.

    Returns
    -------
    Results
        ``compare`` and ``with_method`` offer the methods that the same replies serve.
    """
    return Results._of(*steps.finish(Path(folder), data))
