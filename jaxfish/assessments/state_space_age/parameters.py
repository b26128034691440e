"""The state-space age model's parameters: what each means, where it starts, and what SAM calls it."""

import math
from collections.abc import Callable
from typing import NamedTuple

LEAST_SD = 1e-4  # An SD that ends here stands for zero.
_SD, _CORRELATION, _SHARE = (LEAST_SD, 10.0), (-0.9999, 0.9999), (1e-9, 1 - 1e-9)
UNBOUNDED = -math.inf, math.inf


def _logistic(x: float) -> float:
    return (1 + math.tanh(x / 2)) / 2


class Declaration(NamedTuple):
    """One parameter.

    Attributes:
        description: What the report says of it.
        sam_name: Its name in SAM.
        start: The usual initial value, or None if that comes from the data.
        bounds: The limits of the search.
        log_sd: The log SD of its prior in a posterior. Without one, it has a flat prior.
        from_sam: The function from SAM's scale to the parameter's own.
        is_attainable: Whether a fit that ends on a bound can still have converged.
    """

    description: str
    sam_name: str
    start: float | None = None
    bounds: tuple[float, float] = UNBOUNDED
    log_sd: float | None = None
    from_sam: Callable[[float], float] = math.exp
    is_attainable: bool = False


def _sd(description: str, sam_name: str, start: float) -> Declaration:
    return Declaration(description, sam_name, start, _SD, 1.0, is_attainable=True)


def _correlation(description: str, sam_name: str, start: float) -> Declaration:
    return Declaration(description, sam_name, start, _CORRELATION, None, math.tanh, True)


def _of_biology(name: str, words: str, letters: str) -> dict[str, Declaration]:
    """Return the parameters of the random process of one quantity of biology."""
    scale, transform = ("logit", "Logit") if name == "maturity" else ("log", "Log")
    declared = {
        f"{name}_smoothing": Declaration(
            f"How strongly {words} is tied between years, along cohorts or in the plus group",
            f"logPhi{letters}",
            30.0,
            (1e-4, 1e7),
            3.0,
            is_attainable=True,
        ),
        f"{name}_process_sd": Declaration(
            f"Variation in {scale} {words}, before that smoothing",
            f"logSdProc{transform}{letters}",
            bounds=(LEAST_SD, 1e3),
            log_sd=2.0,
            is_attainable=True,
        ),
        f"{name}_mean": Declaration(f"Long-term {words}", f"mean{transform}{letters}", log_sd=2.0),
    }
    if name != "maturity":
        # Values that a working group has already smoothed have no error, so the bound is very low.
        error = f"Error in the log of the observed {words}", f"logSdLog{letters}"
        return declared | {f"{name}_sd": _sd(*error, 0.05)._replace(bounds=(1e-6, 10.0))}
    mean = declared["maturity_mean"]._replace(bounds=_SHARE, log_sd=None, from_sam=_logistic)
    precision = Declaration(
        "Precision of the observed maturity, like a sample size",
        "logSdMO",
        100.0,
        (0.01, 1000.0),
        2.0,
        lambda x: 1000 * _logistic(x),
        is_attainable=True,
    )
    return declared | {"maturity_mean": mean, "maturity_precision": precision}


PARAMETERS = {
    "q": Declaration("Index per fish, or per unit of biomass", "logFpar"),
    "q_power": Declaration(
        "Power of the numbers that the index follows", "logQpow", 1.0, (0.01, 10.0), 0.5
    ),
    "observation_sd": _sd(
        "Error in the log; with a variance link, a factor on its variance", "logSdLogObs", 0.4
    )._replace(bounds=(LEAST_SD, 1e6)),
    "variance_power": Declaration(
        "One more than the power of the mean that a squared CV follows",
        "predVarObs",
        1.0,
        (1e-3, 10.0),
        0.5,
    ),
    "age_distance": Declaration(
        "Errors at neighbouring ages have a correlation of 0.5 to this power",
        "transfIRARdist",
        1.0,
        (1e-3, 50.0),
        1.5,
        is_attainable=True,
    ),
    "sd_multiplier": Declaration(
        "Factor on the SD of the observations in keyXtraSd", "logXtraSd", 1.0, (1e-3, 1e3), 1.0
    ),
    "correlation_factor": Declaration(
        "Element of the triangular factor of an unstructured correlation matrix",
        "sigmaObsParUS",
        0.0,
        (-10.0, 10.0),
        from_sam=float,
    ),
    "total_sd": _sd("Error in the log of the sum over ages", "logSdLogTotalObs", 0.3),
    "catch_scale": Declaration(
        "True catch over the reported one", "logScale", 1.0, (1e-3, 1e3), 1.0
    ),
    "f_sd": _sd("Yearly variation in log F", "logSdLogFsta", 0.2),
    "f_rho": _correlation("Correlation between the ages' changes in F", "itrans_rho", 0.7),
    "separable_intercept": Declaration(
        "Intercept of an age's log selectivity; the last is minus that of the mean log F",
        "sepFalpha",
        bounds=(-30.0, 30.0),
        from_sam=float,
    ),
    "separable_rho": _correlation("Autocorrelation in a separable F", "sepFlogitRho", 0.7),
    "separable_sd": _sd("Yearly variation in a separable log F", "sepFlogSd", 0.2),
    "n_sd": _sd("Yearly variation in log recruitment, and in log survival", "logSdLogN", 0.2),
    "expected_first_f": Declaration("Median F in the first year", "initF", log_sd=2.0),
    "expected_first_n": Declaration("Median numbers in the first year", "initN", log_sd=2.0),
    "recruitment_curve": Declaration(
        "Parameter of the stock-recruit curve, in SAM's form", "rec_pars", log_sd=3.0
    ),
    "recruitment_level": Declaration("Median recruitment", "rec_pars", log_sd=2.0),
    "recruitment_rho": _correlation("Autocorrelation of log recruitment", "rec_pars", 0.3)._replace(
        from_sam=lambda x: math.tanh(x / 2)
    ),
    **_of_biology("weight", "stock weight", "SW"),
    **_of_biology("catch_weight", "catch weight", "CW"),
    **_of_biology("maturity", "maturity", "MO"),
    **_of_biology("m", "natural mortality", "NM"),
    "tag_survival": Declaration(
        "Share of the tagged fish that survive their release",
        "logitReleaseSurvival",
        0.5,
        (1e-6, 1 - 1e-6),
        from_sam=_logistic,
    ),
    "tag_dispersion": Declaration(
        "Variance of the recaptures over their mean, less one",
        "logitRecapturePhi",
        0.5,
        (1e-4, 1e4),
        2.0,
        lambda x: math.exp(-x),
        is_attainable=True,
    ),
    # In SAM this is not the log of the SD, but half of that.
    "component_sd": _sd(
        "Yearly variation in the log of a component's size against the first", "logSdLogP", 0.4
    )._replace(from_sam=lambda x: math.exp(2 * x)),
    "component_rho": _correlation(
        "Correlation between the components' changes", "rhop", 0.2
    )._replace(from_sam=float),
    "period_ratio": Declaration(
        "A component's index in this period over that in its first", "logAlphaSCB", log_sd=2.0
    ),
}
SAM_NAMES = {x.sam_name for x in PARAMETERS.values()}
SIGNED = tuple(name for name, x in PARAMETERS.items() if -math.inf < x.bounds[0] < 0)
"""The parameters that can be negative."""
