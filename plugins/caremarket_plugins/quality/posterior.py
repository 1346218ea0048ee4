"""The posterior as NUTS sees it: the true density, with its Jacobian, in coordinates that make it nearly normal.

Any coordinates give the right posterior, but poor ones make sampling hopelessly slow. They come from expanding the
likelihood, moving to the expansion's centre, and expanding again. Where neighbouring facilities leave a ridge between
quality and severity, that iteration can run away. So a move is kept only if it raises the evidence lower bound,
E[ln density(z)] over standard normal z, which is largest where the density is nearest to that normal.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from caremarket_plugins.quality.coordinates import Coordinates
from caremarket_plugins.quality.laplace import Laplace
from caremarket_plugins.quality.likelihood import Outcomes, Parameters
from caremarket_plugins.quality.prior import Prior

_EXPANSIONS = 7  # at most
_PROBES = 8  # pairs of opposite points, at which the lower bound is averaged
_SETTLED = 0.02  # a smaller change in the lower bound ends the search


class Posterior:
    """The posterior of the outcome equation. Call it on `size` coordinates for the log-density and its gradient."""

    def __init__(self, outcomes: Outcomes, prior: Prior) -> None:
        self.outcomes = outcomes
        self.prior = prior
        self.coordinates = self._best_coordinates()
        self.size = self.coordinates.size

    def _best_coordinates(self) -> Coordinates:
        outcomes, prior = self.outcomes, self.prior
        sample = outcomes.sample
        point = Parameters(np.zeros(outcomes.n_fixed), np.zeros(sample.n_units), np.zeros(outcomes.n_shocks))
        if not outcomes.linear:
            point.fixed[0] = special.ndtri(sample.count @ sample.y / sample.count.sum())
        best = Coordinates(Laplace(outcomes, prior, point, 1.0), prior.centre)
        probes = np.random.default_rng(0).standard_normal((_PROBES, best.size))
        bound = self._lower_bound(best, probes)
        length = 1.0
        for _ in range(_EXPANSIONS):
            centre = best.forward(np.zeros(best.size)).point
            moved = zip(point, (centre.fixed, centre.own, centre.r), strict=True)
            trial_point = Parameters(*(old + length * (new - old) for old, new in moved))
            laplace = Laplace(outcomes, prior, trial_point, best.sigma)
            trial = Coordinates(laplace, laplace.most_likely(best.h))
            gain = self._lower_bound(trial, probes) - bound
            if gain > 0:
                best = trial
                point = trial_point
                bound += gain
            else:
                length /= 2
            if abs(gain) < _SETTLED:
                break
        return best

    def _lower_bound(self, coordinates: Coordinates, probes: np.ndarray) -> float:
        return float(np.mean([self._density(coordinates, z)[0] for z in (*probes, *-probes)]))

    def _density(self, coordinates: Coordinates, z: np.ndarray) -> tuple[float, np.ndarray]:
        mapped = coordinates.forward(z)
        point = mapped.point
        log_prior, partials = self.prior(point)
        log_likelihood, gradient = self.outcomes(point.fixed, point.own, point.r)
        partials = partials._replace(
            fixed=partials.fixed + gradient.fixed, own=partials.own + gradient.own, r=partials.r + gradient.r
        )
        return log_prior + log_likelihood + mapped.log_jacobian, coordinates.pull_back(z, mapped, partials)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        return self._density(self.coordinates, z)

    def parameters(self, z: np.ndarray) -> np.ndarray:
        """The coefficients, the own effects, r and h, end to end."""
        point = self.coordinates.forward(z).point
        return np.concatenate([point.fixed, point.own, point.r, point.h])
