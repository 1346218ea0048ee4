"""The Nash-in-Nash conditions. Insurer m pays hospital j of system S a markup μ over the cost c of each admission:

    μ_mj q_mj = b [τ WTP_mj − c_mj q_mj + Σ_h∉S p_mh Δq_mjh],        p = c + μ

b is the system's bargaining weight, and τ the insurer's money value of one unit of consumer surplus. The bracket is
the gain from trade on j's own patients: the system's value to them, less their cost, plus what the insurer would pay
for them elsewhere. Summed over S, this is the first-order condition of the Nash product. A hospital has one markup for
all its segments, so every term is also a sum over those.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

import caremarket as cm
from caremarket_plugins.bargaining.disagreement import Stakes

EVEN_WEIGHT = 0.5
"""The default bargaining weight, at which insurers and systems split the gains from trade equally."""

BySegment = Sequence[np.ndarray]
"""For each segment, an array of insurers × facilities."""


class Calibration(NamedTuple):
    """The parameters b, τ and c. The costs reproduce the baseline's prices."""

    weight: float
    tau: float
    cost: BySegment


def _numbered(insurers: Sequence[Sequence[str]], partners: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each segment, insurers × facilities: a number that equal names of insurer and partner share everywhere."""
    all_insurers = pd.Index(np.concatenate(insurers), dtype=object).unique()
    all_partners = pd.Index(np.concatenate(partners), dtype=object).unique()
    numbers = []
    for own_insurers, own_partners in zip(insurers, partners, strict=True):
        first = all_insurers.get_indexer(list(own_insurers)) * len(all_partners)
        numbers.append(first[:, None] + all_partners.get_indexer(own_partners))
    return numbers


def _sums(numbers: BySegment, amounts: BySegment) -> np.ndarray:
    return np.bincount(np.concatenate(numbers, axis=None), np.concatenate(amounts, axis=None))


def total(amounts: BySegment) -> float:
    """The sum over all segments, insurers and facilities."""
    return float(sum(amount.sum() for amount in amounts))


class Bargain:
    """The negotiations over one or more segments.

    A *contract* is between an insurer and a hospital. A *deal* is all of an insurer's contracts with one system.
    """

    def __init__(self, stakes: Sequence[Stakes], insurers: Sequence[Sequence[str]]) -> None:
        self.stakes = tuple(stakes)
        self.insurers = tuple(insurers)
        self.volume = [one.volume for one in stakes]
        self.wtp = [one.wtp for one in stakes]
        self._contracts = _numbered(insurers, [one.facility_ids for one in stakes])
        self._factors: dict[float, SuperLU] = {}

    @cached_property
    def deals(self) -> BySegment:
        """The number of the deal to which each contract belongs."""
        return _numbered(self.insurers, [one.owners for one in self.stakes])

    def by_deal(self, amounts: BySegment) -> np.ndarray:
        """The sums within deals."""
        return _sums(self.deals, amounts)

    def billed(self, price: BySegment) -> BySegment:
        """Price times volume."""
        return [own * volume for own, volume in zip(price, self.volume, strict=True)]

    def net_payment(self, price: BySegment) -> BySegment:
        """What the insurer pays for a hospital's patients, less what it would pay for them without the system."""
        payments = []
        for stakes, own in zip(self.stakes, price, strict=True):
            paid_elsewhere = np.einsum("mjh,mh->mj", stakes.diverted, own)
            payments.append(own * stakes.volume - paid_elsewhere)
        return payments

    def prices(self, calibration: Calibration) -> BySegment:
        """The equilibrium prices."""
        weight, tau, cost = calibration
        gains_at_cost = tau * self._by_contract(self.wtp) - self._by_contract(self.net_payment(cost))
        markup = self._markups(weight, gains_at_cost)
        return [own + markup[contracts] for own, contracts in zip(cost, self._contracts, strict=True)]

    def calibrate(self, price: BySegment, weight: float, margin: float) -> Calibration:
        """The τ and costs that reproduce observed prices and the market's margin.

        Profit is b / (1 − b) times the insurer's gain. Total profit is the margin times revenue, which fixes τ.
        """
        odds = weight / (1 - weight)
        net_payment = self._by_contract(self.net_payment(price))
        wtp = self._by_contract(self.wtp)
        tau = (margin * total(self.billed(price)) / odds + net_payment.sum()) / wtp.sum()
        _require_positive(tau, weight, margin)
        markup = odds * (tau * wtp - net_payment) / self._divisor
        cost = [own - markup[contracts] for own, contracts in zip(price, self._contracts, strict=True)]
        return Calibration(weight, float(tau), cost)

    def at_equal_costs(self, weight: float, margin: float) -> Calibration:
        """The calibration without price data. Every cost is 1, and markups are linear in τ, which the margin fixes."""
        cost = [np.ones(volume.shape) for volume in self.volume]
        volume = self._by_contract(self.volume)
        per_tau = self._markups(weight, self._by_contract(self.wtp)) @ volume
        without_tau = self._markups(weight, -self._by_contract(self.net_payment(cost))) @ volume
        profit = margin / (1 - margin) * volume.sum()
        tau = (profit - without_tau) / per_tau
        _require_positive(tau, weight, margin)
        return Calibration(weight, float(tau), cost)

    def _by_contract(self, amounts: BySegment) -> np.ndarray:
        return _sums(self._contracts, amounts)

    @cached_property
    def _divisor(self) -> np.ndarray:
        """Each contract's volume, or 1 if it has no patients, and so no gains from trade to divide."""
        volume = self._by_contract(self.volume)
        return np.where(volume > 0, volume, 1.0)

    @cached_property
    def _diversion_ratios(self) -> sparse.csc_array:
        """Contracts × contracts: the share of the row's patients who would go to the column without their system."""
        sources, targets, patients = [], [], []
        for stakes, contracts in zip(self.stakes, self._contracts, strict=True):
            insurer, source, target = np.nonzero(stakes.diverted)
            sources.append(contracts[insurer, source])
            targets.append(contracts[insurer, target])
            patients.append(stakes.diverted[insurer, source, target])
        rows, columns = np.concatenate(sources), np.concatenate(targets)
        ratios = np.concatenate(patients) / self._divisor[rows]
        return sparse.csc_array((ratios, (rows, columns)), shape=(len(self._divisor),) * 2)

    def _markups(self, weight: float, gains_at_cost: np.ndarray) -> np.ndarray:
        """Each contract's markup.

        `gains_at_cost` is the gain from trade if rivals priced at cost. Their markups add to it, which gives a linear
        system.
        """
        if weight not in self._factors:
            identity = sparse.eye_array(len(self._divisor), format="csc")
            self._factors[weight] = splu(identity - weight * self._diversion_ratios)
        return self._factors[weight].solve(weight * gains_at_cost / self._divisor)

    def __getstate__(self) -> dict[str, object]:
        """A factorisation cannot be sent to a worker, which makes it again."""
        return vars(self) | {"_factors": {}}


def _require_positive(tau: float, weight: float, margin: float) -> None:
    if not tau > 0:
        raise cm.EstimationError(
            f"A margin of {margin:.3g} with a bargaining weight of {weight:.3g} implies that insurers do not value "
            "their patients' choice. Raise `margin`, or lower `bargaining_weight`."
        )
