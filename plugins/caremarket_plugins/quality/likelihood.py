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

import numpy as np
from scipy import linalg, sparse

import caremarket as cm
from caremarket.choice import ProbitLikelihood, log_normal_cdf
from caremarket.numerics import compiled, over_rows
from caremarket_plugins.quality.sample import Sample

_BLOCK = 256  # observations; single-precision sums run no further than this


@compiled
def _evaluate(
    start: int, stop: int, work: np.ndarray, blocks: np.ndarray, slots: np.ndarray, shock: np.ndarray,
    moments: np.ndarray, cases: np.ndarray, x: np.ndarray, unit: np.ndarray, y: np.ndarray, count: np.ndarray,
    linear: bool, slopes: np.ndarray, effects: np.ndarray, r: np.ndarray, curvature: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The gradient and then the value. The observations of a block have the same options."""
    K, first_r = len(slopes), len(slopes) + len(effects)
    out, value = np.zeros(first_r + len(r) + 1), 0.0
    near, direct, squared = np.empty(len(r), np.float32), np.empty(len(r), np.float32), np.empty(len(r), np.float32)
    for block in range(start, stop):
        options = shock[slots[blocks[block]] : slots[blocks[block] + 1]]
        n = len(options)
        for k in range(n):
            near[k], direct[k], squared[k] = r[options[k]], 0, 0
        for i in range(blocks[block], blocks[block + 1]):
            mean, lost, factor = moments[0, slots[i] :], moments[1, slots[i] :], moments[2, slots[i] :]
            shift, narrowing, shared = np.float32(0), np.float32(0), np.float32(0)
            for k in range(n):
                shift += near[k] * mean[k]
                narrowing += near[k] * near[k] * lost[k]
                shared += near[k] * factor[k]
            precision = 1.0 if linear else 1 / (1.0 + narrowing + shared * shared)
            root, by_shift, by_variance = np.sqrt(precision), 0.0, 0.0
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
            on_mean, on_lost, on_factor = (
                np.float32(by_shift),
                np.float32(by_variance),
                np.float32(by_variance * shared),
            )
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
    """

    def __init__(self, sample: Sample, classes: Sequence[str], linear: bool) -> None:
        self.sample, self.linear = sample, linear
        weight = sample.count / sample.count.sum()
        self.centre = (weight @ sample.x) * (np.arange(sample.x.shape[1]) > 0)
        binary = np.isin(sample.x, (0, 1)).all(axis=0)
        self.scale = np.where(binary, 1.0, 2 * np.sqrt(weight @ (sample.x - self.centre) ** 2))
        self.x = np.ascontiguousarray((sample.x - self.centre) / self.scale)
        self.at_unit = sparse.csr_array((np.ones(len(weight)), (sample.unit, np.arange(len(weight)))))
        self.level, self.spread = (float(weight @ sample.y), self._residual_sd()) if linear else (0.0, 1.0)
        self.y = (sample.y - self.level) / self.spread
        self.class_names: list[str] = []
        self.classes = np.empty((sample.n_units, 0))
        for variable in classes:
            levels, admissions = sample.admissions(variable)
            self.class_names += [f"{variable}[{level}]" for level in levels]
            self.classes = np.hstack([self.classes, admissions / admissions.sum(axis=1, keepdims=True)])
        self.n_fixed, self.n_shocks = self.x.shape[1] + len(self.class_names), 0
        self.shock_of = np.full(len(sample.unit_of) + 1, -1, dtype=np.int32)
        self.cases = np.append(np.flatnonzero(np.diff(sample.key, prepend=-1)), len(weight))
        self.slots, self.blocks = np.zeros(len(self.cases), dtype=np.int64), np.arange(len(self.cases))
        self.shock, self.moments = np.empty(0, dtype=np.int32), np.empty((3, 0), dtype=np.float32)
        self.curvature = np.empty(len(weight))
        self._work = 10 * self.cases

    def _residual_sd(self) -> float:
        sample = self.sample
        data = np.column_stack([sample.y, self.x[:, 1:]])
        means = self.at_unit @ (data * sample.count[:, None]) / (self.at_unit @ sample.count)[:, None]
        data = (data - means[sample.unit]) * np.sqrt(sample.count)[:, None]
        residual = data[:, 0] - data[:, 1:] @ np.linalg.lstsq(data[:, 1:], data[:, 0])[0]
        spare = sample.count.sum() - sample.n_units - data.shape[1] + 1
        if spare <= 0 or not residual @ residual > 1e-12 * (sample.count @ (sample.y - sample.y.mean()) ** 2):
            raise cm.InputError("The outcome's terms and the facilities explain it exactly. Remove the term that does.")
        return float(np.sqrt(residual @ residual / spare))

    def condition_on(self, choice: ProbitLikelihood, parameters: np.ndarray) -> None:
        """The sample's `key` must be the pair chosen. A facility has one r; the outside option's is last."""
        choices = choice.problem.choices
        ids, codes = np.unique(choices.market.facility_ids[choices.offered], return_inverse=True)
        self.shock_of[:-1][choices.offered], self.shock_of[-1] = codes, len(ids) if choices.has_outside else -1
        self.n_shocks = len(ids) + choices.has_outside
        admitted = choice.pair >= 0
        kept, shocks = np.repeat(admitted, choice.sizes), choice.shocks(parameters)
        self.moments = np.array(
            [part[kept] for part in (shocks.mean, shocks.variance - 1, shocks.factors[0])], np.float32
        )
        self.shock = self.shock_of[choice.option[kept]]
        self.slots = np.concatenate([[0], np.cumsum(choice.sizes[admitted])])
        sets = [self.shock[first:last].tobytes() for first, last in pairwise(self.slots)]
        starts = [i for i in range(len(sets)) if i % _BLOCK == 0 or sets[i] != sets[i - 1]]
        self.blocks = np.array([*starts, len(sets)])
        self._work = (self.slots + 10 * self.cases)[self.blocks]

    def __call__(self, fixed: np.ndarray, own: np.ndarray, r: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """The log-likelihood, and its gradient in each argument."""
        K, sample = self.x.shape[1], self.sample
        choices = self.blocks, self.slots, self.shock, self.moments, self.cases
        cases = self.x, sample.unit, self.y, sample.count, self.linear
        parameters = fixed[:K], own + self.classes @ fixed[K:], r
        out = over_rows(_evaluate, self._work, *choices, *cases, *parameters, self.curvature, cost=0.04, most=8)
        by_unit = out[K : K + len(own)]
        return out[-1], [np.concatenate([out[:K], by_unit @ self.classes]), by_unit, out[K + len(own) : -1]]

    def mean_shocks(self) -> sparse.csr_array:
        """M, as observations × shocks."""
        shape = (len(self.slots) - 1, self.n_shocks)
        return sparse.csr_array((self.moments[0], self.shock, self.slots), shape=shape)

    def information(self, weight: np.ndarray) -> np.ndarray:
        """Σ weight z z' over the cases, where z is the derivative of x'γ + a_c + r'M in all the parameters."""
        K, n = self.x.shape[1], self.sample.n_units
        terms = sparse.hstack([sparse.csr_array(self.x), self.at_unit.T], "csr")
        by_observation = sparse.csr_array((weight, np.arange(len(weight)), self.cases))
        summed, total, means = by_observation @ terms, by_observation.sum(axis=1), self.mean_shocks()
        link, square = np.zeros((K + n, self.n_shocks)), np.zeros((self.n_shocks,) * 2)
        for first in range(0, len(total) if self.n_shocks else 0, 4096):
            rows = slice(first, first + 4096)
            block = means[rows].toarray().astype(float)
            link += summed[rows].T @ block
            square += block.T @ (block * total[rows, None])
        own = (terms.T @ (sparse.diags_array(weight) @ terms)).toarray()
        chain = linalg.block_diag(np.eye(K), np.hstack([self.classes, np.eye(n)]), np.eye(self.n_shocks))
        return chain.T @ np.block([[own, link], [link.T, square]]) @ chain
