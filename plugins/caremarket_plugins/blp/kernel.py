"""What the pyblp adapter computes, from the Demand's own kernel, whose memory does not grow with the nodes.

δ solves ln V(δ, θ) = ln observed. Its derivative is -(∂V/∂δ)⁻¹ ∂V/∂θ, with ∂V/∂δ exact and the rest by finite
differences. It finds starting values, and it carries an estimate from a subsample to all the areas.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel, invert_shares
from caremarket_plugins.blp.specification import demand_at

_STEP = 1e-6


class KernelProblem:
    """Two options save work on a large problem. `loading` is an approximate derivative of the moments in the volumes:
    it corrects them for what an inversion to `tolerance` leaves. `slopes` is an approximate ∂V/∂δ to start with."""

    def __init__(
        self,
        model: ShareModel,
        moments: MicroMoments,
        unit: np.ndarray,
        loading: np.ndarray | None = None,
        slopes: np.ndarray | None = None,
        tolerance: float = 1e-10,
    ) -> None:
        self.model, self.moments, self.unit, self.loading = model, moments, unit, loading
        self.known, self.tolerance, self._slopes = model.volumes > 0, tolerance, slopes
        self._sets = [sites for _, sites in model.by_period()]

    def probability(self, theta: np.ndarray, delta: np.ndarray) -> np.ndarray:
        return demand_at(self.model, theta).predict(self.model.choices, delta).probability

    def means(self, probability: np.ndarray) -> np.ndarray:
        choices = self.model.choices
        patients = choices.spread(choices.weight)
        patients *= probability
        return self.moments.means(choices, patients)

    def through_delta(self, slopes: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The change in δ that changes the volumes by `change`, given ∂V/∂δ."""
        step = np.zeros(change.shape)
        for sites in self._sets:
            step[sites] = np.linalg.solve(slopes[np.ix_(sites, sites)], change[sites])
        return step

    def volume_slopes(self, point: Evaluation) -> np.ndarray:
        self._slopes = demand_at(self.model, point.theta).jacobian(self.model.choices, point.delta)
        return self._slopes

    def latest_slopes(self, point: Evaluation) -> np.ndarray:
        """∂V/∂δ as it was last computed, which after a search is at or near its minimum."""
        return self.volume_slopes(point) if self._slopes is None else self._slopes

    def solve(self, theta: np.ndarray, near: Evaluation) -> Evaluation:
        """The model at `theta`, with the derivatives of `near`."""
        model, known, demand = self.model, self.known, demand_at(self.model, theta)
        delta = near.delta_near(theta)
        latest: dict[str, np.ndarray] = {}

        def gap(values: np.ndarray) -> np.ndarray:
            delta[known] = values
            latest.clear()
            latest["p"] = demand.predict(model.choices, delta).probability
            latest["volumes"] = model.choices.volumes(latest["p"])
            return np.log(latest["volumes"][known] / model.volumes[known])

        def slopes(_: np.ndarray) -> np.ndarray:
            self._slopes = demand.jacobian(model.choices, delta)
            return self._slopes[np.ix_(known, known)] / latest["volumes"][known, None]

        with np.errstate(all="ignore"):
            best, inverted = self._with_known_slopes(gap, delta[known])
            inverted = inverted or invert_shares(gap, slopes, best, self.tolerance).converged
            moments = self.means(latest["p"])
            if self.loading is not None:
                moments = moments + self.loading @ (model.volumes - latest["volumes"])
        return replace(near, theta=theta, delta=delta, moments=moments, inverted=inverted)

    def _with_known_slopes(self, gap: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> tuple[np.ndarray, bool]:
        """∂V/∂δ costs several predictions, so the last one serves, with Anderson's acceleration, while it gains."""
        best, least, error = x, np.inf, np.zeros(len(self.known))
        images: list[np.ndarray] = []
        steps: list[np.ndarray] = []
        while self._slopes is not None:
            error[self.known] = gap(x)
            if (size := np.abs(error).max()) <= self.tolerance:
                return x, True
            if not size < min(0.9 * least, 3.0) or len(steps) == 20:
                break
            best, least = x, size
            steps.append(-self.through_delta(self._slopes, error * self.model.volumes)[self.known])
            images.append(x + steps[-1])
            mix = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-12)[0]
            x = images[-1] - mix @ np.diff(images, axis=0)
        return best, False

    def differentiate(self, point: Evaluation) -> Evaluation:
        """The point with its own derivatives."""
        choices, slopes = self.model.choices, self.volume_slopes(point)
        p = self.probability(point.theta, point.delta)
        volumes, means = choices.volumes(p), self.means(p)
        of_delta, of_moments = np.array(point.delta_slopes), np.zeros((len(point.moments), len(point.theta)))
        for k, step in enumerate(_STEP * self.unit):
            theta = point.theta + step * (np.arange(len(self.unit)) == k)
            p = self.probability(theta, point.delta + step * of_delta[:, k])
            excess = (choices.volumes(p) - volumes) / step
            of_delta[:, k] -= self.through_delta(slopes, excess)
            if self.loading is not None:
                of_moments[:, k] = (self.means(p) - means) / step - self.loading @ excess
            elif self.moments.names:
                p = self.probability(theta, point.delta + step * of_delta[:, k])
                of_moments[:, k] = (self.means(p) - means) / step
        return replace(point, delta_slopes=of_delta, moment_slopes=of_moments)
