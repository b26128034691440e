"""What the rest of the package knows of JABBA's model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jaxfish.assessments.descriptions import MSY_LEVELS, OF_PRODUCTION
from jaxfish.assessments.jabba import inputs, late_series, reading
from jaxfish.assessments.jabba.forward_settings import ForwardArguments
from jaxfish.assessments.jabba.inputs import JabbaInputs
from jaxfish.assessments.jabba.settings import JabbaSettings
from jaxfish.assessments.known_inputs import CATCH, KnownInputs, Series, index_errors
from jaxfish.assessments.late_series import Peel, Renaming
from jaxfish.assessments.spec import ModelSpec, Simulator
from jaxfish.data import inventory
from jaxfish.data.checks import Faults
from jaxfish.data.inventory import Entry
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table

if TYPE_CHECKING:
    from jaxfish.assessment_problem import AssessmentProblem
    from jaxfish.assessments.projection import Projection
    from jaxfish.assessments.status_rules import StatusRules

_NAMES_IN_JABBA = {
    "BMSY": "SBmsy",
    "FMSY": "Hmsy",
    "shape": "m",
    "initial_depletion": "psi",
    "process_sd": "the root of sigma2",
    "extra_sd": "the root of tau2",
}
_NOT_OF_THE_MODEL = {
    **dict.fromkeys(
        ("assessment", "scenario"), "It is only a label. The key title names the results."
    ),
    "catch.metric": "It is only a label. The key unit gives the unit of the catch.",
    **dict.fromkeys(("harvest.label", "verbose"), "It changes only what JABBA prints."),
    **dict.fromkeys(
        ("ni", "nb", "nt", "nc", "quickmcmc"),
        "It is for JAGS. Here the chains run until they have mixed, as the table sampler says.",
    ),
}


class JabbaSpec(ModelSpec[JabbaSettings, JabbaInputs]):
    """The specification of JABBA's model."""

    name = "jabba"
    settings = JabbaSettings
    peer_table = "jabba"
    peer_forecast = ForwardArguments
    descriptions: Mapping[str, str] = {
        **OF_PRODUCTION,
        **{name: f"{OF_PRODUCTION[name]} (in JABBA, {x})" for name, x in _NAMES_IN_JABBA.items()},
        "depletion_limit": "Share of K below which production is reduced (in JABBA, Plim)",
        "initial_quantile": "The transform of initial_depletion in which it is sampled",
        "auxiliary_q": "Auxiliary series per unit of what it measures (in JABBA, qA)",
        "auxiliary_sd": "Further error in the log auxiliary series (in JABBA, the root of eta2)",
    }
    measures = (
        "Biomass (B) is at the start of each year; fishing pressure (F) is the year's true catch as a "
        f"share of it, which JABBA calls H. {MSY_LEVELS}"
    )
    has_production_curve = True
    usual_self_tests = 100

    def read(
        self, settings: JabbaSettings, tables: Mapping[str, Table], faults: Faults
    ) -> list[StockData]:
        """Return each stock's data from a study's tables."""
        return reading.read(settings, tables, faults)

    def inputs(
        self, settings: JabbaSettings, data: Sequence[StockData], source: str, faults: Faults
    ) -> Sequence[JabbaInputs]:
        """Return each stock's inputs, checked against JABBA's arguments."""
        stocks = [inputs.arrange(settings.jabba, stock, source, faults) for stock in data]
        faults.check()
        return stocks

    def key_entry(self, source: str, path: Sequence[str]) -> Entry | None:
        """Return the inventory's entry for an argument of JABBA's that is no part of its model."""
        if path[0] != self.peer_table or path[-1] not in _NOT_OF_THE_MODEL:
            return None
        return inventory.unused(source, "key", ".".join(path), _NOT_OF_THE_MODEL[path[-1]], False)

    def with_overrides_marked(
        self, entries: Sequence[Entry], settings: JabbaSettings | None
    ) -> Sequence[Entry]:
        """Return the inventory with each argument that another one makes idle marked as unused.

        There is a warning unless the argument has its default value.
        """
        if settings is None:
            return entries
        idle, changed, marked = settings.jabba.without_effect(), settings.jabba.changed(), []
        for entry in entries:
            table, _, name = entry.name.partition(".")
            if entry.kind == "key" and table == self.peer_table and name in idle:
                marked.append(
                    inventory.unused(entry.source, "key", entry.name, idle[name], name in changed)
                )
            else:
                marked.append(entry)
        return marked

    def build(
        self, stock: JabbaInputs, settings: JabbaSettings, block: int | None = None
    ) -> "AssessmentProblem":
        """Return a stock's estimation problem."""
        from jaxfish.assessments.jabba import build

        return build.assessment_problem(stock, settings, block or build.YEAR_BLOCK)

    def status_rules(self, settings: JabbaSettings) -> "StatusRules | None":
        """Return the rules of the check of status, unless the study switches it off."""
        from jaxfish.assessments.jabba.status import STATUS_RULES

        return STATUS_RULES if settings.check_status else None

    def simulator(self) -> Simulator[JabbaInputs]:
        """Return what turns simulated observations into a study."""
        from jaxfish.assessments.jabba import simulated

        return simulated

    def remove_late_series(self, peel: Peel[JabbaSettings, JabbaInputs]) -> Renaming:
        """Take the series that had not yet begun out of a retrospective peel."""
        return late_series.remove(peel)

    def known_inputs(self, stock: JabbaInputs, settings: JabbaSettings) -> KnownInputs:
        """Yield the data that a fit takes as known."""
        yield CATCH, Series.of("", stock.years, stock.catch)
        yield from index_errors([*stock.indices.series, *stock.auxiliary.series])

    def projection(self) -> "Projection":
        """Return the model's future."""
        from jaxfish.assessments.jabba.projection import JabbaProjection

        return JabbaProjection()
