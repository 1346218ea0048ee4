"""The bipartite graph of areas and facilities, and the result of the step within areas."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

import caremarket as cm
from caremarket.choice import Information, NestedLogit


def adder(codes: np.ndarray, size: int, weights: np.ndarray | None = None) -> sparse.csc_array:
    """The matrix that adds up items by their codes."""
    values = np.ones(len(codes)) if weights is None else weights
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)), shape=(size, len(codes)))


class Graph:
    """Areas and facilities as a bipartite graph, whose edges are the pairs of `choices`.

    Attributes
    ----------
    rows, effect
        The market's facilities that have a fixed effect, and each pair's position among them.
    options
        The size of each area's choice set.
    cell, cell_row
        The cell of each pair, and the area of each cell. A *cell* is a nest within an area.
    cluster
        For each fixed effect, a code for its facility that is the same in every period.
    """

    def __init__(self, choices: cm.Choices, nest: str | None) -> None:
        self.choices = choices
        self.nested = nest is not None
        self.rows = np.flatnonzero(choices.offered)
        self.effect = np.searchsorted(self.rows, choices.facility)
        self.size = len(self.rows)
        self.options = np.diff(choices.offsets)
        codes = NestedLogit(choices, nest).pair_nests()
        self.cell, cells = pd.factorize(choices.row.astype(np.int64) * (codes.max() + 1) + codes)
        self.cell_row = cells // (codes.max() + 1)
        self.cluster, facilities = pd.factorize(choices.market.facility_ids[self.rows])
        self.n_clusters = len(facilities)

    @property
    def identifies_nests(self) -> bool:
        """Whether some area has several nests, and some nest of an area has several facilities."""
        return bool(np.bincount(self.cell_row).max() > 1 and np.bincount(self.cell).max() > 1)

    def by_area(self, values: np.ndarray) -> sparse.csr_array:
        """A value for each pair, as an areas × effects matrix."""
        return sparse.csr_array((values, self.effect, self.choices.offsets), shape=(self.choices.n_rows, self.size))

    @cached_property
    def group(self) -> np.ndarray:
        """The connected set of each fixed effect. Only areas with admissions connect facilities."""
        used = self.by_area(self.choices.spread(self.admitted > 0).astype(float))
        return csgraph.connected_components(used.T @ used, directed=False)[1]

    @cached_property
    def sets(self) -> list[np.ndarray]:
        """The effects of each connected set."""
        return np.split(np.argsort(self.group, kind="stable"), np.cumsum(np.bincount(self.group))[:-1])

    @cached_property
    def free(self) -> np.ndarray:
        """The fixed effects that are estimated. That of each set's largest facility is normalised to 0."""
        volumes = self.choices.market.volumes[self.rows]
        return np.setdiff1d(np.arange(self.size), [members[np.argmax(volumes[members])] for members in self.sets])

    @cached_property
    def admitted(self) -> np.ndarray:
        """The admissions of each area."""
        return self.choices.sum_rows(self.choices.chosen)

    @cached_property
    def weighted_degree(self) -> np.ndarray:
        """Newman's weighted degree: the number of areas that each facility shares with another."""
        used = self.choices.chosen > 0
        return np.bincount(self.effect, used & self.choices.spread(self.choices.sum_rows(used) > 1), self.size)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Values for each effect, less the mean of their connected set."""
        mean = adder(self.group, len(self.sets), 1 / np.bincount(self.group)[self.group])
        return values - (mean @ values)[self.group]


class EffectNoise:
    """The sampling error of the centred effects at given coefficients. The free ones' covariance is scale · D⁻¹."""

    def __init__(self, graph: Graph, information: sparse.csr_array, scale: float = 1.0) -> None:
        self.graph = graph
        self.scale = scale
        self._factor = Information(np.empty((0, 0)), np.empty((len(graph.free), 0)), information).factor()

    def solve(self, totals: np.ndarray) -> np.ndarray:
        """D⁻¹ times the rows of the free effects, with zeros for the fixed ones."""
        solution = np.zeros(totals.shape)
        solution[self.graph.free] = self._factor.solve_effects(totals[self.graph.free])
        return solution

    def covariance_of(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of weighted sums of the fixed effects, with a column of `weights` for each sum."""
        centred = self.graph.centred(weights)
        return self.scale * centred.T @ self.solve(centred)

    def variance(self) -> np.ndarray:
        """The variance of each centred effect: Var(u) - 2 Cov(u, set's mean) + Var(set's mean)."""
        graph = self.graph
        own = np.zeros(graph.size)
        own[graph.free] = self._factor.effects_diagonal()
        with_mean = self.solve(1 / np.bincount(graph.group)[graph.group])
        return self.scale * np.maximum(own - with_mean - graph.centred(with_mean), 0)

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draws of the centred effects' errors, in rows."""
        noise = np.zeros((self.graph.size, count))
        noise[self.graph.free] = self._factor.noise(random, count).T
        return np.sqrt(self.scale) * self.graph.centred(noise).T


@dataclass(frozen=True)
class Within:
    """The step within areas, in units of 1 - σ₂.

    Attributes
    ----------
    coefficients, influence
        β̃ and, with nests, ρ. Their covariance is `influence.T @ influence`, with a row for each cluster: a facility,
        or if `clustered_by_area`, an area.
    effects, access
        Each facility's ũ, and each area's inclusive value.
    effect_slopes, access_slopes
        Their derivatives in the coefficients.
    access_weights
        The derivatives of access in the effects.
    """

    graph: Graph
    design: cm.Design
    coefficients: np.ndarray
    influence: np.ndarray
    effects: np.ndarray
    effect_slopes: np.ndarray
    noise: EffectNoise
    access: np.ndarray
    access_slopes: np.ndarray
    access_weights: sparse.csr_array
    log_in_nest: np.ndarray
    log_of_nest: np.ndarray
    diagnostics: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    clustered_by_area: bool = False

    @property
    def degrees_of_freedom(self) -> int:
        """Those of the t distribution. The step across areas clusters by facility, and the fewer clusters decide."""
        return min(len(self.influence), self.graph.n_clusters) - 1
