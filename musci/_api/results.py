"""The results of a fit, with their reports and files."""

from __future__ import annotations

from musci._reports.summary import Summary
from musci._results.fit import Fit


class Results(Fit):
    """What :meth:`MuSCI.fit` and :func:`load` return. Do not construct it yourself."""

    def summary(self) -> Summary:
        """The fit in words and a table of sites: text in a terminal, HTML in a notebook."""
        return Summary(self._record)
