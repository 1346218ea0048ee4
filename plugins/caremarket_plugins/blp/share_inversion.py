"""Share inversion and micro moments by the Demand's own kernel. Unlike pyblp's, its memory does not grow with nodes.

δ solves ln V(δ, θ) = ln observed, and its derivative is -(∂V/∂δ)⁻¹ ∂V/∂θ. This finds starting values, and it carries
an estimate from a subsample to all the areas.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from caremarket.numerics import Anderson
from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel, invert_shares
from caremarket_plugins.blp.derivatives import Changes, parameter_changes
from caremarket_plugins.blp.specification import demand_at

_STEP = 1e-6  # of the finite differences that a nested model takes
_MOST_CHEAP_STEPS = 20  # with an old ∂V/∂δ, before a new one is computed
_THINNED = 0.02  # the most of any facility's volume that the pairs left out of a large problem's ∂V/∂δ may hold


class _Inversion:
    """The equations for δ at one θ. `delta`, `probability` and `volumes` are those of the last call of `gap`."""

    def __init__(self, model: ShareModel, theta: np.ndarray, delta: np.ndarray) -> None:
        self.model = model
        self.theta = theta
        self.demand = demand_at(model, theta)
        self.known = model.volumes > 0
        self.delta = delta
        self.probability = np.empty(0)
        self.volumes = np.empty(0)

    def gap(self, values: np.ndarray) -> np.ndarray:
        """ln predicted - ln observed, at these δ of the facilities that have admissions."""
        if not (self.volumes.size and np.array_equal(values, self.delta[self.known])):
            self.delta = self.delta.copy()  # an Evaluation may hold the last one
            self.delta[self.known] = values
            self.probability = np.empty(0)  # frees the last one first
            self.probability = self.demand.predict(self.model.choices, self.delta).probability
            self.volumes = self.model.choices.volumes(self.probability)
        return np.log(self.volumes[self.known] / self.model.volumes[self.known])


@dataclass
class KernelProblem:
    """A model and its micro moments, with the interface of the pyblp adapter's `ShareProblem`.

    Attributes
    ----------
    unit
        Each parameter's natural scale.
    loading
        An approximate derivative of the moments in the volumes, to save work on a large problem. It corrects them for
        what an inversion to `tolerance` leaves. ∂V/∂δ then comes from the likelier pairs alone, since its cost is
        the square of their number and it only corrects good guesses.
    slopes
        ∂V/∂δ as it was last computed, or an approximation to start with.
    tolerance
        The tolerance of the inversion, on the log volumes.
    """

    model: ShareModel
    moments: MicroMoments
    unit: np.ndarray
    loading: np.ndarray | None = None
    slopes: np.ndarray | None = None
    tolerance: float = 1e-10
    _likely: np.ndarray | None = field(default=None, init=False)
    _last: _Inversion | None = field(default=None, init=False)

    @cached_property
    def _periods(self) -> list[np.ndarray]:
        return [period.facilities for period in self.model.by_period()]

    def probability(self, theta: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """The choice probability of each pair."""
        return demand_at(self.model, theta).predict(self.model.choices, delta).probability

    def _means(self, probability: np.ndarray) -> np.ndarray:
        """The micro moments under these probabilities."""
        choices = self.model.choices
        patients = choices.spread(choices.weight)
        patients *= probability
        return self.moments.means(choices, patients)

    def through_delta(self, slopes: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The change in δ that changes the volumes by `change`, given ∂V/∂δ."""
        step = np.zeros(change.shape)
        for sites in self._periods:
            step[sites] = np.linalg.solve(slopes[np.ix_(sites, sites)], change[sites])
        return step

    def volume_slopes(self, point: Evaluation) -> np.ndarray:
        """∂V/∂δ at a point."""
        choices = self.model.choices if self._likely is None else self.model.choices.select(self._likely)
        self.slopes = demand_at(self.model, point.theta).jacobian(choices, point.delta)
        return self.slopes

    def latest_slopes(self, point: Evaluation) -> np.ndarray:
        """∂V/∂δ as it was last computed, which after a search is at or near its minimum."""
        return self.volume_slopes(point) if self.slopes is None else self.slopes

    def _inversion(self, theta: np.ndarray, delta: np.ndarray) -> _Inversion:
        """The inversion at these values. The last one is reused, so that a finer tolerance continues from it."""
        last = self._last
        if last is None or not (np.array_equal(theta, last.theta) and np.array_equal(delta, last.delta)):
            last = self._last = _Inversion(self.model, theta, delta)
        return last

    def solve(self, theta: np.ndarray, near: Evaluation) -> Evaluation:
        """The model at `theta`, with the derivatives of `near`."""
        inversion = self._inversion(theta, near.delta_near(theta))
        known = inversion.known

        def log_slopes(_: np.ndarray) -> np.ndarray:
            choices = self.model.choices
            if self.loading is not None:
                choices = choices.select(self._likely_pairs(inversion.probability))
            self.slopes = inversion.demand.jacobian(choices, inversion.delta)
            return self.slopes[np.ix_(known, known)] / inversion.volumes[known, None]

        with np.errstate(all="ignore"):
            best, inverted = self._with_known_slopes(inversion)
            inverted = inverted or invert_shares(inversion.gap, log_slopes, best, self.tolerance).converged
            moments = self._means(inversion.probability)
            if self.loading is not None:
                moments = moments + self.loading @ (self.model.volumes - inversion.volumes)
                self._likely = self._likely_pairs(inversion.probability)
        return replace(near, theta=theta, delta=inversion.delta, moments=moments, inverted=inverted)

    def _likely_pairs(self, probability: np.ndarray) -> np.ndarray:
        """The pairs that hold all but a small fraction of each facility's patients."""
        choices = self.model.choices
        mean_patients = self.model.volumes / np.bincount(choices.facility, minlength=choices.n_facilities)
        return probability * choices.spread(choices.weight) > _THINNED * mean_patients[choices.facility]

    def _with_known_slopes(self, inversion: _Inversion) -> tuple[np.ndarray, bool]:
        """Quasi-Newton steps with the last ∂V/∂δ and Anderson acceleration, for as long as they make progress.

        A new ∂V/∂δ would cost several predictions.

        Returns the best δ so far, and whether it solves the equations.
        """
        known = inversion.known
        x = best = inversion.delta[known]
        if self.slopes is None:
            return best, False
        accelerator = Anderson(memory=_MOST_CHEAP_STEPS)
        gap = np.zeros(len(known))
        least = np.inf
        for _ in range(_MOST_CHEAP_STEPS):
            gap[known] = inversion.gap(x)
            size = np.abs(gap).max()
            if size <= self.tolerance:
                return x, True
            if not size < min(0.9 * least, 3.0):
                return (x if size < least else best), False
            best = x
            least = size
            x = accelerator.step(x, -self.through_delta(self.slopes, gap * self.model.volumes)[known])
        return best, False

    def differentiate(self, point: Evaluation) -> Evaluation:
        """The point with its own derivatives. Its earlier ones are a guess, which leaves the volumes a small excess."""
        if not len(point.theta):
            return replace(point, moment_slopes=np.empty((len(point.moments), 0)))
        slopes = self.volume_slopes(point)
        guessed = self._changes(point, point.delta_slopes, with_moments=self.loading is not None)
        of_delta = point.delta_slopes - self.through_delta(slopes, guessed.volumes)
        if self.loading is not None:
            of_moments = guessed.moments - self.loading @ guessed.volumes
        elif self.moments.names:
            of_moments = self._changes(point, of_delta, with_moments=True).moments
        else:
            of_moments = np.empty((0, len(point.theta)))
        return replace(point, delta_slopes=of_delta, moment_slopes=of_moments)

    def _changes(self, point: Evaluation, delta_slopes: np.ndarray, with_moments: bool) -> Changes:
        """The derivatives in θ while δ moves by `delta_slopes`: exact without nests, and by differences with them."""
        if not self.model.nests:
            return parameter_changes(self.model, self.moments if with_moments else None, point, delta_slopes)
        volumes = []
        means = []
        steps = _STEP * self.unit
        for move in (np.zeros(len(steps)), *np.diag(steps)):
            p = self.probability(point.theta + move, point.delta + delta_slopes @ move)
            volumes.append(self.model.choices.volumes(p))
            means.append(self._means(p) if with_moments else np.empty(0))

        def differences(values: list[np.ndarray]) -> np.ndarray:
            return (np.array(values[1:]) - values[0]).T / steps

        return Changes(differences(volumes), differences(means))

    def delta_covariance(self, point: Evaluation, spread_totals: bool) -> np.ndarray:
        """The covariance that the δ take from the sampling of the volumes, at a given θ.

        The volumes are multinomial: within each row, or with `spread_totals` within each period.
        """
        model = self.model
        if spread_totals:
            shared = np.zeros((len(model.volumes),) * 2)
            for rows, sites in model.by_period():
                volumes = model.volumes[sites]
                shared[np.ix_(sites, sites)] = np.outer(volumes, volumes) / model.choices.weight[rows].sum()
        else:
            p = self.probability(point.theta, point.delta)
            shared = model.choices.cross(p, p)
        slopes = self.latest_slopes(point)
        return self.through_delta(slopes, self.through_delta(slopes, np.diag(model.volumes) - shared).T)
