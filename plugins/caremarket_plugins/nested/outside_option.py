"""Whether a market has an outside option, and where its size comes from."""

from __future__ import annotations

import caremarket as cm


def potential_demand_source(market: cm.Market) -> str:
    """The source of the number of people who were not admitted: "data", "population", or "" if there is none."""
    areas = market.areas
    if "market_size" in areas or market.patients["facility"].isna().any():
        return "data"
    if "population" in areas:
        return "population"
    return ""
