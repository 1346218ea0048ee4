"""The likelihood of the outcomes given the choices, without latent variables.

The outcome's shock has variance 1 and correlation r_k with option k's choice shock. Given a choice, those shocks have
mean M and a covariance close to diag(s) + bb'. Taking the outcome's shock to be normal with the moments that follow,

    P(event | choice) = Φ((x'γ + a_c + r'M) / √(1 + Σ_k r_k² (s_k - 1) + (r'b)²)).

A linear outcome has the same mean and a constant variance. Without r this is the plain probit. The parameters are the
coefficients (patients' terms, then classes), the units' own effects a, and r.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

import caremarket as cm
from caremarket.choice import ProbitLikelihood, log_normal_cdf
from caremarket.numerics import compiled, over_rows
from caremarket_plugins.quality.sample import Sample

_BLOCK = 256  # observations; single-precision sums run no further than this
_CASE_COST = 10  # the work of a case, in slots
_DENSE_ROWS = 4096  # observations made dense at a time, which bounds the memory of the information matrix


class Parameters(NamedTuple):
    """The likelihood's arguments, or its gradient in each: the coefficients, the units' own effects, and r."""

    fixed: np.ndarray
    own: np.ndarray
    r: np.ndarray


class _Shocks(NamedTuple):
    """Observation i is one choice by one patient type. It owns the slots `slots[i]` to `slots[i + 1]`.

    Each slot is an option, with its `shock`'s position in r, and three `moments`: M, s - 1 and b. The observations from
    one of `blocks` to the next have the same options.
    """

    blocks: np.ndarray
    slots: np.ndarray
    shock: np.ndarray
    moments: np.ndarray


class _Cases(NamedTuple):
    """Observation i has the cases `offsets[i]` to `offsets[i + 1]`. The kernel writes each one's `curvature`."""

    offsets: np.ndarray
    x: np.ndarray
    unit: np.ndarray
    y: np.ndarray
    patients: np.ndarray
    linear: bool
    curvature: np.ndarray


@compiled
def _evaluate(start: int, stop: int, work: np.ndarray, shocks: _Shocks, data: _Cases, at: Parameters) -> np.ndarray:
    """The gradient and then the value. Here `at.fixed` has the patients' terms alone, and `at.own` includes classes."""
    blocks, slots, shock, moments = shocks
    cases, x, unit, y, count, linear, curvature = data
    slopes, effects, r = at
    K = len(slopes)
    first_r = K + len(effects)
    out = np.zeros(first_r + len(r) + 1)
    value = 0.0
    near = np.empty(len(r), np.float32)  # the r of the block's options
    direct = np.empty(len(r), np.float32)  # the gradient in those is direct + near * squared
    squared = np.empty(len(r), np.float32)
    for block in range(start, stop):
        options = shock[slots[blocks[block]] : slots[blocks[block] + 1]]
        n = len(options)
        for k in range(n):
            near[k] = r[options[k]]
            direct[k] = squared[k] = 0
        for i in range(blocks[block], blocks[block + 1]):
            mean, lost, factor = moments[0, slots[i] :], moments[1, slots[i] :], moments[2, slots[i] :]
            shift = narrowing = shared = np.float32(0)  # r'M, Σ r² (s - 1) and r'b
            for k in range(n):
                shift += near[k] * mean[k]
                narrowing += near[k] * near[k] * lost[k]
                shared += near[k] * factor[k]
            precision = 1.0 if linear else 1 / (1.0 + narrowing + shared * shared)
            root = np.sqrt(precision)
            by_shift = by_variance = 0.0
            for c in range(cases[i], cases[i + 1]):
                index = effects[unit[c]] + shift
                for k in range(K):
                    index += x[c, k] * slopes[k]
                if linear:
                    score = count[c] * (y[c] - index)
                    value -= score * (y[c] - index) / 2
                    curvature[c] = count[c]
                else:
                    sign = (2 * y[c] - 1) * root
                    height, ratio = log_normal_cdf(sign * index)
                    score = count[c] * ratio * sign
                    value += count[c] * height
                    curvature[c] = count[c] * ratio * (ratio + sign * index) * precision
                    by_variance -= score * index * precision
                by_shift += score
                out[K + unit[c]] += score
                for k in range(K):
                    out[k] += score * x[c, k]
            on_mean = np.float32(by_shift)
            on_lost = np.float32(by_variance)
            on_factor = np.float32(by_variance * shared)
            for k in range(n):
                direct[k] += on_mean * mean[k] + on_factor * factor[k]
                squared[k] += on_lost * lost[k]
        for k in range(n):
            out[first_r + options[k]] += direct[k] + near[k] * squared[k]
    out[-1] = value
    return out


class Outcomes:
    """The plain probit's likelihood; `condition_on` adds the choices.

    Terms are centred, and all but the 0/1 ones are divided by two standard deviations. A linear outcome is centred, and
    divided by `spread`, its residual standard deviation within facilities.

    Attributes
    ----------
    classes
        Units × classes: the share of each unit's admissions that is in each class.
    shock_of
        For each facility, and last for the outside option, its position in r; -1 if it has none.
    cases
        Where each observation's cases begin, and where the last one's end.
    curvature
        Minus each case's second derivative in its index, at the last call.
    """

    def __init__(self, sample: Sample, classes: Sequence[str], linear: bool) -> None:
        self.sample = sample
        self.linear = linear
        weight = sample.count / sample.count.sum()
        self.centre = weight @ sample.x
        self.centre[0] = 0  # the constant
        binary = np.isin(sample.x, (0, 1)).all(axis=0)
        self.scale = np.where(binary, 1.0, 2 * np.sqrt(weight @ (sample.x - self.centre) ** 2))
        self.x = np.ascontiguousarray((sample.x - self.centre) / self.scale)
        self.at_unit = sparse.csr_array((np.ones(len(weight)), (sample.unit, np.arange(len(weight)))))
        self.level = float(weight @ sample.y) if linear else 0.0
        self.spread = self._residual_sd() if linear else 1.0
        self.y = (sample.y - self.level) / self.spread

        self.class_names: list[str] = []
        self.classes = np.empty((sample.n_units, 0))
        for variable in classes:
            levels, admissions = sample.admissions(variable)
            self.class_names += [f"{variable}[{level}]" for level in levels]
            self.classes = np.hstack([self.classes, admissions / admissions.sum(axis=1, keepdims=True)])
        self.n_fixed = self.x.shape[1] + len(self.class_names)

        self.cases = np.append(np.flatnonzero(np.diff(sample.key, prepend=-1)), len(weight))
        self.curvature = np.empty(len(weight))
        self._data = _Cases(self.cases, self.x, sample.unit, self.y, sample.count, linear, self.curvature)
        self.n_shocks = 0
        self.shock_of = np.full(len(sample.unit_of) + 1, -1, dtype=np.int32)
        self._shocks = _Shocks(
            blocks=np.arange(len(self.cases)),
            slots=np.zeros(len(self.cases), dtype=np.int64),
            shock=np.empty(0, dtype=np.int32),
            moments=np.empty((3, 0), dtype=np.float32),
        )
        self._work = _CASE_COST * self.cases

    def _residual_sd(self) -> float:
        """The outcome's residual standard deviation, from least squares with facility fixed effects."""
        sample = self.sample
        data = np.column_stack([sample.y, self.x[:, 1:]])
        means = self.at_unit @ (data * sample.count[:, None]) / (self.at_unit @ sample.count)[:, None]
        data = (data - means[sample.unit]) * np.sqrt(sample.count)[:, None]
        residual = data[:, 0] - data[:, 1:] @ np.linalg.lstsq(data[:, 1:], data[:, 0])[0]
        spare = sample.count.sum() - sample.n_units - data.shape[1] + 1
        if spare <= 0 or not residual @ residual > 1e-12 * (sample.count @ (sample.y - sample.y.mean()) ** 2):
            raise cm.InputError("The covariates and the facilities fit the outcome exactly. Remove the term that does.")
        return float(np.sqrt(residual @ residual / spare))

    def condition_on(self, choice: ProbitLikelihood, parameters: np.ndarray) -> None:
        """Condition the likelihood on the choices, given the choice equation's parameters.

        The sample's `key` must be the pair chosen. Each facility has one r, and the outside option's is last.
        """
        choices = choice.problem.choices
        ids, codes = np.unique(choices.market.facility_ids[choices.offered], return_inverse=True)
        self.shock_of[:-1][choices.offered] = codes
        self.shock_of[-1] = len(ids) if choices.has_outside else -1
        self.n_shocks = len(ids) + choices.has_outside
        admitted = choice.pair >= 0
        kept = np.repeat(admitted, choice.sizes)
        given = choice.shocks(parameters)
        moments = np.array([part[kept] for part in (given.mean, given.variance - 1, given.factors[0])], np.float32)
        shock = self.shock_of[choice.option[kept]]
        slots = np.concatenate([[0], np.cumsum(choice.sizes[admitted])])
        sets = [shock[first:last].tobytes() for first, last in pairwise(slots)]
        starts = [i for i in range(len(sets)) if i % _BLOCK == 0 or sets[i] != sets[i - 1]]
        self._shocks = _Shocks(np.array([*starts, len(sets)]), slots, shock, moments)
        self._work = (slots + _CASE_COST * self.cases)[self._shocks.blocks]

    def __call__(self, fixed: np.ndarray, own: np.ndarray, r: np.ndarray) -> tuple[float, Parameters]:
        """The log-likelihood, and its gradient in each argument."""
        K = self.x.shape[1]
        at = Parameters(fixed[:K], own + self.classes @ fixed[K:], r)
        out = over_rows(_evaluate, self._work, self._shocks, self._data, at, cost=0.04, most=8)
        by_unit = out[K : K + len(own)]
        return out[-1], Parameters(np.concatenate([out[:K], by_unit @ self.classes]), by_unit, out[K + len(own) : -1])

    def mean_shocks(self) -> sparse.csr_array:
        """The conditional means M of the choice shocks, as observations × shocks."""
        _, slots, shock, moments = self._shocks
        return sparse.csr_array((moments[0], shock, slots), shape=(len(slots) - 1, self.n_shocks))

    def information(self, weight: np.ndarray) -> np.ndarray:
        """Σ weight z z' over the cases, where z is the derivative of x'γ + a_c + r'M in all the parameters."""
        K, n = self.x.shape[1], self.sample.n_units
        terms = sparse.hstack([sparse.csr_array(self.x), self.at_unit.T], "csr")
        by_observation = sparse.csr_array((weight, np.arange(len(weight)), self.cases))
        summed = by_observation @ terms
        total = by_observation.sum(axis=1)
        means = self.mean_shocks()
        link = np.zeros((K + n, self.n_shocks))
        square = np.zeros((self.n_shocks,) * 2)
        n_rows = len(total) if self.n_shocks else 0
        for first in range(0, n_rows, _DENSE_ROWS):
            rows = slice(first, first + _DENSE_ROWS)
            block = means[rows].toarray().astype(float)
            link += summed[rows].T @ block
            square += block.T @ (block * total[rows, None])
        own = (terms.T @ (sparse.diags_array(weight) @ terms)).toarray()
        chain = linalg.block_diag(np.eye(K), np.hstack([self.classes, np.eye(n)]), np.eye(self.n_shocks))
        return chain.T @ np.block([[own, link], [link.T, square]]) @ chain
