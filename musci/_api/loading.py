"""Read a saved fit."""

from __future__ import annotations

import os

from musci._api.results import Results


def load(path: str | os.PathLike[str]) -> Results:
    """Read a fit that :meth:`Results.save` wrote, which has an example.

    The file is checked against a schema, and its formula against a fixed list of transforms,
    before any of it is evaluated.

    Parameters
    ----------
    path : str or path
        The saved fit.

    Returns
    -------
    Results
        They predict exactly as the original did. They hold no rows, so ``predict``, ``evaluate``
        and ``sensitivity`` need to be given some, and ``compare``, ``with_method`` and
        ``leave_one_out`` are refused.
    """
    from musci._files import saved

    return Results(saved.load(path))
