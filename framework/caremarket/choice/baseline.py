"""The market that the data describe, for a Demand that measures a scenario against it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from caremarket.market.accessors import as_read, data_of
from caremarket.market.choices import Choices


def unedited(choices: Choices, columns: Mapping[str, Any] | None = None) -> Choices:
    """The same rows in the market as the data had it, before any scenario, Response or numerical step.

    Parameters
    ----------
    choices
        From any edit of that market.
    columns
        Facility variables to add to it, such as estimated inputs. Each has a value for each facility of `choices`.
    """
    data = data_of(choices.market)
    market = as_read(choices.market)
    added = {name: values[: len(data.facilities)] for name, values in (columns or {}).items()}
    added = {name: values for name, values in added.items() if name not in data.facilities}
    return choices.on(market.with_facilities(**added) if added else market)
