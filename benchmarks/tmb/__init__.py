"""The project's own TMB versions of its models, run through R."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
BUILD = HERE.parent / "build"
INSTALL = "apt-get install r-cran-tmb r-cran-rcppeigen r-cran-jsonlite"


class Session:
    """An R process that stays open, so that its timings can alternate with ours."""

    def __init__(self, model):
        self.model = model

    def __enter__(self):
        if shutil.which("Rscript") is None:
            sys.exit(f"This benchmark needs R and TMB: {INSTALL}")
        BUILD.mkdir(exist_ok=True)
        source = (HERE / f"{self.model}.cpp").read_text()
        reused = [("_reused", "#define REUSE_TAPE\n" + source)] * ("REUSE_TAPE" in source)
        for suffix, text in ("", source), *reused:
            path = BUILD / f"{self.model}{suffix}.cpp"
            if not path.exists() or path.read_text() != text:
                path.write_text(text)
        self.process = subprocess.Popen(
            ["Rscript", HERE / "serve.R", HERE / self.model],
            cwd=BUILD,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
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
