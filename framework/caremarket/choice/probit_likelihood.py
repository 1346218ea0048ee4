"""The multinomial probit's likelihood, and its maximum.

For a choice c with shocks e, ∂ ln P/∂v = E[e | c] and ∂² ln P/∂v∂v' = Var[e | c] - I. Both are taken in the differences
v_k - v_c, so that a common shift in utility has exactly no effect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from caremarket.choice.fitting import refuse_separation
from caremarket.choice.probit_demand import ProbitDemand
from caremarket.choice.probit_kernels import given_choice
from caremarket.choice.problem import ChoiceProblem
from caremarket.choice.sandwich import observations
from caremarket.estimation.fit import Fit
from caremarket.estimation.labels import FACILITIES, estimate_table, facility_table
from caremarket.numerics import ragged
from caremarket.numerics.kernels import over_rows
from caremarket.numerics.matrices import DRAWS, invert_information, normal_draws
from caremarket.numerics.memory import require_memory
from caremarket.numerics.solvers import Maximum, maximise_newton
from caremarket.progress import progress

_FACTORS = 4  # of the shocks' covariance; standard errors are then right to about four digits
_TOLERANCE = 1e-6  # on the Newton decrement: within a thousandth of a standard error


class Shocks(NamedTuple):
    """The shocks given each choice: a `mean` for each slot, and the covariance diag(variance) + factors' factors."""

    log_probability: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    factors: np.ndarray


class ProbitLikelihood:
    """Observation i is `count[i]` patients of one row who made one choice: `pair[i]`, or -1 for the outside option.

    It owns the slots `offsets[i]` to `offsets[i + 1]`, one for each of its options, of which it took `chosen[i]`.
    `option` is each slot's facility; the outside option comes after the last facility. `terms` (terms × slots) is the
    design less that of the chosen option.
    """

    def __init__(self, problem: ChoiceProblem) -> None:
        choices = problem.choices
        self.problem = problem
        row, self.pair, self.count = observations(choices)
        self.sizes = np.diff(choices.offsets)[row] + choices.has_outside
        remedy = "Use fewer or coarser patient variables, or narrow [choice_set] with radius_km or nearest."
        size = 8.0 * self.sizes.sum() * (len(problem.utility.names) + _FACTORS + 8)
        require_memory(size, f"A probit of {len(row):,} distinct choices", remedy)
        self.offsets = ragged.offsets_of(self.sizes)
        pairs = ragged.spans(choices.offsets[row], self.sizes)
        if choices.has_outside:
            pairs[self.offsets[1:] - 1] = choices.size
        self.chosen = self.offsets[:-1] + np.where(self.pair >= 0, self.pair - choices.offsets[row], self.sizes - 1)
        self.option = np.append(choices.facility, choices.n_facilities).astype(choices.facility.dtype)[pairs]
        self.terms = np.empty((len(problem.utility.names), len(pairs)))
        for target, column in zip(self.terms, problem.matrix.T, strict=True):
            values = np.append(column, 0.0)[pairs]
            np.subtract(values, np.repeat(values[self.chosen], self.sizes), out=target)
        self._last: Shocks | None = None

    def utilities(self, parameters: np.ndarray) -> np.ndarray:
        """Each slot's utility, up to a constant for each observation."""
        K, effects = len(self.terms), np.zeros(self.problem.choices.n_facilities + 1)
        effects[self.problem.free] = parameters[K:]
        values = parameters[:K] @ self.terms
        return values + effects[self.option] if len(self.problem.free) else values

    def shocks(self, parameters: np.ndarray, factors: int = 1) -> Shocks:
        slots = len(self.option)
        out = Shocks(np.empty(len(self.count)), np.empty(slots), np.empty(slots), np.empty((factors, slots)))
        arguments = self.utilities(parameters), self.chosen, int(self.sizes.max()), *out
        over_rows(given_choice, self.offsets, *arguments, cost=20)
        return out

    def value(self, parameters: np.ndarray) -> float:
        self._last = None
        self._last = self.shocks(parameters, _FACTORS)
        return float(self.count @ self._last.log_probability)

    def _sums(self, by_slot: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_slot, self.offsets[:-1])

    def _balanced(self, by_slot: np.ndarray) -> np.ndarray:
        """From derivatives in the differences to derivatives in the utilities, in place."""
        by_slot[self.chosen] -= self._sums(by_slot)
        return by_slot

    def derivatives(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the information, which use up what the last call of `value` found."""
        assert self._last is not None
        (_, mean, variance, factors), self._last = self._last, None
        free, size = self.problem.free, self.problem.choices.n_facilities + 1
        K, own = len(self.terms), 1 - variance
        weight = np.repeat(self.count, self.sizes)
        gradient, information = np.zeros(K + len(free)), np.zeros((K + len(free),) * 2)
        gradient[:K] = self.terms @ (weight * mean)
        own *= weight
        loadings = np.array([[self._sums(factor * term) for term in self.terms] for factor in factors])
        loadings = loadings.reshape(len(factors), K, len(self.count))
        for k, term in enumerate(self.terms):
            information[k, :K] = self.terms @ (own * term) - np.einsum(
                "rki,ri->k", loadings, loadings[:, k] * self.count
            )
        if not len(free):
            return gradient, information

        def totals(count: np.ndarray, by_slot: np.ndarray) -> np.ndarray:
            return ragged.column_totals(self.offsets, self.option, count, by_slot, size)[free]

        gradient[K:] = totals(self.count, self._balanced(mean))
        taken = np.repeat(self.option[self.chosen].astype(np.int64), self.sizes)
        links = np.bincount(taken * size + self.option, own, size * size).reshape(size, size)
        block = np.diag(links.sum(axis=0) + links.sum(axis=1)) - links - links.T
        for factor in factors:
            block -= ragged.cross(self.offsets, self.option, self.count, self._balanced(factor), factor, size)
        information[K:, K:] = block[np.ix_(free, free)]
        for k, term in enumerate(self.terms):
            shared = sum(totals(self.count * row[k], factor) for row, factor in zip(loadings, factors, strict=True))
            information[k, K:] = information[K:, k] = (
                totals(np.ones(len(self.count)), self._balanced(own * term)) - shared
            )
        return gradient, information

    def maximise(self) -> Maximum:
        """The maximum, by Newton's method. Separation raises an EstimationError that names its terms."""
        with progress("Probit choice") as advance:

            def derivatives(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                advance(1)
                return self.derivatives(parameters)

            start = np.zeros(len(self.terms) + len(self.problem.free))
            best = maximise_newton(self.value, derivatives, start, _TOLERANCE)
        refuse_separation(self.problem, best)
        return best

    def result(self, best: Maximum, seed: int, posterior: np.ndarray | None = None) -> Fit:
        """A Fit with a ProbitDemand: at the maximum, or from `posterior` draws (in rows) if there are any."""
        problem, K = self.problem, len(self.terms)
        if posterior is None:
            x, covariance = best.x, invert_information(best.information)
            draws = normal_draws(x, covariance, seed)
        else:
            x, covariance = posterior.mean(axis=0), np.atleast_2d(np.cov(posterior.T))
            draws = posterior[np.random.default_rng(seed).permutation(len(posterior))[:DRAWS]]
        effects = problem.effects(x[K:], draws[:, K:], covariance[K:, K:])
        choices, terms = problem.choices, problem.utility
        diagnostics = {"patients": choices.weight.sum(), "rows": choices.n_rows, "log_likelihood": best.value}
        facilities = pd.DataFrame(columns=FACILITIES)
        if effects:
            error = np.sqrt(effects.variance)
            facilities = facility_table("effect", choices.market, problem.group >= 0, effects.values, error)
            diagnostics["connected_sets"] = len(set(effects.group))
        stalled = f"The choice likelihood had not converged after {best.iterations} steps. Simplify the utility."
        return Fit(
            converged=best.converged,
            estimates=estimate_table(terms.blocks, terms.names, x[:K], np.sqrt(np.diag(covariance)[:K])),
            covariance=covariance[:K, :K],
            facilities=facilities,
            diagnostics=diagnostics | {"iterations": best.iterations},
            warnings=problem.warnings + (stalled,) * (not best.converged),
            notes=problem.notes,
            demand=ProbitDemand(
                utility=terms, coefficients=x[:K], draws=draws[:, :K], effects=effects, outside=choices.has_outside
            ),
        )
