"""A market's shares and its Herfindahl–Hirschman index (HHI), from observed admissions plus the scenario's changes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm

# The 2023 US Merger Guidelines, Guideline 1.
LARGE_RISE = 100
_HIGHLY_CONCENTRATED = 1800
_DOMINANT_SHARE = 0.3

DIGITS = 9
"""Numbers are compared to this many decimals, so that the order of a sum decides no threshold and no tie."""

Merger = Mapping[str, np.ndarray]


def union(masks: Iterable[np.ndarray], size: int) -> np.ndarray:
    """A mask of the first `size` facilities that are in any of the masks."""
    found = np.zeros(size, dtype=bool)
    for mask in masks:
        found |= mask[:size]
    return found


class Structure(NamedTuple):
    """Each facility's admissions in a market, and its system."""

    volumes: np.ndarray
    systems: np.ndarray

    def shares(self) -> pd.Series:
        """By system."""
        codes, names = pd.factorize(self.systems)
        return pd.Series(np.bincount(codes, self.volumes) / self.volumes.sum(), names)

    def hhi(self) -> float:
        return float(100**2 * (self.shares() ** 2).sum())

    def largest_share(self, facilities: np.ndarray) -> float:
        """The largest share among the systems that own the facilities in a mask."""
        return float(self.shares()[self.systems[facilities[: len(self.systems)]]].max())


class OwnEffect(NamedTuple):
    """What one merger does by itself, at the admissions before the scenario: the HHI's rise, its level, and the
    merged share.
    """

    rise: float
    hhi: float
    share: float

    @staticmethod
    def of(parties: Iterable[np.ndarray], before: Structure) -> OwnEffect:
        members = union(parties, len(before.volumes))
        joined = Structure(before.volumes, np.where(members, -1, pd.factorize(before.systems)[0]))
        share = before.volumes[members].sum() / before.volumes.sum()
        return OwnEffect(*np.round([joined.hhi() - before.hhi(), joined.hhi(), share], DIGITS))

    @property
    def is_presumed_harmful(self) -> bool:
        """Whether it meets the Guidelines' structural presumption."""
        return bool(self.rise > LARGE_RISE and (self.hhi > _HIGHLY_CONCENTRATED or self.share > _DOMINANT_SHARE))


def moved(contrast: cm.Contrast, inside: np.ndarray) -> np.ndarray:
    """The change in each facility's admissions. `inside` is the share of each row that is in the market.

    Observed admissions grow with their rows, and the model predicts only the change in where patients go.
    """
    before, after = contrast.before, contrast.after
    patients = after.choices.weight
    growth = np.divide(patients, before.choices.weight, out=np.ones(len(patients)), where=before.choices.weight > 0)
    added = (inside * (growth - 1)) @ before.choices.matrix(before.choices.chosen)
    as_before = (inside * patients) @ before.choices.matrix(before.probability)
    as_after = (inside * patients) @ after.choices.matrix(after.probability)
    return contrast.pad(added) + (as_after - contrast.pad(as_before))


@dataclass(frozen=True)
class DefinedMarket:
    """One market, with each facility's `observed` admissions and the scenario's `change` in them."""

    contrast: cm.Contrast
    observed: np.ndarray
    change: np.ndarray

    @cached_property
    def before(self) -> Structure:
        if not self.observed.sum() > 0:
            raise cm.CannotAnswer("that market has no admissions")
        return Structure(self.observed, self.contrast.before.market.systems)

    @cached_property
    def after(self) -> Structure:
        market = self.contrast.after.market
        volumes = np.maximum(self.contrast.pad(self.observed) + self.change, 0) * market.is_open
        if not volumes.sum() > 0:
            raise cm.CannotAnswer("that market has no admissions after the scenario")
        return Structure(volumes, market.systems)

    def hhi(self, metric: str, mergers: Iterable[Merger]) -> cm.Measure:
        """The HHI before and after the scenario, with each merger's own rise if that is another number."""
        before, after = self.before.hhi(), self.after.hhi()
        measure = cm.Measure.total(metric, before, after)
        for merger in mergers:
            own = OwnEffect.of(merger.values(), self.before).rise
            if round(own) != round(after - before):
                text = (
                    f"The HHI's change from {before:,.0f} to {after:,.0f} includes all that the scenario does. By "
                    f"itself, the merger of {cm.listing(merger)} changes it by {round(own):+,} points, and the "
                    "Guidelines' thresholds apply to that."
                )
                measure = measure.with_caveat(cm.Caveat(text, is_warning=False))
        return measure

    def parties_share(self, metric: str, mergers: Iterable[Merger]) -> cm.Measure:
        """The largest party's share before, and the merged share after."""
        members = union((mask for merger in mergers for mask in merger.values()), len(self.change))
        return cm.Measure.total(metric, self.before.largest_share(members), self.after.largest_share(members))

    def shares(self, name: str) -> cm.Measure:
        """Rows of the table `shares`, the largest first. A system has no share on a side where it does not exist."""
        table = pd.DataFrame({"baseline": self.before.shares(), "value": self.after.shares()})
        largest = table.max(axis=1).round(DIGITS).sort_index()
        table = table.loc[largest[largest > 0].sort_values(ascending=False, kind="stable").index]
        observed = table["baseline"].to_numpy() * self.observed.sum()
        keys = {"market": name, "system": table.index.to_numpy(object), "observed": observed.round(DIGITS - 3)}
        return cm.Measure("shares", keys, table["value"].to_numpy(), table["baseline"].to_numpy())
