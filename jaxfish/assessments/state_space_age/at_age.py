"""A fit of the state-space age model as a `StockAtAge`, and its recorded catch in weight."""

import numpy as np

from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs, spread
from jaxfish.inference.fit import Answer
from jaxfish.population.stock_at_age import BIOLOGY, StockAtAge, mean_over_fleets


def stock_at_age(inputs: StateSpaceInputs, fit: Answer) -> StockAtAge:
    """Return the estimates and the biology. The fleets' schedules are averaged with their F as weights."""

    def series(name: str) -> np.ndarray:
        return np.asarray(fit.get("series", name).estimate)[: len(inputs.years)]

    given = {**inputs.biology, **{name: series(f"_{name}_at_age") for name in inputs.processes}}
    f = series("_f_at_age")
    by_fleet = series("_fleet_f_at_age") if len(inputs.catch_fleets) > 1 else f[:, None]
    biology = {name: mean_over_fleets(given[name], by_fleet) for name in BIOLOGY}
    if (landed := given.get("landed_fraction")) is not None:
        biology["landed_fraction"] = mean_over_fleets(landed, by_fleet)
        landed_f = by_fleet * landed.reshape(by_fleet.shape)
        biology["landing_weight"] = mean_over_fleets(given["landing_weight"], landed_f)
    return StockAtAge(
        inputs.years,
        inputs.ages,
        series("_numbers"),
        f,
        biology,
        inputs.f_ages,
        inputs.has_plus_group,
        int(inputs.years[inputs.has_catch][-1]),
    )


def recorded_catch(inputs: StateSpaceInputs) -> dict[str, dict[int, float]]:
    """Return the sums of products of the catch in numbers and its weights, in each year that has a catch.

    As on ICES's sheets, discards are the catch less the landings, so that the two add up.
    """
    biology, numbers = inputs.biology, np.fmax(spread(inputs, inputs.catch, 0.0), 0.0)
    by_fleet = np.stack([np.fmax(spread(inputs, x, 0.0), 0.0) for x in inputs.catch_fleets], 1)

    def total(per_fish: np.ndarray) -> np.ndarray:
        return (numbers * mean_over_fleets(per_fish, by_fleet)).sum(1)

    totals = {"catch": total(biology["catch_weight"])}
    if (landed := biology.get("landed_fraction")) is not None:
        totals["landings"] = total(landed * biology["landing_weight"])
        unlanded = np.maximum(totals["catch"] - totals["landings"], 0.0)
        totals["discards"] = np.where(total(1 - landed) > 0, unlanded, 0.0)
    is_caught = numbers.any(1)
    years = inputs.years[is_caught].tolist()
    return {name: dict(zip(years, x[is_caught], strict=True)) for name, x in totals.items()}
