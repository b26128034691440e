"""The scalar operations of a tape.

Each has the operands a, b and c, and ignores those that it does not need. All values are float64:
integers are held exactly, and true and false are 1 and 0.
"""

import enum
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import numpy as np
from jaxtyping import Array

Numbers = TypeVar("Numbers", np.ndarray, Array)


class Operation(enum.IntEnum):
    """What a node of a graph does. The interpreter can run the first three without a branch."""

    MULTIPLY_ADD = 0  # a b + c
    MASKED_ADD = enum.auto()  # the same, but c if a is 0, even where b is not finite
    SELECT = enum.auto()  # b if a is 1, and c if it is 0
    DIVIDE = enum.auto()
    REMAINDER = enum.auto()
    POWER = enum.auto()
    MAXIMUM = enum.auto()
    MINIMUM = enum.auto()
    LESS = enum.auto()
    LESS_OR_EQUAL = enum.auto()
    EQUAL = enum.auto()
    FLOOR = enum.auto()
    SQRT = enum.auto()
    EXP = enum.auto()
    EXPM1 = enum.auto()
    LOG = enum.auto()
    LOG1P = enum.auto()
    LOGISTIC = enum.auto()
    TANH = enum.auto()
    SIN = enum.auto()
    COS = enum.auto()
    ATAN = enum.auto()
    ERF = enum.auto()
    ERFC = enum.auto()
    LOG_GAMMA = enum.auto()
    POLYGAMMA = enum.auto()  # of a, of the order b
    REPEAT = enum.auto()  # the last node of a loop: go back to node b if a is true

    # The interpreter never meets the operations below.
    CARRY = enum.auto()  # a variable of a loop: b if the loop's `REPEAT` a is true, and otherwise c
    LINK = enum.auto()  # the value of a, with the derivative of b
    CONSTANT = enum.auto()
    INPUT = enum.auto()


def functions(xp: ModuleType, special: ModuleType) -> dict[Operation, Callable[..., Numbers]]:
    """Return the function of a, b and c for each operation that the interpreter runs, in their order.

    Args:
        xp: `numpy` or `jax.numpy`.
        special: `scipy.special` or `jax.scipy.special`.
    """
    return {
        Operation.MULTIPLY_ADD: lambda a, b, c: a * b + c,
        Operation.MASKED_ADD: lambda a, b, c: xp.where(a == 0, c, a * b + c),
        Operation.SELECT: lambda a, b, c: xp.where(a == 0, c, b),
        Operation.DIVIDE: lambda a, b, _: a / b,
        Operation.REMAINDER: lambda a, b, _: xp.fmod(a, b),
        Operation.POWER: lambda a, b, _: a**b,
        Operation.MAXIMUM: lambda a, b, _: xp.maximum(a, b),
        Operation.MINIMUM: lambda a, b, _: xp.minimum(a, b),
        Operation.LESS: lambda a, b, _: (a < b).astype(float),
        Operation.LESS_OR_EQUAL: lambda a, b, _: (a <= b).astype(float),
        Operation.EQUAL: lambda a, b, _: (a == b).astype(float),
        Operation.FLOOR: lambda a, *_: xp.floor(a),
        Operation.SQRT: lambda a, *_: xp.sqrt(a),
        Operation.EXP: lambda a, *_: xp.exp(a),
        Operation.EXPM1: lambda a, *_: xp.expm1(a),
        Operation.LOG: lambda a, *_: xp.log(a),
        Operation.LOG1P: lambda a, *_: xp.log1p(a),
        Operation.LOGISTIC: lambda a, *_: special.expit(a),
        Operation.TANH: lambda a, *_: xp.tanh(a),
        Operation.SIN: lambda a, *_: xp.sin(a),
        Operation.COS: lambda a, *_: xp.cos(a),
        Operation.ATAN: lambda a, *_: xp.arctan(a),
        Operation.ERF: lambda a, *_: special.erf(a),
        Operation.ERFC: lambda a, *_: special.erfc(a),
        Operation.LOG_GAMMA: lambda a, *_: special.gammaln(a),
        Operation.POLYGAMMA: lambda a, b, _: special.polygamma(b.astype(int), a),
        Operation.REPEAT: lambda a, *_: a,
    }
