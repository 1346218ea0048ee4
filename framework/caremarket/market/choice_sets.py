"""Who can choose what: the rules of a `ChoiceSet`, applied to a market as it now is.

Candidates come from the narrowest source at hand (the pairs table, the observed flows, a search on the sphere, or
everything), and the rules then filter them. The rules see every edit, with two conventions:

- A facility that was closed without `rerank` keeps its place in the ranks and among the `nearest`, so a closure only
  takes an option away.
- `observed` says nothing about a pair that could not have been observed: that of a facility which opened or moved, or
  one that another rule kept out of the data.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from caremarket.data import reach as pairs
from caremarket.data.choice_set import ChoiceSet
from caremarket.data.edits import OFFERED, Edits
from caremarket.data.reach import NO_DISTANCES, Reach, uses_coordinates
from caremarket.errors import InputError
from caremarket.formula.scope import numeric
from caremarket.formula.syntax import names_in, quote
from caremarket.market.choices import Choices, of_origins
from caremarket.market.scopes import PatientScope

if TYPE_CHECKING:
    from caremarket.market.market import Market


def rule_variables(market: Market) -> frozenset[str]:
    """The variables that decide which pairs there are, besides the facilities' places."""
    data = market._data
    return names_in(data.rules.available or "0", data.definitions) | set(data.pair_keys)


def build_reach(market: Market) -> Reach:
    adjustments = tuple(edit for edit in market._edits.adjustments if not edit.keeps_choice_sets)
    market = market._with(edits=replace(market._edits, adjustments=adjustments), same_reach=False)
    rules = market.choice_set
    ranked = market.is_open | market._facilities["_ranked"].to_numpy(bool)

    reach = _candidates(market, ranked)
    if rules.available:
        reach = reach.keep(_available(market, reach))
    if rules.radius_km or rules.nearest:
        _require_distances(market, reach)
    if rules.radius_km and reach.travelled is not None:
        reach = reach.keep(reach.travelled <= rules.radius_km)
    if rules.nearest:
        reach = reach.keep(reach.rank <= rules.nearest)

    offered = market.is_open[reach.facility]
    if market._edits.adjusts(OFFERED):
        scope = of_origins(market, reach)
        offered &= scope.lift(scope.adjusted(OFFERED, scope.column(OFFERED), False), scope.level) != 0
    return reach.keep(offered, same_ranks=True)


def candidate_pairs(market: Market) -> Choices:
    """The pairs that an edit could bring into the choice sets, or take out of them."""
    return of_origins(market, _candidates(market.with_choice_set(_unobserved(market)), market.is_open))


def _unobserved(market: Market) -> ChoiceSet:
    return market.choice_set.model_copy(update={"observed": False, "nearest": None})


def _origins(market: Market) -> pd.DataFrame:
    """The origins, with the keys by which they find their pairs as a scenario left them."""
    data = market._data
    scope = PatientScope(market, data.origin_first)
    edited = {key: scope.labels(quote(key)) for key in data.pair_keys if market._edits.adjusts(key)}
    return data.origins.assign(**edited) if edited else data.origins


def _candidates(market: Market, mask: np.ndarray) -> Reach:
    """The pairs that `listed` and `observed` allow, or fewer if the others are too far; with their distances."""
    data = market._data
    origins = _origins(market)
    facilities = market._facilities
    listed = None if market._pairs is None else pairs.joined(origins, market._pairs, data.pair_keys, facilities, mask)
    observed = None if data.observed is None else _observed(market, mask)

    if data.rules.listed and listed is not None:
        reach = listed if observed is None else listed.keep(listed.positions_in(observed) >= 0)
    elif observed is not None:
        reach = observed
    else:
        reach = _in_range(market, mask)

    pair_row = distance = None
    if listed is not None and listed.pair_row is not None and market._pairs is not None:
        pair_row = np.append(listed.pair_row, -1)[reach.positions_in(listed)]
        if "distance" in market._pairs:
            distance = np.append(market._pairs["distance"].to_numpy(float), np.nan)[pair_row]
    if uses_coordinates(data):
        distance = pairs.great_circles(reach, origins, facilities)
    reach = Reach(reach.offsets, reach.facility, distance, pair_row)
    if distance is not None and market._edits.adjusts("distance"):
        scope = of_origins(market, reach)
        reach = replace(reach, edited_distance=np.array(scope.lift(scope.evaluate("distance"), scope.level)))
    return reach


def _in_range(market: Market, mask: np.ndarray) -> Reach:
    """Pairs that include all those which `radius_km` and `nearest` could allow."""
    data = market._data
    rules = data.rules
    edited = market._edits.adjusts("distance")
    nearest = None if rules.available or edited else rules.nearest
    if not uses_coordinates(data) or not (rules.radius_km or nearest):
        return pairs.everything(data.origins, market._facilities, mask)
    radius, anywhere = _radius_before_edits(market)
    near = pairs.nearby(data.origins, market._facilities, mask & ~anywhere, radius, nearest)
    if not (mask & anywhere).any():
        return near
    return pairs.union(near, pairs.everything(data.origins, market._facilities, mask & anywhere))


def _radius_before_edits(market: Market) -> tuple[float, np.ndarray]:
    """The longest distance that the edits could bring within the radius, and the facilities for which none is known."""
    radius = market.choice_set.radius_km or np.inf
    anywhere = np.zeros(len(market.is_open), dtype=bool)
    for edit in reversed([edit for edit in market._edits.adjustments if edit.variable == "distance"]):
        amount = pd.to_numeric(edit.amount, errors="coerce")
        if edit.operation == "shift" and np.isfinite(amount):
            radius = max(radius, radius - amount)
        elif edit.operation == "scale" and amount > 0:
            radius = max(radius, radius / amount)
        else:
            anywhere |= np.asarray(market._facilities.get(edit.column("picked"), 1.0)) > 0
    return radius, anywhere


def _observed(market: Market, mask: np.ndarray) -> Reach:
    data = market._data
    assert data.observed is not None
    facilities = market._facilities
    unknown = mask & (facilities["_unobserved"].to_numpy(bool) | market._is_moved)
    seen = pairs.joined(data.origins, data.observed, ("area",), facilities, mask & ~unknown)
    if rules_edited(market):
        seen = pairs.union(seen, _ruled_out_in_the_data(market, mask & ~unknown, seen))
    return pairs.union(seen, pairs.everything(data.origins, facilities, unknown)) if unknown.any() else seen


def rules_edited(market: Market) -> bool:
    """Whether anything that `available`, `listed` or `radius_km` reads was edited, besides a facility's place."""
    data = market._data
    read = rule_variables(market) | ({"distance"} if data.rules.radius_km else set())
    if market._edits.pairs is not None or any(market._edits.adjusts(name) for name in read):
        return True
    fitted = market._facilities.iloc[: len(data.facilities)]
    return any(not fitted[name].equals(data.facilities[name]) for name in read if name in data.facilities)


def _ruled_out_in_the_data(market: Market, mask: np.ndarray, seen: Reach) -> Reach:
    """The pairs that the rules other than `observed` and `nearest` did not allow before any edit."""
    data = market._data
    unobserved = replace(data, observed=None, rules=_unobserved(market))
    allowed = market._of(unobserved, data.facilities, Edits())._reach
    wider = _in_range(market, mask)
    originals = Reach(wider.offsets, market._source[wider.facility])
    return wider.keep((originals.positions_in(allowed) < 0) & (wider.positions_in(seen) < 0))


def _available(market: Market, reach: Reach) -> np.ndarray:
    expression = market.choice_set.available or "1"
    unknown = {"rank", "closest"} | (set() if reach.distance is not None else {"distance"})
    if circular := sorted(rule_variables(market) & unknown):
        raise InputError(
            f"[choice_set] available cannot use '{circular[0]}', which is not known before the choice set is."
        )
    scope = of_origins(market, reach)
    values = scope.lift(numeric(scope.evaluate(expression), expression), scope.level)
    if pd.isna(values).any():
        where = market.facility_ids[reach.facility[np.argmax(pd.isna(values))]]
        raise InputError(f"[choice_set] available meets a missing value for facility '{where}'. Fill it in.")
    return values != 0


def _require_distances(market: Market, reach: Reach) -> None:
    data = market._data
    if reach.travelled is None:
        raise InputError(f"[choice_set] radius_km and nearest need distances. {NO_DISTANCES}")
    if uses_coordinates(data):
        return
    has_patients = np.bincount(data.origin, ~data.patients["_implied"].to_numpy(), len(data.origins)) > 0
    unknown = np.isnan(reach.travelled) & has_patients[reach.origin]
    if unknown.any():
        facility = market.facility_ids[reach.facility[np.argmax(unknown)]]
        raise InputError(
            f"{data.sources['pairs']} has no distance for {unknown.sum():,} pairs, such as some of facility "
            f"'{facility}'. Add them, or set listed = true under [choice_set]."
        )
