"""A choice model's data, checked: its rows, its design, and which facility effects can be estimated."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from caremarket.choice.kernels import linear_index, logit_derivatives
from caremarket.errors import EstimationError, InputError, listing
from caremarket.estimation.effects import FacilityEffects
from caremarket.formula.design import Design
from caremarket.formula.syntax import Formula, variables_of
from caremarket.market.choices import Choices
from caremarket.market.market import Market
from caremarket.numerics.matrices import check_rank
from caremarket.numerics.memory import require_memory
from caremarket.records import Record


class Utility(Record):
    """The terms of each facility's utility relative to the outside option's, whose own terms so change sign."""

    inside: Design
    outside: Design | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.inside.names + (self.outside.names if self.outside else ())

    @property
    def blocks(self) -> tuple[str, ...]:
        return ("utility",) * len(self.inside.names) + ("outside",) * (len(self.names) - len(self.inside.names))

    def variables(self) -> frozenset[str]:
        return self.inside.variables() | (self.outside.variables() if self.outside else frozenset())

    def matrix(self, choices: Choices) -> np.ndarray:
        """Pairs × terms."""
        if not (self.outside and self.outside.names):
            return self.inside.matrix(choices)
        key = (self.inside._key(), self.outside._key())
        if key not in choices.cache:
            inside, outside = self.inside.matrix(choices), self.outside.matrix(choices.by_row)
            matrix = np.empty((choices.size, len(self.names)), order="F")
            matrix[:, : inside.shape[1]] = inside
            for k, column in enumerate(outside.T, inside.shape[1]):
                matrix[:, k] = choices.spread(-column)
            matrix.setflags(write=False)
            choices.cache[key], choices.cache[self.inside._key()] = matrix, matrix[:, : inside.shape[1]]
        return choices.cache[key]


@dataclass(frozen=True)
class ChoiceProblem:
    """Make one with `build`. A model's parameters are the terms' coefficients, then the effects of facilities `free`.

    `group` is each facility's connected set, or -1 if it has no effect. Without an outside option one facility in each
    set is held at zero, and `effects` then centres the set.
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
        """`keep` names further variables that rows must not be collapsed over.

        A collinear or constant term is an InputError, and an infinite facility effect an EstimationError.
        """
        choices = market.choices([*variables_of(utility, outside), *keep], outside=outside is not None)
        warnings, notes = [], []
        group, free = np.full(choices.n_facilities, -1), np.empty(0, dtype=np.int64)
        if facility_effects:
            empty = market.is_open & (market.volumes == 0)
            if empty.any():
                warnings.append(
                    f"No patients, and so no estimated effect: {_named(market, empty)}. The model sends nobody there."
                )
                choices = choices.select(~empty[choices.facility])
            group = _connected_sets(choices)
            known = np.flatnonzero(group >= 0)
            by_size = known[np.argsort(-market.volumes[known], kind="stable")]
            held = by_size[np.unique(group[by_size], return_index=True)[1]]
            free = known if choices.has_outside else np.setdiff1d(known, held)
            remedy = "Fit fewer periods at once, split the study by segment, or raise min_volume."
            require_memory(48.0 * len(free) ** 2, f"{len(free):,} facility effects", remedy)
            if not choices.has_outside and len(held) > len(market.periods):
                notes.append(f"The facilities form {len(held)} connected sets. Effects are comparable only within one.")

        absorbed = ["facility"] * facility_effects + ["row"] * (outside is None)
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
        problem._check_rank()
        return problem

    @property
    def matrix(self) -> np.ndarray:
        return self.utility.matrix(self.choices)

    @cached_property
    def at_zero(self) -> tuple[np.ndarray, np.ndarray]:
        """The logit's gradient and information where every option is equally likely."""
        choices = self.choices
        p = choices.spread(1 / np.maximum(np.diff(choices.offsets) + choices.has_outside, 1))
        return logit_derivatives(choices, self.matrix, p, choices.chosen, choices.weight, self.free)

    def _check_rank(self) -> None:
        names, information = self.utility.names, self.at_zero[1]
        K = len(names)
        sample = self.matrix[:: max(1, len(self.matrix) // 10_000)]
        raw = np.mean(sample**2, axis=0) * self.choices.weight.sum()
        check_rank(information[:K, :K], names, raw * 1e-11, "is constant within every patient's choice set")
        if len(self.free) and K:
            link = information[K:, :K]
            within = information[:K, :K] - link.T @ linalg.cho_solve(linalg.cho_factor(information[K:, K:]), link)
            why = "is collinear with the facility effects (a facility's own trait belongs in mean_utility)"
            check_rank(within, names, 100 * np.diag(information)[:K], why)

    def _split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        K, effects = len(self.utility.names), np.zeros(self.choices.n_facilities)
        effects[self.free] = parameters[K:]
        return parameters[:K], effects

    def index(self, parameters: np.ndarray) -> np.ndarray:
        """Each pair's utility at these parameters."""
        return linear_index(self.choices, self.matrix, *self._split(parameters))

    def effects(
        self, values: np.ndarray, draws: np.ndarray, covariance: np.ndarray | None = None
    ) -> FacilityEffects | None:
        """The effects, given the values of the free ones, draws of them in rows, and perhaps their covariance."""
        known = np.flatnonzero(self.group >= 0)
        if not len(known):
            return None
        group, at = self.group[known], np.searchsorted(known, self.free)
        stacked = np.zeros((1 + len(draws), len(known)))
        stacked[:, at] = np.vstack([values, draws])
        variance = np.zeros(len(known))
        if covariance is not None:
            variance[at] = np.diag(covariance)
        if not self.choices.has_outside:
            mean = sparse.csr_array((1 / np.bincount(group)[group], (group, np.arange(len(known)))))
            stacked -= (mean @ stacked.T).T[:, group]
            if covariance is not None:
                with_mean = mean[:, at] @ covariance
                variance[at] -= 2 * with_mean[group[at], np.arange(len(at))]
                variance += (
                    np.bincount(group[at], with_mean[group[at], np.arange(len(at))], group.max() + 1)[group]
                    / np.bincount(group)[group]
                )
        market = self.choices.market
        return FacilityEffects(
            facility=market.facility_ids[known],
            period=market.facility_periods[known],
            values=stacked[0],
            group=group,
            variance=np.maximum(variance, 0) if covariance is not None else stacked[1:].var(axis=0, ddof=1),
            draws=stacked[1:],
            anchored=self.choices.has_outside,
        )


def _named(market: Market, mask: np.ndarray) -> str:
    pairs = zip(market.facility_ids[mask], market.facility_periods[mask], strict=True)
    return listing(f"{facility} ({period})" if period else facility for facility, period in pairs)


def _connected_sets(choices: Choices) -> np.ndarray:
    """Finite effects need every facility in a set to beat, and to lose to, every other through a chain of choices."""
    J, rows, offered = choices.n_facilities, choices.n_rows, choices.offered
    if not choices.has_outside and choices.size == rows * offered.sum():
        return np.where(offered, 0, -1)
    # Nodes: facilities, the outside option (J), then rows. A row points to its options, and what it chose points to it.
    taken = np.flatnonzero(choices.chosen > 0)
    sources, targets = [choices.facility[taken], J + 1 + choices.row], [J + 1 + choices.row[taken], choices.facility]
    if choices.has_outside:
        stayed = J + 1 + np.flatnonzero(choices.outside > 0)
        sources += [np.full(len(stayed), J), J + 1 + np.arange(rows)]
        targets += [stayed, np.full(rows, J)]
    edges = np.concatenate(sources), np.concatenate(targets)
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(J + 1 + rows,) * 2)
    weak, strong = (csgraph.connected_components(graph, connection=kind)[1] for kind in ("weak", "strong"))
    apart = np.zeros(J, dtype=bool)
    for label in np.unique(weak[:J][offered]):
        members = offered & (weak[:J] == label)
        main = (
            strong[J]
            if choices.has_outside
            else np.argmax(np.bincount(strong[:J][members], choices.market.volumes[members]))
        )
        apart |= members & (strong[:J] != main)
    if apart.any():
        raise EstimationError(
            f"Separation: {_named(choices.market, apart)} always or never win(s) against the other options in "
            "reach, so "
            "there is no finite facility effect. Set min_volume, change the choice sets, or remove those facilities."
        )
    group = np.full(J, -1)
    group[offered] = np.unique(weak[:J][offered], return_inverse=True)[1]
    return group
