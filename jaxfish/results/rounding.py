"""The rounding of ICES's advice sheets, which is only for display."""

import math


def ices_rounded(x: float) -> str:
    """Return an F, a ratio or a percentage in three significant figures if the first is 1, and else in two.

    The number of figures is chosen before rounding, and trailing zeros stay.

    Example:
        >>> [ices_rounded(x) for x in (0.35776, 0.1996, 584, 0)]
        ['0.36', '0.200', '580', '0.00']
    """
    if x == 0:
        return "0.00"
    mantissa, exponent = f"{abs(x):.14e}".split("e")
    decimals = (2 if mantissa[0] == "1" else 1) - int(exponent)
    return f"{round(x, decimals):.{max(decimals, 0)}f}"


def ices_change(percent: float) -> str:
    """Return a change in percent with its sign, such as "+23%"."""
    return f"{'' if percent < 0 else '+'}{ices_rounded(percent)}%"


def decimals_for(largest: float) -> int:
    """Return the decimals with which to show weights of up to this size. There are none from 100 on."""
    if not 0 < largest < 100:
        return 0
    return 2 - math.floor(math.log10(largest))
