"""The base class of the settings of a management procedure's parts."""

from typing import Any, ClassVar

from jaxfish.settings.fields import Strict


class Part(Strict):
    """The settings of one kind of harvest rule, estimator or interim step."""

    kind: str
    needs_estimate: ClassVar[bool] = False

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments with which to build the rule, estimator or interim step."""
        return {name: x for name, x in self if name != "kind"}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter that `tune` searches, unless the study gives its own."""
        return {"multiplier": (0.0, 3.0)} if "multiplier" in type(self).model_fields else {}

    @property
    def usual_timing(self) -> dict[str, int]:
        """The `interval` and the `lag` that a rule gives its procedure, unless the study states them."""
        return {}
