"""A hash of a market's data and rules, whatever the order of its rows."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from caremarket.ingest.table import ROLES
from caremarket.market.choice_sets import rule_variables

if TYPE_CHECKING:
    from caremarket.market.market import Market


def fingerprint(market: Market, variables: Iterable[str] | None) -> str:
    """With `variables`, it ignores all others that neither the rules nor the roles need."""
    digest = hashlib.sha256()
    wanted = None if variables is None else set(variables)
    for segment, part in market.segments.items():
        data = part._data
        tables = [table for table in (data.patients, part._facilities, data.areas, part._pairs) if table is not None]
        used = {*data.definitions, *(name for table in tables for name in table)}
        if wanted is not None:
            read = part.expand([*wanted & used, *rule_variables(part)])
            used = set(read).union(*ROLES.values()) - ({"name"} - wanted)
        definitions = sorted((name, text) for name, text in data.definitions.items() if name in used)
        edits = [(edit.variable, edit.operation, edit.amount, edit.where) for edit in part._edits.adjustments]
        digest.update(repr((segment, data.rules, data.periods, definitions, edits)).encode())
        for table in tables:
            columns = sorted(name for name in table if name in used or name.startswith("_"))
            digest.update(repr(columns).encode())
            digest.update(np.sort(pd.util.hash_pandas_object(table[columns], index=False).to_numpy()).tobytes())
    return digest.hexdigest()
