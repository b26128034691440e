"""The look that all plots share. The colours are Okabe and Ito's, for colour-blind readers."""

import io
import math
from typing import TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

BLUE, GREEN, YELLOW, ORANGE, RED, INK = (
    "#0072B2",
    "#009E73",
    "#F0E442",
    "#E69F00",
    "#D55E00",
    "#222222",
)
LINES = (BLUE, ORANGE, GREEN, RED, "#CC79A7", "#56B4E9", INK)
MOST_PANELS = 64
QUANTITIES = {
    "biomass": ("Biomass", "B ({unit})"),
    "ssb": ("Spawning biomass", "SSB ({unit})"),
    "recruitment": ("Recruitment", "Numbers"),
    "f": ("Fishing pressure", "F (per year)"),
    "b_bmsy": ("Biomass against BMSY", "B / BMSY"),
    "f_fmsy": ("Fishing against FMSY", "F / FMSY"),
    "b_bspr": ("SSB against its SPR target", "SSB / target"),
    "f_fspr": ("Fishing against its SPR target", "F / target"),
    "catch": ("Catch", "Catch ({unit})"),
    "movement": ("Movement", "Share of age 1"),
}


class Plot(Figure):
    """A figure that needs no pyplot, and so no global state, to show itself in a notebook."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
        return buffer.getvalue()


def plain(text: str) -> str:
    """Return a user's text cut to 40 characters, and escaped so that Matplotlib reads no mathematics."""
    return (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")


def quantity_words(name: str, unit: str | None) -> tuple[str, str]:
    """Return a series' title and the label of its axis."""
    title, label = QUANTITIES.get(name, (plain(name), plain(name)))
    return title, label.replace("{unit}", plain(unit or "units of the catch"))


class Marker(TypedDict):
    """The look of a set of points, as Matplotlib's keyword arguments."""

    color: str
    marker: str


def panels(
    count: int, height: float = 2.9, width: float = 4.6, columns: int = 2
) -> tuple[Plot, list[Axes]]:
    """Return a new figure and its `count` axes, each of this height and width in inches."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Plot(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.10g}"))
    return figure, axes


def stamp(figure: Plot, warning: str) -> None:
    """Mark the plot of a result that did not converge."""
    figure.suptitle(f"NOT CONVERGED: {warning}", color="#B00020", weight="bold")


def by_year(ax: Axes) -> None:
    """Make the x axis one of whole years."""
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.0f}"))
    ax.set_xlabel("Year")


def band(
    ax: Axes, year: np.ndarray, centre: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Draw a yearly line with its interval as a band."""
    ax.fill_between(year, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(year, centre, color=BLUE, marker="_" if len(year) == 1 else "")
    by_year(ax)


def on_log_scale(ax: Axes) -> None:
    """Put the y axis on a log scale, with its labels written out."""
    ax.set_yscale("log")
    wide = np.ptp(np.log10(ax.get_ylim())) > 2.5
    ax.yaxis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.10g}"))
    ax.minorticks_off()


def from_zero(ax: Axes, *shown: np.ndarray) -> None:
    """Start a positive quantity's axis at zero."""
    if not any((x < 0).any() for x in shown):
        ax.set_ylim(0, ax.get_ylim()[1] * 1.03)
