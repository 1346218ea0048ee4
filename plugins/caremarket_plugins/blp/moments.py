"""The two-sample model's micro moments, and their sampling covariance.

Each is a mean over the admissions: of a term, of the distance to the nearest facility, of an area's access (its
inclusive value in a plain logit), or of a product of these. The mean utilities absorb the sampling error of the
volumes, so an admission of area i to facility j moves the moments' errors by

    h_ij = (f_ij - mean f) / admissions - ∂(moments)/∂V_j

and the covariance is that of Σ h under multinomial choices.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

import caremarket as cm
from caremarket.choice import LogitDemand
from caremarket.numerics import require_memory
from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel
from caremarket_plugins.blp.kernel import KernelProblem
from caremarket_plugins.blp.specification import demand_at
from caremarket_plugins.blp.subsample import nearest


@dataclass(frozen=True)
class Match:
    """The weighted errors of the moments. `root` is the Cholesky factor of their covariance."""

    observed: np.ndarray
    root: np.ndarray

    def __call__(self, point: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        both = np.column_stack([point.moments - self.observed, point.moment_slopes])
        both = linalg.solve_triangular(self.root, both, lower=True)
        return both[:, 0], both[:, 1:]


def automatic_moments(model: ShareModel, logit: tuple[LogitDemand, np.ndarray] | None = None) -> MicroMoments:
    """The terms' means. Given a plain logit and its mean utilities, also the moments that identify random tastes."""
    utility, full = model.utility, model.choices
    terms = [k for k, name in enumerate(utility.names) if name != "Intercept"]
    inside = len(utility.inside.names)
    sign = np.where(np.array(terms) < inside, 1.0, -1.0)[:, None]  # the outside option's columns are negated

    def of_rows(choices: cm.Choices) -> np.ndarray:
        if logit is None:
            return np.empty((0, choices.n_rows))
        if logit[0] not in choices.cache:
            surplus = logit[0].predict(choices, logit[1]).surplus
            access = np.log(np.expm1(np.clip(surplus, 1e-9, 500)))
            choices.cache[logit[0]] = np.array([np.log1p(nearest(choices)[1]), access])
        return choices.cache[logit[0]]

    def raw(choices: cm.Choices, pairs: slice | np.ndarray) -> np.ndarray:
        rows = choices.row[pairs]
        return np.vstack([np.ones(len(rows)), utility.matrix(choices).T[:, pairs][terms], of_rows(choices)[:, rows]])

    taken = np.flatnonzero(full.chosen)
    centre = np.average(raw(full, taken), axis=1, weights=full.chosen[taken])[1:, None]

    def base(choices: cm.Choices, pairs: slice | np.ndarray) -> np.ndarray:
        values = raw(choices, pairs)
        values[1:] -= centre
        values[1 : 1 + len(terms)] *= sign
        return values

    names = ["", *(utility.names[k] for k in terms), *["log(1 + nearest distance)", "access"] * (logit is not None)]
    products = [(0, 1 + terms.index(k)) for k in model.means]
    if logit is not None:
        every, last = range(len(names)), len(names) - 1
        products += [(0, last - 1), (0, last)]
        products += [(1 + terms.index(k), b) for k in model.random if k in terms for b in every]
        products += [(last, b) for b in every] + [(last - 1, last - 1)]
        products += [(a, a) for a, k in enumerate(terms, 1) if k >= inside]
    first, second = np.array(list(dict.fromkeys(tuple(sorted(pair)) for pair in products))).T
    labels = tuple(f"{names[a]} × {names[b]}" if a else names[b] for a, b in zip(first, second, strict=True))
    return MicroMoments(labels, base, first, second, np.zeros(len(first), dtype=int))


def moment_covariance(
    problem: KernelProblem, point: Evaluation, spread_totals: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariance, each moment's variance had the volumes not been matched, and ∂(moments)/∂V.

    With `spread_totals` the number at risk in each area is random too.
    """
    model, choices = problem.model, problem.model.choices
    size = 24.0 * choices.size * len(problem.moments.names)
    require_memory(size, "The micro moments", "Narrow [choice_set] with radius_km or nearest, or use fewer terms.")
    demand = demand_at(model, point.theta)
    assert isinstance(demand, LogitDemand)
    utilities = demand.utilities(choices, point.delta)
    p = demand.choose(choices, utilities).probability
    patients, volumes = choices.spread(choices.weight) * p, choices.volumes(p)
    h = problem.moments.values(choices)[0]
    h -= point.moments[:, None]
    h /= volumes.sum()
    unmatched = np.einsum("mp,mp,p->m", h, h, patients)

    # By symmetry, a moment's derivative in δ is the volumes' derivative when each utility moves by the moment's value.
    steps = 1e-6 / np.sqrt(np.maximum(unmatched, 1e-200) / volumes.sum())
    moved = [
        (choices.volumes(demand.choose(choices, utilities + step * values).probability) - volumes) / step
        for step, values in zip(steps, h, strict=True)
    ]
    loading = problem.through_delta(problem.volume_slopes(point), np.array(moved).T).T
    for values, by_facility in zip(h, loading, strict=True):
        values -= by_facility[choices.facility]
    sums, people = np.array([choices.sum_rows(values * patients) for values in h]), choices.weight
    if spread_totals:
        periods = [rows for rows, _ in model.by_period()]
        sums = np.array([sums[:, rows].sum(axis=1) for rows in periods]).T
        people = np.array([people[rows].sum() for rows in periods])
    h *= np.sqrt(patients)
    return h @ h.T - (sums / people) @ sums.T, unmatched, loading


def informative(covariance: np.ndarray, unmatched: np.ndarray, always: int) -> list[int]:
    """The first `always` moments, and each later one that neither the volumes nor the earlier moments determine."""
    kept, left = [], np.array(covariance)
    for m in range(len(left)):
        if m < always or left[m, m] > 1e-4 * unmatched[m] > 1e-28:
            kept.append(m)
            left -= np.outer(left[m], left[m]) / left[m, m]
    return kept
