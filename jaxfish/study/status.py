"""Stock status in a sentence or two."""

from collections.abc import Sequence

from jaxfish.study.result import Block

NOT_CONVERGED = "The fit did not converge, so it says nothing reliable about the stock's status."


def _against_one(reference: str, estimate: float, lower: float, upper: float) -> str:
    side = "below" if estimate < 1 else "above"
    return f"{estimate:.2f} times {reference} (95% interval {lower:.2f} to {upper:.2f}), " + (
        f"clearly {side} it" if upper < 1 or lower > 1 else "and could be on either side of it"
    )


def status(series: Sequence[Block], converged: bool) -> str | None:
    """The last biomass and fishing pressure beside their reference points, if the model has them."""
    if not converged:
        return NOT_CONVERGED
    last = {block.name: block.numbers[-1] for block in series}
    sentences = []
    if "b_bmsy" in last:
        year, *ratio = last["b_bmsy"]
        sentences.append(f"Biomass at the start of {year:.0f} was {_against_one('BMSY', *ratio)}.")
    if "f_fmsy" in last:
        year, *ratio = last["f_fmsy"]
        fished = f"Fishing pressure in {year:.0f} was {_against_one('FMSY', *ratio)}."
        sentences.append(fished if ratio[0] else f"Nothing was caught in {year:.0f}.")
    return " ".join(sentences) or None
