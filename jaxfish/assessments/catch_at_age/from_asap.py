"""Translate an ASAP3 file into tables and settings that give ASAP's own objective, up to a constant.

This module checks the file and lists what is not used. `asap_tables` makes the tables, and
`asap_settings` the settings.
"""

from pathlib import Path

import numpy as np

from jaxfish.assessments.catch_at_age import asap_settings, asap_tables
from jaxfish.assessments.catch_at_age.asap_series import AsapSeries, find_series, is_on
from jaxfish.data.formats import asap
from jaxfish.data.formats.asap import Asap
from jaxfish.data.formats.tokens import Tokens, Translation
from jaxfish.data.observation_errors import LARGEST_CV
from jaxfish.data.tables import table


def translate(path: Path, dialect: table.Dialect) -> Translation:
    """Return the model and the data of an ASAP3 input file, or refuse it with every cause."""
    file = asap.read(path, dialect.encoding)
    tokens = file.tokens
    fleets, indices = find_series(file)
    _refuse_unsupported(tokens)
    _leave_discards(tokens)
    _leave_run_options(tokens)
    settings = asap_settings.build(file, fleets, indices)
    tables = asap_tables.build(file, fleets, indices)
    if _has_extreme_values(file, fleets, tables):
        settings["allow_extreme_values"] = True
    tokens.check()
    return Translation(
        {name: table.from_rows(tokens.source, *rest) for name, rest in tables.items() if rest[1]},
        settings,
        tokens.notes,
        tokens.content,
        tokens.inventory(),
    )


def _refuse_unsupported(tokens: Tokens) -> None:
    """Refuse the options that the model lacks and that hold for the whole file."""
    released, lines = tokens.take("proportion released")
    tokens.unsupported(
        "a proportion released",
        lines[released > 0],
        "Dead discards can be entered as a fleet of their own, but that is another model: it gives "
        "them their own F and selectivity.",
    )
    for parameter, option in (
        ("first-year F", "a fixed first-year F"),
        ("F deviations", "an F that is the same in every year"),
    ):
        phase, line = tokens.take(f"phase of {parameter}")
        tokens.unsupported(option, line[phase < 0])
    # ADMB estimates a parameter in phase 0, but ASAP needs a positive phase for this one.
    phase, line = tokens.take("phase of first-year N")
    tokens.unsupported("fixing the first year's numbers", line[phase <= 0])
    phase, line = tokens.take("phase of q deviations")
    tokens.unsupported("a random walk in catchability", line[phase >= 0])
    if phase < 0:
        tokens.leave("penalty on q deviations", "Catchability does not change with time.")
    else:
        tokens.take("penalty on q deviations")
    for parameter, option in (
        ("F deviations", "a penalty on changes in F"),
        ("first-year N", "a penalty on the first year's numbers"),
    ):
        weights, lines = tokens.take(f"penalty on {parameter}").at(slice(1))
        if tokens[f"phase of {parameter}"] >= 0:
            tokens.unsupported(option, lines[weights != 0])
        tokens.leave(f"penalty on {parameter}", "Its lambda is 0.")

    is_penalised = (
        tokens["phase of recruitment deviations"] >= 0 and tokens["recruitment lambda"] > 0
    )
    if is_on(tokens, "likelihood constants flag") and is_penalised:
        tokens.unsupported(
            "the option of likelihood constants, with which ASAP also penalises high recruitment,",
            tokens.take("likelihood constants flag").lines,
        )
    tokens.leave("likelihood constants flag", "The constants do not change the estimates.")


def _leave_discards(tokens: Tokens) -> None:
    """List the sections on discards. With no fish released, ASAP predicts none and fits none."""
    why = "No fish are released, so this does not change ASAP's estimates either."
    tokens.leave("discards", why, warning=bool((tokens["discards"] > 0).any()))
    for name in (
        "release mortality",
        "discard lambda",
        "discard CV",
        "discard sample size",
        "weight pointer for all discards",
    ):
        tokens.leave(name, why)
    tokens.leave("proportion released", "It is 0 throughout.")


def _leave_run_options(tokens: Tokens) -> None:
    """List as unused the options that control ASAP's optimiser and reports, and not its objective."""
    for name in "first-year N flag", "first-year N":
        tokens.leave(name, "The fit finds its own initial values, and needs no order of phases.")
    if (tokens["first-year N"][1:] <= 0).any():
        why = "ASAP holds an age whose guess is 0 at 0. Here every age of the first year is estimated."
        tokens.leave("a first-year N of 0", why, warning=True)
    if tokens["weighting of F"] != 1:
        why = "The series f and the reference points are plain means over the age range of F."
        tokens.leave("weighting of F", why, warning=True)
    if not np.all(tokens["directed fleet flag"] == 1):
        why = "Reference points scale all fleets together, where ASAP holds the others at their last F."
        tokens.leave("directed fleet flag", why, warning=True)
    why = "The projection was not run. The command forecast makes one, with its own settings."
    tokens.leave("projection", why, warning=bool(tokens["projection flag"] == 1))
    tokens.leave("projection flag", why)
    why = 'The MCMC was not run. Set method = "nuts" to sample the posterior.'
    tokens.leave("MCMC settings", why, warning=bool(tokens["MCMC settings"][0] == 1))
    tokens.leave("export settings", "They are for ASAP's own output files.")


def _has_extreme_values(file: Asap, fleets: list[AsapSeries], tables: asap_tables.Tables) -> bool:
    """Tell whether the file has values that ASAP fits, but that would be refused in a table."""
    has_zero_weights = asap_tables.note_zero_weights(file, fleets)
    log_sds = [row[-1] for name in ("catch", "index") for _, row in tables[name][1]]
    return has_zero_weights or any(sd > LARGEST_CV for sd in log_sds)
