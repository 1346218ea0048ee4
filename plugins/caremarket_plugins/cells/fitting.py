"""Fitting `cells`. Groups of the finest layer that reach `min_size` become cells, and the rest pass to the next."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.cells.demand import CellDemand, group_keys

if TYPE_CHECKING:
    from caremarket_plugins.cells.estimator import Cells


class _Grouping(NamedTuple):
    """The `cell` of each row, and for each layer the `keys` of its cells and its patients (`sizes`)."""

    cell: np.ndarray
    keys: list[np.ndarray]
    sizes: list[float]


def _group(choices: cm.Choices, layers: tuple[tuple[str, ...], ...], min_size: float) -> _Grouping:
    """Assign each row to a cell, layer by layer. The last layer takes all the rows that remain."""
    found = _Grouping(np.full(choices.n_rows, -1), [], [])
    for depth, layer in enumerate(layers, 1):
        waiting = np.flatnonzero(found.cell < 0)
        codes, groups = pd.factorize(group_keys(choices, layer)[waiting], sort=True)
        large = (np.bincount(codes, choices.weight[waiting]) >= min_size - 1e-9) | (depth == len(layers))
        placed = large[codes]
        earlier_cells = sum(map(len, found.keys))
        cell_of_group = earlier_cells + np.cumsum(large) - 1
        found.cell[waiting[placed]] = cell_of_group[codes[placed]]
        found.keys.append(np.asarray(groups, dtype=object)[large])
        found.sizes.append(float(choices.weight[waiting[placed]].sum()))
    return found


def _entries(choices: cm.Choices, cell: np.ndarray, column: np.ndarray) -> pd.DataFrame:
    """The patients of each cell at each facility's `column`, where -1 is the outside option."""
    taken = np.flatnonzero(choices.chosen)
    stayed = np.flatnonzero(choices.outside)
    entries = pd.DataFrame(
        {
            "cell": np.concatenate([cell[choices.row[taken]], cell[stayed]]),
            "column": np.concatenate([column[choices.facility[taken]], np.full(len(stayed), -1)]),
            "count": np.concatenate([choices.chosen[taken], choices.outside[stayed]]),
        }
    )
    return entries.groupby(["cell", "column"], as_index=False).sum()


def fit_cells(options: Cells, market: cm.Market) -> cm.Fit:
    """Fit `cells` to one segment."""
    choices = market.choices(options.variables(), outside=options.outside)
    layers = (*options.layers, ())
    cell, keys, sizes = _group(choices, layers, options.min_size)
    if sizes[-1] == sum(sizes):
        raise cm.InputError(f"No group reaches min_size = {options.min_size:g}. Lower it, or add a coarser layer.")

    column, facilities = pd.factorize(market.facility_ids, sort=True)
    entries = _entries(choices, cell, column)
    total = entries.groupby("cell")["count"].transform("sum")

    # A cell's shares hold for all its patients, so choice sets are lifted if they would cut any of them off.
    used = pd.Index(entries["cell"] * len(facilities) + entries["column"])[entries["column"] >= 0]
    reached = used.get_indexer(choices.spread(cell) * len(facilities) + column[choices.facility]) >= 0
    needed = np.bincount(entries["cell"], entries["column"] >= 0)[cell]
    unrestricted = bool((choices.sum_rows(reached) < needed).any())

    warnings = []
    if sizes[-1]:
        warnings.append(
            f"{cm.patient_count(sizes[-1])} patients are in no group that reaches min_size = {options.min_size:g}, "
            "and are pooled in one cell. Add a coarser layer."
        )
    notes = []
    if unrestricted:
        notes.append("Cells span choice sets, so their shares apply beyond a patient's own choice set.")
    correct_bias = options.correct_bias
    if correct_bias is None:
        # With C cells of n patients in a period, WTP's bias grows like C, and its standard error like √(C n).
        cells = sum(map(len, keys))
        correct_bias = cells / len(market.periods) > 2 * sum(sizes) / cells
        if correct_bias:
            notes.append(
                "Cells are many and small, so WTP is corrected for their bias. Set correct_bias = false to undo that."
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
            cell=entries["cell"].to_numpy(),
            column=entries["column"].to_numpy(),
            count=entries["count"].to_numpy(),
            unrestricted=unrestricted,
            outside=options.outside,
            seed=options.seed,
            correct_bias=correct_bias,
        ),
    )
