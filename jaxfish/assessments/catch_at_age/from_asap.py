"""An ASAP3 file as tables and settings that give ASAP's own objective, up to a constant."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxfish import lognormal
from jaxfish.assessments.catch_at_age.settings import curve_name
from jaxfish.biology.ogives import FORMS
from jaxfish.data import asap, table
from jaxfish.data.asap import Asap
from jaxfish.data.checks import spans
from jaxfish.data.schedules import weight_of
from jaxfish.data.tokens import Translation

_FORMS = {1: "by_age", 2: "logistic", 3: "double_logistic"}
_UNITS = {1: "weight", 2: "numbers"}
Keys = dict[str, Any]


def translate(path: Path, dialect: table.Dialect) -> Translation:
    """The file's model and data. Its phases count only for whether a parameter is estimated."""
    file = asap.read(path, dialect.encoding)
    fleets, indices = _names(file)
    _refuse_unsupported(file, indices)
    keys: Keys = defaultdict(dict)
    _selectivity(file, fleets, indices, keys)
    _recruitment(file, keys)
    _surveys(file, indices, keys)
    given, most = file.sections, float(file.sections["limits"][0])
    for fleet, start, weight, cv in zip(
        fleets, given["first-year F"], *given["F penalties"][:2], strict=True
    ):
        _estimated(keys, f"f_fleet[{file.years[0]},{fleet}]", start, 1, weight, cv)
    keys["bounds"]["f_fleet"] = [most * 1e-12, most]
    keys |= {
        "spawning_time": float(given["spawning time"]),
        "initial": "free",
        "f_ages": given["age range of F"].tolist(),
        "reference_years": 1,
        "spr": [0.4, 0.3],
        "default_priors": False,
    }
    file.tokens.check()
    tables = {
        "catch": (["year", "fleet", "catch", "log_sd"], [*_catch(file, fleets)]),
        "index": (["year", "series", "value", "log_sd"], [*_index(file, indices)]),
        "compositions": _compositions(file, fleets, indices),
        "biology": _biology(file, fleets, indices),
    }
    source = file.tokens.source
    return Translation(
        {name: table.from_rows(source, *rest) for name, rest in tables.items() if rest[1]},
        dict(keys),
        [*file.tokens.notes, *(f"{path.name}: {note}" for note in _notes(file))],
        file.tokens.content,
    )


def _names(file: Asap) -> tuple[list[str], dict[int, str]]:
    """The fleets, and the indices that are in use by their number. No two share a name."""
    counts = len(file.tables["catch"].values), len(file.tables["index data"].values)
    names: list[str] = []
    for kind, given, count in zip(
        ("fleet", "index"), (file.fleets, file.indices), counts, strict=True
    ):
        for i, name in enumerate(given or [""] * count, 1):
            taken = name in (*FORMS, "by_age") or weight_of(name) in map(weight_of, names)
            names.append(
                f"{name} {kind}{i}".strip() if taken or not name else " ".join(name.split())
            )
    used = np.flatnonzero(file.sections["index flag"][1])
    return names[: counts[0]], {int(i): names[counts[0] + i] for i in used}


def _refuse_unsupported(file: Asap, indices: dict[int, str]) -> None:
    given, used = file.sections, list(indices)
    for name in ("discards", "proportion released"):
        values, lines = file.tables[name]
        if (rows := (values > 0).any(-1)).any():
            file.tokens.unsupported(
                True, f"a model with {name} (enter them as a fleet)", lines[rows][0]
            )
    phases, penalties = given["phases"], given["N penalties"]
    options = [
        ("phases", phases[0] < 0, "a fixed first-year F"),
        ("phases", phases[1] < 0, "an F that is the same in every year"),
        ("phases", phases[3] < 0, "fixing the first year's numbers"),
        ("phases", phases[5] > 0, "a random walk in catchability"),
        ("F penalties", given["F penalties"][2] > 0, "a penalty on changes in F"),
        ("N penalties", penalties[0] > 0, "a penalty on the first year's numbers"),
        ("catch lambda", given["catch lambda"][0] <= 0, "a catch with a lambda of 0"),
        ("recruitment CV", given["recruitment CV"] <= 0, "a recruitment CV of 0"),
        ("limits", given["limits"][0] <= 0, "a maximum F of 0"),
        (
            "index month",
            (given["index month"][used] < 0) & (given["index month"][used] != -1),
            "a negative month",
        ),
        (
            "likelihood constants flag",
            given["likelihood constants flag"] and penalties[2] > 0,
            "the option of likelihood constants, with which ASAP also penalises high recruitment,",
        ),
        (
            "stock-recruit start",
            given["stock-recruit start"][0] != 1
            and (phases[6] < 0 or given["stock-recruit penalties"][2] > 0),
            "a fixed or penalised SSB0 (give R0 in its place)",
        ),
    ]
    for section, chosen, option in options:
        file.tokens.unsupported(chosen, option, file.line[section])
    for i in used:
        years, lines = file.tables["index data"].values[i, :, 0], file.tables["index data"].lines[i]
        if (wrong := years != file.years).any():
            cause = f"{indices[i]} has the year {years[wrong][0]:g} where {file.years[wrong][0]} belongs."
            raise file.tokens.refuse(cause, lines[wrong][0])
    file.tokens.check()


def _notes(file: Asap) -> Iterator[str]:
    given = file.sections
    yield "its starting values and the order of its phases are not needed, and were not used."
    if len(unused := np.flatnonzero(given["index flag"][1] == 0)):
        yield f"index {spans(unused + 1)} is switched off there, and so here."
    if given["weighting of F"] != 1:
        yield "the weighting of the reported F is not supported, so f is the plain mean over its ages."
    if not given["directed fleet flag"].all():
        yield "non-directed fleets are not supported, so reference points scale all fleets together."
    for name, on in ("projection", given["projection flag"]), ("MCMC", given["MCMC settings"][0]):
        if on:
            yield f"its {name} was not run."


def _estimated(keys: Keys, name: str, value: float, phase: float, weight: float, cv: float) -> None:
    """ASAP's four numbers for a parameter. A lambda divides the variance of its penalty."""
    if phase < 0:
        keys["fixed"][name] = float(value)
    elif weight > 0:
        keys["priors"][name] = {
            "median": float(value),
            "log_sd": lognormal.log_sd(cv) / math.sqrt(weight),
        }


def _curve(keys: Keys, name: str, form: str, rows: np.ndarray, first: int, last: int) -> None:
    if form == "by_age":
        for age in range(first, last + 1):
            _estimated(keys, f"at_age[{name},{age}]", *rows[age - 1])
            if rows[age - 1, 1] >= 0:
                keys["bounds"][f"at_age[{name},{age}]"] = [1e-6, 1.0]
        return
    own = rows[-6:-4] if form == "logistic" else rows[-4:]
    for argument, (value, *rest) in zip(FORMS[form].arguments, own, strict=True):
        inverse = argument.startswith("slope")  # ASAP divides by its slope
        _estimated(keys, f"{argument}[{name}]", 1 / max(value, 1e-3) if inverse else value, *rest)


def _selectivity(file: Asap, fleets: list[str], indices: dict[int, str], keys: Keys) -> None:
    given, named = file.sections, dict[int, str]()
    for f, (fleet, blocks) in enumerate(zip(fleets, given["selectivity block"] - 1, strict=True)):
        changes = np.flatnonzero(np.diff(blocks, prepend=-1))
        first, last = given["fleet age range"][:, f].tolist()
        chosen: dict[str, str] = {}
        for year, block in zip(file.years[changes].tolist(), blocks[changes], strict=True):
            form, rows = (
                _FORMS[given["block type"][block]],
                file.tables["block selectivity"].values[block],
            )
            outside = np.delete(rows[:-6], slice(first - 1, last), 0)
            file.tokens.unsupported(
                (form != "by_age" and outside.size)
                or outside[:, 0].any()
                or (outside[:, 1] >= 0).any(),
                f"{fleet}: fishing at ages outside the range that its catch counts",
                file.line["fleet age range"],
            )
            file.tokens.unsupported(
                form == "logistic" and not chosen and given["F penalties"][0, f] > 0,
                f"{fleet}: a penalty on first-year F with logistic selectivity",
                file.line["F penalties"],
            )
            chosen[str(year)] = named.get(block, form)
            if block not in named:
                named[block] = curve_name(fleet, year if len(changes) > 1 else None)
                _curve(keys, named[block], form, rows, first, last)
        keys["series"][fleet] = {
            "selectivity": chosen.pop(str(file.years[0])),
            "blocks": chosen,
            "ages": [first, last],
        }
    for i, name in indices.items():
        link, (first, last) = (
            given["index link to a fleet"][i],
            given["index age range"][:, i].tolist(),
        )
        form = fleets[link - 1] if link > 0 else _FORMS[given["index selectivity type"][i]]
        if link <= 0:
            _curve(keys, name, form, file.tables["index selectivity"].values[i], first, last)
        keys["series"][name] = {"selectivity": form, "ages": [first, last]}
        file.tokens.unsupported(
            (form == "logistic" or link > 0)
            and (given["phases"][4] < 0 or given["q penalties"][0, i] > 0),
            f"{name}: a fixed or penalised q with logistic or linked selectivity",
            file.line["q penalties"],
        )


def _recruitment(file: Asap, keys: Keys) -> None:
    given = file.sections
    phases, weight, (_, scale, steepness) = (
        given["phases"],
        given["N penalties"][2],
        given["stock-recruit start"],
    )
    keys["deviations"] = "none" if phases[2] < 0 else "penalised" if weight > 0 else "free"
    if phases[2] >= 0:
        keys["sum_to_zero"] = True
    if keys["deviations"] == "penalised":
        cvs = given["recruitment CV"]
        changes = np.flatnonzero(np.diff(cvs, prepend=0))
        sds = {str(file.years[i]): lognormal.log_sd(cvs[i]) / math.sqrt(weight) for i in changes}
        keys["sigma_r"] = sds if len(sds) > 1 else sds.popitem()[1]
    keys["steepness"] = float(steepness) if phases[7] < 0 else "estimate"
    if phases[7] >= 0:
        _estimated(keys, "steepness", steepness, 1, *given["stock-recruit penalties"][:2])
    _estimated(keys, "R0", scale, phases[6], *given["stock-recruit penalties"][2:])


def _surveys(file: Asap, indices: dict[int, str], keys: Keys) -> None:
    given = file.sections
    for i, name in indices.items():
        month, (total, composition) = float(given["index month"][i]), given["index units"][:, i]
        keys["series"][name] |= {"timing": "average" if month == -1 else (month - 1) / 12}
        if given["index lambda"][i] > 0:
            keys["series"][name]["units"] = _UNITS[total]
            _estimated(
                keys,
                f"q[{name}]",
                given["first-year q"][i],
                given["phases"][4],
                *given["q penalties"][:2, i],
            )
        if given["index flag"][0, i]:
            keys["series"][name]["composition_units"] = _UNITS[composition]
        elif given["index lambda"][i] <= 0:
            file.tokens.unsupported(
                True, f"{name}: an index in use, with nothing fitted,", file.line["index lambda"]
            )


def _catch(file: Asap, fleets: list[str]) -> Iterator[tuple[int, list[Any]]]:
    cvs = file.tables["catch CV and sample size"].values[0].T
    for f, (rows, lines) in enumerate(zip(*file.tables["catch"], strict=True)):
        root = math.sqrt(file.sections["catch lambda"][0, f])
        for year, row, line, cv in zip(
            file.years.tolist(), rows.tolist(), lines, cvs[f], strict=True
        ):
            yield line, [year, fleets[f], row[-1], math.copysign(lognormal.log_sd(cv), cv) / root]


def _observed(file: Asap, i: int) -> Iterator[tuple[int, list[float]]]:
    """An index's rows. A value that is not positive is missing, and takes its composition with it."""
    rows, lines = (x[i] for x in file.tables["index data"])
    return ((line, row) for line, row in zip(lines, rows.tolist(), strict=True) if row[1] > 0)


def _index(file: Asap, indices: dict[int, str]) -> Iterator[tuple[int, list[Any]]]:
    for i, name in indices.items():
        if (weight := file.sections["index lambda"][i]) > 0:
            for line, (year, value, cv, *_) in _observed(file, i):
                yield (
                    line,
                    [
                        int(year),
                        name,
                        value,
                        math.copysign(lognormal.log_sd(cv), cv) / math.sqrt(weight),
                    ],
                )


def _compositions(
    file: Asap, fleets: list[str], indices: dict[int, str]
) -> tuple[list[str], list[Any]]:
    given, sizes = file.sections, file.tables["catch CV and sample size"].values[2].T
    ages = np.arange(1, file.tables["maturity"].values.shape[1] + 1)
    found = []

    def add(line: int, year: float, name: str, size: float, amounts: Any, span: np.ndarray) -> None:
        if size > 0:
            counted = np.where((ages >= span[0]) & (ages <= span[1]), amounts, 0.0)
            found.append((line, [int(year), name, float(size), *counted.tolist()]))

    for f, (rows, lines) in enumerate(zip(*file.tables["catch"], strict=True)):
        for year, row, line, size in zip(file.years, rows, lines, sizes[f], strict=True):
            add(line, year, fleets[f], size, row[:-1], given["fleet age range"][:, f])
    for i, name in indices.items():
        for line, row in _observed(file, i) if given["index flag"][0, i] else ():
            add(line, row[0], name, row[-1], row[3:-1], given["index age range"][:, i])
    return ["year", "series", "sample_size", *(f"age{age}" for age in ages)], found


def _biology(file: Asap, fleets: list[str], indices: dict[int, str]) -> tuple[list[str], list[Any]]:
    """A row for each value, so that a fault can be traced to its own line of the file."""
    given, weights = file.sections, file.tables["weights"]
    pointers = given["weight pointer"]
    chosen = {"weight": pointers[-1]} | (
        {} if given["fecundity option"] else {"ssb_weight": pointers[-2]}
    )
    chosen |= {weight_of(fleet): pointers[2 * f] for f, fleet in enumerate(fleets)}
    for i, name in indices.items():
        if 1 in given["index units"][:, i]:
            if given["index weight pointer"][i] < 1:
                raise file.tokens.refuse(
                    f"{name} needs a weight matrix.", file.line["index weight pointer"]
                )
            chosen[weight_of(name)] = given["index weight pointer"][i]
    columns = {
        "m": file.tables["natural mortality"],
        "fecundity" if given["fecundity option"] else "maturity": file.tables["maturity"],
    } | {name: asap.Rows(weights.values[k - 1], weights.lines[k - 1]) for name, k in chosen.items()}
    rows = [
        (line, [year, age, *(value if other == name else math.nan for other in columns)])
        for name, (values, lines) in columns.items()
        for year, line, row in zip(file.years.tolist(), lines, values.tolist(), strict=True)
        for age, value in enumerate(row, 1)
    ]
    return ["year", "age", *columns], rows
