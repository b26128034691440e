"""Tag recaptures, in SAM's columns. A row is one year class's release and one year of scanning for it."""

import math

from jaxfish.data.checks import OLDEST, Cells, Faults
from jaxfish.data.known_errors import needed_columns
from jaxfish.data.observations import NAME, Observations, transposed
from jaxfish.data.tables.table import STOCK, Table
from jaxfish.errors import InputError

RELEASE_YEAR = "releasey", "release_y", "release_year"
MOST_TYPES = 50
_TITLES = {
    "ReleaseY": RELEASE_YEAR,
    "RecaptureY": ("recapturey", "recapture_y", "recapture_year"),
    "Yearclass": ("yearclass", "year_class"),
    "Nscan": ("nscan", "scanned"),
}


def _counts(table: Table) -> tuple[int, int]:
    """Return the columns of the fish released and recaptured, which SAM tells apart only by case."""
    released, recaptured = (
        table.header.index(letter) if table.header.count(letter) == 1 else table.find(word)
        for letter, word in (("R", "released"), ("r", "recaptured"))
    )
    if released is None or recaptured is None:
        raise InputError(
            f"{table.source}: needs one column called R or released, and one called r or recaptured; it "
            f"has {', '.join(table.header)}."
        )
    return released, recaptured


def read(table: Table, faults: Faults) -> Observations:
    """Return a record for each row, whose time is the year of recapture and whose value is the count."""
    *year_columns, scanned = needed_columns(table, _TITLES)
    (released, recaptured), kind, stock = _counts(table), table.find("type"), table.find(STOCK)
    cells, rows = Cells(table, [*year_columns, scanned, released, recaptured, kind], faults), []
    for line, row in table.rows:
        release, recapture, year_class = (cells.year(line, row, i, True) for i in year_columns)
        searched, tagged, count = (
            cells.within(line, row, i) for i in (scanned, released, recaptured)
        )
        number = 1.0 if kind is None else cells.number(line, row, kind)
        if release is None or recapture is None or year_class is None or number is None:
            continue
        place = table.place(line)
        if not year_class <= release <= recapture:
            cause = "the year class, the release and the recapture must be in that order in time."
            faults.add(place, cause)
        elif release - year_class > OLDEST:
            faults.add(
                place, f"Yearclass is {year_class:g}, but must be a year of birth, and not an age."
            )
        elif not (1 <= number <= MOST_TYPES and number % 1 == 0):
            faults.add(
                place, f"Type is {number:g}, but must be a whole number from 1 to {MOST_TYPES}."
            )
        elif math.isnan(searched + tagged) and not math.isnan(count):
            faults.add(place, "the number of fish released or scanned is missing.")
        elif count > min(searched, tagged):
            faults.add(place, "more fish were recaptured than were released or scanned.")
        owner = "" if stock is None else row[stock]
        rows.append((line, owner, recapture, count, release, year_class, searched, tagged, number))
    roles = "the year of release", "the year of recapture", "the year class"
    table.claim(dict(zip(year_columns, roles, strict=True)) | {kind: "the type of tag"})
    table.claim({scanned: "the fish scanned", released: "the fish released", stock: "the stock"})
    table.claim({recaptured: "the fish recaptured"})
    lines, stocks, times, counts, *others = transposed(rows, 9)
    titles = "release_year", "year_class", "scanned", "released", "type"
    details = dict(zip(titles, others, strict=True))
    bins = {STOCK: stocks, NAME: ("",) * len(rows)}
    return Observations.of("tags", "", times, counts, bins=bins, details=details, line=lines)
