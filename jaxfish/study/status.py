"""Stock status in a sentence or two."""

from collections.abc import Sequence

from jaxfish.study.result import SeriesRow

NOT_CONVERGED = "The fit did not converge, so it says nothing reliable about the stock's status."


def _against_one(row: SeriesRow, reference: str) -> str:
    side = "below" if row.estimate < 1 else "above"
    sure = row.upper < 1 or row.lower > 1
    return (
        f"{row.estimate:.2f} times {reference} (95% interval {row.lower:.2f} to {row.upper:.2f}), "
        + (f"clearly {side} it" if sure else "and could be on either side of it")
    )


def status(series: Sequence[SeriesRow], converged: bool) -> str | None:
    """The last biomass and fishing pressure beside their reference points, if the model has them."""
    if not converged:
        return NOT_CONVERGED
    last = {row.quantity: row for row in series}
    sentences = []
    if row := last.get("b_bmsy"):
        sentences.append(f"Biomass at the start of {row.year} was {_against_one(row, 'BMSY')}.")
    if row := last.get("f_fmsy"):
        fished = f"Fishing pressure in {row.year} was {_against_one(row, 'FMSY')}."
        sentences.append(fished if row.estimate else f"Nothing was caught in {row.year}.")
    return " ".join(sentences) or None
