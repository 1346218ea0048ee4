"""A random-coefficient logit as the adapter takes it, and what comes back.

    u_ijr = δ_j + Σ_k β_k x_ijk + Σ_q σ_q z_rq x_ijq + shock,      u_i0r = shock

The parameters θ are the βs, then the variances σ², then the nesting parameter if there are nests. Shares are smooth
in a variance at zero, where their derivative in σ vanishes. Given θ, δ is whatever reproduces the observed volumes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

import caremarket as cm
from caremarket.choice import Utility
from caremarket.numerics import Solution, solve_newton


@dataclass(frozen=True)
class ShareModel:
    """`means` and `random` are the columns of `utility` that have a β and a σ. `nodes` are z, with weights `mass`.

    `volumes` has a number for each facility of the market. Those at zero must be in nobody's `choices`.
    """

    choices: cm.Choices
    volumes: np.ndarray
    utility: Utility
    means: np.ndarray
    random: np.ndarray
    nodes: np.ndarray
    mass: np.ndarray
    nests: str | None = None

    @property
    def labels(self) -> list[tuple[str, str]]:
        """Each parameter's block and term."""
        terms = list(zip(self.utility.blocks, self.utility.names, strict=True))
        tastes = ["outside" if terms[k] == ("outside", "Intercept") else terms[k][1] for k in self.random]
        nesting = [("nesting", self.nests)] if self.nests else []
        return [*(terms[k] for k in self.means), *(("random_sd", name) for name in tastes), *nesting]

    @property
    def variances(self) -> slice:
        """Where the variances are in θ."""
        return slice(len(self.means), len(self.means) + len(self.random))

    @property
    def row_periods(self) -> np.ndarray:
        return self.choices.market.areas["period"].to_numpy(object)[self.choices.area]

    def by_period(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows and the facilities of each period that has admissions."""
        market, rows = self.choices.market, self.row_periods
        sets = [(rows == period, (market.facility_periods == period) & (self.volumes > 0)) for period in market.periods]
        return [(np.flatnonzero(people), np.flatnonzero(sites)) for people, sites in sets if sites.any()]


@dataclass(frozen=True)
class MicroMoments:
    """Moment m is the mean of b[first[m]] · b[second[m]] over the admissions at which b[among[m]] is 1.

    `base(choices, pairs)` gives b for a slice or an index of the pairs, as columns × pairs.
    """

    names: tuple[str, ...]
    base: Callable[[cm.Choices, slice | np.ndarray], np.ndarray]
    first: np.ndarray
    second: np.ndarray
    among: np.ndarray

    def select(self, kept: Sequence[int]) -> MicroMoments:
        at = np.array(kept, dtype=int)
        names = tuple(self.names[m] for m in kept)
        return replace(self, names=names, first=self.first[at], second=self.second[at], among=self.among[at])

    def values(self, choices: cm.Choices) -> tuple[np.ndarray, np.ndarray]:
        """Each moment's value at each pair, and the base that they came from."""
        base = self.base(choices, slice(None))
        values = base[self.first]
        for row, column in zip(values, self.second, strict=True):
            row *= base[column]
        return values, base

    def means(self, choices: cm.Choices, patients: np.ndarray) -> np.ndarray:
        """The moments, given the patients of each pair."""
        if not self.names:
            return np.empty(0)
        gram = np.zeros(())
        for start in range(0, choices.size, 16_384):
            pairs = slice(start, start + 16_384)
            base = self.base(choices, pairs)
            gram = gram + (base * patients[pairs]) @ base.T
        return gram[self.first, self.second] / gram[self.among, self.among]


@dataclass(frozen=True)
class Evaluation:
    """The model at θ. `delta` has a value for each facility; the slopes are total derivatives, with a column for each
    parameter. `inverted` says whether δ reproduces the volumes."""

    theta: np.ndarray
    delta: np.ndarray
    moments: np.ndarray
    inverted: bool
    delta_slopes: np.ndarray
    moment_slopes: np.ndarray

    def delta_near(self, theta: np.ndarray) -> np.ndarray:
        """δ at other parameters, to first order."""
        return self.delta + self.delta_slopes @ (theta - self.theta)


def invert_shares(
    gap: Callable[[np.ndarray], np.ndarray],
    slopes: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    tolerance: float = 1e-11,
) -> Solution:
    """Solve gap(δ) = ln predicted - ln observed = 0 by Newton's method.

    Far from the answer shares are flat in δ and Newton's method stalls, so Berry's contraction brings it nearer.
    """
    delta = np.array(start, dtype=float)
    for contractions in (0, 20, 200):
        for _ in range(contractions):
            delta = delta - np.nan_to_num(gap(delta), posinf=10.0, neginf=-10.0)
        solution = solve_newton(gap, slopes, delta, tolerance, max_iterations=25)
        if solution.converged:
            break
    return solution
