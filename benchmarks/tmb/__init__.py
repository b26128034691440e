"""The project's own TMB version of the production model, run through R."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
BUILD = HERE.parent / "build"
INSTALL = "apt-get install r-cran-tmb r-cran-rcppeigen r-cran-jsonlite"
PRIORS = ("r", "K", "shape", "initial_depletion", "process_sd", "extra_sd", "MSY", "depletion")


def job(stock, priors, start, fixed=(), depletion_year=None):
    """One fit. `priors` maps names to a median and a log SD, and `start` to natural values."""
    time = np.concatenate([x.time for x in stock.indices])
    data = {
        "catches": stock.catch,
        "log_index": np.log(np.concatenate([x.value for x in stock.indices])),
        "row": np.floor(time) - stock.years[0],
        "series": np.concatenate([[j] * len(x.time) for j, x in enumerate(stock.indices)]),
        "timing": time % 1,
        "known_sd": np.concatenate([x.log_sd for x in stock.indices]),
        "priors": [(np.log(priors[n][0]), priors[n][1]) if n in priors else (0, 0) for n in PRIORS],
        "depletion_row": (depletion_year or stock.years[0]) - stock.years[0],
    }
    logs = {f"log_{n}": np.log(np.atleast_1d(x)[: len(stock.indices)]) for n, x in start.items()}
    logs["x"] = np.full(len(stock.years) + 1, np.log(start["initial_depletion"]))
    return {"data": data, "start": logs, "fixed": [f"log_{name}" for name in fixed]}


def default_priors(stock):
    """As docs/production.md gives them, with the shape fixed."""
    return {
        "r": (0.3, 1.0),
        "K": (10 * stock.catch.max(), 1.5),
        "initial_depletion": (0.9, 0.4),
        "process_sd": (0.1, 0.6),
        "extra_sd": (0.15, 1.0),
    }


class Session:
    """An R process that stays open, so that its timings can alternate with ours."""

    def __enter__(self):
        if shutil.which("Rscript") is None:
            sys.exit(f"This benchmark needs R and TMB: {INSTALL}")
        BUILD.mkdir(exist_ok=True)
        source = (HERE / "production.cpp").read_text()
        for name, text in ("production", source), ("reused", "#define REUSE_TAPE\n" + source):
            path = BUILD / f"{name}.cpp"
            if not path.exists() or path.read_text() != text:
                path.write_text(text)
        self.process = subprocess.Popen(
            ["env", "OPENBLAS_NUM_THREADS=1", "Rscript", str(HERE / "production.R")],
            cwd=BUILD,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.about = self._answer()
        return self

    def __exit__(self, *_):
        self.process.communicate()

    def _answer(self):
        for line in self.process.stdout:
            if line.startswith("ANSWER "):
                return json.loads(line.removeprefix("ANSWER "))
        sys.exit(f"R stopped. It needs: {INSTALL}")

    def ask(self, task, jobs, **options):
        request = {"task": task, "jobs": jobs, "options": options}
        print(
            json.dumps(request, default=lambda x: x.tolist()), file=self.process.stdin, flush=True
        )
        return self._answer()
