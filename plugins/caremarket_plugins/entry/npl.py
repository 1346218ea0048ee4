"""Nested pseudo-likelihood: fit the entry probit at some beliefs, update the beliefs, and repeat until they agree.

The estimate solves g(θ, beliefs(θ)) = 0, where g is the score. So an error e in the score moves it by A⁻¹ e, where
A = -dg/dθ includes the move of the equilibrium. The score's own variance is the information, and each draw of the
Demand gives one more e, through the volumes and the entrants' effects.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

import caremarket as cm
from caremarket.numerics import Maximum, Solution, check_rank, parallel_map, progress
from caremarket_plugins.entry.board import Board, Terms
from caremarket_plugins.entry.effects import CandidateEffects, Curve
from caremarket_plugins.entry.game import Point, spread_out, tolerance
from caremarket_plugins.entry.iteration import fixed_point
from caremarket_plugins.entry.likelihood import Likelihood, Shown


class Estimate(NamedTuple):
    """`chance` and `effect` are the beliefs, at which `likelihood` has its maximum `best`."""

    likelihood: Likelihood
    best: Maximum
    chance: np.ndarray
    effect: np.ndarray
    solution: Solution


def _residuals(demand: cm.Demand, board: Board) -> np.ndarray:
    """For the players, d and v in rows; NaN where the effect was not estimated."""
    effects = demand.effects
    assert isinstance(effects, CandidateEffects)
    index = effects.index(board.market)[board.rows]
    typical = effects.typical(board.market, board.widen(np.ones(len(index)), board.rows, 0) > 0)
    return np.where(index >= 0, [effects.values[index] - typical, np.maximum(effects.variance[index], 1e-8)], np.nan)


@dataclass(frozen=True)
class Sample:
    """The players of all the boards, one board after another. `effect` is None for a Demand without effects."""

    demands: Sequence[cm.Demand]
    boards: Sequence[Board]
    markup: cm.Design
    fixed_cost: cm.Design
    effect: cm.Design | None

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([0, *(len(board.rows) for board in self.boards)])
        return [slice(*ends[k : k + 2]) for k in range(len(self.boards))]

    @cached_property
    def entered(self) -> np.ndarray:
        return np.concatenate([board.entered for board in self.boards])

    def terms(self, design: cm.Design) -> Terms:
        return Terms(*map(np.vstack, zip(*(board.terms(design, board.rows) for board in self.boards), strict=True)))

    def residuals(self, demands: Sequence[cm.Demand]) -> np.ndarray:
        return np.hstack([_residuals(*pair) for pair in zip(demands, self.boards, strict=True)])

    @cached_property
    def first_look(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """d and v; the mean and SD of effects that ignore selection; and each player's reference shift."""
        if self.effect is None:
            return np.empty((2, 0)), np.empty(0), np.zeros(len(self.entered))
        shown, terms = self.residuals(self.demands), self.terms(self.effect).level
        known = ~np.isnan(shown[0])
        if known.sum() < terms.shape[1] + 3:
            raise cm.EstimationError(
                f"Only {known.sum()} entrants have a facility effect, too few to tell the effects of those that stayed "
                "out. Use a demand without facility effects."
            )
        check_rank(terms[known].T @ terms[known], [f"{name} (candidate_effect)" for name in self.effect.names])
        mean = np.linalg.lstsq(terms[known], shown[0, known])[0]
        sd = max(float(np.std((shown[0] - terms @ mean)[known])), 0.03)
        return shown, np.append(mean, sd), np.where(known, 0.0, terms @ mean)

    def volumes(self, demands: Sequence[cm.Demand], chance: np.ndarray, effect: np.ndarray, own: float) -> np.ndarray:
        shift, parts = self.first_look[2] + effect, zip(demands, self.boards, self.spans, strict=True)
        return np.concatenate(
            [
                demand.volumes_if_present(board.choices, *spread_out(board, chance[span], shift[span]), own)[board.rows]
                for demand, board, span in parts
            ]
        )

    def likelihood(self, chance: np.ndarray, effect: np.ndarray) -> Likelihood:
        parts = zip(self.boards, self.spans, strict=True)
        density = np.concatenate([board.density(chance[span])[board.rows] for board, span in parts])
        designs = self.terms(self.markup).at(density), self.terms(self.fixed_cost).level
        volumes = self.volumes(self.demands, chance, effect, 0.0)
        if self.effect is None:
            return Likelihood(self.entered, designs, volumes, None)
        (residual, variance), start, reference = self.first_look
        width, known = 1.5 * start[-1], ~np.isnan(residual)
        low, high = (self.volumes(self.demands, chance, effect, own) for own in (-width, width))
        curve = Curve.through(low, volumes, high, effect, width)
        shown = Shown(known, np.where(known, residual, reference), np.where(known, variance, 1.0), curve)
        further = self.terms(self.effect).level, np.ones((len(known), 1))
        return Likelihood(self.entered, designs + further, volumes * np.exp(-curve.gain(effect[:, None])[:, 0]), shown)

    def estimate(self) -> Estimate:
        size = len(self.entered)
        names = [
            *(f"{name} (markup)" for name in self.markup.names),
            *(f"{n} (fixed_cost)" for n in self.fixed_cost.names),
        ]
        start, last = np.append(np.zeros(len(names)), self.first_look[1]), list[tuple[Likelihood, Maximum]]()

        def split(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return np.clip(x[:size], 1e-12, 1 - 1e-12), x[size:]

        def update(x: np.ndarray) -> np.ndarray:
            likelihood = self.likelihood(*split(x))
            if not last:
                likelihood.require_identified(names)
            best = likelihood.maximise(last[0][1].x if last else start)
            if not best.residual < 1e-8:
                likelihood.require_identified(names)
            last[:] = [(likelihood, best)]
            indices = likelihood.indices(best.x)
            advance(1)
            return np.concatenate(likelihood.beliefs(indices, likelihood.parts(indices).posterior)[:2])

        with progress("Nested pseudo-likelihood") as advance:
            # Beliefs start from the volumes alone, since a start at the decisions would let them predict themselves.
            volumes = self.volumes(self.demands, np.full(size, self.entered.mean()), np.zeros(size), 0.0)
            lead = 0.5 * (volumes - volumes.mean()) / (volumes.std() or 1.0)
            first = np.append(special.ndtr(special.ndtri(self.entered.mean()) + lead.clip(-1, 1)), np.zeros(size))
            solution = fixed_point(update, first, max(tolerance(self.demands[0]) * 3, 1e-7), most=150)
        likelihood, best = last[0]
        likelihood.require_identified(names)
        return Estimate(likelihood, best, *split(solution.x), solution)

    def at_draw(self, estimate: Estimate, index: int) -> np.ndarray:
        """How far a draw of the Demand moves each player's log volume, and its d, at the fitted beliefs."""
        drawn = [demand.draw(index) or demand for demand in self.demands]
        volumes = self.volumes(drawn, estimate.chance, estimate.effect, 0.0)
        likelihood, moved = estimate.likelihood, np.zeros((2, len(volumes)))
        moved[0] = np.log((volumes + 1e-200) / (likelihood.volumes + 1e-200))
        if likelihood.shown:
            moved[0] -= likelihood.shown.curve.gain(estimate.effect[:, None])[:, 0]
            moved[1] = np.nan_to_num(self.residuals(drawn)[0] - self.first_look[0][0])
        return moved


class Errors(NamedTuple):
    """`influence` is A⁻¹. `shifts` (draws × parameters) are what the Demand's draws add to the estimate.

    The entry probabilities move by `chance_by_parameter` times the parameters' error, plus `chance_shifts`.
    """

    influence: np.ndarray
    shifts: np.ndarray
    chance_by_parameter: np.ndarray
    chance_shifts: np.ndarray


def _local_slopes(likelihood: Likelihood, indices: np.ndarray) -> np.ndarray:
    """Inputs × outputs × candidates. Inputs are the indices, ln V and d; outputs are the scores, σ and the effect."""

    def outputs(model: Likelihood, at: np.ndarray) -> np.ndarray:
        parts = model.parts(at)
        return np.vstack([parts.scores, *model.beliefs(at, parts.posterior)[:2]])

    base, shown, each = outputs(likelihood, indices), likelihood.shown, np.eye(len(indices))[:, :, None]
    slopes = [
        (outputs(likelihood, indices + step * one) - base) / step
        for step, one in zip(likelihood.steps(), each, strict=True)
    ]
    larger = replace(likelihood, volumes=likelihood.volumes * (1 + 1e-6))
    higher = replace(likelihood, shown=shown and shown._replace(residual=shown.residual + 1e-6 * shown.known))
    return np.array([*slopes, *((outputs(model, indices) - base) / 1e-6 for model in (larger, higher))])


def linearise(sample: Sample, estimate: Estimate, points: Sequence[Point], draws: int) -> Errors:
    """`points` are the boards' games at the fitted beliefs."""
    likelihood, size = estimate.likelihood, len(estimate.best.x)
    local = _local_slopes(likelihood, likelihood.indices(estimate.best.x))
    count = len(likelihood.designs)
    moved = parallel_map(lambda index: sample.at_draw(estimate, index), range(draws), "Carrying the demand's error")
    # Inputs × candidates × causes, where the causes are the parameters and then the draws.
    direct, first = np.zeros((count + 2, len(sample.entered), size + draws)), 0
    for k, design in enumerate(likelihood.designs):
        direct[k, :, first : first + design.shape[1]] = design
        first += design.shape[1]
    if draws:
        direct[count:, :, size:] = np.stack(moved, axis=2)
    outputs = np.einsum("ion,inc->onc", local, direct)
    for point, span in zip(points, sample.spans, strict=True):
        game, rows = point.game, point.game.board.rows
        by_presence, by_change = (s[np.ix_(rows, rows)] / (point.volumes[rows, None] + 1e-200) for s in point.slopes)
        np.fill_diagonal(by_change, 0)
        by_volume = np.hstack([by_presence, by_change])
        by_markup = np.hstack([game.slope[:, None] * game.board.crowd[rows], np.zeros(by_change.shape)])
        through = local[count, :, span, None] * by_volume + local[0, :, span, None] * by_markup
        beliefs = np.linalg.solve(np.eye(2 * len(rows)) - np.vstack(through[count:]), np.vstack(outputs[count:, span]))
        outputs[:, span] += through @ beliefs
    score = likelihood.total(outputs[:count])
    influence = np.linalg.inv(-score[:, :size])
    return Errors(influence, (influence @ score[:, size:]).T, outputs[count, :, :size], outputs[count, :, size:].T)
