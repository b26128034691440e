"""What selectivity and stock-recruit curves share: declared parameters, checks, and a place in a study.

Nothing here imports JAX unless a curve is the user's own.
"""

import dataclasses
import math
import os
import re
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from typing import ClassVar, TypeVar

import numpy as np
import pydantic

from jaxfish.errors import InputError
from jaxfish.settings.common import unknown, validate
from jaxfish.settings.priors import Stated

# The age models use these names for their own parameters, derived quantities and data.
_RESERVED = """R0 sigma_r m_multiplier deviation initial_deviation q extra_sd at_age sample_weight theta
    f_fleet initial_f q_power observation_sd variance_power age_distance f_sd n_sd catch_scale f_rho
    selectivity series MSY FMSY SSBMSY SSB0 UMSY Fmax F_SPR SSB_SPR yield_SPR catch_at_FMSY ssb
    recruitment f biomass catch recruitment_deviation b_bmsy f_fmsy b_bspr f_fspr log_catch log_index
    catch_ages index_ages log_catch_at_age log_index_at_age year t"""


@dataclasses.dataclass(frozen=True)
class CurveParameter:
    """One parameter of a `Selectivity` or `StockRecruit` curve, which is a single number.

    Attributes:
        start: The initial value, or the value if it is `fixed`.
        bounds: The lowest and highest values. A fit may end on one, and then says so.
        prior: A lognormal default prior as a study would give it, such as {"median": 0.7, "cv": 0.2}.
        signed: Whether it can be zero or negative. If not, it is estimated on the log scale.
        fixed: Whether it is never estimated. A study's `fixed` table can still change its value.
        description: What the report says of it.

    Example:
        >>> CurveParameter(1.0, (0.2, 5.0), prior={"median": 1.0, "cv": 0.5}, description="Shape")
    """

    start: float
    bounds: tuple[float, float]
    _: dataclasses.KW_ONLY
    prior: Mapping[str, float] | None = None
    signed: bool = False
    fixed: bool = False
    description: str = ""


Declared = Mapping[str, CurveParameter]


class Curve:
    """The base of `Selectivity` and `StockRecruit`. A curve holds equations, and no parameter values."""

    _built_in: ClassVar[bool]

    def __init_subclass__(cls) -> None:
        cls._built_in = cls.__module__.startswith("jaxfish.")
        if not cls._built_in:
            import jax

            # As a node of a program's arguments, its code is watched like that of a user's model.
            jax.tree_util.register_static(cls)

    def __eq__(self, other: object) -> bool:
        # Attributes may be arrays, so only curves that have none are compared by their class.
        is_bare = self.__getstate__() is None and other.__getstate__() is None
        return self is other or (type(self) is type(other) and is_bare)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        numbers = (f"{k}={x!r}" for k, x in vars(self).items() if isinstance(x, str | int | float))
        return f"{type(self).__name__}({', '.join(numbers)})"


Kind = TypeVar("Kind", bound=Curve)
Keys = TypeVar("Keys")


def identity(choice: str | Curve) -> str:
    """Return the text by which a stored fit knows its curve: a name, or a hash of the user's code."""
    if isinstance(choice, str):
        return choice
    from jaxfish.backend.user_code import Snapshot

    return f"{type(choice).__name__} {Snapshot([choice]).digest}"


def log_moments(parameter: CurveParameter) -> tuple[float, float] | None:
    """Return the mean and SD of the log of a parameter under its default prior, if it has one."""
    return None if parameter.prior is None else Stated.model_validate(parameter.prior).moments()


def checked_parameters(curve: Curve, declare: Callable[[], object]) -> Declared:
    """Return the parameters that `declare` gives, or raise a `ValueError` that says what is wrong."""
    where = f"{type(curve).__name__}.parameters"
    try:
        declared = declare()
    except Exception as error:
        raise ValueError(f"{where} failed with {_summary(error)}") from error
    if not isinstance(declared, Mapping) or not all(
        isinstance(x, CurveParameter) for x in declared.values()
    ):
        raise ValueError(f"{where} must return a dict with a jaxfish.CurveParameter for each name")
    for name, parameter in declared.items():
        if cause := _parameter_fault(name, parameter):
            raise ValueError(f"{where}, {name}: {cause}")
    return declared


def _parameter_fault(name: object, parameter: CurveParameter) -> str | None:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
        return "a name must be one word that begins with a letter"
    if name in _RESERVED.split():
        return "the models use this name for something else. Choose another"
    for option in "signed", "fixed":
        if not isinstance(getattr(parameter, option), bool | np.bool_):
            return f"{option} must be True or False. A fixed parameter's value is its start"
    ends = parameter.bounds if isinstance(parameter.bounds, tuple | list) else ()
    numbers = parameter.start, *ends
    if len(numbers) != 3 or not all(isinstance(x, Real) and math.isfinite(x) for x in numbers):
        return "it needs a start and two bounds, and all three must be finite numbers"
    start, lower, upper = numbers
    if lower >= upper or not lower <= start <= upper:
        return f"its start, {start:g}, must lie between rising bounds, not {lower:g} and {upper:g}"
    if lower <= 0 and not (parameter.signed or parameter.fixed):
        return "its lower bound must be above 0, unless it has signed=True"
    if parameter.prior is None:
        return None
    if parameter.signed or parameter.fixed:
        return "one that is signed or fixed has no default prior"
    if not isinstance(parameter.prior, Mapping) or "distribution" in parameter.prior:
        return (
            'its prior must be lognormal, as in {"median": 1, "cv": 0.5}. A study\'s priors can '
            "give it any other"
        )
    try:
        validate(Stated, dict(parameter.prior), "its prior")
    except InputError as error:
        return str(error)
    return None


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200].rstrip('.')}"


def _failure(error: Exception, curve: object, names: Iterable[str]) -> str:
    """Say where a user's equation failed and why, with the remedy if the mistake is a common one."""
    import jax

    code = getattr(type(curve).__call__, "__code__", None)
    frames = traceback.extract_tb(error.__traceback__)
    own = [x for x in frames if code and x.filename == code.co_filename]
    place = f" at line {own[-1].lineno} of {os.path.basename(own[-1].filename)}" if own else ""
    summary = _summary(error)
    if isinstance(error, jax.errors.JAXTypeError) or re.search("truth value|Only scalar", summary):
        # NumPy's advice here is to use any() or all(), which would give a wrong curve.
        return (
            f"cannot be compiled{place}. Use jax.numpy in place of numpy and math, jnp.where in place "
            "of if, and jnp.minimum and jnp.maximum in place of min and max"
        )
    remedies = {
        "xor does not accept": "Write ** for a power, in place of ^",
        "NameError": "Write jnp.exp for exp, and likewise for other functions",
        "positional argument": "Its arguments are self, the parameters, and the depletion or the ages",
        "KeyError|unhashable|'dict' object": f'Write p["NAME"], where NAME is one of: {", ".join(names)}',
    }
    advice = [remedy for symptom, remedy in remedies.items() if re.search(symptom, summary)]
    return ". ".join([f"failed{place} with {summary}", *advice])


def starts(declared: Declared) -> dict[str, float]:
    """Return the initial value of each parameter."""
    return {name: float(x.start) for name, x in declared.items()}


def descriptions(*declarations: Declared) -> dict[str, str]:
    """Return what the report says of each of these curves' parameters."""
    return {k: x.description for group in declarations for k, x in group.items() if x.description}


def evaluate(
    function: Callable[..., object], values: Mapping[str, float], x: np.ndarray
) -> np.ndarray:
    """Evaluate a user's curve as a fit would, with traced values, or else raise a `ValueError`."""
    import jax

    import jaxfish.backend  # noqa: F401  # This turns on double precision.

    where = f"{type(function).__name__}.__call__"
    arguments = {name: np.float64(value) for name, value in values.items()}, x
    try:
        traced = jax.eval_shape(lambda *given: function(*given), *arguments)
        result = np.asarray(function(*jax.tree.map(jax.numpy.asarray, arguments)), float)
    except Exception as error:
        raise ValueError(f"{where} {_failure(error, function, values)}") from error
    if traced is None:
        raise ValueError(f"{where} returned nothing. Unlike R, Python needs the word return")
    if result.shape != x.shape or len(jax.tree.leaves(traced)) != 1:
        raise ValueError(f"{where} must return an array with one value for each that it is given")
    return result


def true_values(declared: Declared, given: Mapping[str, float], where: str) -> dict[str, float]:
    """Return an operating model's value of each parameter, from those `given` in the setting `where`.

    Raises:
        ValueError: If a value is missing, is outside its bounds, or is for no parameter.
    """
    for name, value in given.items():
        if name not in declared:
            cause = unknown("parameter", name, declared) if declared else "no curve takes any"
            raise ValueError(f"{where}.{name}: {cause}")
        lower, upper = declared[name].bounds
        if not lower <= value <= upper:
            raise ValueError(f"{name} is {value:g}, but must lie between {lower:g} and {upper:g}")
    if missing := [name for name, x in declared.items() if name not in given and not x.fixed]:
        raise ValueError(f"{where} needs the true {', '.join(missing)}")
    return starts(declared) | dict(given)


def _placeholder(curve: Curve) -> str:
    return f"<{curve!r}>"


def setting(
    kind: type[Kind], check: Callable[[Kind], object] = lambda _: None
) -> tuple[pydantic.WrapValidator, pydantic.WrapSerializer]:
    """Return the annotations that let a setting take a user's curve as well as its usual values.

    In JSON and TOML such a curve is a placeholder, which is refused if it is read again.
    """

    def read(given: object, usual: pydantic.ValidatorFunctionWrapHandler) -> object:
        public = f"jaxfish.{kind.__name__}"
        if isinstance(given, kind):
            check(given)
            return given
        if isinstance(given, type) and issubclass(given, kind):
            raise ValueError(f"give an instance of the class, with brackets: {given.__name__}()")
        if callable(given) or isinstance(given, Curve) or hasattr(given, "parameters"):
            name = getattr(given, "__name__", type(given).__name__)
            raise ValueError(f"{name} is not an instance of a subclass of {public}")
        if isinstance(given, str) and re.fullmatch(r"<\w+\(.*\)>", given, re.DOTALL):
            raise ValueError(f"{given[1:-1]} was given from Python, and must be given there again")
        return usual(given)

    def write(
        value: object,
        usual: pydantic.SerializerFunctionWrapHandler,
        info: pydantic.SerializationInfo,
    ) -> object:
        if isinstance(value, Curve):
            return _placeholder(value) if info.mode == "json" else value
        return usual(value)

    return pydantic.WrapValidator(read), pydantic.WrapSerializer(write)


def users_curves(settings: object) -> Iterator[Curve]:
    """Yield each curve of the user's own that some settings hold, at any depth."""
    if isinstance(settings, Curve):
        yield settings
    elif isinstance(settings, pydantic.BaseModel | Mapping):
        for value in dict(settings).values():
            yield from users_curves(value)


def with_users_curves(keys: dict[str, Keys], settings: object) -> dict[str, Keys | object]:
    """Return keys that were dumped from these settings, with each curve back in place of its placeholder."""
    held = dict(settings) if isinstance(settings, pydantic.BaseModel | Mapping) else {}
    held = {str(name): value for name, value in held.items()}
    restored: dict[str, Keys | object] = dict(keys)
    for name in keys.keys() & held.keys():
        if isinstance(held[name], Curve):
            restored[name] = held[name]
        elif isinstance(table := keys[name], dict):
            restored[name] = with_users_curves(table, held[name])
    return restored


def with_placeholders(keys: Mapping[str, object]) -> dict[str, object]:
    """Return keys that a study file can hold, with a placeholder for each curve of the user's own."""
    plain = {k: with_placeholders(x) if isinstance(x, Mapping) else x for k, x in keys.items()}
    return {k: _placeholder(x) if isinstance(x, Curve) else x for k, x in plain.items()}
