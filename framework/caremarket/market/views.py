"""One segment's tables as a user sees them: with a scenario's edits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from caremarket.data import reach
from caremarket.formula.syntax import quote
from caremarket.market.choices import of_origins
from caremarket.market.scopes import AreaScope, FacilityScope, PatientScope, as_edited

if TYPE_CHECKING:
    from caremarket.market.market import Market


def patients(market: Market) -> pd.DataFrame:
    return as_edited(market._data.patients, PatientScope(market), "patients").assign(count=market._counts)


def facilities(market: Market) -> pd.DataFrame:
    return as_edited(market._facilities, FacilityScope(market, np.arange(len(market._facilities))), "facilities")


def areas(market: Market) -> pd.DataFrame:
    return as_edited(market._data.areas, AreaScope(market), "areas")


def pairs(market: Market) -> pd.DataFrame:
    table = market._pairs
    if table is None:
        return pd.DataFrame({"facility": pd.Series(dtype=object)})
    data = market._data
    adjusted = [name for name in table if name not in data.pair_keys and market._edits.adjusts(name)]
    if not adjusted:
        return table
    # Each row's value is that of the pairs which it serves, if they all agree. Rows that serve none stay as they are.
    originals = market.like == market.facility_ids
    listed = reach.joined(data.origins, table, data.pair_keys, market._facilities, originals)
    if "distance" in table:
        distance = table["distance"].to_numpy(float)[listed.pair_row]
    else:
        distance = reach.great_circles(listed, data.origins, market._facilities) if market.has_distances else None
    scope = of_origins(market, reach.Reach(listed.offsets, listed.facility, distance, listed.pair_row))
    edited = {}
    for name in adjusted:
        column = scope.evaluate(quote(name))
        by_row = pd.Series(scope.lift(column, scope.level)).groupby(listed.pair_row)
        agreed = by_row.first().where(by_row.nunique(dropna=False) == 1)
        edited[name] = np.array(table[name].to_numpy(object if column.is_text else float))
        edited[name][agreed.index] = agreed.to_numpy()
    return table.assign(**edited)
