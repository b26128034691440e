"""Stock status as a call of "above", "below" or "undetermined", and in a few sentences."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxfish.files import JsonObject
from jaxfish.results.result import Block

NOT_CONVERGED = "The fit did not converge, so it says nothing reliable about the stock's status."
NOT_CHECKED = (
    "This status was not checked against other priors, such as those of a depleted start or a lower "
    "productivity."
)
UNDETERMINED = "undetermined"
QUADRANTS = {
    "both": (True, True),
    "overfished": (True, False),
    "overfishing": (False, True),
    "neither": (False, False),
}
"""Of the Kobe plot: whether the stock is below its reference point, and whether fishing is above."""
StatusTimes = Mapping[str, int] | None
"""For `b_bmsy` and `f_fmsy`, the year at whose first instant it is judged, or None for its last value."""


class StatusBasis(NamedTuple):
    """The two series that give a stock's status, and the reference points that they are ratios to."""

    stock: str
    fishing: str
    stock_point: str
    fishing_point: str


def spr_target(estimates: Iterable[str]) -> str | None:
    """The first spawning potential ratio that is reported, such as `40%`."""
    return next((name[6:-1] for name in estimates if name.startswith("F_SPR[")), None)


def status_basis(series: Collection[str], estimates: Iterable[str]) -> StatusBasis:
    """MSY's, unless the result also sets the stock against a spawning potential ratio."""
    target = spr_target(estimates)
    if "b_bspr" in series and target:
        return StatusBasis("b_bspr", "f_fspr", f"SSB{target}", f"F{target}")
    return StatusBasis("b_bmsy", "f_fmsy", "SSBMSY" if "SSBMSY" in estimates else "BMSY", "FMSY")


class StatusCheck(NamedTuple):
    """What became of a production fit's status under other assumptions.

    Attributes:
        checked: Whether the whole check was made.
        doubts: For each of `b_bmsy` and `f_fmsy` that the data do not decide, the sentences that say
            why, and what would settle it.
        refits: Each refit that was made, as summary.json has it.
    """

    checked: bool
    doubts: dict[str, str]
    refits: list[JsonObject]


class StockStatus(NamedTuple):
    """A fit's status, for results that go on from that fit.

    Attributes:
        call: "above", "below" or "undetermined", for each of `b_bmsy` and `f_fmsy`.
        sentence: The status in words, or None if the model has no reference points.
        doubts: As in `StatusCheck`. It is empty if only a wide interval leaves a call undetermined.
    """

    call: dict[str, str]
    sentence: str | None
    doubts: dict[str, str]


class Ratio(NamedTuple):
    """The last value of biomass or fishing over its reference point, with its 95% interval."""

    year: float
    estimate: float
    lower: float
    upper: float

    @property
    def has_interval(self) -> bool:
        """Whether the estimate and both ends of its interval are numbers."""
        return not any(map(math.isnan, self))

    @property
    def side(self) -> str:
        """The side of 1 on which the whole interval lies, or "undetermined"."""
        if not self.has_interval or self.lower <= 1 <= self.upper:
            return UNDETERMINED
        return "below" if self.upper < 1 else "above"


def doubts_of(record: JsonObject) -> dict[str, str]:
    """Return the doubts in a stock's record. Other models and earlier releases have none."""
    return dict((record.get("status_check") or {}).get("doubts", {}))


def stock_status(record: JsonObject) -> StockStatus | None:
    """Return the status in a stock's record of summary.json, or None if it is too old to have a call."""
    if "status_call" not in record:
        return None
    return StockStatus(dict(record["status_call"]), record["status"], doubts_of(record))


def last_ratios(
    series: Sequence[Block], estimates: Collection[str], times: StatusTimes = None
) -> dict[str, Ratio]:
    """Return those of `b_bmsy` and `f_fmsy` that the model has, or the proxies that stand for them."""
    blocks = {block.name: block for block in series}
    by = status_basis(blocks, estimates)
    ratios = {}
    for name, quantity in ("b_bmsy", by.stock), ("f_fmsy", by.fishing):
        if quantity in blocks:
            rows = blocks[quantity].numbers
            reached = rows[rows[:, 0] <= times[name]] if times else rows
            ratios[name] = Ratio(*reached[-1].tolist())
    return ratios


def _against_one(reference: str, ratio: Ratio, is_in_doubt: bool) -> str:
    """Return the end of a sentence that sets a ratio against its reference point."""
    if math.isnan(ratio.estimate):
        return f"not estimated relative to {reference}"
    size = f"{ratio.estimate:.2f} times {reference}"
    if not ratio.has_interval:
        return f"estimated at {size}, but there is no interval, so it could be on either side of it"
    size += f" (95% interval {ratio.lower:.2f} to {ratio.upper:.2f})"
    if ratio.side == UNDETERMINED:
        return f"{size}, and could be on either side of it"
    if is_in_doubt:
        return f"estimated at {size}, but the data do not decide which side of {reference} it is on"
    return f"{size}, clearly {ratio.side} it"


def percent(share: float) -> str:
    """A probability from some thousand draws, which cannot show that anything is certain."""
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def status(
    series: Sequence[Block],
    estimates: Collection[str],
    converged: bool,
    kobe: Mapping[str, float] | None = None,
    check: StatusCheck | None = None,
    times: StatusTimes = None,
) -> str | None:
    """Describe the last biomass and fishing pressure beside their reference points, if there are any."""
    if not converged:
        return NOT_CONVERGED
    by, ratios = (
        status_basis({block.name for block in series}, estimates),
        last_ratios(series, estimates, times),
    )
    doubts, sentences = check.doubts if check else {}, []
    if biomass := ratios.get("b_bmsy"):
        if math.isnan(biomass.estimate):
            return f"No level of fishing within reach gives {by.fishing_point}, so the status is unknown."
        what = "Biomass at the start of" if by.stock_point == "BMSY" else "Spawning biomass in"
        level = _against_one(by.stock_point, biomass, "b_bmsy" in doubts)
        sentences.append(f"{what} {biomass.year:.0f} was {level}.")
    if fishing := ratios.get("f_fmsy"):
        level = _against_one(by.fishing_point, fishing, "f_fmsy" in doubts)
        when = f"at the end of {fishing.year - 1:.0f}" if times else f"in {fishing.year:.0f}"
        fished = f"Fishing pressure {when} was {level}."
        sentences.append(
            fished if fishing.estimate else f"Nothing was caught in {fishing.year:.0f}."
        )
    if kobe and not doubts:  # The probabilities rest on the very assumptions that are in doubt.
        low, high = (percent(kobe["both"] + kobe[x]) for x in ("overfished", "overfishing"))
        when = f"the start of {kobe['year']}" if times else f"{kobe['year']}"
        sentences.append(
            f"For {when}, the probability that the stock was below {by.stock_point} is {low}, "
            f"and that fishing was above {by.fishing_point} is {high}."
        )
    sentences += dict.fromkeys(doubts.values())
    if check and not check.checked:
        sentences.append(NOT_CHECKED)
    return " ".join(sentences) or None


def status_call(
    series: Sequence[Block],
    estimates: Collection[str],
    converged: bool,
    doubts: Collection[str] = (),
    times: StatusTimes = None,
) -> dict[str, str]:
    """Return the calls for `b_bmsy` and `f_fmsy` that `status` puts into words."""
    calls, ratios = (
        dict.fromkeys(("b_bmsy", "f_fmsy"), UNDETERMINED),
        last_ratios(series, estimates, times),
    )
    if not converged or ("b_bmsy" in ratios and math.isnan(ratios["b_bmsy"].estimate)):
        return calls
    calls |= {name: ratio.side for name, ratio in ratios.items() if name not in doubts}
    if "f_fmsy" in ratios and ratios["f_fmsy"].estimate == 0:
        calls["f_fmsy"] = "below"
    return calls


def status_entries(
    series: Sequence[Block],
    estimates: Collection[str],
    converged: bool,
    kobe: Mapping[str, float] | None,
    check: StatusCheck | None,
    times: StatusTimes = None,
) -> JsonObject:
    """Return the entries on status in a stock's record. `check` is None for a model that has none."""
    doubts = check.doubts if check else ()
    entries: JsonObject = {
        "status": status(series, estimates, converged, kobe, check, times),
        "status_call": status_call(series, estimates, converged, doubts, times),
        "status_check": check._asdict() if check else None,
    }
    return entries | ({"status_times": dict(times)} if times else {})
