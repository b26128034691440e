"""Turn the parameters that curves declare into those that a model estimates."""

from collections.abc import Sequence

import numpy as np
from numpyro.distributions import LogNormal
from numpyro.distributions.constraints import positive, real

from jaxfish.inference.model import Parameter
from jaxfish.population.curves import CurveParameter, log_moments


def as_parameter(declared: CurveParameter | Sequence[CurveParameter]) -> Parameter:
    """Return a scalar parameter, or an array with an element for each of several declarations.

    The declarations must agree in being signed or fixed. If only some have a prior, the others get a
    placeholder, which the caller must switch off.
    """
    elements = [declared] if isinstance(declared, CurveParameter) else declared
    shape = () if isinstance(declared, CurveParameter) else (len(elements),)
    start, lower, upper = (
        np.reshape(x, shape) for x in np.array([(x.start, *x.bounds) for x in elements], float).T
    )
    if elements[0].fixed:
        return Parameter(start, fixed=True)
    moments, prior = [*map(log_moments, elements)], None
    if any(moments):
        mean, sd = (np.reshape(x, shape) for x in np.array([x or (0.0, 1.0) for x in moments]).T)
        prior = LogNormal(mean, sd, validate_args=False)
    constraint = real if elements[0].signed else positive
    return Parameter(start, constraint, prior, bounds=(lower, upper), attainable=True)
