"""The catch, indices and age compositions of a Stock Synthesis data file, as tables and settings."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxfish.data import stock_synthesis, table
from jaxfish.data.checks import spans
from jaxfish.data.stock_synthesis import Listing, StockSynthesis
from jaxfish.data.tokens import Translation

Rows = list[tuple[int, list[Any]]]
_EQUILIBRIUM = -999  # the year of the catch before the first


def translate(path: Path, dialect: table.Dialect) -> Translation:
    """Biology, selectivity and recruitment are in the control file, so the study has to give them."""
    file = stock_synthesis.read(path, dialect.encoding)
    notes, series = [*_unused(file)], defaultdict[str, dict[str, Any]](dict)
    catch, index = _catch(file, series), _index(file, series, notes)
    samples = _samples(file, series, notes)
    file.tokens.check()
    amounts = [f"age{age}" for age in file.age_bins]
    tables = {
        "catch": (["year", "fleet", "catch", "log_sd"], catch),
        "index": (["year", "series", "value", "log_sd"], index),
        "compositions": (["year", "series", "sample_size", "ageing", *amounts], samples),
        "ageing": (["key", "age", "bias", "sd"], _ageing(file, {row[3] for _, row in samples})),
    }
    settings = {
        "ages": [0, file.oldest],
        "spawning_time": (file.spawning_month - 1) / 12,
        "series": dict(series),
    }
    sampled = {row[1] for _, row in samples}
    kinds = {
        min(row[4], 1)
        for (_, row), x in zip(file.age_controls, file.names, strict=False)
        if x in sampled
    }
    if 1 in kinds:
        settings["composition"] = "dirichlet_multinomial"
        notes += ["the Dirichlet-multinomial that some age samples ask for is used for all."] * (
            0 in kinds
        )
    return Translation(
        {
            name: table.from_rows(file.tokens.source, *rest)
            for name, rest in tables.items()
            if rest[1]
        },
        settings,
        [*file.tokens.notes, *(f"{path.name}: {note}" for note in dict.fromkeys(notes))],
        file.tokens.content,
    )


def _unused(file: StockSynthesis) -> Iterator[str]:
    for name, rows in ("length compositions", file.lengths), ("mean sizes at age", file.mean_sizes):
        if rows:
            yield f"not used: {len(rows)} rows of {name}."
    if file.sexes == 2:
        yield "two sexes are not supported, so they were combined. Set female_fraction for female SSB."
    if any(row[0] > 0 or row[1] > 0 or row[3] > 0 for _, row in file.age_controls):
        yield "not used: the age compositions' tail compression and added constant."


def _in_use(
    file: StockSynthesis, rows: Listing, what: str, notes: list[str]
) -> Iterator[tuple[int, np.ndarray, str]]:
    """The rows that count, each with its fleet's name. A negative year or fleet switches one off."""
    late = [row[0] for _, row in rows if row[0] > file.years[-1]]
    off = sum(row[0] < 0 or row[2] < 0 for _, row in rows)
    notes += [f"not used: {what} for {spans(late)}, after its last year."] * bool(late)
    notes += [f"not used: {off} rows of {what} that are switched off."] * bool(off)
    for line, row in rows:
        if abs(row[2]) not in range(1, len(file.names) + 1):
            raise file.tokens.refuse(f"there is no fleet {row[2]:g}.", line)
        file.tokens.unsupported(row[1] < 0, "a super-period", line)
        if 0 <= row[0] <= file.years[-1] and row[2] > 0:
            yield line, row, file.names[int(row[2]) - 1]


def _catch(file: StockSynthesis, series: dict[str, Any]) -> Rows:
    for line, row in file.catch:
        file.tokens.unsupported(row[0] == _EQUILIBRIUM and row[3] > 0, "an equilibrium catch", line)
    dated = [(line, row) for line, row in file.catch if row[0] != _EQUILIBRIUM]
    rows = [
        (line, [row[0].item(), name, row[3].item(), row[4].item()])
        for line, row, name in _in_use(file, dated, "catch", file.tokens.notes)
    ]
    for name, (line, (kind, timing, _, units, multiplier)) in zip(
        file.names, file.fleets, strict=True
    ):
        years = {row[0] for _, row in rows if row[1] == name}
        if kind == 3 and years:
            raise file.tokens.refuse(f"{name} is a survey, but has a catch.", line)
        if years:
            file.tokens.unsupported(multiplier, f"{name}: a catch multiplier", line)
            series[name]["catch_units"] = "numbers" if units == 2 else "weight"
            # The format leaves out years without a catch.
            rows += [
                (line, [year, name, 0, math.nan])
                for year in file.years.tolist()
                if year not in years
            ]
        if (
            kind == 1
            and timing < 0
            and any(row[2] == file.names.index(name) + 1 for _, row in file.index)
        ):
            series[name]["timing"] = "average"
    return rows


def _time(row: np.ndarray, name: str, series: dict[str, Any]) -> float:
    within = 0.0 if "timing" in series[name] else (row[1] - 1) / 12
    return round(float(row[0] + within), 10)


def _index(file: StockSynthesis, series: dict[str, Any], notes: list[str]) -> Rows:
    rows = []
    for line, row, name in _in_use(file, file.index, "index values", notes):
        at, (_, units, error, _) = file.index_settings[int(row[2]) - 1]
        file.tokens.unsupported(units not in (0, 1), f"{name}: an index in units {units:g}", at)
        file.tokens.unsupported(error != 0, f"{name}: an index error other than lognormal", at)
        series[name]["units"] = "weight" if units == 1 else "numbers"
        rows.append((line, [_time(row, name, series), name, row[3].item(), row[4].item()]))
    return rows


def _samples(file: StockSynthesis, series: dict[str, Any], notes: list[str]) -> Rows:
    rows, bins = [], len(file.age_bins)
    for line, row, name in _in_use(file, file.ages, "age samples", notes):
        _, month, fleet, sex, partition, definition, shortest, longest, size = row[:9].tolist()
        whole = shortest <= 1 and longest <= 0
        if not whole and not (shortest <= 1 and longest >= len(file.length_bins) > 0):
            notes.append(f"not used: the ages at length of {name}.")
            continue
        at, controls = file.age_controls[int(fleet) - 1]
        file.tokens.unsupported(controls[4] > 2, f"{name}: a Tweedie composition", at)
        file.tokens.unsupported(partition == 1, f"{name}: a sample of discards", line)
        file.tokens.unsupported(
            file.sexes == 2 and sex in (1, 2), f"{name}: a sample of one sex", line
        )
        if definition not in range(1, len(file.ageing) // 2 + 1):
            raise file.tokens.refuse(f"there is no ageing error {definition:g}.", line)
        # With sex 0 the first half holds both sexes, and the second is not read.
        amounts = row[9:].reshape(-1, bins)[: 2 if sex == 3 else 1].sum(0)
        if "catch_units" not in series[name] and "units" not in series[name]:
            series[name].setdefault("timing", (month - 1) / 12)
        rows.append((line, [int(row[0]), name, size, int(definition), *amounts.tolist()]))
    return rows


def _ageing(file: StockSynthesis, used: set[int]) -> Rows:
    rows = []
    for number in sorted(used):
        (line, means), (_, sds) = file.ageing[2 * number - 2 : 2 * number]
        file.tokens.unsupported(sds < 0, "an estimated ageing error", line)
        file.tokens.check()
        for age, (mean, sd) in enumerate(zip(means.tolist(), sds.tolist(), strict=True)):
            rows.append((line, [number, age, 0.0 if mean < 0 else mean - age - 0.5, sd]))
    return rows
