"""Areas and facilities as a graph, whose edges are the pairs of a fit, and what the step within areas hands on."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

import caremarket as cm
from caremarket_plugins.nested.demand import nest_codes


def adder(codes: np.ndarray, size: int, weights: np.ndarray | None = None) -> sparse.csc_array:
    """The matrix that adds up items by their codes."""
    values = np.ones(len(codes)) if weights is None else weights
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)), shape=(size, len(codes)))


class Graph:
    """`rows` are the market's facilities that have an effect, and `effect` is each pair's position among them.

    A *cell* is a nest within an area.
    """

    def __init__(self, choices: cm.Choices, nest: str | None) -> None:
        self.choices, self.nested = choices, nest is not None
        self.rows = np.flatnonzero(choices.offered)
        self.effect = np.searchsorted(self.rows, choices.facility)
        self.size, self.options = len(self.rows), np.diff(choices.offsets)
        codes = nest_codes(choices, nest)
        self.cell, cells = pd.factorize(choices.row.astype(np.int64) * (codes.max() + 1) + codes)
        self.cell_row = cells // (codes.max() + 1)
        self.cluster, facilities = pd.factorize(choices.market.facility_ids[self.rows])
        self.n_clusters = len(facilities)

    def by_area(self, values: np.ndarray) -> sparse.csr_array:
        """A value for each pair, as an areas × effects matrix."""
        return sparse.csr_array((values, self.effect, self.choices.offsets), shape=(self.choices.n_rows, self.size))

    @cached_property
    def group(self) -> np.ndarray:
        """Each effect's connected set. Only areas with admissions connect facilities."""
        used = self.by_area(self.choices.spread(self.admitted > 0).astype(float))
        return csgraph.connected_components(used.T @ used, directed=False)[1]

    @cached_property
    def sets(self) -> list[np.ndarray]:
        return np.split(np.argsort(self.group, kind="stable"), np.cumsum(np.bincount(self.group))[:-1])

    @cached_property
    def admitted(self) -> np.ndarray:
        return self.choices.sum_rows(self.choices.chosen)

    @cached_property
    def weighted_degree(self) -> np.ndarray:
        """Newman's: the number of areas that a facility shares with another."""
        used = self.choices.chosen > 0
        return np.bincount(self.effect, used & self.choices.spread(self.choices.sum_rows(used) > 1), self.size)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Values for each effect, less the mean of their connected set."""
        mean = adder(self.group, len(self.sets), 1 / np.bincount(self.group)[self.group])
        return values - (mean @ values)[self.group]


@dataclass(frozen=True)
class Within:
    """The step within areas, in units of 1 - σ₂.

    `coefficients` are β̃ and, with nests, ρ; their covariance is `influence.T @ influence`, with a row for each cluster.
    `access` is each area's inclusive value. The `_slopes` are derivatives with respect to the coefficients, and
    `access_weights` those with respect to the effects. `noise` is the covariance of each connected set's effects at
    given coefficients.
    """

    graph: Graph
    design: cm.Design
    coefficients: np.ndarray
    influence: np.ndarray
    effects: np.ndarray
    effect_slopes: np.ndarray
    noise: list[np.ndarray]
    access: np.ndarray
    access_slopes: np.ndarray
    access_weights: sparse.csr_array
    log_in_nest: np.ndarray
    log_of_nest: np.ndarray
    diagnostics: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
