"""The two state-space models beside SPiCT's and SAM's stored fits. See docs/validation.md."""

import io
import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from jaxfish.inference.fit import fit
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

REFERENCE = Path(
    os.environ.get("JAXFISH_REFERENCE", Path(__file__).parents[2] / "shared" / "reference")
)
SPICT = "albacore abalone yellowfin_1957 yellowfin_1969 mako bigeye white_marlin swordfish_from1965".split()  # noqa: SIM905
SAM = [
    f"{x}/{y}"
    for x in ("nscod", "nsher", "bfte2014", "neaHaddockPredVar")
    for y in ("own", "default")
]
SAM += ["NSAS/default", "mack/default"]
LIMITS = {"objective": 1e-3, "series": 5e-3, "errors": 2e-2}
# As that case's data were cut for SAM.
_NSAS = {"surveys": ["HERAS", "IBTS-Q1", "IBTS0"], "last_year": 2016}
_NSAS["series"] = {"HERAS": {"ages": [1, 8]}, "IBTS-Q1": {"ages": [1, 2]}}


def spict_study(name, **more):
    stock, _, first = name.partition("_from")
    keys = {"model": "continuous_production", "first_year": int(first) if first else "catch"}
    return open_study(REFERENCE / "production" / stock, keys | more)


def sam_study(name, **more):
    folder = REFERENCE / "state_space" / name
    keys = {"sam_config": folder / "config.json"} if folder.name == "own" else {}
    if name.startswith("NSAS"):
        # SAM was not given the acoustic survey's age 9, which jaxfish would add to the plus group.
        index = pd.read_csv(io.BytesIO(open_study(folder.parent, _NSAS).tables["index"]))
        keys |= _NSAS | {"index": index.query("series != 'HERAS' or age < 9")}
    return open_study(folder.parent, keys | more)


def _gaps(found, objective, table, names, z):
    """In the objective, and the largest relative ones in the series and their standard errors."""
    series, errors = [], []
    for ours, theirs in names.items():
        value, error = (x[: len(table)] for x in found.get("series", ours)[:2])
        series.append(value / table[theirs] - 1)
        errors.append(error / value / (np.log(table[f"{theirs}_hi"] / table[theirs]) / z) - 1)
    largest = np.abs([series, errors]).max((1, 2))
    return dict(zip(LIMITS, [abs(found.objective - objective), *largest.tolist()], strict=True))


def from_spict(name, found):
    stock, mark, first = name.partition("_from")
    stem = REFERENCE / "production" / stock / f"spict{mark}{first}"
    table = pd.read_csv(f"{stem}_series.csv")[:-1]  # whose last row is a year after the data's end
    names = {"biomass": "B", "f": "F", "b_bmsy": "B_Bmsy", "f_fmsy": "F_Fmsy"}
    return _gaps(
        found, json.loads(Path(f"{stem}.json").read_text())["objective"], table, names, 1.959964
    )


def from_sam(name, found):
    folder, names = (
        REFERENCE / "state_space" / name,
        {"ssb": "SSB", "recruitment": "R", "f": "Fbar"},
    )
    objective = json.loads((folder / "fit.json").read_text())["nll"]
    return _gaps(found, objective, pd.read_csv(folder / "summary.csv"), names, 2)


def main():
    gaps = {}
    for names, study, compared in (SPICT, spict_study, from_spict), (SAM, sam_study, from_sam):
        for name in names:
            padding = (
                {"block": 72, "series": 16} if names is SPICT else {}
            )  # one program serves all
            found = fit(*next(cases(study(name), **padding)).starts)
            gaps[name] = compared(name, found)
            print(
                f"{name:<28}{found.objective:12.5f}",
                *(f"{k} {x:.1e}" for k, x in gaps[name].items()),
                flush=True,
            )
    print(json.dumps({"gaps": gaps}))
    if not all(x[key] < limit for x in gaps.values() for key, limit in LIMITS.items()):
        sys.exit("Some are further from their peer than they should be.")


if __name__ == "__main__":
    main()
