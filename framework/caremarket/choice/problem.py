"""A choice model's data, checked: its rows, its design, and which facility effects can be estimated."""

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
    gradient: np.ndarray
    information: Information


@dataclass(frozen=True)
class ChoiceProblem:
    """A choice model's data. Make one with `build`.

    A model's parameters are the terms' coefficients, then the effects of the facilities `free`.

    Attributes
    ----------
    choices, utility
        The rows to fit, and the terms.
    group
        Each facility's connected set, or -1 if it has no effect.
    free
        The facilities whose effects are parameters. Without an outside option one facility in each set is held at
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
            Whether each facility has an effect in each period.
        keep
            Further variables that rows must not be collapsed over.

        Raises
        ------
        InputError
            For a collinear or constant term.
        EstimationError
            For an infinite facility effect.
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
                    f"No patients, and so no estimated effect: {_named(market, empty)}. The model sends nobody there."
                )
                choices = choices.select(~empty[choices.facility])
            group = _connected_sets(choices)
            known = np.flatnonzero(group >= 0)
            by_size = known[np.argsort(-market.volumes[known], kind="stable")]
            held = by_size[np.unique(group[by_size], return_index=True)[1]]  # the largest of each set
            free = known if choices.has_outside else np.setdiff1d(known, held)
            if not choices.has_outside and len(held) > len(market.periods):
                notes.append(f"The facilities form {len(held)} connected sets. Effects are comparable only within one.")

        if outside is not None and () in Formula.parse(outside).terms:
            absorbed.append("constant")
            if facility_effects:
                notes.append("The facility effects absorb the outside option's constant.")
        inside = Design.fit(utility, choices, absorbed=absorbed)
        repeats = ["constant"] if facility_effects or "Intercept" in inside.names else []
        terms = Utility(
            inside=inside, outside=None if outside is None else Design.fit(outside, choices.by_row, absorbed=repeats)
        )
        if not terms.names and not len(free):
            raise InputError("The model has nothing to estimate. Give utility a term that differs between facilities.")
        problem = ChoiceProblem(choices, terms, group, free, tuple(warnings), tuple(notes))
        _check_rank(problem)
        return problem

    @property
    def matrix(self) -> np.ndarray:
        """Pairs × terms."""
        return self.utility.matrix(self.choices)

    def information(self, corner: np.ndarray, border: np.ndarray, effects: sparse.csr_array | None) -> Information:
        """The Information of the parameters, from a `border` and `effects` that have a row for every facility."""
        if effects is None or not len(self.free):
            return Information(corner, np.empty((0, len(corner))), sparse.csr_array((0, 0)))
        sets = None if self.choices.has_outside else self.group[self.free]
        return Information(corner, border[self.free], sparse.csr_array(effects)[self.free][:, self.free], sets)

    @cached_property
    def at_zero(self) -> Derivatives:
        """The logit's gradient and information where every option is equally likely."""
        choices = self.choices
        p = choices.spread(1 / np.maximum(np.diff(choices.offsets) + choices.has_outside, 1))
        return logit_derivatives(self, p, choices.chosen, choices.weight)

    def index(self, parameters: np.ndarray) -> np.ndarray:
        """Each pair's utility at these parameters."""
        return linear_index(self.choices, self.matrix, *split_parameters(self, parameters))

    def as_reported(self, by_free: np.ndarray) -> np.ndarray:
        """From a row for each free effect to one for each effect, centred in its set without an outside option."""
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
        """The facility effects for a Demand; None if the problem has none.

        Parameters
        ----------
        values, draws
            The free effects, and draws of them in rows.
        covariance
            That of the free effects.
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
        why = "is collinear with the facility effects (a facility's own trait belongs in mean_utility)"
        check_rank(information.factor().schur, names, 100 * np.diag(information.corner), why)


def _named(market: Market, mask: np.ndarray) -> str:
    pairs = zip(market.facility_ids[mask], market.facility_periods[mask], strict=True)
    return listing(f"{facility} ({period})" if period else facility for facility, period in pairs)


def _connected_sets(choices: Choices) -> np.ndarray:
    """Finite effects need every facility in a set to beat, and to lose to, every other through a chain of choices."""
    J = choices.n_facilities
    offered = choices.offered
    if not choices.has_outside and choices.size == choices.n_rows * offered.sum():
        return np.where(offered, 0, -1)
    graph = _who_beat_whom(choices)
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
            f"Separation: {_named(choices.market, apart)} always or never win(s) against the other options in reach, "
            "so there is no finite facility effect. Set min_volume, change the choice sets, or remove those facilities."
        )
    group = np.full(J, -1)
    group[offered] = sets
    return group


def _who_beat_whom(choices: Choices) -> sparse.csr_array:
    """Nodes are the facilities, the outside option, then the rows. A row points to its options, and what it chose
    points to it."""
    shape = choices.n_rows, choices.n_facilities
    options = sparse.csr_array((np.ones(choices.size), choices.facility, choices.offsets), shape=shape)
    taken = sparse.csr_array((choices.chosen, choices.facility, choices.offsets), shape=shape, copy=True)
    taken.eliminate_zeros()
    may_stay = sparse.csr_array(np.full((choices.n_rows, 1), float(choices.has_outside)))
    stayed = sparse.csr_array(choices.outside[:, None])
    size = choices.n_facilities + 1
    winners = sparse.hstack([sparse.csr_array((size, size)), sparse.hstack([taken, stayed], "csr").T.tocsr()], "csr")
    rows = sparse.hstack([options, may_stay, sparse.csr_array((choices.n_rows, choices.n_rows))], "csr")
    return sparse.vstack([winners, rows], "csr")
