"""The beds in use: on record, and on the coming days."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from musci._reports.plots import canvas
from musci._reports.plots.canvas import BLACK, BLUE, RED, SKY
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
    from matplotlib import dates, ticker

    ward, alpha = fit._ward("The occupancy plot", new, as_of), fit._alpha(alpha)
    beds = ward.occupancy(days, alpha, arrivals)
    if arrivals:  # without them, the rows may be only some of the patients
        past = ward.on_record(_PAST_DAYS)
        ax.plot(past.index, past, ".-", color=BLACK, lw=1, label="On record")
    label = f"{canvas.percent(alpha)} interval"
    ax.vlines(beds.index, beds["lower"], beds["upper"], color=SKY, lw=5, label=label)
    label = "All beds" if arrivals else "Today's patients"
    ax.plot(beds.index, beds["prediction"], "o-", color=BLUE, ms=4, label=label)
    if arrivals:
        staying = ward.occupancy(days, alpha, arrivals=False)["prediction"]
        ax.plot(beds.index, staying, "--", color=RED, label="Today's patients")
    first = ax.lines[0].get_xdata(orig=False)
    step = 1 + int(dates.date2num(beds.index[-1]) - min(first, default=0)) // 7  # type: ignore[arg-type,type-var]
    ticks = pd.date_range(end=beds.index[-1], periods=7, freq=f"{7 if 3 < step < 7 else step}D")
    ticks = ticks[dates.date2num(ticks) >= ax.get_xlim()[0]]
    ax.set_xticks(ticks, [f"{day:%a}\n{day.day} {day:%b}" for day in ticks])
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set_ylim(bottom=0)
    remarks = [ward.basis(arrivals)]
    canvas.label(ax, "Beds in use at the end of each day", "Date", "Beds", remarks)
