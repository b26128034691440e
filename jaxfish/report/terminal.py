"""Show results and progress as text in a terminal."""

import _thread
import contextlib
import math
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxfish.data import inventory
from jaxfish.files import JsonObject
from jaxfish.progress import Advance
from jaxfish.report.view import View, number
from jaxfish.results.result import Result, headlines

if TYPE_CHECKING:
    from rich.progress import Progress


_MOST_LINES, _MOST_ESTIMATES = 20, 40
_PATIENCE = 1.0  # seconds before a small task is named
_QUIET = 60  # seconds between lines of progress


def describe(result: Result) -> str:
    """Return a fit as text: its convergence, problems, notes and, for one stock, status and estimates."""
    lines = headlines(result)
    if fitted := inventory.fitted_series(inventory.from_summary(result.summary)):
        lines.append(fitted)
    for label, remarks in ("Problem", result.problems), ("Note", result.summary["notes"]):
        lines += [f"{label}: {remark}" for remark in remarks[:_MOST_LINES]]
        if len(remarks) > _MOST_LINES:
            lines.append(f"There are {len(remarks) - _MOST_LINES} more in summary.json.")
    if len(result.summary["stocks"]) == 1 and result.converged:
        view = View.of(result)
        shown = dict(list(view.shown_estimates.items())[:_MOST_ESTIMATES])
        width = max(map(len, shown))
        if sampler := view.record.get("sampler"):
            lines.append(
                f"Posterior {sampler.get('estimate', 'mean')}s. "
                f"Largest R-hat {sampler['max_rhat']:.3f}; smallest ESS "
                f"{sampler['min_ess_bulk']:.0f} in the bulk and {sampler['min_ess_tail']:.0f} in a "
                f"tail; divergences {sampler['divergences']}."
            )
        lines += ["", f"{'':{width}}  {'estimate':>10}  95% interval"]
        for name, e in shown.items():
            fixed = name in view.record["fixed"]
            interval = "fixed" if fixed else f"{number(e['lower'])} to {number(e['upper'])}"
            lines.append(f"{name:{width}}  {number(e['estimate']):>10}  {interval}")
        if more := len(view.shown_estimates) - len(shown):
            lines.append(f"There are {more} more in summary.json.")
    return "\n".join(lines)


def input_notes(summary: JsonObject, shown: str) -> list[str]:
    """Return the lines that name the fitted indices and give the input's warnings, if not yet `shown`."""
    entries = inventory.from_summary(summary)
    notes = [f"Note: {note}" for note in inventory.warnings(entries) if note not in shown]
    fitted = inventory.fitted_series(entries)
    return notes if fitted in shown else [fitted, *notes]


@contextlib.contextmanager
def show_task(label: str, total: int | None) -> Iterator[Advance]:
    """Show a task's progress as a live bar on a terminal, or as lines elsewhere.

    A task whose `total` is under 100 is often over at once, so it is only named, and only if it lasts.
    """
    if total is not None and total < 100:
        # A `threading.Timer` would wait for its thread to start, and Ctrl-C can break that wait's lock.
        with (running := _thread.allocate_lock()):
            _thread.start_new_thread(_announce_unless_released, (label, running))
            yield lambda _: None
    elif sys.stderr.isatty():
        with _bars() as bars:
            task = bars.add_task(label, total=total)
            yield lambda done: bars.advance(task, done)
            bars.remove_task(task)
    else:
        _announce(label)
        yield _in_lines(label, total or 1)


def _announce(label: str) -> None:
    print(f"{label}...", file=sys.stderr, flush=True)


def _announce_unless_released(label: str, running: _thread.LockType) -> None:
    if not running.acquire(timeout=_PATIENCE):
        _announce(label)


def _in_lines(label: str, total: int) -> Advance:
    """Return a progress callback for a log, which now and then prints a line with the time left.

    The first piece of work includes any compilation, so it is left out of the estimate.
    """
    marks: list[tuple[float, int]] = []
    done = 0

    def advance(more: int) -> None:
        nonlocal done
        now, done = time.monotonic(), done + more
        if not marks:
            marks.append((now, done))
        elif now - marks[-1][0] > _QUIET and marks[0][1] < done < total:
            marks.append((now, done))
            left = (total - done) * (now - marks[0][0]) / (done - marks[0][1])
            line = f"{label}: {done / total:.0%}, about {math.ceil(left / 60)} min left"
            print(line, file=sys.stderr, flush=True)

    return advance


_live: list["Progress"] = []


@contextlib.contextmanager
def _bars() -> Iterator["Progress"]:
    """Provide the one live progress display, which nested tasks share."""
    from rich import console, progress

    if _live:
        yield _live[0]
        return
    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    screen = console.Console(stderr=True)
    with progress.Progress(
        *columns, console=screen, transient=True, speed_estimate_period=300
    ) as bars:
        _live.append(bars)
        try:
            yield bars
        finally:
            _live.clear()
