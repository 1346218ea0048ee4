"""The standard errors of the nested pseudo-likelihood estimate, by the delta method.

The estimate solves g(θ, beliefs(θ)) = 0, where g is the score. So an error e in the score moves it by A⁻¹ e, where
A = -dg/dθ includes the move of the equilibrium. The score's own variance is the information, and each draw of the
Demand gives one more e, through the volumes and the entrants' effects.

Each candidate's term of the likelihood is a small map:

    inputs      its indices, then ln V, then d
    outputs     its scores in those indices, then its beliefs: σ, and the effect that rivals face

A *cause* is a parameter, or a draw of the Demand. It moves the inputs directly, and again through rivals' beliefs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from caremarket.numerics import parallel_map
from caremarket_plugins.entry.fixed_effects import TINY
from caremarket_plugins.entry.game import Point
from caremarket_plugins.entry.likelihood import Likelihood
from caremarket_plugins.entry.npl import Estimate, Sample

_STEP = 1e-6
_MARKUP = 0  # among the inputs
_LOG_VOLUME = -2
_SCORES = slice(None, -2)  # among the outputs
_BELIEFS = slice(-2, None)
_PROBABILITY = -2


class Errors(NamedTuple):
    """The sampling uncertainty of the estimate.

    Attributes
    ----------
    influence
        A⁻¹.
    own_covariance
        The covariance of the parameters if the Demand were known.
    shifts
        Draws × parameters: what each of the Demand's draws adds to the estimate, centred.
    of_probabilities
        The standard error of each player's entry probability, from both sources.
    """

    influence: np.ndarray
    own_covariance: np.ndarray
    shifts: np.ndarray
    of_probabilities: np.ndarray


def linearise(sample: Sample, estimate: Estimate, points: Sequence[Point], count: int, carried: int) -> Errors:
    """The estimate's uncertainty, from `points`, the periods' games at the fitted beliefs.

    Of the `count` draws, the Demand has `carried`: all or none.
    """
    likelihood = estimate.likelihood
    size = len(estimate.best.x)
    local = _local_slopes(likelihood, likelihood.indices(estimate.best.x))
    outputs = np.einsum("ion,inc->onc", local, _direct_moves(sample, estimate, carried))
    for point, span in zip(points, sample.spans, strict=True):
        outputs[:, span] += _through_beliefs(point, local[:, :, span], outputs[_BELIEFS, span])

    score_by_parameter, score_by_draw = np.hsplit(likelihood.total(outputs[_SCORES]), [size])
    influence = np.linalg.inv(-score_by_parameter)
    own_covariance = influence @ estimate.best.information @ influence.T
    probability_by_parameter, probability_by_draw = np.hsplit(outputs[_PROBABILITY], [size])
    variance = np.einsum("jk,kl,jl->j", probability_by_parameter, own_covariance, probability_by_parameter)
    shifts = np.zeros((count, size))
    if carried:
        shifts = (influence @ score_by_draw).T
        shifts = shifts - shifts.mean(axis=0)
        variance += (probability_by_draw.T + shifts @ probability_by_parameter.T).var(axis=0, ddof=1)
    return Errors(influence, own_covariance, shifts, np.sqrt(variance))


def _local_slopes(likelihood: Likelihood, indices: np.ndarray) -> np.ndarray:
    """The derivatives of each candidate's map, as inputs × outputs × candidates."""

    def outputs(model: Likelihood, at: np.ndarray) -> np.ndarray:
        parts = model.parts(at)
        beliefs = model.beliefs(at, parts.posterior)
        return np.vstack([parts.scores, beliefs.probability, beliefs.effect])

    base = outputs(likelihood, indices)
    slopes = []
    for k, step in enumerate(likelihood.steps()):
        moved = indices.copy()
        moved[k] += step
        slopes.append((outputs(likelihood, moved) - base) / step)

    larger_volume = replace(likelihood, volumes=likelihood.volumes * (1 + _STEP))
    higher_effect = likelihood
    if observed := likelihood.observed:
        residual = observed.residual + _STEP * observed.known
        higher_effect = replace(likelihood, observed=observed._replace(residual=residual))
    slopes += [(outputs(model, indices) - base) / _STEP for model in (larger_volume, higher_effect)]
    return np.array(slopes)


def _direct_moves(sample: Sample, estimate: Estimate, draws: int) -> np.ndarray:
    """Inputs × candidates × causes, at fixed beliefs. The causes are the parameters and then the draws."""
    designs = estimate.likelihood.designs
    size = len(estimate.best.x)
    moves = np.zeros((len(designs) + 2, len(sample.entered), size + draws))
    first = 0
    for k, design in enumerate(designs):
        moves[k, :, first : first + design.shape[1]] = design
        first += design.shape[1]
    if draws:
        drawn = parallel_map(lambda i: _at_draw(sample, estimate, i), range(draws), "Propagating demand error")
        moves[_LOG_VOLUME:, :, size:] = np.stack(drawn, axis=2)
    return moves


def _at_draw(sample: Sample, estimate: Estimate, index: int) -> np.ndarray:
    """How far a draw of the Demand moves each player's ln V and its d, in two rows."""
    likelihood = estimate.likelihood
    demands = [demand.draw(index) or demand for demand in sample.demands]
    volumes = sample.volumes(demands, estimate.probability, estimate.effect)
    log_volume = np.log((volumes + TINY) / (likelihood.volumes + TINY))
    residual = np.zeros(len(volumes))
    if likelihood.observed:
        log_volume -= likelihood.observed.curve.gain(estimate.effect[:, None])[:, 0]  # back to the reference effect
        residual = np.nan_to_num(sample.residuals(demands).value - sample.naive.residuals.value)
    return np.array([log_volume, residual])


def _through_beliefs(point: Point, local: np.ndarray, first_round: np.ndarray) -> np.ndarray:
    """What one period's equilibrium adds to the outputs, once the causes have moved the beliefs by `first_round`."""
    data = point.game.data
    players = data.players
    among_players = np.ix_(players, players)
    volumes = point.volumes[players, None] + TINY
    by_probability = point.slopes.by_presence[among_players] / volumes
    by_effect = point.slopes.by_change[among_players] / volumes
    np.fill_diagonal(by_effect, 0)  # a player's V is at its own reference effect
    log_volume_by_belief = np.hstack([by_probability, by_effect])
    markup_by_probability = point.game.slope[:, None] * data.density_by_entry[players]
    markup_by_belief = np.hstack([markup_by_probability, np.zeros(by_effect.shape)])
    output_by_belief = (
        local[_LOG_VOLUME, :, :, None] * log_volume_by_belief + local[_MARKUP, :, :, None] * markup_by_belief
    )
    # Beliefs respond to beliefs, and the inverse sums all the rounds.
    feedback = np.eye(2 * len(players)) - np.concatenate(output_by_belief[_BELIEFS])
    return output_by_belief @ np.linalg.solve(feedback, np.concatenate(first_round))
