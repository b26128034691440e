"""Build an assessment of several simulated stocks: its data and its informed priors."""

import dataclasses
from collections.abc import Iterator
from typing import Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxfish.assessments.production import build, sharing
from jaxfish.assessments.production.multi_stock import MultiStockAssessment
from jaxfish.assessments.production.settings import ProductionSettings
from jaxfish.assessments.projection import Assessed, RefitRequest
from jaxfish.assessments.simulated import catch_and_indices
from jaxfish.backend.compiler import Outputs
from jaxfish.data.checks import fold
from jaxfish.data.groups import group_of
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import key
from jaxfish.errors import InputError
from jaxfish.inference.hierarchy.panel import panel_of, theta_of
from jaxfish.management.operating_setup import OperatingSetup
from jaxfish.management.settings import Informed
from jaxfish.population.surplus import depletion_at_msy
from jaxfish.settings import keys
from jaxfish.settings.common import Key, Keys, unknown


def stock_data(operating: OperatingSetup, data: Outputs) -> list[StockData]:
    """Return each simulated stock's catch and indices with its labels, in the order of their names."""
    stocks = []
    for i, name in enumerate(operating.stocks):
        history = data["catch"][:, i], data["index"][..., i]
        stock = catch_and_indices(name, operating.first_year, *history, operating.series)
        given = operating.labels[i] if operating.labels else {}
        labels = {key(title): label for title, label in given.items() if label}
        stocks.append(dataclasses.replace(stock, labels=labels, is_one_of_several=True))
    return sorted(stocks, key=lambda stock: stock.name)


def _settings(study: Assessed) -> ProductionSettings:
    assert isinstance(study.settings, ProductionSettings)
    return study.settings


def _members(study: Assessed, operating: OperatingSetup) -> np.ndarray:
    """Return a 0/1 matrix, by assessment unit and stock, of the stocks that each unit pools."""
    level, labels = (
        _settings(study).pool or "stock",
        operating.labels or [{}] * len(operating.stocks),
    )
    pairs = zip(operating.stocks, labels, strict=True)
    groups = [fold(str(group_of(name, by_title.items(), level))) for name, by_title in pairs]
    return np.array([[x == fold(unit.name) for x in groups] for unit in study.stocks], float)


def shape_at(depletion: float) -> float:
    """Return the Pella-Tomlinson shape at which BMSY / K equals `depletion`."""
    from scipy.optimize import brentq

    return float(brentq(lambda m: float(jax.jit(depletion_at_msy)(m)) - depletion, 1e-3, 1e3))


def _informed_settings(
    informed: Informed, study: Assessed, pools: np.ndarray, operating: OperatingSetup
) -> Iterator[tuple[str, Keys]]:
    """Yield each unit's priors and shape, centred on the truth, except those that the study sets itself."""
    settings = _settings(study)
    points, given = operating.model.points, {Key.parse(x).name for x in settings.priors}
    fmsy = {"median": float(points.msy.sum() / points.bmsy.sum()), "log_sd": informed.fmsy_log_sd}
    for unit, members in zip(study.stocks, pools, strict=True):
        msy, bmsy, unfished = (
            float(members @ x) for x in (points.msy, points.bmsy, points.unfished)
        )
        normal = {"distribution": "normal", "mean": msy, "sd": informed.msy_cv * msy}
        priors: Keys = {}
        if given.isdisjoint(("MSY", "BMSY", "K")):
            priors["MSY"] = normal | {"jacobian": False}
        if given.isdisjoint(("FMSY", "UMSY", "r")):
            priors["FMSY"] = fmsy
        for index in unit.indices if "q" not in given else ():
            q = operating.q[operating.series.index(index.name), members > 0]
            sd = informed.q_log_sds.get(index.name, informed.q_log_sd)
            priors[f"q[{index.name}]"] = {"median": float(np.nanmean(q)), "log_sd": sd}
        shape = {} if "shape" in settings.model_fields_set else {"shape": shape_at(bmsy / unfished)}
        yield unit.name, {"priors": priors, **shape}


def _targets(informed: Informed | None, pools: np.ndarray, operating: OperatingSetup) -> np.ndarray:
    """Return each unit's multiplier of its target harvest rate, which is 1 without `mixed_target`.

    It is the yield per unit of spawning biomass at the areas' optimal effort, divided by MSY / BMSY.
    """
    if informed is None or not informed.mixed_target:
        return np.ones(len(pools))
    single_stock, mixed = operating.model.points, operating.model.optimum
    return (
        pools
        @ mixed.catch
        / (pools @ mixed.biomass)
        / (pools @ single_stock.msy / (pools @ single_stock.bmsy))
    )


def _allocation_series(
    name: str | None, pools: np.ndarray, operating: OperatingSetup, data: Outputs
) -> np.ndarray:
    """Return a 0/1 vector that marks the series by which a pool's TAC is shared among its stocks."""
    chosen = np.array([fold(x) == fold(name or "") for x in operating.series], float)
    if name and not chosen.any():
        raise InputError(f"assessment.allocate_by: {unknown('series', name, operating.series)}")
    if pools.sum(1).max() == 1:
        return 0 * chosen
    if not name:
        raise InputError(
            "assessment.allocate_by: name the series by which a pool's TAC is shared out."
        )
    for i in np.flatnonzero(~(data["index"][:, chosen.argmax()] > 0).any(0)):
        raise InputError(f"assessment.allocate_by: {operating.stocks[i]} has no value of {name}.")
    return chosen


def study_of(request: RefitRequest, data: Outputs) -> Assessed:
    """Return the study that `fit` would take to assess these simulated data."""
    operating, informed = request.operating, request.multi_stock.informed
    stocks = stock_data(operating, data)
    study = request.check(request.keys, stocks)
    if informed is None:
        return study
    for name in informed.q_log_sds.keys() - set(operating.series):
        raise InputError(
            f"assessment.informed.q_log_sds: {unknown('series', name, operating.series)}"
        )
    by_unit = dict(_informed_settings(informed, study, _members(study, operating), operating))
    return request.check(keys.merged({"stocks": by_unit}, request.keys), stocks)


def estimator(request: RefitRequest) -> MultiStockAssessment:
    """Return the estimator that assesses several stocks together with production models.

    Initial values, bounds and default priors come from the first replicate's history.
    """
    operating, years, data = request.operating, request.years, request.first_history()
    study, extra = study_of(request, data), request.multi_stock
    pools = _members(study, operating)
    settings = _settings(study)
    cases = build.panel(study.stocks, settings, operating.start + years + 1, len(operating.series))
    shared = sharing.hierarchy(cases, study.stocks, settings.hierarchy)

    # Every procedure's panel has room for all the stocks, and so they share a program.
    room, size = len(operating.stocks), cases[0].starts[0].columns["log_index"].shape[1]
    columns = np.zeros((len(cases), size, len(operating.series)))
    for chosen, unit in zip(columns, study.stocks, strict=True):
        chosen[range(len(unit.indices)), [operating.series.index(x.name) for x in unit.indices]] = 1

    def padded(x: ArrayLike, mode: Literal["edge", "constant"] = "edge") -> np.ndarray:
        return np.pad(x, [(0, room - np.shape(x)[0]), *[(0, 0)] * (np.ndim(x) - 1)], mode)

    first, last = settings.process_years or (0, 0)
    return MultiStockAssessment(
        panel=panel_of(shared.problems, shared.links, room),
        starts=padded([[*map(theta_of, x.starts)] for x in cases]).swapaxes(0, 1),
        pools=padded(pools, "constant"),
        first=padded([x.years[0] - operating.first_year for x in study.stocks]),
        columns=padded(columns),
        process=np.array([first, operating.first_year + operating.start - 1 - last]),
        targets=padded(_targets(extra.informed, pools, operating)),
        allocating=_allocation_series(extra.allocate_by, pools, operating, data),
        own_errors=extra.pooled_errors == "own",
        **request.loop_options,
    )
