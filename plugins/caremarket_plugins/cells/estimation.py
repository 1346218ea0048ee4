"""Forming the cells. Groups of the finest layer that reach `min_size` become cells, and only the rest go on."""

from __future__ import annotations

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.cells import Cells
from caremarket_plugins.cells.demand import CellDemand, group_keys


def fit_cells(options: Cells, market: cm.Market) -> cm.Fit:
    choices = market.choices(options.variables(), outside=options.outside)
    layers = (*options.layers, ())  # the last takes whoever is left
    cell, keys, sizes = np.full(choices.n_rows, -1), list[np.ndarray](), list[float]()
    for depth, layer in enumerate(layers):
        waiting = np.flatnonzero(cell < 0)
        codes, found = pd.factorize(group_keys(choices, layer)[waiting], sort=True)
        large = (np.bincount(codes, choices.weight[waiting]) >= options.min_size - 1e-9) | (
            depth == len(options.layers)
        )
        placed = waiting[large[codes]]
        cell[placed] = sum(map(len, keys)) + (np.cumsum(large) - 1)[codes[large[codes]]]
        keys.append(np.asarray(found, dtype=object)[large])
        sizes.append(float(choices.weight[placed].sum()))
    if sizes[-1] == sum(sizes):
        raise cm.InputError(f"No group reaches min_size = {options.min_size:g}. Lower it, or add a coarser layer.")

    column, facilities = pd.factorize(market.facility_ids, sort=True)
    taken, stayed = np.flatnonzero(choices.chosen), np.flatnonzero(choices.outside)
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
            f"{sizes[-1]:,.0f} patients reached no cell of {options.min_size:g}, and are pooled in one. Add a "
            "coarser layer."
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
        notes=("Cells span choice sets, so their shares apply beyond a patient's reach.",) * unrestricted,
        demand=CellDemand(
            layers=layers,
            keys=tuple(keys),
            facilities=np.asarray(facilities, dtype=object),
            **{name: entries[name].to_numpy() for name in entries},
            unrestricted=unrestricted,
            outside=options.outside,
            seed=options.seed,
        ),
    )
