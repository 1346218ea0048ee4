"""The paper's data-augmentation sampler, which makes no approximation and estimates the choice equation jointly.

Patient i has shocks e_i on all the options, in reach or not, and a latent outcome m_i = x_i'β + d'e_i + ζ_i. A sweep:

1. Each e_ik given the rest is N(d_k (ζ_i + d_k e_ik) / (1 + d_k²), 1 / (1 + d_k²)), truncated so that the choice stays
   the best. Then m_i is a normal truncated by the outcome.
2. (β, d) is a normal regression of m on x and e. The hierarchical prior depends on σ, so the draw at the current σ is a
   proposal, which is nearly always accepted.
3. The hyperparameters: κ is normal, and the two scales take a Metropolis step.
4. The choice coefficients, under a flat prior and with the latent utilities held, are a normal regression too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

import caremarket as cm
from caremarket.choice import ProbitLikelihood
from caremarket.numerics import compiled, over_rows, require_memory
from caremarket_adapters.pymc import Batch
from caremarket_plugins.quality.posterior import Posterior
from caremarket_plugins.quality.prior import HYPER_SD

SWEEPS = 20  # for each draw that is kept
_SETTLING = 30  # sweeps of the latent variables alone, before the parameters first move
_EXPONENTIAL_FROM = 0.4  # above this bound, exponential proposals are accepted more often than normal ones
_METROPOLIS_STEP = 1.5  # over √n, which is about twice the posterior SD of a log scale from n values


@compiled
def _above(bound: float, random: np.random.Generator) -> float:
    """A standard normal above a bound, by rejection; far out, from an exponential (Robert 1995)."""
    while bound < _EXPONENTIAL_FROM:
        z = random.standard_normal()
        if z > bound:
            return z
    rate = (bound + np.sqrt(bound * bound + 4)) / 2
    while True:
        z = bound + random.standard_exponential() / rate
        if not 2 * random.standard_exponential() < (z - rate) ** 2:
            return z


class _People(NamedTuple):
    """Observation o has the people `offsets[o]` to `offsets[o + 1]`, who took its slot `chosen[o]`.

    `shock` is each slot's position in d. `side` is 1 for a person with an event, -1 without, and 0 if untreated.
    """

    offsets: np.ndarray
    shock: np.ndarray
    chosen: np.ndarray
    side: np.ndarray


class _Given(NamedTuple):
    """Each slot's utility now and when the shocks were last drawn, d, and each person's x'β."""

    utility: np.ndarray
    before: np.ndarray
    d: np.ndarray
    outcome_index: np.ndarray


class _Latents(NamedTuple):
    """Each person's shocks and latent outcome, and each slot's sum of shocks."""

    e: np.ndarray
    outcome: np.ndarray
    totals: np.ndarray


@compiled
def _sweep_latents(
    start: int, stop: int, offsets: np.ndarray, who: _People, given: _Given, out: _Latents, random: np.random.Generator
) -> None:
    """Step 1: draw the choice shocks and the latent outcomes, in place."""
    people, shock, chosen, side = who
    utility, before, d, index = given
    e, latent, totals = out
    v = np.empty(len(d))
    moved = np.empty(len(d))  # what keeps each latent utility as it was, after step 4
    sd = np.empty(len(d))
    for k in range(len(d)):
        sd[k] = 1 / np.sqrt(1 + d[k] * d[k])
    for o in range(start, stop):
        for k in range(len(d)):
            v[k] = -np.inf
            moved[k] = 0.0
        for slot in range(offsets[o], offsets[o + 1]):
            v[shock[slot]] = utility[slot]
            moved[shock[slot]] = before[slot] - utility[slot]
            totals[slot] = 0.0
        c = shock[chosen[o]]
        for i in range(people[o], people[o + 1]):
            residual = latent[i] - index[i]
            rival = -np.inf
            for k in range(len(d)):
                e[i, k] += moved[k]
                residual -= d[k] * e[i, k]
            for turn in range(len(d)):
                k = (c + 1 + turn) % len(d)  # the chosen option comes last
                residual += d[k] * e[i, k]
                mean = d[k] * residual * sd[k] * sd[k]
                if k == c:
                    e[i, k] = mean + sd[k] * _above((rival - v[k] - mean) / sd[k], random)
                else:
                    e[i, k] = mean - sd[k] * _above((mean + v[k] - v[c] - e[i, c]) / sd[k], random)
                    rival = max(rival, v[k] + e[i, k])
                residual -= d[k] * e[i, k]
            mean = latent[i] - residual
            if side[i]:
                latent[i] = mean + side[i] * _above(-side[i] * mean, random)
            else:
                latent[i] = mean + random.standard_normal()
            for slot in range(offsets[o], offsets[o + 1]):
                totals[slot] += e[i, shock[slot]]


@dataclass
class _Chain:
    """One chain's state: the outcome equation's and the choice equation's parameters, and the latent variables."""

    outcome: np.ndarray  # β, then y
    h: np.ndarray
    choice: np.ndarray
    utility: np.ndarray
    e: np.ndarray
    latent: np.ndarray


class Gibbs:
    """The Gibbs sampler, for `sample`.

    A draw is the posterior's `parameters`, and then the choice equation's. `starts` are in the posterior's coordinates,
    and `best` is the choice equation's maximum-likelihood estimate.
    """

    def __init__(
        self, posterior: Posterior, choice: ProbitLikelihood, best: np.ndarray, starts: np.ndarray, seed: int
    ) -> None:
        outcomes = posterior.outcomes
        sample = outcomes.sample
        self.prior = posterior.prior
        self.choice = choice
        self.random = np.random.default_rng([seed, 4])
        self.chains = len(starts)
        if (sample.count % 1).any() or (choice.count % 1).any():
            raise cm.InputError('The Gibbs sampler needs whole numbers of patients. Use sampler = "nuts".')
        size = int(choice.count.sum())
        memory = 8.0 * size * (outcomes.n_shocks + 4) * (self.chains + 2)
        require_memory(memory, "The latent utilities", 'Use sampler = "nuts".')
        self.people = np.concatenate([[0], np.cumsum(choice.count)]).astype(np.int64)
        self.shock = outcomes.shock_of[choice.option]

        # The outcome's regression, with a row for each person.
        treated = np.flatnonzero(np.repeat(choice.pair >= 0, np.diff(self.people)))
        case = np.repeat(np.arange(len(sample.y)), sample.count.astype(np.int64))
        self.side = np.zeros(size)
        self.side[treated] = 2 * sample.y[case] - 1
        terms = sparse.hstack(
            [sparse.csr_array(np.hstack([outcomes.x, outcomes.classes[sample.unit]])), outcomes.at_unit.T]
        )
        self.x = sparse.csr_array((np.ones(len(case)), (treated, case)), shape=(size, len(sample.y))) @ terms.tocsr()
        self.x_t = self.x.T.tocsr()
        self.gram = (self.x_t @ self.x).toarray()
        self.n_fixed = outcomes.n_fixed
        self.n_beta = self.x.shape[1]

        # The latent utilities' regression, with a row for each slot.
        self.totals = np.empty(len(self.shock))
        free = choice.problem.free
        column = np.full(len(outcomes.shock_of), -1)
        column[free] = np.arange(len(free))
        slots = np.flatnonzero(column[choice.option] >= 0)
        shape = (len(free), len(self.shock))
        self.effects = sparse.csr_array((np.ones(len(slots)), (column[choice.option[slots]], slots)), shape=shape)
        weight = np.repeat(choice.count, choice.sizes)
        weighted = choice.terms * weight
        link = self.effects @ weighted.T
        self.choice_gram = np.block([[weighted @ choice.terms.T, link.T], [link, np.diag(self.effects @ weight)]])
        self._states = [self._start(posterior.parameters(z), best) for z in starts]

    def _start(self, parameters: np.ndarray, best: np.ndarray) -> _Chain:
        """A chain at these parameters, with latent variables that have settled to them."""
        choice = self.choice
        r = parameters[self.n_beta : -3]
        y = np.linalg.lstsq(self.prior.basis, r)[0]
        utility = choice.utilities(best)
        outcome = np.concatenate([parameters[: self.n_beta], y]) / np.sqrt(1 - r @ r)
        shape = (len(choice.count), len(r))
        means = sparse.csr_array((choice.shocks(best).mean, self.shock, choice.offsets), shape=shape).toarray()
        e = np.repeat(means, np.diff(self.people), axis=0)
        chain = _Chain(outcome, parameters[-3:].copy(), best.copy(), utility, e, self.side.copy())
        for _ in range(_SETTLING):
            self._draw_latents(chain)
        return chain

    def _d(self, outcome: np.ndarray) -> tuple[np.ndarray, float]:
        """The loadings d and the outcome shock's standard deviation σ."""
        d = self.prior.basis @ outcome[self.n_beta :]
        return d, float(np.sqrt(1 + d @ d))

    def _draw_latents(self, chain: _Chain) -> None:
        utility = self.choice.utilities(chain.choice)
        seed = int(self.random.integers(2**62))
        people = _People(self.people, self.shock, self.choice.chosen, self.side)
        given = _Given(utility, chain.utility, self._d(chain.outcome)[0], self.x @ chain.outcome[: self.n_beta])
        latents = _Latents(chain.e, chain.latent, self.totals)

        def run(start: int, stop: int, offsets: np.ndarray) -> None:
            _sweep_latents(start, stop, offsets, people, given, latents, np.random.default_rng([seed, start]))

        over_rows(run, self.choice.offsets, cost=chain.e.size / len(self.shock))
        chain.utility = utility

    def _prior_precision(self, h: np.ndarray, sigma: float) -> np.ndarray:
        """The prior precision of (β, y), given the hyperparameters and σ."""
        prior = self.prior
        K = self.n_fixed
        of_own, of_y = prior.precisions(h)
        variance = 1.0 if prior.unscaled else sigma**2
        gap = prior.whiten @ np.hstack([np.eye(self.n_beta - K), -h[2] * prior.link @ prior.basis])
        of_fixed = 1 / (prior.sd**2 * variance)
        precision = np.diag(np.concatenate([of_fixed, np.zeros(len(gap)), np.full(prior.basis.shape[1], of_y)]))
        precision[K:, K:] += of_own / variance * gap.T @ gap
        return precision

    def _draw_outcome(self, chain: _Chain) -> None:
        """Step 2: draw the outcome equation's coefficients and loadings."""
        basis = self.prior.basis
        gram = np.empty((len(chain.outcome),) * 2)
        beta, rest = slice(self.n_beta), slice(self.n_beta, None)
        gram[beta, beta] = self.gram
        gram[rest, rest] = basis.T @ (chain.e.T @ chain.e) @ basis
        gram[beta, rest] = self.x_t @ chain.e @ basis
        gram[rest, beta] = gram[beta, rest].T
        linear = np.concatenate([self.x_t @ chain.latent, chain.latent @ chain.e @ basis])
        linear[: self.n_fixed] += self.prior.mean / self.prior.sd**2

        def conditional(sigma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            precision = self._prior_precision(chain.h, sigma)
            root = np.linalg.cholesky(gram + precision)
            return precision, root, linalg.solve_triangular(root, linear, lower=True, check_finite=False)

        sigma = self._d(chain.outcome)[1]
        precision, root, half = conditional(sigma)
        new = linalg.solve_triangular(root.T, half + self.random.standard_normal(len(half)), check_finite=False)
        odds = 0.0
        if not self.prior.unscaled:
            # The log Metropolis–Hastings ratio: the prior's dependence on σ, and the reverse proposal's density.
            new_sigma = self._d(new)[1]
            new_precision, new_root, new_half = conditional(new_sigma)
            odds = sum(point @ (precision - new_precision) @ point for point in (new, chain.outcome)) / 2
            odds += self.n_beta * np.log(sigma / new_sigma) + np.log(np.diag(new_root) / np.diag(root)).sum()
            odds += (half @ half - new_half @ new_half) / 2
        if -self.random.standard_exponential() < odds:
            chain.outcome = new

    def _draw_hyperparameters(self, chain: _Chain) -> None:
        """Step 3: draw κ, and then ln τ and ln ω."""
        prior = self.prior
        h = chain.h
        d, sigma = self._d(chain.outcome)
        y = chain.outcome[self.n_beta :]
        own = prior.whiten @ (chain.outcome[self.n_fixed : self.n_beta] / sigma)
        severity = prior.whiten @ (prior.link @ d / sigma)
        weight = prior.precisions(h).own
        precision = HYPER_SD[2] ** -2 + weight * (severity @ severity)
        h[2] = weight * (severity @ own) / precision + self.random.standard_normal() / np.sqrt(precision)
        for k, values in enumerate([own - h[2] * severity, y * np.sqrt(len(y))]):
            step = _METROPOLIS_STEP * self.random.standard_normal() / np.sqrt(len(values))
            both = h[k] + np.array([0, step])  # the current value and the proposal
            log_density = -len(values) * both - (values @ values) * np.exp(-2 * both) / 2
            log_density -= ((both - prior.centre[k]) / HYPER_SD[k]) ** 2 / 2
            if -self.random.standard_exponential() < log_density[1] - log_density[0]:
                h[k] = both[1]

    def _draw_choice(self, chain: _Chain) -> None:
        """Step 4: draw the choice equation's coefficients."""
        choice = self.choice
        d, _ = self._d(chain.outcome)
        residual = chain.latent - self.x @ chain.outcome[: self.n_beta] - chain.e @ d
        weights = sparse.csr_array((d[self.shock], np.arange(len(self.shock)), choice.offsets))
        columns = [weights @ term for term in choice.terms]
        if self.effects.nnz:
            columns.append((weights @ self.effects.T).toarray())
        through = np.column_stack(columns)
        linear = np.concatenate([choice.terms @ self.totals, self.effects @ self.totals])
        linear -= np.add.reduceat(residual, self.people[:-1]) @ through
        root = np.linalg.cholesky(self.choice_gram + through.T @ (through * choice.count[:, None]))
        noise = root @ self.random.standard_normal(len(linear))
        chain.choice = chain.choice + linalg.cho_solve((root, True), linear + noise, check_finite=False)

    def step(self, sweeps: int = SWEEPS) -> np.ndarray:
        """Move every chain by so many sweeps, and return where they are."""
        points = []
        for chain in self._states:
            for _ in range(sweeps):
                self._draw_latents(chain)
                self._draw_outcome(chain)
                if self.prior.free.any():
                    self._draw_hyperparameters(chain)
                self._draw_choice(chain)
            d, sigma = self._d(chain.outcome)
            points.append(np.concatenate([chain.outcome[: self.n_beta] / sigma, d / sigma, chain.h, chain.choice]))
        return np.array(points)

    def draw(self, count: int, advance: Callable[[int], None]) -> Batch:
        points = []
        for _ in range(count):
            points.append(self.step())
            advance(self.chains)
        return Batch(np.stack(points, axis=1), {})

    def warm_up(self, steps: int, advance: Callable[[int], None]) -> None:
        self.draw(steps, advance)

    def retune(self, faults: object) -> bool:
        return False
