"""The Nash-in-Nash conditions. Insurer m and system S agree on one markup μ over the cost c of each admission:

    μ_mS Σ_j∈S q_mj = b [τ WTP_mS − Σ_j∈S c_mj q_mj + Σ_h∉S p_mh Δq_mh],        p = c + μ

b is the system's bargaining weight, and τ the insurer's money value of one unit of consumer surplus. The bracket is
the gain from trade: the system's value to patients, less its costs, plus what the insurer would pay elsewhere.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import caremarket as cm
from caremarket_plugins.bargaining.disagreement import Stakes

EVEN_WEIGHT = 0.5
"""The default bargaining weight, at which insurers and systems split the gains from trade equally."""


class Calibration(NamedTuple):
    """The parameters b, τ and c. `cost` is insurers × facilities, and reproduces the baseline's prices."""

    weight: float
    tau: float
    cost: np.ndarray


def paid_elsewhere(stakes: Stakes, price: np.ndarray) -> np.ndarray:
    """What each insurer would pay other systems if it dropped one, Σ_h∉S p_mh Δq_mh, as insurers × systems."""
    return np.einsum("msh,mh->ms", stakes.diverted, price)


def _markups(stakes: Stakes, weight: float, gains_at_cost: np.ndarray) -> np.ndarray:
    """The equilibrium markups, as insurers × facilities.

    `gains_at_cost` is the gain from trade if rivals priced at cost. Their markups add to it, which gives one linear
    system for each insurer.
    """
    volume = stakes.by_system(stakes.volume)
    matrix = -weight * stakes.diverted_to_systems
    diagonal = np.arange(volume.shape[1])
    matrix[:, diagonal, diagonal] += np.where(volume > 0, volume, 1)  # 1 keeps an unused system's row nonsingular
    by_system = np.linalg.solve(matrix, weight * gains_at_cost[..., None])[..., 0]
    return by_system[:, stakes.system]


def _net_cost(stakes: Stakes, cost: np.ndarray) -> np.ndarray:
    """The cost of a system's patients there, less their cost elsewhere, as insurers × systems."""
    return stakes.by_system(cost * stakes.volume) - paid_elsewhere(stakes, cost)


def agreed_prices(stakes: Stakes, calibration: Calibration) -> np.ndarray:
    """The equilibrium prices, as insurers × facilities."""
    weight, tau, cost = calibration
    return cost + _markups(stakes, weight, tau * stakes.wtp - _net_cost(stakes, cost))


def calibrate(stakes: Stakes, price: np.ndarray, weight: float, margin: float) -> Calibration:
    """The τ and costs that reproduce observed prices and the market's margin.

    A system's profit is b / (1 − b) times the insurer's gain. Total profit is the margin times revenue, which fixes τ.
    """
    odds = weight / (1 - weight)
    net_payment = _net_cost(stakes, price)
    revenue = (price * stakes.volume).sum()
    tau = (margin * revenue / odds + net_payment.sum()) / stakes.wtp.sum()
    if not tau > 0:
        raise cm.EstimationError(
            f"A margin of {margin:.3g} with a bargaining weight of {weight:.3g} implies that insurers do not value "
            "their patients' choice. Raise `margin`, or lower `bargaining_weight`."
        )
    profit = odds * (tau * stakes.wtp - net_payment)
    volume = stakes.by_system(stakes.volume)
    markup = np.divide(profit, volume, out=np.zeros(volume.shape), where=volume > 0)
    return Calibration(weight, float(tau), price - markup[:, stakes.system])


def at_equal_costs(stakes: Stakes, weight: float, margin: float) -> Calibration:
    """The calibration without price data. Every cost is 1, and the markups are linear in τ, which the margin fixes."""
    cost = np.ones(stakes.volume.shape)
    per_tau = (_markups(stakes, weight, stakes.wtp) * stakes.volume).sum()
    without_tau = (_markups(stakes, weight, -_net_cost(stakes, cost)) * stakes.volume).sum()
    profit = margin / (1 - margin) * stakes.volume.sum()
    return Calibration(weight, float((profit - without_tau) / per_tau), cost)
