"""How the demo's patients and hospitals really behave. No model of the study is exactly this.

Patients mind distance, follow their town's habits, and avoid crowded hospitals. A hospital that is full makes them
wait. Each system bargains with the insurer over its price.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

DISTANCE = -0.08
CROWDING = -4.0
"""Utility for a hospital's whole share of the admissions."""
MARGIN = 0.35
AGE = 0.3


class Care(NamedTuple):
    """For each hospital: its quality, and how much sicker than their records say are the patients who like it."""

    quality: np.ndarray
    severity: np.ndarray

    def risk(self, age: np.ndarray, tastes: np.ndarray, hospital: np.ndarray) -> np.ndarray:
        hidden = (tastes - np.euler_gamma) / (np.pi / 6**0.5) @ self.severity
        index = -1.3 + AGE * age - self.quality[hospital] + hidden
        return special.ndtr(index / np.sqrt(1 - self.severity @ self.severity))


class Outcome(NamedTuple):
    """`utility` and `flows` are towns × hospitals."""

    utility: np.ndarray
    flows: np.ndarray
    waits: np.ndarray

    @property
    def volumes(self) -> np.ndarray:
        return self.flows.sum(axis=0)

    @property
    def surplus(self) -> np.ndarray:
        return special.logsumexp(self.utility, axis=1)


@dataclass(frozen=True)
class Year:
    """`liking` is towns × hospitals: all of utility but crowding and waits. A closed hospital's is -inf."""

    km: np.ndarray
    liking: np.ndarray
    need: np.ndarray
    capacity: np.ndarray

    def without(self, hospitals: np.ndarray) -> Year:
        return replace(self, liking=np.where(hospitals, -np.inf, self.liking))

    def outcome(self) -> Outcome:
        """Crowding and waits adjust, a little at a time, until they agree with the choices that they cause."""
        shares, waits = np.zeros((2, len(self.capacity)))
        for _ in range(3000):
            utility = self.liking + CROWDING * shares - waits
            flows = self.need[:, None] * special.softmax(utility, axis=1)
            volumes = flows.sum(axis=0)
            new_shares = (shares + volumes / volumes.sum()) / 2
            new_waits = np.maximum(waits + volumes / self.capacity - 1, 0)
            if max(np.abs(new_shares - shares).max(), np.abs(new_waits - waits).max()) < 1e-9:
                break
            shares, waits = new_shares, new_waits
        return Outcome(utility, flows, waits)

    def willingness_to_pay(self, hospitals: np.ndarray) -> float:
        today = self.outcome()
        return float(today.flows.sum(axis=1) @ (today.surplus - self.without(hospitals).outcome().surplus))


class Bargaining:
    """Each system takes half of its gains from trade with the insurer, until no price moves."""

    def __init__(self, year: Year, owners: np.ndarray, cost: np.ndarray) -> None:
        year = replace(year, capacity=np.full(len(cost), np.inf))
        self.cost = cost
        today = year.outcome()
        patients = today.flows.sum(axis=1)
        self.volumes = today.volumes
        self.wtp = np.zeros(len(cost))
        self.diverted = np.zeros((len(cost), len(cost)))
        for owner in np.unique(owners[self.volumes > 0]):
            system = owners == owner
            without = year.without(system).outcome()
            parts = today.flows[:, system] / today.flows[:, system].sum(axis=1, keepdims=True)
            self.wtp[system] = (patients * (today.surplus - without.surplus)) @ parts
            self.diverted[system] = parts.T @ (without.flows - today.flows) * ~system

    def prices(self, tau: float) -> np.ndarray:
        """A hospital's price is half way between its cost and what its own patients are worth to the insurer."""
        prices = self.cost.copy()
        treating = self.volumes > 0
        for _ in range(60):
            worth = tau * self.wtp + self.diverted @ prices
            prices[treating] = (self.cost[treating] + worth[treating] / self.volumes[treating]) / 2
        return prices

    def tau(self) -> float:
        """The insurer's value of a unit of surplus at which the market's margin is `MARGIN`."""
        revenue = self.cost @ self.volumes / (1 - MARGIN)
        return optimize.brentq(lambda tau: self.prices(tau) @ self.volumes - revenue, 0, 1e6)


def displacement(
    year: Year, closed: np.ndarray, after: Year, care: Care, random: np.random.Generator
) -> dict[str, float]:
    """The true changes in the market's metrics. The displaced are followed one by one, with their own tastes."""
    old, new = year.outcome(), after.outcome()
    tastes = random.gumbel(size=(2000, *old.utility.shape))
    towns = np.arange(len(year.need))
    first, second = (old.utility + tastes).argmax(axis=2), (new.utility + tastes).argmax(axis=2)
    weights = closed[first] * new.flows.sum(axis=1)
    trips = [(outcome.flows * year.km).sum() / outcome.flows.sum() for outcome in (old, new)]
    unlimited = replace(after, capacity=np.full(len(closed), np.inf)).outcome()
    age = random.integers(3, size=first.shape)
    harm = (care.risk(age, tastes, second) - care.risk(age, tastes, first)).mean(axis=0) @ new.flows.sum(axis=1)
    return {
        "reallocation_outcomes(adjusted)": harm,
        "reallocation_outcomes(selection)": harm,
        "displaced": old.volumes[closed].sum(),
        "displaced_distance": np.average(year.km[towns, second] - year.km[towns, first], weights=weights),
        "mean_distance": trips[1] - trips[0],
        "capacity_shortfall": np.maximum(unlimited.volumes - after.capacity, 0).sum(),
        "extra_wait_km": np.average(new.waits, weights=new.volumes) / -DISTANCE,
    }
