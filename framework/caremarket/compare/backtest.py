"""Fit on the earlier periods, and forecast a later one as a scenario on the last of them.

The forecast takes from the later period who was admitted, the facilities' characteristics, and which of them opened or
closed. It takes nothing else from where those patients went.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from caremarket.compare.closures import closure_tables
from caremarket.compare.validation import Scores, converged_refit, score
from caremarket.counterfactual.solver import demand_of
from caremarket.data.keys import as_ids
from caremarket.errors import CannotAnswer, InputError, listing
from caremarket.estimation.fit import Fit
from caremarket.market.accessors import as_read, data_of, edited_facilities, edited_pairs, with_data
from caremarket.market.market import Market

_SURELY_OPERATING = 10  # admissions; fewer can come and go by chance
_LEFT_AFTER_A_CLOSURE = 0.1  # of the admissions before, as where a ward stops early in a year


@dataclass(frozen=True)
class Step:
    """From one period to the next. `later` has the later patients, in the earlier period's market as it was edited.

    The arrays follow the facilities of `later`, whose first ones are those of `earlier`.
    """

    training: Market
    earlier: Market
    later: Market
    opened: np.ndarray
    closed: np.ndarray


class Backtest(NamedTuple):
    scores: Scores
    tables: dict[str, pd.DataFrame]
    warnings: list[str]


def step_to(market: Market, period: str) -> Step:
    periods = market.periods[: market.periods.index(period)]
    if not periods:
        raise InputError(f"there is no period before {period}")
    earlier, later = market.period(periods[-1]), market.period(period)
    old = edited_facilities(earlier)
    new = _relabelled(edited_facilities(later), periods[-1])
    table = pd.concat([old, new[~new["facility"].isin(old["facility"])].assign(active=False, _excluded=False)])

    def by_facility(values: np.ndarray, of: Market) -> np.ndarray:
        return pd.Series(values, of.facility_ids).reindex(table["facility"], fill_value=0).to_numpy(float)

    before, after = by_facility(earlier.volumes, earlier), by_facility(later.volumes, later)
    was_open = by_facility(earlier.is_open * 1.0, earlier) > 0
    is_listed = by_facility(new["active"].to_numpy(float), later) > 0
    trend = after.sum() / before.sum()
    emptied = (before >= _SURELY_OPERATING) & (after <= _LEFT_AFTER_A_CLOSURE * before * min(trend, 1))
    closed = was_open & (~is_listed | emptied)
    was_active = table["active"].to_numpy(bool)
    opened = is_listed & (before == 0) & (~was_active | (after >= _SURELY_OPERATING))

    # In the data, a facility that opens has not operated, and no flows say who would use it.
    table = table.assign(active=was_active & ~opened, _excluded=table["_excluded"] & ~opened)
    table["_unobserved"] = ~table["active"]
    data = data_of(later)
    moved = {name: _relabelled(getattr(data, name), periods[-1]) for name in ("patients", "areas")}
    pairs = _pairs(earlier, later, table["facility"][closed])
    data = replace(data, **moved, facilities=table, pairs=pairs, observed=data_of(earlier).observed)
    edited = with_data(as_read(later), data, _with_later_traits(table, new, ~closed))
    edited = edited.with_facilities(active=table["active"] | opened).without(closed)
    return Step(market.in_periods(periods), earlier, edited, opened, closed)


def _relabelled(table: pd.DataFrame, period: str) -> pd.DataFrame:
    if "period" not in table:
        return table
    labels = pd.Series(period, range(len(table)), dtype=object)
    return table.assign(period=as_ids(labels) if table["period"].dtype == "category" else labels.to_numpy())


def _pairs(earlier: Market, later: Market, closed: pd.Series) -> pd.DataFrame | None:
    """The later pairs, and the earlier ones of the facilities that closed, which still count in ranks."""
    old, new = edited_pairs(earlier), edited_pairs(later)
    if old is None or new is None or "period" not in new:
        return new
    new = _relabelled(new, earlier.periods[0])
    return pd.concat([new[~new["facility"].isin(closed)], old[old["facility"].isin(closed)]])


def _with_later_traits(table: pd.DataFrame, later: pd.DataFrame, among: np.ndarray) -> pd.DataFrame:
    row = pd.Index(later["facility"]).get_indexer(table["facility"])
    taken = among & (row >= 0)
    traits = [name for name in table if name[0] != "_" and name not in ("facility", "period", "segment", "active")]
    return table.assign(
        **{name: np.where(taken, later[name].to_numpy()[row], table[name].to_numpy()) for name in traits}
    )


def backtest(fit: Fit, step: Step, done: dict[int, Fit]) -> Backtest:
    """`done` holds the refits on the earlier periods, which models that build on each other share."""
    again = converged_refit(fit, step.training, done)
    later = step.later
    warnings = []
    unforeseen = np.zeros(len(step.opened), dtype=bool)
    try:
        if step.opened.any():
            unopened = again.prepare(later.with_facilities(active=later.is_open & ~step.opened))
            demand_of(again).check(unopened, again.prepare(later))
            demand_of(again).volumes(demand_of(again).choices(again.prepare(later)), np.zeros(len(step.opened)))
    except (CannotAnswer, InputError) as error:
        unforeseen = step.opened
        later = later.with_facilities(active=later.is_open & ~step.opened)
        warnings.append(
            f"The back-test has no forecast for {listing(later.facility_ids[unforeseen])}, which opened: "
            f"{str(error).rstrip('.')}. Their patients count as unpredicted."
        )
    scores, predicted = score(again, later, data_of(later).counts)

    before = np.append(step.earlier.volumes, np.zeros(len(predicted) - len(step.earlier.volumes)))
    facilities = pd.DataFrame(
        {
            "facility": later.facility_ids,
            "event": np.select([step.closed, step.opened], ["closed", "opened"], ""),
            "observed_before": before,
            "observed_after": later.volumes,
            "estimate": np.where(unforeseen, np.nan, predicted),
        }
    )
    listed = step.later.is_open | step.closed | (later.volumes > 0)
    tables = closure_tables(again, step.earlier, step.later, step.closed)
    return Backtest(scores, {"backtest": facilities[listed], **tables}, warnings)
