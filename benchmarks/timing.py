"""What the races against TMB share."""

import json
import subprocess
import sys
import time
from pathlib import Path

from jaxfish.inference.fit import fit, fit_all


def cpu(function, *arguments):
    began = time.process_time()
    result = function(*arguments)
    return time.process_time() - began, result


def peak_gb():
    """Of this process alone: `ru_maxrss` would begin at its parent's."""
    if not (status := Path("/proc/self/status")).exists():  # only Linux keeps it
        return float("nan")
    (line,) = (x for x in status.read_text().splitlines() if "VmHWM" in x)
    return int(line.split()[1]) * 1024 / 1e9


def singly(problems):
    return [fit(problem, compiled=True) for problem in problems]


def together(problems):
    return list(fit_all([[problem] for problem in problems], workers=1, compiled=True))


def seconds(*command):
    """Wall time. Status 3 is a run that finished without converging."""
    began = time.perf_counter()
    done = subprocess.run(command, capture_output=True)
    assert done.returncode in (0, 3), done.stderr
    return time.perf_counter() - began


def in_a_new_process(benchmark, name, *arguments):
    code = f"import json, benchmarks.{benchmark} as b; print(json.dumps(b.{name}{arguments!r}))"
    return json.loads(subprocess.check_output([sys.executable, "-c", code]))
