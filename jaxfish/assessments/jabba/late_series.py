"""Take what lies after its last year out of the arguments of a retrospective peel."""

from collections.abc import Mapping

from jaxfish.assessments.jabba.inputs import JabbaInputs
from jaxfish.assessments.jabba.settings import OF_AUXILIARY, JabbaArguments, JabbaSettings
from jaxfish.assessments.late_series import Peel, Renaming


def remove(peel: Peel[JabbaSettings, JabbaInputs]) -> Renaming:
    """Remove the series that had not begun from the sets, and later years from `catch.cv` and `b.prior`."""
    full, stock, (data,) = peel.full_settings.jabba, peel.full_stock, peel.data
    arguments = peel.settings["jabba"] = JabbaArguments.flattened(peel.settings.get("jabba", {}))
    peel.late_indices({x.name: x.time for x in stock.indices.series})
    kept = {(x.kind, x.name) for x in data.observations if x.size}

    def remaining(kind: str, sets: Mapping[str, int]) -> dict[str, int] | None:
        return {name: number for name, number in sets.items() if (kind, name) in kept} or None

    arguments["sets.q"] = q_sets = remaining("index", stock.indices.q_sets)
    arguments["sets.var"] = remaining("index", stock.indices.variance_sets)
    arguments["sets.varA"] = remaining("auxiliary", stock.auxiliary.variance_sets)
    gone = [] if arguments["sets.varA"] else [*OF_AUXILIARY]
    if q_sets and min(stock.indices.q_sets.values()) not in q_sets.values():
        gone += "q1.prior", "q1.dist"
    if full.b_prior and (full.b_prior.year == "NA" or full.b_prior.year > peel.last - peel.back):
        gone.append("b.prior")
    for name in gone:
        arguments.pop(name, None)
    if not isinstance(full.catch_cv, float):
        arguments["catch.cv"] = stock.catch_sd[: -peel.back].tolist()
    return {}
