"""The data of a choice model, checked: its rows, its design, and which facility fixed effects are identified."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from caremarket.choice.logits.kernels import logit_sums
from caremarket.choice.utility import Utility, linear_index
from caremarket.components.fixed_effects import FacilityEffects
from caremarket.errors import EstimationError, InputError, listing
from caremarket.formula.design import Design
from caremarket.formula.syntax import Formula, variables_of
from caremarket.market.choices import Choices
from caremarket.market.market import Market
from caremarket.numerics.information import Information
from caremarket.numerics.matrices import check_rank
from caremarket.numerics.memo import Memo
from caremarket.numerics.ragged import SparseCross

_CROSS_PRODUCTS: Memo[SparseCross] = Memo()
_PAIRS_FOR_SCALE = 10_000  # pairs that suffice to gauge the size of a term


class Derivatives(NamedTuple):
    """The gradient of a log-likelihood, and its information matrix (minus the Hessian)."""

    gradient: np.ndarray
    information: Information


@dataclass(frozen=True)
class ChoiceProblem:
    """A choice model's data. Make one with `build`.

    A model's parameters are the terms' coefficients, then the fixed effects of the facilities `free`.

    Attributes
    ----------
    choices, utility
        The rows to fit, and the terms.
    group
        Each facility's connected set, or -1 if it has no fixed effect.
    free
        The facilities whose fixed effects are parameters. Without an outside option one facility in each set is held at
        zero, and `effects` then centres the set.
    warnings, notes
        Sentences for the Fit.

    Examples
    --------
    >>> from caremarket.testing import simulate_market
    >>> problem = ChoiceProblem.build(simulate_market(facilities=8).market(), "distance", facility_effects=True)
    >>> problem.utility.names, len(problem.free)
    (('distance',), 7)
    """

    choices: Choices
    utility: Utility
    group: np.ndarray
    free: np.ndarray
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @staticmethod
    def build(
        market: Market,
        utility: str,
        outside: str | None = None,
        facility_effects: bool = False,
        keep: Iterable[str] = (),
    ) -> ChoiceProblem:
        """Collapse the rows, fit the formulas, and check that every parameter can be estimated.

        Parameters
        ----------
        market
            One segment.
        utility, outside
            The formulas of a facility's utility and, if there is one, of the outside option's.
        facility_effects
            Whether each facility has a fixed effect in each period.
        keep
            Further variables that rows must not be collapsed over.

        Raises
        ------
        InputError
            For a collinear or constant term.
        EstimationError
            For an infinite facility fixed effect.
        """
        choices = market.choices([*variables_of(utility, outside), *keep], outside=outside is not None)
        warnings = []
        notes = []
        group = np.full(choices.n_facilities, -1)
        free = np.empty(0, dtype=np.int64)
        absorbed = ["row"] if outside is None else []
        if facility_effects:
            absorbed.append("facility")
            empty = market.is_open & (market.volumes == 0)
            if empty.any():
                warnings.append(
                    f"No patients, and so no estimated fixed effect: {_named(market, empty)}. The model predicts no "
                    "patients there."
                )
                choices = choices.select(~empty[choices.facility])

            # Without an outside option, the largest facility of each connected set is normalised to zero.
            group = _connected_sets(choices)
            known = np.flatnonzero(group >= 0)
            by_size = known[np.argsort(-market.volumes[known], kind="stable")]
            held = by_size[np.unique(group[by_size], return_index=True)[1]]
            free = known if choices.has_outside else np.setdiff1d(known, held)
            if not choices.has_outside and len(held) > len(market.periods):
                notes.append(
                    f"The facilities form {len(held)} connected sets. Fixed effects are comparable only within a set."
                )

        if outside is not None and () in Formula.parse(outside).terms:
            absorbed.append("constant")
            if facility_effects:
                notes.append("The facility fixed effects absorb the outside option's constant.")
        inside = Design.fit(utility, choices, absorbed=absorbed)
        repeats = ["constant"] if facility_effects or "Intercept" in inside.names else []
        outside_terms = None if outside is None else Design.fit(outside, choices.by_row, absorbed=repeats)
        terms = Utility(inside=inside, outside=outside_terms)
        if not terms.names and not len(free):
            raise InputError("The model has nothing to estimate. Give utility a term that differs between facilities.")
        problem = ChoiceProblem(choices, terms, group, free, tuple(warnings), tuple(notes))
        _check_rank(problem)
        return problem

    @property
    def matrix(self) -> np.ndarray:
        """The design matrix, pairs × terms."""
        return self.utility.matrix(self.choices)

    def information(self, corner: np.ndarray, border: np.ndarray, effects: sparse.csr_array | None) -> Information:
        """The Information of the parameters, from a `border` and `effects` that have a row for every facility."""
        if effects is None or not len(self.free):
            return Information(corner, np.empty((0, len(corner))), sparse.csr_array((0, 0)))
        sets = None if self.choices.has_outside else self.group[self.free]
        return Information(corner, border[self.free], sparse.csr_array(effects)[self.free][:, self.free], sets)

    @cached_property
    def at_zero(self) -> Derivatives:
        """The logit's gradient and information where every alternative is equally likely."""
        choices = self.choices
        p = choices.spread(1 / np.maximum(np.diff(choices.offsets) + choices.has_outside, 1))
        return logit_derivatives(self, p, choices.chosen, choices.weight)

    def index(self, parameters: np.ndarray) -> np.ndarray:
        """The utility of each pair at these parameters."""
        return linear_index(self.choices, self.matrix, *split_parameters(self, parameters))

    def as_reported(self, by_free: np.ndarray) -> np.ndarray:
        """Expand rows for the free fixed effects to rows for all of them, as they are reported.

        Without an outside option, the result is centred within each connected set.
        """
        known = np.flatnonzero(self.group >= 0)
        whole = np.zeros((len(known), by_free.shape[1]))
        whole[np.searchsorted(known, self.free)] = by_free
        if len(known) and not self.choices.has_outside:
            group = self.group[known]
            mean = sparse.csr_array((1 / np.bincount(group)[group], (group, np.arange(len(known)))))
            whole -= (mean @ whole)[group]
        return whole

    def effects(
        self,
        values: np.ndarray,
        draws: np.ndarray,
        covariance: np.ndarray | None = None,
        *,
        variance: np.ndarray | None = None,
    ) -> FacilityEffects | None:
        """The facility fixed effects for a Demand; None if the problem has none.

        Parameters
        ----------
        values, draws
            The free effects, and draws of them in rows.
        covariance
            The covariance of the free effects.
        variance
            In its place, the variance of each facility's reported effect. With neither, the draws give it.
        """
        known = np.flatnonzero(self.group >= 0)
        if not len(known):
            return None
        reported = self.as_reported(np.vstack([values, draws]).T).T
        if variance is not None:
            variance = variance[known]
        elif covariance is not None:
            variance = np.maximum(np.diag(self.as_reported(self.as_reported(covariance).T)), 0)
        else:
            variance = reported[1:].var(axis=0, ddof=1)
        market = self.choices.market
        return FacilityEffects(
            facility=market.facility_ids[known],
            period=market.facility_periods[known],
            values=np.ascontiguousarray(reported[0]),
            group=self.group[known],
            variance=variance,
            draws=np.ascontiguousarray(reported[1:]),
            anchored=self.choices.has_outside,
        )


def split_parameters(problem: ChoiceProblem, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and a fixed effect for every facility, which is zero where it is not free."""
    K = len(problem.utility.names)
    effects = np.zeros(problem.choices.n_facilities)
    effects[problem.free] = parameters[K:]
    return parameters[:K], effects


def logit_derivatives(problem: ChoiceProblem, p: np.ndarray, chosen: np.ndarray, weight: np.ndarray) -> Derivatives:
    """The gradient and information of Σ chosen ln p.

    The fixed effects' block is Σ_i weight_i (diag(p_i) - p_i p_i').
    """
    choices = problem.choices
    has_effects = len(problem.free) > 0
    sums = logit_sums(choices, problem.matrix, p, chosen, weight, effects=has_effects)
    effects = None
    if has_effects:
        cross = _CROSS_PRODUCTS.get(
            choices, lambda: SparseCross(choices.offsets, choices.facility, choices.n_facilities)
        )
        effects = sparse.diags_array(sums.expected) - cross(weight, p, p)
    gradient = np.concatenate([sums.gradient, (sums.observed - sums.expected)[problem.free]])
    return Derivatives(gradient, problem.information(sums.corner, sums.border, effects))


def _check_rank(problem: ChoiceProblem) -> None:
    """Raise an InputError that names any term which is constant, or collinear with the others or the fixed effects."""
    names = problem.utility.names
    information = problem.at_zero.information
    sample = problem.matrix[:: max(1, len(problem.matrix) // _PAIRS_FOR_SCALE)]
    sum_of_squares = np.mean(sample**2, axis=0) * problem.choices.weight.sum()
    check_rank(information.corner, names, sum_of_squares * 1e-11, "is constant within every patient's choice set")
    if len(problem.free) and names:
        why = "is collinear with the facility fixed effects (a facility's own characteristic belongs in mean_utility)"
        check_rank(information.factor().schur, names, 100 * np.diag(information.corner), why)


def _named(market: Market, mask: np.ndarray) -> str:
    """The facilities in a mask, with their periods, as text for a message."""
    pairs = zip(market.facility_ids[mask], market.facility_periods[mask], strict=True)
    return listing(f"{facility} ({period})" if period else facility for facility, period in pairs)


def _connected_sets(choices: Choices) -> np.ndarray:
    """The connected set of each facility, or -1 if it is in no choice set.

    The fixed effects are finite only if every facility in a set is chosen over, and passed over for, every other
    through some chain of choices. That is, the graph of revealed preferences must be strongly connected.
    """
    J = choices.n_facilities
    offered = choices.offered
    if not choices.has_outside and choices.size == choices.n_rows * offered.sum():
        return np.where(offered, 0, -1)
    graph = _revealed_preferences(choices)
    weak = csgraph.connected_components(graph, connection="weak")[1][:J][offered]
    strong = csgraph.connected_components(graph, connection="strong")[1]
    own = strong[:J][offered]
    sets = np.unique(weak, return_inverse=True)[1]
    if choices.has_outside:
        main = np.full(len(own), strong[J])
    else:  # in each set, the strongly connected part with the most patients
        volume = np.bincount(own, choices.market.volumes[offered])[own]
        by_volume = np.argsort(-volume, kind="stable")
        main = own[by_volume[np.unique(sets[by_volume], return_index=True)[1]]][sets]
    apart = np.zeros(J, dtype=bool)
    apart[offered] = own != main
    if apart.any():
        raise EstimationError(
            f"Separation: {_named(choices.market, apart)} is always or never chosen over the other alternatives, "
            "so there is no finite facility fixed effect. Set min_volume, change the choice sets, or remove those "
            "facilities."
        )
    group = np.full(J, -1)
    group[offered] = sets
    return group


def _revealed_preferences(choices: Choices) -> sparse.csr_array:
    """The directed graph in which a path runs from each chosen alternative to those that were passed over.

    Its nodes are the facilities, the outside option, and then the rows. A row points to its choice set, and the
    alternatives that it chose point to the row.
    """
    J = choices.n_facilities
    taken = np.flatnonzero(choices.chosen > 0)
    stayed = np.flatnonzero(choices.outside)
    winner = np.concatenate([choices.facility[taken], np.full(len(stayed), J)])
    row = np.concatenate([choices.row[taken], stayed])
    chosen_by = sparse.csr_array((np.ones(len(row), dtype=bool), (winner, row)), shape=(J + 1, choices.n_rows))
    options = choices.facility
    offsets = choices.offsets
    if choices.has_outside:
        options = np.insert(options, offsets[1:], J)
        offsets = offsets + np.arange(len(offsets))
    # The two halves are joined as arrays, since stacking sparse matrices copies every pair several times.
    targets = np.concatenate([chosen_by.indices + (J + 1), options], dtype=np.int32)
    starts = np.concatenate([chosen_by.indptr[:-1], chosen_by.nnz + offsets], dtype=np.int32)
    return sparse.csr_array((np.ones(len(targets)), targets, starts), shape=(len(starts) - 1,) * 2)
