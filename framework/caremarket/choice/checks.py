"""What should make a reader doubt a fitted choice model."""

from __future__ import annotations

import numpy as np

from caremarket.choice.problem import ChoiceProblem
from caremarket.choice.utility import Utility
from caremarket.errors import EstimationError, listing
from caremarket.market.choices import Choices
from caremarket.numerics.solvers import OUT_OF_STEPS, Maximum

_PAIRS_TO_CHECK = 50_000


def refuse_separation(problem: ChoiceProblem, best: Maximum) -> None:
    """Under separation the gain from a further step vanishes, while the step itself stays large."""
    names = problem.utility.names
    K = len(names)
    if not best.residual < 1e-4 or not K:
        return
    at_zero = np.diag(problem.at_zero.information.corner)
    moving = np.abs(best.step[:K]) * np.sqrt(at_zero) > 0.01  # spares a pass over the data
    runaway = np.array([moving[k] and abs(best.step[k]) * np.ptp(problem.matrix[:, k]) > 0.05 for k in range(K)])
    flat = np.diag(best.information.corner)[:K] < 1e-12 * at_zero
    if (runaway | flat).any():
        found = listing(f"'{name}'" for name, bad in zip(names, runaway | flat, strict=True) if bad)
        raise EstimationError(
            f"Separation: {found} predict(s) some choices perfectly, so the likelihood has no maximum and there is no "
            "finite estimate. Remove the term, or make it a rule of the choice set."
        )


def not_converged(best: Maximum, can_raise_limit: bool = True) -> str:
    """The warning of a search that stopped short, with the remedy that suits its reason."""
    remedy = "More steps would not help. Check for terms that the data hardly identify, and simplify the model."
    if best.reason == OUT_OF_STEPS:
        remedy = "Raise max_iterations, or simplify the model." if can_raise_limit else "Simplify the model."
    return f"The likelihood had not converged after {best.iterations} steps, because {best.reason}. {remedy}"


def distance_warnings(choices: Choices, utility: Utility, coefficients: np.ndarray) -> tuple[str, ...]:
    """A warning if utility rises with distance anywhere within reach; otherwise nothing.

    A curve such as log(distance) + distance can turn upward where few patients go, and a closure then sends patients
    past nearer facilities.

    Parameters
    ----------
    choices
        The rows that were fitted. In a large market, a sample of pairs is checked, with the nearest and the farthest.
    utility, coefficients
        The terms, and the mean taste for each.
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
        f"Utility rises with distance for {max(rising.mean(), 0.001):.1%} of the options in reach, at distances from "
        f"{where.min():,.3g} to {where.max():,.4g}. Scenarios may send those patients past nearer facilities. Change "
        "the terms in distance, or narrow the choice sets.",
    )
