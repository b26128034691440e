"""Check a study for every command that could run it, without importing JAX."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxfish import backend_choice
from jaxfish.data import checks, inventory
from jaxfish.data.checks import Faults
from jaxfish.data.inventory import Entry
from jaxfish.errors import InputError
from jaxfish.files import JsonObject
from jaxfish.management.advice.settings import AdviceSettings
from jaxfish.management.settings import MSE_KEYS
from jaxfish.management.targets import ForecastSettings
from jaxfish.study import sources
from jaxfish.study.overrides import Overrides, source_of, split
from jaxfish.study.study import FaultyStudy, open_study
from jaxfish.workflows.forecast import checks as forecast_checks
from jaxfish.workflows.task import task_settings

if TYPE_CHECKING:
    from jaxfish.study.experiment import Experiment


_MOST_FAULTS = 100  # This many are listed for each table.


@dataclasses.dataclass(frozen=True, repr=False)
class Check:
    """A study in which no fault was found.

    Attributes:
        summary: The study's `title`, `model`, `stocks`, `notes` and `inventory`, the last two as the
            summary of a fit would have them.
    """

    summary: JsonObject

    def __repr__(self) -> str:
        summary = self.summary
        stocks = len(summary["stocks"])
        lines = [
            f"{summary['title']}: the {summary['model']} model"
            + (f", {stocks} stocks" if stocks > 1 else "")
        ]
        lines += ["", *inventory.as_text(inventory.from_summary(summary)), ""]
        lines += [f"Note: {note}" for note in summary["notes"][:_MOST_FAULTS]]
        return "\n".join([*lines, "No faults were found."])


def check_study(study: str | os.PathLike[str] | None, overrides: Overrides) -> Check:
    """Check a study's data, its settings for each command, and each of its cases.

    Raises:
        FaultyStudy: With every fault that was found, and the inventory as far as it is known.
    """
    backend_choice.name()
    _, of_fit = split(overrides, (*MSE_KEYS, *sources.TASKS))
    given, faults = sources.gather(study, of_fit), Faults()
    stated_for_mse = {
        *given.aside,
        *(key for layer in overrides for key in layer if key in MSE_KEYS),
    }
    summary: JsonObject = {}
    entries: Sequence[Entry] = ()
    opened = None
    with checks.listing_up_to(_MOST_FAULTS):
        if "population" not in stated_for_mse:
            with faults.step():
                try:
                    opened = open_study(study, *of_fit)
                except FaultyStudy as error:
                    entries = error.inventory
                    raise
                entries = opened.inventory
                notes = [note for stock in opened.stocks for note in stock.notes]
                summary = {"title": opened.title, "model": opened.model_name}
                summary |= {
                    "stocks": [x.name for x in opened.stocks],
                    "notes": [*opened.notes, *notes],
                }
        for verb in sources.TASKS:
            with faults.step():
                source = source_of(given.file, ())
                settings = task_settings(verb, [given.tasks, *overrides], source, opened)
                if opened and isinstance(settings, ForecastSettings):
                    forecast_checks.check(settings, opened)
                if opened and isinstance(settings, AdviceSettings) and settings.model_fields_set:
                    from jaxfish.workflows.advice import task as advice_task

                    advice_task.check(settings, opened)
                    advice_task.earlier_advice(settings.previous, given.folder, overrides)
        is_valid = not faults.messages  # Otherwise the steps below would repeat the same faults.
        if stated_for_mse and is_valid:
            with faults.step():
                experiment = _experiment(study, overrides)
                entries = entries or experiment.inventory
                simulated = {"title": experiment.title, "model": "simulated", "stocks": []}
                summary = summary or simulated | {"notes": [*experiment.notes]}
        if "population" not in stated_for_mse and is_valid:
            for name, case in given.cases.items():
                try:
                    open_study(study, *of_fit, {"case": name}, case)
                except InputError as error:
                    faults.messages += [f"Case {name}: {line}" for line in str(error).split("\n")]
    if faults.messages:
        failure = FaultyStudy("\n".join(faults.messages))
        failure.inventory = entries
        raise failure
    summary["notes"] = [*dict.fromkeys(summary["notes"])]
    return Check(summary | {"inventory": inventory.as_records(entries)})


def _experiment(study: str | os.PathLike[str] | None, overrides: Overrides) -> "Experiment":
    """Open the study as `mse` does, and also as `tune` does if it has a table for that."""
    from jaxfish.study.experiment import open_experiment
    from jaxfish.workflows.tune.tuning_problem import open_tuning_problem

    _, layers = split(overrides, sources.TASKS)
    experiment = open_experiment(study, *layers)
    if experiment.design.tune is not None:
        open_tuning_problem(study, layers)
    return experiment
