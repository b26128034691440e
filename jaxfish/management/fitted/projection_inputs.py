"""Reading a fitted model's results in a closed loop, and projecting the model past its last year.

The classes here serve any model with a `catch` column that reports `biomass`, `FMSY` and `BMSY`, where
F is the catch over that biomass. A model that needs more has a subclass.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.data.labels import COMPOSITIONS, is_logged
from jaxfish.errors import InputError
from jaxfish.inference.density import Density, by_row, following
from jaxfish.inference.model import Equations, State, Values, typical
from jaxfish.inference.problem import Problem
from jaxfish.inference.simulate import sample_tree
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome, Points, Population, PopulationWithPoints
from jaxfish.management.traced import Real, Whole
from jaxfish.population.arrays import NumpyOrJax

LEAST_F = 1e-30  # stands for none, where F is kept as its log


def unfished_unless(fished: Array, year: Outcome) -> Outcome:
    """Return the outcome with F and catch set to exactly 0 where `fished` is false and F was `LEAST_F`."""
    return year._replace(f=fished * year.f, catch=fished * year.catch)


class ProjectionInputs(eqx.Module):
    """The inputs of a model's future years, and the conversions between the model and the loop.

    Attributes:
        row: The model's inputs in a future year.
        max_f: The highest F allowed.
        start: The row number of the first future year.
    """

    row: Values
    max_f: Real
    start: Whole
    series: tuple[tuple[str, int], ...] = eqx.field(static=True)  # each index's column and position
    direct: bool = eqx.field(static=True)  # whether the loop's data have this model's own layout

    linked: ClassVar[Mapping[str, tuple[str, ...]]] = {"log_index": ("timing", "known_sd")}
    """The inputs that describe an observation. Each series keeps those of its latest."""

    @staticmethod
    def series_of(case: AssessmentProblem) -> list[tuple[str, str, int]]:
        """List each index's name, its column, and its position in that column."""
        problem, series = case.starts[0], []
        for column in ("log_index",) if "log_index" in problem.columns else problem.model.observed:
            shape = problem.columns[column].shape
            plain = [f"{column}[{i}]" for i in range(shape[-1])] if len(shape) > 1 else [column]
            names = case.labels.get(column, (plain,))[-1]
            series += [(name, column, i) for i, name in enumerate(names)]
        return series

    @staticmethod
    def cells(values: NumpyOrJax, column: str, place: int) -> NumpyOrJax:
        """Return one index's values from one or more rows of its column."""
        return values[..., place]

    @classmethod
    def latest(cls, case: AssessmentProblem) -> dict[str, Any]:
        """Return the model's inputs for the year after the data, carried on from the latest ones."""
        problem, start = case.starts[0], len(case.years)
        row = {name: x[start - 1].copy() for name, x in problem.columns.items()}
        row |= {name: problem.values[name][start - 1] * 0 for name in problem.yearly}
        for column in cls.linked.keys() & row.keys() & case.observed.keys():
            seen = np.isfinite(problem.columns[column])
            seen = seen.all(-1) if case.observed[column].kind in COMPOSITIONS else seen
            for at in np.argwhere(seen):  # by year, so that the latest wins
                for name in (x for x in cls.linked[column] if x in row and len(at) > 1):
                    row[name][*at[1:]] = problem.columns[name][*at]
        return row | {"year": np.array(case.years[-1] + 1.0), "t": np.array(start)}

    @classmethod
    def of(
        cls, case: AssessmentProblem, names: list[str] | None, max_f: float, **more: object
    ) -> Self:
        """Build a case's inputs. `names` are the operating model's indices, if that is another model."""
        positions = {name: (column, place) for name, column, place in cls.series_of(case)}
        series = (
            [positions[x] for x in names]
            if names and positions.keys() >= set(names)
            else positions.values()
        )
        return cls(cls.latest(case), max_f, len(case.years), tuple(series), names is None, **more)

    def indices(self, columns: Mapping[str, Array]) -> Float[Array, " series"]:
        """Return the value of each index from a year's observations, or from their means.

        A column named `log_...` holds logarithms, which are converted back.
        """
        values = []
        for column, place in self.series:
            value = jnp.nanmean(jnp.atleast_1d(columns[column])[..., place])
            values.append(jnp.exp(value) if is_logged(column) else value)
        return jnp.stack(values)

    def outcome(
        self, model: Equations, p: Values, state: State, after: State, row: Values
    ) -> Outcome:
        """Return the outcome of one year of the model. Its reference points are only placeholders."""
        distributions = model.observe(p, state, after, row)
        means = {
            name: jnp.broadcast_to(d.mean, row[name].shape) for name, d in distributions.items()
        }
        biomass, f, catch, detail = self.measures(model, p, state, row)
        return Outcome(biomass, f, catch, f, f, self.indices(means), detail)

    def measures(
        self, model: Any, p: Values, state: State, row: Values
    ) -> tuple[Array, Array, Array, Values]:
        """Return a year's biomass, F and catch, and any details that recording the catch needs."""
        biomass = model.series(p, state, row).get("biomass")
        if biomass is None or jnp.ndim(biomass) or "catch" not in row or {"FMSY", "BMSY"} - set(p):
            raise InputError(
                f"{type(model).__name__} cannot go in the loop. It needs a column called catch, one "
                "number called biomass from `series`, and FMSY and BMSY from `derive`. A forecast needs "
                "only the first two."
            )
        return biomass, row["catch"] / biomass, row["catch"], {}

    def past(self, density: Density, p: Values, states: Array) -> Outcome:
        """Return the outcome of every row of the fitted model."""

        def year(start: Array, end: Array, row: Values) -> Outcome:
            state, after = density.start(p, start, row), density.unravel(end)
            return self.outcome(density.model, p, state, after, row)

        return jax.vmap(year)(states, following(states), density.years(p))

    def population(
        self, density: Density, p: Values, states: Array, past: Outcome, key: Array | None
    ) -> Population:
        """Return the stock at the end of the data. With a `key`, that year's unknown values are drawn."""
        unfished = p.get("K", p.get("B0", jnp.nan))
        points = Points(p["FMSY"], p["BMSY"], p["FMSY"] * p["BMSY"], jnp.asarray(unfished))
        return BiomassPopulation(
            points, self.at(density), density.model, p, self.last(density, states)
        )

    def at(self, density: Density) -> Self:
        """Return a copy whose `row` is dated to the year after the data."""
        steps = jnp.asarray(density.problem.steps)
        row = self.row | {"t": steps, "year": self.row["year"] + steps - self.start}
        return dataclasses.replace(self, row=row)

    def earlier(self) -> Self:
        """Return a copy that starts in the last year of the data, and not after it."""
        row = self.row | {name: self.row[name] - 1 for name in ("year", "t")}
        return dataclasses.replace(self, row=row, start=self.start - 1)

    def for_forecast(self, problem: Problem) -> Self:
        """Return the inputs from which a forecast starts. By default every year of data has a catch."""
        return self

    def later(self, model: Any) -> Self:
        """Return a copy with the inputs of the next year."""
        row = self.row | {name: self.row[name] + 1 for name in ("year", "t")}
        return dataclasses.replace(self, row=row)

    @staticmethod
    def last(density: Density, states: Array) -> State:
        """Return the model's state at the start of the year after the data."""
        return density.unravel(states[density.problem.steps])

    def recorded(self, year: Outcome, drawn: Values) -> Seen:
        """Return the recorded catch, given observations `drawn` from the model. By default it is exact."""
        return {"catch": year.catch}

    def inputs(self, data: Seen) -> Values:
        """Return the model's catch columns, made from the loop's data."""
        return {"catch": data["catch"]}

    def with_simulated_data(self, problem: Problem, data: Seen, steps: Array) -> Problem:
        """Return the problem with the simulated data added after the history, cut to `steps` years."""
        t = jnp.arange(len(problem.columns["year"]))
        given = {name: data[name] for name in problem.model.observed if name in data}
        if not (self.direct and given):
            given = {name: x for name, x in given.items() if name not in dict(self.series)}
            for (column, place), values in zip(self.series, data["index"].T, strict=False):
                shape = problem.columns[column].shape[1:]
                others = given.get(column, jnp.full((len(values), *shape), jnp.nan))
                values = jnp.log(values) if is_logged(column) else values
                is_series = np.arange(shape[-1]) == place if shape else True
                given[column] = jnp.where(is_series, values.reshape(-1, *[1] * len(shape)), others)
        given |= self.inputs(data)
        columns = {}
        for name, column in problem.columns.items():
            later = jnp.nan if name in problem.model.observed else self.row[name]
            if name in given:
                later = given[name].reshape(-1, *column.shape[1:])
                later = jnp.concatenate([later, jnp.full_like(column[len(later) :], jnp.nan)])
            columns[name] = by_row(t < self.start, column, later)
        columns["year"] = columns["year"][0] + t
        return self.free_yearly_parameters(
            dataclasses.replace(problem, columns=columns, steps=steps)
        )

    def free_yearly_parameters(self, problem: Problem) -> Problem:
        """Extend the yearly parameters to the simulated years, which copy the last historical year."""
        t = jnp.arange(len(problem.columns["year"]))
        for name in problem.yearly:
            values = by_row(
                t < self.start, problem.values[name], problem.values[name][self.start - 1]
            )
            free = None
            if name in problem.free_parameters:
                before = jnp.asarray(problem.free_parameters[name].free)
                free = by_row(t < self.start, before, before[self.start - 1])
            problem = self.with_yearly_values(problem, name, values, free)
        return problem

    def with_yearly_values(
        self, problem: Problem, name: str, values: Array, free: Any = None
    ) -> Problem:
        """Return the problem with new values of a yearly parameter, which is `free` only within the data."""
        changes: dict[str, Any] = {"values": problem.values | {name: values}}
        for kind in ("fixed_effects", "random_effects"):
            if (unknown := getattr(problem, kind).get(name)) is not None:
                t = jnp.arange(len(values))
                bounds = [by_row(t < self.start, x, x[self.start - 1]) for x in unknown.bounds]
                unknown = dataclasses.replace(
                    unknown, free=by_row(t < problem.steps, free, False), bounds=jnp.stack(bounds)
                )
                changes[kind] = getattr(problem, kind) | {name: unknown}
        return dataclasses.replace(problem, **changes)


class ModelPopulation(PopulationWithPoints):
    """A fitted model's population, which moves by that model's own `step`."""

    projection_inputs: Any
    model: Equations
    p: Values
    state: State

    def moved(self, row: Values, key: Array | None) -> tuple[Self, Outcome]:
        """Advance a year with these inputs, drawing process error if there is a key."""
        after = self.model.step(self.p, self.state, row)
        if key is None:
            return self.advance_to(row, typical(after))
        return self.advance_to(row, sample_tree(key, after, self.state))

    def advance_to(self, row: Values, after: State) -> tuple[Self, Outcome]:
        """Advance a year with these inputs to the state `after`. Return the new stock and the outcome."""
        year = self.projection_inputs.outcome(self.model, self.p, self.state, after, row)
        detail = year.detail | {
            "t": row["t"],
            "distributions": self.model.observe(self.p, self.state, after, row),
        }
        projection_inputs = self.projection_inputs.later(self.model)
        year = year._replace(bmsy=self.bmsy, fmsy=self.fmsy, detail=detail)
        return dataclasses.replace(self, projection_inputs=projection_inputs, state=after), year


class BiomassPopulation(ModelPopulation):
    """A projected stock that is a single biomass, from which the catch is taken."""

    @property
    def biomass(self) -> Array:
        """The biomass at the start of the year."""
        return self.projection_inputs.measures(
            self.model, self.p, self.state, self.projection_inputs.row
        )[0]

    def catch_at(self, f: Array) -> Array:
        """Return the catch at the harvest rate `f`, which is capped at 1 - exp(-max_f)."""
        return jnp.minimum(f, -jnp.expm1(-self.projection_inputs.max_f)) * self.biomass

    def fished(self, catch: Array, key: Array | None) -> tuple[Self, Outcome]:
        """Take this catch, within the cap. Return the next year's stock and this year's outcome."""
        taken = jnp.minimum(catch, self.catch_at(jnp.ones(())))
        return self.moved(self.projection_inputs.row | {"catch": taken}, key)

    def f_for(self, catch: Array, key: Array | None) -> Array:
        """Return the harvest rate that takes this catch."""
        return jnp.where(catch > 0, catch / self.biomass, 0.0)

    def fished_at(self, f: Array, key: Array | None) -> tuple[Self, Outcome]:
        """Return the next year's stock, and the outcome of a year at this harvest rate."""
        return self.fished(self.catch_at(f), key)
