"""Instruments for a facility's share of its nest: how many rivals are in the choice set, and how far they are."""

from __future__ import annotations

import numpy as np

import caremarket as cm
from caremarket_plugins.nested.graph import Graph


def rival_instruments(graph: Graph, covariates: cm.Design, other_nests: bool = False) -> dict[str, np.ndarray]:
    """The number and the distances of a facility's rivals in its own nest, or else in the `other_nests`.

    The distances are also interacted with each of the area `covariates`.
    """
    choices = graph.choices
    cell = graph.cell
    where = "other nests" if other_nests else "nest"

    def total(values: np.ndarray) -> np.ndarray:
        own = np.bincount(cell, values)[cell]
        return choices.spread(choices.sum_rows(values)) - own if other_nests else own - values

    count = total(np.ones(choices.size))
    found = {f"rivals in {where}": count, f"log rivals in {where}": np.log1p(count)}
    if not choices.market.has_distances:
        return found
    distance = choices.values("distance")
    if other_nests:
        closest = np.full(len(graph.cell_row), np.inf)
        np.minimum.at(closest, cell, distance)
        nearest = _least_of_others(closest, graph.cell_row)[cell]
    else:
        nearest = _least_of_others(distance, cell)
    sums = {"distance": total(distance), "squared distance": total(distance**2), "least distance": nearest}
    for name, values in sums.items():
        found[f"rivals' {name} in {where}"] = values
    for covariate, column in zip(covariates.names, covariates.matrix(choices.by_row).T, strict=True):
        centred = choices.spread(column - column.mean())
        found |= {f"rivals' {name} in {where}:{covariate}": values * centred for name, values in sums.items()}
    return found


def _least_of_others(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each item, the least value among the others of its group; 0 if it is alone."""
    least, second = np.full((2, group.max() + 1), np.inf)
    np.minimum.at(least, group, values)
    lowest = values == least[group]
    np.minimum.at(second, group[~lowest], values[~lowest])
    others = np.where(lowest & (np.bincount(group, lowest)[group] == 1), second[group], least[group])
    return np.where(np.isfinite(others), others, 0.0)


def independent(gram: np.ndarray, raw: np.ndarray, first: int) -> list[int]:
    """The columns from `first` on that the columns before them do not explain. `raw` is their size before absorbing."""
    rest = gram.copy()
    kept = []
    for k in range(len(gram)):
        if rest[k, k] > max(1e-8 * gram[k, k], 1e-14 * raw[k]):
            kept.append(k)
            rest -= np.outer(rest[k], rest[k]) / rest[k, k]
    return [k for k in kept if k >= first]
