"""Diagnostics of a fitted choice model: separation, convergence, and utility that rises with distance."""

from __future__ import annotations

import numpy as np

from caremarket.choice.problem import ChoiceProblem
from caremarket.choice.utility import Utility
from caremarket.errors import EstimationError, listing
from caremarket.market.choices import Choices
from caremarket.numerics.solvers import OUT_OF_STEPS, Maximum

_PAIRS_TO_CHECK = 50_000  # a sample of this size finds any range of distances that matters
_NO_FURTHER_GAIN = 1e-4  # a Newton decrement at which the likelihood has stopped rising
_LARGE_STEP = 0.05  # in utility; at a true maximum the next Newton step is far smaller
_NO_CURVATURE = 1e-12  # of a term's information at zero; the probabilities that it moves are then all 0 or 1


def refuse_separation(problem: ChoiceProblem, best: Maximum) -> None:
    """Raise an EstimationError that names any term which predicts choices perfectly.

    Under separation the gain from a further Newton step vanishes, while the step itself stays large.
    """
    names = problem.utility.names
    K = len(names)
    if not best.residual < _NO_FURTHER_GAIN or not K:
        return
    at_zero = np.diag(problem.at_zero.information.corner)
    moving = np.abs(best.step[:K]) * np.sqrt(at_zero) > 0.01  # spares a pass over the data
    separated = np.diag(best.information.corner)[:K] < _NO_CURVATURE * at_zero
    for k in np.flatnonzero(moving):
        separated[k] |= abs(best.step[k]) * np.ptp(problem.matrix[:, k]) > _LARGE_STEP
    if separated.any():
        found = listing(f"'{names[k]}'" for k in np.flatnonzero(separated))
        raise EstimationError(
            f"Separation: {found} predict(s) some choices perfectly, so the likelihood has no maximum and there is no "
            "finite estimate. Remove the term, or make it a rule of the choice set."
        )


def not_converged(best: Maximum, can_raise_limit: bool = True) -> str:
    """The warning for a search that did not converge, with the remedy that suits the reason."""
    remedy = "More steps would not help. Check for terms that the data barely identify, and simplify the model."
    if best.reason == OUT_OF_STEPS:
        remedy = "Raise max_iterations, or simplify the model." if can_raise_limit else "Simplify the model."
    return f"The likelihood had not converged after {best.iterations} steps, because {best.reason}. {remedy}"


def distance_warnings(choices: Choices, utility: Utility, coefficients: np.ndarray) -> tuple[str, ...]:
    """A warning if utility rises with distance anywhere in the choice sets; otherwise nothing.

    A curve such as log(distance) + distance can turn upward where few patients go, and a closure then sends patients
    past nearer facilities.

    Parameters
    ----------
    choices
        The rows that were fitted. In a large market, a sample of pairs is checked, with the nearest and the farthest.
    utility, coefficients
        The terms, and the mean coefficient of each.
    """
    if "distance" not in choices.market.expand(utility.inside.variables()):
        return ()
    if choices.size > _PAIRS_TO_CHECK:
        distance = choices.evaluate("distance").values
        sampled = np.zeros(choices.size, dtype=bool)
        sampled[np.random.default_rng(0).integers(choices.size, size=_PAIRS_TO_CHECK)] = True
        sampled[[distance.argmin(), distance.argmax()]] = True
        choices = choices.select(sampled)
    farther, nearer, width = choices.nudged("distance", relative=True)
    change = utility.inside.matrix(farther) - utility.inside.matrix(nearer)
    rising = change @ coefficients[: change.shape[1]] / width > 1e-8
    if not rising.any():
        return ()
    where = choices.evaluate("distance").values[rising]
    return (
        f"Utility rises with distance for {max(rising.mean(), 0.001):.1%} of the alternatives in the choice sets, at "
        f"distances from {where.min():,.3g} to {where.max():,.4g}. Scenarios may send those patients past nearer "
        "facilities. Change the terms in distance, or narrow the choice sets.",
    )
