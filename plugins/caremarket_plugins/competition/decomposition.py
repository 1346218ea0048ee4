"""The change between two periods, split into its causes.

A facility's u + m is a_t + a_j + a_r r + ω. Each experiment takes one period's patients and choice sets, moves some
of a_t, r and ω to their later values, and solves the game. A facility that operates in one period only keeps its own r
and ω, and gets the mean change in a_t.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.competition.game import Game, Point, solved

_ALL = ("payment", "aggregate", "cost")


class _Experiment(NamedTuple):
    """Its label, whether it has the later demand, which other parts change, and whether rivals respond."""

    label: str
    later_demand: bool
    moved: tuple[str, ...]
    strategic: bool


_EXPERIMENTS = {
    "a": _Experiment("payments", False, ("payment",), True),
    "b": _Experiment("payments, without strategic effects", False, ("payment",), False),
    "c": _Experiment("aggregate shock", False, ("aggregate",), True),
    "d": _Experiment("local demand", True, (), True),
    "e": _Experiment("local demand and aggregate shock", True, ("aggregate",), True),
    "f": _Experiment("local demand, aggregate shock and payments", True, ("aggregate", "payment"), True),
    "g": _Experiment("cost shocks", False, ("cost",), True),
    "h": _Experiment("everything, without strategic effects", True, _ALL, False),
    "all": _Experiment("everything", True, _ALL, True),
}


@dataclass(frozen=True)
class Period:
    """A period's game, with u, a_r r and ω for each of its facilities."""

    game: Game
    utility: np.ndarray
    payment: np.ndarray
    cost: np.ndarray


def _changes(early: Period, late: Period) -> pd.DataFrame:
    """For the facilities of both periods, the change in u and in each part of u + m."""
    tables = []
    for one in (early, late):
        aggregate = one.utility + one.game.start.margins - one.payment - one.cost
        parts = {"utility": one.utility, "payment": one.payment, "cost": one.cost, "aggregate": aggregate}
        tables.append(pd.DataFrame(parts, index=one.game.ids))
    return (tables[1] - tables[0]).dropna()


def _solve(experiment: _Experiment, game: Game, change: pd.DataFrame) -> Point:
    """One experiment's outcome. `change` has the `_changes` of the game's facilities."""
    # From the earlier game, add the changes that the experiment makes. From the later, undo those that it does not.
    total_change = np.zeros(game.size)
    for part in _ALL:
        direction = int(part in experiment.moved) - int(experiment.later_demand)
        total_change += direction * change[part].to_numpy()
    intercept = game.start.margins + total_change

    # Start from the earlier utilities, net of the aggregate shock, which sets each period's level of utility.
    start = (change["aggregate"] - change["utility"]).to_numpy() * experiment.later_demand
    if not experiment.strategic:
        return Point(game, game.best_responses(intercept, start))
    point = Point(game, solved(game.solve(intercept, start)))
    if game.demand.exact_curvature:
        point.require_maximum()
    return point


def decompose(early: Period, late: Period, by: str | None) -> tuple[dict[str, pd.DataFrame], float, list[str]]:
    """The tables, the largest relative gap between changing everything and the later period, and warnings."""
    changes = _changes(early, late)
    if changes.empty:
        raise cm.InputError("decompose: no facility has patients in both periods. Choose others.")
    mean_shock = changes["aggregate"].mean()
    if_in_one_period = {"payment": 0.0, "cost": 0.0, "aggregate": mean_shock, "utility": mean_shock}
    outcomes = []
    warnings = []
    gap = np.nan
    for name, experiment in _EXPERIMENTS.items():
        game = late.game if experiment.later_demand else early.game
        try:
            point = _solve(experiment, game, changes.reindex(game.ids).fillna(if_in_one_period))
        except cm.EstimationError as error:
            warnings.append(f"The decomposition omits experiment ({name}). {error}")
            continue
        outcomes.append(_rows(name, experiment.label, game, point.volumes, by))
        if name == "all":
            gap = float(np.abs(point.volumes / game.start.volumes - 1).max())
    outcomes.append(_rows("later", "the later period", late.game, late.game.start.volumes, by))
    base = _rows("", "", early.game, early.game.start.volumes, by)
    tables = {
        "decomposition": pd.concat([_summary(base, one, by) for one in outcomes], ignore_index=True),
        "decomposition_facilities": pd.concat([_paired(base, one) for one in outcomes], ignore_index=True),
    }
    return tables, gap, warnings


def _rows(name: str, label: str, game: Game, volumes: np.ndarray, by: str | None) -> pd.DataFrame:
    """One experiment's volumes, with a row for each facility."""
    group = game.market.facility_scope(game.widen(volumes) > 0).labels(by) if by else ""
    return pd.DataFrame({"experiment": name, "changed": label, "facility": game.ids, "group": group, "value": volumes})


def _paired(base: pd.DataFrame, outcome: pd.DataFrame) -> pd.DataFrame:
    """One experiment's volumes beside the first period's, for each facility."""
    sides = {"observed_baseline": base, "value": outcome}
    table = pd.DataFrame({name: side.set_index("facility")["value"] for name, side in sides.items()}).fillna(0.0)
    table = table.assign(change=table["value"] - table["observed_baseline"]).rename_axis("facility").reset_index()
    table.insert(0, "experiment", outcome["experiment"].iloc[0])
    return table


def _summary(base: pd.DataFrame, outcome: pd.DataFrame, by: str | None) -> pd.DataFrame:
    """One experiment's volumes against the first period's, in all and for each group."""
    groups = {"all": (base, outcome)}
    if by:
        for group in sorted({*base["group"], *outcome["group"]}):
            groups[f"{by} = {group}"] = base[base["group"] == group], outcome[outcome["group"] == group]

    rows = []
    for label, (before, after) in groups.items():
        old = before.set_index("facility")["value"]
        new = after.set_index("facility")["value"]
        rows.append(
            {
                **outcome[["experiment", "changed"]].iloc[0],
                "group": label,
                "observed_baseline": old.sum(),
                "value": new.sum(),
                "percent_change": 100 * (new.sum() / (old.sum() or np.nan) - 1),
                "median_percent_change": 100 * ((new / old).dropna().median() - 1),
                "share_change_points": 100 * (new.sum() / outcome["value"].sum() - old.sum() / base["value"].sum()),
            }
        )
    return pd.DataFrame(rows)
