"""What the replies of a study for everyone give without anyone's rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from musci._api.results import Results
from musci._base import MusciError, count
from musci._exchange.plan import Plan
from musci._habits import no_attribute, public
from musci._reports.document import Document, Section, Table, warning_remarks
from musci._reports.odds_ratios import ratio_cells
from musci._reports.plots import kinds, model
from musci._results import wording
from musci._results.coefficients import (
    CoefficientsMixin,
    heterogeneity,
    selection_warning,
    two_valued,
)
from musci._results.record import Inference

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DIFFERENCES = (
    "In log odds: each term's mean over sites, its standard deviation between them, I², and a 95% "
    "prediction interval for a new site."
)
_SCALE = " The scale is the log of the size of a site's errors."


class NeedsRows(MusciError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` and a notebook's completion still work."""


@public
class NetworkCoefficients(CoefficientsMixin):
    """What :func:`results` returns without data. Do not construct it yourself.

    :attr:`params` and its kin describe the network's mean.

    Attributes
    ----------
    sites : DataFrame
        For each site of the plan, the ``patients`` behind its reply, and a ``note`` on what is
        lacking.
    warnings : list of str
    """

    _pooled = True

    def __init__(
        self, plan: Plan, inference: Inference, notes: dict[str, str], warnings: list[str]
    ) -> None:
        self._plan, self._inference, self.warnings = plan, inference, warnings
        patients = dict(zip(inference.sites, inference.patients, strict=True))
        rows = [(patients.get(site, 0), notes.get(site, "")) for site in plan.sites]
        self.sites = pd.DataFrame(rows, pd.Index(plan.sites, name="site"), ["patients", "note"])
        wording.tell_all(warnings)

    def summary(self) -> Document:
        """The sites, the odds ratios and the heterogeneity; also ``as_html()``, ``as_latex()``."""
        inference = self._inference
        opening = (
            f"{self._plan.formula}, from the replies of {count(len(inference.sites), 'site')} "
            f"with {count(self.nobs, 'patient')}."
        )
        event = wording.expression(self._plan.recipe.outcome.reported)
        event = event if two_valued(inference) else f"a larger {event}"
        event += ", among the outcomes above the lowest value" * inference.hurdle
        words = f"For {event}, as the mean over sites. A measurement's is its average for one unit."
        sections = [
            Section([opening, Table(self.sites.astype(str)), warning_remarks(self.warnings)])
        ]
        if len(cells := ratio_cells(inference, True)):
            caution = warning_remarks(selection_warning(inference))
            sections.append(Section([words, Table(cells), caution], "Odds ratios"))
        if len(inference.sites) > 1:
            spread = heterogeneity(inference).drop(columns="unit").rename(index=wording.term)
            shown = spread.map(lambda value: f"{value:.3g}".replace("nan", "-"))
            words = _DIFFERENCES + _SCALE * (not two_valued(inference))
            sections.append(Section([words, Table(shown)], "How the sites differ"))
        return Document("The network's coefficients", sections)

    def plot(self, kind: str = "forest", ax: Axes | None = None, *, by: str | None = None) -> Axes:
        """Draw each site's odds ratio for the term ``by``, and their mean, as a forest plot."""
        if kind != "forest":
            _refuse(f"Any plot but 'forest', such as {kind!r},")
        return kinds.draw_on(
            lambda ax: model.forest(ax, self, by), ax, lambda: model.forest_size(self)
        )

    def __repr__(self) -> str:
        return f"<NetworkCoefficients of {self._plan.formula!r}: see summary()>"

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name != "heterogeneity" and hasattr(Results, name):
            _refuse(name)
        return no_attribute(self, name)

    def _numbers(self, purpose: str) -> Inference:
        return self._inference

    def _contrasts(self) -> NoReturn:
        _refuse("effects()")


def _refuse(what: str) -> NoReturn:
    raise NeedsRows(
        f"{what} needs a site's rows, and these results are from the replies alone. Take the "
        "results with that site's data."
    )
