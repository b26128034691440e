"""The table `spict` of a study, which has SPiCT's settings under the names of its list `inp`."""

from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import pydantic
from pydantic import BeforeValidator, Field

from jaxfish.settings.arguments import Arguments
from jaxfish.settings.common import Count, unknown
from jaxfish.settings.fields import Flag, Number, Ordered, Positive, listed

MOST_STEPS = 32
PARAMETERS = (
    *("logm", "logK", "logq", "logqf", "logn", "logsdb", "logsdf", "logsdi", "logsde", "logsdc"),
    *("logphi", "logitSARphi", "logSdSAR", "logsdu", "loglambda", "logdelta", "logeta"),
    *("mu", "logsdm", "logpsi", "logitpp", "logp1robfac"),
)
STATE_PRIORS = "logB", "logF", "logBBmsy", "logFFmsy"
SERIES_PRIORS = "logq", "logsdi"
PRIORS = (
    *("logn", "logalpha", "logbeta", "logr", "logK", "logm", "logqf", "logbkfrac", "logsdb"),
    *("logsdf", "logsde", "logsdc", "logsdm", "logpsi", "mu", "BmsyB0", "logngamma"),
    *SERIES_PRIORS,
    *STATE_PRIORS,
)
_LARGEST_LOG = 50.0
_MOST_HARMONICS = 3


def _as_flag(value: object) -> object:
    return bool(value) if isinstance(value, int | float) and value in (0, 1) else value


def _as_rows(value: object) -> object:
    """Return one prior's list of numbers as a list of one such list."""
    is_flat = isinstance(value, list | tuple) and not any(
        isinstance(x, list | tuple) for x in value
    )
    return [value] if is_flat else value


Switch = Annotated[Flag, BeforeValidator(_as_flag)]
Time = Annotated[Number, Field(ge=0, lt=10_000)]
Numbers = Annotated[list[Number], BeforeValidator(listed), Field(min_length=1)]
Mapped = Annotated[list[Annotated[Count, Field(ge=1)]], BeforeValidator(listed)]
PriorRows = Annotated[list[list[Number]], BeforeValidator(_as_rows), Field(min_length=1)]


class SpictPrior(NamedTuple):
    """One of SPiCT's priors. Its gamma prior has a shape and a rate in place of the mean and the SD."""

    mean: float
    sd: float
    is_used: float = 1.0
    time: float = 0.0


class SpictSettings(Arguments):
    """SPiCT's settings, which docs/spict-options.md describes. None stands for a default that varies."""

    refused: ClassVar[Mapping[str, str]] = (
        dict.fromkeys(("obsC", "timeC", "dtc", "stdevfacC"), "give it as a column of catch.csv.")
        | dict.fromkeys(("obsI", "timeI", "stdevfacI"), "give it as a column of index.csv.")
        | dict.fromkeys(
            ("obsE", "timeE", "dtef", "stdevfacE"), "give it as a column of effort.csv."
        )
        | dict.fromkeys(("logmcovariate", "logmcovariatetime"), "give it in covariate.csv.")
        | dict.fromkeys(
            ("manstart", "timepredc", "dtpredc", "timepredi"),
            "set maninterval and maneval instead.",
        )
        | dict.fromkeys(("ffac", "fcon"), "give a scenario in [forecast.scenarios] instead.")
        | {
            "MSYregime": "give the time at which each later regime begins in regime_starts.",
            "catchunit": "set unit among the main settings.",
        }
    )

    dteuler: Positive | None = None
    msytype: Literal["s", "d"] | None = None
    stabilise: Switch | None = None
    maninterval: Annotated[tuple[Time, Time], Ordered] | None = None
    maneval: Time | None = None
    nseasons: Literal[1, 2, 4] | None = None
    seasontype: Literal[0, 1, 2, 3] = 1
    splineorder: Literal[1, 2, 3, 4] | None = None
    effortmodel: Literal["RW", "OU"] = "RW"
    efforttype: Literal[1, 2] = 1
    sdfsplityear: Time | None = None
    timevaryinggrowth: Switch = False
    regime_starts: Annotated[list[Time], BeforeValidator(listed)] = Field([], max_length=10)
    logmcovspar: Annotated[Number, Field(ge=-1.5, le=1.5)] | None = None
    mapq: Mapped | None = None
    mapsdi: Mapped | None = None
    robflagc: Switch = False
    robflagi: Annotated[list[Switch], BeforeValidator(listed)] = Field([])
    robflage: Switch = False
    priors: dict[str, PriorRows] = Field(default_factory=dict)
    ini: dict[str, Numbers] = Field(default_factory=dict)
    phases: dict[str, Count] = Field(default_factory=dict)
    # These are accepted only at SPiCT's defaults.
    simple: Literal[0] | None = None
    nspinup: Literal[0] | None = None
    eulertype: Literal["hard"] | None = None

    @property
    def is_robust(self) -> bool:
        """Whether any series has robust errors."""
        return self.robflagc or self.robflage or any(self.robflagi)

    @property
    def depends_on_order(self) -> bool:
        """Whether any list has different entries for different indices."""
        lists: list[Sequence[object]] = [self.mapq or (), self.mapsdi or (), self.robflagi]
        lists += [
            table.get(name, ()) for table in (self.priors, self.ini) for name in SERIES_PRIORS
        ]
        return any(x != entries[0] for entries in lists for x in entries)

    @property
    def fixed(self) -> list[str]:
        """The parameters that are held at their `ini`."""
        return [name for name, phase in self.phases.items() if phase < 0]

    def stated_priors(self, name: str) -> list[SpictPrior]:
        """Return the priors that are given under this name, whether they are switched on or off."""
        return [SpictPrior(*row) for row in self.priors.get(name, ())]

    def prior_in_use(self, name: str) -> SpictPrior | None:
        """Return the first prior of this name that is switched on, if there is one."""
        return next((x for x in self.stated_priors(name) if x.is_used), None)

    @pydantic.field_validator("dteuler")
    @classmethod
    def _divides_the_year(cls, step: float | None) -> float | None:
        steps = 1 / max(step or 1.0, 1e-3)
        if not 1 <= round(steps) <= MOST_STEPS or abs(steps / round(steps) - 1) > 5e-3:
            raise ValueError(
                f"it must be 1 over a whole number from 1 to {MOST_STEPS}, as 0.0625 and 0.125 are"
            )
        return step

    @pydantic.field_validator("mapq", "mapsdi")
    @classmethod
    def _counts_from_one(cls, numbers: list[int] | None) -> list[int] | None:
        if numbers is not None and len(set(numbers)) != max(numbers, default=1):
            raise ValueError("it must number the parameters from 1, and leave no number out")
        return numbers

    @pydantic.field_validator("regime_starts")
    @classmethod
    def _rises(cls, times: list[float]) -> list[float]:
        if sorted(set(times)) != times:
            raise ValueError("each time must be later than the one before")
        return times

    @pydantic.field_validator("priors")
    @classmethod
    def _known_priors(cls, priors: dict[str, list[list[float]]]) -> dict[str, list[list[float]]]:
        for name, rows in priors.items():
            if name not in PRIORS:
                raise ValueError(unknown("prior", name, PRIORS))
            if len(rows) > 1 and name not in SERIES_PRIORS:
                raise ValueError(f"{name} takes one list of numbers, and not a list of lists")
            if cause := next(filter(None, (_prior_fault(name, row) for row in rows)), None):
                raise ValueError(f"{name} {cause}")
        return priors

    @pydantic.field_validator("ini")
    @classmethod
    def _known_values(cls, ini: dict[str, list[float]]) -> dict[str, list[float]]:
        for name, values in ini.items():
            if name not in (*PARAMETERS, "logr"):
                raise ValueError(unknown("parameter", name, (*PARAMETERS, "logr")))
            if name != "mu" and max(map(abs, values)) > _LARGEST_LOG:
                raise ValueError(f"{name} is too large to be on SPiCT's scale. Give its log")
        if len(ini.get("logsdu", ())) > _MOST_HARMONICS:
            raise ValueError(f"logsdu takes at most {_MOST_HARMONICS} values")
        if ini.keys() >= {"logr", "logm"}:
            raise ValueError("logr and logm both say where m starts. Give one of them")
        return ini

    @pydantic.field_validator("phases")
    @classmethod
    def _known_phases(cls, phases: dict[str, int]) -> dict[str, int]:
        for name, phase in phases.items():
            if name not in PARAMETERS:
                raise ValueError(unknown("parameter", name, PARAMETERS))
            if phase != -1 and phase < 1:
                raise ValueError(f"{name} is {phase}. Write -1 to fix it, or 1 to estimate it")
        return phases

    @pydantic.model_validator(mode="after")
    def _compatible(self) -> Self:
        if self.timevaryinggrowth and self.regime_starts:
            raise ValueError(
                "timevaryinggrowth and regime_starts both let productivity change, and cannot be "
                "told apart. Keep one of them"
            )
        ignored = [name for name in ("logr", "logm", "mu") if self.prior_in_use(name)]
        if self.regime_starts and ignored:
            raise ValueError(
                f"SPiCT ignores the prior {ignored[0]} if there are regimes. Remove it. A prior in the "
                "study's own table priors is for the last regime"
            )
        if self.prior_in_use("logngamma") and self.ini.get("logn", [1.0])[0] <= 0:
            raise ValueError("the prior logngamma needs a shape above 1. Give ini.logn above 0")
        return self


def _prior_fault(name: str, row: list[float]) -> str | None:
    """Return the end of a sentence on what is wrong with a prior's numbers, or None if nothing is."""
    is_used = len(row) < 3 or row[2] != 0
    if name in STATE_PRIORS and len(row) not in ((4, 5) if is_used else (3, 4, 5)):
        return "takes a mean, an SD, 1 or 0 for whether it is used, and a time"
    if name not in STATE_PRIORS and len(row) not in (2, 3):
        return "takes a mean, an SD, and 1 or 0 for whether it is used"
    if len(row) > 4:
        return "takes no fifth number. SPiCT works that out from the time"
    if len(row) > 2 and row[2] not in (0, 1):
        return (
            f"has {row[2]:g} as its third number, which must be 1 to use it or 0 to switch it off"
        )
    if is_used and name == "logngamma":
        return None if min(row[:2]) > 0 else "needs a positive shape and rate"
    if is_used and row[1] <= 0:
        return f"has an SD of {row[1]:g}, which must be positive. To fix a parameter, use phases"
    if is_used and name != "mu" and abs(row[0]) > _LARGEST_LOG:
        return f"has a mean of {row[0]:g}, which is too large to be a log. Give the log"
    return None
