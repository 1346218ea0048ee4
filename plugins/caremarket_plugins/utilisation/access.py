"""How each area's access changed from one period to the next, measured without its number of admissions.

With λ an area's share at the facilities that operate in both periods, s its earlier shares among those, and Δδ their
changes in mean utility, a logit's consumer surplus changes by

    ΔS = ln λ_before - ln λ_after + ln Σ_j s_j exp(Δδ_j)

The first two terms are closures and openings. Δδ comes from how each area divides its patients, given their number. It
does not come from facilities' volumes: those rise with any regional rise in need, which would be mistaken for better
access.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import caremarket as cm
from caremarket.choice import facility_constants

_PRIOR_PATIENTS = 10.0  # Δδ is shrunk to zero, or noise from small facilities would attenuate the elasticity


class _Period(NamedTuple):
    """One period's observed and expected patients, as areas × facilities, by codes common to all periods."""

    observed: sparse.csr_array
    expected: sparse.csr_array


class Changes(NamedTuple):
    """The change in `access`, and the admissions `before` and `after`, of each area between consecutive periods.

    An area appears only where it had patients in both periods.
    """

    access: np.ndarray
    before: np.ndarray
    after: np.ndarray
    step: np.ndarray
    """Which pair of periods it is."""
    main_facility: np.ndarray


def _periods(demand: cm.Demand, market: cm.Market) -> list[_Period]:
    """The observed and expected flows of each period."""
    choices = demand.choices(market)
    prediction = demand.predict(choices, np.zeros(choices.n_facilities))
    if prediction.solution is not None and not prediction.solution.converged:
        raise cm.EstimationError("The demand reached no equilibrium in the data's own periods. Give elasticity.")
    table = market.areas
    area, areas = pd.factorize(table["area"].to_numpy(object), sort=True)
    site, sites = pd.factorize(market.facility_ids, sort=True)
    period = pd.Index(market.periods, dtype=object).get_indexer(table["period"].to_numpy(object))
    cells = choices.spread((period * len(areas) + area)[choices.area]), site[choices.facility]
    expected = choices.spread(choices.weight) * prediction.probability * (market.volumes > 0)[choices.facility]
    shape = len(market.periods) * len(areas), len(sites)
    observed_flows = sparse.csr_array((choices.chosen, cells), shape=shape)
    expected_flows = sparse.csr_array((expected, cells), shape=shape)
    periods = []
    for start in range(0, shape[0], len(areas)):
        rows = slice(start, start + len(areas))
        periods.append(_Period(observed_flows[rows], expected_flows[rows]))
    return periods


def changes_in_access(demand: cm.Demand, market: cm.Market) -> Changes:
    """The change ΔS of each area. One whose every facility closed or is new has no finite change, and is left out."""
    found = []
    for step, (first, second) in enumerate(pairwise(_periods(demand, market))):
        continuing = np.flatnonzero((first.observed.sum(axis=0) > 0) & (second.observed.sum(axis=0) > 0))
        if not len(continuing):
            continue
        shares = first.expected[:, continuing]
        appeal = np.exp(facility_constants(shares, second.observed[:, continuing], _PRIOR_PATIENTS))
        with np.errstate(divide="ignore", invalid="ignore"):
            kept_after = second.expected[:, continuing].sum(axis=1) / second.expected.sum(axis=1)
            access = np.log(shares @ appeal / first.expected.sum(axis=1) / kept_after)
        before, after = first.observed.sum(axis=1), second.observed.sum(axis=1)
        main = (first.expected + second.expected).argmax(axis=1)
        known = np.isfinite(access) & (before > 0) & (after > 0)
        found.append([part[known] for part in (access, before, after, np.full(len(known), step), main)])
    if not found:
        raise cm.InputError("No facility has patients in two consecutive periods. Check the ids, or give elasticity.")
    return Changes(*map(np.concatenate, zip(*found, strict=True)))
