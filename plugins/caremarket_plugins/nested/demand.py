"""The nested logit's Demand.

A fitted flow's utility comes from inverting its shares, and then follows an edit:

    δ = ln(s_H / s_0) + (1 - σ₁) ln s_j|n + (1 - σ₂) ln s_n|H + (x' - x)'β + (u' - u)

So under the regression it keeps its residual, and every draw reproduces the observed flows. Under the likelihood the
shares are the model's, and each draw has its own. A pair that was not in reach has δ = u + x'β + φ, where φ is its
area's effect.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.choice import Utility
from caremarket.numerics import over_rows
from caremarket_plugins.nested import kernels


def area_keys(choices: cm.Choices) -> np.ndarray:
    """Each row's period and area, as one label."""
    areas = choices.market.areas
    return (areas["period"].astype(str) + "|" + areas["area"].astype(str)).to_numpy(object)[choices.area]


def nest_codes(choices: cm.Choices, nest: str | None) -> np.ndarray:
    """Each pair's nest, counted from 0."""
    codes = np.zeros(choices.n_facilities, dtype=np.int64)
    if nest is not None:
        codes[choices.offered] = pd.factorize(choices.market.facility_scope(choices.offered).labels(nest))[0]
    return codes[choices.facility]


def log_sum(values: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    top = np.full(size, -np.inf)
    np.maximum.at(top, group, values)
    with np.errstate(divide="ignore"):
        return top + np.log(np.bincount(group, np.exp(values - top[group]), size))


class NestedFlows(cm.Record):
    """The fitted flows. A pair's key is its area's position times the number of effects, plus its effect's.

    `keys` ascend. `unused` are the keys of pairs in reach that the model holds at zero. `potential` is each area's
    potential demand over its admissions, where that was estimated. `cell` has each flow's nest within its area, if the
    shares are the model's and not the observed ones.
    """

    areas: np.ndarray
    log_odds: np.ndarray
    potential: np.ndarray | None
    keys: np.ndarray
    unused: np.ndarray
    log_in_nest: np.ndarray
    log_of_nest: np.ndarray
    terms: np.ndarray
    cell: np.ndarray | None = None

    @cached_property
    def _areas(self) -> pd.Index:
        return pd.Index(self.areas.astype(object))

    def area_of(self, choices: cm.Choices) -> np.ndarray:
        """Each row's position in `areas`, or -1."""
        return self._areas.get_indexer(area_keys(choices))


class _Link(NamedTuple):
    """How some choices relate to the fitted flows. `source` has the flow of each pair in `fitted`."""

    flows: NestedFlows
    area: np.ndarray
    nest: np.ndarray
    effect: np.ndarray
    fitted: np.ndarray
    source: np.ndarray
    moved: np.ndarray | None
    fresh: np.ndarray
    unused: np.ndarray


class NestedDemand(cm.Demand):
    """`parameters` are the coefficients of `utility`, then σ₁ and σ₂. `fault` says why it answers no scenario."""

    effects: cm.FacilityEffects
    utility: Utility
    nest: str | None
    flows: NestedFlows
    parameters: np.ndarray
    draws: np.ndarray
    fault: str = ""
    drawn: bool = False

    def variables(self) -> frozenset[str]:
        nest = cm.Formula.parse(f"I({self.nest or 0})").variables()
        return self.utility.variables() | self.effects.variables() | nest

    def choices(self, market: cm.Market) -> cm.Choices:
        if self.flows.potential is None:
            return super().choices(market)
        admitted = market.choices(self.variables())
        potential = np.append(self.flows.potential, np.median(self.flows.potential))[self.flows.area_of(admitted)]
        return replace(admitted, has_outside=True, weight=admitted.weight * potential)

    def check(self, before: cm.Market, after: cm.Market) -> None:
        if self.fault:
            raise cm.CannotAnswer(self.fault)
        choices = self.choices(after)
        unused, changed = self._link(choices).unused, after.changed_from(before)
        moved = ~after.is_new & (changed.get("lat", False) | changed.get("lon", False))
        if moved[choices.facility[unused]].any():
            raise cm.CannotAnswer(
                'it holds zero flows at zero, so a moved facility would win no new areas; use method = "likelihood"'
            )
        self.effects.check(before, choices.select(~unused))

    def _link(self, choices: cm.Choices) -> _Link:
        flows, key = self.flows, ("nested", id(self.flows))
        if key in choices.cache and choices.cache[key].flows is flows:
            return choices.cache[key]
        area, effect = flows.area_of(choices), self.effects.index(choices.market)
        own = np.where(_elsewhere(choices.market), -1, effect)[choices.facility]
        known = (own >= 0) & choices.spread(area >= 0)
        keys = np.where(known, choices.spread(area) * len(self.effects.values) + own, -1)
        at = np.minimum(np.searchsorted(flows.keys, keys), len(flows.keys) - 1)
        found, unused = flows.keys[at] == keys, np.isin(keys, flows.unused)
        fitted = np.flatnonzero(found)
        moved = self.utility.matrix(choices)[fitted] - flows.terms[at[fitted]]
        nest, fresh = nest_codes(choices, self.nest), np.flatnonzero(~found & ~unused)
        link = _Link(flows, area, nest, effect, fitted, at[fitted], moved if moved.any() else None, fresh, unused)
        choices.cache[key] = link
        return link

    @cached_property
    def _log_shares(self) -> tuple[np.ndarray, np.ndarray]:
        """ln s_j|n and ln s_n|H of each flow."""
        flows, (sigma1, sigma2) = self.flows, self.parameters[-2:]
        if flows.cell is None or not self.drawn:
            return flows.log_in_nest, flows.log_of_nest
        area, effect = np.divmod(flows.keys, len(self.effects.values))
        home = np.zeros(flows.cell.max() + 1, dtype=np.int64)
        home[flows.cell] = area
        inner = (flows.terms @ self.parameters[:-2] + self.effects.values[effect]) / (1 - sigma1)
        inclusive = log_sum(inner, flows.cell, len(home))
        outer = inclusive * (1 - sigma1) / (1 - sigma2)
        return inner - inclusive[flows.cell], outer[flows.cell] - log_sum(outer, home, len(flows.areas))[area]

    def _inverted(self, pairs: np.ndarray | slice) -> np.ndarray:
        flows, (sigma1, sigma2) = self.flows, self.parameters[-2:]
        odds = flows.log_odds[flows.keys[pairs] // len(self.effects.values)]
        return odds + (1 - sigma1) * self._log_shares[0][pairs] + (1 - sigma2) * self._log_shares[1][pairs]

    @cached_property
    def _area_effects(self) -> np.ndarray:
        """φ for each area, and last the 0 of one that was not in the fit."""
        area, effect = np.divmod(self.flows.keys, len(self.effects.values))
        rest = self._inverted(slice(None)) - self.flows.terms @ self.parameters[:-2] - self.effects.values[effect]
        size = len(self.flows.areas) + 1
        return np.bincount(area, rest, size) / np.maximum(np.bincount(area, minlength=size), 1)

    def utilities(self, choices: cm.Choices) -> np.ndarray:
        """Each pair's δ."""
        last = choices.cache.get("nested utilities")
        if last is not None and last[0] is self:
            return last[1]
        link, beta, effects = self._link(choices), self.parameters[:-2], self.effects.of(choices.market)
        delta = np.full(choices.size, -np.inf)
        gained = effects - self.effects.values[link.effect]
        delta[link.fitted] = self._inverted(link.source) + gained[choices.facility[link.fitted]]
        if link.moved is not None:
            delta[link.fitted] += link.moved @ beta
        if len(fresh := link.fresh):
            area_effects = self._area_effects[link.area[choices.row[fresh]]]
            delta[fresh] = self.utility.matrix(choices)[fresh] @ beta + effects[choices.facility[fresh]] + area_effects
        choices.cache["nested utilities"] = self, delta
        return delta

    def _shares(self, choices: cm.Choices, shift: np.ndarray) -> tuple[tuple[Any, ...], cm.Prediction]:
        """The arguments that the kernels of derivatives share, and the prediction."""
        if not self.parameters[-2:].max() < 1:
            raise cm.EstimationError("A nest parameter is 1 or more, so the model gives no choice probabilities.")
        (a, b), nest = 1 / (1 - self.parameters[-2:]), self._link(choices).nest
        (c, h, p), surplus = np.zeros((3, choices.size)), np.empty(choices.n_rows)
        utility, nests = self.utilities(choices) + shift[choices.facility], int(nest.max(initial=0)) + 1
        over_rows(kernels.shares, choices.offsets, nest, nests, utility, a, b, choices.has_outside, c, h, p, surplus)
        shared = choices.offsets, choices.facility, np.array(choices.weight), nest, a, b, c, h, p, choices.n_facilities
        return shared, cm.Prediction(p, surplus)

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        return self._shares(choices, shift)[1]

    def jacobian(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        return over_rows(kernels.slopes, *self._shares(choices, shift)[0], np.ones(choices.size), most=2)

    @property
    def exact_curvature(self) -> bool:
        return True

    def curvature(self, choices: cm.Choices, shift: np.ndarray, margin: np.ndarray, owner: np.ndarray) -> np.ndarray:
        shared = self._shares(choices, shift)[0]
        return over_rows(kernels.curvature, *shared, np.array(margin, float), np.array(owner, np.int64), most=2)

    def sensitivity(self, choices: cm.Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        up, down, width = choices.nudged(variable, relative)
        with np.errstate(invalid="ignore"):
            nudge = np.nan_to_num((self.utilities(up) - self.utilities(down)) / width)
        return over_rows(kernels.slopes, *self._shares(choices, shift)[0], nudge, most=2)

    def draw(self, index: int) -> Self | None:
        effects = self.effects.draw(index)
        return self.replace(parameters=self.draws[index], effects=effects, drawn=True) if effects else None


def _elsewhere(market: cm.Market) -> np.ndarray:
    """The copies that stand at another place than their originals, and so do not share their ties to areas."""
    copies = market.like != market.facility_ids
    if not copies.any() or "lat" not in (table := market.facilities):
        return np.zeros(len(copies), dtype=bool)
    rows = pd.MultiIndex.from_arrays([market.facility_ids, market.facility_periods])
    original = rows.get_indexer(pd.MultiIndex.from_arrays([market.like, market.facility_periods]))
    place = table[["lat", "lon"]].to_numpy(float)
    return copies & ~np.isclose(place, place[original], rtol=0, atol=1e-9, equal_nan=True).all(axis=1)
