"""The two-sample model's micro moments, and their sampling covariance.

Each is a mean over the admissions: of a term, of the distance to the nearest facility, of an area's access (its
inclusive value in a plain logit), or of a product of these. The mean utilities absorb the sampling error of the
volumes, so an admission of area i to facility j moves the moments' errors by

    h_ij = (f_ij - mean f) / admissions - ∂(moments)/∂V_j

and the covariance is that of Σ h under multinomial choices.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

import caremarket as cm
from caremarket.numerics import Memo, require_memory
from caremarket_adapters.pyblp import Evaluation, MicroMoments, Objective, ShareModel
from caremarket_plugins.blp.derivatives import volume_changes
from caremarket_plugins.blp.share_inversion import KernelProblem
from caremarket_plugins.blp.specification import demand_at, without_tastes
from caremarket_plugins.blp.subsample import nearest

_ROW_VARIABLES: Memo[np.ndarray] = Memo()
_LEAST_NEW_VARIANCE = 1e-4  # of a moment's own; with less, the volumes and earlier moments all but determine it


@dataclass(frozen=True)
class Match:
    """The weighted errors of the moments. `root` is the Cholesky factor of their covariance."""

    observed: np.ndarray
    root: np.ndarray

    def __call__(self, point: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        both = np.column_stack([point.moments - self.observed, point.moment_slopes])
        both = linalg.solve_triangular(self.root, both, lower=True)
        return both[:, 0], both[:, 1:]

    @property
    def objective(self) -> Objective:
        """The same objective, as the pyblp adapter takes it."""
        return Objective(self.observed, self.root @ self.root.T)


class PlainLogit(NamedTuple):
    """The estimate without random coefficients, from which the areas' access is measured."""

    theta: np.ndarray
    delta: np.ndarray


class Sampling(NamedTuple):
    """The moments' `covariance`, each one's variance had the volumes not been matched, and ∂(moments)/∂V."""

    covariance: np.ndarray
    unmatched: np.ndarray
    loading: np.ndarray


def automatic_moments(model: ShareModel, logit: PlainLogit | None = None) -> MicroMoments:
    """The micro moments: the terms' means and, given the plain `logit`, those that identify random coefficients."""
    utility = model.utility
    terms = [k for k, name in enumerate(utility.names) if name != "Intercept"]
    inside = len(utility.inside.names)
    names = ["", *(utility.names[k] for k in terms)]  # of the columns of b; the first is the constant
    if logit is not None:
        names += ["log(1 + nearest distance)", "access"]
    centre = np.zeros(len(names))

    def of_rows(choices: cm.Choices, plain: PlainLogit) -> np.ndarray:
        surplus = demand_at(without_tastes(model), plain.theta).predict(choices, plain.delta).surplus
        access = np.log(np.expm1(np.clip(surplus, 1e-9, 500)))
        return np.array([np.log1p(nearest(choices)[1]), access])

    def base(choices: cm.Choices, pairs: slice | np.ndarray) -> np.ndarray:
        rows = choices.row[pairs]
        matrix = utility.matrix(choices)
        values = np.empty((len(names), len(rows)))
        values[0] = 1
        for column, k in enumerate(terms, 1):
            values[column] = matrix[pairs, k] if k < inside else -matrix[pairs, k]  # the outside option's are negated
        if logit is not None:
            by_row = _ROW_VARIABLES.get(choices, lambda: of_rows(choices, logit), logit.theta.tobytes())
            values[-2:] = by_row.take(rows, axis=1)
        values -= centre[:, None]
        return values

    taken = np.flatnonzero(model.choices.chosen)
    centre[1:] = np.average(base(model.choices, taken), axis=1, weights=model.choices.chosen[taken])[1:]

    # Each moment is a product of two columns of b. A product with column 0, the constant, is a plain mean.
    products = [(0, 1 + terms.index(k)) for k in model.means]
    if logit is not None:
        every = range(len(names))
        least_distance, access = every[-2:]
        products += [(0, least_distance), (0, access)]
        for k in model.random:
            if k in terms:
                products += [(1 + terms.index(k), b) for b in every]
        products += [(access, b) for b in every] + [(least_distance, least_distance)]
        products += [(a, a) for a, k in enumerate(terms, 1) if k >= inside]
    distinct = dict.fromkeys((min(pair), max(pair)) for pair in products)
    first, second = np.array(list(distinct)).T
    labels = tuple(f"{names[a]} × {names[b]}" if a else names[b] for a, b in zip(first, second, strict=True))
    return MicroMoments(labels, base, first, second, np.zeros(len(first), dtype=int))


def moment_covariance(problem: KernelProblem, point: Evaluation, spread_totals: bool) -> Sampling:
    """The moments' sampling error at a point. With `spread_totals` the number at risk in each area is random too."""
    model = problem.model
    choices = model.choices
    size = 24.0 * choices.size * len(problem.moments.names)
    require_memory(size, "The micro moments", "Narrow [choice_set] with radius_km or nearest, or use fewer terms.")
    patients = choices.spread(choices.weight) * problem.probability(point.theta, point.delta)
    h = problem.moments.products(problem.moments.base(choices, slice(None)))
    h -= point.moments[:, None]
    h /= patients.sum()
    unmatched = np.einsum("mp,mp,p->m", h, h, patients)

    # By symmetry, a moment's derivative in δ is the volumes' derivative when each utility moves by the moment's value.
    moved = volume_changes(model, point, h)
    loading = problem.through_delta(problem.volume_slopes(point), moved).T
    for values, by_facility in zip(h, loading, strict=True):
        values -= by_facility[choices.facility]

    # The multinomial's covariance is diag(patients) less a term for each group of people whose number is fixed.
    sums = np.array([choices.sum_rows(values * patients) for values in h])
    people = choices.weight
    if spread_totals:
        periods = [period.rows for period in model.by_period()]
        sums = np.array([sums[:, rows].sum(axis=1) for rows in periods]).T
        people = np.array([people[rows].sum() for rows in periods])
    h *= np.sqrt(patients)
    return Sampling(h @ h.T - (sums / people) @ sums.T, unmatched, loading)


def informative(sampling: Sampling, always: int) -> list[int]:
    """The first `always` moments, and each later one that neither the volumes nor the earlier moments determine."""
    kept = []
    left = np.array(sampling.covariance)
    for m in range(len(left)):
        if m < always or left[m, m] > _LEAST_NEW_VARIANCE * sampling.unmatched[m] > 1e-28:
            kept.append(m)
            left -= np.outer(left[m], left[m]) / left[m, m]
    return kept
