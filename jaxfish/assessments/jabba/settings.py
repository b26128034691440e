"""The settings of JABBA's model, and what can be checked of them without any data."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pydantic
from pydantic import Field

from jaxfish import lognormal
from jaxfish.settings.arguments import Arguments
from jaxfish.settings.common import Count, ModelSettings
from jaxfish.settings.fields import Flag, Names, Number, Positive, Range, Text, listed

RANGES_OF_R = {
    "High": (0.6, 1.5),
    "Medium": (0.2, 0.8),
    "Low": (0.05, 0.5),
    "Very low": (0.015, 0.1),
}
STATUS_SERIES = {"bk": "depletion", "bbmsy": "b_bmsy", "ffmsy": "f_fmsy"}
"""The series that `b.prior` can be a prior on, by JABBA's names for them."""
OF_INDICES = (
    *("sets.q", "sets.var", "fixed.obsE", "q1.prior", "q1.dist", "q_bounds"),
    *("sigmaobs_bound", "proc.dev.all"),
)
OF_AUXILIARY = (
    *("auxiliary.type", "auxiliary.lag", "auxiliary.obsE", "auxiliary.sigma"),
    *("qA.cv", "qA_bounds", "sets.varA"),
)
LONGEST_LAG = 20
_SHAPES = np.arange(100, 10_001) / 1000  # JABBA picks the shape from this grid.
_TABLES = {
    "catch": "catch",
    "cpue": "index",
    "se": "se",
    "auxiliary": "auxiliary",
    "auxiliary.se": "auxiliary_se",
}
_IN_FORECAST = "Projections are made by the command forecast, which takes fw_jabba's arguments."

AuxiliaryType = Literal["z", "effort", "f", "ffmsy", "bbmsy", "bk"]
LogSd = Annotated[Positive, Field(le=3)]
Pair = tuple[Positive, Positive]
SetNumber = Annotated[Count, Field(ge=1)]
Sets = Annotated[list[SetNumber] | dict[Text, SetNumber], pydantic.BeforeValidator(listed)]
"""The number of each series' set, in the order of the table's series or by their names."""


class Lognormal(NamedTuple):
    """A lognormal prior, which is stated by its median and the SD of its log."""

    median: float
    log_sd: float

    @classmethod
    def spanning(cls, lower: float, upper: float) -> Self:
        """Return the prior that has these values two SDs either side of its median."""
        return cls(math.sqrt(lower * upper), math.log(upper / lower) / 4)


class StatusPrior(NamedTuple):
    """JABBA's `b.prior`, a lognormal prior on the stock's status in one year.

    A year of "NA" stands for the last year.
    """

    value: Positive
    log_sd: LogSd
    year: Count | Literal["NA"] = "NA"
    kind: Literal["bk", "bbmsy", "ffmsy"] = "bk"


def _status_prior(given: object) -> object:
    """Return `b.prior` with its numbers as numbers, since R's c() makes text of them."""
    if given is False or given is None:
        return None
    if not isinstance(given, list | tuple) or not 1 <= len(given) <= len(StatusPrior._fields):
        raise ValueError(
            'give the value, its log SD, the year and the kind, as in [0.4, 0.2, 2015, "bk"]'
        )
    if str(given[0]).casefold() == "false":
        return None
    converted = [*given]
    for i, kind in enumerate((float, float, int)[: len(given)]):
        if isinstance(given[i], str) and given[i].replace(".", "", kind is float).isdecimal():
            converted[i] = kind(given[i])
    return converted


class JabbaArguments(Arguments):
    """The table `jabba` of a study, which has the arguments of `build_jabba`. See docs/jabba.md."""

    refused: ClassVar[Mapping[str, str]] = {
        **{
            name: f"Name this file above [jabba], with the key {key}."
            for name, key in _TABLES.items()
        },
        **dict.fromkeys(("TACs", "TACint", "imp.yr", "pyrs"), _IN_FORECAST),
    }

    model_type: Literal["Schaefer", "Fox", "Pella", "Pella_m"] = Field(
        default="Schaefer", alias="model.type"
    )
    bmsy_k: Annotated[Number, Field(ge=0.08, le=0.77)] = Field(default=0.4, alias="BmsyK")
    shape_cv: LogSd = Field(default=0.3, alias="shape.CV")
    p_lim: Annotated[Number, Field(ge=0, lt=1)] = Field(default=0.0, alias="Plim")

    add_catch_cv: Flag = Field(default=True, alias="add.catch.CV")
    catch_cv: LogSd | list[LogSd] | dict[Text, LogSd] = Field(default=0.1, alias="catch.cv")
    catch_error: Literal["random", "under"] = Field(default="random", alias="catch.error")

    r_dist: Literal["lnorm", "range"] = Field(default="lnorm", alias="r.dist")
    r_prior: Pair | Literal["High", "Medium", "Low", "Very low"] = Field(
        default=(0.2, 0.5), alias="r.prior"
    )
    k_dist: Literal["lnorm", "range"] = Field(default="lnorm", alias="K.dist")
    k_prior: (
        Annotated[
            list[Positive], pydantic.BeforeValidator(listed), Field(min_length=1, max_length=2)
        ]
        | None
    ) = Field(default=None, alias="K.prior")
    psi_dist: Literal["lnorm", "beta"] = Field(default="lnorm", alias="psi.dist")
    psi_prior: Pair = Field(default=(0.9, 0.25), alias="psi.prior")
    b_prior: Annotated[StatusPrior | None, pydantic.BeforeValidator(_status_prior)] = Field(
        default=None, alias="b.prior"
    )
    q1_dist: Literal["range", "lnorm"] = Field(default="range", alias="q1.dist")
    q1_prior: Pair | None = Field(default=None, alias="q1.prior")

    sets_q: Sets | None = Field(default=None, alias="sets.q")
    sets_var: Sets | None = Field(default=None, alias="sets.var")
    sigma_est: Flag = Field(default=True, alias="sigma.est")
    # JABBA documents 0.1 for a study without standard errors, but its code uses 0.001 there too.
    fixed_obs_e: Annotated[Number, Field(ge=0, le=3)] = Field(default=0.001, alias="fixed.obsE")

    auxiliary_type: AuxiliaryType = Field(default="z", alias="auxiliary.type")
    auxiliary_lag: Annotated[Count, Field(ge=0, le=LONGEST_LAG)] = Field(
        default=1, alias="auxiliary.lag"
    )
    auxiliary_obs_e: Annotated[Number, Field(ge=0, le=3)] | None = Field(
        default=None, alias="auxiliary.obsE"
    )
    auxiliary_sigma: Flag = Field(default=True, alias="auxiliary.sigma")
    qa_cv: LogSd = Field(default=0.1, alias="qA.cv")
    sets_var_a: Sets | None = Field(default=None, alias="sets.varA")

    sigma_proc: Flag | Annotated[Number, Field(ge=0, lt=1)] = Field(
        default=True, alias="sigma.proc"
    )
    proc_dev_all: Flag = Field(default=True, alias="proc.dev.all")
    proc_dyn: Flag = Field(default=False, alias="proc.dyn")
    igamma: Pair = (4.0, 0.01)

    p_bound: Range = Field(default=(0.02, 1.3), alias="P_bound")
    sigmaobs_bound: Annotated[LogSd, Field(ge=0.02)] = 1.0
    sigmaproc_bound: Annotated[LogSd, Field(ge=0.005)] = 0.2
    q_bounds: Range = (1e-30, 1000.0)
    k_bounds: Range = Field(default=(0.01, 1e10), alias="K_bounds")
    qa_bounds: Range = Field(default=(1e-30, 1000.0), alias="qA_bounds")

    # JABBA's users set these, but they do not change the model.
    assessment: Text | None = None
    scenario: Text | None = None
    harvest_label: Text | None = Field(default=None, alias="harvest.label")
    catch_metric: Text | None = Field(default=None, alias="catch.metric")
    verbose: Flag | None = None
    projection: Flag = False
    ni: Count | None = None
    nb: Count | None = None
    nt: Count | None = None
    nc: Count | None = None
    quickmcmc: Flag | None = None

    def _conflicts(self) -> Iterator[str]:
        if self.projection:
            yield f"projection: {_IN_FORECAST}"
        if not self.sigma_proc:
            yield "sigma.proc: the model needs some process error. For next to none, write 0.001."
        ranges = {"r": (self.r_dist, self.r_prior), "K": (self.k_dist, self.k_prior)}
        ranges |= {"q1": (self.q1_dist, self.q1_prior)} if self.q1_prior else {}
        for name, (form, prior) in ranges.items():
            if isinstance(prior, str):
                if form != "range":
                    yield f'r.prior: "{prior}" names a range, so set r.dist = "range".'
            elif form == "range" and (prior is None or len(prior) < 2 or prior[0] >= prior[1]):
                yield f'{name}.prior: since {name}.dist is "range", give two numbers, the smaller first.'
            elif form == "lnorm" and prior is not None and len(prior) > 1 and prior[1] > 10:
                yield (
                    f"{name}.prior: its second number is its spread, and {prior[1]:g} is too large for "
                    f'that. If the two are a range, set {name}.dist = "range".'
                )
        mean, cv = self.psi_prior
        if mean > 2:
            yield f"psi.prior: psi is a share of K, but is {mean:g}. If that is a percentage, divide by 100."
        elif self.psi_dist == "beta" and mean * (1 + cv**2) >= 1:
            yield (
                f"psi.prior: no beta distribution has a mean of {mean:g} and a CV of {cv:g}. Lower one of "
                'them, or set psi.dist = "lnorm".'
            )

    def without_effect(self) -> dict[str, str]:
        """Return the arguments that have no effect beside the others, each with the reason."""
        rules = [
            (self.model_type in ("Schaefer", "Fox"), ["BmsyK"], "model.type sets the shape"),
            (self.model_type != "Pella_m", ["shape.CV"], "the shape is fixed"),
            (not self.add_catch_cv, ["catch.cv", "catch.error"], "add.catch.CV is false"),
            (not self.sigma_est, ["sets.var", "sigmaobs_bound"], "sigma.est is false"),
            (self.sigma_proc is not True, ["igamma", "sigmaproc_bound"], "sigma.proc is fixed"),
            (self.q1_prior is None, ["q1.dist"], "there is no q1.prior"),
            (not self.auxiliary_sigma, ["sets.varA"], "auxiliary.sigma is false"),
            (self.auxiliary_type == "effort", ["qA.cv"], "effort has a uniform prior on qA"),
        ]
        return {
            name: f"It has no effect, since {cause}."
            for holds, names, cause in rules
            if holds
            for name in names
        }

    @property
    def shape(self) -> float:
        """JABBA's m, or the median of its prior if it is estimated."""
        if self.model_type in ("Schaefer", "Fox"):
            return 2.0 if self.model_type == "Schaefer" else 1.001
        shapes = _SHAPES[_SHAPES != 1]
        return float(shapes[np.abs(shapes ** (-1 / (shapes - 1)) - self.bmsy_k).argmin()])

    @property
    def prior_of_r(self) -> Lognormal:
        """The prior of r. Unlike the others, its second number is already a log SD."""
        numbers = RANGES_OF_R[self.r_prior] if isinstance(self.r_prior, str) else self.r_prior
        return Lognormal.spanning(*numbers) if self.r_dist == "range" else Lognormal(*numbers)

    def prior_of_k(self, largest_catch: float) -> Lognormal:
        """Return the prior of K. JABBA raises the median of a range by exp(log_sd^2 / 2)."""
        first, second, *_ = *(self.k_prior or [8 * largest_catch]), 1.0
        if self.k_dist == "lnorm":
            return Lognormal(first, lognormal.log_sd(second))
        middle, log_sd = Lognormal.spanning(first, second)
        return Lognormal(middle * math.exp(log_sd**2 / 2), log_sd)

    @property
    def beta_of_psi(self) -> tuple[float, float]:
        """The two shapes of the beta distribution that has the mean and CV in `psi.prior`."""
        mean, cv = self.psi_prior
        first = (1 - mean) / cv**2 - mean
        return first, first * (1 - mean) / mean


class JabbaSettings(ModelSettings):
    """The settings of JABBA's model, which docs/jabba.md describes."""

    tables = ("catch",)
    optional_tables = "index", "se", "auxiliary", "auxiliary_se"

    method: Literal["mle", "nuts"] = "nuts"
    check_status: Flag = True
    series: Names | None = None
    jabba: JabbaArguments = Field(default_factory=JabbaArguments)

    @classmethod
    def in_standard_spelling(cls, layer: Mapping[str, object]) -> Mapping[str, object]:
        """Return a layer of keys with JABBA's arguments under their names in R."""
        if not isinstance(arguments := layer.get("jabba"), Mapping):
            return layer
        return {**layer, "jabba": JabbaArguments.flattened(arguments)}

    @pydantic.model_validator(mode="after")
    def _has_only_its_own_priors(self) -> Self:
        others = [x for x in ("priors", "groups", "fixed", "start", "bounds") if getattr(self, x)]
        if others or not self.default_priors:
            raise ValueError(
                f"{[*others, 'default_priors'][0]}: this model takes its priors and fixed values from "
                'the table jabba, such as r.prior. For other priors, use model = "production"'
            )
        return self
