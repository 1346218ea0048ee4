"""The nested logit on ragged arrays, and its derivatives. Every nested Demand predicts through `NestedLogit`.

Patients choose whether to be admitted, then a nest, then a facility. σ₁ is the correlation within a nest and σ₂ that
among all facilities; the usual one-level model has σ₂ = 0. Let a = 1 / (1 - σ₁) and b = 1 / (1 - σ₂). Facility j has
the share c_j of its nest, h_j of the admitted, and p_j of everyone. Then

    E_kj = ∂ ln p_k / ∂u_j = a 1[k = j] - (a - b) c_j 1[same nest] - (b - 1) h_j - p_j
    ∂²p_k / ∂u_j ∂u_l = p_k (E_kj E_kl + ∂E_kj / ∂u_l)
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from caremarket.components.prediction import Prediction
from caremarket.market.choices import Choices
from caremarket.numerics.kernels import compiled, exp_negative, over_rows
from caremarket.numerics.memo import Memo

_PAIR_NESTS: Memo[np.ndarray] = Memo()


class _Nesting(NamedTuple):
    """The kernels' arguments: each pair's `facility` and `nest`, each row's `weight`, and the scales a and b."""

    facility: np.ndarray
    weight: np.ndarray
    nest: np.ndarray
    a: float
    b: float


class Shares(NamedTuple):
    """The shares c, h and p of each pair, and the consumer surplus of each row.

    `inclusive_value` is, for each pair, ln Σ exp(a u) over its nest. It is empty unless it was asked for.
    """

    in_nest: np.ndarray
    of_admitted: np.ndarray
    of_all: np.ndarray
    surplus: np.ndarray
    inclusive_value: np.ndarray


@compiled
def _fill_shares(
    start: int, stop: int, offsets: np.ndarray, model: _Nesting, n_nests: int, utility: np.ndarray, outside: bool,
    out: Shares,
) -> None:  # fmt: skip
    """Fill `out`. Each pair's p is written last, so c, h and p may be one array where only p is wanted."""
    _, _, nest, a, b = model
    c, h, p, surplus, inclusive_value = out
    top = np.full(n_nests, -np.inf)  # each nest's highest utility, which is subtracted against overflow
    total = np.zeros(n_nests)
    log_total = np.zeros(n_nests)
    nest_share = np.zeros(n_nests)
    present = np.empty(n_nests, dtype=np.uint64)  # the nests in the row's choice set
    for i in range(start, stop):
        first, last = np.uint64(offsets[i]), np.uint64(offsets[i + 1])  # unsigned indices let the loops vectorise
        n_present = 0
        invalid = False
        for j in range(first, last):
            n = np.uint64(nest[j])
            invalid |= not utility[j] < np.inf
            if top[n] == -np.inf and utility[j] > -np.inf:
                present[n_present] = n
                n_present += 1
            top[n] = utility[j] if utility[j] > top[n] else top[n]
        if invalid or n_present == 0:
            for j in range(first, last):
                c[j] = h[j] = p[j] = np.nan if invalid else 0.0
            surplus[i] = 0.0 if outside else -np.inf
            if invalid:
                surplus[i] = np.nan
                top[:] = -np.inf
            continue

        # The odds within each nest.
        best = -np.inf
        for k in range(n_present):
            n = present[k]
            total[n] = 0.0
            best = max(best, top[n])
        for j in range(first, last):
            c[j] = a * (utility[j] - top[np.uint64(nest[j])]) if utility[j] > -np.inf else -np.inf
        for j in range(first, last):
            c[j] = exp_negative(c[j])
        for j in range(first, last):
            total[np.uint64(nest[j])] += c[j]

        # The shares of the nests, and then the probability of admission.
        whole = 0.0
        for k in range(n_present):
            n = present[k]
            log_total[n] = np.log(total[n])
            nest_share[n] = np.exp(b * (top[n] - best) + b / a * log_total[n])
            whole += nest_share[n]
        access = best + np.log(whole) / b
        admitted = 1.0
        surplus[i] = access
        if outside:
            odds = exp_negative(-abs(access))  # of the less likely of admission and the outside option
            admitted = (1.0 if access > 0 else odds) / (1 + odds)
            surplus[i] = max(access, 0.0) + np.log1p(odds)

        if len(inclusive_value):
            for j in range(first, last):
                n = np.uint64(nest[j])
                inclusive_value[j] = a * top[n] + log_total[n] if top[n] > -np.inf else -np.inf
        for k in range(n_present):
            n = present[k]
            nest_share[n] /= whole
            total[n] = 1 / total[n]
            top[n] = -np.inf  # for the next row
        for j in range(first, last):
            n = np.uint64(nest[j])
            within = c[j] * total[n]
            c[j] = within
            h[j] = within * nest_share[n]
            p[j] = within * nest_share[n] * admitted


@compiled
def _slopes(
    start: int, stop: int, offsets: np.ndarray, model: _Nesting, at: Shares, gain: np.ndarray, size: int
) -> np.ndarray:
    """The slopes of the volumes: element [k, j] is Σ_i weight_i p_k E_kj gain_j."""
    facility, weight, nest, a, b = model
    c, h, p, _, _ = at
    out = np.zeros((size, size))
    for i in range(start, stop):
        for k in range(offsets[i], offsets[i + 1]):
            if p[k] != 0:
                for j in range(offsets[i], offsets[i + 1]):
                    e = a * (k == j) - (a - b) * c[j] * (nest[j] == nest[k]) - (b - 1) * h[j] - p[j]
                    out[facility[k], facility[j]] += weight[i] * p[k] * e * gain[j]
    return out


@compiled
def _curvature(
    start: int, stop: int, offsets: np.ndarray, model: _Nesting, at: Shares, margin: np.ndarray, owner: np.ndarray
) -> np.ndarray:
    """The curvature of profit: element [j, m] is Σ_i weight_i Σ_k margin_k ∂²p_k / ∂u_j ∂u_m, over j's owner's k."""
    facility, weight, nest, a, b = model
    c, h, p, _, _ = at
    out = np.zeros((len(owner), len(owner)))
    for i in range(start, stop):
        for j in range(offsets[i], offsets[i + 1]):
            for k in range(offsets[i], offsets[i + 1]):
                if owner[facility[k]] != owner[facility[j]] or p[k] == 0 or p[j] == 0:
                    continue
                scale = weight[i] * margin[facility[k]] * p[k]
                nested = (a - b) * c[j] * (nest[j] == nest[k])
                e_kj = a * (k == j) - nested - (b - 1) * h[j] - p[j]
                for m in range(offsets[i], offsets[i + 1]):
                    beside = c[m] * (nest[m] == nest[j])
                    log_h = a * (j == m) - (a - b) * beside - b * h[m]
                    e_km = a * (k == m) - (a - b) * c[m] * (nest[m] == nest[k]) - (b - 1) * h[m] - p[m]
                    bend = nested * a * ((j == m) - beside) + (b - 1) * h[j] * log_h + p[j] * (log_h + h[m] - p[m])
                    out[facility[j], facility[m]] += scale * (e_kj * e_km - bend)
    return out


def _kernel_arguments(model: NestedLogit) -> _Nesting:
    choices = model.choices
    a = 1 / (1 - float(model.sigma1))
    b = 1 / (1 - float(model.sigma2))
    return _Nesting(choices.facility, np.array(choices.weight), model.pair_nests(), a, b)


def _filled(model: NestedLogit, utility: np.ndarray, out: Shares) -> Shares:
    choices = model.choices
    nesting = _kernel_arguments(model)
    n_nests = int(nesting.nest.max(initial=0)) + 1
    utility = np.ascontiguousarray(utility, dtype=float)
    over_rows(_fill_shares, choices.offsets, nesting, n_nests, utility, choices.has_outside, out)
    return out


def nested_shares(model: NestedLogit, utility: np.ndarray, inclusive_values: bool = False) -> Shares:
    """The shares at every level of the model, given each pair's utility."""
    choices = model.choices
    in_nest, of_admitted, of_all = np.empty((3, choices.size))
    inclusive_value = np.full(choices.size if inclusive_values else 0, -np.inf)
    return _filled(model, utility, Shares(in_nest, of_admitted, of_all, np.empty(choices.n_rows), inclusive_value))


def _facility_nests(choices: Choices, nest: str | None) -> np.ndarray:
    codes = np.zeros(choices.n_facilities, dtype=np.int32)
    if nest is not None:
        labels = choices.market.facility_scope(choices.offered).labels(nest)
        codes[choices.offered] = pd.factorize(labels)[0]
    return codes


@dataclass(frozen=True)
class NestedLogit:
    """Nested logit probabilities and their exact derivatives, at any utilities.

    Parameters
    ----------
    choices
        The rows and their choice sets. An outside option, if there is one, has utility 0 and a nest of its own.
    nest
        An expression in facility variables, whose values are the nests. With None, all facilities form one nest.
    sigma1
        The nesting parameter within a nest, under 1. It is 0 in a plain logit.
    sigma2
        The nesting parameter among all facilities, under 1. It is 0 in the usual one-level model.

    Examples
    --------
    >>> from caremarket.testing import simulate_market
    >>> choices = simulate_market().market().choices()
    >>> model = NestedLogit(choices, nest=None, sigma1=0.5)
    >>> float(model.predict(np.zeros(choices.size)).probability[0])
    0.125
    """

    choices: Choices
    nest: str | None
    sigma1: float = 0.0
    sigma2: float = 0.0

    def pair_nests(self) -> np.ndarray:
        """The nest of each pair, as a code counted from 0."""
        choices = self.choices
        return _PAIR_NESTS.get(choices, lambda: _facility_nests(choices, self.nest)[choices.facility], self.nest)

    def predict(self, utility: np.ndarray) -> Prediction:
        """The choice probabilities and consumer surplus, given each pair's utility. -inf removes an alternative."""
        p = np.empty(self.choices.size)
        surplus = np.empty(self.choices.n_rows)
        _filled(self, utility, Shares(p, p, p, surplus, np.empty(0)))
        return Prediction(p, surplus)

    def slopes(self, utility: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The derivatives of the volumes: element [k, j] is the change in k's when j's pairs alone gain in utility.

        Parameters
        ----------
        utility
            Each pair's utility, at which the derivative is taken.
        gain
            Each pair's gain in utility. Ones give a Demand's `jacobian`.
        """
        choices = self.choices
        nesting = _kernel_arguments(self)
        shares = nested_shares(self, utility)
        if choices.size**2 < choices.n_rows * choices.n_facilities**2:
            # The choice sets link fewer pairs of facilities than the matrix has elements, so a loop over them is best.
            gain = np.ascontiguousarray(gain, dtype=float)
            return over_rows(_slopes, choices.offsets, nesting, shares, gain, choices.n_facilities, most=2)

        # The same sum over E_kj, as matrix products.
        a, b = nesting.a, nesting.b
        p = shares.of_all
        nests = _facility_nests(choices, self.nest)
        across_nests = p if b == 1 else (b - 1) * shares.of_admitted + p
        matrix = choices.cross(p, shares.in_nest * gain)
        matrix *= nests[:, None] == nests
        matrix *= b - a
        matrix -= choices.cross(p, across_nests * gain)
        matrix[np.diag_indices(len(matrix))] += a * choices.volumes(p * gain)
        return matrix

    def curvature(self, utility: np.ndarray, margin: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The second derivatives of the owners' profits, as `Demand.curvature` defines them.

        Parameters
        ----------
        utility
            Each pair's utility, at which the derivative is taken.
        margin, owner
            Each facility's margin, and the code of its owner.
        """
        shares = nested_shares(self, utility)
        firms = np.array(margin, float), np.array(owner, np.int64)
        return over_rows(_curvature, self.choices.offsets, _kernel_arguments(self), shares, *firms, most=2)
