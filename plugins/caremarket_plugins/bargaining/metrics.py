"""Prices and spending, in money and in per cent: for the market, each facility, each insurer and each contract."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import caremarket as cm
from caremarket_plugins.bargaining import nash
from caremarket_plugins.bargaining.equilibrium import PriceEquilibrium

if TYPE_CHECKING:
    from caremarket_plugins.bargaining.response import BargainedPrices

# The grid of the table price_sensitivity: bargaining weights, and multiples of the model's own margin.
_OTHER_WEIGHTS = (0.25, 0.5, 0.75)
_MARGIN_MULTIPLES = (0.75, 1.0, 1.25)


class Bill(NamedTuple):
    """Spending, and the case-weighted patients for whom it is paid."""

    spending: np.ndarray
    volume: np.ndarray

    @staticmethod
    def of(price: np.ndarray, volume: np.ndarray, facilities: int) -> Bill:
        """Spending by insurer and facility, padded with zeros to this number of facilities."""
        padding = (0, 0), (0, facilities - volume.shape[1])
        return Bill(np.pad(price * volume, padding), np.pad(volume, padding))

    def over(self, axis: int | None, facilities: np.ndarray | float = 1.0) -> Bill:
        """The sums over insurers (0), facilities (1) or both (None), among the facilities in a mask."""
        spending = (self.spending * facilities).sum(axis)
        volume = (self.volume * facilities).sum(axis)
        return Bill(np.atleast_1d(spending), np.atleast_1d(volume))

    @property
    def price(self) -> np.ndarray:
        return np.divide(self.spending, self.volume, out=np.full(self.volume.shape, np.nan), where=self.volume > 0)


def _per_cent(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return 100 * (np.divide(after, before, out=np.full(before.shape, np.nan), where=before > 0) - 1)


def _compared(before: Bill, after: Bill, in_money: bool) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name, baseline and value of each metric of price and spending."""
    for name in ("price", "spending"):
        old, new = getattr(before, name), getattr(after, name)
        if in_money:
            yield name, old, new
        rise = _per_cent(old, new)
        yield f"{name}_percent", np.where(np.isnan(rise), np.nan, 0.0), rise


def _parties(contrast: cm.Contrast) -> np.ndarray | None:
    """A mask of the merging parties' facilities, or None without a merger."""
    members: list[np.ndarray] = []
    for merger in contrast.mergers:
        members += merger.values()
    return np.any(members, axis=0) if members else None


def price_metrics(model: BargainedPrices, contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """All the metrics that `bargaining` adds to a scenario."""
    old, new = contrast.before.equilibrium, contrast.after.equilibrium
    assert isinstance(old, PriceEquilibrium) and isinstance(new, PriceEquilibrium)
    count = contrast.after.choices.n_facilities
    before = Bill.of(old.price, old.negotiation.stakes.volume, count)
    after = Bill.of(new.price, new.negotiation.stakes.volume, count)
    in_money = model.terms.price is not None

    if (parties := _parties(contrast)) is not None:
        rise = _per_cent(before.over(None, parties).price, after.over(None, parties).price)
        yield cm.Measure.total("parties_price_percent", 0.0, rise.item())
    for name, baseline, value in _compared(before.over(None), after.over(None), in_money):
        yield cm.Measure.total(name, baseline.item(), value.item())
    for name, baseline, value in _compared(before.over(0), after.over(0), in_money):
        yield cm.Measure.by_facility(name, contrast, baseline, value)
    if model.terms.insurer is not None:
        yield from _by_insurer(model, contrast, before, after)
    yield from _by_group(model, contrast, old, new)
    yield from _sensitivity(model, old, new, parties)


def _by_group(
    model: BargainedPrices, contrast: cm.Contrast, old: PriceEquilibrium, new: PriceEquilibrium
) -> Iterator[cm.Measure]:
    """Prices and spending for the scenario's groups of facilities or areas.

    Groups of patients are left out, since a row of the Demand may pool several of them.
    """

    def summed(amount: Callable[[PriceEquilibrium], np.ndarray]) -> list[cm.Measure]:
        sums = cm.Measure.over_patients("spending", contrast, amount(old), amount(new))
        return [one for one in sums if one.table == "groups"]

    if not (volumes := summed(_cases_by_pair)):
        return
    market = contrast.before.market
    for volume, spending in zip(volumes, summed(_spending_by_pair), strict=True):
        by = volume.keys["by"]
        variables = market.expand(cm.Formula.parse(f"I({by})").variables()) - {"area"}
        if any(market.table_of(name) == "patients" for name in variables):
            if by != model.terms.insurer:
                contrast.notes.append(f"Prices are not reported by {by}, only by insurer, facility and area.")
            continue
        assert volume.baseline is not None and spending.baseline is not None
        bills = Bill(spending.baseline, volume.baseline), Bill(spending.value, volume.value)
        for name, baseline, value in _compared(*bills, in_money=model.terms.price is not None):
            yield cm.Measure("groups", {**volume.keys, "metric": name}, value, baseline)


def _cases_by_pair(equilibrium: PriceEquilibrium) -> np.ndarray:
    """The mean case weight of a patient, for each pair."""
    choices, cases = equilibrium.negotiation.contracts.choices, equilibrium.negotiation.contracts.cases.sum(axis=1)
    return choices.spread(np.divide(cases, choices.weight, out=np.zeros(len(cases)), where=cases > 0))


def _spending_by_pair(equilibrium: PriceEquilibrium) -> np.ndarray:
    """The mean payment for a patient, for each pair."""
    choices, cases = equilibrium.negotiation.contracts.choices, equilibrium.negotiation.contracts.cases
    each = np.divide(cases, choices.weight[:, None], out=np.zeros(cases.shape), where=cases > 0)
    paid = np.zeros(choices.size)
    for share, price in zip(each.T, equilibrium.price, strict=True):
        paid += choices.spread(share) * price[choices.facility]
    return paid


def _by_insurer(model: BargainedPrices, contrast: cm.Contrast, before: Bill, after: Bill) -> Iterator[cm.Measure]:
    """Prices and spending for each insurer, and the price in each contract."""
    insurers = np.array(model.terms.insurers, dtype=object)
    in_money = model.terms.price is not None
    for name, baseline, value in _compared(before.over(1), after.over(1), in_money):
        keys = {"by": model.terms.insurer, "group": insurers, "metric": name, "facility": ""}
        yield cm.Measure("groups", keys, value, baseline)
    ids = contrast.after.market.facility_ids
    for name, baseline, value in _compared(before, after, in_money):
        if name.startswith("price"):
            contracts = {
                "group": np.repeat(insurers, len(ids)),
                "metric": name,
                "facility": np.tile(ids, len(insurers)),
            }
            yield cm.Measure("groups", {"by": model.terms.insurer, **contracts}, value.ravel(), baseline.ravel())


def _sensitivity(
    model: BargainedPrices, old: PriceEquilibrium, new: PriceEquilibrium, parties: np.ndarray | None
) -> Iterator[cm.Measure]:
    """The headline result at other weights and margins, each calibrated to the same baseline prices."""
    own_margin = model.margin_in(old.negotiation)
    margins_to_try = [multiple * own_margin for multiple in _MARGIN_MULTIPLES if multiple * own_margin < 1]
    grid = list(itertools.product(_OTHER_WEIGHTS, margins_to_try))
    count = len(new.market.facility_ids)

    def bill(equilibrium: PriceEquilibrium, weight: float, margin: float) -> Bill:
        calibration = model.calibration(old.negotiation, equilibrium.negotiation, weight, margin)
        return Bill.of(
            nash.agreed_prices(equilibrium.negotiation.stakes, calibration),
            equilibrium.negotiation.stakes.volume,
            count,
        )

    def rise(weight: float, margin: float) -> float:
        try:
            before, after = bill(old, weight, margin), bill(new, weight, margin)
        except cm.EstimationError:
            return np.nan
        if parties is None:
            return _per_cent(before.over(None).spending, after.over(None).spending).item()
        return _per_cent(before.over(None, parties).price, after.over(None, parties).price).item()

    weights, margins = np.array(grid).T
    metric = "spending_percent" if parties is None else "parties_price_percent"
    keys = {"metric": metric, "bargaining_weight": weights, "margin": margins.round(4)}
    yield cm.Measure("price_sensitivity", keys, np.array([rise(*point) for point in grid]))
