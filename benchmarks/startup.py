"""The wait for a first fit, a cached fit, an edit, a forecast and a diagnosis. See docs/performance.md.

Every figure is CPU time, in units of the CPU time of `python -c "import jax"`.
"""

import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import jaxfish
from benchmarks.timing import cpu, in_a_new_process

ROUNDS = 3
_SHARED = Path(os.environ.get("JAXFISH_REFERENCE", Path(__file__).parents[2] / "shared/reference"))
COD, COD_KEYS = _SHARED / "state_space" / "nscod", {"sam_config": "own/config.json"}
COD_KEYS = {name: str(COD / path) for name, path in COD_KEYS.items()}

# Each study has its keys, and its targets from an empty cache and from a warm one.
STUDIES = {
    "SAM's model, North Sea cod": (COD, COD_KEYS, 6, 2.5),
    "SPiCT's model, albacore": ("albacore_continuous", {}, 6, 2.5),
    "Production, albacore": ("albacore", {}, 4, 2.5),
    "Catch-at-age, 30 years": ("age_comparison", {}, 4, 2.5),
    "Length, anchovy": ("anchovy", {}, 10, None),
    "Two components, sardine": ("two_component_sardine", {}, 10, None),
}
_PRIOR = {"median": 0.3, "log_sd": 0.5}
# Each edit has its keys and its target. It is made to the study in `_BEFORE`.
EDITS = {
    "SAM's model, North Sea cod": {
        "One more year": ({"last_year": 2015}, 1),
        "The Fbar range": ({"f_ages": [2, 5]}, 1),
        "A missing year of a survey": ({"series": {"IBTS_Q3_gam": {"years": [1993, 2014]}}}, 1),
        "Which ages share an F": ({"f": ["1", "2", "3", "4", "5-6"]}, 1),
        "Which ages share an SD": ({"series": {"catch": {"sd": ["1", "2+"]}}}, 1),
        "The form of F's correlation": ({"f_correlation": "compound"}, 1),
        "A fixed parameter": ({"fixed": {"f_rho": 0.8}}, 1),
        "A prior": ({"priors": {"n_sd": _PRIOR}}, 1),
        "Another recruitment curve": ({"recruitment": "ricker", "fixed": {"R0": 2e6}}, 4),
    },
    "SAM's model, with default settings": {
        "A new survey": ({"surveys": ["IBTS_Q1_gam", "IBTS_Q3_gam"]}, 4)
    },
    "SPiCT's model, albacore": {
        "A changed prior": ({"priors": {"shape": {"median": 2, "log_sd": 0.5}}}, 1),
        "A fixed parameter": ({"fixed": {"catch_sd": 0.05}}, 1),
        "A first prior on r": ({"priors": {"r": _PRIOR}}, 1),
    },
    "Production, albacore": {"A first prior on FMSY": ({"priors": {"FMSY": _PRIOR}}, 1)},
    "Catch-at-age, 30 years": {"A fixed parameter": ({"fixed": {"R0": 1e6}}, 1)},
}
_BEFORE = {name: (study, keys) for name, (study, keys, *_) in STUDIES.items()} | {
    "SAM's model, North Sea cod": (COD, COD_KEYS | {"last_year": 2014}),
    "SAM's model, with default settings": (COD, {"surveys": ["IBTS_Q1_gam"]}),
}
COMMANDS = {"forecast": 4, "diagnose": 10}  # These targets are for the first run after a fit.


def process_seconds(*arguments):
    """Return the CPU time of a new Python process. Status 3 is a run that finished without converging."""
    before = os.times()
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True)
    assert done.returncode in (0, 3), done.stderr
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def unit():
    return process_seconds("-c", "import jax")


def command(verb, study, keys, out, report=False):
    """Return the CPU time of a command."""
    settings = [part for k, x in keys.items() for part in ("--set", f"{k}={json.dumps(x)}")]
    return process_seconds(
        "-m", "jaxfish", verb, study, *settings, "--out", out, *["--no-report"] * (not report)
    )


def empty_cache(scratch):
    os.environ["JAXFISH_CACHE"] = tempfile.mkdtemp(dir=scratch)


def cold_run(scratch, *arguments):
    """Return the CPU time of a command from an empty cache, and its peak memory in GB."""
    empty_cache(scratch)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, "-m", "jaxfish", *map(str, arguments)], **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return {"seconds": usage.ru_utime + usage.ru_stime, "memory": usage.ru_maxrss / 1e6}


def medians(measure, rounds=ROUNDS):
    """Return the median of each time from `measure` over that of the unit, which takes turns with it."""
    units, times = [unit()], []
    for _ in range(rounds):
        times.append(measure())
        units.append(unit())
    size = statistics.median(units)
    return {name: statistics.median(x[name] for x in times) / size for name in times[0]} | {
        "unit": size
    }


def fits(name, scratch):
    """Time a study's fit from an empty cache, and then in a new process."""
    study, keys, _, warm_target = STUDIES[name]

    def measure():
        empty_cache(scratch)
        return {x: command("fit", study, keys, scratch / "fit") for x in ("empty", "warm")}

    return medians(measure, ROUNDS if warm_target else 1)


def edited(name):
    """Fit a study in this process, and return the CPU time of a refit after each edit."""
    study, keys = _BEFORE[name]
    assert jaxfish.fit(study, **keys).converged
    times = {}
    for edit, (changes, _) in {"Nothing": ({}, None), **EDITS[name]}.items():
        times[edit], result = cpu(lambda changes=changes: jaxfish.fit(study, **keys | changes))
        assert result.converged, edit
    return times


def edits(name, scratch):
    def measure():
        empty_cache(scratch)
        return in_a_new_process("startup", "edited", name)

    return medians(measure)


def after_a_fit(scratch):
    """Time the first forecast and diagnosis of cod, when the cache holds only what its fit put there."""

    def measure():
        times = {}
        for verb in COMMANDS:
            empty_cache(scratch)
            command("fit", COD, COD_KEYS, scratch / "cod")
            for again in "", " again":
                times[verb + again] = command(verb, scratch / "cod", {}, scratch / f"cod_{verb}")
        return times

    return medians(measure, 1)


def with_reports(scratch):
    """Time a cached fit and a cached diagnosis of a production model, each with its report."""

    def measure():
        return {
            x: command(x, "albacore", {}, scratch / x, report=True) for x in ("diagnose", "fit")
        }

    empty_cache(scratch)
    measure()
    return medians(measure)


def main():
    """Run the parts that are named as arguments, or else all: `fits`, `edits` and `commands`."""
    parts, found = sys.argv[1:] or ["fits", "edits", "commands"], {}
    # An installation compiles the package's source, but a checkout may not have done so.
    compileall.compile_dir(Path(jaxfish.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if "fits" in parts:
            found["fits"] = {name: fits(name, scratch) for name in STUDIES}
        if "edits" in parts:
            found["edits"] = {name: edits(name, scratch) for name in EDITS}
        if "commands" in parts:
            found["commands"] = {
                "North Sea cod": after_a_fit(scratch),
                "Albacore": with_reports(scratch),
            }
    for part in found.values():
        for name, times in part.items():
            print(name, *(f"\n  {what:<32}{x:7.2f}" for what, x in times.items()))
    print(json.dumps(found))


if __name__ == "__main__":
    main()
