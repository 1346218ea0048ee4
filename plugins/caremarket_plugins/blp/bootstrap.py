"""A Bayesian bootstrap of the two-sample model's first stage.

Each person gets an exponential weight, so a cell of n people gets a Gamma(n) one. Unlike resampling, that never leaves
a facility without patients, and it suits fractional counts. The moments and their weights stay as they were.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import parallel_map
from caremarket_adapters.pyblp import Evaluation
from caremarket_plugins.blp.admission_moments import Match
from caremarket_plugins.blp.gmm import Minimum, Search
from caremarket_plugins.blp.share_inversion import KernelProblem

if TYPE_CHECKING:
    from caremarket_plugins.blp.estimator import TwoSample


class Bootstrap(NamedTuple):
    """The covariance of θ over the replications, and the number of them that `failed` to converge."""

    covariance: np.ndarray
    failed: int


def bootstrap(options: TwoSample, problem: KernelProblem, search: Search, match: Match, point: Evaluation) -> Bootstrap:
    """Re-estimate θ on each replication, starting from `point`."""
    replicate = functools.partial(_replicate, options, problem, search, match, point)
    found = parallel_map(replicate, range(options.bootstrap), "Bootstrap")
    thetas = np.array([best.point.theta for best in found if best.converged])
    if len(thetas) < options.bootstrap / 2:
        raise cm.EstimationError(
            "Most bootstrap replications did not converge. Simplify the model, or set bootstrap = 0."
        )
    return Bootstrap(np.atleast_2d(np.cov(thetas.T)), options.bootstrap - len(thetas))


def _replicate(
    options: TwoSample, problem: KernelProblem, search: Search, match: Match, point: Evaluation, index: int
) -> Minimum:
    """The estimate on one reweighting of the data."""
    model = problem.model
    choices = model.choices
    random = np.random.default_rng([options.seed, 3, index])
    taken = np.flatnonzero(choices.chosen)
    matrix = model.utility.matrix(choices)
    period = pd.factorize(model.row_periods, sort=True)[0]
    # Random weights are dealt in the order of these sorting keys, which depend only on each row's data.
    contents = [period, choices.weight, *(choices.sum_rows(column).astype(np.float32) for column in matrix.T)]

    def weighted(counts: np.ndarray, keys: list[np.ndarray]) -> np.ndarray:
        order = np.lexsort([counts, *keys])  # so that the rows' order and the ids' spelling play no part
        return random.gamma(counts[order])[np.argsort(order)]

    chosen = np.zeros(choices.size)
    rows = choices.row[taken]
    keys = [model.volumes[choices.facility[taken]], *matrix[taken].T.astype(np.float32), *(x[rows] for x in contents)]
    chosen[taken] = weighted(choices.chosen[taken], keys)
    if options.totals is None:
        at_risk = choices.sum_rows(chosen) + weighted(choices.outside, contents)
        choices = replace(choices, weight=at_risk + 1e-12)
    else:
        # Each period's total is fixed, so its admitted and other people are rescaled to add up to it.
        total = np.bincount(period, choices.weight)
        observed = np.bincount(period[rows], choices.chosen[taken], len(total))
        not_admitted = random.gamma(total - observed)
        admitted = np.bincount(period[rows], chosen[taken], len(total))
        chosen[taken] *= (total / (not_admitted + admitted))[period[rows]]
    volumes = np.bincount(choices.facility, chosen, choices.n_facilities)
    again = KernelProblem(
        replace(model, choices=choices, volumes=volumes),
        problem.moments,
        search.unit,
        problem.loading,
        problem.latest_slopes(point),
        problem.tolerance,
    )
    start = again.solve(point.theta, point)
    if not start.inverted:
        return Minimum(start, False, 0)
    target = replace(match, observed=problem.moments.means(choices, chosen))
    return search.minimise(again, target, start, 1e-3, reuse=0.1, borrowed=True)
