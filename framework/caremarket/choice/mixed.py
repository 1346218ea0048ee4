"""The mixed logit's simulated log-likelihood, with its analytic gradient and Hessian.

A taste is μ + σz, or ±exp(μ + σz). Everyone gets the same low-discrepancy draws z, as in a quadrature, so that the
result does not depend on the order of the rows or on how they are grouped.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from caremarket.choice import mixed_kernels
from caremarket.choice.demand import Tastes
from caremarket.choice.kernels import by_column
from caremarket.choice.problem import ChoiceProblem
from caremarket.choice.sandwich import Scores, observations
from caremarket.errors import InputError
from caremarket.numerics.kernels import over_rows
from caremarket.numerics.memory import require_memory


class MixedLikelihood:
    """The parameters are the coefficients (μ for a random one), the σs, and then the free effects.

    With `panel`, the rows of one `patient` share their tastes.
    """

    def __init__(self, problem: ChoiceProblem, tastes: Tastes, panel: bool) -> None:
        self.problem, self.tastes = problem, tastes
        choices = problem.choices
        self.K, self.A = len(problem.utility.names), len(problem.utility.names) + len(tastes.columns)
        row, pair, count = observations(choices)
        person, people, times = np.arange(len(row) + 1), count, np.ones(len(row))
        if panel:
            codes = pd.factorize(choices.by_row.labels("patient")[row], sort=True)[0]
            order = np.argsort(codes, kind="stable")
            row, pair, times = row[order], pair[order], count[order]
            person = np.searchsorted(codes[order], np.arange(codes.max() + 2))
            people = np.ones(len(person) - 1)
        self.observed = person, people, row, pair, times
        self.work = np.concatenate([[0], np.cumsum(np.diff(choices.offsets)[row])])[person]
        place = np.full(choices.n_facilities, -1, dtype=np.int32)
        place[problem.free] = self.A + np.arange(len(problem.free))
        self.place = place[choices.facility]

    def _run(self, parameters: np.ndarray, size: int, scores: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        K, A, choices = self.K, self.A, self.problem.choices
        tastes = self.tastes.replace(sd=parameters[K:A])
        fixed, values = tastes.split(parameters[:K])
        base = self.problem.index(np.concatenate([fixed, parameters[A:]]))
        z, lognormal = tastes.nodes.T, np.flatnonzero(tastes.sign)
        factors = np.vstack(
            [np.ones(len(tastes.nodes)), np.where(tastes.sign[:, None], z * values, z), values[lognormal]]
        )
        kind = np.concatenate([np.zeros(K, dtype=np.int64), 1 + np.arange(A - K)])
        kind[tastes.columns[lognormal]] = 1 + A - K + np.arange(len(lognormal))
        source = np.concatenate([np.arange(K), tastes.columns])
        arguments = base, by_column(self.problem.matrix), tastes.columns, values, choices.has_outside, source, kind
        value, gradient, information, by_draw = over_rows(
            mixed_kernels.likelihood, self.work, *self.observed, choices.offsets, *arguments,
            np.ascontiguousarray(factors), self.place, size, scores,
            cost=len(tastes.nodes) / 8, most=16 if size < 1000 else 2,
        )  # fmt: skip
        for q in lognormal if size else ():
            at, powers = [tastes.columns[q], K + q], np.vstack([np.ones(len(z[q])), z[q]])
            information[np.ix_(at, at)] -= (powers * by_draw[at[0]]) @ powers.T
        return value, gradient, information

    def value(self, parameters: np.ndarray) -> float:
        return self._run(parameters, 0, np.empty((0, 0)))[0]

    def derivatives(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._run(parameters, len(parameters), np.empty((0, 0)))[1:]

    def scores(self, parameters: np.ndarray) -> Scores:
        person, people, row, pair, _ = self.observed
        require_memory(
            32.0 * len(people) * len(parameters), "Sandwich errors of this mixed logit", "Use the Hessian's."
        )
        scores = np.zeros((len(people), len(parameters)))
        self._run(parameters, len(parameters), scores)
        return Scores(
            sparse.csr_array(scores), people, row[person[:-1]], pair if len(pair) == len(people) else None, None
        )

    def require_nested(self, cluster: str) -> None:
        person, _, row, _, _ = self.observed
        if len(row) >= len(person):
            labels = self.problem.choices.by_row.labels(cluster)[row]
            if (labels != np.repeat(labels[person[:-1]], np.diff(person))).any():
                raise InputError(f"cluster: '{cluster}' differs between the choices of one patient. Use another.")
