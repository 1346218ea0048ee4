"""The likelihood of entry at given beliefs.

A candidate's effect, less the typical one, is N(m, s²). One that entered shows it as d, with sampling variance v, so
given d it is N(m + k (d - m), k v), where k = s² / (s² + v). With markup M, fixed cost F and volume V(effect):

    entered       N(d; m, s² + v) · E[Φ(M V - F) | d]
    stayed out    E[1 - Φ(M V - F)]

So m and s are those of all candidates, and not of the entrants. Each candidate's term depends on the parameters only
through its four *indices* M, F, m and s. Without facility effects there are two, and this is a probit.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

import caremarket as cm
from caremarket.numerics import Maximum, check_rank, maximise_newton
from caremarket_plugins.entry.effects import LOG_MASS, NODES, Beliefs, Curve, Types


class Shown(NamedTuple):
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


@dataclass(frozen=True)
class Likelihood:
    """`designs` turn the parameters, block by block, into the indices. `volumes` are at the reference effects."""

    entered: np.ndarray
    designs: tuple[np.ndarray, ...]
    volumes: np.ndarray
    shown: Shown | None

    def indices(self, parameters: np.ndarray) -> np.ndarray:
        blocks = np.split(parameters, np.cumsum([design.shape[1] for design in self.designs])[:-1])
        return np.array([design @ block for design, block in zip(self.designs, blocks, strict=True)])

    def parts(self, indices: np.ndarray) -> Parts:
        sign, volume, prior = np.where(self.entered, 1.0, -1.0)[:, None], self.volumes[:, None], np.zeros(1)
        markup, fixed, *rest = indices[:, :, None]
        if self.shown:
            (mean, sd), prior, curve = rest, LOG_MASS, self.shown.curve
            known, residual, variance = (values[:, None] for values in self.shown[:3])
            total, gap = sd**2 + variance, mean - residual
            left = np.where(known, variance / total, 1.0)  # 1 - k
            effect = left * gap + sd * np.sqrt(left) * NODES
            volume = volume * np.exp(curve.gain(effect))
        index = sign * (markup * volume - fixed)
        each = special.log_ndtr(index)
        joint = prior + each
        value = joint.max(axis=1, keepdims=True)
        value += np.log(np.exp(joint - value).sum(axis=1, keepdims=True))
        posterior = joint - value
        push = sign * np.exp(prior - value - index**2 / 2) / np.sqrt(2 * np.pi)
        scores = [(push * volume).sum(axis=1), -push.sum(axis=1)]
        if self.shown:
            push = push * markup * volume * curve.rate(effect)
            by_sd = left**1.5 * NODES - known * 2 * sd * left * gap / total
            value = value - known * (np.log(2 * np.pi * total) + gap**2 / total) / 2
            scores.append((push * left).sum(axis=1) - (known * gap / total)[:, 0])
            scores.append((push * by_sd).sum(axis=1) + (known * sd * (gap**2 / total - 1) / total)[:, 0])
        return Parts(value[:, 0], np.array(scores), posterior)

    def types(self, indices: np.ndarray, posterior: np.ndarray) -> Types:
        if self.shown is None:
            return Types.known(len(self.entered))
        return types_of(self.shown.known, indices[2] - self.shown.residual, indices[3], posterior, self.shown.curve)

    def beliefs(self, indices: np.ndarray, posterior: np.ndarray) -> Beliefs:
        return self.types(indices, posterior).beliefs(indices[0] * self.volumes, indices[1])

    def total(self, scores: np.ndarray) -> np.ndarray:
        """From derivatives in the indices (indices × candidates × ...) to those in the parameters."""
        return np.concatenate([design.T @ part for design, part in zip(self.designs, scores, strict=True)])

    def density(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        parts = self.parts(self.indices(parameters))
        return float(parts.value.sum()), self.total(parts.scores)

    def steps(self) -> np.ndarray:
        """Small steps in each index."""
        steps = np.full((len(self.designs), len(self.entered)), 1e-6)
        steps[0] /= np.maximum(self.volumes, 1e-3)
        return steps

    def derivatives(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        indices, columns = self.indices(parameters), []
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
        signed = np.where(self.entered, 1, -1)[:, None] * terms / np.abs(terms).max(axis=0)
        both = np.hstack([signed, -signed])
        found = optimize.linprog(
            np.ones(both.shape[1]), -both, np.zeros(len(both)), both.sum(axis=0)[None], [1.0], bounds=(0, 1e4)
        )
        if found.success:
            direction = np.abs(np.subtract(*found.x.reshape(2, -1)))
            guilty = [f"'{name}'" for name, size in zip(names, direction, strict=True) if size > 1e-6 * direction.max()]
            raise cm.EstimationError(
                f"Entry is predicted perfectly, for some or all candidates, by {cm.listing(guilty)}, so there is no "
                "finite estimate. Remove the term, or merge its category with another."
            )


def types_of(known: np.ndarray, mean: np.ndarray, sd: np.ndarray, posterior: np.ndarray, curve: Curve) -> Types:
    """`mean` is measured from the reference. An estimated effect is taken as it stands."""
    return Types(np.where(known[:, None], 0.0, mean[:, None] + sd[:, None] * NODES), posterior, curve)
