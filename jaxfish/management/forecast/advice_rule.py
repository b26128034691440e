"""The hockey-stick advice rule, in the steps by which SPiCT's `get.TAC` applies it."""

import abc
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from jaxfish.management.targets import ForecastSettings

if TYPE_CHECKING:
    from jax import Array


Ratio = TypeVar("Ratio", np.float64, "Array")
_SAFEGUARD_TOLERANCE = 1e-4  # of F over FMSY


class Scenarios(abc.ABC):
    """The uncertain outcomes of fishing at a multiple of FMSY in the year of the advice."""

    @abc.abstractmethod
    def _percentile(self, outcome: str, percentile: float, multiple: float | None = None) -> float:
        """Return a percentile of the outcome of this name. Only some outcomes depend on the `multiple`."""

    def status(self, percentile: float) -> float:
        """Return this percentile of B/BMSY at the start of the year."""
        return self._percentile("status", percentile)

    def f_fmsy(self, percentile: float) -> float:
        """Return this percentile of F/FMSY before the advice takes effect."""
        return self._percentile("f_fmsy", percentile)

    def catch(self, multiple: float, percentile: float) -> float:
        """Return this percentile of the year's catch, if F starts the year at this multiple of FMSY."""
        return self._percentile("catch", percentile, multiple)

    def next_status(self, multiple: float, percentile: float) -> float:
        """Return this percentile of B/BMSY in the year after such fishing."""
        return self._percentile("next_status", percentile, multiple)


class Advice(NamedTuple):
    """The advised catch, with the steps that led to it."""

    catch: float
    multiple: float  # of FMSY
    status: float  # the B/BMSY to which the breakpoints were applied
    is_safe: bool  # False if even a closed fishery fails the safeguard


def hockey_stick(
    status: Ratio, limit: Ratio | float, lower_breakpoint: Ratio | float, trigger: Ratio | float
) -> Ratio:
    """Return F over FMSY at this B/BMSY, which may be a NumPy or a JAX number.

    It rises in a line from 0 at the lower breakpoint to 1 at the trigger, and is 0 below the limit.
    """
    return (status >= limit) * ((status - lower_breakpoint) / (trigger - lower_breakpoint)).clip(
        0, 1
    )


def advise(scenarios: Scenarios, settings: ForecastSettings, multiple: float) -> Advice:
    """Return the advice for a target of this multiple of FMSY, before the rule reduces it."""
    if settings.f_percentile != 50 and scenarios.f_fmsy(50) > 0:
        multiple *= scenarios.f_fmsy(50) / scenarios.f_fmsy(100 - settings.f_percentile)
    status = at_start = scenarios.status(settings.biomass_percentile)
    if settings.trigger_time == "end":
        status = scenarios.next_status(multiple, settings.biomass_percentile)
    multiple *= at_start >= settings.limit
    multiple *= float(
        hockey_stick(np.float64(status), 0, settings.lower_breakpoint, settings.trigger)
    )
    is_safe = True
    if settings.safeguard is not None:
        multiple, is_safe = _safeguarded(scenarios, settings, multiple)
    catch = scenarios.catch(multiple, settings.percentile) if multiple > 0 else 0.0
    return Advice(catch, multiple, status, is_safe)


def _safeguarded(
    scenarios: Scenarios, settings: ForecastSettings, multiple: float
) -> tuple[float, bool]:
    """Return the highest multiple, up to this one, that meets the safeguard, and whether any does."""
    from scipy.optimize import brentq

    safeguard = settings.safeguard
    assert safeguard is not None

    def margin(multiple: float) -> float:
        return scenarios.next_status(multiple, 100 * (1 - safeguard.probability)) - safeguard.limit

    if margin(multiple) >= 0:
        return multiple, True
    if not margin(0.0) > 0:
        return 0.0, False
    return float(brentq(margin, 0.0, multiple, xtol=_SAFEGUARD_TOLERANCE)), True
