"""Project JABBA's model as its `fw_jabba` does.

Each draw starts from its own biomass and true catch in the last year of the data. Unlike the usual forecast,
this one ignores `Plim`, aims at the median reference points, and never cuts back a catch.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.assessments.jabba.forward_settings import ForwardArguments
from jaxfish.assessments.jabba.inputs import JabbaInputs
from jaxfish.assessments.jabba.settings import JabbaSettings
from jaxfish.assessments.peer_forecast import Assumed, FittedStock, Projections, Scenario
from jaxfish.assessments.production.model import depletion_after_catch
from jaxfish.assessments.projection import Draws
from jaxfish.data.checks import spans
from jaxfish.inference.model import Values
from jaxfish.inference.plausible import PARTS, StoredDraws
from jaxfish.inference.posterior.draws import describe
from jaxfish.management.operating_setup import checked_draws
from jaxfish.management.targets import SERIOUS_SHARE

FLOOR = 0.005  # the least expected biomass in a projection, as a share of K
DRAWS_ABOUT_MODE = 2000
_STREAM = 2**31 + 6
_PARAMETERS = "r", "K", "shape", "process_sd", "FMSY", "BMSY", "MSY"


class _Fitted(NamedTuple):
    """The draws of the fit: its `estimates` by draw, and its `series` by draw and year of the data."""

    estimates: Mapping[str, Float[np.ndarray, " draw"]]
    series: Mapping[str, Float[np.ndarray, "draw year"]]


def _fitted(draws: Draws, thin: int, seed: int, stock: JabbaInputs) -> _Fitted:
    """Return every `thin`th draw of a posterior, or draws about the mode."""
    if isinstance(draws, StoredDraws):
        parts = [x[::thin] for x in draws.stored]
    else:
        drawn = checked_draws(draws, seed, range(0, DRAWS_ABOUT_MODE, thin), stock.name)
        parts = [np.stack(x) for x in zip(*((x.theta, *x.latent) for x in drawn), strict=True)]
    effects = {name: x[None] for name, x in zip(PARTS, parts, strict=True)}
    reported = describe(draws.problem, effects, seed, (0, _STREAM))
    return _Fitted(
        {name: reported["estimates"][name][0] for name in _PARAMETERS},
        {name: x[0, :, : len(stock.years)] for name, x in reported["series"].items()},
    )


def _autocorrelation(arguments: ForwardArguments, fitted: _Fitted, stock: JabbaInputs) -> float:
    """Return rho. By default it is that of the median deviations, from the first year with an index."""
    if not arguments.ar1 or arguments.rho is not None:
        return arguments.rho or 0.0
    first = min((x.year[0] for x in stock.indices.series), default=stock.years[0])
    medians = np.median(fitted.series["process_deviation"][:, stock.years >= first], 0)
    return float(np.corrcoef(medians[:-1], medians[1:])[0, 1]) if len(medians) > 3 else 0.0


def _deviations(
    arguments: ForwardArguments, fitted: _Fitted, rho: float, seed: int
) -> Float[np.ndarray, "draw year"]:
    """Return the process deviations of the years to come, which continue from each draw's last ones."""
    deviation = fitted.series["process_deviation"][:, -arguments.ndevs :].mean(1)
    sd = fitted.estimates["process_sd"] if arguments.sigma_proc is None else arguments.sigma_proc
    rng, deviations = np.random.default_rng([seed, _STREAM]), []
    for _ in range(arguments.nyears):
        error = sd * rng.standard_normal(len(deviation)) if arguments.stochastic else 0.0
        deviation = rho * deviation + np.sqrt(1 - rho**2) * error
        deviations.append(deviation)
    return np.stack(deviations, 1)


def _status_quo(arguments: ForwardArguments, fitted: _Fitted, stock: JabbaInputs) -> float:
    """Return the recent mean of the reported catch, or of the median harvest rate."""
    past = stock.catch if arguments.quant == "Catch" else np.median(fitted.series["f"], 0)
    return float(past[-arguments.nsq :].mean())


def _levels(arguments: ForwardArguments, fitted: _Fitted, status_quo: float) -> dict[str, float]:
    """Return the catch or harvest rate of each scenario, by its name."""
    word, values = arguments.quant, arguments.imp_values
    if arguments.basis == "abs":
        return {f"{word} = {x:.10g}": x for x in values}
    if arguments.basis == "ratio":
        return {f"{100 * x:.6g}% of status quo": x * status_quo for x in values}
    point = "MSY" if word == "Catch" else "FMSY"
    median = float(np.median(fitted.estimates[point]))
    return {"Status quo": status_quo} | {f"{100 * x:.6g}% of {point}": x * median for x in values}


@jax.jit
def _left(p: Values, depletion: Array, catch: Array) -> Array:
    return depletion_after_catch(p, jnp.log(depletion), catch)


def _scenario(
    fitted: _Fitted, deviations: np.ndarray, targets: list[float], is_catch: bool, years: np.ndarray
) -> Scenario:
    """Return the draws' futures under a catch, or a harvest rate, for each year."""
    p, depletion = fitted.estimates, fitted.series["depletion"][:, -1]
    left, rows = np.asarray(_left(p, depletion, fitted.series["catch"][:, -1])), []
    for target, deviation in zip(targets, deviations.T, strict=True):
        depletion = np.maximum(left, FLOOR) * np.exp(deviation)
        catch = np.full_like(depletion, target) if is_catch else target * depletion * p["K"]
        left = np.asarray(_left(p, depletion, catch))
        rows.append([depletion * p["K"], catch, (left >= FLOOR) | (catch == 0)])
    biomass, catch, is_taken = np.transpose(rows, (1, 2, 0))
    values = {"biomass": biomass, "f": catch / biomass, "catch": catch}
    values |= {"b_bmsy": biomass / p["BMSY"][:, None], "f_fmsy": values["f"] / p["FMSY"][:, None]}
    collapsed, remark = 1 - is_taken.mean(0), ""
    if collapsed.any():
        remark = (
            f"The stock cannot supply this catch in {collapsed.max():.1%} of the draws by "
            f"{years[collapsed.argmax()]}. As in JABBA, it is then held at {FLOOR:.1%} of K, and the catch "
            "is still counted."
        )
    is_met = bool(collapsed.max() <= SERIOUS_SHARE)
    return Scenario(
        years, values, {}, remark, is_met, targets[-1] if is_catch else None, is_taken > 0
    )


def _assumptions(
    arguments: ForwardArguments,
    fit: FittedStock[JabbaSettings, JabbaInputs],
    status_quo: float,
    initial: list[float],
    rho: float,
) -> Iterator[Assumed]:
    word, years = arguments.quant, fit.inputs.years
    of = "reported catch" if word == "Catch" else "median F"
    recent = f"It is the mean of the {of} in {spans(years[-arguments.nsq :])}."
    yield Assumed(f"Status quo {word.replace('Catch', 'catch')}", recent, status_quo)
    for year, value in enumerate(initial, years[-1] + 1):
        basis = "The setting initial gives it." if arguments.initial else "It is the status quo."
        yield Assumed(f"{word} in {year}", basis, value)
    if not arguments.stochastic:
        yield Assumed("Process error", "There is no new error, since stochastic is false.")
    elif arguments.sigma_proc is None:
        yield Assumed("Process error", "Each draw keeps its own SD.")
    else:
        yield Assumed(
            "SD of the process error", "The setting sigma.proc gives it.", arguments.sigma_proc
        )
    if arguments.ar1:
        estimated = "It is that of the median deviations, from the first year with an index."
        basis = estimated if arguments.rho is None else "The setting rho gives it."
        yield Assumed("Autocorrelation of the process error", basis, rho)


def _problems(settings: JabbaSettings) -> Iterator[str]:
    if limit := settings.jabba.p_lim:
        yield (
            f"As in fw_jabba, production does not fall below Plim = {limit:g}, though it does in the fit. A "
            "depleted stock therefore recovers too fast here. The usual forecast keeps Plim."
        )


def project(
    arguments: ForwardArguments, fit: FittedStock[JabbaSettings, JabbaInputs], seed: int
) -> Projections:
    """Return each scenario's future for every draw of the fit."""
    stock, waiting = fit.inputs, arguments.initial_years
    fitted = _fitted(fit.draws, arguments.thin, seed, stock)
    rho, status_quo = (
        _autocorrelation(arguments, fitted, stock),
        _status_quo(arguments, fitted, stock),
    )
    deviations = _deviations(arguments, fitted, rho, seed)
    initial = np.resize(arguments.initial or status_quo, waiting).tolist()
    years, is_catch = stock.years[-1] + 1 + np.arange(arguments.nyears), arguments.quant == "Catch"
    scenarios = {
        name: _scenario(
            fitted, deviations, initial + [level] * (len(years) - waiting), is_catch, years
        )
        for name, level in _levels(arguments, fitted, status_quo).items()
    }
    source = "from the posterior" if fit.settings.method == "nuts" else "about the mode"
    method = (
        f"These are the medians and 95% intervals of {len(deviations):,} draws {source}, projected as by "
        "JABBA's fw_jabba. Within a scenario, every draw has the same catch or the same F."
    )
    assumptions = [*_assumptions(arguments, fit, status_quo, initial, rho)]
    problems = [*_problems(fit.settings)]
    return Projections(
        scenarios, int(years[waiting]), stock.catch[-1], method, assumptions, problems
    )
