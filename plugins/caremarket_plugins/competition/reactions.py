"""The distribution of the reaction slopes ρ_jk over all periods, weighted as in Choné and Wilner's table 22.

    all pairs         every ordered pair of rivals, weighted by Σ_z q_jz q_kz over the areas z
    steepest rival    each facility's largest ρ_jk, weighted by its volume

The slopes depend on the Demand alone, so their standard errors come from its draws. The weights stay at the estimates.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import caremarket as cm
from caremarket.numerics import parallel_map
from caremarket_plugins.competition.game import Game

_DRAWS = 40  # each takes every period's curvature, which is costly
_LEAST_DRAWS = 5  # with fewer, no standard error is reported
_PERCENTILES = {"p1": 0.01, "p10": 0.1, "p25": 0.25, "median": 0.5, "p75": 0.75, "p90": 0.9, "p99": 0.99}
_SHOWN_BY_GROUP = ["mean", "p10", "median", "p90"]


class _Rivals(NamedTuple):
    """One period's ordered pairs of facilities that have different owners and draw on a common area.

    `facility` and `rival` are positions in the game. `groups` and `volumes` have a value for each of its facilities.
    """

    facility: np.ndarray
    rival: np.ndarray
    overlap: np.ndarray
    volumes: np.ndarray
    groups: np.ndarray

    @staticmethod
    def of(game: Game, by: str | None) -> _Rivals:
        choices = game.choices
        probability = game.demand.predict(choices, np.zeros(choices.n_facilities)).probability
        patients = probability * choices.spread(choices.weight)
        shape = (choices.area.max() + 1, choices.n_facilities)
        flows = sparse.csc_array((patients, (choices.area[choices.row], choices.facility)), shape=shape)[:, game.rows]
        overlap = (flows.T @ flows).toarray()
        facility, rival = np.nonzero((overlap > 0) & (game.owner[:, None] != game.owner))
        groups = np.full(game.size, "")
        if by:
            groups = game.market.facility_scope(game.widen(np.ones(game.size)) > 0).labels(by)
        return _Rivals(facility, rival, overlap[facility, rival], game.start.volumes, np.asarray(groups))

    def slopes(self, game: Game) -> np.ndarray:
        return game.start.reactions[self.facility, self.rival]


def reaction_tables(games: Sequence[Game], by: str | None) -> dict[str, pd.DataFrame]:
    """The table `reaction_distribution` and, with groups, `reaction_groups`. Without any rivals there is neither."""
    rivals = [_Rivals.of(game, by) for game in games]
    if not any(len(period.facility) for period in rivals):
        return {}
    summary = _Summary(rivals, grouped=by is not None)
    estimate = summary.of(games)
    demand = games[0].demand
    most = _DRAWS if demand.exact_curvature else 0  # curvature by differences is too slow to repeat
    count = next((index for index in range(most) if demand.draw(index) is None), most)
    drawn = parallel_map(functools.partial(_at_draw, summary, games), range(count), "Reaction slopes at each draw")
    usable = [one.to_numpy() for one in drawn if one is not None]
    error = np.std(usable, axis=0, ddof=1) if len(usable) >= _LEAST_DRAWS else None

    numbers = cm.estimate_table("", [""] * len(estimate), estimate, error).drop(columns=["block", "term"])
    table = pd.concat([estimate.index.to_frame(index=False), numbers], axis=1)
    overall = table["slopes"] != "between groups"
    tables = {"reaction_distribution": table[overall].drop(columns=["group", "rival_group"])}
    if by:
        tables["reaction_groups"] = table[~overall].drop(columns="slopes").reset_index(drop=True)
    return tables


class _Summary:
    """The statistics of the slopes. It holds what is the same at every draw: the pairs of all periods, and weights."""

    def __init__(self, rivals: Sequence[_Rivals], grouped: bool) -> None:
        self.rivals = rivals
        starts = np.cumsum([0, *(len(period.volumes) for period in rivals)])[:-1]
        self.facility = np.concatenate([start + period.facility for start, period in zip(starts, rivals, strict=True)])
        self.overlap = np.concatenate([period.overlap for period in rivals])
        self.volumes = np.concatenate([period.volumes for period in rivals])
        self.between: dict[tuple[str, str], np.ndarray] = {}
        if grouped:
            own = np.concatenate([period.groups[period.facility] for period in rivals])
            other = np.concatenate([period.groups[period.rival] for period in rivals])
            self.between = pd.DataFrame({"own": own, "other": other}).groupby(["own", "other"]).indices

    def of(self, games: Sequence[Game]) -> pd.Series:
        slopes = np.concatenate([period.slopes(game) for period, game in zip(self.rivals, games, strict=True)])
        parts = {
            ("all pairs", "", ""): _statistics(slopes, self.overlap),
            ("steepest rival", "", ""): self._of_steepest(slopes, self.facility),
        }
        for (own, other), pairs in self.between.items():
            statistics = self._of_steepest(slopes[pairs], self.facility[pairs])
            parts["between groups", own, other] = statistics[_SHOWN_BY_GROUP]
        return pd.concat(parts, names=["slopes", "group", "rival_group", "statistic"])

    def _of_steepest(self, slopes: np.ndarray, facility: np.ndarray) -> pd.Series:
        """The statistics of each facility's largest slope."""
        steepest = pd.Series(slopes).groupby(facility).max()
        return _statistics(steepest.to_numpy(), self.volumes[steepest.index])


def _at_draw(summary: _Summary, games: Sequence[Game], index: int) -> pd.Series | None:
    """The statistics at one draw; None if it has no equilibrium, or a different set of facilities with patients."""
    demand = games[0].demand.draw(index)
    assert demand is not None
    drawn = [Game(demand, game.choices) for game in games]
    if not all(np.array_equal(one.rows, game.rows) for one, game in zip(drawn, games, strict=True)):
        return None
    try:
        return summary.of(drawn)
    except cm.EstimationError:
        return None


def _statistics(values: np.ndarray, weights: np.ndarray) -> pd.Series:
    """Weighted summary statistics. A percentile is the least value with that share of the weight at or below it."""
    mean = np.average(values, weights=weights)
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    positions = np.searchsorted(cumulative / cumulative[-1], list(_PERCENTILES.values()))
    return pd.Series(
        {
            "mean": mean,
            "sd": np.sqrt(np.average((values - mean) ** 2, weights=weights)),
            **dict(zip(_PERCENTILES, values[order][positions], strict=True)),
            "share_positive": np.average(values > 0, weights=weights),
        }
    )
