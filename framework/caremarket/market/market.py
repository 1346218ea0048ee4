"""The Market: one immutable description of patients, facilities, areas and who can reach whom."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from caremarket.data.choice_set import ChoiceSet
from caremarket.data.data import Data
from caremarket.data.edits import ADDED_UTILITY, COUNT, Edits
from caremarket.data.facility import Facility
from caremarket.data.patient import Patient
from caremarket.data.reach import Reach
from caremarket.errors import InputError, Problems, listing, suggest
from caremarket.formula.scope import ROW, Column, Scope
from caremarket.formula.syntax import names_in, quote
from caremarket.ingest.assembly import assemble
from caremarket.ingest.sample import select_sample, with_market_size
from caremarket.market import editing, views
from caremarket.market.choice_sets import build_reach, rule_variables
from caremarket.market.choices import Choices, collapse
from caremarket.market.differences import differences, sources
from caremarket.market.fingerprint import fingerprint
from caremarket.market.scopes import FacilityScope, PatientScope
from caremarket.numerics.memo import LocalCache
from caremarket.options import as_id

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOVES_REACH = {"active", "lat", "lon", "_excluded", "_like", "_unobserved", "_ranked"}


@dataclass
class _SharedReach:
    """Choice sets, built when first wanted. Markets whose edits do not reach them share one of these."""

    reach: Reach | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _SharedReach, ()  # a worker builds them faster than they travel


class Market:
    """Patients, facilities, areas and pairs, checked once. Every edit returns a new Market.

    Each table is a DataFrame, a path, or a `Table` that maps roles to its own column names. `variables` names
    expressions. `columns` lists the variables that will be used: headers then match them in any case, and a large
    patient file is read without the others.

    Arrays "for each facility" follow the rows of `facilities`: one for each facility and period. Edits keep those
    rows in place; a closed facility stays, and a new one is added at the end.
    """

    def __init__(
        self,
        patients: Any,
        facilities: Any = None,
        areas: Any = None,
        pairs: Any = None,
        *,
        choice_set: ChoiceSet | None = None,
        variables: Mapping[str, str] | None = None,
        columns: Collection[str] = (),
    ) -> None:
        given = {"patients": patients, "facilities": facilities, "areas": areas, "pairs": pairs}
        parts = {}
        problems = Problems()
        for data in assemble(given, choice_set or ChoiceSet(), variables or {}, columns):
            with problems.catching(f"Segment '{data.segment}': " if data.segment else ""):
                data, reach = select_sample(data, lambda kept: Market._of(kept, kept.facilities)._reach)
                parts[data.segment] = Market._of(data, data.facilities, reach=reach)
        problems.raise_any()
        vars(self).update(vars(Market.of_segments(parts)))

    _parts: dict[str, Market]
    _one: tuple[Data, pd.DataFrame]
    _edits: Edits
    _sets: _SharedReach

    @staticmethod
    def _of(data: Data, facilities: pd.DataFrame, edits: Edits | None = None, reach: Reach | None = None) -> Market:
        market = object.__new__(Market)
        vars(market).update(_parts={}, _one=(data, facilities), _edits=edits or Edits(), _sets=_SharedReach(reach))
        return market

    @staticmethod
    def of_segments(parts: Mapping[str, Market]) -> Market:
        """One Market from the markets of its segments."""
        if len(parts) == 1:
            return next(iter(parts.values()))
        market = object.__new__(Market)
        vars(market).update(_parts=dict(parts))
        return market

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Market is immutable. Its edits return a new one.")

    def __repr__(self) -> str:
        parts = self.segments.values()
        admissions = sum(part.volumes.sum() for part in parts)
        facilities = self.facilities["facility"].nunique()
        return f"<Market: {admissions:,.0f} admissions, {facilities:,} facilities, {len(parts)} segment(s)>"

    def _repr_html_(self) -> str:
        from caremarket.report.notebook import market_html

        return market_html(self)

    def plot(self) -> Figure:
        """A map of the areas and of the facilities by admissions, in the last period; without coordinates, bars."""
        from caremarket.report.notebook import market_figure

        return market_figure(self)

    # What it holds

    @property
    def segments(self) -> dict[str, Market]:
        """Each segment as a market of its own. A market without segments has the one segment ""."""
        return dict(self._parts) or {self.segment: self}

    @property
    def _data(self) -> Data:
        if self._parts:
            raise InputError(f"This market has the segments {listing(self._parts)}. Take one: market.segments[name].")
        return self._one[0]

    @property
    def _facilities(self) -> pd.DataFrame:
        return self._one[1] if not self._parts else self._data.facilities

    @property
    def _pairs(self) -> pd.DataFrame | None:
        return self._data.pairs if self._edits.pairs is None else self._edits.pairs

    @property
    def _reach(self) -> Reach:
        _ = self._data  # a market with segments has no choice sets of its own
        if self._sets.reach is None:
            self._sets.reach = build_reach(self)
        return self._sets.reach

    @cached_property
    def _counts(self) -> np.ndarray:
        """The patients that each row of `patients` stands for, after any growth."""
        if not self._edits.adjusts(COUNT):
            return self._data.counts
        return PatientScope(self).adjusted(COUNT, Column(self._data.counts, ROW), False).values

    @cached_property
    def _source(self) -> np.ndarray:
        """For each facility, its row in the data: its own, its original's, or -1."""
        return sources(self, self._data.facilities)

    @cached_property
    def _is_moved(self) -> np.ndarray:
        """For each facility, whether it stands elsewhere than it, or its original, does in the data."""
        if "lat" not in self._data.facilities:
            return np.zeros(len(self.is_open), dtype=bool)
        now = self._facilities[["lat", "lon"]].to_numpy(float)
        then = self._data.facilities[["lat", "lon"]].to_numpy(float)[self._source]
        return (self._source >= 0) & ~np.isclose(now, then, rtol=0, atol=1e-9, equal_nan=True).all(axis=1)

    @cached_property
    def _added_utility(self) -> np.ndarray:
        """For each facility, the utility that a scenario gave it."""
        if ADDED_UTILITY not in self._facilities:
            return np.zeros(len(self.is_open))
        return self._facilities[ADDED_UTILITY].fillna(0.0).to_numpy(float)

    def _table(self, frame: Any) -> pd.DataFrame:
        frames = [frame(part).assign(segment=name) for name, part in self.segments.items()]
        table = pd.concat(frames, ignore_index=True)
        return table.drop(columns=[name for name in table if name.startswith("_")])

    @property
    def patients(self) -> pd.DataFrame:
        """The sample. `facility` is missing for people who chose the outside option."""
        return self._table(views.patients)

    @property
    def facilities(self) -> pd.DataFrame:
        """A row for each facility and period."""
        return self._table(views.facilities)

    @property
    def areas(self) -> pd.DataFrame:
        """A row for each area and period."""
        return self._table(views.areas)

    @property
    def pairs(self) -> pd.DataFrame:
        """The table of pairs, with a scenario's edits; empty if there is none.

        A value that was edited for only some of a row's patients is missing here. `choices.values` has them all.
        """
        return self._table(views.pairs)

    @property
    def context(self) -> Mapping[str, Any]:
        """What `with_context` attached to this market, or to one of which it is an edit."""
        return MappingProxyType(dict(self._edits.context))

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """For results that belong to this very market, and to no edit of it. Use it through a `numerics.Memo`."""
        return LocalCache()

    @property
    def left_out(self) -> pd.DataFrame:
        """The patients who left the sample, by cause."""
        return self._table(lambda part: pd.DataFrame(part._data.left_out, columns=["cause", "patients", "examples"]))

    @property
    def notes(self) -> tuple[str, ...]:
        """What reading and matching the tables did that the user should know."""
        return tuple(dict.fromkeys(note for part in self.segments.values() for note in part._data.notes))

    @property
    def segment(self) -> str:
        """The name of its one segment; "" if the data have none."""
        return self._data.segment

    @property
    def periods(self) -> tuple[str, ...]:
        """From first to last. A market without periods has the one period ""."""
        return self._data.periods

    @property
    def choice_set(self) -> ChoiceSet:
        """The rules that say who can choose what."""
        return self._data.rules

    @property
    def has_distances(self) -> bool:
        """Whether `distance` is known, from coordinates or from the pairs."""
        return self._reach.distance is not None

    @cached_property
    def facility_ids(self) -> np.ndarray:
        """For each facility, its id."""
        return _frozen(self._facilities["facility"].to_numpy(object))

    @cached_property
    def facility_periods(self) -> np.ndarray:
        """For each facility, its period."""
        return _frozen(self._facilities["period"].to_numpy(object))

    @cached_property
    def systems(self) -> np.ndarray:
        """For each facility, its system; its own id if it has none."""
        return _frozen(self._facilities["system"].to_numpy(object))

    @cached_property
    def like(self) -> np.ndarray:
        """For each facility, the id whose estimates it takes: its own, or that of the facility that it copies."""
        return _frozen(self._facilities["_like"].to_numpy(object))

    @cached_property
    def is_open(self) -> np.ndarray:
        """For each facility, whether it is active and not under `min_volume`."""
        return _frozen((self._facilities["active"] & ~self._facilities["_excluded"]).to_numpy())

    @cached_property
    def is_barred(self) -> np.ndarray:
        """For each facility, whether a scenario closed it or it is under `min_volume`. Making it active does
        nothing."""
        return _frozen(self._facilities["_excluded"].to_numpy(bool))

    @cached_property
    def is_new(self) -> np.ndarray:
        """For each facility, whether it is open here but was not in the data."""
        before = self._data.facilities["active"].to_numpy()
        return _frozen(self.is_open & ~np.append(before, np.zeros(len(self.is_open) - len(before), dtype=bool)))

    @cached_property
    def volumes(self) -> np.ndarray:
        """For each facility, its admissions in the sample."""
        chosen = self._data.chosen
        return _frozen(np.bincount(chosen[chosen >= 0], self._data.counts[chosen >= 0], len(self._facilities)))

    def facility(self, facility: str, period: str | int | None = None) -> Facility:
        """A view of one facility, in the last period unless another is given."""
        market = self.period(period)
        row = market.facilities.iloc[int(np.argmax(market.mask([facility])))].dropna()
        return Facility(**row.drop("segment").to_dict())

    def patient(self, row: int) -> Patient:
        """A view of one row of `patients`."""
        return Patient(**self._data.patients.iloc[row].drop("_implied").dropna().to_dict())

    def mask(self, facilities: Iterable[str]) -> np.ndarray:
        """For each facility, whether it has one of these ids. An unknown id is an error."""
        wanted = [as_id(facility) for facility in facilities]
        known = set(self.facility_ids)
        if unknown := [facility for facility in wanted if facility not in known]:
            raise InputError(*(f"unknown facility '{facility}'. {suggest(facility, known)}" for facility in unknown))
        return self._facilities["facility"].isin(wanted).to_numpy()

    def fingerprint(self, variables: Iterable[str] | None = None) -> str:
        """A hash of the data and the rules, whatever the order of the rows. With `variables`, it ignores all others."""
        return fingerprint(self, variables)

    # Variables

    def expand(self, variables: Iterable[str]) -> frozenset[str]:
        """The variables, with everything that the derived ones among them read."""
        return frozenset().union(*(names_in(quote(name), self._data.definitions) for name in variables))

    def level(self, variable: str) -> str:
        """What a variable varies by: "facility", "row" (patients and areas) or "pair"."""
        homes = {self.table_of(name) for name in self.expand([variable])} - {"derived"}
        return "facility" if homes <= {"facilities"} else "row" if homes <= {"patients", "areas"} else "pair"

    def canonical(self, variable: str) -> str:
        """The variable's standard name, such as "area" for the column that was mapped to that role."""
        meaning = self._data.definitions.get(variable, "")
        return meaning.strip("`") if meaning.isidentifier() or re.fullmatch("`[^`]+`", meaning) else variable

    def table_of(self, variable: str) -> str:
        """Where a variable comes from: "patients", "facilities", "areas", "pairs", "computed" or "derived"."""
        if variable in self._data.definitions:
            return "derived"
        return self._data.home(variable, self._facilities, self._pairs)

    def require(self, expression: str) -> None:
        """Raise an InputError that names the row if a missing value leaves the expression unknown for an admission."""
        scope = self.choices(names_in(expression))
        raw = [name for name in self.expand(names_in(expression)) if self.table_of(name) != "derived"]
        if any(pd.isna(scope.column(name).values).any() for name in raw):
            column = scope.evaluate(expression)
            scope.require(expression, scope.lift(column._replace(values=~pd.isna(column.values)), scope.level))

    def choices(self, variables: Iterable[str] = (), *, outside: bool = False) -> Choices:
        """Patients and their choice sets, with the rows that `variables` cannot tell apart collapsed into one.

        With `outside`, the people who chose the outside option are there too.
        """
        raw = self.expand(variables) - set(self._data.definitions)
        traits = frozenset(name for name in raw if self.table_of(name) == "patients") - set(self._data.origin_keys)
        return collapse(self, traits, outside)

    def facility_scope(self, mask: np.ndarray | None = None) -> Scope:
        """The facilities, or those in `mask`, as a scope for expressions and designs."""
        return FacilityScope(self, np.arange(len(self._facilities)) if mask is None else np.flatnonzero(mask))

    # Edits

    def _with(
        self, facilities: pd.DataFrame | None = None, edits: Edits | None = None, same_reach: bool = True
    ) -> Market:
        market = Market._of(self._data, self._facilities if facilities is None else facilities, edits or self._edits)
        if same_reach:
            vars(market)["_sets"] = self._sets
        return market

    def with_facilities(self, **columns: Any) -> Market:
        """A market with facility columns set or added: each a value for every facility, or one for all."""
        arrays = {
            name: values.to_numpy() if isinstance(values, pd.Series) else values for name, values in columns.items()
        }
        moves = _MOVES_REACH | rule_variables(self)
        facilities = self._facilities.assign(**arrays)
        if "active" in columns:
            facilities["active"] = facilities["active"].astype(bool)
        return self._with(facilities, same_reach=not moves & set(columns))

    def without(self, facilities: np.ndarray, rerank: bool = False) -> Market:
        """A market in which the facilities in a mask are closed, and barred from entering.

        Unless `rerank`, they still count in the others' `rank` and `closest`, so that no other utility moves.
        """
        table = self._facilities
        ranked = table["_ranked"].to_numpy() | (facilities & self.is_open & ~self.is_new & (not rerank))
        closed = self.with_facilities(
            active=table["active"] & ~facilities, _excluded=self.is_barred | facilities, _ranked=ranked
        )
        if self._sets.reach is not None and ranked[facilities & self.is_open].all():
            closed._sets.reach = self._reach.keep(~facilities[self._reach.facility], same_ranks=True)
        return closed

    def with_new_facilities(self, facilities: Sequence[Facility]) -> Market:
        """A market with more facilities. One that names no period is added to every period."""
        return self._with(editing.with_rows(self, facilities), same_reach=False) if facilities else self

    def with_adjusted(self, variable: str, scale: Any = 1.0, add: Any = 0.0) -> Market:
        """A market in which a numeric variable is `scale` times what it was, plus `add`.

        Both are one number, or one for each facility. An adjusted `distance` leaves the choice sets and the ranks as
        they are, as a derivative needs; the changes `Shift` and `Scale` move those too.
        """
        return editing.with_adjusted(self, variable, scale, add)

    def with_pairs(self, table: pd.DataFrame | None = None, /, **columns: Any) -> Market:
        """A market with pair variables set or added, or with another table of pairs. The choice sets follow.

        Parameters
        ----------
        table
            A table like `pairs`, which may have more rows or fewer.
        **columns
            Each a value for every row of the table, or one for all.
        """
        return editing.with_pairs(self, table, columns)

    def keeping_apart(self, variables: Iterable[str]) -> Market:
        """The same market, in which no row of any `choices` holds patients who differ in these variables."""
        raw = (name for name in self.expand(variables) if self.table_of(name) == "patients" and name != "segment")
        return editing.keeping_apart(self, raw)

    def with_context(self, **items: Any) -> Market:
        """A market that carries these objects in `context`, as every edit of it will. No estimate depends on them."""
        return self._with(edits=replace(self._edits, context={**self._edits.context, **items}))

    def changed_from(self, before: Market) -> dict[str, np.ndarray]:
        """The variables in which this edited market differs from `before`, each with the facilities concerned.

        A copy is compared with its original.
        """
        return differences(self, before)

    def with_choice_set(self, choice_set: ChoiceSet) -> Market:
        """The same sample under wider rules."""
        observed = self._data.observed if choice_set.observed else None
        return Market._of(replace(self._data, rules=choice_set, observed=observed), self._facilities, self._edits)

    def with_counts(self, counts: np.ndarray) -> Market:
        """The same choice sets with another count for each row of `patients`, as for a fold or a bootstrap."""
        patients = self._data.patients.assign(count=np.asarray(counts, dtype=float))
        areas = self._data.areas
        if "market_size" in areas:
            areas = areas.assign(market_size=np.bincount(self._data.area_row, patients["count"], len(areas)))
        data = replace(self._data, patients=patients, areas=areas)
        return Market._of(data, self._facilities, self._edits, self._reach)

    def with_market_size(self, sizes: np.ndarray) -> Market:
        """A market with this `market_size` for each row of `areas`; those not admitted choose the outside option."""
        return Market._of(with_market_size(self._data, sizes), self._facilities, self._edits)

    def period(self, period: str | int | None = None) -> Market:
        """The market of one period: the last, unless another is given."""
        return self.in_periods([self.periods[-1] if period is None else period])

    def in_periods(self, periods: Iterable[str | int]) -> Market:
        """The market of some of its periods."""
        wanted = [str(as_id(period)) for period in periods]
        data = self._data
        if unknown := [period for period in wanted if period not in self.periods]:
            known = (
                "The data have no periods." if self.periods == ("",) else f"The data have {listing(self.periods, 12)}."
            )
            raise InputError(f"unknown period '{unknown[0]}'. {known}")
        if set(wanted) == set(self.periods):
            return self

        def part(table: pd.DataFrame) -> pd.DataFrame:
            return table[table["period"].isin(wanted)] if "period" in table else table

        whole = {name: getattr(data, name) for name in ("patients", "facilities", "areas", "pairs", "observed")}
        data = replace(data, **{name: part(table) for name, table in whole.items() if table is not None})
        return Market._of(data, part(self._facilities), self._edits)


def require_market(market: object, call: str) -> None:
    """Name an argument that stands where a Market should."""
    if not isinstance(market, Market):
        raise InputError(
            f"The market is a {type(market).__name__}. The call is {call}, with a caremarket.Market(patients=...)."
        )


def _frozen(values: np.ndarray) -> np.ndarray:
    values = values.view()
    values.setflags(write=False)
    return values
