"""Runs each race, and writes the tables of docs/performance.md.

Names as arguments rerun only those, and take the others' figures from their last run on this machine.
"""

import json
import math
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from benchmarks.startup import COMMANDS, EDITS, STUDIES

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
RESULTS = Path(__file__).with_name("build") / "results"
RACES = """production catch_at_age posterior hierarchical state_space two_component length closed_loop
    startup tuning"""


class Race(NamedTuple):
    """Times are CPU seconds for one of what is raced."""

    what: str
    ratio: str
    peer: str
    theirs: float
    ours: float
    compiling: float
    target: float

    def row(self):
        saved = self.theirs - self.ours
        overtaken = f"{math.ceil(self.compiling / saved):,}" if saved > 0 else "never"
        times = map(duration, (self.theirs, self.ours))
        speed = against(self.theirs / self.ours, self.target)
        return (
            self.what,
            f"`{self.ratio}`",
            self.peer,
            *times,
            *speed,
            duration(self.compiling),
            overtaken,
        )


def figure(x):
    return f"{x:,.0f}" if x >= 100 else f"{x:.3g}"


def duration(seconds):
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(1000 * seconds)} ms"


def against(ratio, target, most=False):
    """A miss is in bold."""
    missed = ratio > target if most else ratio < target
    return "**" * missed + figure(ratio) + "**" * missed, ("≤ " if most else "≥ ") + f"{target:g}"


def _from_ratio(found, ratio, ours):
    return found["ratios"][ratio] * ours, ours


def races(found):
    for name, what, targets in (
        ("production", "Production, 60 years", (20, 50)),
        ("catch_at_age", "Catch-at-age, 30 years", (15, 30)),
    ):
        own = found[name]
        compiling = own["compile_seconds"]["jaxfish"]
        for ratio, target in zip(("single", "batch"), targets, strict=True):
            times = _from_ratio(own, ratio, own["ms"][ratio] / 1000)
            yield Race(
                what + ", in a batch" * (ratio == "batch"), ratio, "TMB", *times, compiling, target
            )
    own = found["state_space"]
    for ratio, what in ("age", "SAM's model, cod"), ("continuous", "SPiCT's model, albacore"):
        times = _from_ratio(own, ratio, own["ms"][ratio]["jaxfish"] / 1000)
        yield Race(what, ratio, "TMB", *times, own["compile_seconds"][ratio], 5)
    own = found["length"]
    times = _from_ratio(own, "fit", own["fits"]["jaxfish"]["ms"] / 1000)
    yield Race("Length, 33 years by quarter", "fit", "TMB", *times, max(own["compile_seconds"]), 10)
    own = found["two_component"]
    times = _from_ratio(own, "fit", own["fits"]["jaxfish"]["seconds"])
    yield Race("Two components", "fit", "TMB", *times, own["compile_seconds"]["jaxfish"], 5)
    own = found["hierarchical"]
    times = _from_ratio(own, "fits", own["fits"]["jaxfish"]["ms"] / 1000)
    yield Race("A hierarchy of nine stocks", "fits", "TMB", *times, own["compile_seconds"], 20)
    own = found["posterior"]
    times = _from_ratio(own, "ess", 1000 / own["ess_per_cpu_second"]["jaxfish"])
    yield Race("1,000 effective draws, albacore", "ess", "JAGS", *times, own["compile_seconds"], 30)
    own, stocks = found["closed_loop"], found["closed_loop"]["stocks"].values()
    best = min("fits", "fits_warm", key=own["ratios"].get)
    times = _from_ratio(own, best, sum(x["ms"]["jaxfish"] for x in stocks) / len(stocks) / 1000)
    compiling = sum(x["compile_seconds"] for x in stocks) / len(stocks)
    yield Race("A catch-at-age refit in closed loop", best, "TMB", *times, compiling, 30)
    own = found["length"]["loop"]
    times = (own["seconds"][x] / own["replicates"] for x in ("numpy", "jaxfish"))
    yield Race(
        "A seasonal replicate, by shortcut", "loop", "NumPy", *times, own["compile_seconds"], 20
    )
    own = found["tuning"]
    least = min(own["against_grid"], key=lambda x: x["grid_seconds"] / x["seconds"])
    times = least["grid_seconds"], least["seconds"]
    yield Race("Tuning a rule", "grid", "Our own grid", *times, own["compile_seconds"], 10)


def scalings(found):
    growth, scale = found["state_space"]["growth"], found["closed_loop"]["scale"]
    stocks = found["hierarchical"]["cost_of_90_over_9"]
    tenfold = scale["tenfold"]["cpu_seconds"] / scale["usual"]["cpu_seconds"]
    for what, ratio, most in (
        ("Ten times the years: production", found["production"]["ten_times_the_years"]["time"], 12),
        ("Ten times the years: SAM's model", growth["age"]["ratio"], 12),
        ("Ten times the years: SPiCT's model", growth["continuous"]["ratio"], 12),
        ("Ten times the stocks in a hierarchy, at the joint mode", stocks["joint"], 15),
        ("The same by Laplace", stocks["laplace"], 15),
    ):
        yield what, *against(ratio, most, most=True)
    yield "Ten times the replicates in closed loop", figure(tenfold), "about 10"
    yield (
        "That loop on one core, over two",
        *against(found["closed_loop"]["ratios"]["two_cores"], 1.6),
    )


def memory(found):
    scale, loop = found["closed_loop"]["scale"], found["state_space"]["loop"]
    for what, own in (
        (
            "`fit` on 10,000 production stocks, with six starts each and no check of status",
            found["production"]["many"],
        ),
        ("`fit` on 1,000 catch-at-age stocks", found["catch_at_age"]["many"]),
        ("`mse` on `interim_snapper`'s base scenario, 250 replicates", scale["usual"]),
        ("The same with 2,500", scale["tenfold"]),
        ("`mse` on cod with SAM's model, 100 replicates of 20 years, from an empty cache", loop),
    ):
        yield what, duration(own["wall_seconds"]), f"{own['peak_gb']:.2f}"


def wait(times, name, target=None):
    """Return a wait in seconds and in units, with any target. A miss is in bold."""
    units = times[name]
    text = f"{units * times['unit']:.2g} s = {units:.2g}"
    if target is None:
        return text
    return f"{'**' * (units > target)}{text}{'**' * (units > target)} (≤ {target:g})"


def start_up(found):
    """Return the text between each of the page's marks for the start-up benchmark."""
    cod, albacore = found["commands"].values()
    fits = [
        (name, wait(times, "empty", STUDIES[name][2]), wait(times, "warm", STUDIES[name][3]))
        for name, times in found["fits"].items()
    ]
    edits = [
        (name, edit, wait(found["edits"][name], edit, target))
        for name, changes in EDITS.items()
        for edit, (_, target) in changes.items()
    ]
    commands = [
        (f"`{x}`", wait(cod, x, most), wait(cod, f"{x} again")) for x, most in COMMANDS.items()
    ]
    return {
        "start": f"{machine()}\n\n"
        + table("Study | From an empty cache | In a later process", fits),
        "edits": table("Study | Edit | Refit", edits),
        "commands": table("Command | The first time | In a later process", commands)
        + "\n\nFor `albacore`, with a warm cache and with their reports, `diagnose` takes "
        + f"{albacore['diagnose'] / albacore['fit']:.2g} times as long as `fit`.",
    }


def machine():
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name, family = (re.search(rf"{x}\s*: (.*)", text) for x in ("model name", "cpu family"))
    processor = f"{name[1]}, family {family[1]}" if name and family else platform.processor()
    return (
        f"The machine has {os.cpu_count()} cores ({processor}), with {platform.system()}, Python "
        f"{platform.python_version()} and JAX {version('jax')}."
    )


def table(header, rows):
    titles = header.split(" | ")
    return "\n".join(f"| {' | '.join(x)} |" for x in (titles, ["---"] * len(titles), *rows))


def written(page, found):
    """Return the page with the tables of every benchmark."""
    parts = {
        "races": machine()
        + "\n\n"
        + table(
            "What | Ratio | Peer | Its time | Ours | Times faster | Target | Compilation | Ahead after",
            map(Race.row, races(found)),
        ),
        "scaling": table("Time for | Ratio | Target", scalings(found)),
        "memory": table("Whole call | Wall time | Peak GB", memory(found)),
    }
    return filled(page, parts | start_up(found["startup"]))


def filled(page, parts):
    """Return the page with each part in place of what lies between its marks."""
    for name, content in parts.items():
        before, mark, rest = page.partition(f"<!-- {name} -->")
        page = f"{before}{mark}\n{content}\n{rest[rest.index('<!-- end -->') :]}"
    return page


def run(name):
    print(f"Running {name}", file=sys.stderr, flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}", *["--grid"] * (name == "tuning")]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    print(done.stdout, file=sys.stderr, flush=True)
    if done.returncode == 0:
        (RESULTS / f"{name}.json").write_text(done.stdout.splitlines()[-1])
    return done.returncode == 0


def main():
    RESULTS.mkdir(parents=True, exist_ok=True)
    names = RACES.split()
    failed = [name for name in sys.argv[1:] or names if not run(name)]
    if failed := failed or [x for x in names if not (RESULTS / f"{x}.json").exists()]:
        sys.exit(f"The page is unchanged, for want of {', '.join(failed)}.")
    found = {name: json.loads((RESULTS / f"{name}.json").read_text()) for name in names}
    PAGE.write_text(written(PAGE.read_text("utf-8"), found), "utf-8")
    ratios = {f"{name}.{k}": x for name in names for k, x in found[name].get("ratios", {}).items()}
    print(json.dumps({"ratios": ratios}))


if __name__ == "__main__":
    main()
