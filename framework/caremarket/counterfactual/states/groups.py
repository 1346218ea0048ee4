"""A scenario's `by`: groups of facilities, of areas or of patients.

The rows have been split by every group's expression, so each row belongs to one group.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from caremarket.data.keys import in_order
from caremarket.errors import InputError
from caremarket.formula.scope import Scope, textual
from caremarket.market.choices import Choices
from caremarket.market.editing import raw_variables
from caremarket.market.market import Market

MISSING = "(missing)"
_MOST_GROUPS = 5000


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups that one expression makes.

    `of` is "facilities", "areas" or "patients". `codes` has the group of each facility after the scenario, or else of
    each row. The code after the last name is for a facility that no group counts.
    """

    by: str
    of: str
    names: np.ndarray
    codes: np.ndarray

    def of_rows(self, rows: np.ndarray) -> Grouping:
        """The same groups, for choices that have only the rows in a mask."""
        return self if self.of == "facilities" else replace(self, codes=self.codes[rows])


def level_of(by: str, market: Market) -> str:
    """What an expression groups. Raises an InputError if that is pairs."""
    homes = {"areas" if name == "area" else market.table_of(name) for name in raw_variables(market, by)}
    if homes <= {"facilities"}:
        return "facilities"
    if homes <= {"patients", "areas"}:
        return "areas" if homes == {"areas"} else "patients"
    raise InputError(f"by = '{by}' differs between a patient's options. Group facilities, or patients, one at a time.")


def grouping(by: str, choices: Choices, after: Market) -> Grouping:
    """Everything keeps the group that it had before the scenario, so that a group's change is that of its members."""
    before = choices.market
    of = level_of(by, before)
    if of == "facilities":
        labels = labels_of(before.facility_scope(), by)
        labels = np.append(labels, labels_of(after.facility_scope(), by)[len(labels) :])
        counted = after.is_open | (~after.is_barred & (labels != MISSING))  # a Response may open a candidate
        counted[: len(before.is_open)] |= before.is_open
    else:
        labels = labels_of(choices.by_row, by)
        counted = np.ones(len(labels), dtype=bool)
    found = set(labels[counted])
    if len(found) > _MOST_GROUPS:
        raise InputError(f"by = '{by}' makes {len(found):,} groups. Use at most {_MOST_GROUPS:,}, as with 'age >= 75'.")
    names = np.array([*in_order(found - {MISSING}), *(found & {MISSING})], dtype=object)
    return Grouping(by, of, names, codes_of(labels, names))


def labels_of(scope: Scope, by: str) -> np.ndarray:
    labels = scope.lift(textual(scope.evaluate(by)), scope.level)
    return np.where(pd.isna(labels), MISSING, labels)


def codes_of(labels: np.ndarray, names: np.ndarray) -> np.ndarray:
    codes = pd.Index(names, dtype=object).get_indexer(labels)
    return np.where(codes < 0, len(names), codes)
