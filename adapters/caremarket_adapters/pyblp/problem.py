"""A ShareModel in pyblp: its mean utilities and moments at given parameters, and its GMM estimate."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyblp

from caremarket.numerics import require_memory
from caremarket_adapters.pyblp.layout import Layout
from caremarket_adapters.pyblp.model import Evaluation, LinearModel, MicroMoments, ShareModel, invert_shares

_SETTINGS = {
    "verbose": False,
    "dtype": np.float64,
    "micro_computation_chunks": 1,
    "detect_micro_collinearity": False,
    "collinear_atol": 0.0,  # the estimators have checked, and can name the terms
    "collinear_rtol": 0.0,
}
_NEARLY_ZERO = 1e-100  # pyblp takes a zero to mean that the parameter is fixed


@contextmanager
def _quietly() -> Iterator[None]:
    """Run pyblp with the adapter's settings. Its options are global, so the caller's own are restored afterwards."""
    before = {name: getattr(pyblp.options, name) for name in _SETTINGS}
    try:
        for name, value in _SETTINGS.items():
            setattr(pyblp.options, name, value)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # `Evaluation.inverted` has the status
            yield
    finally:
        for name, value in before.items():
            setattr(pyblp.options, name, value)


class Objective(NamedTuple):
    """The GMM objective, scale · (ξ'ZZ'ξ + (m - targets)' covariance⁻¹ (m - targets)).

    Z holds the instruments of the `LinearModel`, and m the model's micro moments.

    Parameters
    ----------
    targets, covariance
        The observed micro moments, and their sampling covariance.
    scale
        A factor that changes the objective's value but not its minimum.
    """

    targets: np.ndarray
    covariance: np.ndarray
    scale: float = 1.0


class Estimate(NamedTuple):
    """What pyblp found. `covariance` is of θ and then of the linear part's γ, and `results` is its ProblemResults."""

    point: Evaluation
    covariance: np.ndarray
    iterations: int
    results: Any


class ShareProblem:
    """A ShareModel and its micro moments, set up as a pyblp Problem.

    Parameters
    ----------
    model, moments
        The demand model, and the means that it is to predict.
    linear
        The model of mean utility. `solve` does not need it.

    Raises
    ------
    InputError
        If pyblp would need more memory than may be used.
    """

    def __init__(self, model: ShareModel, moments: MicroMoments, linear: LinearModel | None = None) -> None:
        require_memory(self.memory_needed(model), "pyblp", "Lower draws, or use fewer areas.")
        self.model = model
        self._moments = moments
        self._linear = linear
        with _quietly():
            self._layout = Layout(model, linear)

    @staticmethod
    def memory_needed(model: ShareModel) -> float:
        """An upper bound on the bytes that pyblp needs for a model, known before the problem is built."""
        periods = model.by_period()
        agents = sum(len(period.rows) for period in periods) * len(model.mass)
        widest = max(len(period.facilities) for period in periods)
        # pyblp pads every period to the widest, and holds several copies of each term.
        return 8.0 * agents * widest * (5 * len(model.labels) + 12)

    def solve(self, theta: np.ndarray, near: Evaluation) -> Evaluation:
        """Invert the shares at some parameters.

        Parameters
        ----------
        theta
            The parameters.
        near
            An evaluation at nearby parameters, from which the inversion starts.

        Returns
        -------
        Evaluation
            The mean utilities and the moments, with their derivatives.
        """
        count = len(self._moments.names)
        return self.evaluate(Objective(np.zeros(count), np.eye(count)), theta, near.delta_near(theta)).point

    def differentiate(self, point: Evaluation) -> Evaluation:
        """The `point` with its derivatives. It is returned unchanged, since `solve` already gives them."""
        return point

    def evaluate(self, objective: Objective, theta: np.ndarray, delta: np.ndarray) -> Estimate:
        """Compute pyblp's results at given parameters, with no search.

        Parameters
        ----------
        objective
            The GMM objective.
        theta, delta
            The parameters, and starting values for the share inversion.

        Returns
        -------
        tuple
            A named tuple: the Evaluation `point`, the `covariance` of θ and then of the linear model's γ, the search's
            `iterations`, and pyblp's ProblemResults as `results`.
        """
        return self._run(objective, theta, delta, optimization=pyblp.Optimization("return"))

    def minimise(
        self, objective: Objective, start: Evaluation, bounds: tuple[np.ndarray, np.ndarray], max_iterations: int
    ) -> Estimate:
        """Estimate the parameters by pyblp's own search, L-BFGS-B.

        Parameters
        ----------
        objective
            The GMM objective.
        start
            The starting values.
        bounds
            The lower and the upper bounds of θ.
        max_iterations
            The maximum number of iterations.

        Returns
        -------
        tuple
            As for `evaluate`, at the point where the search ended.
        """
        lower, upper = bounds
        settings = {"ftol": 1e-13, "gtol": 1e-8, "maxcor": 50, "maxiter": max_iterations}
        limits: dict[str, Any] = {"pi_bounds": (self._pi(lower), self._pi(upper))}
        if self.model.nests:
            limits["rho_bounds"] = lower[-1], upper[-1]
        optimization = pyblp.Optimization("l-bfgs-b", settings)
        return self._run(objective, start.theta, start.delta, optimization=optimization, **limits)

    def _pi(self, theta: np.ndarray) -> np.ndarray:
        """pyblp's matrix Π, which holds the coefficients and the standard deviations."""
        layout = self._layout
        loadings = self.model.with_sds(theta)[: len(layout.cells[0])]
        pi = np.zeros((layout.problem.K2, layout.problem.D))
        pi[layout.cells] = np.where(loadings == 0, _NEARLY_ZERO, loadings)
        return pi

    def _run(self, objective: Objective, theta: np.ndarray, delta: np.ndarray, **search: Any) -> Estimate:
        layout = self._layout
        problem = layout.problem
        # pyblp's objective is N g'Wg, where the instruments' part of g is a mean over its N products.
        weights = np.eye(problem.MD + len(objective.targets)) * problem.N
        weights[problem.MD :, problem.MD :] = np.linalg.inv(objective.covariance) / problem.N
        errors = "robust" if self._linear is None or self._linear.clusters is None else "clustered"
        with _quietly():
            results = problem.solve(
                sigma=np.zeros((problem.K2,) * 2),
                pi=self._pi(theta),
                rho=max(theta[-1], _NEARLY_ZERO) if self.model.nests else None,
                delta=delta[layout.facilities],
                method="1s",
                iteration=pyblp.Iteration(_newton, compute_jacobian=True),
                check_optimality="gradient",
                micro_moments=layout.micro_moments(self._moments, objective.targets),
                micro_sample_covariances=objective.covariance if len(objective.targets) else None,
                W=objective.scale * (weights + weights.T) / 2,
                W_type=errors,
                se_type=errors,
                **search,
            )
        return self._read(results)

    def _read(self, results: Any) -> Estimate:
        """Translate pyblp's results to the model's order of facilities and parameters, and to variances."""
        model = self.model
        facilities, order = self._layout.facilities, self._layout.order
        theta = results.theta.ravel()[order]
        theta[model.variances] **= 2
        chain = model.sd_slopes(theta)
        delta = np.zeros(len(model.volumes))
        delta[facilities] = results.delta[:, 0]
        delta_slopes = np.zeros((len(delta), len(theta)))
        delta_slopes[facilities] = results.xi_by_theta_jacobian[:, order] * chain
        point = Evaluation(
            theta=theta,
            delta=delta,
            moments=results.micro_values.ravel(),
            inverted=bool(results.fp_converged[:, -1].all() and not results.clipped_shares.any()),
            delta_slopes=delta_slopes,
            moment_slopes=-results.micro_by_theta_jacobian[:, order] * chain,
        )
        kept = np.append(order, np.arange(len(theta), len(results.parameters)))
        stretch = np.append(1 / chain, np.ones(len(kept) - len(theta)))
        covariance = results.parameter_covariances[np.ix_(kept, kept)] * np.outer(stretch, stretch) / results.problem.N
        return Estimate(point, covariance, int(results.optimization_iterations), results)


def _newton(start: np.ndarray, contraction: Callable[..., Any], _: Callable[[], None]) -> tuple[np.ndarray, bool]:
    """Newton's method on pyblp's contraction, which needs far fewer evaluations than its default, SQUAREM."""
    slopes = np.empty(0)

    def gap(delta: np.ndarray) -> np.ndarray:
        nonlocal slopes
        image, _, image_slopes = contraction(delta)
        slopes = np.eye(len(delta)) - image_slopes
        return delta - image

    solution = invert_shares(gap, lambda delta: slopes, start)
    return solution.x, solution.converged
