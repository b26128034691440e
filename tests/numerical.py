"""Finite differences, as a check on derivatives that owes nothing to JAX."""

import numpy as np


def jacobian(function, x, step=1e-3):
    """By a five-point stencil; the derivatives run along the last axis."""

    def column(move):
        near, far = (np.subtract(function(x + k * move), function(x - k * move)) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.stack([column(move) for move in step * np.eye(len(x))], -1)


def hessian(function, x, step=2e-3):
    return jacobian(lambda y: jacobian(function, y, step), x, step)
