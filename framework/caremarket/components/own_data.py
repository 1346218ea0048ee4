"""A fit belongs to its data: it has effects for the facilities and periods on which it was made, and no others."""

from __future__ import annotations

import numpy as np

from caremarket.components.demand import Demand
from caremarket.errors import CannotAnswer, listing
from caremarket.market.market import Market


def require_own_data(demand: Demand, market: Market) -> None:
    """Raise CannotAnswer if the market has a period, or a facility with patients, that the Demand has no fixed effect
    for.
    """
    if demand.effects is None:
        return
    fitted = list(dict.fromkeys(demand.effects.period.tolist()))
    if unknown := [period for period in market.periods if period not in fitted]:
        has = "no periods" if fitted == [""] else listing(fitted)
        lacks = f"the period {unknown[0]}" if unknown[0] else "data without periods"
        raise CannotAnswer(
            f"it was fitted on data with {has}, and has no fixed effects for {lacks}; fit it on this market"
        )
    refuse_unknown_facilities(market, (market.volumes > 0) & market.is_open & (demand.effects.index(market) < 0))


def refuse_unknown_facilities(market: Market, unknown: np.ndarray) -> None:
    if unknown.any():
        names = listing(market.facility_ids[unknown])
        raise CannotAnswer(f"it was fitted on other data, and has no fixed effect for {names}; fit it on this market")
