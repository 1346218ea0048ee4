"""What the rest of the core may know of a Market beyond its public members.

They are functions, and not members, so that they stay out of the interface that is promised to users. Only this folder
reads a Market's private fields. All but `has_segments` and `data_warnings` take the market of one segment.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from caremarket.numerics.memo import Memo

if TYPE_CHECKING:
    from caremarket.data.data import Data
    from caremarket.data.edits import Adjustment, Edits, Split
    from caremarket.data.reach import Reach
    from caremarket.market.market import Market

_AS_READ: Memo[Market] = Memo()


def has_segments(market: Market) -> bool:
    """Whether the market is made of several segments."""
    return bool(market._parts)


def data_of(market: Market) -> Data:
    """The checked tables as they were read, which every edit of the market shares."""
    return market._data


def reach_of(market: Market) -> Reach:
    """The pairs of each origin and the facilities in its choice set."""
    return market._reach


def edited_facilities(market: Market) -> pd.DataFrame:
    """The table of facilities with a scenario's edits, and with the hidden columns that record them."""
    return market._facilities


def edited_pairs(market: Market) -> pd.DataFrame | None:
    """The table of pairs, or the one that a scenario put in its place."""
    return market._pairs


def edits_of(market: Market) -> Edits:
    """What scenarios have changed, beyond the tables of facilities and pairs."""
    return market._edits


def patient_counts(market: Market) -> np.ndarray:
    """The patients that each row of `patients` stands for, after any growth."""
    return market._counts


def added_utility(market: Market) -> np.ndarray:
    """For each facility, the utility that a scenario gave it."""
    return market._added_utility


def original_rows(market: Market) -> np.ndarray:
    """For each facility, its row in the data: its own, that of the facility it copies, or -1."""
    return market._source


def is_moved(market: Market) -> np.ndarray:
    """For each facility, whether it stands elsewhere than it, or the facility it copies, does in the data."""
    return market._is_moved


def keeps_rank(market: Market) -> np.ndarray:
    """For each facility, whether it was closed but still counts in the others' `rank` and `closest`."""
    return market._facilities["_ranked"].to_numpy(bool)


def is_adjusted(market: Market, variable: str) -> bool:
    """Whether a scenario edits the variable patient by patient, and not as a column of facilities."""
    return market._edits.adjusts(variable)


def merged_names(market: Market) -> set[str]:
    """The names of the systems and facilities that have taken part in a merger."""
    return set(market._edits.owners)


def as_read(market: Market) -> Market:
    """The market before any edit. It is kept with the data, so that its choice sets are built once."""
    data = market._data
    return _AS_READ.get(data, lambda: market._of(data, data.facilities))


def with_data(market: Market, data: Data, facilities: pd.DataFrame | None = None) -> Market:
    """The market's edits, applied to other data and perhaps to another table of facilities."""
    return market._of(data, market._facilities if facilities is None else facilities, market._edits)


def with_adjustments(market: Market, adjustments: tuple[Adjustment, ...], same_reach: bool) -> Market:
    """The market with these adjustments in place of its own. Unless `same_reach`, its choice sets are built anew."""
    return market._with(edits=replace(market._edits, adjustments=adjustments), same_reach=same_reach)


def with_owners_of(market: Market, other: Market, systems: np.ndarray) -> Market:
    """The market with these systems, and with no record of a merger that `other` has not had."""
    edits = replace(market._edits, owners=other._edits.owners)
    return market._with(edits=edits).with_facilities(system=systems)


def with_split(market: Market, split: Split) -> Market:
    """The market in which no row of any choices holds admissions that the split tells apart."""
    return market._with(edits=replace(market._edits, split=split))


def reopened(market: Market, facilities: np.ndarray) -> Market:
    """The market with the facilities in a mask active, whether they were inactive, closed or under `min_volume`."""
    table = market._facilities
    return market.with_facilities(
        active=table["active"] | facilities,
        _excluded=table["_excluded"] & ~facilities,
        _ranked=table["_ranked"] & ~facilities,
    )


def data_warnings(market: Market) -> set[str]:
    """Those of the market's `notes` that may point to a mistake in the data, over all segments."""
    return {warning for part in market.segments.values() for warning in part._data.warnings}
