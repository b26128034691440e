"""The look that all plots share. The colours are Okabe and Ito's, for colour-blind readers."""

import io
import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

BLUE, GREEN, YELLOW, ORANGE, RED, INK = (
    "#0072B2",
    "#009E73",
    "#F0E442",
    "#E69F00",
    "#D55E00",
    "#222222",
)


class Plot(Figure):
    """A figure that needs no pyplot, and so no global state, to show itself in a notebook."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
        return buffer.getvalue()


def plain(text: str) -> str:
    """A user's text, which Matplotlib must not take for mathematics."""
    return (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")


def panels(count: int, height: float = 2.9, width: float = 4.6) -> tuple[Plot, list[Axes]]:
    """A figure with this many axes, two to a row."""
    columns = min(count, 2)
    rows = math.ceil(count / columns)
    figure = Plot(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.10g}"))
    return figure, axes


def by_year(ax: Axes) -> None:
    """Make the x axis one of whole years."""
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.0f}"))
    ax.set_xlabel("Year")
