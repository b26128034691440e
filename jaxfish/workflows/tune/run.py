"""Tune a rule: search, choose the best point, score it on unseen replicates and check the outcome."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from jaxfish import progress
from jaxfish.management.ices_risk import MEANINGS
from jaxfish.management.metrics import summarise_scores
from jaxfish.management.settings import Part
from jaxfish.population.proxies import joint_names
from jaxfish.results.tuning import ALL, FORMAT, Tuning
from jaxfish.workflows.fit.tabulate import finite
from jaxfish.workflows.mse.summarise import HOPELESS, WORRYING
from jaxfish.workflows.tune import search
from jaxfish.workflows.tune.rule_evaluator import RuleEvaluator, Scores
from jaxfish.workflows.tune.tuning_problem import Points, TuningProblem

SURFACE_REPLICATES, SHOWN_REPLICATES = 40, 12
EDGE, GAP = 0.01, 0.01  # shares of a range, and of the utility
_RULES = "tuned", "given"


def _scores(rule_evaluator: RuleEvaluator, scores: Scores) -> pd.DataFrame:
    """Tabulate the mean scores of the tuned and given rules, and their paired differences."""
    names, rows = [*rule_evaluator.tuning_problem.experiment.scenarios], []
    columns = {(x, ALL): scores[x] for x in ("utility", "catch")}
    risks = scores["risk"]
    if rule_evaluator.goal.risk_measure == "prob3":  # Each rule has its own worst year.
        worst = rule_evaluator.weighted(risks).mean(0).argmax(-1)
        risks = np.take_along_axis(risks, worst[None, None, :, None], -1)
    columns |= {("risk", x): risks[..., i] for i, x in enumerate(rule_evaluator.operating.stocks)}
    for (metric, stock), x in columns.items():
        each = [*zip(names, x, strict=True)] if len(names) > 1 else []
        for scenario, values in [(ALL, rule_evaluator.weighted(x)), *each]:
            rules = dict(zip(_RULES, values.T, strict=False))
            rules |= {"gain": rules["tuned"] - rules["given"]} if "given" in rules else {}
            rows += [
                [scenario, k, stock, metric, *map(float, summarise_scores(v, "mean"))]
                for k, v in rules.items()
            ]
    return pd.DataFrame(rows, columns=["scenario", "rule", "stock", "metric", "value", "mc_error"])


def _surface(rule_evaluator: RuleEvaluator, best: Points, catches: np.ndarray) -> pd.DataFrame:
    """Tabulate utility, catch and highest risk on a grid over the first two parameters.

    All elements of a parameter move together from the tuned point, `best`. The grid uses fewer
    replicates, so its catches are rescaled by the tuned rule's `catches` in all of them to reduce the
    sampling error.
    """
    space, problem = rule_evaluator.space, rule_evaluator.tuning_problem
    names, tuned = space.names[:2], best.reshape(len(space.names), -1)
    side = problem.settings.surface * (3 if len(names) == 1 else 1)
    levels = np.array([*product(np.linspace(0, 1, side), repeat=len(names))]).reshape(
        -1, len(names)
    )
    shares = np.tile(tuned, (len(levels), 1, 1))
    shares[:, : len(names)] += (levels - tuned[: len(names)].mean(1))[..., None]
    columns = {
        name: np.interp(x, [0, 1], problem.ranges[name])
        for name, x in zip(names, levels.T, strict=True)
    }
    frame = pd.DataFrame({f"parameter:{k}": x for k, x in columns.items()}).assign(
        utility=0.0, catch=0.0, risk=0.0
    )
    if side:
        count = min(SURFACE_REPLICATES, problem.experiment.design.replicates)
        points = space.natural(np.clip(shares, 0, 1).reshape(len(levels), -1))
        for name, x in rule_evaluator.scores(
            points, range(count), names=["utility", "catch", "risk"]
        ).items():
            frame[name] = rule_evaluator.weighted(x).mean(0).reshape(len(levels), -1).max(1)
        frame["catch"] *= catches.mean() / catches[:count].mean() if catches[:count].any() else 1.0
    return frame


def _path(rule_evaluator: RuleEvaluator, ascent: search.Ascent) -> pd.DataFrame:
    step, start = np.indices(ascent.utility.shape).reshape(2, -1) + 1
    points = rule_evaluator.space.natural(ascent.shares).reshape(len(step), -1).T
    parameters = {
        f"parameter:{name}": x
        for name, x in zip(rule_evaluator.space.elements, points, strict=True)
    }
    return pd.DataFrame(
        {
            "step": step,
            "start": start,
            "utility": ascent.utility.ravel(),
            "risk": ascent.risk.ravel(),
        }
        | parameters
    )


def _decisions(scores: Scores) -> pd.DataFrame:
    """Tabulate true biomass, estimated biomass and total TAC in the first scenario's first replicates."""
    shown = {
        name: scores[name][0, :SHOWN_REPLICATES] for name in ("biomass", "estimated_biomass", "tac")
    }
    replicate, rule, year = np.indices(shown["tac"].shape).reshape(3, -1)
    labels = {"rule": np.array(_RULES)[rule], "replicate": replicate, "year": year + 1}
    return pd.DataFrame(labels | {name: x.ravel() for name, x in shown.items()})


def _problems(
    rule_evaluator: RuleEvaluator, ascent: search.Ascent, choice: search.Choice, scores: Scores
) -> Iterator[tuple[str, bool]]:
    """Yield a sentence for each problem in the tuning, and whether the rule must then not be used."""
    for x in (runner.operating for runner in rule_evaluator.scenario_runners):
        yield from ((problem, not x.converged) for problem in x.problems)
    utility, risk = (
        rule_evaluator.weighted(scores["utility"]),
        rule_evaluator.weighted(scores["risk"])[:, 0].mean(0),
    )
    if broken := int((~np.isfinite(utility[:, 0])).sum()):
        yield f"The utility was not a number in {broken:,} of the unseen replicates.", True
    if ascent.lost > WORRYING:
        yield (
            f"{ascent.lost:.0%} of the gradients were not numbers, and counted as 0.",
            ascent.lost > HOPELESS,
        )
    if (limit := rule_evaluator.tuning_problem.settings.risk) and not (
        choice.safe and risk.max() <= limit
    ):
        stock = rule_evaluator.stocks_at_risk[risk.argmax()]
        worst = f"{stock} has {risk.max():.1%} in the unseen replicates"
        failure = (
            "No rule was found that surely keeps" if not choice.safe else "The rule does not keep"
        )
        yield (
            f"{failure} the risk within {100 * limit:g}%: {worst}. Try wider ranges, or more replicates.",
            True,
        )
    failed, fitted, fallback = (scores[x][:, :, 0].sum() for x in ("failed", "fitted", "fallback"))
    if failed > WORRYING * fitted:
        yield (
            f"Under the tuned rule {failed:,.0f} of {fitted:,.0f} fits failed.",
            failed > HOPELESS * fitted,
        )
    if fallback:
        yield f"The tuned rule gave no usable TAC {fallback:,.0f} times; the last was kept.", False
    space = rule_evaluator.space
    edges = (choice.shares > 1 - EDGE) | ((choice.shares < EDGE) & (space.lower != 0))
    if edges.any():
        names = ", ".join(np.array(space.elements)[edges][:8])
        yield f"{names} ended on a limit of the search, so a wider range may do better.", False
    if not np.ptp(ascent.shares, axis=0).any():
        yield (
            "The utility has no slope in these parameters, so only the starts were compared.",
            True,
        )
    if choice.rivals.shape[1] > 1:
        gap, error = summarise_scores(choice.rivals[:, 0] - choice.rivals[:, 1], "mean")
        if gap > max(3 * error, GAP * abs(choice.rivals[:, 0].mean())):
            yield (
                "No second start did as well as the best, so a better rule may exist. Try more starts.",
                False,
            )
    if utility.shape[1] > 1 and not limit:
        gain, error = summarise_scores(utility[:, 0] - utility[:, 1], "mean")
        if gain < -max(3 * error, GAP * abs(utility[:, 1].mean()) / 10):
            yield (
                "The rule as it was given does better. Check that the ranges hold it, or try more steps.",
                False,
            )


def tune(tuning_problem: TuningProblem, seed: int, workers: int | None = None) -> Tuning:
    """Tune the rule, and score it on unseen replicates: those that `mse` runs with this seed."""
    evaluator, settings, design = (
        RuleEvaluator(tuning_problem, seed, workers),
        tuning_problem.settings,
        tuning_problem.experiment.design,
    )
    space, rule = evaluator.space, tuning_problem.rule
    starts = search.starts(space, settings.starts, np.random.default_rng(seed))
    with progress.task("Searching", settings.steps) as advance:
        ascent = search.ascend(evaluator, starts, advance)
    with progress.task("Scoring the exact rule"):
        choice = search.choose(evaluator, ascent)
        best = space.natural(choice.shares)
        scores = evaluator.scores(
            np.array([x for x in (best, space.given) if x is not None]), range(design.replicates)
        )
        utility = evaluator.weighted(scores["utility"]).mean(0)
        if space.given is None:  # The search's first start stands in for the given rule.
            at_start = evaluator.scores(
                space.natural(starts[:1]), range(design.replicates), names=["utility"]
            )
            utility = np.append(utility, evaluator.weighted(at_start["utility"]).mean())
        surface = _surface(evaluator, choice.shares, evaluator.weighted(scores["catch"])[:, 0])
    troubles = [*dict.fromkeys(_problems(evaluator, ascent, choice, scores))]
    given = space.given if space.given is not None else best * np.nan
    numbers = zip(best, given, space.lower, space.upper, strict=True)
    summary = {
        "format": FORMAT,
        "command": "tune",
        "title": tuning_problem.experiment.title,
        "unit": tuning_problem.experiment.unit,
        "converged": not any(fatal for _, fatal in troubles),
        "problems": [x for x, _ in troubles],
        "reference_points": joint_names(
            runner.operating.point_names for runner in evaluator.scenario_runners
        ),
        "notes": [
            *dict.fromkeys(
                x for runner in evaluator.scenario_runners for x in runner.operating.notes
            )
        ],
        "seed": seed,
        "replicates": design.replicates,
        "years": design.years,
        "procedure": next(iter(tuning_problem.experiment.procedures)),
        "rule": (rule.model_dump(exclude_none=True) if isinstance(rule, Part) else {})
        | space.values(best),
        "parameters": {
            name: dict(zip((*_RULES, "lower", "upper"), map(finite, row), strict=True))
            for name, row in zip(space.elements, numbers, strict=True)
        },
        "utility": finite(utility[0]),
        "start_utility": finite(utility[1]),
        "preference": "own" if callable(tuning_problem.utility) else settings.utility,
        "power": None if callable(tuning_problem.utility) else tuning_problem.utility,
        "limit": design.limit,
        "risk": settings.risk,
        **({"blim": design.blim} if settings.risk_measure in MEANINGS else {}),
        **settings.model_dump(
            mode="json", include={"risk_measure", "risk_years"}, exclude_none=True
        ),
        "weights": dict(
            zip(tuning_problem.experiment.scenarios, tuning_problem.weights.tolist(), strict=True)
        ),
        "gradients": "differences" if evaluator.differenced else "exact",
    }
    return Tuning(
        summary, _scores(evaluator, scores), surface, _path(evaluator, ascent), _decisions(scores)
    )
