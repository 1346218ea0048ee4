"""Own and cross semi-elasticities, η_jk = (∂q_j / ∂u_k) / q_j, as in Choné and Wilner's tables 17 and 18.

With a = 1 / (1 - σ₁) and b = 1 / (1 - σ₂), and sums over areas z,

    ∂q_j / ∂u_k = Σ_z q_jz (a 1[j = k] - (a - b) s_k|n 1[same nest] - (b - 1) s_k|H - s_k)

At given shares that is linear in a and b. So its parts are added up once, and intervals come from the draws of σ.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse, special

import caremarket as cm
from caremarket_plugins.nested.demand import NestedDemand
from caremarket_plugins.nested.graph import Graph

_QUANTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9}
_MOST_NESTS = 8  # with more, their pairs are not listed


def _multipliers(sigmas: np.ndarray) -> np.ndarray:
    """The coefficients of the four parts of η, for σ₁ and σ₂ in the last axis."""
    a, b = (1 / (1 - sigmas)).T
    return np.array([a, b - a, 1 - b, -np.ones(np.shape(a))]).T


def semi_elasticities(graph: Graph, demand: NestedDemand) -> pd.DataFrame:
    """The distribution of semi-elasticities over all periods: own, cross, and cross by ordered pair of nests.

    A facility is weighted by its volume, and a pair of rivals by Σ_z q_jz q_kz.
    """
    choices, flows = graph.choices, demand.flows
    in_nest = np.exp(flows.log_in_nest)
    of_admitted = np.exp(flows.log_in_nest + flows.log_of_nest)
    share = of_admitted * choices.spread(special.expit(flows.log_odds)) if demand.outside else of_admitted
    patients = choices.spread(graph.admitted) * of_admitted
    volume = np.bincount(graph.effect, patients, graph.size)

    def by_cell(values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, (graph.cell, graph.effect)), shape=(len(graph.cell_row), graph.size))

    drawing = graph.by_area(patients).T.tocsr()
    overlap = (drawing @ graph.by_area(patients)).tocoo()
    j, k = overlap.coords
    sums = (
        by_cell(patients).T.tocsr() @ by_cell(in_nest),
        drawing @ graph.by_area(of_admitted),
        drawing @ graph.by_area(share),
    )
    parts = np.array([j == k, *(matrix.sorted_indices()[j, k] / volume[j] for matrix in sums)])
    weight = np.where(j == k, volume[j], overlap.data)

    groups = {("own", "", ""): j == k, ("cross", "", ""): j != k}
    if demand.nest is not None:
        codes, nests = pd.factorize(choices.market.facility_scope(choices.offered).labels(demand.nest), sort=True)
        if len(nests) <= _MOST_NESTS:
            for own, rival in np.ndindex(len(nests), len(nests)):
                key = "cross", f"{demand.nest} = {nests[own]}", f"{demand.nest} = {nests[rival]}"
                groups[key] = (j != k) & (codes[j] == own) & (codes[k] == rival)
    groups = {key: members for key, members in groups.items() if members.any()}

    at_estimate = _multipliers(demand.parameters[-2:])
    means = np.array([np.average(parts[:, members], axis=1, weights=weight[members]) for members in groups.values()]).T
    draws = _multipliers(demand.draws[:, -2:]) @ means
    numbers = cm.estimate_table("", [""] * len(groups), at_estimate @ means, draws=draws)
    labels = pd.DataFrame(list(groups), columns=["kind", "nest", "rival_nest"])
    table = labels.join(numbers.drop(columns=["block", "term"]))
    eta = at_estimate @ parts
    levels = list(_QUANTILES.values())
    table[list(_QUANTILES)] = [
        np.quantile(eta[members], levels, weights=weight[members], method="inverted_cdf") for members in groups.values()
    ]
    return table
