"""A random-coefficients logit as the adapter takes it, and the result of evaluating it.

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

_BLOCK = 16_384  # pairs whose moments are computed at a time, which bounds the memory


class Period(NamedTuple):
    """The rows of one period, and its facilities that have admissions."""

    rows: np.ndarray
    facilities: np.ndarray


@dataclass(frozen=True)
class ShareModel:
    """A random-coefficients logit with an outside option, and the volumes that it must reproduce.

    Its parameters θ are the coefficients β, then the variances σ² of the random coefficients, and last the nesting
    parameter if there are nests.

    Parameters
    ----------
    choices
        The population at risk and their choice sets, with an outside option.
    volumes
        The observed admissions of each facility of the market. Those at zero must be in no choice set.
    utility
        The terms of utility that differ between patients.
    means, random
        The columns of `utility` that have a coefficient β, and those that have a random coefficient.
    nodes, mass
        The integration nodes (nodes × random coefficients) of the standard normals, and their probabilities.
    nests
        An expression in facility variables, whose values are the nests.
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
        """The block and the term of each parameter, as in a table of estimates."""
        terms = list(zip(self.utility.blocks, self.utility.names, strict=True))
        labels = [terms[k] for k in self.means]
        for k in self.random:
            is_outside_constant = terms[k] == ("outside", "Intercept")
            labels.append(("random_sd", "outside" if is_outside_constant else terms[k][1]))
        if self.nests:
            labels.append(("nesting", self.nests))
        return labels

    @property
    def variances(self) -> slice:
        """The positions of the random coefficients' variances in θ."""
        return slice(len(self.means), len(self.means) + len(self.random))

    def with_sds(self, theta: np.ndarray) -> np.ndarray:
        """A copy of the parameters `theta`, with standard deviations in place of the variances."""
        values = np.array(theta)
        values[self.variances] = np.sqrt(np.maximum(values[self.variances], 0))
        return values

    def sd_slopes(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of each element of `with_sds(theta)` in its parameter, for the delta method."""
        slopes = np.ones(len(theta))
        slopes[self.variances] = 0.5 / np.sqrt(theta[self.variances])
        return slopes

    @property
    def row_periods(self) -> np.ndarray:
        """The period of each row of `choices`."""
        return self.choices.market.areas["period"].to_numpy(object)[self.choices.area]

    def by_period(self) -> list[Period]:
        """The periods that have admissions, which are pyblp's markets.

        Returns
        -------
        list
            For each period, a named pair: its `rows` of `choices`, and its `facilities` that have admissions.
        """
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
    """The linear model of mean utility: δ = terms'γ + absorbed fixed effects + ξ, with E[instruments × ξ] = 0.

    Every array has a row for each facility that has admissions, in the market's order.

    Parameters
    ----------
    design, terms
        The facility characteristics, and their values.
    instruments
        All the instruments, the exogenous terms included. Any weights are multiplied into these columns.
    absorb
        For each variable whose fixed effects are absorbed, the facilities' values of it.
    clusters
        The cluster of each facility, or None for robust standard errors.
    """

    design: cm.Design
    terms: np.ndarray
    instruments: np.ndarray
    absorb: tuple[np.ndarray, ...]
    clusters: np.ndarray | None


@dataclass(frozen=True)
class MicroMoments:
    """Micro moments: means of products of some base variables b, each over a group of people.

    Moment m is the mean of b[first[m]] · b[second[m]] over the people for whom b[among[m]] is 1.

    Parameters
    ----------
    names
        The name of each moment.
    base
        `base(choices, pairs)` gives b for admitted patients, as variables × pairs, for a slice or an index of the
        pairs.
    first, second, among
        For each moment, the positions in b of its two factors and of its group's indicator.
    outside_base
        `outside_base(choices)` gives b for those who choose the outside option, as variables × rows. Without it, they
        are in no moment.
    """

    names: tuple[str, ...]
    base: Callable[[cm.Choices, slice | np.ndarray], np.ndarray]
    first: np.ndarray
    second: np.ndarray
    among: np.ndarray
    outside_base: Callable[[cm.Choices], np.ndarray] | None = None

    def products(self, base: np.ndarray) -> np.ndarray:
        """The product that each moment averages (moments × pairs), from the `base` variables (variables × pairs)."""
        values = base[self.first]
        for row, column in zip(values, self.second, strict=True):
            row *= base[column]
        return values

    def means(self, choices: cm.Choices, patients: np.ndarray) -> np.ndarray:
        """The value of each moment.

        Parameters
        ----------
        choices
            The population at risk.
        patients
            The observed or predicted patients of each pair. The rest of each row chose the outside option.
        """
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
    """A ShareModel solved at some parameters.

    Parameters
    ----------
    theta
        The parameters θ.
    delta
        The mean utility of each facility.
    moments
        The model's micro moments.
    inverted
        Whether `delta` reproduces the observed volumes.
    delta_slopes, moment_slopes
        The total derivatives of `delta` and `moments`, with a column for each parameter.
    """

    theta: np.ndarray
    delta: np.ndarray
    moments: np.ndarray
    inverted: bool
    delta_slopes: np.ndarray
    moment_slopes: np.ndarray

    def delta_near(self, theta: np.ndarray) -> np.ndarray:
        """The mean utilities at other parameters `theta`, to first order."""
        return self.delta + self.delta_slopes @ (theta - self.theta)


def invert_shares(
    gap: Callable[[np.ndarray], np.ndarray],
    slopes: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    tolerance: float = 1e-11,
) -> Solution:
    """Find the mean utilities δ that reproduce the observed shares, by Newton's method.

    Far from the solution shares are flat in δ and Newton's method stalls, so Berry's contraction brings it nearer.

    Parameters
    ----------
    gap
        `gap(delta)` is ln predicted - ln observed, for each facility.
    slopes
        `slopes(delta)` is the Jacobian of `gap`. It is called only after `gap`, at the same δ.
    start
        Starting values of δ.
    tolerance
        The largest gap that counts as a solution.

    Returns
    -------
    Solution
        Its `x` is δ. Check `converged`, since no δ may reproduce the shares.
    """
    delta = np.array(start, dtype=float)
    for contractions in (0, 20, 200):
        for _ in range(contractions):
            delta = delta - np.nan_to_num(gap(delta), posinf=10.0, neginf=-10.0)
        solution = solve_newton(gap, slopes, delta, tolerance, max_iterations=25)
        if solution.converged:
            break
    return solution
