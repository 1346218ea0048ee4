"""What the pyblp adapter computes, from the Demand's own kernel, whose memory does not grow with the nodes.

δ solves ln V(δ, θ) = ln observed. Its derivative is -(∂V/∂δ)⁻¹ ∂V/∂θ, with ∂V/∂δ exact and the rest by finite
differences. It finds starting values, and it carries an estimate from a subsample to all the areas.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel, invert_shares
from caremarket_plugins.blp.specification import demand_at

_STEP = 1e-6


class KernelProblem:
    """`loading` is an approximate derivative of the moments in the volumes. It halves the work of `differentiate`."""

    def __init__(
        self, model: ShareModel, moments: MicroMoments, unit: np.ndarray, loading: np.ndarray | None = None
    ) -> None:
        self.model, self.moments, self.unit, self.loading = model, moments, unit, loading
        self.known = model.volumes > 0
        self._sets = [sites for _, sites in model.by_period()]
        self._slopes: np.ndarray | None = None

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
        delta, latest = near.delta_near(theta), {}

        def gap(values: np.ndarray) -> np.ndarray:
            delta[known] = values
            latest.clear()
            latest["p"] = demand.predict(model.choices, delta).probability
            latest["volumes"] = model.choices.volumes(latest["p"])[known]
            return np.log(latest["volumes"] / model.volumes[known])

        def slopes(_: np.ndarray) -> np.ndarray:
            self._slopes = demand.jacobian(model.choices, delta)
            return self._slopes[np.ix_(known, known)] / latest["volumes"][:, None]

        with np.errstate(all="ignore"):
            # ∂V/∂δ costs several predictions, so the last one is used for as long as it works well.
            best, error, size = delta[known], np.zeros(len(delta)), np.inf
            while self._slopes is not None and size > 1e-10:
                error[known] = gap(delta[known])
                before, size = size, np.abs(error).max()
                if not size < min(0.3 * before, 1.0):
                    size = np.inf
                    break
                best = delta[known]
                if size > 1e-10:
                    delta -= self.through_delta(self._slopes, error * model.volumes)
            inverted = bool(size <= 1e-10) or invert_shares(gap, slopes, best).converged
            moments = self.means(latest["p"])
        return replace(near, theta=theta, delta=delta, moments=moments, inverted=inverted)

    def differentiate(self, point: Evaluation) -> Evaluation:
        """The point with its own derivatives."""
        choices, slopes = self.model.choices, self.volume_slopes(point)
        volumes = choices.volumes(self.probability(point.theta, point.delta))
        of_delta, of_moments = np.array(point.delta_slopes), np.zeros((len(point.moments), len(point.theta)))
        for k, step in enumerate(_STEP * self.unit):
            theta = point.theta + step * (np.arange(len(self.unit)) == k)
            p = self.probability(theta, point.delta + step * of_delta[:, k])
            excess = (choices.volumes(p) - volumes) / step
            of_delta[:, k] -= self.through_delta(slopes, excess)
            if self.loading is not None:
                of_moments[:, k] = (self.means(p) - point.moments) / step - self.loading @ excess
            elif self.moments.names:
                p = self.probability(theta, point.delta + step * of_delta[:, k])
                of_moments[:, k] = (self.means(p) - point.moments) / step
        return replace(point, delta_slopes=of_delta, moment_slopes=of_moments)
