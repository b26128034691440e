"""Simulate data for a checked study, from its operating model or else from its own fit."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from jaxfish import lognormal
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.backend.compiler import Outputs
from jaxfish.data import columns, writer
from jaxfish.data.checks import fold
from jaxfish.data.observation_errors import LARGEST_CV
from jaxfish.data.tables import table
from jaxfish.data.tables.table import Rows
from jaxfish.errors import InputError
from jaxfish.inference.simulate import ATTEMPTS, at_estimates
from jaxfish.population import curves
from jaxfish.results.result import Result
from jaxfish.results.simulation import MOST_REPLICATES, TRUTH, Simulation
from jaxfish.settings.common import Keys
from jaxfish.study.study import Study, open_study
from jaxfish.workflows.fit import assess, tabulate


def _numbers(stock: int, replicates: int) -> range:
    """Return a stock's replicate numbers, whose start does not depend on how many replicates there are."""
    return range(stock * MOST_REPLICATES, stock * MOST_REPLICATES + replicates)


def _draws(
    study: Study, seed: int, replicates: int
) -> tuple[Result | None, list[tuple[AssessmentProblem, Iterable[Outputs]]]]:
    """Return the fit, if one was needed, and each stock's problem with its simulated replicates."""
    stated = [study.spec.true_population(stock, study.settings) for stock in study.stocks]
    if populations := [x for x in stated if x is not None]:
        return None, [
            (x.problem, x.draws(seed, _numbers(i, replicates))) for i, x in enumerate(populations)
        ]
    pairs = list(assess.fits(study))
    source = tabulate.assemble(study, [tabulate.tabulate(*pair) for pair in pairs])
    return source, [
        (case, at_estimates(fit, seed, _numbers(i, replicates)))
        for i, (case, fit) in enumerate(pairs)
    ]


def _truth(
    case: AssessmentProblem, stock: str, truth: Outputs
) -> Iterator[tuple[str, str, int | None, float]]:
    for name, array in truth["estimates"].items():
        if tabulate.is_estimate(case, name):
            yield from ((x, stock, None, v) for x, (v,) in tabulate.elements(case, name, [array]))
    for name, array in truth.get("series", {}).items():
        if name[0] != "_":
            for key, _, numbers in tabulate.yearly(case, name, [array]):
                yield from ((str(key), stock, int(year), value) for year, value in numbers.tolist())


def _extend(tables: dict[str, Rows], more: Mapping[str, Rows], stock: str | None) -> None:
    for name, (header, rows) in more.items():
        if stock is not None:
            header, rows = [*header, "stock"], [[*row, stock] for row in rows]
        if tables.setdefault(name, (header, []))[0] != header:
            raise InputError(
                f"The stocks' {name} tables differ in their columns. Set stock, to simulate one at a time."
            )
        tables[name][1].extend(rows)


def generate(study: Study, seed: int, replicates: int) -> Simulation:
    """Draw new states and observations. Each of several replicates becomes a stock of its own."""
    if replicates > 1 and study.settings.names_stocks:
        raise InputError(
            "replicates: each would be a new stock, which hierarchy and stocks know nothing of. "
            "Simulate one at a time, with different seeds."
        )
    source, stocks = _draws(study, seed, replicates)
    tables: dict[str, Rows] = {"truth": (TRUTH, [])}
    first_replicate: dict[str, Rows] = {}
    several, redraws, arrays = len(stocks) * replicates > 1, 0, {}
    for i, (case, draws) in enumerate(stocks):
        for number, draw in enumerate(draws, 1):
            if draw["floored"]:
                raise InputError(
                    f"{case.stock}: the stock collapsed under its catch in each of {ATTEMPTS} simulated "
                    "trajectories, so these values cannot produce data. Check the fit and any fixed values."
                )
            name = case.stock + f"_{number:0{len(str(replicates))}}" * (replicates > 1)
            redraws += int(draw["attempts"]) - 1
            tables["truth"][1].extend(_truth(case, name, draw["truth"]))
            if not study.stocks:
                observed = {k: np.array(x[: len(case.years)]) for k, x in draw["observed"].items()}
                arrays = {**study.columns, **observed}
                tables["data"] = columns.flattened(arrays)
                continue
            simulator = study.spec.simulator()
            data = simulator.stock_data(study.stocks[i], draw["observed"])
            drawn = writer.observation_tables(data, simulator.LAYOUTS)
            # Replicates share their biology, unless it is observed with error too.
            has_own_biology = any(x.kind == "biology" for x in case.observed.values())
            is_new_stock = len(stocks) > 1 or number == 1 or has_own_biology
            shared = writer.biology_tables(data, simulator.LAYOUTS) if is_new_stock else {}
            for target in [tables, first_replicate] if number == 1 else [tables]:
                _extend(target, drawn, name if several else None)
                _extend(
                    target,
                    shared,
                    name if len(stocks) > 1 or (several and has_own_biology) else None,
                )
    keys = _keys(study, source, several)
    if study.stocks:
        _check_readable(keys, {name: _with_cvs(x) for name, x in first_replicate.items()})
        tables = {name: _with_cvs(rows) for name, rows in tables.items()}
    return Simulation(source, redraws, tables, arrays, keys, _replicates=replicates)


def _with_cvs(content: Rows) -> Rows:
    """Return a table with CVs in place of its log SDs, unless a CV would be too large to be read."""
    header, rows = content
    if "log_sd" not in header:
        return content
    at = header.index("log_sd")
    sds = {row[at] for row in rows if row[at] == row[at]}
    if max(sds, default=0) > lognormal.log_sd(LARGEST_CV):
        return content
    cvs = {sd: float(f"{lognormal.cv(sd):.14g}") for sd in sds}
    converted = [[*row[:at], cvs.get(row[at], row[at]), *row[at + 1 :]] for row in rows]
    return [*header[:at], "cv", *header[at + 1 :]], converted


def _check_readable(keys: Keys, tables: Mapping[str, Rows]) -> None:
    """Read these tables back as a study, so that `simulate` never gives one that `fit` refuses."""
    inputs = {
        name: table.from_rows(f"{name}.csv", header, list(enumerate(rows, 2)))
        for name, (header, rows) in tables.items()
    }
    try:
        open_study(None, {**keys, **inputs})
    except InputError as error:
        raise InputError(
            f"The simulated data could not be fitted with these settings:\n{error}"
        ) from None


def _keys(study: Study, source: Result | None, several: bool) -> Keys:
    """Return the settings of the simulated study."""
    mark = (
        "simulated"
        if source is None or source.converged
        else "simulated from a fit that did NOT CONVERGE"
    )
    titled = study.resolved() | {"title": f"{study.title} ({mark})"}
    keys: Keys = curves.with_users_curves(titled, study.settings)
    for name in ("decimal", "encoding", "stock", "stock_columns", "pool", "series"):
        if name != "series" or isinstance(
            keys.get(name), list
        ):  # These keys described the original tables.
            keys.pop(name, None)
    names = {fold(x.name) for x in study.stocks}
    if "stocks" in keys:
        keys["stocks"] = {name: x for name, x in keys["stocks"].items() if fold(name) in names}
    if not study.stocks:
        return keys | {"model": study.model}
    keys = study.spec.simulator().study_keys(study.stocks, keys)
    return keys if several else keys | {"stock": study.stocks[0].name}
