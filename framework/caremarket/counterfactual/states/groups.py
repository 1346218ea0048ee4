"""A scenario's `by`: groups of facilities, of areas or of patients.

Rows of a Demand need not tell the groups apart. A row is shared out among them as its admissions are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from caremarket.data.keys import in_order
from caremarket.errors import InputError
from caremarket.formula.scope import Scope, textual
from caremarket.market.accessors import data_of, patient_counts
from caremarket.market.choices import Choices
from caremarket.market.editing import raw_variables
from caremarket.market.market import Market
from caremarket.market.scopes import PatientScope
from caremarket.numerics.memo import Memo

MISSING = "(missing)"
_MOST_GROUPS = 5000
_ROW_WEIGHTS: Memo[sparse.csr_array] = Memo()


@dataclass(frozen=True, eq=False)
class Grouping:
    """`codes` has a group for each facility after the scenario, or for each row of `market.patients`.

    `of` is "facilities", "areas" or "patients". The code after the last name is for what no group counts.
    """

    by: str
    of: str
    names: np.ndarray
    codes: np.ndarray

    def of_facilities(self, values: np.ndarray) -> np.ndarray:
        """Add up a value for each facility."""
        return np.bincount(self.codes[: len(values)], values, len(self.names) + 1)[:-1]

    def of_rows(self, choices: Choices, per_patient: np.ndarray) -> np.ndarray:
        """Add up a value for each patient of each row."""
        return _ROW_WEIGHTS.get(choices, lambda: self._row_weights(choices), self.by) @ per_patient

    def _row_weights(self, choices: Choices) -> sparse.csr_array:
        """Groups × rows."""
        members = np.flatnonzero(choices.members >= 0)
        row = choices.members[members]
        admitted = data_of(choices.market).chosen[members] >= 0
        has_admissions = np.bincount(row, admitted, choices.n_rows) > 0
        counts = patient_counts(choices.market)[members] * (admitted | ~has_admissions[row])
        totals = np.bincount(row, counts, choices.n_rows)
        weights = np.divide(counts * choices.weight[row], totals[row], out=np.zeros(len(row)), where=counts > 0)
        shape = (len(self.names) + 1, choices.n_rows)
        return sparse.csr_array((weights, (self.codes[members], row)), shape=shape)[:-1]


def level_of(by: str, market: Market) -> str:
    """What an expression groups. Raises an InputError if that is pairs."""
    homes = {"areas" if name == "area" else market.table_of(name) for name in raw_variables(market, by)}
    if homes <= {"facilities"}:
        return "facilities"
    if homes <= {"patients", "areas"}:
        return "areas" if homes == {"areas"} else "patients"
    raise InputError(f"by = '{by}' differs between a patient's options. Group facilities, or patients, one at a time.")


def grouping(by: str, before: Market, after: Market) -> Grouping:
    """Everything keeps the group that it had before the scenario, so that a group's change is that of its members."""
    of = level_of(by, before)
    if of == "facilities":
        labels = labels_of(before.facility_scope(), by)
        labels = np.append(labels, labels_of(after.facility_scope(), by)[len(labels) :])
        counted = after.is_open | (~after.is_barred & (labels != MISSING))  # a Response may open a candidate
        counted[: len(before.is_open)] |= before.is_open
    else:
        labels = labels_of(PatientScope(before), by)
        counted = (data_of(before).chosen >= 0) | (labels != MISSING)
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
