"""What a scenario has done to a market's data. The tables stay as they were read; values are edited as they are used.

A column of facilities is simply replaced. Any other variable has a value for each patient, area or pair, which may
not exist until a choice set is built, so its edit is kept as an `Adjustment` and applied on every evaluation.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from caremarket.numerics.memo import LocalCache

Operation = Literal["set", "shift", "scale"]

COUNT = "count"
"""The number of patients that a row stands for."""
UTILITY = "utility"
"""Utility that a scenario gives to a facility, beyond any model's. A variable of that name comes first."""
ADDED_UTILITY = "_utility"
"""The hidden column of facilities that holds it."""
OFFERED = "_offered"
"""A pair variable that is 1 until a scenario closes a facility to some patients."""


@dataclass(frozen=True)
class Adjustment:
    """One edit of one variable. Its expressions see the market as it was before the change that made it.

    What differs between facilities is in hidden columns of their table, whose names start with `prefix`, so that a
    copy of a facility inherits it: `picked`, `amount`, and each facility variable in `frozen` at its value of the time.
    """

    variable: str
    operation: Operation
    amount: str | None
    """An expression; None if the amounts are in the hidden column."""
    where: str | None
    prefix: str
    frozen: frozenset[str]
    sees: int
    """The number of earlier adjustments that its expressions see."""
    owners: Mapping[str, str]
    keeps_choice_sets: bool = False

    def column(self, name: str) -> str:
        return f"{self.prefix} {name}"


@dataclass(frozen=True, eq=False)
class Split:
    """A code for each row of `patients`. No row of any choices holds admissions that have different codes."""

    codes: np.ndarray
    cache: dict[Any, Any] = field(default_factory=LocalCache)


@dataclass(frozen=True)
class Edits:
    """All that sets an edited market apart from its data, besides its table of facilities."""

    adjustments: tuple[Adjustment, ...] = ()
    pairs: pd.DataFrame | None = None
    """A table of pairs in place of the data's."""
    owners: Mapping[str, str] = field(default_factory=dict)
    """The system that now goes by each name that took part in a merger."""
    context: Mapping[str, Any] = field(default_factory=dict)
    split: Split | None = None

    def adjusts(self, variable: str) -> bool:
        return any(adjustment.variable == variable for adjustment in self.adjustments)


def operate(operation: Operation, old: np.ndarray, amount: np.ndarray) -> np.ndarray:
    if operation == "set":
        return amount
    return old + amount if operation == "shift" else old * amount
