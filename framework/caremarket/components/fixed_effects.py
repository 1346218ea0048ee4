"""Facility fixed effects, and the second stage that lets them follow a scenario.

With a second stage δ_j = x_j'γ + ξ_j, an edited facility has the effect δ_j + (x'_j - x_j)'γ: it keeps its residual.
A new facility has ξ = 0 at the estimates. Nobody knows its ξ, so each parameter draw gives it one of its own.
"""

from __future__ import annotations

from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy import special

from caremarket.errors import CannotAnswer, listing
from caremarket.formula.design import Design
from caremarket.market.choices import Choices
from caremarket.market.market import Market
from caremarket.numerics.memo import BoundedMemo, Memo
from caremarket.records import Record

_MODELS_PER_MARKET = 16


class MeanUtility(Record):
    """The second stage of some facility fixed effects.

    Parameters
    ----------
    design, coefficients
        The characteristics x, and γ.
    draws
        A row of `coefficients` for each parameter draw.
    fitted
        For each effect, x at fitting.
    level
        For each effect, δ - x'γ - ξ, where ξ includes any absorbed facility fixed effect.
    """

    design: Design
    coefficients: np.ndarray
    draws: np.ndarray
    fitted: np.ndarray
    level: np.ndarray


class _Lookup:
    """Where each facility and period stands among some effects. All their draws share one."""

    def __init__(self, facility: np.ndarray, period: np.ndarray) -> None:
        self.facility = facility
        self.period = period

    @cached_property
    def position(self) -> dict[tuple[str, str], int]:
        keys = zip(self.facility.tolist(), self.period.tolist(), strict=True)
        return dict(zip(keys, range(len(self.facility)), strict=True))


class _Placed(NamedTuple):
    """Some effects in one market, as far as that is the same at every draw.

    `traits` is x of the open ones. `joined` has the connected set of each new facility, once that has been asked for.
    """

    positions: np.ndarray
    traits: dict[Design, np.ndarray]
    joined: list[np.ndarray]


_PLACED: Memo[_Placed] = BoundedMemo(_MODELS_PER_MARKET)


class FacilityEffects(Record):
    """One utility for each facility and period.

    Parameters
    ----------
    facility, period, values
        Each effect's keys, and its estimate.
    group
        Each effect's connected set. Only differences within a set have meaning.
    variance
        Each effect's sampling variance.
    draws
        A row of `values` for each parameter draw.
    anchored
        Whether an outside option fixes the level, so that all the sets are comparable.
    mean_utility
        The second stage, if there is one.
    """

    facility: np.ndarray
    period: np.ndarray
    values: np.ndarray
    group: np.ndarray
    variance: np.ndarray
    draws: np.ndarray
    anchored: bool = False
    mean_utility: MeanUtility | None = None
    _lookup: _Lookup | None = None
    _draw: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        lookup = self._lookup
        if lookup is None or lookup.facility is not self.facility or lookup.period is not self.period:
            object.__setattr__(self, "_lookup", _Lookup(self.facility, self.period))

    def variables(self) -> frozenset[str]:
        """The market's variables that the second stage reads."""
        return self.mean_utility.design.variables() if self.mean_utility else frozenset()

    def _placed(self, market: Market) -> _Placed:
        lookup = self._lookup
        assert lookup is not None

        def place() -> _Placed:
            keys = zip(market.like.tolist(), market.facility_periods.tolist(), strict=True)
            index = np.fromiter(map(lookup.position.get, keys, repeat(-1)), np.int64, len(market.like))
            return _Placed(index, {}, [])

        return _PLACED.get(market, place, lookup)

    def index(self, market: Market) -> np.ndarray:
        """For each facility of the market, the position of its effect (a copy has its original's), or -1."""
        return self._placed(market).positions.copy()

    def of(self, market: Market) -> np.ndarray:
        """Each facility's effect in this market, or -inf where it has none.

        A facility that had no patients has none. One that a scenario opened has what the second stage predicts.
        """
        index, traits, _ = self._placed(market)
        effects = np.append(self.values, -np.inf)[index]
        stage = self.mean_utility
        if stage is None:
            return effects
        known = (index >= 0) & market.is_open
        new = (index < 0) & market.is_new
        if stage.design not in traits:
            traits[stage.design] = stage.design.matrix(market.facility_scope(known | new))
        x = traits[stage.design]
        is_new = new[known | new]
        effects[known] += (x[~is_new] - stage.fitted[index[known]]) @ stage.coefficients
        if new.any():
            keys = list(zip(market.facility_periods[new], self._sets(market)[new], strict=True))
            levels = {
                (period, joined): stage.level[self.period == period if joined < 0 else self.group == joined].mean()
                for period, joined in set(keys)
            }
            level = np.array([levels[key] for key in keys])
            effects[new] = x[is_new] @ stage.coefficients + level + self._unknown_quality(stage, len(keys))
        return effects

    def _has_separate_sets(self, market: Market) -> bool:
        sets = np.unique(self.group[np.isin(self.period, market.periods)])
        return not self.anchored and len(sets) > len(market.periods)

    def _sets(self, market: Market) -> np.ndarray:
        """Each facility's connected set, or -1. Where sets have levels of their own, a new facility joins that of a
        rival, another option of the patients who can reach it."""
        index, _, kept = self._placed(market)
        if not kept:
            sets = np.append(self.group, -1)[index]
            new = (index < 0) & market.is_new
            if new.any() and self._has_separate_sets(market):
                choices = market.choices()
                of_row = np.full(choices.n_rows, -1)
                np.maximum.at(of_row, choices.row, sets[choices.facility])
                pairs = new[choices.facility]
                np.maximum.at(sets, choices.facility[pairs], of_row[choices.row[pairs]])
            kept.append(sets)
        return kept[0]

    def _unknown_quality(self, stage: MeanUtility, count: int) -> np.ndarray:
        """ξ of some new facilities at this draw, from the t distribution that predicts one more facility's.

        Over all the draws each facility takes evenly spaced quantiles, in an order of its own.
        """
        if self._draw is None:
            return np.zeros(count)
        residual = self.values - stage.fitted @ stage.coefficients - stage.level
        facilities = len(residual) / len(set(self.period.tolist()))  # one facility's periods are not independent
        slopes = sum(name != "Intercept" for name in stage.design.names)
        freedom = max(facilities - slopes - 1, 1.0)
        scale = np.sqrt(np.mean(residual**2) * (facilities + 1) / freedom)
        ranks = np.array([np.random.default_rng([k, 4]).permutation(len(self.draws))[self._draw] for k in range(count)])
        return scale * special.stdtrit(freedom, (ranks + 0.5) / len(self.draws))

    def check(self, before: Market, choices: Choices) -> None:
        """Raise CannotAnswer if the edited market needs an effect, or a difference of two, that was not estimated."""
        market = choices.market
        index = self.index(market)
        new = (index < 0) & market.is_new
        several = self._has_separate_sets(market)
        if new.any() and (self.mean_utility is None or (several and (self._sets(market)[new] < 0).any())):
            remedy = "" if self.mean_utility else ", or give the model a mean_utility"
            raise CannotAnswer(
                f"it has no fixed effect for {listing(market.facility_ids[new])}; open it `like` an existing "
                f"facility{remedy}"
            )
        if several:
            group = self._sets(market)[choices.facility]
            row = choices.row[group >= 0]
            group = group[group >= 0]
            if ((row[1:] == row[:-1]) & (group[1:] != group[:-1])).any():
                raise CannotAnswer(
                    "patients would compare facilities from separate connected sets, whose fixed effects have no "
                    "common level"
                )

    def draw(self, index: int) -> FacilityEffects | None:
        """The effects and their second stage at one parameter draw; None past the last."""
        stage = self.mean_utility
        if index >= len(self.draws) or (stage and index >= len(stage.draws)):
            return None
        values = self.draws[index]
        if stage:
            # The level takes up the move, so that a new facility stays anchored to its peers' drawn effects, and
            # errors in γ matter by how far its characteristics lie from theirs and not from zero.
            moved = values - self.values - stage.fitted @ (stage.draws[index] - stage.coefficients)
            stage = stage.replace(coefficients=stage.draws[index], level=stage.level + moved)
        return self.replace(values=values, mean_utility=stage, _draw=index)
