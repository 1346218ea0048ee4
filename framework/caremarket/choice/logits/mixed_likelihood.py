"""The mixed logit's simulated log-likelihood, with its analytic gradient and Hessian.

The random coefficients are μ + Cz, or ±exp of that, with C lower triangular. Everyone gets the same low-discrepancy
draws z, as in a quadrature, so that the result does not depend on the order of the rows or on how they are grouped.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from caremarket.choice.inference.scores import Gradients, Scores, observations
from caremarket.choice.inference.standard_errors import Residuals
from caremarket.choice.logits import mixed_derivatives, mixed_kernels
from caremarket.choice.logits.mixed_derivatives import Coefficients, Effects, People, Totals
from caremarket.choice.logits.mixed_kernels import RandomUtility
from caremarket.choice.logits.tastes import Tastes
from caremarket.choice.problem import ChoiceProblem, Derivatives
from caremarket.choice.utility import by_column
from caremarket.errors import InputError
from caremarket.market.choices import Choices
from caremarket.numerics.information import Information
from caremarket.numerics.kernels import over_rows
from caremarket.numerics.memory import require_memory
from caremarket.numerics.ragged import SparseCross, offsets_of


def _people(choices: Choices, panel: bool) -> People:
    """The decision makers: each `patient` in a panel, and otherwise each distinct choice."""
    row, pair, count = observations(choices)
    if not panel:
        return People(np.arange(len(row) + 1), count, row, pair, np.ones(len(row)), choices.offsets)
    patient = pd.factorize(choices.by_row.labels("patient")[row], sort=True)[0]
    order = np.argsort(patient, kind="stable")
    starts = offsets_of(np.bincount(patient))
    return People(starts, np.ones(len(starts) - 1), row[order], pair[order], count[order], choices.offsets)


def _effects_in_choice_sets(problem: ChoiceProblem, people: People) -> Effects:
    """The fixed effects that each person faces, and the sparsity pattern of their information."""
    choices = problem.choices
    size = len(problem.free)
    count = len(people.weight)
    if not size:
        none = np.empty(0, dtype=np.int32)
        return Effects(none, np.zeros(count + 1, dtype=np.int64), none, np.zeros(1, dtype=np.int64), none)
    entries = np.diff(choices.offsets)[people.row].sum()
    require_memory(32.0 * entries, "This mixed logit", "Narrow [choice_set] with radius_km or nearest.")
    shape = choices.n_rows, choices.n_facilities
    options = sparse.csr_array((np.ones(choices.size, dtype=bool), choices.facility, choices.offsets), shape=shape)
    rows = sparse.csr_array((np.ones(len(people.row), dtype=bool), people.row, people.starts), (count, choices.n_rows))
    reach = sparse.csr_array(rows @ options[:, problem.free])
    reach.sort_indices()
    starts = reach.indptr.astype(np.int64)
    reached = reach.indices.astype(np.int32)
    pattern = SparseCross(starts, reached, size)(np.ones(count), np.ones(len(reached)), np.ones(len(reached)))
    place = np.full(choices.n_facilities, -1, dtype=np.int32)
    place[problem.free] = np.arange(size)
    return Effects(
        place[choices.facility], starts, reached, pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
    )


class MixedLikelihood:
    """The simulated log-likelihood of a mixed logit.

    The parameters are the coefficients (μ for a random one), the elements of C, and then the free fixed effects. With
    `panel`, the rows of one `patient` share their random coefficients.
    """

    def __init__(self, problem: ChoiceProblem, tastes: Tastes, panel: bool) -> None:
        self.problem = problem
        self.tastes = tastes
        self.terms = len(problem.utility.names)
        self.size = self.terms + len(tastes.elements()[0])  # the parameters that are not effects
        self.people = _people(problem.choices, panel)
        self.effects = _effects_in_choice_sets(problem, self.people)
        self.work = offsets_of(np.diff(problem.choices.offsets)[self.people.row])[self.people.starts]
        self.cost = len(tastes.nodes) / 8

    def _model(self, parameters: np.ndarray) -> RandomUtility:
        means, spread, effects = np.split(parameters, [self.terms, self.size])
        fixed, values = self.tastes.with_elements(spread).split(means)
        base = self.problem.index(np.concatenate([fixed, effects]))
        columns = by_column(self.problem.matrix)
        return RandomUtility(base, columns, self.tastes.columns, values, self.problem.choices.has_outside)

    def _coefficients(self, values: np.ndarray) -> Coefficients:
        """The derivatives of the random coefficients in the parameters, under each draw.

        A normal coefficient moves by 1 with μ and by z_s with C_qs. A lognormal one moves by its value times those.
        """
        tastes = self.tastes
        factors = [np.ones(len(tastes.nodes)), *tastes.nodes.T]
        kind = np.zeros(self.size, dtype=np.int64)
        for q in np.flatnonzero(tastes.sign):
            kind[tastes.columns[q]] = len(factors)
            factors.append(values[q])
        taste, node = tastes.elements()
        for a, (q, s) in enumerate(zip(taste, node, strict=True), self.terms):
            if tastes.sign[q]:
                kind[a] = len(factors)
                factors.append(values[q] * tastes.nodes[:, s])
            else:
                kind[a] = 1 + s
        return Coefficients(np.concatenate([np.arange(self.terms), tastes.columns[taste]]), kind, np.array(factors))

    def _totals(self, parameters: np.ndarray, term_scores: np.ndarray, effect_scores: np.ndarray) -> Totals:
        model = self._model(parameters)
        coefficients = self._coefficients(model.tastes)
        A = self.size
        links = len(self.effects.indices)
        shapes = len(parameters), (A, A), (len(self.problem.free), A), links, (A, len(self.tastes.nodes))

        def of_people(start: int, stop: int, work: np.ndarray) -> tuple[np.ndarray, ...]:
            sums = tuple(np.zeros(shape) for shape in shapes)
            totals = Totals._make((*sums, term_scores, effect_scores))
            mixed_derivatives.add_derivatives(start, stop, self.people, model, coefficients, self.effects, totals)
            return sums

        sums = over_rows(of_people, self.work, cost=self.cost, most=16 if links < 1e6 else 2)
        return Totals._make((*sums, term_scores, effect_scores))

    def value(self, parameters: np.ndarray) -> float:
        model = self._model(parameters)
        return over_rows(mixed_derivatives.log_likelihood, self.work, self.people, model, cost=self.cost)

    def derivatives(self, parameters: np.ndarray) -> Derivatives:
        problem = self.problem
        tastes = self.tastes
        totals = self._totals(parameters, np.empty((0, 0)), np.empty(0))
        corner = totals.corner
        taste, node = tastes.elements()
        for q in np.flatnonzero(tastes.sign):  # a lognormal coefficient is itself curved in its μ and its row of C
            own = np.flatnonzero(taste == q)
            at = [tastes.columns[q], *(self.terms + own)]
            slopes = np.vstack([np.ones(len(tastes.nodes)), tastes.nodes.T[node[own]]])
            corner[np.ix_(at, at)] -= (slopes * totals.by_draw[at[0]]) @ slopes.T
        pattern = self.effects.indices, self.effects.indptr
        effects = sparse.csr_array((totals.effects, *pattern), shape=(len(problem.free),) * 2)
        sets = None if problem.choices.has_outside else problem.group[problem.free]
        return Derivatives(totals.gradient, Information(corner, totals.border, effects, sets))

    def scores(self, parameters: np.ndarray) -> Scores:
        people = self.people
        effects = self.effects
        count = len(people.weight)
        totals = self._totals(parameters, np.zeros((count, self.size)), np.zeros(len(effects.reached)))
        shape = count, len(self.problem.free)
        by_effect = sparse.csr_array((totals.effect_scores, effects.reached, effects.starts), shape=shape)
        pair = people.pair if len(people.pair) == count else None
        return Scores(Gradients(totals.term_scores, by_effect), people.weight, people.row[people.starts[:-1]], pair)

    def residuals(self, parameters: np.ndarray) -> Residuals:
        choices = self.problem.choices
        people = self.people
        p = np.empty(choices.size)
        arguments = self._model(parameters), self.tastes.mass, p, np.empty(choices.n_rows)
        over_rows(mixed_kernels.predict, choices.offsets, *arguments, cost=self.cost)
        residual, variance = Residuals.of_probabilities(choices, p)
        # One person's choices are correlated even if the model is right. At most, they are all the same.
        visits = np.add.reduceat(people.times, people.starts[:-1])
        return Residuals(residual, variance * (people.weight @ visits**2) / (people.weight @ visits))

    def require_nested(self, cluster: str) -> None:
        """Raise an InputError unless all the choices of each patient lie in one cluster."""
        people = self.people
        if len(people.row) > len(people.weight):
            labels = self.problem.choices.by_row.labels(cluster)[people.row]
            if (labels != np.repeat(labels[people.starts[:-1]], np.diff(people.starts))).any():
                raise InputError(f"cluster: '{cluster}' differs between the choices of one patient. Use another.")
