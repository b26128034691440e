"""report.html: one self-contained page that a manager could read."""

import base64
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jinja2

from jaxfish import __version__
from jaxfish.report import plots
from jaxfish.report.shrinkage import shrinkage
from jaxfish.report.style import Plot
from jaxfish.report.view import View, number
from jaxfish.study.result import Result
from jaxfish.study.status import percent

MOST_STOCKS = 12  # shown in full; the table at the top lists up to MOST_ROWS
MOST_ROWS = 200
_PRODUCTION = {
    "MSY": "Maximum sustainable yield, per year",
    "BMSY": "Biomass that gives MSY",
    "FMSY": "Fishing pressure that gives MSY",
    "K": "Unfished biomass",
    "r": "Growth rate, per year",
    "shape": "Shape of the production curve: 2 is Schaefer, 1 is Fox",
    "initial_depletion": "Expected first biomass, as a share of K",
    "process_sd": "Yearly variation in log biomass",
    "process_limit": "The most that log biomass can vary in a year",
    "late_biomass": "Expected first biomass, as a multiple of all the catch",
    "q": "Index per unit of biomass",
    "extra_sd": "Error in the log index, beyond any given CV",
}
_CATCH_AT_AGE = {
    **{name: _PRODUCTION[name] for name in ("MSY", "FMSY", "extra_sd")},
    "SSBMSY": "Spawning biomass that gives MSY",
    "SSB0": "Spawning biomass without fishing",
    "UMSY": "Harvest rate that gives MSY",
    "F0.1": "F at which yield per recruit rises at a tenth of its first slope",
    "Fmax": "F that gives the most yield per recruit",
    "F_SPR": "F that leaves this share of unfished spawning per recruit",
    "SSB_SPR": "Long-term spawning biomass at that F",
    "yield_SPR": "Long-term yield at that F",
    "catch_at_FMSY": "Catch at FMSY in the year after the data",
    "R0": "Recruitment without fishing",
    "steepness": "Recruitment at 20% of SSB0, as a share of R0",
    "hinge": "Share of SSB0 below which recruitment falls",
    "sigma_r": "Yearly variation in log recruitment",
    "m_multiplier": "Factor on natural mortality",
    "initial_f": "Fishing pressure before the first year",
    "initial_deviation": "First year's log numbers at this age, less those at equilibrium",
    "q": "Index per unit of selected stock",
    "a50": "Age of half selection",
    "slope": "Steepness of selectivity there",
    "a50_down": "Age at which selection has fallen by half",
    "slope_down": "Steepness of that fall",
    "peak": "First age of full selection",
    "sd_up": "Width of the rising side, in years",
    "sd_down": "Width of the falling side, in years",
    "plateau": "Years of full selection",
    "at_age": "Selectivity at this age",
    "sample_weight": "Factor on the sizes of the age samples",
    "theta": "Dirichlet-multinomial weight: large is multinomial",
}
_LENGTH = _CATCH_AT_AGE | {
    "SSB0": "Spawning biomass that R0 gives; it may be a fished level",
    "SSB_F0": "Spawning biomass without fishing",
    "R0": "Yearly recruitment at SSB0",
    "R_F0": "Yearly recruitment without fishing",
    "RMSY": "Yearly recruitment at MSY",
    "kappa": "Compensation ratio, 4 steepness / (1 - steepness)",
    "l50": "Length of half selection",
    "l95": "Length of 95% selection",
    "width": "Distance between those two lengths",
    "recruit_length": "Mean length at which recruits enter",
    "recruit_sd": "SD of that length",
    "season_deviation": "This season's log recruitment, less the usual",
    "m": "Natural mortality, per year",
    "linf": "Length that growth tends to",
    "k": "Growth rate, per year",
    "growth_cv": "CV of the length after a season's growth",
    "growth_sd": "Further SD of that length",
}
_MEANINGS = {"production": _PRODUCTION, "catch_at_age": _CATCH_AT_AGE, "length": _LENGTH}


def encoded(draw: Callable[[], Plot]) -> str:
    """A plot, as a page can hold it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text has the name
        return base64.b64encode(draw()._repr_png_()).decode()


def _section(view: View) -> dict[str, Any]:
    meanings = dict(_MEANINGS.get(view.model, {}))
    rows = [
        estimate
        | {
            "name": name,
            "meaning": meanings.pop(name.partition("[")[0], ""),
            "fixed": name in view.record["fixed"],
            "mixing": view.record.get("sampler", {}).get("mixing", {}).get(name),
        }
        for name, estimate in view.estimates.items()
    ]
    images = {kind: encoded(partial(plots.draw, view, kind)) for kind in plots.available(view)}
    return {"view": view, "rows": rows, "images": images}


def _shared(result: Result) -> dict[str, Any] | None:
    if (hierarchy := result.summary.get("hierarchy")) is None:
        return None
    meanings = {
        "median": "Median of these stocks",
        "factor": "This group's median, over the wider one",
        "sd": "SD of the log at this level",
    }
    rows = [
        result.summary["estimates"][name]
        | {
            "name": name,
            "meaning": meanings.pop(name.partition("[")[0].rpartition("_")[2], ""),
            "fixed": name in hierarchy["fixed"],
            "prior": hierarchy["priors"].get(name),
        }
        for name in hierarchy["reported"][:MOST_ROWS]
    ]
    return {"rows": rows, "images": {"shrinkage": encoded(partial(shrinkage, result))}}


def filled(template: str, **content: Any) -> str:
    """A page, with all its text escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxfish.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    environment.filters["percent"] = percent
    return environment.get_template(template).render(**content, version=__version__)


def render(result: Result) -> str:
    """The page. Failed fits come first, so that none hides past the limit on stocks."""
    stocks = sorted(result.summary["stocks"].items(), key=lambda item: item[1]["converged"])
    return filled(
        "report.html",
        summary=result.summary,
        shared=_shared(result),
        stocks=stocks[:MOST_ROWS],
        sections=[_section(View.of(result, name)) for name, _ in stocks[:MOST_STOCKS]],
    )
