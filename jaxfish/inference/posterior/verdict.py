"""Explain in plain sentences why a posterior did not converge, or should be treated with caution."""

from collections.abc import Iterator

import numpy as np

from jaxfish.inference.posterior.chain import DEEPEST
from jaxfish.inference.posterior.draws import Draws
from jaxfish.inference.posterior.result import MOST_UNDEFINED, Posterior, Worst
from jaxfish.inference.verdict import ONLY_PRIOR, Labels, listed, names_where, only_priors

_SELDOM = 1e-3  # a share of the draws that is not worth a caution


def problems(posterior: Posterior, prior: Draws, labels: Labels) -> list[str]:
    """Return the reasons why the chains did not converge, and any cautions about the posterior."""
    messages = [*_mixing(posterior, labels), *_divergences(posterior), *_floors(posterior)]
    messages += [*_bounds(posterior, labels), *_undefined(posterior, labels)]
    return messages + [*only_priors(_unmoved(posterior, prior, labels))] * posterior.converged


def _called(posterior: Posterior, worst: Worst, labels: Labels) -> str:
    _, kind, name, at = worst
    mask, when = np.zeros(posterior.draws[kind][name].shape[2:], bool), ""
    mask[at] = True
    if at and (kind == "series" or name in posterior.problem.yearly):
        mask, when = mask[at[0]], f" in {posterior.problem.columns['year'][0] + at[0]:.0f}"
    return [*names_where(name, mask, labels), name][0] + when


def _mixing(posterior: Posterior, labels: Labels) -> Iterator[str]:
    options, rhat = posterior.effort, posterior.worst("rhat")
    ess, part = min((posterior.worst(f"ess_{part}"), part) for part in ("bulk", "tail"))
    if not np.isfinite(rhat.value):
        yield (
            "The chains did not move: the model or a prior gives the data no probability near the "
            "start. Check the starts and the priors."
        )
        return
    if not rhat.value < options.rhat:
        advice = "Raise sampler.draws or sampler.max_thin."
        if rhat.value > 1.1:
            advice = (
                "They may be at different modes, or on a ridge: look at the traces, then give it a "
                "firmer prior or a fixed value, or raise sampler.warmup."
            )
        yield (
            f"The chains disagree: R-hat is {rhat.value:.3f} for {_called(posterior, rhat, labels)}, "
            f"and should be under {options.rhat}. {advice}"
        )
    if not ess.value > options.ess:
        yield (
            f"The {part} ESS is {ess.value:.0f} for {_called(posterior, ess, labels)}, and should be "
            f"over {options.ess}. Raise sampler.draws or sampler.max_thin, or give it a firmer prior."
        )
    if not posterior.mixed and (posterior.trace["n_steps"] >= 2**DEEPEST - 1).mean() > 0.1:
        yield (
            "Many transitions stopped at the limit on their length, which points to a long, thin ridge. "
            "Fix one of the parameters that trade off, or give it a firmer prior."
        )


def _divergences(posterior: Posterior) -> Iterator[str]:
    count, total = posterior.divergences, posterior.transitions
    finding = (
        f"{count:,} of {total:,} transitions diverged, at a target acceptance rate of "
        f"{posterior.effort.target_accept:g}"
    )
    if not posterior.smooth:
        yield (
            f"{finding}, so the draws may miss part of the posterior. Give firmer priors, above all to "
            "the standard deviations, or raise sampler.target_accept."
        )
    elif count:
        yield f"{finding}. A few such are common, and bear mainly on the far tails."


def _floors(posterior: Posterior) -> Iterator[str]:
    for name, active in posterior.draws["floors"].items():
        if (share := active.any(2).mean()) >= _SELDOM:
            by_year = active.mean((0, 1))
            years = posterior.problem.columns["year"][np.flatnonzero(by_year >= by_year.max() / 2)]
            yield (
                f"The floor on {name} is active in {share:.1%} of the draws, most often in "
                f"{listed(years.astype(int).tolist())}: there the model cannot produce the data "
                "without it. Check those years' data, and any fixed values and priors."
            )


def _bounds(posterior: Posterior, labels: Labels) -> Iterator[str]:
    for i, side in enumerate(("lower", "upper")):
        for name, mask in posterior.pressed[i].items():
            if not mask.any():
                continue
            bound = np.asarray(posterior.problem.fixed_effects[name].bounds)[i][mask].flat[0]
            advice = "The answers depend on that bound: widen it, unless it is meant."
            if (mask & posterior.unfounded(name)).any():
                advice = "It has no prior, so nothing but that bound holds it. Give it a prior."
            yield (
                f"The posterior of {listed(names_where(name, mask, labels))} is cut off by its {side} "
                f"bound, {bound:.6g}. {advice}"
            )


def _undefined(posterior: Posterior, labels: Labels) -> Iterator[str]:
    by_share: dict[float, list[str]] = {}
    for name in posterior.names("estimates"):
        shares = np.isnan(posterior.draws["estimates"][name]).mean((0, 1))
        for share in set(np.ravel(shares).tolist()) - {0.0, 1.0}:
            by_share.setdefault(share, []).extend(names_where(name, shares == share, labels))
    for share, names in sorted(by_share.items(), reverse=True):
        outcome = (
            "there is no estimate" if share > MOST_UNDEFINED else "the estimate is from the rest"
        )
        yield f"In {share:.2%} of the draws there is no {listed(names)}, so {outcome}."


def _unmoved(posterior: Posterior, prior: Draws, labels: Labels) -> list[str]:
    """Return the parameters with a prior whose central 80% the data neither narrow nor shift."""
    problem, names = posterior.problem, []
    for name in sorted(problem.fixed_effects.keys() - set(problem.yearly)):
        if name[0] == "_" or name not in {x.quantity for x in problem.prior_terms}:
            continue
        ends = np.array(
            [
                np.quantile(x["estimates"][name], [0.1, 0.9], (0, 1))
                for x in (prior, posterior.draws)
            ]
        )
        with np.errstate(all="ignore"):
            before, after = np.where((ends > 0).all((0, 1)), np.log(ends), ends)
        width = before[1] - before[0]
        wide = after[1] - after[0] > ONLY_PRIOR**0.5 * width
        still = np.abs(after - before).mean(0) < 0.15 * width
        names += names_where(name, wide & still & ~posterior.flat[name], labels)
    return names
