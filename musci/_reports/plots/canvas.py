"""What the plots share: matplotlib itself, the inks, the user's words, and bars with open ends."""

from __future__ import annotations

import importlib
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from musci._base import Array, MusciError
from musci._reports import opening
from musci._results.interface import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette. A colour never carries a meaning alone: the marker changes with it.
BLUE, RED, GREEN, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#8FC3E6"
BLACK, GREY = "#000000", "#666666"
# Without this, matplotlib would typeset a label such as "$5_to_$10", or fail on it.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
WIDTH, HEIGHT = 7.0, 4.2  # inches
_LEGEND_COLUMNS = 5
_LONGEST_NAME = 36
_MOST_ARROWS = 41  # more would merge into a line, which reads as a bound


def require_matplotlib() -> None:
    try:
        importlib.import_module("matplotlib")
    except ImportError:
        raise MusciError("Plots and reports need matplotlib: pip install matplotlib") from None


def name(value: Any) -> str:
    """A user's label, short enough to leave room for the plot. Both ends tell labels apart."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(value))
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"


def outcome(fit: Results) -> str:
    return name(opening.outcome(fit._record))


def chance(value: float) -> str:
    """No chance is called impossible or certain by rounding."""
    if 0 < value < 0.005 or 0.995 <= value < 1:
        return "under 1%" if value < 0.5 else "over 99%"
    return f"{value:.0%}"


def as_percent(ax: Axes, axis: str) -> None:
    getattr(ax, f"{axis}axis").set_major_formatter(lambda value, _: f"{100 * value:.4g}%")


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def height_for(rows: int, each: float) -> float:
    return max(1.7 + each * rows, 2.6)


def label(ax: Axes, title: str, x: str, y: str = "", remarks: Iterable[str] = ()) -> None:
    """Name the plot and its axes, with the legend above the data and the remarks below."""
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        ax.legend(
            handles,
            labels,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=min(len(handles), _LEGEND_COLUMNS),
            frameon=False,
            fontsize="small",
            borderaxespad=0.1,
            borderpad=0.2,
            columnspacing=1.1,
            handlelength=1.5,
            handletextpad=0.4,
        )
    ax.set_title(title, loc="left", pad=22 if handles else 8, fontsize=11, **LITERAL)
    ax.set_xlabel("\n".join([x, *(textwrap.fill(line, 70) for line in remarks)]), **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)


def name_rows(ax: Axes, names: list[str]) -> None:
    """One labelled row for each name, the first at the top."""
    size = "medium" if len(names) <= 20 else "small"
    ax.set_yticks(range(len(names)), names, fontsize=size, **LITERAL)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def say(ax: Axes, text: str) -> None:
    """Explain an empty plot, whose axes would otherwise suggest a scale."""
    words = textwrap.fill(text, 50)
    ax.text(0.5, 0.5, words, ha="center", va="center", transform=ax.transAxes, **LITERAL)
    ax.set(xticks=[], yticks=[])


def limits(*values: Array) -> tuple[float, float]:
    """A range around the finite values, with room for an open end to run well past them."""
    every = np.concatenate([np.ravel(part) for part in values]).astype(float)
    finite = every[np.isfinite(every)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    span = high - low or abs(high) or 1.0
    below, above = (0.3 if (every == end).any() else 0.05 for end in (-np.inf, np.inf))
    return float(low - below * span), float(high + above * span)


def span(ax: Axes, axis: str, ends: tuple[float, float]) -> None:
    """Set the range of "x" or "y", without cutting off a neighbour that shares that axis."""
    sharing = getattr(ax, f"get_shared_{axis}_axes")().get_siblings(ax)
    if any(other is not ax and other.has_data() for other in sharing):
        low, high = sorted(getattr(ax, f"get_{axis}lim")())
        ends = min(ends[0], low), max(ends[1], high)
    ax.set(**{f"{axis}lim": ends})


def bars(ax: Axes, x: Array, lower: Array, upper: Array, *, head: float = 6, **style: Any) -> None:
    """Vertical intervals, within y limits already set. An infinite end is an arrow at the edge."""
    low, high = ax.get_ylim()
    bottom, top = low + 0.03 * (high - low), high - 0.03 * (high - low)
    ends = np.nan_to_num(np.array([lower, upper]), nan=np.nan, neginf=bottom, posinf=top)
    ax.vlines(x, ends[0], ends[1], **style)
    for end, edge, marker in ((lower, bottom, "v"), (upper, top, "^")):
        if (endless := x[np.isinf(end)]).size:
            at = endless[:: 1 + len(endless) // _MOST_ARROWS]
            ax.plot(at, np.full(len(at), edge), marker, color=BLACK, ms=head, gid="unbounded")


def open_ends(*ends: Array) -> list[str]:
    unbounded = any(np.isinf(end).any() for end in ends)
    return ["Arrows mark ends with no bound."] if unbounded else []
