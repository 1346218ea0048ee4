"""The Demand of the cell estimator.

A patient's choice probabilities are their cell's shares, and a closed facility's share goes to the others in
proportion. That is a logit whose utilities are the log shares.

Consumer surplus is then ln n, with n the cell's patients at the remaining alternatives. For a Poisson count that is too
low by about 1 / 2n, so WTP is too high. The digamma function ψ(n + 1) has almost no bias.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse, special

import caremarket as cm
from caremarket.choice import logit
from caremarket.numerics import DRAWS, Memo

FEW = 5  # a diversion that rests on fewer patients is unreliable
_WORTH_A_WARNING = 0.1  # the fraction of displaced patients in such cells that merits a warning
_LARGE_BIAS = 0.05  # the relative bias in WTP that merits a warning
_NO_OUTSIDE_COUNT = -300.0  # stands for ln 0: such a cell takes the outside option only when it has nothing else


def group_keys(choices: cm.Choices, layer: tuple[str, ...]) -> np.ndarray:
    """A label for each row's group in a layer. Groups never span periods."""
    keys = choices.by_row.labels("period")
    for name in layer:
        keys = keys + "\x1f" + choices.by_row.labels(f"`{name}`")
    return keys


class _Link(NamedTuple):
    """How the rows and pairs of some Choices map to the fitted cells and entries."""

    cell: np.ndarray
    """The cell of each row."""
    column: np.ndarray
    """The facility's column for each pair; one past the last for a facility that was not fitted."""
    pairs: np.ndarray
    """The entry of each pair; -1 where the cell had no patients there."""
    stayed: np.ndarray
    """The entry of each row's outside option, or -1."""
    keys: tuple[np.ndarray, ...]
    """The Demand's keys. The link is cached under their id, which this reference keeps from being reused."""


_LINKS: Memo[_Link] = Memo()
_ALTERNATIVES: Memo[np.ndarray] = Memo()


class CellDemand(cm.Demand):
    """Choice probabilities that equal the observed shares within cells.

    Entry e is `count[e]` patients of cell `cell[e]` at `facilities[column[e]]`, or outside if that column is -1.

    `keys` holds each layer's cells, which are numbered through the layers. `drawn` is the index of a parameter draw,
    in which `count` is resampled and `observed` keeps the data's.
    """

    layers: tuple[tuple[str, ...], ...]
    keys: tuple[np.ndarray, ...]
    facilities: np.ndarray
    cell: np.ndarray
    column: np.ndarray
    count: np.ndarray
    unrestricted: bool
    seed: int
    correct_bias: bool = False
    drawn: int | None = None
    observed: np.ndarray | None = None

    @property
    def rows_are_independent(self) -> bool:
        return True

    @property
    def has_latent_draws(self) -> bool:
        return True

    def variables(self) -> frozenset[str]:
        return frozenset(name for layer in self.layers for name in layer)

    def responds_to(self, market: cm.Market) -> frozenset[str]:
        return frozenset()

    def choices(self, market: cm.Market) -> cm.Choices:
        if self.unrestricted:
            market = market.with_choice_set(cm.ChoiceSet())
        return super().choices(market)

    def check(self, before: cm.Market, after: cm.Market) -> None:
        if after.is_new.any():
            raise cm.CannotAnswer(
                f"cells have no share for a new facility ({cm.listing(after.facility_ids[after.is_new])})"
            )

    @property
    def _data(self) -> np.ndarray:
        """The observed counts, even in a parameter draw."""
        return self.count if self.observed is None else self.observed

    def _link(self, choices: cm.Choices) -> _Link:
        def find() -> _Link:
            cell = np.full(choices.n_rows, -1)
            start = 0
            for layer, keys in zip(self.layers, self.keys, strict=True):
                found = pd.Index(keys, dtype=object).get_indexer(group_keys(choices, layer))
                cell = np.where((cell < 0) & (found >= 0), start + found, cell)
                start += len(keys)
            if (cell < 0).any():
                raise cm.CannotAnswer("some patients fall in no cell; add a coarser layer")
            width = len(self.facilities) + 2
            column = pd.Index(self.facilities, dtype=object).get_indexer(choices.market.facility_ids)
            column = np.where(column < 0, len(self.facilities), column)[choices.facility]
            entries = pd.Index(self.cell * width + self.column + 1)
            pairs = entries.get_indexer(choices.spread(cell) * width + column + 1)
            return _Link(cell, column, pairs, entries.get_indexer(cell * width), self.keys)

        return _LINKS.get(choices, find, id(self.keys))

    def _sizes(self, choices: cm.Choices) -> np.ndarray:
        """The number of patients in each row's cell."""
        return np.bincount(self.cell, self._data)[self._link(choices).cell]

    def _left(self, choices: cm.Choices, available: np.ndarray) -> np.ndarray:
        """The patients of each row's cell who chose an `available` facility or the outside option."""
        link = self._link(choices)
        count = np.append(self._data, 0.0)
        return choices.sum_rows(count[link.pairs] * available[choices.facility]) + count[link.stayed]

    def observed_sample_sizes(self, choices: cm.Choices) -> np.ndarray:
        sizes = self._sizes(choices)
        return sizes if self.drawn is None else (sizes + 1) / 2  # resampling adds the same variance again

    def _log_counts(self, choices: cm.Choices) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.append(np.log(self.count), -np.inf)[self._link(choices).pairs]

    def _utilities(self, choices: cm.Choices, log_count: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Each pair's utility relative to the outside option, from the log of its count."""
        utility = log_count + shift[choices.facility]
        if self.outside:
            stayed = self._link(choices).stayed
            utility -= choices.spread(np.append(np.log(self.count), _NO_OUTSIDE_COUNT)[stayed])
        return utility

    def random_utilities(self, choices: cm.Choices, shift: np.ndarray) -> list[cm.RandomUtility] | None:
        """The logit in the log counts. A parameter draw is none, since a closure may add a patient to its cells."""
        if self.drawn is not None:
            return None
        return [cm.RandomUtility(self._utilities(choices, self._log_counts(choices), shift))]

    def _choose(self, choices: cm.Choices, log_count: np.ndarray, shift: np.ndarray) -> cm.Prediction:
        """The prediction from the log of each pair's count."""
        probability, surplus, _ = logit(choices, self._utilities(choices, log_count, shift))
        if self.outside:
            stayed = self._link(choices).stayed
            surplus[(stayed < 0) & (surplus == 0)] = -np.inf
        return cm.Prediction(probability, surplus)

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        log_count = self._log_counts(choices)
        probability, surplus, _ = self._choose(choices, log_count, shift)
        if self.drawn is None and not self.correct_bias:
            return cm.Prediction(probability, surplus)
        available = np.isfinite(shift)
        left = self._left(choices, available)
        some = np.where(left > 0, left, 1.0)
        if self.drawn is None:
            return cm.Prediction(probability, surplus + special.digamma(some + 1) - np.log(some))
        thin = (left < FEW) & (left < self._sizes(choices) - 1e-9)
        if self.drawn % 2 and thin.any():
            taken, more = self._one_more_patient(choices, thin, available)
            log_count[taken] = np.logaddexp(log_count[taken], np.log(more))
            probability = self._choose(choices, log_count, shift).probability
        # The log of a resampled count has the mean ψ(n), and ψ(n + 1) is 1 / n above that.
        return cm.Prediction(probability, surplus + 1 / some)

    def _one_more_patient(
        self, choices: cm.Choices, thin: np.ndarray, available: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pseudo-observation for each `thin` row: the pair that it chooses, and its weight.

        A bootstrap never sends anyone where nobody went. Adding one patient in half of the draws, as a mid-p interval
        does, allows for that. The patient goes where those of similar cells go.
        """
        link = self._link(choices)
        pairs = np.flatnonzero(choices.spread(thin) & available[choices.facility])
        cell = link.cell[choices.row[pairs]]
        column = link.column[pairs]
        key = id(self.keys), available.tobytes()
        appeal = _ALTERNATIVES.get(choices, lambda: self._alternatives(cell, column), key)
        random = np.random.default_rng([self.seed, self.drawn or 0, 1])
        # The Gumbel-max trick, with one shock for each cell and facility, so that a cell's rows agree.
        options, option = np.unique(cell * (len(self.facilities) + 1) + column, return_inverse=True)
        draw = np.log(appeal) + random.gumbel(size=len(options))[option]
        best_first = pairs[np.argsort(-draw, kind="stable")]
        rows, best = np.unique(choices.row[best_first], return_index=True)
        return best_first[best], random.exponential(size=int(self.cell.max()) + 1)[link.cell[rows]]

    def _alternatives(self, cell: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The attractiveness of a facility to a cell, for these pairs of them.

        It is the facility's share in the other cells, each weighted by how much it uses the same facilities as this
        one.
        """
        if not len(cell):
            return np.empty(0)
        inside = self.column >= 0
        shape = int(self.cell.max()) + 1, len(self.facilities) + 1
        counts = sparse.csr_array((self._data[inside], (self.cell[inside], self.column[inside])), shape=shape)
        shares = sparse.diags_array(1 / np.maximum(counts.sum(axis=1), 1e-300)) @ counts
        cells, row = np.unique(cell, return_inverse=True)
        own = shares[cells]
        every_cell = (own @ (counts.T @ shares))[row, column]
        itself = (own * counts[cells]).sum(axis=1)[row] * own[row, column]
        overall = counts.sum(axis=0)[column] / counts.sum()
        return np.maximum(every_cell - itself, 0) + 1e-3 * overall + 1e-300

    def scenario_warnings(self, before: cm.Choices, after: cm.Choices) -> Iterator[str]:
        size = before.n_facilities
        closed = before.market.is_open & ~after.market.is_open[:size]
        if closed.any():
            yield from self._thin_evidence(before, closed, "the closed facilities")
        old, new = before.market.systems, after.market.systems[:size]
        merged = np.isin(new, new[old != new])
        for system in sorted(set(old[merged])):
            yield from self._thin_evidence(before, old == system, system)
        if merged.any() and not self.correct_bias:
            yield from self._biased_wtp(before, merged)

    def _thin_evidence(self, choices: cm.Choices, removed: np.ndarray, name: str) -> Iterator[str]:
        """A warning if the diversion from the `removed` facilities rests on few patients."""
        left = self._left(choices, ~removed)
        everyone = self._left(choices, np.ones(len(removed), bool))
        displaced = choices.weight * (everyone - left) / self._sizes(choices)
        in_thin_cells = displaced[left < FEW].sum()
        if in_thin_cells > _WORTH_A_WARNING * displaced.sum():
            yield (
                f"Diversion from {name} rests on few patients: {cm.patient_count(in_thin_cells)} of those displaced "
                f"are in cells where fewer than {FEW} chose anything else. The intervals are widened for that. Raise "
                "min_size, or use habit."
            )

    def _biased_wtp(self, choices: cm.Choices, merged: np.ndarray) -> Iterator[str]:
        """A warning if small cells bias the merged system's WTP materially."""
        left = self._left(choices, ~merged)
        finite = left > 0
        sizes = self._sizes(choices)[finite]
        remaining = left[finite]
        weight = choices.weight[finite]
        plain = (np.log(sizes) - np.log(remaining)) @ weight
        corrected = (special.digamma(sizes + 1) - special.digamma(remaining + 1)) @ weight
        if plain - corrected > _LARGE_BIAS * corrected:
            yield (
                f"Small cells raise the merged system's WTP by about {plain / corrected - 1:.0%}. Set "
                "correct_bias = true, or raise min_size."
            )

    def draw(self, index: int) -> Self | None:
        """A Bayesian bootstrap of the patients within each cell. It takes fractional counts, and empties no pair."""
        if index >= 10 * DRAWS:
            return None
        count = np.maximum(np.random.default_rng([self.seed, index]).gamma(self._data), 1e-100)
        return self.replace(count=count, observed=self._data, drawn=index)
