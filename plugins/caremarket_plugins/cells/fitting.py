"""Forming the cells. Groups of the finest layer that reach `min_size` become cells, and only the rest go on."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.cells.demand import CellDemand, group_keys

if TYPE_CHECKING:
    from caremarket_plugins.cells.estimator import Cells


class _Grouping(NamedTuple):
    cell: np.ndarray
    """Each row's."""
    keys: list[np.ndarray]
    """Each layer's cells."""
    sizes: list[float]
    """Each layer's patients."""


def _group(choices: cm.Choices, layers: tuple[tuple[str, ...], ...], min_size: float) -> _Grouping:
    """The last layer takes whoever is left."""
    found = _Grouping(np.full(choices.n_rows, -1), [], [])
    for depth, layer in enumerate(layers, 1):
        waiting = np.flatnonzero(found.cell < 0)
        codes, groups = pd.factorize(group_keys(choices, layer)[waiting], sort=True)
        large = (np.bincount(codes, choices.weight[waiting]) >= min_size - 1e-9) | (depth == len(layers))
        placed = large[codes]
        found.cell[waiting[placed]] = sum(map(len, found.keys)) + (np.cumsum(large) - 1)[codes[placed]]
        found.keys.append(np.asarray(groups, dtype=object)[large])
        found.sizes.append(float(choices.weight[waiting[placed]].sum()))
    return found


def fit_cells(options: Cells, market: cm.Market) -> cm.Fit:
    choices = market.choices(options.variables(), outside=options.outside)
    layers = (*options.layers, ())
    cell, keys, sizes = _group(choices, layers, options.min_size)
    if sizes[-1] == sum(sizes):
        raise cm.InputError(f"No group reaches min_size = {options.min_size:g}. Lower it, or add a coarser layer.")

    column, facilities = pd.factorize(market.facility_ids, sort=True)
    taken = np.flatnonzero(choices.chosen)
    stayed = np.flatnonzero(choices.outside)
    entries = pd.DataFrame(
        {
            "cell": np.concatenate([cell[choices.row[taken]], cell[stayed]]),
            "column": np.concatenate([column[choices.facility[taken]], np.full(len(stayed), -1)]),
            "count": np.concatenate([choices.chosen[taken], choices.outside[stayed]]),
        }
    )
    entries = entries.groupby(["cell", "column"], as_index=False).sum()
    total = entries.groupby("cell")["count"].transform("sum")

    # A cell's shares hold for all its patients, so choice sets are lifted if they would cut any of them off.
    used = pd.Index(entries["cell"] * len(facilities) + entries["column"])[entries["column"] >= 0]
    reached = used.get_indexer(choices.spread(cell) * len(facilities) + column[choices.facility]) >= 0
    needed = np.bincount(entries["cell"], entries["column"] >= 0)[cell]
    unrestricted = bool((choices.sum_rows(reached) < needed).any())

    warnings = []
    if sizes[-1]:
        warnings.append(
            f"{cm.patient_count(sizes[-1])} patients reached no cell of {options.min_size:g}, and are pooled in one. "
            "Add a coarser layer."
        )
    notes = []
    if unrestricted:
        notes.append("Cells span choice sets, so their shares apply beyond a patient's reach.")
    correct_bias = options.correct_bias
    if correct_bias is None:
        # With C cells of n patients in a period, WTP's bias grows like C, and its standard error like √(C n).
        cells = sum(map(len, keys))
        correct_bias = cells / len(market.periods) > 2 * sum(sizes) / cells
        if correct_bias:
            notes.append(
                "Cells are many and small, so WTP is corrected for their bias. correct_bias = false undoes it."
            )
    names = [" × ".join(layer) or "(pooled)" for layer in layers]
    return cm.Fit(
        converged=True,
        diagnostics={
            "patients": sum(sizes),
            "cells": sum(map(len, keys)),
            "pooled_patients": sizes[-1],
            "log_likelihood": entries["count"] @ np.log(entries["count"] / total),
        },
        tables={"cells": pd.DataFrame({"layer": names, "cells": list(map(len, keys)), "observed_patients": sizes})},
        warnings=tuple(warnings),
        notes=tuple(notes),
        demand=CellDemand(
            layers=layers,
            keys=tuple(keys),
            facilities=np.asarray(facilities, dtype=object),
            **{name: entries[name].to_numpy() for name in entries},
            unrestricted=unrestricted,
            outside=options.outside,
            seed=options.seed,
            correct_bias=correct_bias,
        ),
    )
