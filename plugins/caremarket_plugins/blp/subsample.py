"""A stratified, raked subsample of the areas, on which a large problem is first solved.

A random subsample misstates who lives near each facility, and biases the random coefficients badly. This one is drawn
in strata, one for each nearest facility and period, and raked: its weights w_i exp(λ't_i) reproduce each stratum's
population, and the means, squares and products t of the areas' characteristics and of their distance to the nearest
facility.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import maximise_newton
from caremarket_adapters.pyblp import ShareModel

ROWS = 3000  # the smallest subsample
_PER_FACILITY = 6  # rows for each facility and period, so that every mean utility rests on several
_HEADROOM = 1.05  # a facility needs more people in its catchment than admissions, or its inversion has no solution


def nearest(choices: cm.Choices) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest facility and the distance to it; -1 and 0 where there is none, or distances are unknown."""
    facility = np.full(choices.n_rows, -1)
    least = np.zeros(choices.n_rows)
    filled = np.diff(choices.offsets) > 0
    if choices.market.has_distances and np.isfinite(distance := choices.evaluate("distance").values).all():
        least[filled] = np.minimum.reduceat(distance, choices.offsets[:-1][filled])
        at = np.flatnonzero(distance == choices.spread(least))
        at = at[np.argsort(choices.market.volumes[choices.facility[at]], kind="stable")]  # a tie goes to the largest
        facility[choices.row[at]] = choices.facility[at]
    return facility, least


def subsample(model: ShareModel, variables: Iterable[str]) -> ShareModel:
    """The model on a raked subsample of its rows, or the model itself if it is small."""
    choices = model.choices
    market = choices.market
    wanted = max(ROWS, _PER_FACILITY * int(np.count_nonzero(model.volumes)))
    if choices.n_rows <= 2 * wanted:
        return model
    facility, least = nearest(choices)
    strata = pd.factorize(pd.factorize(model.row_periods)[0] * (choices.n_facilities + 1) + facility)[0]
    covariates = [np.log1p(least)]
    for name in sorted(market.expand(variables)):
        if market.table_of(name) in ("areas", "patients"):
            column = choices.by_row.evaluate(f"`{name}`")
            if not column.is_text:
                covariates.append(np.nan_to_num(column.values))
    # The raking targets: the standardised covariates, with their squares and products.
    t = np.array([(x - x.mean()) / x.std() for x in covariates if np.ptp(x)]).reshape(-1, choices.n_rows)
    t = np.vstack([t, *(t[a] * t[a:] for a in range(len(t)))])

    # Systematic draws in proportion to size, in an order that only the rows' contents decide.
    order = np.lexsort([choices.weight, *covariates[::-1], strata])
    hits = np.zeros(choices.n_rows)
    people = np.bincount(strata, choices.weight)
    for members, size in zip(np.split(order, np.cumsum(np.bincount(strata))[:-1]), people, strict=True):
        count = max(_PER_FACILITY // 2, round(wanted * size / people.sum()))
        at = np.searchsorted(np.cumsum(choices.weight[members]), (np.arange(count) + 0.499) / count * size)
        np.add.at(hits, members[at], size / count)
    rows = np.flatnonzero(hits)
    hits[rows] = _raked(hits[rows], strata[rows], people, t[:, rows], t @ choices.weight)

    kept = (choices.members >= 0) & (hits[choices.members] > 0)
    part = market.with_counts(market.patients["count"].to_numpy() * kept).choices(variables, outside=True)
    weight = np.zeros(part.n_rows)
    weight[part.members[kept]] = hits[choices.members[kept]]
    part = replace(part.select(model.volumes[part.facility] > 0), weight=weight)
    if (part.volumes(np.ones(part.size)) < _HEADROOM * model.volumes).any():
        return model  # the subsample could not fill some facility
    return replace(model, choices=part)


def _raked(weight: np.ndarray, strata: np.ndarray, people: np.ndarray, t: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The raked weights, which reproduce each stratum's `people` and the `target` totals of t.

    They maximise the dual of the entropy, with a slight ridge for targets that are collinear or unattainable.
    """
    ridge = 1e-4 * people.sum()

    def tilted(tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raw = weight * np.exp(np.minimum(tilt @ t, 200))
        totals = np.bincount(strata, raw)
        return raw * (people / totals)[strata], totals

    def value(tilt: np.ndarray) -> float:
        return float(tilt @ target - people @ np.log(tilted(tilt)[1]) - ridge * tilt @ tilt / 2)

    def derivatives(tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        w = tilted(tilt)[0]
        sums = np.array([np.bincount(strata, w * x) for x in t])
        return target - t @ w - ridge * tilt, (t * w) @ t.T - (sums / people) @ sums.T + ridge * np.eye(len(t))

    if not len(t):
        return weight
    best = maximise_newton(value, derivatives, np.zeros(len(t)), 1e-6)
    return tilted(best.x)[0]
