"""One Response's decision, separated from the market in which it was made, and the combination of several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.joint.other_responses import OtherResponses


@dataclass(frozen=True, eq=False)
class Decision:
    """What one Response decided.

    Attributes
    ----------
    shift, presence, demand
        As in its Equilibrium.
    characteristics, pairs
        The columns that it changed, of the facilities and of the pairs.
    """

    name: str
    shift: np.ndarray
    presence: np.ndarray | None = None
    demand: cm.Demand | None = None
    characteristics: dict[str, np.ndarray] = field(default_factory=dict)
    pairs: dict[str, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def of(name: str, given: cm.Market, equilibrium: cm.Equilibrium) -> Decision:
        """The decision in an equilibrium that was solved on the market `given`."""
        characteristics, pairs = _changed_columns(name, given, equilibrium.market)
        shift = equilibrium.shift
        if shift is None:
            shift = np.zeros(len(given.is_open))
        return Decision(name, shift, equilibrium.presence, equilibrium.demand, characteristics, pairs)

    def distance(self, earlier: Decision | None) -> float:
        """The largest change since `earlier`: in utility, in probability, or in a column relative to its maximum."""
        earlier = earlier or Decision(self.name, np.zeros(len(self.shift)))
        columns, earlier_columns = self.characteristics | self.pairs, earlier.characteristics | earlier.pairs
        if columns.keys() != earlier_columns.keys() or (self.demand is None) != (earlier.demand is None):
            return np.inf
        gaps = [_gap(self.shift, earlier.shift), _gap(_presence(self), _presence(earlier))]
        for column, values in columns.items():
            if values.dtype.kind == "f":
                scale = np.nanmax(np.abs(values)) or 1.0
                gaps.append(_gap(values, earlier_columns[column]) / scale)
            elif not pd.Series(values).equals(pd.Series(earlier_columns[column])):
                return np.inf
        return max(gaps)


def _changed_columns(
    name: str, given: cm.Market, solved: cm.Market
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The columns of the facilities and of the pairs that the Response `name` changed."""
    if solved is given:
        return {}, {}
    columns = set(solved.changed_from(given))
    if (solved.is_open != given.is_open).any():
        columns.add("active")

    facilities = solved.facilities
    characteristics, pairs = {}, {}
    for column in sorted(columns):
        if column in facilities:
            characteristics[column] = facilities[column].to_numpy()
        elif _is_held_in_pairs(column, given, solved):
            pairs[column] = solved.pairs[column].to_numpy()
        else:
            raise cm.CannotAnswer(f"'{name}' changes '{column}', which cannot be passed to the other responses")
    return characteristics, pairs


def _is_held_in_pairs(column: str, given: cm.Market, solved: cm.Market) -> bool:
    """Whether the solved market's table of pairs has the column, with no fewer values than before."""
    if column not in solved.pairs:
        return False
    return solved.pairs[column].count() >= given.pairs.get(column, pd.Series()).count()


def _presence(decision: Decision) -> np.ndarray:
    """Each facility's probability of operating, which is 1 unless the decision is about entry."""
    return np.ones(len(decision.shift)) if decision.presence is None else decision.presence


def _gap(new: np.ndarray, old: np.ndarray) -> float:
    """The largest absolute difference. It is infinite where only one of the two values is missing."""
    differs = (new != old) & ~(np.isnan(new) & np.isnan(old))
    return float(np.nan_to_num(np.abs(new[differs] - old[differs]), nan=np.inf).max(initial=0.0))


def combine(market: cm.Market, decisions: Sequence[Decision]) -> tuple[cm.Market, OtherResponses]:
    """The market with every decision's columns, and the decisions' combined utility, entry and Demand."""
    _require_one_each(decisions)
    shift = np.zeros(len(market.is_open))
    presence = demand = None
    for decision in decisions:
        if decision.characteristics:
            market = market.with_facilities(**decision.characteristics)
        if decision.pairs:
            market = market.with_pairs(**decision.pairs)
        shift = shift + decision.shift
        if decision.presence is not None:
            presence = decision.presence if presence is None else presence * decision.presence
        demand = decision.demand or demand
    return market, OtherResponses(shift, presence, demand)


def _require_one_each(decisions: Sequence[Decision]) -> None:
    """Refuse two decisions about the same thing, which models that declare nothing in `decides` may still make."""
    decided: dict[str, str] = {}
    for decision in decisions:
        things = [f"'{column}'" for column in (*decision.characteristics, *decision.pairs)]
        if decision.demand is not None:
            things.append("how patients choose")
        for thing in things:
            if decided.setdefault(thing, decision.name) != decision.name:
                raise cm.CannotAnswer(f"'{decided[thing]}' and '{decision.name}' both determine {thing}")
