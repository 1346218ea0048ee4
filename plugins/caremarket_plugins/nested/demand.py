"""The nested logit's Demand.

A fitted flow's utility comes from inverting its shares, and then follows an edit:

    δ = ln(s_H / s_0) + (1 - σ₁) ln s_j|n + (1 - σ₂) ln s_n|H + (x' - x)'β + (u' - u)

So under the regression it keeps its residual, and the estimate reproduces the observed flows; a draw reproduces flows
that vary around those as counts do. Under the likelihood the shares are the model's, and each draw has its own. A pair
that was in no choice set has δ = u + x'β + φ, where φ is its area's effect.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.choice import NestedLogit, Utility
from caremarket.numerics import Memo
from caremarket_plugins.nested.flows import LogShares, NestedFlows


def log_sum(values: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    """ln Σ exp(values) within each of `size` groups; -inf for an empty one."""
    top = np.full(size, -np.inf)
    np.maximum.at(top, group, values)
    with np.errstate(divide="ignore"):
        return top + np.log(np.bincount(group, np.exp(values - top[group]), size))


class _Link(NamedTuple):
    """How some choices relate to the fitted flows.

    `area` is each row's fitted area, and `effect` each facility's fixed effect. The pairs `fitted` are the flows
    `source`, whose terms have `moved` since. The pairs `fresh` were in no choice set. `unused` marks those held at
    zero.
    """

    area: np.ndarray
    effect: np.ndarray
    fitted: np.ndarray
    source: np.ndarray
    moved: np.ndarray | None
    fresh: np.ndarray
    unused: np.ndarray


class _Utilities(NamedTuple):
    """The utility `delta` of each pair, and the `demand` (an estimate or a draw) that it belongs to."""

    demand: NestedDemand
    delta: np.ndarray


_LINK: Memo[_Link] = Memo()
_LAST_UTILITIES: Memo[_Utilities] = Memo()  # only the last Demand's, so that draws do not pile up


class NestedDemand(cm.Demand):
    """A two-level nested logit that starts from the fitted flows.

    Parameters
    ----------
    utility, nest
        The terms of utility, and the expression whose values are the nests.
    flows
        The fitted flows.
    parameters, draws
        The coefficients of `utility`, then σ₁ and σ₂; and parameter draws of them, in rows.
    fault
        Why the model answers no scenario; empty if it does.
    drawn
        Whether this is a parameter draw.
    """

    effects: cm.FacilityEffects
    utility: Utility
    nest: str | None
    flows: NestedFlows
    parameters: np.ndarray
    draws: np.ndarray
    fault: str = ""
    drawn: bool = False
    _draw: int = 0

    def variables(self) -> frozenset[str]:
        nest = cm.Formula.parse(f"I({self.nest or 0})").variables()
        return self.utility.variables() | self.effects.variables() | nest

    def choices(self, market: cm.Market) -> cm.Choices:
        if self.flows.potential is None:
            return super().choices(market)
        admitted = market.choices(self.variables())
        potential = np.append(self.flows.potential, np.median(self.flows.potential))[self.flows.area_of(admitted)]
        return replace(admitted, has_outside=True, weight=admitted.weight * potential)

    @property
    def rows_are_independent(self) -> bool:
        return True

    def check(self, before: cm.Market, after: cm.Market) -> None:
        if self.fault:
            raise cm.CannotAnswer(self.fault)
        choices = self.choices(after)
        unused = self._link(choices).unused
        changed = after.changed_from(before)
        moved = ~after.is_new & (changed.get("lat", False) | changed.get("lon", False))
        if moved[choices.facility[unused]].any():
            raise cm.CannotAnswer(
                'it holds zero flows at zero, so a moved facility would attract no new areas; use method = "likelihood"'
            )
        self.effects.check(before, choices.select(~unused))

    def _link(self, choices: cm.Choices) -> _Link:
        return _LINK.get(choices, lambda: self._new_link(choices), self.flows)

    def _new_link(self, choices: cm.Choices) -> _Link:
        flows = self.flows
        area = flows.area_of(choices)
        effect = self.effects.index(choices.market)
        own = np.where(_elsewhere(choices.market), -1, effect)[choices.facility]
        known = (own >= 0) & choices.spread(area >= 0)
        keys = np.where(known, choices.spread(area) * len(self.effects.values) + own, -1)
        at = np.minimum(np.searchsorted(flows.keys, keys), len(flows.keys) - 1)
        found = flows.keys[at] == keys
        unused = np.isin(keys, flows.unused)
        fitted = np.flatnonzero(found)
        moved = self.utility.matrix(choices)[fitted] - flows.terms[at[fitted]]
        return _Link(
            area=area,
            effect=effect,
            fitted=fitted,
            source=at[fitted],
            moved=moved if moved.any() else None,
            fresh=np.flatnonzero(~found & ~unused),
            unused=unused,
        )

    @cached_property
    def _log_shares(self) -> LogShares:
        """The shares that this estimate or draw reproduces."""
        flows = self.flows
        if not self.drawn or (flows.cell is None and flows.observed is None):
            return LogShares(flows.log_in_nest, flows.log_of_nest, flows.log_odds)
        area, effect = np.divmod(flows.keys, len(self.effects.values))
        if flows.cell is None:
            return flows.resampled(area, self.outside, self._draw)
        sigma1, sigma2 = self.parameters[-2:]
        area_of_cell = np.zeros(flows.cell.max() + 1, dtype=np.int64)
        area_of_cell[flows.cell] = area
        inner = (flows.terms @ self.parameters[:-2] + self.effects.values[effect]) / (1 - sigma1)
        inclusive = log_sum(inner, flows.cell, len(area_of_cell))
        outer = inclusive * (1 - sigma1) / (1 - sigma2)
        access = log_sum(outer, area_of_cell, len(flows.areas))
        return LogShares(inner - inclusive[flows.cell], outer[flows.cell] - access[area], flows.log_odds)

    def _inverted(self, pairs: np.ndarray | slice) -> np.ndarray:
        """The utility δ of some fitted flows before any edit, by inverting their shares."""
        shares = self._log_shares
        sigma1, sigma2 = self.parameters[-2:]
        odds = shares.odds[self.flows.keys[pairs] // len(self.effects.values)]
        return odds + (1 - sigma1) * shares.in_nest[pairs] + (1 - sigma2) * shares.of_nest[pairs]

    @cached_property
    def _area_effects(self) -> np.ndarray:
        """The fixed effect φ of each area, followed by a 0 for areas that were not fitted."""
        area, effect = np.divmod(self.flows.keys, len(self.effects.values))
        rest = self._inverted(slice(None)) - self.flows.terms @ self.parameters[:-2] - self.effects.values[effect]
        size = len(self.flows.areas) + 1
        return np.bincount(area, rest, size) / np.maximum(np.bincount(area, minlength=size), 1)

    def utilities(self, choices: cm.Choices) -> np.ndarray:
        """The utility δ of each pair."""
        last = _LAST_UTILITIES.peek(choices)
        if last is not None and last.demand is self:
            return last.delta
        link = self._link(choices)
        beta = self.parameters[:-2]
        effects = self.effects.of(choices.market)
        delta = np.full(choices.size, -np.inf)
        gained = effects - self.effects.values[link.effect]
        delta[link.fitted] = self._inverted(link.source) + gained[choices.facility[link.fitted]]
        if link.moved is not None:
            delta[link.fitted] += link.moved @ beta
        if len(fresh := link.fresh):
            area_effects = self._area_effects[link.area[choices.row[fresh]]]
            delta[fresh] = self.utility.matrix(choices)[fresh] @ beta + effects[choices.facility[fresh]] + area_effects
        _LAST_UTILITIES.keep(choices, _Utilities(self, delta))
        return delta

    def _model(self, choices: cm.Choices) -> NestedLogit:
        if not self.parameters[-2:].max() < 1:
            raise cm.EstimationError("A nesting parameter is 1 or more, so the model gives no choice probabilities.")
        sigma1, sigma2 = self.parameters[-2:]
        return NestedLogit(choices, self.nest, sigma1, sigma2)

    def _shifted(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        return self.utilities(choices) + shift[choices.facility]

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        return self._choose(choices, self._shifted(choices, shift))

    def _choose(self, choices: cm.Choices, utilities: np.ndarray) -> cm.Prediction:
        return self._model(choices).predict(utilities)

    def random_utilities(self, choices: cm.Choices, shift: np.ndarray) -> list[cm.RandomUtility] | None:
        """None unless 0 ≤ σ₂ ≤ σ₁, as utility maximisation requires of the parameters that affect choices."""
        sigma1, sigma2 = self.parameters[-2:]
        if self.nest is not None and sigma1 < sigma2:
            return None
        if choices.has_outside and sigma2 < 0:
            return None
        return [cm.RandomUtility(self._shifted(choices, shift), choose=self._choose)]

    def jacobian(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        return self._model(choices).slopes(self._shifted(choices, shift), np.ones(choices.size))

    @property
    def exact_curvature(self) -> bool:
        return True

    def curvature(self, choices: cm.Choices, shift: np.ndarray, margin: np.ndarray, owner: np.ndarray) -> np.ndarray:
        return self._model(choices).curvature(self._shifted(choices, shift), margin, owner)

    def sensitivity(self, choices: cm.Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        up, down, width = choices.nudged(variable, relative)
        with np.errstate(invalid="ignore"):
            gain = np.nan_to_num((self.utilities(up) - self.utilities(down)) / width)
        return self._model(choices).slopes(self._shifted(choices, shift), gain)

    def draw(self, index: int) -> Self | None:
        effects = self.effects.draw(index)
        if effects is None:
            return None
        return self.replace(parameters=self.draws[index], effects=effects, drawn=True, _draw=index)


def _elsewhere(market: cm.Market) -> np.ndarray:
    """The copies that stand at another place than their originals, and so do not share their residuals."""
    copies = market.like != market.facility_ids
    if not copies.any() or "lat" not in (table := market.facilities):
        return np.zeros(len(copies), dtype=bool)
    rows = pd.MultiIndex.from_arrays([market.facility_ids, market.facility_periods])
    original = rows.get_indexer(pd.MultiIndex.from_arrays([market.like, market.facility_periods]))
    place = table[["lat", "lon"]].to_numpy(float)
    return copies & ~np.isclose(place, place[original], rtol=0, atol=1e-9, equal_nan=True).all(axis=1)
