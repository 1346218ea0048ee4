"""A random-coefficient logit as the adapter takes it, and what comes back.

    u_ijr = δ_j + Σ_k β_k x_ijk + Σ_q σ_q z_rq x_ijq + shock,      u_i0r = shock

The parameters θ are the βs, then the variances σ², then the nesting parameter if there are nests. Shares are smooth
in a variance at zero, where their derivative in σ vanishes. Given θ, δ is whatever reproduces the observed volumes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import caremarket as cm
from caremarket.choice import Utility
from caremarket.numerics import Solution, solve_newton

_BLOCK = 16_384  # pairs whose moments are worked out at a time


class Period(NamedTuple):
    """The rows of one period, and its facilities that have admissions."""

    rows: np.ndarray
    facilities: np.ndarray


@dataclass(frozen=True)
class ShareModel:
    """The people at risk, their utilities, and the volumes that they must reproduce.

    Attributes
    ----------
    volumes
        A number for each facility of the market. Those at zero must be in nobody's `choices`.
    means, random
        The columns of `utility` that have a β, and those that have a σ.
    nodes, mass
        The values of z (nodes × tastes), and their probabilities.
    nests
        The facility expression whose values are the nests.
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

    def with_sds(self, theta: np.ndarray) -> np.ndarray:
        """θ with standard deviations in place of its variances."""
        values = np.array(theta)
        values[self.variances] = np.sqrt(np.maximum(values[self.variances], 0))
        return values

    def sd_slopes(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of each element of `with_sds` in its parameter."""
        slopes = np.ones(len(theta))
        slopes[self.variances] = 0.5 / np.sqrt(theta[self.variances])
        return slopes

    @property
    def row_periods(self) -> np.ndarray:
        """Each row's period."""
        return self.choices.market.areas["period"].to_numpy(object)[self.choices.area]

    def by_period(self) -> list[Period]:
        """Each period that has admissions."""
        market = self.choices.market
        row_periods = self.row_periods
        found = []
        for period in market.periods:
            facilities = np.flatnonzero((market.facility_periods == period) & (self.volumes > 0))
            if len(facilities):
                found.append(Period(np.flatnonzero(row_periods == period), facilities))
        return found


@dataclass(frozen=True)
class LinearModel:
    """δ = terms'γ + absorbed effects + ξ, with E[instruments × ξ] = 0, for the facilities that have admissions.

    Attributes
    ----------
    design, terms
        The terms, and their values.
    instruments
        All of them, the exogenous terms too. Any weights are in these columns.
    absorb
        For each absorbed factor, the facilities' levels.
    clusters
        The facilities' clusters, or None for robust errors.
    """

    design: cm.Design
    terms: np.ndarray
    instruments: np.ndarray
    absorb: tuple[np.ndarray, ...]
    clusters: np.ndarray | None


@dataclass(frozen=True)
class MicroMoments:
    """Moment m is the mean of b[first[m]] · b[second[m]] over the people for whom b[among[m]] is 1.

    Attributes
    ----------
    base
        `base(choices, pairs)` gives b for the admitted, as columns × pairs, for a slice or an index of the pairs.
    outside_base
        Gives b for those who choose the outside option, as columns × rows. Without it, they are in no moment.
    """

    names: tuple[str, ...]
    base: Callable[[cm.Choices, slice | np.ndarray], np.ndarray]
    first: np.ndarray
    second: np.ndarray
    among: np.ndarray
    outside_base: Callable[[cm.Choices], np.ndarray] | None = None

    def products(self, base: np.ndarray) -> np.ndarray:
        """Each moment's values, from columns of b."""
        values = base[self.first]
        for row, column in zip(values, self.second, strict=True):
            row *= base[column]
        return values

    def means(self, choices: cm.Choices, patients: np.ndarray) -> np.ndarray:
        """The moments, given the patients of each pair."""
        if not self.names:
            return np.empty(0)
        gram = np.zeros(())
        for start in range(0, choices.size, _BLOCK):
            pairs = slice(start, start + _BLOCK)
            base = self.base(choices, pairs)
            gram = gram + (base * patients[pairs]) @ base.T
        if self.outside_base is not None:
            base = self.outside_base(choices)
            gram = gram + (base * (choices.weight - choices.sum_rows(patients))) @ base.T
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
