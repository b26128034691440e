"""The names of the SPR proxies for FMSY and SSBMSY, and when they take the place of those."""

import math
from collections.abc import Iterable, Mapping, Sequence

MSY_POINTS = "BMSY", "FMSY"
_AT_MSY = "MSY", "FMSY", "SSBMSY", "UMSY", "catch_at_FMSY"


def proxy_names(spr: float) -> tuple[str, str]:
    """Return the names of the SSB and of the F at this SPR target, such as SSB40% and F40%."""
    return f"SSB{100 * spr:.10g}%", f"F{100 * spr:.10g}%"


def point_names_of(settings: object) -> tuple[str, str]:
    """Return the names of the biomass and the F that a model with these settings is judged by."""
    targets = getattr(settings, "spr", ()) if getattr(settings, "by_spr", False) else ()
    return proxy_names(targets[0]) if targets else MSY_POINTS


def renamed(text: str, point_names: Sequence[str]) -> str:
    """Return a label with BMSY and FMSY replaced by the names of the points that stand for them."""
    for usual, name in zip(MSY_POINTS, point_names, strict=True):
        text = text.replace(usual, name)
    return text


def joint_names(point_names: Iterable[Sequence[str]]) -> list[str]:
    """Return the names that cover several operating models, such as "FMSY or F40%"."""
    return [" or ".join(dict.fromkeys(names)) for names in zip(*point_names, strict=True)]


def msy_without_curve(by_spr: bool, spr: float) -> str:
    """Return the note on MSY for a model whose recruitment does not depend on SSB."""
    cause = "Recruitment does not fall with SSB, so"
    if not by_spr:
        return f"{cause} FMSY is only Fmax, and SSBMSY is no safe limit."
    ssb, f = proxy_names(spr)
    return f"{cause} the greatest yield is merely at Fmax. The stock is judged by {f} and {ssb}."


def hidden_by_proxy(
    estimates: Mapping[str, Mapping[str, float | None]], by_spr: bool
) -> tuple[str, ...]:
    """Return the estimates that are stored but not shown, since they are merely those at Fmax."""
    if not by_spr or not {"FMSY", "Fmax"} <= estimates.keys():
        return ()
    fmsy, fmax = estimates["FMSY"]["estimate"], estimates["Fmax"]["estimate"]
    if fmsy is None or fmax is None:
        return _AT_MSY if fmsy is fmax else ()
    return _AT_MSY if math.isclose(fmsy, fmax, rel_tol=1e-6) else ()
