"""Helpers for tests that need a process of their own, or a copy of the package that they can edit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jaxfish

PACKAGE = Path(jaxfish.__file__).parent
# This module goes into the copy, where it counts as the package's own code and compiles in a moment.
PROBE = """
import jax

from jaxfish import lognormal


def probe(cv):
    return {"sd": lognormal.log_sd(cv), "draw": jax.random.uniform(jax.random.key(0), (2,))[0]}
"""


def copy_package(folder):
    """Copy the package into a folder, add the probe, and return the copy."""
    copy = shutil.copytree(PACKAGE, folder / "jaxfish", ignore=shutil.ignore_patterns("*.pyc"))
    (copy / "backend" / "probe.py").write_text(PROBE, "utf-8")
    return copy


def edit(path, old, new):
    """Replace some text that must be in a file."""
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


def start_python(folder, *arguments, **variables):
    """Start Python in a folder, with its own cache. A copy of the package there takes precedence."""
    paths = os.pathsep.join([str(folder), str(PACKAGE.parent)])
    own = {"PYTHONPATH": paths, "JAXFISH_CACHE": str(folder / "cache")}
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | own | variables,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run_python(folder, code, **variables):
    """Run code that must succeed, and return its output and its messages."""
    with start_python(folder, "-c", code, **variables) as process:
        try:
            output, messages = process.communicate()
        finally:
            process.kill()
    assert process.returncode == 0, messages
    return output, messages
