"""The outcome equation's data.

A *case* is a group of patients with the same covariates, facility and outcome. A *unit* is what has one quality: a
facility or a pool of facilities, in one period or in all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import check_rank

if TYPE_CHECKING:
    from caremarket_plugins.quality.estimator import OutcomeOptions


_NOT_POOLED = [0, "", "0", "false", "False", "FALSE"]  # the values of `pool` at which a facility keeps its own quality
_SAME_SIGNATURE = 1e-11  # a relative difference that is only rounding error


class _Outcome(NamedTuple):
    """The outcome's formula, and its value `y` for each row of `choices`."""

    formula: cm.Formula
    choices: cm.Choices
    y: np.ndarray


def _outcome(options: OutcomeOptions, market: cm.Market) -> _Outcome:
    formula = cm.Formula.parse(options.outcome)
    if wrong := sorted(name for name in formula.variables() if market.level(name) != "row"):
        raise cm.InputError(
            f"outcome: '{wrong[0]}' differs between facilities, and their effects are the quality to be estimated. "
            "Use patient and area covariates. A facility's characteristic belongs in classes or groups."
        )
    choices = market.choices(formula.variables())
    return _Outcome(formula, choices, choices.by_row.values(str(formula.response)))


def check_outcome(options: OutcomeOptions, market: cm.Market) -> None:
    """Raise an InputError if the outcome, or a variable that groups facilities, does not suit the model."""
    formula, choices, y = _outcome(options, market)
    if not options.is_linear and (odd := (y != 0) & (y != 1)).any():
        first = int(np.argmax(odd))
        name = min(cm.Formula.parse(f"{formula.response}").variables())
        raise cm.InputError(
            f"{choices.by_row.origin(name, first)}: the outcome '{formula.response}' is {y[first]:g}, but a probit "
            'needs 0 or 1. Recode it, or use linear_iv, or selection with link = "linear".'
        )
    if np.ptp(y) == 0:
        raise cm.InputError(f"The outcome '{formula.response}' is {y[0]:g} for every patient. Use one that varies.")
    pooled_by = cm.Formula.parse(f"I({options.pool})").variables() if options.pool else frozenset()
    if wrong := sorted(name for name in pooled_by.union(options.compared) if market.level(name) != "facility"):
        raise cm.InputError(f"pool, classes and groups take facility variables, and '{wrong[0]}' is not one.")


@dataclass(frozen=True)
class Sample:
    """The cases and the units.

    Attributes
    ----------
    x, y, count, facility
        Each case's covariates (the constant first), outcome, number of patients, and position among the facilities.
    key
        A further variable that distinguishes cases, such as the pair chosen. The cases are sorted by it.
    unit_of
        Each facility's unit, or -1 if neither it nor its pool had patients.
    lasting_of
        The same, as it would be without `by_period`.
    """

    market: cm.Market
    design: cm.Design
    x: np.ndarray
    y: np.ndarray
    count: np.ndarray
    facility: np.ndarray
    key: np.ndarray
    unit_of: np.ndarray
    lasting_of: np.ndarray
    by_period: bool

    @staticmethod
    def build(options: OutcomeOptions, market: cm.Market, key: np.ndarray | None = None) -> Sample:
        """The sample of a market. `key` has an integer for each row of `market.patients`."""
        formula, choices, y = _outcome(options, market)
        design = cm.Design.fit(formula.terms, choices.by_row, constant=True)
        x = design.matrix(choices.by_row)
        centred = x.copy()
        centred[:, 1:] -= choices.weight @ x[:, 1:] / choices.weight.sum()
        gram = centred.T @ (centred * choices.weight[:, None])
        check_rank(gram, design.names, 1e-6 * choices.weight @ x**2, "is the same for every patient")
        admitted = np.flatnonzero(choices.member_pairs >= 0)
        facility = choices.facility[choices.member_pairs[admitted]]
        columns = {"key": facility if key is None else key[admitted], "facility": facility}
        table = pd.DataFrame(columns | {"row": choices.members[admitted]})
        cases = table.assign(count=market.patients["count"].to_numpy(float)[admitted]).groupby(list(table)).sum()
        keys, facility, row = (cases.index.get_level_values(name).to_numpy(np.int64) for name in table)
        return Sample(
            market=market,
            design=design,
            x=x[row],
            y=y[row],
            count=np.array(cases["count"]),
            facility=facility,
            key=keys,
            unit_of=_units(options, market, options.by_period),
            lasting_of=_units(options, market, by_period=False),
            by_period=options.by_period,
        )

    def __post_init__(self) -> None:
        if self.n_units < 2:
            raise cm.InputError(
                "Quality is a comparison, and needs patients at two facilities or pools that are distinguishable. "
                "Widen the market, or pool fewer."
            )

    def merged(self, labels: np.ndarray) -> Sample:
        """The sample in which the units with the same label are one."""
        codes = np.unique(labels, return_inverse=True)[1]
        return replace(self, unit_of=np.append(codes, -1)[self.unit_of])

    @cached_property
    def unit(self) -> np.ndarray:
        """Each case's unit."""
        return self.unit_of[self.facility]

    @property
    def n_units(self) -> int:
        return int(self.unit_of.max()) + 1

    @cached_property
    def share(self) -> np.ndarray:
        """Each unit's share of the admissions."""
        return np.bincount(self.unit, self.count) / self.count.sum()

    @cached_property
    def is_binary(self) -> bool:
        return bool(np.isin(self.y, (0, 1)).all())

    @cached_property
    def shown(self) -> np.ndarray:
        """For each facility, whether it has a row in the results."""
        return (self.unit_of >= 0) & self.market.is_open

    @cached_property
    def names(self) -> np.ndarray:
        """Each unit's facilities, as text."""
        ids = pd.Series(self.market.facility_ids[self.shown]).groupby(self.unit_of[self.shown])
        return ids.agg(lambda members: cm.listing(sorted(set(members)), 4).replace(", ", " + ")).to_numpy(object)

    @cached_property
    def periods(self) -> np.ndarray:
        """Each unit's period; blank if it spans them all."""
        periods = np.full(self.n_units, "", dtype=object)
        if self.by_period:
            periods[self.unit] = self.market.facility_periods[self.facility]
        return periods

    @cached_property
    def lineage(self) -> np.ndarray:
        """For each unit, a code that it shares with the same facility or pool in other periods."""
        _, first_case = np.unique(self.unit, return_index=True)
        return np.unique(self.lasting_of[self.facility[first_case]], return_inverse=True)[1]

    def named(self, units: np.ndarray) -> str:
        """The units in a mask, as text for a message."""
        pairs = zip(self.names[units], self.periods[units], strict=True)
        return cm.listing(f"{name} ({period})" if period else name for name, period in pairs)

    def admissions(self, variable: str) -> tuple[np.ndarray, np.ndarray]:
        """The levels of a facility variable, and the admissions of each unit (in rows) at each level."""
        used = self.market.volumes > 0
        levels, codes = np.unique(self.market.facility_scope(used).labels(f"`{variable}`"), return_inverse=True)
        table = np.zeros((self.n_units, len(levels)))
        np.add.at(table, (self.unit_of[used], codes), self.market.volumes[used])
        return levels, table

    def warnings(self) -> list[str]:
        """Warnings about the facilities whose quality is not identified."""
        found = []
        if self.is_binary:
            rate = np.bincount(self.unit, self.count * self.y) / np.bincount(self.unit, self.count)
            for what, units in (("No events", rate == 0), ("An event for every patient", rate == 1)):
                if units.any():
                    found.append(
                        f"{what} at {self.named(units)}. The data bound that quality on one side only; consider "
                        "min_volume or pool."
                    )
        unknown = self.market.is_open & (self.unit_of < 0)
        if unknown.any():
            names = cm.listing(sorted(set(self.market.facility_ids[unknown])))
            found.append(f"No patients, and so no estimate of quality: {names}.")
        return found


def _units(options: OutcomeOptions, market: cm.Market, by_period: bool) -> np.ndarray:
    """Each facility's unit, or -1 if that has no patients."""
    pools = np.full(len(market.facility_ids), "", dtype=object)
    if options.pool:
        # It may be numbers or text, with blanks, so neither `values` nor `labels` can read it.
        column = market.facility_scope().evaluate(options.pool)
        values = pd.Series(np.broadcast_to(column.values, len(pools)), dtype=object)
        own = values.isna() | values.isin(_NOT_POOLED)
        pools = np.where(own, "", values.map(str).to_numpy(object))
    keys = {"pool": pools, "facility": np.where(pools == "", market.facility_ids, "")}
    table = pd.DataFrame(keys | {"period": market.facility_periods if by_period else ""})
    codes = table.groupby(list(table)).ngroup().to_numpy()
    used = np.bincount(codes, market.volumes) > 0
    return np.where(used[codes], np.cumsum(used)[codes] - 1, -1)


def same_place(sample: Sample) -> np.ndarray:
    """A label for each unit. Units share one if their facilities are equally far from all the patients in reach."""
    labels = np.arange(sample.n_units)
    market = sample.market
    if not market.has_distances:
        return labels
    choices = market.choices(["distance"])
    distance = np.nan_to_num(choices.values_or_missing("distance"), nan=-1.0)
    # A sum of distances with random weights is the same for two facilities only if all their distances are.
    mark = choices.spread(np.random.default_rng(0).uniform(1, 2, choices.n_rows))
    signature = np.bincount(choices.facility, mark * np.sqrt(2 + distance), choices.n_facilities)
    alone = pd.Series(market.facility_ids).groupby(sample.unit_of).transform("nunique").to_numpy() == 1
    rows = np.flatnonzero(sample.shown & choices.offered & alone)
    rows = rows[np.argsort(signature[rows])]
    for k in np.flatnonzero(np.diff(signature[rows]) < _SAME_SIGNATURE * signature[rows[1:]]):
        first, second = labels[sample.unit_of[rows[k : k + 2]]]
        labels[labels == second] = first
    return labels
