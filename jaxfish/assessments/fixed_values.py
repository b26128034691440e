"""Fixed values must lie within the bounds that the same parameter would have if it were estimated."""

from collections.abc import Iterator, Mapping

from jaxfish.settings.common import Key, ModelSettings

Bounds = tuple[float, float]

# Past these bounds the model no longer changes, so they only keep a search finite. A selectivity curve
# is then knife-edged or flat, an SD stands for zero, or a likelihood has reached its limiting form.
_OPEN_BELOW = {"a50", "sd_up", "width", "at_age", "f_fleet", "initial_f", "age_distance", "sigma_r"}
_OPEN_ABOVE = {"slope", "slope_down", "a50_down", "sd_down", "theta", "age_distance"}
_IN_CATCH_UNITS = {"K", "R0", "MSY_deterministic"}
_LENGTHS = {"l50", "width", "recruit_length", "recruit_sd", "length_at_1", "survey_l50"}
_AGES = {"a50", "peak"}
_ROUNDING = 1e-5


def fault(name: str, value: float, bounds: Bounds) -> str | None:
    """Return why a parameter cannot be fixed at this value, with the likely slip, or None if it can."""
    lower, upper = bounds
    may_be_lower = value == 0 or name in _OPEN_BELOW or name.endswith("_sd")
    too_low = value < lower - _ROUNDING * abs(lower) and not may_be_lower
    too_high = value > upper + _ROUNDING * abs(upper) and name not in _OPEN_ABOVE
    if not (too_low or too_high):
        return None
    if name in _IN_CATCH_UNITS:
        slip = (
            " Check that its unit is that of the catch, as tonnes and thousands of tonnes differ."
        )
    elif name in _AGES:
        slip = " It is an age, and not a length."
    elif name in _LENGTHS:
        slip = " Check that its unit is that of the length bins, as mm and cm differ."
    elif too_high and value > 2 and lower <= value / 100 <= upper:
        slip = f" If it is a percentage, write {value / 100:g}."
    else:
        slip = ""
    cause = f"{name} is {value:g}, but must lie between {lower:.4g} and {upper:.4g}.{slip}"
    if abs(value) > 1 and (name.endswith("_rho") or 0.999 <= upper <= 1):  # No range could hold it.
        return cause
    return f"{cause} If the value is meant, set bounds.{name} to a range that holds it."


def setting_faults(
    settings: ModelSettings, bounds: Mapping[str, Bounds]
) -> Iterator[tuple[str, str]]:
    """Yield the setting and the cause for each fixed value that is outside its parameter's bounds.

    The study's own `[bounds]` go over these default `bounds`.
    """
    stated = [(key, ends) for table, _, key, ends in settings.named() if table == "bounds"]
    for where, key, value in settings.fixed_values():
        choices = [x for named, x in stated if named.same(key)]
        choices += [x for named, x in stated if named == Key(key.name, None)]
        ends = choices[0] if choices else bounds.get(key.name)
        if ends is not None and (cause := fault(key.name, value, ends)):
            yield where, cause
