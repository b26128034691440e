"""Explain in plain sentences why a fit did not converge, or why it should be treated with caution."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from jaxfish.inference.estimate import LARGEST_GRADIENT, LARGEST_INFLATION
from jaxfish.inference.fit import Fit

Labels = Mapping[str, tuple[Sequence[str], ...]]
"""Names for the elements along the last axes of some quantities. Elements past them are padding."""

ONLY_PRIOR = 0.8  # the prior's share of the precision, at which it narrows the interval by 10%
LOOSE = 3.0  # a standard error on the log scale
RIVAL = 2.0  # in the objective: about the edge of a 95% interval
_PADDING = "\0"  # No label can hold this character.
DRAWN_INSIDE_BOUND = (
    " Unless they are fixed, a forecast or closed loop draws them from inside the bound, which "
    "can move its medians away from the fit's estimates."
)
"""The end of the warning on a bound. A forecast that draws no parameters leaves it out."""


def element_labels(
    shape: tuple[int, ...], axes: Sequence[Sequence[str]]
) -> list[tuple[str, ...] | None]:
    """Return the labels of each element of an array, in flat order, with None for padding.

    `axes` has the labels of the last axes. Any earlier ones are numbered from 0.
    """
    known = axes[-len(shape) :] if shape else ()
    full = [[*map(str, range(size))] for size in shape[: len(shape) - len(known)]]
    for names, size in zip(known, shape[len(full) :], strict=True):
        full.append([*names, *[_PADDING] * size][:size])
    return [None if _PADDING in at else at for at in product(*full)]


def element_names(name: str, shape: tuple[int, ...], labels: Labels) -> list[str | None]:
    """Return a name such as `q[survey]` for each element of an array, in flat order; None for padding."""
    if not shape:
        return [name]
    places = element_labels(shape, labels.get(name, ()))
    return [None if at is None else f"{name}[{','.join(at)}]" for at in places]


def names_where(name: str, mask: np.ndarray | bool, labels: Labels) -> list[str]:
    """Return the names of the elements that a mask selects."""
    pairs = zip(element_names(name, np.shape(mask), labels), np.ravel(mask), strict=True)
    return [element for element, picked in pairs if picked and element]


def listed(items: Sequence[object]) -> str:
    """Join items as "a, b and c". Of more than eight, the first seven are given and the rest counted."""
    words = [str(item) for item in items]
    if len(words) > 8:
        words[7:] = [f"{len(words) - 7} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def problems(fit: Fit, labels: Labels | None = None) -> list[str]:
    """Return the reasons why the fit did not converge or, if it did, any cautions about it."""
    labels = labels or {}
    if fit.converged:
        cautions = _attained, _wider_than_bounds, _only_priors, _rivals
        return [sentence for caution in cautions for sentence in caution(fit, labels)]
    if not np.isfinite(fit.objective):
        return [*_loose_states(fit)] or [
            "The objective could not be computed at the start, or where the search led: the model or "
            "a prior gives the data no probability there, or the states have no mode. Check the "
            "starts and the priors."
        ]
    names, values = _searched(fit, labels)
    return [
        *_floors(fit),
        *_loose_states(fit),
        *_bounds(fit, names, values),
        *_gradient(fit, names),
        *_curvature(fit, names),
    ]


def _searched(fit: Fit, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """Return the name and the value, in natural units, of each element of the optimiser's vector."""
    values = {n: fit.outputs["values"]["estimates"][n] for n in sorted(fit.problem.fixed_effects)}
    names = [x for name, value in values.items() for x in element_names(name, value.shape, labels)]
    return np.array(names, object), np.concatenate(list(values.values()), axis=None)


def _floors(fit: Fit) -> Iterator[str]:
    for name, active in fit.outputs.get("floors", {}).items():
        if active.any():
            years = listed(fit.problem.columns["year"][active].astype(int).tolist())
            yield (
                f"The floor on {name} is active in {years}: the model cannot produce the data there "
                "without it. Check those years' data, and any fixed values and priors."
            )


def _loose_states(fit: Fit) -> Iterator[str]:
    """Report the years whose states are nearly undetermined, if the search did not reach a minimum.

    Where the joint density is nearly flat in the states, log det H falls without limit and draws the
    search in.
    """
    outputs, rows = fit.outputs, len(fit.problem.columns["year"])
    if outputs["level"] or not outputs["integrated"]:
        return
    loose = np.zeros(rows, bool)
    for name in set(fit.names("series")) - set(fit.problem.model.signed):
        value, error = (outputs[kind]["series"][name] for kind in ("values", "errors"))
        loose |= (error > LOOSE * np.abs(value)).reshape(rows, -1).any(1)
    years = fit.problem.columns["year"][loose]
    years = years[np.isfinite(years)]  # padding has none
    if years.size:
        yield (
            f"The states are all but undetermined from {years[0]:.0f} to {years[-1]:.0f}, and there "
            "the Laplace approximation breaks down. This happens in long runs of years without "
            "observations. Leaving those years out drops their catches, and fixing the process error "
            "at a smaller value narrows every interval, but either may let the fit converge."
        )


def _bounds(fit: Fit, names: np.ndarray, values: np.ndarray) -> Iterator[str]:
    for i in np.flatnonzero(fit.outputs["blocked"]):
        side = "lower" if fit.outputs["gradient"][i] > 0 else "upper"
        yield (
            f"{names[i]} is at its {side} bound, {values[i]:.6g}, so there is no interior optimum. "
            "First check the data that inform it. A prior, a fixed value or wider bounds each change "
            "the model, so give only one that you can defend."
        )


def _attained(fit: Fit, labels: Labels) -> Iterator[str]:
    if (bounded := fit.outputs["bounded"]).any():
        names, values = (x[bounded] for x in _searched(fit, labels))
        ends = [f"{name} = {value:.3g}" for name, value in zip(names, values, strict=True)]
        yield (
            f"These end on a bound: {', '.join(ends)}. The fit's other intervals take them as known."
            f"{DRAWN_INSIDE_BOUND}"
        )


def _wider_than_bounds(fit: Fit, labels: Labels) -> Iterator[str]:
    """Report the parameters whose intervals hold every value that their bounds allow."""
    names: list[str] = []
    for name, parameter in fit.problem.fixed_effects.items():
        interval, (lowest, highest) = fit.get("estimates", name), np.asarray(parameter.bounds)
        names += names_where(name, (interval.lower < lowest) & (interval.upper > highest), labels)
    if names:
        yield (
            f"The data hardly determine {listed(names)}: the 95% interval reaches past both bounds. "
            "Give a prior or a fixed value, and see whether the results that you need depend on it."
        )


def _gradient(fit: Fit, names: np.ndarray) -> Iterator[str]:
    outputs = fit.outputs
    if outputs["level"]:
        return
    slope = np.where(outputs["bounded"], 0.0, np.abs(outputs["gradient"]))
    name, count = names[np.argmax(slope)], int(outputs["evaluations"])
    if slope.max() < LARGEST_GRADIENT:
        finding = "the gradient is small, but the Hessian puts the minimum some way off"
    else:
        finding = (
            f"the gradient in {name} is {slope.max():.3g}, and should be under {LARGEST_GRADIENT}"
        )
    advice = "Raise max_evaluations." if count >= fit.problem.plan.budget else "Try other starts."
    yield f"The search stopped short of a minimum after {count} evaluations: {finding}. {advice}"


def _curvature(fit: Fit, names: np.ndarray) -> Iterator[str]:
    outputs, free_parameters = fit.outputs, fit.problem.fixed_effects
    if outputs["regular"]:
        if outputs["vague"].any():
            yield (
                f"The data do not determine {listed(names[outputs['vague']].tolist())}: the "
                "objective is all but flat there. Give a prior or a fixed value."
            )
        return
    free = np.concatenate(
        [free_parameters[name].free for name in sorted(free_parameters)], axis=None
    )
    inside = free & ~outputs["bounded"]
    hessian, names = outputs["hessian"][np.ix_(inside, inside)], names[inside]
    if not np.isfinite(hessian).all():
        yield "The Hessian is not finite, so there are no standard errors."
        return
    scale = np.sqrt(np.abs(np.diagonal(hessian)))
    if (scale == 0).any():
        yield (
            f"The Hessian is singular: the objective does not depend on "
            f"{listed(names[scale == 0].tolist())}. Give a prior or a fixed value."
        )
        return
    eigenvalues, eigenvectors = np.linalg.eigh(hessian / scale / scale[:, None])
    weak = eigenvalues <= max(eigenvalues[0], 10 / LARGEST_INFLATION)
    loading = np.linalg.norm(eigenvectors[:, weak], axis=1)
    culprits = listed(names[loading > 0.2 * loading.max()].tolist())
    if eigenvalues[0] < -1e-3:
        yield (
            f"The Hessian is not positive definite: the objective curves downwards in {culprits}, "
            "so this is no minimum. Try other starts, or give priors."
        )
    else:
        yield (
            f"The Hessian is singular: {culprits} are confounded, and the data cannot tell them "
            "apart. Fix one, or give it a prior."
        )


def _only_priors(fit: Fit, labels: Labels) -> Iterator[str]:
    names: list[str] = []
    for i, prior in enumerate(fit.problem.prior_terms):
        share, name = fit.outputs["prior_shares"][str(i)], prior.quantity
        if not (share > ONLY_PRIOR).any() or name in fit.problem.random_effects:
            continue
        if prior.t is not None:
            name += f"[{fit.problem.columns['year'][0] + prior.t:.0f}]"
        names += names_where(name, share > ONLY_PRIOR, labels)
    return only_priors(list(dict.fromkeys(names)))


def only_priors(vague: Sequence[str]) -> Iterator[str]:
    """Yield warnings that the estimates of these quantities are little more than their priors."""
    if len(vague) > 3:
        yield (
            f"The estimates of {', '.join(vague)} are little more than their priors: the data hardly "
            "narrow them. Check that the priors are ones you would defend."
        )
    for element in vague if len(vague) <= 3 else ():
        yield (
            f"The estimate of {element} is little more than its prior: the data hardly narrow it. "
            "Check that the prior is one you would defend."
        )


def _apart(fit: Fit, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the distance between two values of theta in each element.

    An element whose initial variance in the search is above 1 is measured in units of that SD.
    """
    return np.abs(one - other) / np.sqrt(np.maximum(fit.problem.plan.variance, 1.0))


def rivals(fit: Fit) -> list[np.ndarray]:
    """Return theta at each other optimum whose objective is nearly as low as the fit's."""
    optima = [fit.outputs["theta"]]
    for other in fit.others:
        apart = min(_apart(fit, other["theta"], x).max() for x in optima) > 0.05
        if other["converged"] and apart and other["objective"] < fit.objective + RIVAL:
            optima.append(other["theta"])
    return optima[1:]


def _rivals(fit: Fit, labels: Labels) -> Iterator[str]:
    """Report the best other start that found a competing optimum or a lower objective, if any did."""
    for other in sorted(fit.others, key=lambda other: float(other["objective"])):
        gap, apart = (
            other["objective"] - fit.objective,
            _apart(fit, other["theta"], fit.outputs["theta"]),
        )
        if other["floored"] or not apart.max() > 0.05:
            continue
        name = _searched(fit, labels)[0][np.argmax(apart)]
        if other["converged"] and gap < RIVAL:
            yield (
                f"Another start found a second optimum, with a different {name} and an objective "
                f"only {gap:.2f} higher. The intervals describe this one alone, and are too narrow."
            )
            return
        if gap < -0.01:
            yield (
                f"Another start reached an objective {-gap:.2f} lower, with a different {name}, but "
                "did not converge. This optimum may be only a local one."
            )
            return
