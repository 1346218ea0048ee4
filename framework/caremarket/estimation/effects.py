"""Facility effects, and the second stage that lets them follow a scenario.

With a second stage δ_j = x_j'γ + ξ_j, an edited facility has the effect δ_j + (x'_j - x_j)'γ: it keeps its residual.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from caremarket.errors import CannotAnswer, listing
from caremarket.formula.design import Design
from caremarket.market.choices import Choices
from caremarket.market.market import Market
from caremarket.records import Record


class MeanUtility(Record):
    """`fitted` is x at fitting and `level` is δ - x'γ - ξ without any absorbed facility effect, for each effect."""

    design: Design
    coefficients: np.ndarray
    draws: np.ndarray
    fitted: np.ndarray
    level: np.ndarray


class FacilityEffects(Record):
    """One utility for each facility and period. Only differences within a connected set `group` have meaning.

    `draws` has a row for each draw, and `variance` is each effect's sampling variance. `anchored` says that an outside
    option fixes the level, so that all the sets are comparable.
    """

    facility: np.ndarray
    period: np.ndarray
    values: np.ndarray
    group: np.ndarray
    variance: np.ndarray
    draws: np.ndarray
    anchored: bool = False
    mean_utility: MeanUtility | None = None

    def variables(self) -> frozenset[str]:
        return self.mean_utility.design.variables() if self.mean_utility else frozenset()

    @cached_property
    def _position(self) -> dict[tuple[str, str], int]:
        return {key: k for k, key in enumerate(zip(self.facility.tolist(), self.period.tolist(), strict=True))}

    def index(self, market: Market) -> np.ndarray:
        """For each facility of the market, the position of its effect (a copy has its original's), or -1."""
        keys = zip(market.like, market.facility_periods, strict=True)
        return np.fromiter((self._position.get(key, -1) for key in keys), np.int64, len(market.like))

    def of(self, market: Market) -> np.ndarray:
        """Each facility's effect in this market, or -inf where it has none.

        A facility that had no patients has none. One that a scenario opened has what the second stage predicts.
        """
        index = self.index(market)
        effects = np.append(self.values, -np.inf)[index]
        if stage := self.mean_utility:
            known = (index >= 0) & market.is_open
            x = stage.design.matrix(market.facility_scope(known))
            effects[known] += (x - stage.fitted[index[known]]) @ stage.coefficients
            new = (index < 0) & market.is_new
            for period in set(market.facility_periods[new]):
                rows, peers = new & (market.facility_periods == period), self.period == period
                effects[rows] = (
                    stage.design.matrix(market.facility_scope(rows)) @ stage.coefficients + stage.level[peers].mean()
                )
        return effects

    def check(self, before: Market, choices: Choices) -> None:
        """Raise CannotAnswer if the edited market needs an effect, or a difference of two, that was not estimated."""
        market = choices.market
        index = self.index(market)
        new = (index < 0) & market.is_new
        several = not self.anchored and len(set(self.group[np.isin(self.period, market.periods)])) > len(market.periods)
        if new.any() and (self.mean_utility is None or several):
            remedy = "" if self.mean_utility else ", or give the model a mean_utility"
            raise CannotAnswer(
                f"it has no effect for {listing(market.facility_ids[new])}; open it `like` an existing facility{remedy}"
            )
        if several:
            group = np.append(self.group, -1)[index][choices.facility]
            row, group = choices.row[group >= 0], group[group >= 0]
            if ((row[1:] == row[:-1]) & (group[1:] != group[:-1])).any():
                raise CannotAnswer(
                    "patients would compare facilities from separate connected sets, whose effects have no common level"
                )

    def draw(self, index: int) -> FacilityEffects | None:
        stage = self.mean_utility
        if index >= len(self.draws) or (stage and index >= len(stage.draws)):
            return None
        drawn = self.replace(
            values=self.draws[index], mean_utility=stage and stage.replace(coefficients=stage.draws[index])
        )
        vars(drawn)["_position"] = self._position
        return drawn
