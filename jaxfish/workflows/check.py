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
from jaxfish.management.refpoints.settings import RefpointsSettings
from jaxfish.management.settings import MSE_KEYS
from jaxfish.management.targets import ForecastSettings
from jaxfish.study import category_3, sources
from jaxfish.study.overrides import Overrides, source_of, split
from jaxfish.study.study import FaultyStudy, open_study
from jaxfish.workflows.forecast import checks as forecast_checks
from jaxfish.workflows.refpoints import task as refpoints_task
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
        method = summary.get("rule") or f"the {summary['model']} model"
        lines = [f"{summary['title']}: {method}" + (f", {stocks} stocks" if stocks > 1 else "")]
        lines += ["", *inventory.as_text(inventory.from_summary(summary)), ""]
        lines += [f"Note: {note}" for note in summary["notes"][:_MOST_FAULTS]]
        return "\n".join([*lines, "No faults were found."])


def check_study(study: str | os.PathLike[str] | None, overrides: Overrides) -> Check:
    """Check a study's data, its settings for each command, and each of its cases.

    Raises:
        FaultyStudy: With every fault that was found, and the inventory as far as it is known.
    """
    backend_choice.name()
    if (of_tables := _check_table_stock(study, overrides)) is not None:
        return of_tables
    if (given := category_3.gather(study, overrides)) is None:
        return _check_with_model(study, overrides, sources.TASKS)
    of_rule = _check_category_3(given)
    if not any(key in ("model", *MSE_KEYS) for x in (given.aside, *given.layers) for key in x):
        return of_rule
    verbs = [x for x in sources.TASKS if x != "advice"]
    return _joined(of_rule, _check_with_model(study, given.overrides, verbs))


def _check_table_stock(study: str | os.PathLike[str] | None, overrides: Overrides) -> Check | None:
    """Check a study if it is another program's assessment in plain tables, which only `refpoints` takes."""
    with checks.listing_up_to(_MOST_FAULTS):
        if (stock := refpoints_task.as_table_stock(study, overrides)) is None:
            return None
    parts = {"notes": [*stock.notes], "inventory": inventory.as_records(stock.inventory)}
    heading = {"title": stock.title, "rule": "a stock in plain tables, for refpoints"}
    return Check(heading | {"model": None, "stocks": []} | parts)


def _check_category_3(given: sources.Sources) -> Check:
    """Check a study whose advice needs no model, by applying its rule."""
    from jaxfish.workflows.advice.category_3 import run
    from jaxfish.workflows.advice.category_3.task import open_category_3

    try:
        with checks.listing_up_to(_MOST_FAULTS):
            task = open_category_3(given)
    except InputError as error:
        raise FaultyStudy(str(error)) from None
    heading = {"title": task.study.heading.title, "rule": task.calculation.sheet.formula.title}
    parts = {
        "notes": [*task.notes, *run.cautions(task)],
        "inventory": inventory.as_records(task.inventory),
    }
    return Check(heading | {"model": None, "stocks": []} | parts)


def _joined(*results: Check) -> Check:
    """Return the checks of one study for several commands. A part is unused only if none of them uses it."""
    entries: dict[tuple[str, str, str], Entry] = {}
    remarks = []
    for result in results:
        own = inventory.from_summary(result.summary)
        remarks += [x for x in result.summary["notes"] if x not in inventory.warnings(own)]
        for entry in own:
            part = entry.source, entry.kind, entry.name
            if part not in entries or entries[part].status == "unused":
                entries[part] = entry
    notes = [*dict.fromkeys([*inventory.warnings(entries.values()), *remarks])]
    return Check(
        results[-1].summary | {"notes": notes, "inventory": inventory.as_records(entries.values())}
    )


def _check_with_model(
    study: str | os.PathLike[str] | None, overrides: Overrides, verbs: Sequence[str]
) -> Check:
    """Check a study for `fit`, for the closed loop, and for the commands among `verbs`."""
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
        for verb in verbs:
            with faults.step():
                source = source_of(given.file, ())
                settings = task_settings(verb, [given.tasks, *overrides], source, opened)
                if opened and isinstance(settings, ForecastSettings):
                    forecast_checks.check(settings, opened)
                if opened and isinstance(settings, AdviceSettings) and settings.model_fields_set:
                    from jaxfish.workflows.advice import task as advice_task

                    advice_task.check(settings, opened)
                    advice_task.earlier_advice(settings.previous, given.folder, overrides)
                if opened and isinstance(settings, RefpointsSettings) and settings.model_fields_set:
                    refpoints_task.check_fitted(settings, opened, overrides)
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
