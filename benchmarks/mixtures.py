"""Invented stocks with random mixtures of SAM's options, in NumPy, and how well their fits find the truth.

The simulation shares no code with jaxfish. Each stock is written as SAM's files and read back.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

AGES, FIRST_YEAR = np.arange(2, 7), 1980
M = np.array([0.4, 0.3, 0.25, 0.2, 0.2])
WEIGHT, MATURITY = np.array([0.4, 1.0, 2.0, 3.2, 5.0]), np.array([0.1, 0.35, 0.7, 0.9, 0.97])
LANDED = np.array([0.3, 0.7, 0.9, 1.0, 1.0])
# Each catch fleet has its usual F by state, the state of each age, and its share of F before spawning.
FLEETS = [([0.1, 0.3, 0.4, 0.4], [0, 1, 2, 3, 3], 0.2), ([0.12, 0.08], [0, 1, 1], 0.6)]
SURVEYS = {"Spring": (0.2, [0.01, 0.03, 0.04, 0.04]), "Autumn": (0.7, [0.02, 0.04, 0.04])}
TRUTH = {"f_sd": 0.1, "f_rho": 0.7, "recruit_sd": 0.35, "n_sd": 0.1, "catch": 0.15, "survey": 0.25}
HEAVY = 0.1
CHOICES = {
    "catch": ["one", "two", "summed", "total_landings"],
    "f": ["ar1", "compound", "none", "nearly_equal", "separable"],
    "recruitment": ["walk", "ar1", "levels", "hockey_stick", "shepherd", "depensatory"],
    "Spring": ["plain", "ar", "us", "given", "logistic_normal"],
    "Autumn": ["plain", "weights", "variances", "extra_sd"],
    "index": [0, 1, 2, 5, 6, 10],
    "biology": ["known", "weight", "catch_weight", "maturity", "m"],
    "further": ["nothing", "tags", "components"],
    "tails": ["normal", "heavy"],
    "centre": ["median", "mean"],
}
PLAIN = {name: x[0] for name, x in CHOICES.items()}
_COR_FLAGS = {"none": 0, "compound": 1, "ar1": 2, "separable": 3, "nearly_equal": 4}
_CODES = {"walk": 0, "ar1": 62, "levels": 3, "hockey_stick": 61, "shepherd": 66, "depensatory": 202}
# A curve's parameters that the data could not determine are given to the fit, on SAM's scale.
_HELD = {
    "hockey_stick": ["NA", 11.5],
    "shepherd": ["NA", 12.0, 0.4],
    "depensatory": ["NA", -11.0, 9.0],
}
_PROCESS_KEYS = {
    "weight": "stockWeight",
    "catch_weight": "catchWeight",
    "maturity": "mature",
    "m": "mortality",
}


def mixture(seed):
    """Return a random choice of each option. A separable F needs a single fleet."""
    rng = np.random.default_rng([seed, 1])
    chosen = {name: x[rng.integers(len(x))] for name, x in CHOICES.items()}
    return chosen | (
        {"f": "ar1"} if chosen["f"] == "separable" and chosen["catch"] in ("two", "summed") else {}
    )


def laplacian(years, ages, pairs):
    """Return the Laplacian of the graph on years by ages that joins these pairs of cells."""
    matrix = np.zeros((years * ages,) * 2)
    for (y, a), (z, b) in pairs:
        cells = [y * ages + a, z * ages + b]
        matrix[np.ix_(cells, cells)] += [[1, -1], [-1, 1]]
    return matrix


def field_precision(years, ages, smoothing):
    steps = [(y, a) for y in range(years - 1) for a in range(ages)]
    graphs = (
        [((y, a), (y + 1, a)) for y, a in steps],
        [((y, a), (y + 1, a + 1)) for y, a in steps if a < ages - 1],
        [((y, a), (y + 1, a)) for y, a in steps if a == ages - 1],
    )
    return np.eye(years * ages) + sum(
        x * laplacian(years, ages, g) for x, g in zip(smoothing, graphs, strict=False)
    )


class Stock:
    """One simulated stock. `truth` has its SSB, Fbar and recruitment, and `write` saves its data."""

    def __init__(self, options, seed, years=40):
        self.options, self.rng, self.count = PLAIN | options, np.random.default_rng(seed), years
        self.years = FIRST_YEAR + np.arange(years)
        self.fleets = FLEETS[: 1 + (self.options["catch"] in ("two", "summed"))]
        self.share = HEAVY * (self.options["tails"] == "heavy")
        self._biology()
        self._dynamics()
        self.tables, self.surveys, self.settings = {}, {}, {}
        self._catches()
        self._surveys()
        self._further()

    def _errors(self, covariance, shape=(), share=None):
        standard = self.rng.normal(size=(*shape, len(covariance)))
        is_t = self.rng.random(standard.shape) < (self.share if share is None else share)
        return (
            np.where(is_t, self.rng.standard_t(3, standard.shape), standard)
            @ np.linalg.cholesky(covariance).T
        )

    def _field(self, sd):
        covariance = sd**2 * np.linalg.inv(field_precision(self.count + 10, len(AGES), [10, 10]))
        return self._errors(covariance, share=0).reshape(-1, len(AGES))[: self.count]

    def _biology(self):
        ones, name = np.ones((self.count, 1)), self.options["biology"]
        self.true = {"weight": ones * WEIGHT, "maturity": ones * MATURITY, "m": ones * M}
        self.true["catch_weight"] = np.stack(
            [ones * WEIGHT * x for x in (1.1, 0.7)[: len(self.fleets)]], 1
        )
        self.given = dict(self.true)
        if name == "maturity":
            mature = self.true[name] = 1 / (1 + (1 / MATURITY - 1) * np.exp(-self._field(2.0)))
            self.given[name] = self.rng.beta(200 * mature, 200 * (1 - mature))
        elif name != "known":
            shape = self.true[name].shape
            fields = np.stack(
                [self._field(0.6) for _ in range(self.true[name][0].size // len(AGES))], 1
            )
            self.true[name] = self.true[name] * np.exp(fields.reshape(shape))
            self.given[name] = self.true[name] * np.exp(self.rng.normal(0, 0.08, shape))

    def _log_f(self, usual):
        """Return one fleet's log F by year and state. It is drawn back a little, to stay plausible."""
        kind, count, rows = self.options["f"], len(usual), [np.zeros(len(usual))]
        gaps = np.abs(np.arange(count) - np.arange(count)[:, None])
        rho = {"none": 0.0, "nearly_equal": 0.99}.get(kind, TRUTH["f_rho"])
        covariance = TRUTH["f_sd"] ** 2 * rho ** (gaps if kind == "ar1" else np.minimum(gaps, 1))
        for _ in range(self.count - 1):
            if kind == "separable":
                level = rows[-1].mean()
                pattern = 0.6 * (rows[-1] - level)[:-1] + self.rng.normal(0, 0.1, count - 1)
                rows.append(
                    np.append(pattern, -pattern.sum()) + 0.8 * level + self.rng.normal(0, 0.15)
                )
            else:
                rows.append(0.98 * rows[-1] + self._errors(covariance))
        return np.log(usual) + np.array(rows)

    def _median_recruits(self, row, last, spawners):
        return {
            "walk": 1e5 * (last / 1e5) ** 0.9,
            "ar1": 1e5 * (last / 1e5) ** 0.5,
            "levels": 1e5 if row < self.count // 2 else 5e4,
            "hockey_stick": 1e5 * min(spawners / np.exp(11.5), 1),
            "shepherd": 1.2 * spawners / (1 + (spawners / np.exp(12.0)) ** np.exp(0.4)),
            "depensatory": 2.5
            * spawners
            / (1 + np.exp(-11.0) * spawners)
            * spawners
            / (spawners + np.exp(9.0)),
        }[self.options["recruitment"]]

    def _dynamics(self):
        self.f = np.zeros((self.count, len(self.fleets), len(AGES)))
        for i, (usual, states, _) in enumerate(self.fleets):
            self.f[:, i, : len(states)] = np.exp(self._log_f(usual))[:, states]
        self.z, m = self.f.sum(1) + self.true["m"], self.true["m"]
        before = (self.f * np.array([x[2] for x in self.fleets])[:, None]).sum(1) + 0.3 * m
        per_fish = np.exp(-before) * self.true["maturity"] * self.true["weight"]
        sds = np.array([TRUTH["recruit_sd"], *[TRUTH["n_sd"]] * (len(AGES) - 1)])
        n = [1e5 * np.exp(-np.cumsum([0, *self.z[0, :-1]]))]
        for row in range(1, self.count):
            left, parents = n[-1] * np.exp(-self.z[row - 1]), max(row - AGES[0], 0)
            recruits = self._median_recruits(row, n[-1][0], n[parents] @ per_fish[parents])
            errors = self._errors(np.diag(sds**2)) - (self.options["centre"] == "mean") * sds**2 / 2
            n.append(np.array([recruits, *left[:-2], left[-2:].sum()]) * np.exp(errors))
        self.n = np.array(n)
        self.caught = self.f * (self.n / self.z * -np.expm1(-self.z))[:, None]
        ssb, fbar = (self.n * per_fish).sum(1), self.f.sum(1)[:, 1:4].mean(1)
        self.truth = {"ssb": ssb, "f": fbar, "recruitment": self.n[:, 0]}

    def _catches(self):
        kind, early = self.options["catch"], self.count // 3
        errors = self._errors(TRUTH["catch"] ** 2 * np.eye(len(AGES)), self.caught.shape[:2])
        seen = self.caught * np.exp(errors)
        first = early if kind == "summed" else 0
        self.catches = {
            f"cn_{i + 1}" if len(self.fleets) > 1 else "cn": (
                first,
                seen[first:, i, : len(states)].copy(),
            )
            for i, (_, states, _) in enumerate(self.fleets)
        }
        if kind == "summed":
            self.catches["cn_sum"] = 0, seen[:early].sum(1)
        if kind == "total_landings":
            self.catches["cn"][1][early : early + 3] = np.nan
            self.surveys["Landed"] = (
                early,
                0.5,
                (seen[early : early + 3, 0] @ (LANDED * WEIGHT))[:, None],
            )

    def _with_gaps(self, values):
        return np.where(self.rng.random(values.shape) < 0.04, np.nan, values)

    def _surveys(self):
        variance, rng, count = TRUTH["survey"] ** 2, self.rng, self.count
        means = {
            name: (self.n * np.exp(-t * self.z))[:, : len(q)] * q
            for name, (t, q) in SURVEYS.items()
        }
        kind, gaps = self.options["Spring"], np.abs(np.arange(4) - np.arange(4)[:, None])
        correlation = {
            "ar": 0.5**gaps,
            "us": 0.4 ** (gaps % 2) * 0.7 ** (gaps > 1),
            "given": 0.4 ** (gaps > 0),
        }
        errors = self._errors(variance * correlation.get(kind, np.eye(4)), (count,))
        spring = means["Spring"] * np.exp(errors)
        if kind == "logistic_normal":
            shares = means["Spring"] * np.exp(errors * [1, 1, 1, 0])
            total = means["Spring"].sum(1) * np.exp(rng.normal(0, 0.2, count))
            spring = shares * (total / shares.sum(1))[:, None]
        if kind == "given":
            pairs = [(a, b) for a in AGES[:4] for b in AGES[:4] if a < b]
            rows = [("Spring", y, a, b, 0.4) for y in self.years for a, b in pairs]
            self.tables["correlations"] = "fleet,year,age1,age2,correlation", rows
        kind, factors = self.options["Autumn"], np.ones((count, 3))
        if kind in ("weights", "variances"):
            factors = np.exp(rng.normal(0, 0.4, factors.shape))
            weights = factors**-2 if kind == "weights" else variance * factors**2
            rows = [("Autumn", self.years[y], AGES[a], x) for (y, a), x in np.ndenumerate(weights)]
            self.tables["weights"] = "fleet,year,age,weight", rows
        factors[: count // 3] *= 2.0 if kind == "extra_sd" else 1.0
        autumn = means["Autumn"] * np.exp(factors * self._errors(variance * np.eye(3), (count,)))
        alive, weights = self.n * np.exp(-self.z / 2), self.true["catch_weight"]
        followed = {
            0: self.truth["ssb"],
            1: (self.caught * weights).sum((1, 2)),
            2: (self.f * alive[:, None] * weights).sum((1, 2)) / self.f.sum((1, 2)),
            5: (alive * self.true["weight"]).sum(1),
            6: alive.sum(1),
            10: self.truth["f"],
        }[self.options["index"]]
        index = 0.5 * followed * np.exp(rng.normal(0, 0.2, count))
        self.surveys = {
            "Spring": (0, SURVEYS["Spring"][0], self._with_gaps(spring)),
            "Autumn": (0, SURVEYS["Autumn"][0], self._with_gaps(autumn)),
            "Index": (0, 0.5, index[:, None]),
        } | self.surveys

    def _further(self):
        rng, years = self.rng, self.years
        if self.options["further"] == "tags":
            rows = []
            for y, a, later in np.ndindex(self.count - 2, 3, 2):
                mean = 3000 * 4e5 * 0.4 / (1000 * self.n[y, a + 1])
                count = rng.negative_binomial(2 * mean, 2 / 3)
                rows.append(
                    (years[y], years[y] + later + 1, years[y] - AGES[a + 1], 4e5, 3000, count, 1)
                )
            self.tables["tags"] = "ReleaseY,RecaptureY,Yearclass,Nscan,R,r,Type", rows
        if self.options["further"] == "components":
            steps = self._errors(0.3**2 * 0.4 ** (1 - np.eye(2)), (self.count,), share=0)
            sizes = np.exp(np.column_stack([0 * years, steps.cumsum(0)]))
            by_component = 0.02 * self.truth["ssb"][:, None] * sizes / sizes.sum(1, keepdims=True)
            rows = [
                (name, year, period, x * share * np.exp(rng.normal(0, 0.3)))
                for name, column in zip(("North", "Middle", "South"), by_component.T, strict=True)
                for year, x in zip(years, column, strict=True)
                for period, share in enumerate([0.7, 0.3])
            ]
            self.tables["components"] = "series,year,period,value", rows

    def configuration(self):
        """Return SAM's keys for the stock's options."""
        options, count, catch_fleets = self.options, self.count, len(self.fleets)
        rows = [*["catch"] * catch_fleets, *self.surveys]
        rows += ["component"] * 3 * ("components" in self.tables) + ["sum"] * (
            "cn_sum" in self.catches
        )
        rows += ["tags"] * ("tags" in self.tables)

        def by_fleet(usual, **others):
            return [others.get(x, usual) for x in rows]

        keys = {
            "fbarRange": [3, 5],
            "corFlag": [_COR_FLAGS[options["f"]]] * catch_fleets,
            "stockRecruitmentModelCode": [_CODES[options["recruitment"]]],
            "constRecBreaks": [FIRST_YEAR + count // 2 - 0.5]
            * (options["recruitment"] == "levels"),
            "obsCorStruct": by_fleet(
                "ID", Spring={"ar": "AR", "us": "US"}.get(options["Spring"], "ID")
            ),
            "keyCorObs": [x for row in by_fleet([-1] * 4, Spring=[0, 0, 0, -1]) for x in row],
            "obsLikelihoodFlag": by_fleet(
                "LN", Spring="ALN" if options["Spring"] == "logistic_normal" else "LN"
            ),
            "fixVarToWeight": by_fleet(0, Autumn=int(options["Autumn"] == "variances")),
            "keyBiomassTreat": by_fleet(-1, Index=options["index"], Landed=4),
            "logNMeanAssumption": [int(options["centre"] == "mean")] * 2,
        }
        keys |= {name: [self.share] for name in ("fracMixF", "fracMixN", "fracMixObs")}
        if options["Autumn"] == "extra_sd":
            cells = [(year, age) for year in self.years[: count // 3] for age in AGES[:3]]
            keys["keyXtraSd"] = [x for cell in cells for x in (rows.index("Autumn") + 1, *cell, 0)]
        if options["biology"] != "known":
            keys[f"{_PROCESS_KEYS[options['biology']]}Model"] = [1]
        return keys

    def write(self, folder):
        """Write the stock's files, and a study file only if some of its curve's parameters are held."""
        folder, given = Path(folder), self.given
        folder.mkdir(parents=True, exist_ok=True)

        def save(name, lines):
            (folder / name).write_text("\n".join(lines) + "\n")

        def lines(rows, separator=" "):
            return [separator.join(str(x) if x == x else "-1" for x in row) for row in rows]

        def span(first, values):
            return f"{FIRST_YEAR + first} {FIRST_YEAR + first + len(values) - 1}"

        ones, suffixes = (
            np.ones((self.count, len(AGES))),
            ["_1", "_2"] if len(self.fleets) > 1 else [""],
        )
        sheets = {
            "nm": given["m"],
            "mo": given["maturity"],
            "sw": given["weight"],
            "pm": 0.3 * ones,
        }
        sheets |= {"lf": LANDED * ones, "lw": WEIGHT * ones, "dw": 0.6 * WEIGHT * ones}
        for i, suffix in enumerate(suffixes):
            sheets |= {
                f"cw{suffix}": given["catch_weight"][:, i],
                f"pf{suffix}": self.fleets[i][2] * ones,
            }
        for name, (first, values) in (
            {k: (0, x) for k, x in sheets.items()} | self.catches
        ).items():
            header = [
                "Simulated",
                "1 1",
                span(first, values),
                f"{AGES[0]} {AGES[values.shape[1] - 1]}",
                "1",
            ]
            save(f"{name}.dat", header + lines(values))
        surveys = ["Simulated", str(100 + len(self.surveys))]
        for name, (first, time_of_year, values) in self.surveys.items():
            ages = f"{AGES[0]} {AGES[values.shape[1] - 1]}" if values.shape[1] > 1 else "-1 -1"
            surveys += [name, span(first, values), f"1 1 {time_of_year} {time_of_year}", ages]
            surveys += lines([1, *row] for row in values)
        save("survey.dat", surveys)
        for name, (header, rows) in self.tables.items():
            save(f"{name}.csv", [header, *lines(rows, ",")])
        save(
            "model.cfg",
            [
                x
                for key, values in self.configuration().items()
                for x in (f"${key}", *lines([values]))
            ],
        )
        if held := _HELD.get(self.options["recruitment"]):
            save("study.toml", ["[fixed]", f"rec_pars = {json.dumps(held)}"])
        return folder


def scores(stock, folder, **settings):
    """Fit a stock. Return the fit, and for each series the errors of its logs and their standard errors."""
    from jaxfish.inference.fit import fit
    from jaxfish.study.study import open_study
    from jaxfish.workflows.fit.assess import cases

    found, errors = fit(*next(cases(open_study(stock.write(folder), settings))).starts), {}
    for name, truth in stock.truth.items():
        value, error = (x[: stock.count] for x in found.get("series", name)[:2])
        errors[name] = np.log(value / truth), error / value
    return found, errors


def main(seeds):
    inside, misses, failed = [], [], []
    for seed in seeds:
        began, stock = time.process_time(), Stock(mixture(seed), seed)
        with tempfile.TemporaryDirectory() as folder:
            found, errors = scores(stock, folder)
        failed += [seed] * (not found.converged)
        inside.append([np.mean(np.abs(miss) < 1.96 * error) for miss, error in errors.values()])
        misses.append([np.sqrt(np.mean(miss**2)) for miss, _ in errors.values()])
        options = " ".join(str(x) for x in stock.options.values())
        figures = np.round([*inside[-1], *misses[-1]], 2), time.process_time() - began
        print(
            f"{seed:3} {options:95} {figures[0]} {figures[1]:4.1f} s {'' if found.converged else 'FAILED'}",
            flush=True,
        )
    means = {
        k: dict(zip(stock.truth, np.mean(x, 0).round(3), strict=True))
        for k, x in (("coverage", inside), ("rmse", misses))
    }
    print(json.dumps(means | {"stocks": len(inside), "not_converged": failed}))
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main([*map(int, sys.argv[1:])] or range(40)))
