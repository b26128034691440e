"""The arguments of JABBA's `fw_jabba`, which a study gives in its table `forecast`."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Literal

import pydantic
from pydantic import Field

from jaxfish.assessments.jabba.inputs import JabbaInputs
from jaxfish.assessments.jabba.settings import JabbaSettings
from jaxfish.assessments.peer_forecast import FittedStock, PeerForecast, Projections
from jaxfish.management.targets import MOST_YEARS, Size
from jaxfish.settings.common import Count
from jaxfish.settings.fields import Flag, Number, listed

Sizes = Annotated[list[Size], pydantic.BeforeValidator(listed), Field(min_length=1, max_length=50)]
_HIGHEST_MULTIPLE = 20


class ForwardArguments(PeerForecast[JabbaSettings, JabbaInputs]):
    """The arguments of `fw_jabba`, which docs/jabba.md describes."""

    function: ClassVar[str] = "JABBA's fw_jabba"
    refused: ClassVar[Mapping[str, str]] = {"run": "The key title names the results."}

    nyears: Annotated[Count, Field(ge=2, le=MOST_YEARS)] = 10
    imp_yr: Annotated[Count, Field(ge=1)] | None = Field(default=None, alias="imp.yr")
    quant: Literal["Catch", "F"] = "F"
    basis: Literal["ratio", "msy", "abs"] = Field(default="msy", alias="type")
    initial: Sizes | None = None
    imp_values: Sizes = Field(default=[0.8, 0.9, 1.0, 1.1, 1.2], alias="imp.values")
    nsq: Annotated[Count, Field(ge=1)] = 3
    stochastic: Flag = True
    ar1: Flag = Field(default=False, alias="AR1")
    ndevs: Annotated[Count, Field(ge=1)] = 1
    sigma_proc: Annotated[Size, Field(lt=1)] | None = Field(default=None, alias="sigma.proc")
    rho: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    thin: Annotated[Count, Field(ge=1, le=100)] = 1

    @property
    def initial_years(self) -> int:
        """The number of years before the scenarios begin."""
        return len(self.initial or [None]) if self.imp_yr is None else self.imp_yr - 1

    def _conflicts(self) -> Iterator[str]:
        changed, years = self.changed(), self.initial_years
        if years + 2 > self.nyears:
            yield (
                f"imp.yr: it counts the projected years from 1, and is {years + 1}. The table of options "
                f"needs the year after it, but nyears is {self.nyears}."
            )
        elif self.initial and (not years or len(self.initial) not in (1, years)):
            yield f"initial: it needs a value for each of the {years} years before imp.yr."
        for name in (x for x in ("rho", "ndevs") if x in changed and not self.ar1):
            yield f"{name}: this has no effect unless AR1 is true."
        if "sigma.proc" in changed and not self.stochastic:
            yield "sigma.proc: this has no effect, since stochastic is false."
        if self.basis != "abs" and max(self.imp_values) > _HIGHEST_MULTIPLE:
            yield f'imp.values: these are multiples, but one is {max(self.imp_values):g}. Set type = "abs".'
        rates = [*(self.initial or ()), *(self.imp_values if self.basis == "abs" else ())]
        if self.quant == "F" and max(rates, default=0) >= 1:
            yield (
                f'quant: it is "F", a share of the biomass, but a value is {max(rates):g}. For catches, '
                'set quant = "Catch".'
            )

    def faults(self, settings: JabbaSettings, inputs: JabbaInputs) -> Iterator[tuple[str, str]]:
        """Yield each argument that asks for more years than the fit has."""
        for name in (x for x in ("nsq", "ndevs") if getattr(self, x) > len(inputs.years)):
            yield name, f"it is {getattr(self, name)}, but the fit has {len(inputs.years)} years."

    def project(self, fit: FittedStock[JabbaSettings, JabbaInputs], seed: int) -> Projections:
        """Return the scenarios, which all meet the same random numbers."""
        from jaxfish.assessments.jabba import forward

        return forward.project(self, fit, seed)
