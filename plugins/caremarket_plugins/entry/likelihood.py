"""The likelihood of entry at given beliefs.

A candidate's effect, less the typical one, is N(m, s²). One that entered shows it as d, with sampling variance v, so
given d it is N(m + k (d - m), k v), where k = s² / (s² + v). With markup M, fixed cost F and volume V(effect):

    entered       N(d; m, s² + v) · E[Φ(M V - F) | d]
    stayed out    E[1 - Φ(M V - F)]

So m and s are those of all candidates, and not of the entrants. Each candidate's term depends on the parameters only
through its four *indices* M, F, m and s. Without facility fixed effects there are two, and this is a probit.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

import caremarket as cm
from caremarket.numerics import Maximum, check_rank, maximise_newton
from caremarket_plugins.entry.fixed_effects import LOG_MASS, NODES, Beliefs, Curve, Types


class ObservedEffects(NamedTuple):
    """For each candidate: whether its effect is `known`, d (or else its reference), v, and its curve."""

    known: np.ndarray
    residual: np.ndarray
    variance: np.ndarray
    curve: Curve


class Parts(NamedTuple):
    """For each candidate, its log-likelihood, the derivatives of that in its indices, and its types' log-posterior."""

    value: np.ndarray
    scores: np.ndarray
    posterior: np.ndarray


class _Decision(NamedTuple):
    """The log-probability of the observed decision, its derivative in each type's profit, and their log-posterior."""

    value: np.ndarray
    by_profit: np.ndarray
    posterior: np.ndarray


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of entry. `designs` turn parameters into indices, and `volumes` are at the reference effects."""

    entered: np.ndarray
    designs: tuple[np.ndarray, ...]
    volumes: np.ndarray
    observed: ObservedEffects | None

    def indices(self, parameters: np.ndarray) -> np.ndarray:
        """The indices in rows: M and F, and with facility fixed effects also m and s."""
        blocks = np.split(parameters, np.cumsum([design.shape[1] for design in self.designs])[:-1])
        return np.array([design @ block for design, block in zip(self.designs, blocks, strict=True)])

    def parts(self, indices: np.ndarray) -> Parts:
        """Each candidate's term of the likelihood. Arrays have candidates in rows and types in columns."""
        markup, fixed = indices[:2, :, None]
        if self.observed is None:
            decision = self._decision(markup, fixed, self.volumes[:, None], log_prior=np.zeros(1))
            by_markup = (decision.by_profit * self.volumes[:, None]).sum(axis=1)
            scores = np.array([by_markup, -decision.by_profit.sum(axis=1)])
            return Parts(decision.value[:, 0], scores, decision.posterior)

        mean, sd = indices[2:, :, None]
        curve = self.observed.curve
        known = self.observed.known[:, None]
        variance = self.observed.variance[:, None]
        gap = mean - self.observed.residual[:, None]  # m - d
        total_variance = sd**2 + variance
        prior_weight = np.where(known, variance / total_variance, 1.0)  # 1 - k
        effect = prior_weight * gap + sd * np.sqrt(prior_weight) * NODES  # given d, and measured from d
        volume = self.volumes[:, None] * np.exp(curve.gain(effect))
        decision = self._decision(markup, fixed, volume, LOG_MASS)

        # m and s move the decision through the types' effects...
        by_effect = decision.by_profit * markup * volume * curve.rate(effect)
        effect_by_sd = prior_weight**1.5 * NODES - known * 2 * sd * prior_weight * gap / total_variance
        # ...and, for an entrant, the density N(d; m, s² + v).
        log_density = np.where(known, -(np.log(2 * np.pi * total_variance) + gap**2 / total_variance) / 2, 0.0)
        density_by_mean = np.where(known, -gap / total_variance, 0.0)
        density_by_sd = known * sd * (gap**2 / total_variance - 1) / total_variance

        by_markup = (decision.by_profit * volume).sum(axis=1)
        by_fixed = -decision.by_profit.sum(axis=1)
        by_mean = (by_effect * prior_weight).sum(axis=1) + density_by_mean[:, 0]
        by_sd = (by_effect * effect_by_sd).sum(axis=1) + density_by_sd[:, 0]
        value = (decision.value + log_density)[:, 0]
        return Parts(value, np.array([by_markup, by_fixed, by_mean, by_sd]), decision.posterior)

    def _decision(self, markup: np.ndarray, fixed: np.ndarray, volume: np.ndarray, log_prior: np.ndarray) -> _Decision:
        sign = np.where(self.entered, 1.0, -1.0)[:, None]
        index = sign * (markup * volume - fixed)
        joint = log_prior + special.log_ndtr(index)
        value = joint.max(axis=1, keepdims=True)
        value += np.log(np.exp(joint - value).sum(axis=1, keepdims=True))
        by_profit = sign * np.exp(log_prior - value - index**2 / 2) / np.sqrt(2 * np.pi)
        return _Decision(value, by_profit, joint - value)

    def types(self, indices: np.ndarray, posterior: np.ndarray) -> Types:
        if self.observed is None:
            return Types.known(len(self.entered))
        return types_of(
            self.observed.known, indices[2] - self.observed.residual, indices[3], posterior, self.observed.curve
        )

    def beliefs(self, indices: np.ndarray, posterior: np.ndarray) -> Beliefs:
        return self.types(indices, posterior).beliefs(indices[0] * self.volumes, indices[1])

    def total(self, scores: np.ndarray) -> np.ndarray:
        """The derivatives in the parameters, from those in the indices (indices × candidates × ...)."""
        return np.concatenate([design.T @ part for design, part in zip(self.designs, scores, strict=True)])

    def density(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""
        parts = self.parts(self.indices(parameters))
        return float(parts.value.sum()), self.total(parts.scores)

    def steps(self) -> np.ndarray:
        """Small steps in each index."""
        steps = np.full((len(self.designs), len(self.entered)), 1e-6)
        steps[0] /= np.maximum(self.volumes, 1e-3)
        return steps

    def derivatives(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and the information. One difference for each index serves all of its parameters."""
        indices = self.indices(parameters)
        columns = []
        scores = self.parts(indices).scores
        for k, (design, step) in enumerate(zip(self.designs, self.steps(), strict=True)):
            moved = self.parts(indices + step * (np.arange(len(indices)) == k)[:, None]).scores
            columns.append(self.total(((scores - moved) / step)[:, :, None] * design))
        information = np.hstack(columns)
        return self.total(scores), (information + information.T) / 2

    def maximise(self, start: np.ndarray) -> Maximum:
        with np.errstate(all="ignore"):
            return maximise_newton(lambda x: self.density(x)[0], self.derivatives, start, 1e-16)

    def require_identified(self, names: list[str]) -> None:
        """Raise an error that names collinear terms, or terms that together predict some decisions perfectly."""
        terms = np.hstack([self.designs[0] * self.volumes[:, None], -self.designs[1]])
        check_rank(terms.T @ terms, names)
        # There is separation if some mix of terms has the sign of every decision. The linear programme looks for the
        # mix with the least absolute weights, so that the error names few terms.
        signed = np.where(self.entered, 1, -1)[:, None] * terms / np.abs(terms).max(axis=0)
        both = np.hstack([signed, -signed])
        found = optimize.linprog(
            np.ones(both.shape[1]), -both, np.zeros(len(both)), both.sum(axis=0)[None], [1.0], bounds=(0, 1e4)
        )
        if found.success:
            direction = np.abs(np.subtract(*found.x.reshape(2, -1)))
            separating = [
                f"'{name}'" for name, size in zip(names, direction, strict=True) if size > 1e-6 * direction.max()
            ]
            raise cm.EstimationError(
                f"Entry is predicted perfectly, for some or all candidates, by {cm.listing(separating)}, so there is "
                "no finite estimate. Remove the term, or merge its category with another."
            )


def types_of(known: np.ndarray, mean: np.ndarray, sd: np.ndarray, posterior: np.ndarray, curve: Curve) -> Types:
    """The candidates' types. `mean` is measured from the reference. An estimated effect is treated as known."""
    return Types(np.where(known[:, None], 0.0, mean[:, None] + sd[:, None] * NODES), posterior, curve)
