"""Stock-recruit curves in SAM's forms, whose parameters have the units of the data.

A curve here gives median recruitment from the spawning biomass S. Its parameters are positive, and SAM's
`rec_pars` are their logs. JAX is imported only when a curve is evaluated, and NumPy's arrays need none.
"""

import dataclasses
from collections.abc import Callable, Mapping

from jaxfish.population.arrays import Array, NumpyOrJax
from jaxfish.population.recruitment import StockRecruit

Values = Mapping[str, NumpyOrJax]
_CORNER = 0.02  # The hockey stick's corner is rounded over this share of its breakpoint.


def _ricker(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return p["a"] * s * s.__array_namespace__().exp(-p["b"] * s)


def _beverton_holt(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return p["a"] * s / (1 + p["b"] * s)


def _logistic_hockey_stick(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    xp, width = s.__array_namespace__(), p["b"] * p["g"]
    # This is S / width - softplus((S - b) / width) + softplus(-1 / g), without overflow.
    rise = xp.logaddexp(0.0, 1 / p["g"]) - xp.logaddexp(0.0, (p["b"] - s) / width)
    return p["a"] * width * (1 + xp.exp(-1 / p["g"])) * rise


def _hockey_stick(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return p["a"] * s.__array_namespace__().minimum(s / p["b"], 1.0)


def _bent_hyperbola(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    rounding = p["g"] ** 2 / 4
    return p["b"] * (s + (p["a"] ** 2 + rounding) ** 0.5 - ((s - p["a"]) ** 2 + rounding) ** 0.5)


def _rounded_hockey_stick(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return _bent_hyperbola({"a": p["b"], "b": p["a"] / (2 * p["b"]), "g": _CORNER * p["b"]}, s)


def _power_below_one(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return p["a"] * s ** (p["b"] / (1 + p["b"]))


def _power_above_one(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return p["a"] * s ** (p["b"] + 1.0001)


def _shepherd(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return p["a"] * s / (1 + (s / p["b"]) ** p["g"])


def _deriso(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return p["a"] * s / (1 + p["b"] * p["g"] * s) ** p["g"]


def _saila_lorda(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return _ricker(p, s) * s ** (p["g"] - 1)


def _sigmoidal(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return _beverton_holt(p, s ** p["g"])


def _hyperbolic_depensation(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return s / (s + p["d"])


def _logistic_depensation(p: Values, s: NumpyOrJax) -> NumpyOrJax:
    return (1 + s.__array_namespace__().tanh(p["k"] * (s - p["d"]) / 2)) / 2


@dataclasses.dataclass(frozen=True)
class Form:
    """One equation for recruitment, or for a factor on it.

    Attributes:
        name: What the report calls it.
        equation: Its value, given the parameters by their letters and the spawning biomass.
        starts: Each parameter's initial value as (c, k), which stands for c times the median SSB to the power
            k. The first whose value is None is a factor on the whole curve.
        smooth: An equation without a corner that stands in for it in equilibria, if it has a corner.
    """

    name: str
    equation: Callable[[Values, NumpyOrJax], NumpyOrJax]
    starts: Mapping[str, tuple[float, int] | None]
    smooth: Callable[[Values, NumpyOrJax], NumpyOrJax] | None = None


_FORMS = {
    1: Form("Ricker", _ricker, {"a": None, "b": (0.5, -1)}),
    2: Form("Beverton-Holt", _beverton_holt, {"a": None, "b": (1, -1)}),
    60: Form(
        "logistic hockey stick", _logistic_hockey_stick, {"a": None, "b": (1, 1), "g": (0.3, 0)}
    ),
    61: Form("hockey stick", _hockey_stick, {"a": None, "b": (1, 1)}, _rounded_hockey_stick),
    63: Form("bent hyperbola", _bent_hyperbola, {"a": (1, 1), "b": None, "g": (0.3, 1)}),
    64: Form("power below 1", _power_below_one, {"a": None, "b": (1, 0)}),
    65: Form("power above 1", _power_above_one, {"a": None, "b": (0.1, 0)}),
    66: Form("Shepherd", _shepherd, {"a": None, "b": (2, 1), "g": (1, 0)}),
    67: Form("Deriso", _deriso, {"a": None, "b": (0.5, -1), "g": (1, 0)}),
    68: Form("Saila-Lorda", _saila_lorda, {"a": None, "b": (0.5, -1), "g": (1, 0)}),
    69: Form("sigmoidal Beverton-Holt", _sigmoidal, {"a": None, "b": (1, -1), "g": (1, 0)}),
}
_DEPENSATION = {
    200: Form("hyperbolic", _hyperbolic_depensation, {"d": (0.1, 1)}),
    400: Form("logistic", _logistic_depensation, {"d": (0.2, 1), "k": (5, -1)}),
}
_CODES = *_FORMS, 201, 202, 260, 261, 263, 264, 266, 267, 401, 402


class AbsoluteCurve(StockRecruit):
    """One of SAM's stock-recruit curves, known by its code.

    To serve as a `StockRecruit`, it is measured against any recruitment `R0` and spawning biomass `S0`, which
    are then among its values. Those are only units, so it need not pass through (1, 1).
    """

    def __init__(self, code: int, is_smoothed: bool = False) -> None:
        self.code, self.is_smoothed = code, is_smoothed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AbsoluteCurve) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.code, self.is_smoothed))

    @property
    def _forms(self) -> list[Form]:
        """The curve's own equation, and then that of any depensation."""
        depensation = _DEPENSATION.get(self.code - self.code % 100)
        return [_FORMS[self.code % 100], *filter(None, [depensation])]

    @property
    def name(self) -> str:
        """The curve's name in words."""
        curve, *depensation = self._forms
        return curve.name + "".join(f" with {x.name} depensation" for x in depensation)

    @property
    def starts(self) -> dict[str, tuple[float, int] | None]:
        """The parameters in SAM's order, each with its initial value as `Form.starts` gives it."""
        return {letter: x for form in self._forms for letter, x in form.starts.items()}

    @property
    def has_corner(self) -> bool:
        """Whether the curve's slope jumps at some spawning biomass."""
        return self._forms[0].smooth is not None

    def recruits(self, p: Values, spawners: NumpyOrJax) -> NumpyOrJax:
        """Return the median recruitment from this spawning biomass."""
        curve, *depensation = self._forms
        recruits = ((self.is_smoothed and curve.smooth) or curve.equation)(p, spawners)
        return recruits * depensation[0].equation(p, spawners) if depensation else recruits

    def __call__(self, p: Mapping[str, Array], depletion: Array) -> Array:
        """Return R / R0 at the spawning biomass `depletion` times S0."""
        return self.recruits(p, depletion * p["S0"]) / p["R0"]  # type: ignore[return-value]

    def _equilibrium(self, p: Mapping[str, Array], spr: Array) -> Array:
        """Return the equilibrium with any corner rounded, since MSY is often there and needs a slope."""
        return StockRecruit._equilibrium(AbsoluteCurve(self.code, is_smoothed=True), p, spr)


ABSOLUTE_CURVES = {code: AbsoluteCurve(code) for code in _CODES}
"""The curves by SAM's `stockRecruitmentModelCode`."""
