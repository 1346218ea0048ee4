"""The baseline market, for a Demand that measures a scenario against the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from caremarket.market.accessors import as_read, data_of
from caremarket.market.choices import Choices


def unedited(choices: Choices, columns: Mapping[str, Any] | None = None) -> Choices:
    """The same rows in the baseline market: that of the data, before any scenario, Response or finite difference.

    Parameters
    ----------
    choices
        From any edit of that market.
    columns
        Facility variables to add to it, such as estimated inputs. Each has a value for each facility of `choices`.
    """
    data = data_of(choices.market)
    market = as_read(choices.market)
    added = {}
    for name, values in (columns or {}).items():
        if name not in data.facilities:
            added[name] = values[: len(data.facilities)]  # facilities that a scenario opened come last
    if added:
        market = market.with_facilities(**added)
    return choices.on(market)
