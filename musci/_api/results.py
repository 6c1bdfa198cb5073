"""The results of a fit, with their reports and files."""

from __future__ import annotations

import os

from musci._reports.summary import Summary
from musci._results.fit import Fit


class Results(Fit):
    """What :meth:`MuSCI.fit` and :func:`load` return. Do not construct it yourself."""

    def summary(self) -> Summary:
        """The fit in words and a table of sites: text in a terminal, HTML in a notebook."""
        return Summary(self._record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as versioned JSON, without any patient's row, for :func:`load`.

        Parameters
        ----------
        path : str or path
            The file to write. It is written whole or not at all.

        Raises
        ------
        MusciError
            If the fit holds code: a scikit-learn ``learner`` or ``scale``, your own score, or a
            function of yours in the formula.

        Examples
        --------
        >>> import musci, pathlib, tempfile
        >>> data = musci.datasets.paper_design()
        >>> results = musci.MuSCI("y ~ x + I(x**2)", data, site="site", target=0).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     results.save(pathlib.Path(folder, "fit.json"))
        ...     loaded = musci.load(pathlib.Path(folder, "fit.json"))
        >>> loaded.predict({"x": [0.5]}).equals(results.predict({"x": [0.5]}))
        True
        """
        from musci._files import saved  # jsonschema is slow to import

        saved.save(self._record, path)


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
