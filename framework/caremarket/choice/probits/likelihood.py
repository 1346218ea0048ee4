"""The multinomial probit's likelihood, and its maximum.

For a choice c with shocks e, ∂ ln P/∂v = E[e | c] and ∂² ln P/∂v∂v' = Var[e | c] - I. Both are taken in the differences
v_k - v_c, so that a common shift in utility has exactly no effect.
"""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from caremarket.choice.checks import distance_warnings, not_converged, refuse_separation
from caremarket.choice.inference.scores import Gradients, Scores, observations
from caremarket.choice.inference.standard_errors import Residuals, Uncertainty, uncertainty
from caremarket.choice.inference.variances import Errors
from caremarket.choice.options import ErrorOptions
from caremarket.choice.probits.demand import ProbitDemand
from caremarket.choice.probits.kernels import Shocks, given_choice, probit
from caremarket.choice.problem import ChoiceProblem, Derivatives
from caremarket.choice.results import choice_fit, facility_effects, maximise
from caremarket.estimation.fit import Fit
from caremarket.estimation.tables import estimate_table
from caremarket.numerics import ragged
from caremarket.numerics.kernels import over_rows
from caremarket.numerics.matrices import DRAWS
from caremarket.numerics.memory import require_memory
from caremarket.numerics.solvers import Maximum
from caremarket.numerics.students_t import with_t_intervals

_FACTORS = 4  # factors in the shocks' covariance; standard errors are then right to about four digits
_TOLERANCE = 1e-6  # on the Newton decrement: within a thousandth of a standard error


class ProbitLikelihood:
    """The likelihood of a probit with independent standard normal shocks.

    Observation i is `count[i]` patients of `row[i]` who made one choice: `pair[i]`, or -1 for the outside option.

    It owns the slots `offsets[i]` to `offsets[i + 1]`, one for each of its options, of which it took `chosen[i]`.
    `option` is each slot's facility; the outside option comes after the last facility. `terms` (terms × slots) is the
    design minus that of the chosen option.

    Parameters
    ----------
    problem
        The data. The parameters are its coefficients, then its free effects.
    """

    def __init__(self, problem: ChoiceProblem) -> None:
        choices = problem.choices
        self.problem = problem
        self.row, self.pair, self.count = observations(choices)
        row = self.row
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
        # A shallow copy shares the arrays. A reference cycle would keep them alive until a garbage collection.
        self._sparse = _SparseLikelihood(copy.copy(self))

    def utilities(self, parameters: np.ndarray) -> np.ndarray:
        """The utility of each slot, up to a constant for each observation."""
        K = len(self.terms)
        effects = np.zeros(self.problem.choices.n_facilities + 1)
        effects[self.problem.free] = parameters[K:]
        values = parameters[:K] @ self.terms
        return values + effects[self.option] if len(self.problem.free) else values

    def shocks(self, parameters: np.ndarray, factors: int = 1) -> Shocks:
        """The shocks' moments given each choice, with this many factors in their covariance."""
        slots = len(self.option)
        out = Shocks(np.empty(len(self.count)), np.empty(slots), np.empty(slots), np.empty((factors, slots)))
        arguments = self.utilities(parameters), self.chosen, int(self.sizes.max()), out
        over_rows(given_choice, self.offsets, *arguments, cost=20)
        return out

    def value(self, parameters: np.ndarray) -> float:
        """The log-likelihood."""
        return self._sparse.value(parameters)

    def derivatives(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the dense information, at the parameters of the last call of `value`.

        Call it once for each.
        """
        gradient, information = self._sparse.derivatives(parameters)
        return gradient, np.asarray(information)

    def maximise(self) -> Maximum:
        """The maximum, by Newton's method.

        Raises
        ------
        EstimationError
            Under separation, naming its terms.
        """
        start = np.zeros(len(self.terms) + len(self.problem.free))
        best = maximise(self._sparse, start, "Probit choice", tolerance=_TOLERANCE)
        refuse_separation(self.problem, best)
        return best

    def result(
        self, best: Maximum, seed: int, posterior: np.ndarray | None = None, errors: ErrorOptions | None = None
    ) -> Fit:
        """A Fit with a ProbitDemand.

        Parameters
        ----------
        best
            What `maximise` returned.
        seed
            Seeds the parameter draws.
        posterior
            Draws of the parameters, in rows. If given, they take the place of the maximum and its errors.
        errors
            The kind of standard errors. By default they are clustered by area if the flows call for it.
        """
        problem = self.problem
        K = len(self.terms)
        if posterior is None:
            x = best.x
            found = uncertainty(self._sparse, best, (errors or ErrorOptions()).model_copy(update={"seed": seed}))
        else:
            x = posterior.mean(axis=0)
            found = Uncertainty(_posterior_errors(problem, posterior - x, seed))
        covariance = found.errors.covariance
        demand = ProbitDemand(
            utility=problem.utility,
            coefficients=x[:K],
            draws=x[:K] + found.errors.noise[:, :K],
            effects=facility_effects(problem, x, found),
            outside=problem.choices.has_outside,
        )
        if best.converged:
            warnings = distance_warnings(problem.choices, problem.utility, x[:K])
        else:
            warnings = (not_converged(best, can_raise_limit=False),)
        estimates = with_t_intervals(
            estimate_table(problem.utility.blocks, problem.utility.names, x[:K], np.sqrt(np.diag(covariance))),
            found.degrees_of_freedom,
        )
        return choice_fit(problem, best, found, demand, estimates=estimates, covariance=covariance, warnings=warnings)


def _posterior_errors(problem: ChoiceProblem, centred: np.ndarray, seed: int) -> Errors:
    """The covariance, the fixed effects' variances and the parameter draws, from centred posterior draws."""
    coefficients, effects = np.split(centred, [len(problem.utility.names)], axis=1)
    variance = np.zeros(len(problem.group))
    variance[problem.group >= 0] = problem.as_reported(effects.T).var(axis=1, ddof=1)
    some = np.random.default_rng(seed).permutation(len(centred))[:DRAWS]
    return Errors(coefficients.T @ coefficients / (len(centred) - 1), variance, centred[some])


class _SparseLikelihood:
    """A probit's likelihood with a sparse information matrix, as the shared search and standard errors need it."""

    def __init__(self, data: ProbitLikelihood) -> None:
        self.data = data
        self.problem = data.problem
        self._last: Shocks | None = None

    def value(self, parameters: np.ndarray) -> float:
        self._last = None  # frees its memory first
        self._last = self.data.shocks(parameters, _FACTORS)
        return float(self.data.count @ self._last.log_probability)

    def _sums(self, by_slot: np.ndarray) -> np.ndarray:
        """The sum over each observation's slots."""
        return np.add.reduceat(by_slot, self.data.offsets[:-1])

    def _balanced(self, by_slot: np.ndarray) -> np.ndarray:
        """Turn derivatives in the utility differences into derivatives in the utilities, in place."""
        by_slot[self.data.chosen] -= self._sums(by_slot)
        return by_slot

    @cached_property
    def _cross(self) -> ragged.SparseCross:
        return ragged.SparseCross(self.data.offsets, self.data.option, self.problem.choices.n_facilities + 1)

    def derivatives(self, parameters: np.ndarray) -> Derivatives:
        """The gradient and information.

        In the differences, that of one choice is diag(1 - variance) - factors' factors.
        """
        assert self._last is not None
        _, mean, variance, factors = self._last
        self._last = None
        data = self.data
        problem = self.problem
        K = len(data.terms)
        size = problem.choices.n_facilities + 1
        weight = np.repeat(data.count, data.sizes)
        own = (1 - variance) * weight
        gradient = data.terms @ (weight * mean)
        loadings = np.array([[self._sums(factor * term) for term in data.terms] for factor in factors])
        loadings = loadings.reshape(len(factors), K, len(data.count))
        corner = np.zeros((K, K))
        for k, term in enumerate(data.terms):
            corner[k] = data.terms @ (own * term) - np.einsum("rki,ri->k", loadings, loadings[:, k] * data.count)
        border = np.zeros((size, K))
        if not len(problem.free):
            return Derivatives(gradient, problem.information(corner, border, None))

        def totals(count: np.ndarray, by_slot: np.ndarray) -> np.ndarray:
            return ragged.column_totals(data.offsets, data.option, count, by_slot, size)

        gradient = np.concatenate([gradient, totals(data.count, self._balanced(mean))[problem.free]])
        ones = np.ones(len(data.count))
        taken = np.zeros(len(own))
        taken[data.chosen] = 1.0
        links = self._cross(ones, taken, own)  # each difference ties the chosen option's effect to another
        effects = sparse.diags_array(links.sum(axis=0) + links.sum(axis=1)) - links - links.T
        for factor in factors:
            effects -= self._cross(data.count, self._balanced(factor), factor)
        for k, term in enumerate(data.terms):
            shared = sum(totals(data.count * row[k], factor) for row, factor in zip(loadings, factors, strict=True))
            border[:, k] = totals(ones, self._balanced(own * term)) - shared
        return Derivatives(gradient, problem.information(corner, border, effects))

    def scores(self, parameters: np.ndarray) -> Scores:
        data = self.data
        count = len(data.count)
        mean = data.shocks(parameters).mean
        terms = np.array([self._sums(mean * term) for term in data.terms]).reshape(-1, count).T
        shape = count, self.problem.choices.n_facilities + 1
        effects = sparse.csr_array((self._balanced(mean), data.option, data.offsets), shape=shape)
        return Scores(Gradients(terms, effects[:, self.problem.free]), data.count, data.row, data.pair)

    def residuals(self, parameters: np.ndarray) -> Residuals:
        choices = self.problem.choices
        return Residuals.of_probabilities(choices, probit(choices, self.problem.index(parameters)).probability)
