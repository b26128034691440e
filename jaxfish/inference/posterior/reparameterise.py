"""Choose the sampler's reparameterisation on the host: from the mode, and then from warm-up draws."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float
from numpyro.distributions import constraints

from jaxfish.inference.banded import Vector
from jaxfish.inference.fit import Fit
from jaxfish.inference.posterior.coordinates import Coordinates, Effects, Reparameterisation
from jaxfish.inference.problem import FreeParameter, Problem

Square = Float[np.ndarray, "n n"]
_TRUST = 0.1  # the weight of the present reparameterisation, in draws for each coordinate
_WIDEST_LOG = 2.0  # the SD, on a log or logit scale, that a flat direction begins with


def _flat(
    free_parameters: Mapping[str, FreeParameter], arrays: Mapping[str, np.ndarray]
) -> np.ndarray:
    parts = [
        np.broadcast_to(arrays[n], np.shape(free_parameters[n].free))
        for n in sorted(free_parameters)
    ]
    return np.concatenate([np.zeros(0), *parts], axis=None)


def _free(free_parameters: Mapping[str, FreeParameter]) -> Bool[np.ndarray, " n"]:
    return (
        _flat(free_parameters, {name: np.asarray(x.free) for name, x in free_parameters.items()})
        > 0
    )


def _logged(free_parameters: Mapping[str, FreeParameter]) -> Bool[np.ndarray, " n"]:
    real = type(constraints.real)
    return (
        _flat(
            free_parameters,
            {n: np.array(type(x.constraint) is not real) for n, x in free_parameters.items()},
        )
        > 0
    )


def power(matrix: Square, exponent: float) -> Square:
    """Raise a symmetric matrix to a power, after making its eigenvalues positive."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return eigenvectors * np.maximum(np.abs(eigenvalues), 1e-12) ** exponent @ eigenvectors.T


def _root_at_mode(fit: Fit) -> Square:
    """Return a root of the inverse Hessian, made finite where the mode is on a bound or a ridge."""
    outputs, free_parameters = fit.outputs, fit.problem.fixed_effects
    free, (lower, upper) = _free(free_parameters), outputs["box"]
    hessian, slope = outputs["hessian"], np.nan_to_num(outputs["gradient"]) * outputs["bounded"]
    if not np.isfinite(hessian).all():
        hessian = 100 * np.eye(len(free))
    least = np.maximum(
        12 / np.where(free, upper - lower, 1.0) ** 2, _logged(free_parameters) / _WIDEST_LOG**2
    )
    hessian = (
        hessian + np.diag(slope**2 + least * (not fit.converged or outputs["bounded"].any()))
    )[np.ix_(free, free)]
    scale = np.abs(np.diagonal(hessian))
    scale = np.where(scale > 0, scale, 1.0) ** -0.5
    root = np.zeros((len(free), len(free)))
    root[np.ix_(free, free)] = scale[:, None] * power(hessian * scale * scale[:, None], -0.5)
    return root


def _basis(fit: Fit) -> Square:
    """Return a root of the shared effects' covariance, along which their prior is diagonal too."""
    border, free = fit.outputs["border"], _free(fit.problem.random_effects)
    both, basis = np.ix_(free, free), np.eye(len(free))
    if np.isfinite(border["covariance"]).all() and np.isfinite(border["precision"]).all():
        root = power(border["covariance"][both], 0.5)
        basis[both] = root @ np.linalg.eigh(root * border["precision"][free] @ root)[1]
    return basis


def at_mode(fit: Fit, problem: Problem, effects: Effects) -> Reparameterisation:
    """Return the reparameterisation in which the Laplace approximation is standard normal."""
    outputs, rows = fit.outputs, len(problem.columns["year"])
    latent = Vector(outputs["latent"]["chain"][:rows], outputs["latent"]["border"])
    t = np.arange(rows)
    random = (t <= problem.steps) & ((t > 0) | outputs["random_first"])
    moving = np.append(np.repeat(random, latent.chain.shape[1]), _free(problem.random_effects))
    theta, fixed_root = outputs["theta"], _root_at_mode(fit)
    root = np.diag(np.append(0 * theta, moving))
    root[: theta.size, : theta.size] = fixed_root
    sd, (lower, upper) = np.linalg.norm(fixed_root, axis=1), outputs["box"]
    softness = np.where(sd > 0, np.minimum(0.3 * sd, (upper - lower) / 8), 1.0)
    dmode_dtheta = np.zeros((theta.size, *latent.chain.shape))
    centre = np.append(theta, 0.0 * moving)
    return Reparameterisation(
        centre, root, softness, theta, latent, dmode_dtheta, _basis(fit), effects
    )


def position_of(reparam: Coordinates, x: np.ndarray) -> np.ndarray:
    """Return the sampler's positions y for which `centre + root @ y` gives the points `x`."""
    on, y = np.asarray(reparam.moving)[: len(reparam.centre)], np.zeros_like(x)
    y[:, on] = np.linalg.solve(reparam.root[np.ix_(on, on)], (x - reparam.centre)[:, on].T).T
    return y


def whiten(reparam: Coordinates, positions: np.ndarray, gradients: np.ndarray) -> Coordinates:
    """Return the reparameterisation in which these draws and their gradients have the same covariance.

    For a normal posterior this is exact from few draws, whereas the draws' covariance alone is noisy.
    """
    on = np.asarray(reparam.moving)[: len(reparam.centre)]
    y, g = (x[:, on] - x[:, on].mean(0) for x in (positions, gradients))
    (count, size), root = y.shape, reparam.root.copy()
    trust = _TRUST * size * np.eye(size)
    draw_covariance, gradient_covariance = (
        (x.T @ x + trust) / (count + trust[0, 0]) for x in (y, g)
    )
    half = power(draw_covariance, 0.5)
    change = half @ power(half @ gradient_covariance @ half, -0.25)
    root[np.ix_(on, on)] = root[np.ix_(on, on)] @ change
    return dataclasses.replace(
        reparam, centre=reparam.centre + reparam.root @ positions.mean(0), root=root
    )


def recentre(
    reparam: Reparameterisation, theta: np.ndarray, chain: np.ndarray
) -> Reparameterisation:
    """Return `reparam` with the regression of these states on the fixed effects as its reference."""
    if reparam.effects == "centred" or not chain.size:
        return reparam
    x, mean = theta - theta.mean(0), chain.mean(0)
    scale = np.where(x.std(0) > 0, x.std(0), 1.0)
    x = x / scale
    slopes = np.linalg.solve(x.T @ x + np.eye(len(scale)), x.T @ (chain - mean).reshape(len(x), -1))
    dstates_dtheta = (slopes / scale[:, None]).reshape(reparam.dmode_dtheta.shape)
    trajectory = mean + np.tensordot(reparam.theta - theta.mean(0), dstates_dtheta, 1)
    return dataclasses.replace(
        reparam, latent=reparam.latent._replace(chain=trajectory), dmode_dtheta=dstates_dtheta
    )
