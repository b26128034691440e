"""Build an assessment of a simulated history: its input tables and its assumed biology."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfish import lognormal
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.state_space_age.projection import in_numbers
from jaxfish.backend.compiler import Outputs
from jaxfish.data import table
from jaxfish.data.table import Rows
from jaxfish.errors import InputError
from jaxfish.management.settings import ObservationSettings, PopulationSettings
from jaxfish.population import ogives
from jaxfish.study import keys
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from jaxfish.workflows.mse.operating import refuse_panel_keys

_STREAM = 2**31 + 3


def _errors(rng: np.random.Generator, cv: float, count: int) -> np.ndarray:
    return lognormal.multiplier(rng.standard_normal(count), lognormal.log_sd(cv))


def _maturity(stock: PopulationSettings, growth: np.ndarray, error: float) -> np.ndarray:
    """Return the assumed maturity at age, a logistic curve from L50 and L95 as they are misestimated.

    `error` multiplies those two lengths, and `growth` multiplies Linf, k and t0.
    """
    true = np.maximum.accumulate(stock.at_age(stock.maturity))
    half, most = error * np.interp([0.5, 0.95], true / true[-1], stock.length())
    linf, k, t0 = growth * (stock.growth.linf, stock.growth.k, stock.growth.t0)
    most = min(most, 0.9 * linf)
    a50, a95 = np.maximum(1, t0 - np.log1p(-np.array([min(half, 0.9 * most), most]) / linf) / k)
    a50 = min(a50, stock.oldest / 2)
    return ogives.scale_to_peak(
        ogives.logistic(stock.ages, a50, math.log(19) / max(a95 - a50, 0.5))
    )


def _steepness(rng: np.random.Generator, true: float, cv: float) -> float:
    """Draw an assumed steepness about the true one, from a beta distribution scaled to (0.2, 1)."""
    share = (true - 0.2) / 0.8
    if not cv or share >= 1:
        return true
    size = share * (1 - share) / (cv * min(share, 1 - share)) ** 2 - 1
    return 0.2 + 0.8 * max(rng.beta(share * size, (1 - share) * size), 0.01)


def assumed_biology(
    stock: PopulationSettings, errors: ObservationSettings, drew: Outputs, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the biology at age and the settings that a replicate's assessment assumes.

    They are the replicate's true values, from `stock` and `drew`, with the errors set in `errors`.
    """
    growth = _errors(rng, errors.growth_cv, 3)
    (m,), (maturity_error,) = (_errors(rng, cv, 1) for cv in (errors.m_cv, errors.maturity_cv))
    biology = {
        "m": np.full(stock.oldest, m * drew["m"]),
        "weight": stock.weight(stock.length(growth)),
        "maturity": stock.at_age(stock.maturity),
    }
    if errors.maturity_cv:
        biology["maturity"] = _maturity(stock, growth, maturity_error)
    steepness = _steepness(rng, float(drew["steepness"]), errors.steepness_cv)
    return biology, {"steepness": steepness, "sigma_r": max(float(drew["sigma_r"]), 0.01)}


def _table(name: str, content: Rows) -> table.Table:
    return table.from_rows(f"The simulated {name}", content[0], [*enumerate(content[1], 2)])


class AssessmentBuilder(NamedTuple):
    """A builder that turns any replicate's simulated history into an assessment problem.

    Attributes:
        keys: The study's keys for the assessment.
        rows: The number of years to pad to, which covers the history and the projection.
        stock: The life history, or None if the operating model is of another kind.
        errors: The observation settings, which include the errors in the assumed biology.
    """

    keys: Mapping[str, Any]
    first_year: int
    series: list[str]
    rows: int
    stock: PopulationSettings | None
    errors: ObservationSettings

    def _by_age(self, history: Outputs, rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
        """Yield the keys and tables that a catch-at-age model takes from a life history."""
        stated, data = self.keys, history["data"]
        if "catch_ages" in data:
            ages = range(1, data["catch_ages"].shape[1] + 1)
            years = enumerate(zip(data["aged"].tolist(), data["catch_ages"], strict=True))
            rows = [
                [self.first_year + t, size, *np.round(size * shares, 9).tolist()]
                for t, (size, shares) in years
                if np.isfinite(shares).all()
            ]
            yield "compositions", (["year", "sample_size", *(f"age{x}" for x in ages)], rows)
        if self.stock is None:
            return
        biology, settings = assumed_biology(self.stock, self.errors, history["drew"], rng)
        given = {"m": "m", "weight": "growth", "maturity": "maturity"}
        if biology := {name: x for name, x in biology.items() if given[name] not in stated}:
            columns = [self.stock.ages.astype(int), *biology.values()]
            yield (
                "biology",
                (["age", *biology], [*zip(*(x.tolist() for x in columns), strict=True)]),
            )
        yield "ages", [1, self.stock.oldest]
        if stated.get("recruitment", self.stock.recruitment) == self.stock.recruitment:
            yield from (
                ("recruitment", self.stock.recruitment),
                ("steepness", settings["steepness"]),
            )
        if stated.get("deviations", "penalised") == "penalised":
            yield "sigma_r", settings["sigma_r"]
        yield "series", {self.series[0]: {"selectivity": "fleet", "units": "weight"}}

    def _in_numbers(self, history: Outputs, rng: np.random.Generator) -> dict[str, Any]:
        """Return the keys and tables that the state-space age model takes, with an index of biomass."""
        data = history["data"]
        if self.stock is None or "catch_ages" not in data:
            raise InputError(
                "assessment: state_space_age needs its own model as the operating model, or a population "
                "whose catch is aged."
            )
        biology, ages = (
            assumed_biology(self.stock, self.errors, history["drew"], rng)[0],
            self.stock.ages.astype(int),
        )
        numbers = in_numbers(data["catch"], data["catch_ages"], biology["weight"])
        rows = [[self.first_year + t, ages[a], x] for (t, a), x in np.ndenumerate(numbers)]
        return {
            "catch": (["year", "age", "value"], rows),
            "biology": (["age", *biology], [*zip(ages, *biology.values(), strict=True)]),
            "series": {self.series[0]: {"follows": "exploitable"}},
        }

    def study_keys(self, history: Outputs, seed: int, replicate: int) -> dict[str, Any]:
        """Return the keys and tables that `fit` would take to assess this history."""
        data, model = history["data"], self.keys["model"]
        years = self.first_year + np.arange(len(data["catch"]))
        if not isinstance(model, str):
            columns = {"year": years, "catch": data["catch"], "log_index": np.log(data["index"])}
            ages = {"catch_ages": data["catch_ages"]} if "catch_ages" in model.observed else {}
            return {**self.keys, "data": columns | ages}
        seen = zip(*np.nonzero(data["index"] > 0), strict=True)
        index = [[int(years[t]), self.series[i], float(data["index"][t, i])] for t, i in seen]
        inputs: dict[str, Any] = {
            "catch": (
                ["year", "catch"],
                [*zip(years.tolist(), data["catch"].tolist(), strict=True)],
            ),
            "index": (["year", "series", "value"], index),
        }
        rng = np.random.default_rng([seed, replicate, _STREAM])
        if model == "catch_at_age":
            inputs |= self._by_age(history, rng)
        elif model == "state_space_age":
            inputs |= self._in_numbers(history, rng)
        inputs = {k: _table(k, x) if isinstance(x, tuple) else x for k, x in inputs.items()}
        series = inputs.get("series") and keys.merged(inputs["series"], self.keys.get("series", {}))
        return {**inputs, **self.keys} | ({"series": series} if series else {})

    def case(self, history: Outputs, seed: int, replicate: int) -> AssessmentProblem:
        """Return the assessment problem for this history, padded for the years to come."""
        try:
            study = open_study(None, self.study_keys(history, seed, replicate))
        except InputError as error:
            raise InputError(str(error).replace("Settings, ", "assessment.")) from None
        refuse_panel_keys(
            study.settings, ("integrate", "process_years", "first_year", "series", "pool")
        )
        case = next(cases(study, block=self.rows))
        if (case.years[0], len(case.years)) != (self.first_year, len(history["data"]["catch"])):
            raise InputError("assessment: it must cover the same years as the operating model.")
        return case
