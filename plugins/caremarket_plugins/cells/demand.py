"""Demand from cells: a patient's probabilities are their cell's shares, and those of a closed facility go to the rest
in proportion. That is a logit whose utilities are the log shares.
"""

from __future__ import annotations

from typing import Self

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.choice import logit
from caremarket.numerics import DRAWS


def group_keys(choices: cm.Choices, layer: tuple[str, ...]) -> np.ndarray:
    """A label for each row's group in a layer. Groups never span periods."""
    keys = choices.by_row.labels("period")
    for name in layer:
        keys = keys + "\x1f" + choices.by_row.labels(f"`{name}`")
    return keys


class CellDemand(cm.Demand):
    """`keys` holds each layer's cells, which are numbered through the layers. Entry e is `count[e]` patients of cell
    `cell[e]` at `facilities[column[e]]`, or at the outside option if that column is -1."""

    layers: tuple[tuple[str, ...], ...]
    keys: tuple[np.ndarray, ...]
    facilities: np.ndarray
    cell: np.ndarray
    column: np.ndarray
    count: np.ndarray
    unrestricted: bool
    seed: int

    def variables(self) -> frozenset[str]:
        return frozenset(name for layer in self.layers for name in layer)

    def responds_to(self, market: cm.Market) -> frozenset[str]:
        return frozenset()

    def choices(self, market: cm.Market) -> cm.Choices:
        return super().choices(market.with_choice_set(cm.ChoiceSet()) if self.unrestricted else market)

    def check(self, before: cm.Market, after: cm.Market) -> None:
        if after.is_new.any():
            raise cm.CannotAnswer(
                f"cells have no share for a new facility ({cm.listing(after.facility_ids[after.is_new])})"
            )

    def _entries(self, choices: cm.Choices) -> tuple[np.ndarray, np.ndarray]:
        """The entry of each pair and of each row's outside option; -1 where the cell had nobody there."""
        key = ("cells", id(self.keys))
        if key not in choices.cache:
            cell, start = np.full(choices.n_rows, -1), 0
            for layer, keys in zip(self.layers, self.keys, strict=True):
                found = pd.Index(keys, dtype=object).get_indexer(group_keys(choices, layer))
                cell, start = np.where((cell < 0) & (found >= 0), start + found, cell), start + len(keys)
            if (cell < 0).any():
                raise cm.CannotAnswer("some patients fall in no cell; add a coarser layer")
            width = len(self.facilities) + 2
            column = pd.Index(self.facilities, dtype=object).get_indexer(choices.market.facility_ids)
            column = np.where(column < 0, width - 2, column)[choices.facility]
            entries = pd.Index(self.cell * width + self.column + 1)
            choices.cache[key] = (
                entries.get_indexer(choices.spread(cell) * width + column + 1),
                entries.get_indexer(cell * width),
                self.keys,
            )
        return choices.cache[key][:2]

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        pairs, stayed = self._entries(choices)
        with np.errstate(divide="ignore"):
            log_count = np.append(np.log(self.count), -np.inf)
        utility = log_count[pairs] + shift[choices.facility]
        if self.outside:  # a cell in which nobody stayed out does so only when it has nothing else
            utility -= choices.spread(np.maximum(log_count[stayed], -300.0))
        probability, surplus, _ = logit(choices, utility)
        if self.outside:
            surplus[(stayed < 0) & (surplus == 0)] = -np.inf
        return cm.Prediction(probability, surplus)

    def draw(self, index: int) -> Self | None:
        """A Bayesian bootstrap of the patients within each cell. It takes fractional counts, and empties no pair."""
        if index >= 10 * DRAWS:
            return None
        return self.replace(count=np.maximum(np.random.default_rng([self.seed, index]).gamma(self.count), 1e-100))
