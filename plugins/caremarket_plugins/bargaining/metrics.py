"""Prices and spending, in money and in per cent: for the market, each facility, each insurer and each contract.

Each is spending, or its ratio to case-weighted patients, so that groups and segments add up.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

import caremarket as cm
from caremarket.numerics import Memo
from caremarket_plugins.bargaining import caveats
from caremarket_plugins.bargaining.equilibrium import PriceEquilibrium
from caremarket_plugins.bargaining.headline import Headline, rise

if TYPE_CHECKING:
    from caremarket_plugins.bargaining.response import BargainedPrices

_HEADLINE: Memo[Headline] = Memo()


def price_metrics(model: BargainedPrices, contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """All the metrics that `bargaining` adds to a scenario."""
    old, new = contrast.before.equilibrium, contrast.after.equilibrium
    assert isinstance(old, PriceEquilibrium) and isinstance(new, PriceEquilibrium)
    headline = _headline(contrast, old, new)
    is_estimated = len(model.weight_draws) > 0
    assumed = caveats.assumptions(old.settlement.margin, model.weight, is_estimated)
    headline_metric = "spending_percent" if headline.parties is None else "parties_price_percent"
    in_money = model.terms.price is not None

    # Arrays of 2 × insurers × facilities: before the scenario, and after.
    volume = _both(contrast, old.volume, new.volume)
    spending = _both(contrast, old.price * old.volume, new.price * new.volume)

    whole = cm.Measure.total("spending", *spending.sum(axis=(1, 2)))
    of_the_market = list(_reported(whole, cm.Measure.total("cases", *volume.sum(axis=(1, 2))), in_money))
    if headline.parties is not None:
        of_the_market.insert(0, _parties_price(headline, new.position))
    for measure in of_the_market:
        own = headline.of_the_headline if measure.keys["metric"] == headline_metric else ()
        yield with_caveats(measure, (*headline.of_every_price, assumed, *own))

    by_facility = cm.Measure.by_facility("spending", contrast, *spending.sum(axis=1))
    parts = list(_reported(by_facility, cm.Measure.by_facility("cases", contrast, *volume.sum(axis=1)), in_money))
    if model.terms.insurer is not None:
        parts += _by_insurer(model, contrast, spending, volume)
    parts += _by_group(model, contrast, old, new)
    for measure in parts:
        yield with_caveats(measure, _without_bounds(headline.of_every_price))
    yield _sensitivity(headline, headline_metric, new.position)


def with_caveats(measure: cm.Measure, several: Iterable[cm.Caveat]) -> cm.Measure:
    for caveat in several:
        measure = measure.with_caveat(caveat)
    return measure


def _without_bounds(several: Iterable[cm.Caveat]) -> list[cm.Caveat]:
    """A bound on the market's prices need not bind at a facility that is far from the patients concerned."""
    return [cm.Caveat(caveat.text, is_warning=caveat.is_warning) for caveat in several]


def _headline(contrast: cm.Contrast, old: PriceEquilibrium, new: PriceEquilibrium) -> Headline:
    owners: set[str] = set()
    for merger in contrast.mergers:
        for members in merger.values():
            owners.update(new.market.systems[members])
    merged = frozenset(owners)

    def make() -> Headline:
        # Copies without the cache, since a reference cycle would keep each draw's large arrays alive.
        return Headline(replace(old.settlement, cache={}), replace(new.settlement, cache={}), merged)

    return _HEADLINE.get(new.settlement, make, merged)


def _both(contrast: cm.Contrast, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.array([[contrast.pad(of_insurer) for of_insurer in before], after])


def _reported(spending: cm.Measure, cases: cm.Measure, in_money: bool) -> Iterator[cm.Measure]:
    """The price and the spending of some rows, and the rise of each."""
    yield from _price(spending, cases, in_money)
    if in_money:
        yield spending
    yield spending.in_percent("spending_percent")


def _price(spending: cm.Measure, cases: cm.Measure, in_money: bool) -> Iterator[cm.Measure]:
    paid = cm.Measure(spending.table, {**spending.keys, "metric": "price"}, spending.value, spending.baseline)
    price = paid.per(cases)
    if in_money:
        yield price
    yield price.in_percent("price_percent")


def _parties_price(headline: Headline, position: int) -> cm.Measure:
    before, after = headline.bills(headline.old.price, headline.new.price)[:, position]
    return cm.Measure.total("spending", before, after).in_percent("parties_price_percent")


def _by_insurer(
    model: BargainedPrices, contrast: cm.Contrast, spending: np.ndarray, volume: np.ndarray
) -> Iterator[cm.Measure]:
    """Prices and spending for each insurer, and the price in each contract."""
    insurers = np.array(model.terms.insurers, dtype=object)
    ids = contrast.after.market.facility_ids
    in_money = model.terms.price is not None

    def rows(group: np.ndarray, facility: np.ndarray | str, sums: np.ndarray) -> cm.Measure:
        keys = {"by": model.terms.insurer, "group": group, "metric": "spending", "facility": facility}
        return cm.Measure("groups", keys, sums[1].ravel(), sums[0].ravel())

    yield from _reported(rows(insurers, "", spending.sum(axis=2)), rows(insurers, "", volume.sum(axis=2)), in_money)
    contracts = np.repeat(insurers, len(ids)), np.tile(ids, len(insurers))
    yield from _price(rows(*contracts, spending), rows(*contracts, volume), in_money)


def _by_group(
    model: BargainedPrices, contrast: cm.Contrast, old: PriceEquilibrium, new: PriceEquilibrium
) -> Iterator[cm.Measure]:
    """Prices and spending for the scenario's groups of facilities, areas or patients."""
    all_cases = cm.Measure.over_patients("cases", contrast, _per_admission(old), _per_admission(new))
    if not any(cases.table == "groups" for cases in all_cases):
        return
    paid = _per_admission(old, old.price), _per_admission(new, new.price)
    for spending, cases in zip(cm.Measure.over_patients("spending", contrast, *paid), all_cases, strict=True):
        if spending.table == "groups" and spending.keys["by"] != model.terms.insurer:
            yield from _reported(spending, cases, in_money=model.terms.price is not None)


def _per_admission(equilibrium: PriceEquilibrium, price: np.ndarray | None = None) -> np.ndarray:
    """For each pair, the mean payment for an admission; without a `price`, its mean case weight."""
    negotiation = equilibrium.negotiation
    choices, cases = negotiation.contracts.choices, negotiation.contracts.cases
    each = np.divide(cases, choices.weight[:, None], out=np.zeros(cases.shape), where=cases > 0)
    if price is None:
        return choices.spread(each.sum(axis=1)) * negotiation.stakes.relative_weight
    paid = np.zeros(choices.size)
    for of_insurer, own_price in zip(each.T, price, strict=True):
        paid += choices.spread(of_insurer) * own_price[choices.facility]
    return paid * negotiation.stakes.relative_weight


def _sensitivity(headline: Headline, metric: str, position: int) -> cm.Measure:
    """One segment's headline at other weights and margins."""
    weights, margins = np.array(headline.grid).T
    before, after = headline.bills_on_grid[:, :, position].T
    keys = {"metric": metric, "bargaining_weight": weights, "margin": margins.round(4)}
    return cm.Measure("price_sensitivity", keys, rise(before, after))
