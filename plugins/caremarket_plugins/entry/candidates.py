"""The rules for which facilities are potential entrants (candidates), and which district each is in."""

from __future__ import annotations

from dataclasses import field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.entry.districts import districts_of, with_new_entrants

if TYPE_CHECKING:
    from caremarket_plugins.entry.estimator import EntryGame

_DENSITY_PER = 100_000  # residents


class Rules(cm.Record):
    """The options that define the candidates and the districts.

    `filled` has, for each estimated input, imputed values by (facility, period) for candidates with no estimate.
    """

    candidates: str
    district: str | None = None
    new_entrants: tuple[dict[str, float | str], ...] = ()
    filled: dict[str, dict[tuple[str, str], float]] = field(default_factory=dict)

    @staticmethod
    def of(options: EntryGame) -> Rules:
        return Rules(candidates=options.candidates, district=options.district, new_entrants=options.new_entrants)

    def candidate_mask(self, market: cm.Market) -> np.ndarray:
        """A mask of the candidates."""
        return market.facility_scope().values(self.candidates) != 0

    def districts(self, market: cm.Market) -> tuple[np.ndarray, np.ndarray]:
        """Each facility's district, as a code, and what one facility adds to that district's density."""
        if self.district is None:
            return np.zeros(len(market.is_open), dtype=int), np.zeros(len(market.is_open))
        labels, population = districts_of(market, self.district)
        return pd.factorize(labels)[0], _DENSITY_PER / population

    def prepare(self, market: cm.Market) -> cm.Market:
        """The market with its potential new entrants, and with every candidate's inputs."""
        if self.new_entrants and self.district:
            market = with_new_entrants(market, self.candidates, self.district, self.new_entrants)
        for name, values in self.filled.items():
            column = []
            keys = zip(market.facility_ids, market.facility_periods, strict=True)
            for key, given in zip(keys, market.facilities[name], strict=True):
                column.append(values.get(key, given))
            market = market.with_facilities(**{name: column})
        return market
