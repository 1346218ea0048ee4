"""Who merged, as read from the facilities' owners before and after a scenario."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from caremarket.errors import listing
from caremarket.market.market import Market

Merger = Mapping[str, tuple[str, ...]]
"""The ids of each party's facilities."""


def find_mergers(segments: Iterable[tuple[Market, Market]]) -> list[Merger]:
    """A merger for each owner that ends up with facilities of several earlier owners, in any of the segments.

    Each segment is given as its market before and after the scenario.
    """
    holdings = pd.concat([_holdings(before, after) for before, after in segments]).drop_duplicates()
    earlier_owners = holdings[holdings["existed"]].groupby("owner", sort=False)["earlier"].nunique()
    return [_parties(holdings, owner) for owner in earlier_owners.index[earlier_owners > 1]]


def _holdings(before: Market, after: Market) -> pd.DataFrame:
    """Each facility's owner after the scenario, and its earlier one. A new facility was its own."""
    existing = len(before.systems)
    return pd.DataFrame(
        {
            "facility": after.facility_ids,
            "owner": after.systems,
            "earlier": np.append(before.systems, after.facility_ids[existing:]),
            "existed": np.arange(len(after.systems)) < existing,
        }
    )


def _parties(holdings: pd.DataFrame, owner: str) -> Merger:
    """A party is a whole system, or those of its facilities that joined."""
    parties = {}
    for system, joined in holdings[holdings["owner"] == owner].groupby("earlier", sort=False):
        ids = tuple(joined["facility"])
        is_whole = len(ids) == (holdings["earlier"] == system).sum()
        parties[str(system) if is_whole else listing(ids, len(ids))] = ids

    def place_in_name(party: str) -> int:
        return f" + {owner} + ".find(f" + {party} + ")

    return {party: parties[party] for party in sorted(parties, key=place_in_name)}


def as_masks(mergers: Iterable[Merger], market: Market) -> tuple[dict[str, np.ndarray], ...]:
    """The mergers that have a party in this segment, with each party as a mask of its facilities."""
    ids = pd.Index(market.facility_ids, dtype=object)
    found = []
    for merger in mergers:
        masks = {party: ids.isin(members) for party, members in merger.items()}
        if any(mask.any() for mask in masks.values()):
            found.append(masks)
    return tuple(found)
