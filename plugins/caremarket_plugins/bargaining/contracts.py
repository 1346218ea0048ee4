"""The contracts in the data: each insurer's patients, and its price and cost at each facility."""

from __future__ import annotations

from dataclasses import field
from typing import NamedTuple

import numpy as np

import caremarket as cm
from caremarket.numerics import Memo

_CONTRACTS: Memo[Contracts] = Memo()


class Contracts(NamedTuple):
    """One market's contract data.

    Attributes
    ----------
    cases
        Rows × insurers: case-weighted patients.
    price, cost
        Insurers × facilities, or None if the option is not given.
    """

    choices: cm.Choices
    cases: np.ndarray
    price: np.ndarray | None
    cost: np.ndarray | None


class Terms(cm.Record):
    """The options that name the data, and the insurers that were found in them."""

    insurers: tuple[str, ...] = ("",)
    insurer: str | None = None
    price: str | None = None
    cost: str | None = None
    case_weight: str | None = None
    demand_key: str = ""
    """Identifies the Demand in the cache, since different Demands may have different rows."""
    case_mix: dict[str, dict[str, float]] = field(default_factory=dict)
    """By period and facility, for the periods in which case weights differ between facilities within a row."""

    def case_mix_in(self, market: cm.Market) -> np.ndarray | None:
        """Each facility's case mix. A copy has its original's, and any other new facility the market's mean of 1."""
        known = self.case_mix.get(market.periods[-1])
        if not known:
            return None
        return np.array([known.get(original, 1.0) for original in market.like])

    def contracts(self, demand: cm.Demand, market: cm.Market) -> Contracts:
        """The contracts on the Demand's rows. They are the same at every draw, so they are cached on the market."""
        key = self.demand_key, self.insurers, self.insurer, self.price, self.cost, self.case_weight
        return _CONTRACTS.get(market, lambda: self._read_contracts(demand.choices(market)), key)

    def _read_contracts(self, choices: cm.Choices) -> Contracts:
        cases = choices.weight[:, None] * self._cases_per_patient(choices)
        price = _by_insurer_and_facility(self.price, choices, cases)
        cost = _by_insurer_and_facility(self.cost, choices, cases)
        return Contracts(choices, cases, price, cost)

    def _cases_per_patient(self, choices: cm.Choices) -> np.ndarray:
        """Rows × insurers: the case weight per patient. A row that pools insurers is split by its admissions."""
        weight = self.case_weight or "1"
        if self.insurer is None:
            return choices.row_means(weight)[:, None]
        return choices.row_shares(self.insurer, self.insurers, weight)


def _by_insurer_and_facility(expression: str | None, choices: cm.Choices, cases: np.ndarray) -> np.ndarray | None:
    """The expression's mean over an insurer's patients with the facility in their choice set; NaN if it has none."""
    if expression is None:
        return None
    values = choices.values_or_missing(expression)
    known = ~np.isnan(values)
    sums = cases.T @ choices.matrix(np.where(known, values, 0))
    counts = cases.T @ choices.matrix(known.astype(float))
    return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)
