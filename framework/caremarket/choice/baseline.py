"""The baseline market, for a Demand that measures a scenario against the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from caremarket.data.edits import COUNT, OFFERED, Adjustment
from caremarket.errors import CannotAnswer, listing
from caremarket.formula.scope import column_values
from caremarket.market.accessors import as_read, data_of, edited_facilities, edits_of, with_adjustments, with_data
from caremarket.market.choice_sets import rule_variables
from caremarket.market.choices import Choices
from caremarket.market.market import Market
from caremarket.numerics.memo import BoundedMemo, Memo
from caremarket.records import Record

_KEYS = ["facility", "period"]
_MODELS_PER_DATA = 16
_REBUILT: Memo[Market] = BoundedMemo(_MODELS_PER_DATA)


class Baseline(Record):
    """The market on which a model was fitted, kept as its differences from the data so that a saved fit has it too.

    Make one with `of`. Without arguments it is the market of the data, with no edits.

    Parameters
    ----------
    facilities
        Each facility and period, with the columns that were edited or added.
    opened
        The whole rows of the facilities that were added.
    pairs
        The table of pairs that took the place of the data's.
    adjustments
        The fields of each edit of a patient, area or pair variable, in order.

    Examples
    --------
    >>> from caremarket.testing import simulate_market
    >>> market = simulate_market().market()
    >>> baseline = Baseline.of(market.with_facilities(wait=1.0))
    >>> float(baseline.choices(market.choices()).values("wait").max())
    1.0
    """

    facilities: pd.DataFrame | None = None
    opened: pd.DataFrame | None = None
    pairs: pd.DataFrame | None = None
    adjustments: tuple[dict[str, Any], ...] = ()

    @staticmethod
    def of(market: Market) -> Baseline:
        """The baseline that is this market, of one segment, with all its edits."""
        read = data_of(market).facilities
        table = _storable(edited_facilities(market))
        existing = table.iloc[: len(read)]  # facilities that were added come last
        edited = []
        for name in table:
            if name not in read or not pd.Series(_values(read[name])).equals(pd.Series(_values(existing[name]))):
                edited.append(name)
        edits = edits_of(market)
        return Baseline(
            facilities=existing[[*_KEYS, *edited]] if edited else None,
            opened=table.iloc[len(read) :] if len(table) > len(read) else None,
            pairs=None if edits.pairs is None else _storable(edits.pairs),
            adjustments=tuple(asdict(adjustment) for adjustment in edits.adjustments),
        )

    def choices(self, choices: Choices) -> Choices:
        """The same patients, with the covariates that they have now, facing the baseline's facilities.

        A choice model does not identify the level of a patient's utility, which moves with the origin of any variable
        that their covariates multiply. So consumer surplus can be compared only at the same covariates.

        Parameters
        ----------
        choices
            From any edit of the market, in all of its periods or some.

        Raises
        ------
        CannotAnswer
            If facility variables were edited before fitting, and the market has facilities or periods without them.
        """
        market = choices.market
        fitted = _REBUILT.get(data_of(market), lambda: self._rebuilt(market), self)
        return choices.on(_with_covariates_of(market, fitted))

    def changed_covariates(self, market: Market) -> list[str]:
        """The patient and area variables that were edited in this market, and not so in the baseline."""
        fitted = tuple(Adjustment(**fields) for fields in self.adjustments)
        now = edits_of(market).adjustments
        later = now[_shared(now, fitted) :]
        return sorted({edit.variable for edit in later if _is_of_covariate(edit, market)})

    def _rebuilt(self, market: Market) -> Market:
        """The market's data with the baseline's edits."""
        data = data_of(market)
        table = data.facilities
        if self.facilities is not None:
            rows = pd.MultiIndex.from_frame(self.facilities[_KEYS]).get_indexer(pd.MultiIndex.from_frame(table[_KEYS]))
            if (rows < 0).any():
                raise CannotAnswer(
                    "it was fitted on edited facility variables, which it lacks in these periods for "
                    f"{listing(table['facility'][rows < 0].unique())}; put the edits in the data and fit again"
                )
            edited = self.facilities.drop(columns=_KEYS)
            table = table.assign(**{str(name): column.to_numpy()[rows] for name, column in edited.items()})
        if self.opened is not None:
            table = pd.concat([_storable(table), self.opened[self.opened["period"].isin(market.periods)]])
        rebuilt = with_data(as_read(market), data, table)
        if self.pairs is not None:
            rebuilt = rebuilt.with_pairs(self.pairs)
        adjustments = tuple(Adjustment(**fields) for fields in self.adjustments)
        return with_adjustments(rebuilt, adjustments, same_reach=False)


def _values(column: pd.Series) -> np.ndarray:
    """A column as plain booleans, numbers or text."""
    return column.to_numpy() if column.dtype == bool else column_values(column)


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """The table without pandas' own types and without dates, which a saved fit cannot hold and no formula reads."""
    kept = table.select_dtypes(exclude=["datetime", "datetimetz", "timedelta"])
    return pd.DataFrame({name: _values(column) for name, column in kept.items()})


def _is_of_covariate(edit: Adjustment, market: Market) -> bool:
    """Whether it edits what patients or areas are like, and not their number or their options."""
    return edit.variable not in (COUNT, OFFERED) and market.level(edit.variable) == "row"


def _shared(first: tuple[Adjustment, ...], second: tuple[Adjustment, ...]) -> int:
    """The number of adjustments with which both start."""
    count = 0
    while count < min(len(first), len(second)) and first[count] == second[count]:
        count += 1
    return count


def _with_covariates_of(market: Market, fitted: Market) -> Market:
    """The fitted market, in which patients and areas have the covariates that they have in `market`."""
    now = edits_of(market).adjustments
    then = edits_of(fitted).adjustments
    shared = _shared(now, then)
    adjustments = list(then)
    changed = set()
    for k, edit in enumerate(then[shared:], shared):
        if _is_of_covariate(edit, fitted):  # an edit that `market` does not have
            adjustments[k] = replace(edit, where="0")
            changed.add(edit.variable)

    # An adjustment counts the earlier ones that it sees, so that count must follow them to their new places.
    place = list(range(shared))
    for edit in now[shared:]:
        place.append(len(adjustments))
        if _is_of_covariate(edit, market):
            adjustments.append(replace(edit, sees=place[edit.sees], prefix=f"_edit {len(adjustments)}"))
            changed.add(edit.variable)
    if not changed:
        return fitted
    same_reach = not changed & rule_variables(fitted)
    return with_adjustments(fitted, tuple(adjustments), same_reach)


def unedited(choices: Choices, columns: Mapping[str, Any] | None = None) -> Choices:
    """The same rows in the market of the data, before any scenario, Response or finite difference.

    It undoes the edits that were made before fitting too. `Baseline` keeps those.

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
