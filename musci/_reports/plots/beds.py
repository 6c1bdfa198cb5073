"""The beds in use: on record, and on the coming days."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from musci._files.atomic import atomic_write
from musci._reports.plots import canvas
from musci._reports.plots.canvas import BLACK, BLUE, RED, SKY
from musci._results.digest import listening
from musci._results.interface import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAST_DAYS = 21


def occupancy(
    ax: Axes,
    fit: Results,
    new: Any = None,
    alpha: float | None = None,
    days: int = 7,
    as_of: Any = None,
    arrivals: bool = True,
) -> None:
    from matplotlib import ticker

    ward, alpha = fit._ward("The occupancy plot", new, as_of), fit._alpha(alpha)
    beds = ward.occupancy(days, alpha, arrivals)
    past = ward.on_record(_PAST_DAYS)
    if len(past):
        ax.plot(past.index, past, ".-", color=BLACK, lw=1, label="On record")
    label = f"{canvas.percent(alpha)} interval"
    ax.vlines(beds.index, beds["lower"], beds["upper"], color=SKY, lw=5, label=label)
    label = "All beds" if arrivals else "Today's patients"
    ax.plot(beds.index, beds["prediction"], "o-", color=BLUE, ms=4, label=label)
    if arrivals:
        with listening():  # it has all been said
            staying = ward.occupancy(days, alpha, arrivals=False)["prediction"]
        ax.plot(beds.index, staying, "--", color=RED, label="Today's patients")
    shown = pd.date_range(past.index[0] if len(past) else beds.index[0], beds.index[-1])
    ticks = shown[:: -1 if len(shown) <= 10 else -7 * (1 + len(shown) // 60)]
    ax.set_xticks(ticks, [f"{day:%a}\n{day.day} {day:%b}" for day in ticks])
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set_ylim(bottom=0)
    remarks = re.split(r"(?<=\.) ", ward.basis(arrivals))
    canvas.label(ax, "Beds in use at the end of each day", "Date", "Beds", remarks)


def save(fits: Mapping[str, tuple[Results, Any]], path: str, options: dict[str, Any]) -> None:
    """A panel for each site, given its fit and its new rows. A site without a name is alone."""
    from matplotlib.figure import Figure

    columns = math.ceil(math.sqrt(len(fits) / 2))
    rows = math.ceil(len(fits) / columns)
    figure = Figure((canvas.WIDTH * columns, canvas.HEIGHT * rows), layout="constrained")
    for at, (name, (fit, new)) in enumerate(fits.items(), start=1):
        occupancy(ax := figure.add_subplot(rows, columns, at), fit, **options | {"new": new})
        if name:
            title = f"{canvas.name(name)}: {ax.get_title('left').lower()}"
            ax.set_title(title, loc="left", pad=22, fontsize=11, **canvas.LITERAL)
    with atomic_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower())
