"""The headline of a price forecast over all linked segments, and its range over margins and bargaining weights."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

import caremarket as cm
from caremarket_plugins.bargaining import caveats
from caremarket_plugins.bargaining.equilibrium import Settlement
from caremarket_plugins.bargaining.nash import BySegment

# The grid of the table price_sensitivity: bargaining weights, and multiples of the model's own margin.
_OTHER_WEIGHTS = (0.25, 0.5, 0.75)
_MARGIN_MULTIPLES = (0.75, 1.0, 1.25)
_NO_RISE = 0.005  # in per cent; a smaller rise prints as 0


def rise(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """In per cent; NaN where there was nothing before."""
    return 100 * (np.divide(after, before, out=np.full(np.shape(before), np.nan), where=before > 0) - 1)


class Headline:
    """The merging parties' prices or, without a merger, spending.

    The parties' price is an index: the baseline's admissions at the old prices and at the new, under the contracts
    that have patients both times. A mean price would also move when a dear hospital closed.

    Parameters
    ----------
    merged
        The owners that the scenario's mergers leave.
    """

    def __init__(self, old: Settlement, new: Settlement, merged: frozenset[str]) -> None:
        self.old = old
        self.new = new
        self.parties = None
        if merged:
            self.parties = [np.isin(stakes.owners, list(merged)) for stakes in new.negotiations.stakes]

    @cached_property
    def volumes(self) -> tuple[BySegment, BySegment]:
        """The admissions that are priced before and after."""
        before, after = self.old.negotiations.volume, self.new.negotiations.volume
        if self.parties is None:
            return before, after
        basket = []
        for old, new, parties in zip(before, after, self.parties, strict=True):
            existing = old.shape[1]
            basket.append(old * parties[:existing] * (new[:, :existing] > 0))
        return basket, basket

    def bills(self, old_price: BySegment, new_price: BySegment) -> np.ndarray:
        """What those admissions cost before and after, as 2 × segments."""
        bills = np.zeros((2, len(old_price)))
        for side, (prices, volumes) in enumerate(zip((old_price, new_price), self.volumes, strict=True)):
            for segment, (price, volume) in enumerate(zip(prices, volumes, strict=True)):
                bills[side, segment] = (price[:, : volume.shape[1]] * volume).sum()
        return bills

    @cached_property
    def grid(self) -> list[tuple[float, float]]:
        """The bargaining weights and margins to try."""
        margins = [multiple * self.old.margin for multiple in _MARGIN_MULTIPLES if multiple * self.old.margin < 1]
        return list(itertools.product(_OTHER_WEIGHTS, margins))

    @cached_property
    def bills_on_grid(self) -> np.ndarray:
        """Points × 2 × segments. Each point is calibrated to the same baseline, and is NaN if it cannot be."""
        baseline, scenario = self.old.negotiations, self.new.negotiations
        bills = np.full((len(self.grid), 2, len(self.old.price)), np.nan)
        for point, (weight, margin) in enumerate(self.grid):
            try:
                calibration = baseline.calibration(weight, margin)
            except cm.EstimationError:
                continue
            old_price = self.old.price if baseline.has_prices else baseline.prices(calibration)
            bills[point] = self.bills(old_price, scenario.prices(baseline.carried_over(calibration, scenario)))
        return bills

    @cached_property
    def of_every_price(self) -> tuple[cm.Caveat, ...]:
        """The caveats that bear on all prices and spending."""
        captives = caveats.captives(self.old.negotiations, self.new.negotiations, self.parties)
        return tuple(dict.fromkeys([*captives, *caveats.of_the_model(self.old), *caveats.of_the_model(self.new)]))

    @cached_property
    def of_the_headline(self) -> tuple[cm.Caveat, ...]:
        """The caveats that bear on this number alone."""
        return *self._range(), *self._left_out()

    def _range(self) -> Iterator[cm.Caveat]:
        totals = self.bills_on_grid.sum(axis=2)
        rises = rise(totals[:, 0], totals[:, 1])
        known = ~np.isnan(rises)
        if not (np.abs(rises[known]) >= _NO_RISE).any():
            return
        weights, margins = np.array(self.grid)[known].T
        subject = "insurers' spending changes" if self.parties is None else "the parties' prices change"
        scope = " over all segments" if len(self.old.price) > 1 else ""
        yield cm.Caveat(
            f"With a margin of {margins.min():.0%} to {margins.max():.0%}, and hospitals getting {weights.min():.0%} "
            f"to {weights.max():.0%} of the gains from a contract, {subject} by {_signed(rises[known].min())} to "
            f"{_signed(rises[known].max())}{scope}.",
            is_warning=False,
        )

    def _left_out(self) -> Iterator[cm.Caveat]:
        if self.parties is None:
            return
        before, after = self.old.negotiations, self.new.negotiations
        ended, begun = [], []
        for old, new, parties in zip(before.volume, after.volume, self.parties, strict=True):
            existing = old.shape[1]
            had_patients = np.pad(old > 0, ((0, 0), (0, new.shape[1] - existing)))
            ended.append((had_patients & (new == 0) & parties)[:, :existing])
            begun.append(~had_patients & (new > 0) & parties)
        if names := caveats.contract_names(before, ended):
            yield cm.Caveat(
                f"The change in the parties' prices leaves out {names}, where the scenario ends some or all services. "
                "Insurers' spending includes what those patients cost elsewhere."
            )
        if names := caveats.contract_names(after, begun):
            text = f"The change in the parties' prices leaves out {names}, for which there is no earlier price."
            yield cm.Caveat(text, is_warning=False)


def _signed(percent: float) -> str:
    return f"{percent:+.0f}%" if abs(percent) >= 10 else f"{percent:+.1f}%"
