"""The CPU time of `jaxfish check` on a working group's folder, beside that of importing JAX."""

import json
import os
import statistics
import subprocess
import sys

from benchmarks.peers import REFERENCE

ROUNDS = 15
FOLDER = REFERENCE / "ices" / "stocks" / "blue_whiting_2024"
COMMANDS = {
    "check": (sys.executable, "-m", "jaxfish", "check", FOLDER),
    "import_jax": (sys.executable, "-c", "import jax"),
}


def cpu_seconds(command):
    """Return the user and system time of one run of a command."""
    before = os.times()
    subprocess.run(command, capture_output=True, check=True)
    after = os.times()
    user = after.children_user - before.children_user
    return user + after.children_system - before.children_system


def main():
    """Run the commands in turn, so that any drift in the machine's speed affects both alike."""
    rounds = [{name: cpu_seconds(x) for name, x in COMMANDS.items()} for _ in range(ROUNDS)]
    seconds = {name: statistics.median(x[name] for x in rounds) for name in COMMANDS}
    ratio = seconds["import_jax"] / seconds["check"]
    print(json.dumps({"seconds": seconds, "ratios": {"import_jax": ratio}}))


if __name__ == "__main__":
    main()
