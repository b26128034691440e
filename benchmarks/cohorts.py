"""An invented cod-like stock under the state-space age model, in NumPy, and its Lowestoft files.

It shares no code with jaxfish. `python -m benchmarks.cohorts FOLDER` writes the bundled study's data.
"""

import sys
from pathlib import Path

import numpy as np

AGES, FIRST_YEAR = np.arange(1, 7), 1985
M = np.array([0.8, 0.35, 0.25, 0.2, 0.2, 0.2])
WEIGHT = np.array([0.3, 0.9, 2.1, 3.9, 5.8, 8.2])
MATURITY = np.array([0.0, 0.1, 0.4, 0.8, 1.0, 1.0])
F_STATE, SELECTION = [0, 1, 2, 3, 4, 4], np.array([0.12, 0.6, 1.0, 0.95, 0.85])
SURVEYS = {
    "Spring": (0.125, [0.004, 0.02, 0.035, 0.04, 0.04]),
    "Autumn": (0.75, [0.02, 0.04, 0.05, 0.05]),
}
TRUTH = {
    "f_sd": 0.12,
    "f_rho": 0.85,
    "recruit_sd": 0.45,
    "n_sd": 0.12,
    "catch": 0.18,
    "Spring": 0.3,
    "Autumn": 0.35,
}


def simulate(seed, years=39):
    """Log F and log recruitment are drawn back to their means, so that any number of years is plausible."""
    rng, states = np.random.default_rng(seed), np.arange(len(SELECTION))
    root = TRUTH["f_sd"] * np.linalg.cholesky(TRUTH["f_rho"] ** np.abs(states - states[:, None]))
    log_f, f, n = (
        np.zeros(len(states)),
        [],
        [2e5 * np.exp(-np.cumsum([0, *M[:-1] + 0.45 * SELECTION]))],
    )
    for _ in range(years):
        f.append((0.5 * SELECTION * np.exp(log_f))[F_STATE])
        left = n[-1] * np.exp(-f[-1] - M)
        mean = [2e5 * (n[-1][0] / 2e5) ** 0.8, *left[:-2], left[-2:].sum()]
        n.append(mean * np.exp(rng.normal(0, [TRUTH["recruit_sd"], *[TRUTH["n_sd"]] * 5])))
        log_f = 0.97 * log_f + root @ rng.normal(size=len(states))
    n, f = np.array(n[:-1]), np.array(f)
    seen = {"catch": (n * f / (f + M) * -np.expm1(-f - M))[:-1]}
    for (name, (time, q)), rows in zip(SURVEYS.items(), (np.s_[5:], np.s_[12:-1]), strict=True):
        seen[name] = (n * np.exp(-time * (f + M)))[rows, : len(q)] * q
    seen = {name: x * np.exp(rng.normal(0, TRUTH[name], x.shape)) for name, x in seen.items()}
    return seen, {"ssb": n @ (WEIGHT * MATURITY), "f": f[:, 1:4].mean(1), "recruitment": n[:, 0]}


def _lines(rows):
    return ["\t".join(f"{x:.5g}" if x < 1e5 else f"{x:.0f}" for x in row) for row in rows]


def write(folder, seen):
    """The last year has its first survey, and no catch yet."""
    folder, last = Path(folder), FIRST_YEAR + len(seen["catch"])
    tables = {
        "cn": ("Catch in thousands", last - 1, 1, seen["catch"]),
        "nm": ("Natural mortality", last, 2, [M]),
        "mo": ("Proportion mature", last, 2, [MATURITY]),
        "sw": ("Stock weight in kg", last, 2, [WEIGHT]),
        "cw": ("Catch weight in kg", last - 1, 2, [WEIGHT * [1.6, 1.25, 1.1, 1.05, 1, 1]]),
    }
    files = {
        name: [
            f"{title} (simulated)",
            "1 1",
            f"{FIRST_YEAR} {end}",
            "1 6",
            str(code),
            *_lines(rows),
        ]
        for name, (title, end, code, rows) in tables.items()
    }
    files["survey"] = ["Surveys (simulated)", "102"]
    for (name, (time, q)), start in zip(
        SURVEYS.items(), (FIRST_YEAR + 5, FIRST_YEAR + 12), strict=True
    ):
        header = [
            name,
            f"{start} {start + len(seen[name]) - 1}",
            f"1 1 {time} {time}",
            f"1 {len(q)}",
        ]
        files["survey"] += header + _lines([1, *row] for row in seen[name])
    folder.mkdir(parents=True, exist_ok=True)
    for name, lines in files.items():
        (folder / f"{name}.dat").write_text("\n".join(lines) + "\n")
    return folder


if __name__ == "__main__":
    write(sys.argv[1], simulate(0)[0])
