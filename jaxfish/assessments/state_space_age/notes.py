"""The notes on what the state-space age model makes of a stock's data and settings."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessments.state_space_age import biology
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs, spread
from jaxfish.assessments.state_space_age.options import TOTALS
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.data.checks import spans
from jaxfish.population.absolute_recruitment import AbsoluteCurve
from jaxfish.population.proxies import msy_without_curve
from jaxfish.population.recruitment import RANDOM_WALK


def notes(inputs: StateSpaceInputs, settings: StateSpaceSettings) -> Iterator[str]:
    """Yield the notes for the summary and the report."""
    yield from _on_data(inputs)
    if not (settings.f_ages or settings.sam.get("fbarRange")):
        ages = spans(range(inputs.f_ages[0], inputs.f_ages[1] + 1))
        yield f"F is the mean over ages {ages}, by SAM's default rule. Set f_ages to those used in advice."
    if "separable" in inputs.f_structures and settings.flag("fracMixF"):
        yield "As in SAM, fracMixF has no effect on a separable F."
    yield from _on_errors(inputs)
    yield from _on_recruitment(inputs, settings)


def cautions(inputs: StateSpaceInputs) -> Iterator[str]:
    """Yield a caution for each fleet whose weights stop just before its last year, as in a stale file."""
    for fleet, weights in zip(
        inputs.fleets, inputs.known_errors.weights.swapaxes(0, 1), strict=True
    ):
        observed = np.flatnonzero((spread(inputs, fleet) > 0).any(1))
        is_weighted = np.isfinite(weights[observed]).any(1)
        if len(observed) > 2 and is_weighted[:-1].all() and not is_weighted[-1]:
            yield (
                f"The observations of {fleet.name} have weights in every year but their last, "
                f"{inputs.years[observed[-1]]}. Check that the weights are up to date."
            )


def _on_data(inputs: StateSpaceInputs) -> Iterator[str]:
    every, fleets = (*inputs.fleets, *inputs.components), inputs.catch_fleets
    if zeros := [f"{count} of {x.name}" for x in every if (count := (x.values == 0).sum())]:
        yield f"Zeros have no logarithm, and count as missing, as in SAM: {', '.join(zeros)}."
    for fleet, keys in zip(inputs.fleets, inputs.shared["q"].keys, strict=False):
        has_q = fleet.role == "survey" and inputs.series[fleet.name].follows not in TOTALS
        if has_q and (known := keys[np.maximum(fleet.ages - inputs.ages[0], 0)] < 0).any():
            ages = f" at age {spans(fleet.ages[known])}" if fleet.by_age else ""
            yield f"keyLogFpar has no key for {fleet.name}{ages}, so its catchability there is 1."
    has_f, fished = (
        inputs.shared["f"].keys >= 0,
        np.stack([spread(inputs, x) > 0 for x in fleets], 1),
    )
    for i, fleet in enumerate(
        fleets
    ):  # A fleet's plus group may stand for several of the model's ages.
        last = fleet.ages[-1] - inputs.ages[0]
        fished[:, i, last + 1 :] = fished[:, i, last, None] & has_f[i, last + 1 :]
    if "catch_weight" not in inputs.processes:
        yield from biology.weight_notes(inputs.biology, inputs.years, inputs.ages, fished)
    if not has_f.any(0).all():
        yield f"There is no catch of age {spans(inputs.ages[~has_f.any(0)])}, so F is 0 there."
    if not inputs.has_plus_group:
        deciding = "first catch fleet" if len(fleets) > 1 else "catch"
        yield f"The {deciding} has no plus group, so fish leave the model after its oldest age."
    yield from _on_overlaps(inputs)
    if inputs.components:
        names = ", ".join(x.name for x in inputs.components)
        yield f"The spawning components are in the order {names}, and their shares vary against the first."
    if inputs.tags is not None:
        details = inputs.tags.records.details
        if older := (details["release_year"] - details["year_class"] > inputs.ages[-1]).sum():
            yield f"As in SAM, {older} rows of tags on older fish count as of age {inputs.ages[-1]}."
        yield "As in SAM, the tags' model takes the catch in numbers to be in thousands of fish."


def _on_errors(inputs: StateSpaceInputs) -> Iterator[str]:
    """Yield what each fleet's weights mean, and which keys for the errors have no effect."""
    has_weights = np.isfinite(inputs.known_errors.weights).any((0, 2))
    weighted = [x.name for x, has in zip(inputs.fleets, has_weights, strict=True) if has]
    for are_variances, meaning in (False, "relative precisions"), (True, "variances of the logs"):
        if names := [
            x for x in weighted if inputs.options[x].weights_are_variances == are_variances
        ]:
            yield f"The weights of {', '.join(names)} are {meaning}, as fixVarToWeight is {are_variances:d}."
    if not weighted and any(x.weights_are_variances for x in inputs.options.values()):
        yield "fixVarToWeight is 1, but there are no weights. If the assessment has some, give weights.csv."
    years = {x.name: x.years for x in inputs.fleets}
    rows = np.reshape(inputs.sam_keys.get("keyXtraSd", []), (-1, 4)).tolist()
    if unused := {year for number, year, *_ in rows if year not in years[inputs.order[number - 1]]}:
        yield f"keyXtraSd has rows for {spans(unused)}, when their fleets have no data. Those are not used."


def _on_overlaps(inputs: StateSpaceInputs) -> Iterator[str]:
    """Yield a note for each total that is fitted in a year in which its parts are too."""
    years = {x.name: set(x.years[(x.values > 0).any(1)].tolist()) for x in inputs.fleets}
    for fleet in inputs.fleets:
        series = inputs.series[fleet.name]
        parts = (
            [x.name for x in inputs.fleets if x.role == "catch"]
            if series.follows in TOTALS
            else series.sum_of
        )
        if twice := years[fleet.name] & set().union(*(years[x] for x in parts or ())):
            yield (
                f"{fleet.name} is fitted in {spans(twice)}, which also has the catches that it is the total "
                "of. If it was made from them, the fit counts those data twice."
            )


def _on_recruitment(inputs: StateSpaceInputs, settings: StateSpaceSettings) -> Iterator[str]:
    if settings.curve == RANDOM_WALK:
        yield "Recruitment is a random walk, so reference points take its geometric mean."
    elif inputs.recruitment_breaks:
        yield "Reference points and forecasts take the level of recruitment in its last period."
    breaks = settings.sam.get("constRecBreaks", [])
    if breaks and settings.curve != "constant":
        yield "constRecBreaks has no effect, as stockRecruitmentModelCode is not 3."
    elif len(breaks) > len(inputs.recruitment_breaks):
        yield "A break in constRecBreaks that no year of the model follows is not used."
    if isinstance(curve := settings.stock_recruit, AbsoluteCurve):
        corner = " Reference points round its corner slightly." if curve.has_corner else ""
        yield f"Recruitment follows SAM's {curve.name} curve, whose code is {curve.code}.{corner}"
    if not settings.has_stock_recruit_curve:
        yield msy_without_curve(settings.by_spr, settings.spr[0])
    elif inputs.ages[0] == 0 and inputs.biology["maturity"][:, 0].any():
        yield "Mature fish of age 0 count in SSB, but not among their own parents."
