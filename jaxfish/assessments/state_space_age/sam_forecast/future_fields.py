"""The future of the quantities of biology that are random processes.

SAM lengthens each field by the years of the forecast, and takes its distribution given the data and the
fixed effects. The years after the data bear on the fitted ones only through the last. So the fit's
distribution is divided by the normal factor from its own years after the data, and multiplied by the density
of the longer run of them.
"""

import numpy as np
from jaxtyping import Float

from jaxfish.assessments.state_space_age.sam_forecast.last_years import KEPT_YEARS, LastYears
from jaxfish.population import fields

Matrix = Float[np.ndarray, "cell cell"]


def _precision_ahead(smoothing: np.ndarray, sd: float, ages: int, years: int) -> Matrix:
    """Return what so many further years add to the precision of the last fitted year and of themselves."""
    precision = np.diag(np.repeat(1.0 * (np.arange(years + 1) > 0), ages))
    for first in ages * np.arange(years):
        pair = slice(first, first + 2 * ages)
        precision[pair, pair] += fields.links(smoothing, ages)
    return precision / sd**2


def _lengthened(
    departures: np.ndarray, covariance: Matrix, ahead: Matrix, further_ahead: Matrix, ages: int
) -> tuple[np.ndarray, Matrix]:
    """Return the mean and covariance of the kept years' departures and of those in `further_ahead`."""
    fitted, start = np.linalg.inv(covariance), len(covariance) - ages
    factor = ahead[:ages, :ages] - ahead[:ages, ages:] @ np.linalg.solve(
        ahead[ages:, ages:], ahead[ages:, :ages]
    )
    precision = np.pad(further_ahead, (start, 0))
    precision[: len(fitted), : len(fitted)] += fitted - np.pad(factor, (start, 0))
    scale = np.diagonal(precision) ** -0.5
    longer = scale[:, None] * np.linalg.inv(scale[:, None] * precision * scale) * scale
    return longer[:, : len(fitted)] @ (fitted @ departures), longer


def draw(
    fit: LastYears, name: str, years_back: int, normals: Float[np.ndarray, "year replicate ... age"]
) -> Float[np.ndarray, "year replicate ... age"]:
    """Return the field of one quantity in each year of a forecast, on its log or logit scale.

    Args:
        fit: The fit.
        name: The quantity.
        years_back: The number of years by which the base year precedes the model's last.
        normals: Standard normal draws in the shape of the result. Zeros give the field's mean.
    """
    (process,) = (x for x in fit.model.processes if x.name == name)
    positions, centres = np.asarray((fit.positions.biology or {})[name]), fit.p[f"_{name}_centre"]
    years, replicates, *_, ages = normals.shape
    past_data, drawn = int(process.years) - len(fit.states), np.empty(normals.shape)
    base_row = KEPT_YEARS - 1 - years_back
    wanted = slice(base_row * ages, (base_row + years) * ages)
    for fleet in np.ndindex(positions.shape[:-1]):
        smoothing, sd = fit.p[f"{name}_smoothing"][fleet], float(fit.p[f"{name}_process_sd"][fleet])
        ahead, further = (_precision_ahead(smoothing, sd, ages, past_data + x) for x in (0, years))
        departures = (fit.states[-KEPT_YEARS:, positions[fleet]] - centres[fleet]).ravel()
        directions = fit.own_directions[..., positions[fleet]].reshape(-1, departures.size)
        # A fit that did not converge has no covariance, and its estimates are taken as known.
        known = directions.T @ directions + 1e-14 * np.eye(departures.size)
        mean, covariance = _lengthened(departures, known, ahead, further, ages)
        errors = normals[:, :, *fleet].swapaxes(0, 1).reshape(replicates, -1)
        values = mean[wanted] + errors @ np.linalg.cholesky(covariance[wanted, wanted]).T
        by_year = values.reshape(replicates, years, ages).swapaxes(0, 1)
        drawn[:, :, *fleet] = centres[fleet] + by_year
    return drawn
