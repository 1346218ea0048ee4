"""A ShareModel as a pyblp Problem.

A pyblp market is a period, and an agent is a row of patients × a node of the tastes. Every term, and every random
taste as its term × the node, is a product-specific demographic that loads on the constant. `availability` makes the
choice sets ragged. A micro dataset with a weight for each facility alone conditions on an admission.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyblp

from caremarket.numerics import require_memory
from caremarket_adapters.pyblp.model import Evaluation, MicroMoments, ShareModel, invert_shares

_SETTINGS = {"verbose": False, "dtype": np.float64, "micro_computation_chunks": 1, "detect_micro_collinearity": False}


@contextmanager
def _quietly() -> Iterator[None]:
    """pyblp's options are global, so a caller's own are put back."""
    before = {name: getattr(pyblp.options, name) for name in _SETTINGS}
    vars(pyblp.options).update(_SETTINGS)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # they concern the placeholder linear part; `inverted` has the status
            yield
    finally:
        vars(pyblp.options).update(before)


def memory_needed(model: ShareModel) -> float:
    """The bytes that pyblp takes. It pads every period to the widest, and holds several copies of each term."""
    sets = model.by_period()
    cells = sum(len(rows) for rows, _ in sets) * max(len(sites) for _, sites in sets) * len(model.mass)
    return 8.0 * cells * (5 * len(model.labels) + 12)


class ShareProblem:
    """`solve` inverts the shares at any θ, and gives the micro moments and the derivatives of both."""

    def __init__(self, model: ShareModel, moments: MicroMoments) -> None:
        require_memory(memory_needed(model), "pyblp", "Lower draws, or use fewer areas.")
        self.model, choices, sets = model, model.choices, model.by_period()
        self._facilities = np.concatenate([sites for _, sites in sets])
        self._terms = len(model.means) + len(model.random)
        widest, nodes = max(len(sites) for _, sites in sets), len(model.mass)
        line, place = np.zeros(choices.n_rows, dtype=int), np.zeros(choices.n_facilities, dtype=int)
        rows = np.concatenate([people for people, _ in sets])
        line[rows] = np.arange(len(rows))
        place[self._facilities] = np.concatenate([np.arange(len(sites)) for _, sites in sets])
        pairs = np.full((len(rows), widest), -1)
        pairs[line[choices.row], place[choices.facility]] = np.arange(choices.size)
        self._pairs = [pairs[line[people], : len(sites)] for people, sites in sets]

        sizes = np.array([choices.weight[people].sum() for people, _ in sets])
        of_product = np.repeat(np.arange(len(sets)), [len(sites) for _, sites in sets])
        of_row = np.repeat(np.arange(len(sets)), [len(people) for people, _ in sets])
        products = {
            "market_ids": of_product,
            "shares": model.volumes[self._facilities] / sizes[of_product],
            "prices": np.ones(len(of_product)),  # with its instrument, a placeholder for the linear part
            "demand_instruments": np.ones(len(of_product)),
        }
        if model.nests:
            scope = choices.market.facility_scope(model.volumes > 0)
            codes = pd.factorize(scope.labels(model.nests))[0]
            products["nesting_ids"] = codes[np.argsort(np.argsort(self._facilities))]
        agents = {
            "market_ids": np.repeat(of_row, nodes),
            "weights": np.outer(choices.weight[rows] / sizes[of_row], model.mass).ravel(),
            "nodes": np.zeros((len(rows) * nodes, 1)),
            "availability": np.repeat(pairs >= 0, nodes, axis=0).astype(float),
        }
        matrix = model.utility.matrix(choices)
        factors = [*np.ones((len(model.means), nodes)), *model.nodes.T]
        for d, (column, factor) in enumerate(zip([*model.means, *model.random], factors, strict=True)):
            values = np.where(pairs >= 0, matrix[pairs, column], 0.0)
            agents |= {f"t{d}_{j}": np.outer(values[:, j], factor).ravel() for j in range(widest)}
        names = [f"t{d}_" for d in range(self._terms)]
        if not names:  # pyblp takes agents, and so their choice sets, only with a term; its coefficient stays at zero
            names, agents["unused"] = ["unused"], np.ones(len(rows) * nodes)
        with _quietly():
            formulations = pyblp.Formulation("0 + prices"), pyblp.Formulation("1")
            demographics = pyblp.Formulation(" + ".join(["0", *names]))
            self._problem = pyblp.Problem(formulations, products, demographics, agents)
        # pyblp gives every market the same weight in a micro dataset, whatever its size.
        size = np.zeros(choices.n_facilities)
        size[self._facilities] = (sizes / sizes.mean())[of_product]
        self._micro = self._micro_moments(moments, size[choices.facility])

    def _micro_moments(self, moments: MicroMoments, size: np.ndarray) -> list[Any]:
        if not moments.names:
            return []
        values, base = moments.values(self.model.choices)
        datasets = {
            k: pyblp.MicroDataset(f"admissions {k}", 1, functools.partial(self._by_agent, base[k] * size))
            for k in set(moments.among)
        }
        parts = [
            pyblp.MicroPart(f"moment {m}", datasets[k], functools.partial(self._by_agent, values[m]))
            for m, k in enumerate(moments.among)
        ]
        return [pyblp.MicroMoment(part.name, 0.0, part) for part in parts]

    def _by_agent(self, values: np.ndarray, period: int, *_: Any) -> np.ndarray:
        pairs = self._pairs[period]
        return np.repeat(np.where(pairs >= 0, values[pairs], 0.0), len(self.model.mass), axis=0)

    def solve(self, theta: np.ndarray, near: Evaluation) -> Evaluation:
        """The model at `theta`. The inversion starts from what `near` suggests."""
        model, count = self.model, len(self._micro)
        loadings = np.array(theta[: self._terms])
        loadings[model.variances] = np.sqrt(loadings[model.variances])
        loadings[loadings == 0] = 1e-100  # pyblp takes a zero to mean that the parameter is fixed
        with _quietly():
            results = self._problem.solve(
                sigma=np.zeros((1, 1)),
                pi=loadings[None] if self._terms else np.zeros((1, 1)),
                rho=max(theta[-1], 1e-100) if model.nests else None,
                delta=near.delta_near(theta)[self._facilities],
                method="1s",
                optimization=pyblp.Optimization("return"),
                iteration=pyblp.Iteration(_newton, compute_jacobian=True),
                check_optimality="gradient",
                micro_moments=self._micro,
                micro_sample_covariances=np.eye(count) if count else None,
                W=np.eye(1 + count),
            )
        chain = np.ones(len(theta))
        chain[model.variances] = 0.5 / loadings[model.variances]
        delta, slopes = np.zeros(len(model.volumes)), np.zeros((len(model.volumes), len(theta)))
        delta[self._facilities], slopes[self._facilities] = results.delta[:, 0], results.xi_by_theta_jacobian * chain
        inverted = bool(results.fp_converged.all() and not results.clipped_shares.any())
        moments = results.micro_values.ravel()
        return Evaluation(theta, delta, moments, inverted, slopes, -results.micro_by_theta_jacobian * chain)

    def differentiate(self, point: Evaluation) -> Evaluation:
        """pyblp gives the derivatives with every solution."""
        return point


def _newton(start: np.ndarray, contraction: Callable[..., Any], _: Callable[[], None]) -> tuple[np.ndarray, bool]:
    latest: list[np.ndarray] = []

    def gap(delta: np.ndarray) -> np.ndarray:
        image, _, slopes = contraction(delta)
        latest[:] = [np.eye(len(delta)) - slopes]
        return delta - image

    solution = invert_shares(gap, lambda delta: latest[0], start)
    return solution.x, solution.converged
