"""The rows of a Choices: types of patients whom nothing that is being read tells apart."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from caremarket.data.data import Data
from caremarket.data.edits import COUNT
from caremarket.data.keys import group
from caremarket.errors import InputError
from caremarket.formula.syntax import names_in
from caremarket.numerics.memo import Memo

if TYPE_CHECKING:
    from caremarket.market.market import Market


class PatientTypes(NamedTuple):
    """A *record* is a row of `market.patients`."""

    weight: np.ndarray
    """The patients of each type."""
    members: np.ndarray
    """The type of each record, or -1."""
    first: np.ndarray
    """For each type, a record that has its covariates."""
    unsplit: np.ndarray | None = None
    """For each type, the one that it was split from, if types were split."""


_TYPES: Memo[PatientTypes] = Memo()


def patient_types(market: Market, covariates: frozenset[str], outside: bool) -> PatientTypes:
    """One type for the patients of an origin who have the same covariates, and the same code in any split."""
    data, split = market._data, market._edits.split
    if outside:
        _require_outside(market, covariates)
    coarse = _TYPES.get(data, lambda: _distinct(data, covariates, outside), (covariates, outside))
    types = coarse
    if split is not None:
        types = _TYPES.get(split, lambda: _split(data, coarse, split.codes), (data, covariates, outside))
    if market._counts is data.counts:
        return types
    counted = _counted(data, types.members) if split is not None else types.members >= 0
    factor = _ratio(types.members[counted], data.counts[counted], market._counts[counted], len(types.weight))
    return types._replace(weight=types.weight * factor)


def _distinct(data: Data, covariates: frozenset[str], outside: bool) -> PatientTypes:
    records = np.flatnonzero((data.counts > 0) & (outside | (data.chosen >= 0)))
    columns = [data.origin[records], *(data.patients[name].iloc[records] for name in sorted(covariates))]
    codes, first = group(columns, len(records))
    members = np.full(len(data.patients), -1)
    members[records] = codes
    return _read_only(PatientTypes(np.bincount(codes, data.counts[records]), members, records[first]))


def _counted(data: Data, members: np.ndarray) -> np.ndarray:
    """The records by which a type is shared out: its admissions, or everyone in a type that has none."""
    placed = members >= 0
    admitted = placed & (data.chosen >= 0)
    has_admissions = np.bincount(members[admitted], minlength=members.max() + 1) > 0
    return admitted | (placed & ~has_admissions[members])


def _split(data: Data, coarse: PatientTypes, codes: np.ndarray) -> PatientTypes:
    """Each type, split by a code for each record.

    The model does not know who of a type takes the outside option, and such people often have no covariates on record.
    So they are shared among the new types as the admissions are, and each gets the admissions that it has in the data.
    """
    codes = np.pad(codes, (0, len(data.patients) - len(codes)), constant_values=-1)  # a Demand may add a market size
    records = np.flatnonzero(_counted(data, coarse.members))
    fine, first = group([coarse.members[records], codes[records]], len(records))
    unsplit = coarse.members[records[first]]

    counted = np.bincount(fine, data.counts[records])
    weight = counted * (coarse.weight / np.bincount(unsplit, counted))[unsplit]

    first_part = np.searchsorted(unsplit, np.arange(len(coarse.weight)))
    members = np.where(coarse.members >= 0, first_part[coarse.members], -1)
    members[records] = fine
    return _read_only(PatientTypes(weight, members, records[first], unsplit))


def _read_only(types: PatientTypes) -> PatientTypes:
    for array in types:
        if array is not None:
            array.setflags(write=False)
    return types


def growth(members: np.ndarray, old: Market, new: Market, types: int) -> np.ndarray:
    """The factor by which each type's patients are more numerous in one edit of a market than in another."""
    is_split = old._edits.split is not None or new._edits.split is not None
    counted = _counted(old._data, members) if is_split else members >= 0
    return _ratio(members[counted], old._counts[counted], new._counts[counted], types)


def _ratio(members: np.ndarray, old: np.ndarray, new: np.ndarray, types: int) -> np.ndarray:
    before = np.bincount(members, old, types)
    after = np.bincount(members, new, types)
    return np.divide(after, before, out=np.ones(types), where=before > 0)


def _require_outside(market: Market, covariates: frozenset[str]) -> None:
    data = market._data
    if not (data.chosen < 0).any():
        raise InputError(
            "The model has an outside option, but nobody in the data chose it. Give the areas a market_size, give "
            '[patients] an outside_label, or set out_of_reach = "outside".'
        )
    scalings = [
        text for edit in market._edits.adjustments if edit.variable == COUNT for text in (edit.where, edit.amount)
    ]
    read = market.expand(name for text in scalings if text for name in names_in(text))
    needed = covariates | set(data.origin_keys) | {name for name in read if market.table_of(name) == "patients"}
    known = {"period", "area", "segment"} | ({"lat", "lon"} if "lat" in data.areas else set())
    lacking = sorted(needed - known)
    if lacking and data.patients["_implied"].any():
        raise InputError(
            f"'{lacking[0]}' is a patient variable, but those who chose the outside option are known only from "
            "market_size, and have none. Use area variables, or give them rows of their own with outside_label."
        )
