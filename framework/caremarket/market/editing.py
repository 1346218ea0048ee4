"""Edits of a market: new rows, new values, new owners."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from caremarket.data.edits import ADDED_UTILITY, COUNT, OFFERED, UTILITY, Adjustment, Operation, operate
from caremarket.data.facility import Facility
from caremarket.data.keys import as_ids
from caremarket.data.rows import as_row
from caremarket.errors import InputError, suggest
from caremarket.formula.scope import FACILITY, Column, column_values, numeric, textual
from caremarket.formula.syntax import names_in
from caremarket.ingest.sample import append_patients
from caremarket.market.choice_sets import rule_variables
from caremarket.options import as_id

if TYPE_CHECKING:
    from caremarket.market.market import Market


def with_rows(market: Market, facilities: Sequence[Facility]) -> pd.DataFrame:
    """The table of facilities, with new ones at its end."""
    table = market._facilities
    rows = []
    position = {key: k for k, key in enumerate(zip(market.facility_ids, market.facility_periods, strict=True))}
    for facility in facilities:
        given = as_row(facility)
        like = given.pop("like", None)
        if (segment := as_id(given.pop("segment", market.segment))) != market.segment:
            raise InputError(
                f"facility '{facility.facility}' is for the segment '{segment}', which this market is not."
            )
        if unknown := [name for name in given if name not in table]:
            known = [name for name in table if name[0] != "_"]
            raise InputError(f"facilities have no variable '{unknown[0]}'. {suggest(unknown[0], known)}")
        if not (abs(given.get("lat", 0)) <= 90 and abs(given.get("lon", 0)) <= 180):
            raise InputError(f"facility '{facility.facility}' has impossible coordinates. Check lat and lon.")
        for period in market.periods if facility.period is None else [facility.period]:
            if (facility.facility, period) in position:
                raise InputError(f"there is a facility '{facility.facility}' already. Give the new one another id.")
            row: dict[str, Any] = {"_like": facility.facility, "_unobserved": True, "segment": market.segment}
            if like is not None:
                if (like, period) not in position:
                    raise InputError(f"unknown facility '{like}'. {suggest(like, market.facility_ids)}")
                row = table.iloc[position[like, period]].to_dict()
            row |= {"name": facility.facility, "system": facility.facility, "_excluded": False, "_ranked": False}
            rows.append(row | given | {"period": period})
            position[facility.facility, period] = -1
    text = {name: object for name in table if isinstance(table[name].dtype, pd.CategoricalDtype)}
    added = pd.DataFrame(rows, index=[f"new ({row['facility']})" for row in rows]).dropna(axis=1, how="all")
    return pd.concat([table.astype(text), added])


def with_patients(market: Market, patients: pd.DataFrame) -> Market:
    """The market with more rows, of negligible weight."""
    data = market._data
    if unknown := [name for name in patients if name not in data.patients and name not in ("lat", "lon")]:
        known = [name for name in data.patients if name[0] != "_"]
        raise InputError(f"patients have no variable '{unknown[0]}'. {suggest(unknown[0], known)}")
    areas = data.areas["area"]
    homes = [as_id(area) for area in patients.get("area", ["" if (areas == "").any() else None] * len(patients))]
    if strange := set(homes) - set(areas):
        area = next(area for area in homes if area in strange)
        raise InputError(f"The Patient's area is {area!r}, which the market does not have. {suggest(str(area), areas)}")
    fixed = {"facility": market.facility_ids[0], "period": market.periods[0], "count": 1e-9, "_implied": False}
    names = (
        ["of the Patient"] if len(patients) == 1 else [f"{row} of the patients to predict" for row in patients.index]
    )
    rows = patients.assign(area=homes, **fixed).set_axis(names)
    placed = {name: np.nan for name in ("lat", "lon") if name in rows and name not in data.patients}
    added = append_patients(data.patients.assign(**placed), rows)
    return market._of(replace(data, patients=added), market._facilities, market._edits)


def with_pairs(market: Market, table: pd.DataFrame | None, columns: Mapping[str, Any]) -> Market:
    """The market with another table of pairs, or with some of its columns set."""
    data = market._data
    if market._pairs is None:
        raise InputError("This market has no table of pairs. Give it one, with Market(..., pairs=...).")
    keys = [name for name in ("facility", *data.pair_keys, "period") if name in market._pairs]
    replaced = set(columns) if table is None else {*table, *columns}
    pairs = market._pairs if table is None else table.drop(columns="segment", errors="ignore")
    pairs = pairs.assign(**{name: getattr(values, "values", values) for name, values in columns.items()})
    if lacking := [name for name in keys if name not in pairs]:
        raise InputError(f"The new pairs have no column '{lacking[0]}'. Start from market.pairs.")
    pairs = pairs.assign(**{name: as_ids(pairs[name]) for name in keys if name in replaced})
    if pairs.duplicated(keys).any():
        raise InputError(f"The new pairs have two rows with the same {' and '.join(keys)}. Keep one.")
    # `market.pairs` shows the adjustments, so a column that was made from it holds them already.
    kept = tuple(
        replace(edit, where="0") if edit.variable in replaced - set(keys) else edit
        for edit in market._edits.adjustments
    )
    return market._with(edits=replace(market._edits, pairs=pairs, adjustments=kept), same_reach=False)


class Assignment(NamedTuple):
    """One variable's edit. `amount` is an expression, or a value for each facility."""

    variable: str
    operation: Operation
    amount: str | np.ndarray


def with_assignments(
    market: Market,
    assignments: Sequence[Assignment],
    facilities: np.ndarray | None = None,
    where: str | None = None,
    keep_choice_sets: bool = False,
) -> Market:
    """The market after some edits, made at once: all their expressions see it as it is now.

    They apply at the facilities in a mask, and where an expression of any variables is true. With `keep_choice_sets`,
    the rules and the ranks do not see them.
    """
    earlier = market._edits.adjustments
    adjustments = list(earlier)
    columns: dict[str, Any] = {}
    kept_apart: set[str] = set()
    for variable, operation, amount in assignments:
        expression = amount if isinstance(amount, str) else None
        read = raw_variables(market, where, expression)
        homes = tables_read(market, read)
        by_facility = facilities is not None or expression is None
        _require_level(market, variable, homes, by_facility)
        reads_columns = all(homes[name] == "facilities" and not market._edits.adjusts(name) for name in read)
        if _is_facility_column(market, variable) and reads_columns:
            columns |= _facility_values(market, Assignment(variable, operation, amount), facilities, where)
            continue
        frozen = frozenset(name for name in read if homes[name] == "facilities")
        prefix = f"_edit {len(adjustments)}"
        edit = Adjustment(
            variable, operation, expression, where, prefix, frozen, len(earlier), market._edits.owners, keep_choice_sets
        )
        adjustments.append(edit)
        columns |= {edit.column(f"was {name}"): market._facilities[name] for name in frozen}
        if facilities is not None:
            columns[edit.column("picked")] = facilities.astype(float)
        if expression is None:
            columns[edit.column("amount")] = amount
            columns.setdefault(edit.column("picked"), 1.0)
        if variable != COUNT:
            kept_apart |= {name for name in read if homes[name] == "patients"}

    moves = rule_variables(market) | {"distance", OFFERED}
    same_reach = keep_choice_sets or not any(edit.variable in moves for edit in adjustments[len(earlier) :])
    edited = market.with_facilities(**columns)
    edited = edited._with(edits=replace(market._edits, adjustments=tuple(adjustments)), same_reach=same_reach)
    return keeping_apart(edited, kept_apart)


def with_adjusted(market: Market, variable: str, scale: Any, add: Any) -> Market:
    """The market in which a variable is `scale` times what it was, plus `add`: numbers, or one for each facility."""

    def step(market: Market, operation: Operation, amount: Any, at: np.ndarray) -> Market:
        if not at.any():
            return market
        by = np.asarray(amount, dtype=float) if np.ptp(amount) else repr(float(np.max(amount)))
        assignment = Assignment(variable, operation, by)
        return with_assignments(market, [assignment], None if at.all() else at, None, variable == "distance")

    _is_facility_column(market, variable)  # names an unknown variable
    replaced = np.broadcast_to(np.equal(scale, 0), len(market.is_open))  # so that a missing value is replaced too
    market = step(market, "set", 0.0, replaced)
    market = step(market, "scale", scale, ~replaced & np.not_equal(scale, 1))
    return step(market, "shift", add, np.broadcast_to(np.not_equal(add, 0), len(replaced)))


def keeping_apart(market: Market, variables: Iterable[str]) -> Market:
    """The market in which no row of any choices holds patients who differ in these variables."""
    data = market._data
    lacking = frozenset(variables) - set(data.origin_keys)
    if not lacking:
        return market
    return market._of(replace(data, kept_apart=data.kept_apart | lacking), market._facilities, market._edits)


def raw_variables(market: Market, *expressions: str | None) -> frozenset[str]:
    read = market.expand(name for text in expressions if text is not None for name in names_in(text))
    return read - set(market._data.definitions) - {"period", "segment"}  # every table has those two


def tables_read(market: Market, variables: frozenset[str]) -> dict[str, str]:
    """The table of each raw variable that a change reads.

    If the facilities have them all, the change is about facilities, even where the areas have a `county` too.
    """
    if all(name in market._facilities and name != COUNT for name in variables):
        return dict.fromkeys(variables, "facilities")
    return {name: market.table_of(name) for name in variables}


def is_utility(market: Market, variable: str) -> bool:
    """Whether the name means a facility's utility itself, and not a variable of the data."""
    data = market._data
    tables = (data.patients, market._facilities, data.areas, market._pairs, data.definitions)
    return variable == UTILITY and not any(table is not None and UTILITY in table for table in tables)


def is_text(market: Market, variable: str) -> bool:
    data = market._data
    tables = {"patients": data.patients, "facilities": market._facilities, "areas": data.areas, "pairs": market._pairs}
    table = tables.get(market.table_of(variable))
    return table is not None and column_values(table[variable].iloc[:1]).dtype == object


def _is_facility_column(market: Market, variable: str) -> bool:
    """Whether the variable has one value for each facility, which its table holds."""
    if variable in (COUNT, OFFERED) or market._edits.adjusts(variable):
        return False
    return is_utility(market, variable) or market.table_of(variable) == "facilities"


def _require_level(market: Market, variable: str, homes: Mapping[str, str], by_facility: bool) -> None:
    """An edit cannot depend on more than its variable can vary by."""
    finer = sorted(name for name, home in homes.items() if home != "facilities")
    if variable == OFFERED:
        return
    if is_utility(market, variable) or variable in ("lat", "lon", "system"):
        if finer:
            raise InputError(f"a facility has one '{variable}' for all patients, so it cannot depend on '{finer[0]}'.")
    elif variable == COUNT or market.level(variable) == "row":
        if by_facility or set(homes.values()) - {"patients", "areas"}:
            raise InputError(
                f"'{variable}' belongs to patients or areas, so it cannot change for some facilities only."
            )
    elif variable in rule_variables(market) | {"distance"} and (ranks := sorted({"rank", "closest"} & set(homes))):
        raise InputError(f"'{ranks[0]}' follows from '{variable}', so an edit of that cannot read it. Use distance.")


def _facility_values(
    market: Market, assignment: Assignment, facilities: np.ndarray | None, where: str | None
) -> dict[str, np.ndarray]:
    variable, operation, amount = assignment
    scope = market.facility_scope()
    picked = np.ones(scope.size, dtype=bool) if facilities is None else facilities
    if where is not None:
        picked = picked & (np.nan_to_num(scope.lift(numeric(scope.evaluate(where), where), FACILITY)) != 0)
    if is_utility(market, variable):
        variable, old = ADDED_UTILITY, Column(market._added_utility, FACILITY)
    else:
        old = scope.column(variable)
    by = scope.evaluate(amount) if isinstance(amount, str) else Column(amount, FACILITY)
    if old.is_text and operation != "set":
        raise InputError(f"'{variable}' is text, so it cannot be shifted or scaled. Use set.")
    by = textual(by) if old.is_text else numeric(by, assignment.variable)
    if isinstance(amount, str) and not old.is_text:
        market.facility_scope(picked & market.is_open).values(amount)  # names a missing value
    return {variable: np.where(picked, operate(operation, old.values, scope.lift(by, FACILITY)), old.values)}


def owner_of(market: Market, party: str) -> np.ndarray:
    """The facilities of a system, of the system that an earlier name became, or else the facility with that id."""
    members = market.systems == market._edits.owners.get(party, party)
    return members if members.any() or party in market._edits.owners else market.facility_ids == party


def with_merger(market: Market, parties: Sequence[str]) -> Market:
    """The market in which the parties have one owner, called "A + B". Parties that it lacks lend only their names."""
    owners = market._edits.owners
    current = list(dict.fromkeys(owners.get(party, party) for party in parties))
    name = " + ".join(current)
    members = np.any([owner_of(market, party) for party in parties], axis=0)
    renamed = {old: name if owner in current else owner for old, owner in owners.items()}
    renamed |= dict.fromkeys([*current, name], name)
    merged = market.with_facilities(system=np.where(members, name, market.systems))
    return merged._with(edits=replace(merged._edits, owners=renamed))
