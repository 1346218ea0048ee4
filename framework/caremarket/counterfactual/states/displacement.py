"""Following the patients whose option is taken away, from one solved state to another.

They keep their taste shocks. Waits and crowding move other patients too, so the displaced cannot be read off the
facilities' net gains. Each state is taken as one patient faces it, with those held fixed.

- If nothing else moves, the gains are the displaced patients' own, under any Demand.
- In a logit their moves have a closed form, whatever else changes.
- Under another Demand that gives its `random_utilities`, the estimates follow them exactly. The parameter draws take
  the logit's formula, applied to the Demand's own second choices, and are then centred on those estimates.
- Under any other Demand the estimates take that formula too, and carry a caveat.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from caremarket.counterfactual.caveat import Caveat
from caremarket.counterfactual.states import transitions
from caremarket.counterfactual.states.draws import Contrasts, States, move_pairs, stack
from caremarket.counterfactual.states.state import State
from caremarket.counterfactual.states.transitions import LogitWeights, Moves, Transition
from caremarket.market.choices import Choices
from caremarket.numerics.kernels import compiled
from caremarket.numerics.memo import Memo

_UNMOVED = 1e-10  # in a probability
_NOBODY_OUTSIDE = 1e-9
_ROUNDING = 1e-7
_BALANCING_ROUNDS = 30
_APPROXIMATE = Caveat(
    "Where the displaced patients go is approximate. The Demand gives their second choices, but it does not give their "
    "utilities, so whatever else changes moves them as it would in a logit.",
    is_warning=False,
)
_UNSETTLED = Caveat(
    "Where the displaced patients go is read off the facilities' net gains, which include other patients' moves. The "
    "Demand solves an equilibrium, but does not say what a patient faces once it has settled."
)
_REMAINING: Memo[Choices] = Memo()
_DISPLACED: Memo[Displacement | None] = Memo()


@dataclass(frozen=True, eq=False)
class Displacement:
    """Who lost their option, and where they are afterwards.

    Attributes
    ----------
    lost
        Draws × the pairs of `origin`: the probability of choosing the pair if it is taken away, and else 0.
    went
        Draws × the pairs of `destination`: the share of the row's displaced who go there.
    exact_flows
        For each source, its patients at each facility, where that depends on which option they lost.
    """

    origin: States
    lost: np.ndarray
    destination: States
    went: np.ndarray
    exact_flows: dict[int, np.ndarray] | None = None
    caveats: tuple[Caveat, ...] = ()
    """Those of `went`."""
    caveats_of_flows: tuple[Caveat, ...] = ()

    def flows(self, sources: np.ndarray) -> np.ndarray:
        """Draws × sources × facilities: the displaced patients of each of these facilities who go to each."""
        if self.exact_flows is None:
            return _flows(self.origin.choices, self.destination.choices, self.lost, self.went, sources)
        nobody = np.zeros(self.destination.choices.n_facilities)
        return np.array([self.exact_flows.get(source, nobody) for source in sources]).reshape(1, -1, len(nobody))


@compiled
def _add_flows(
    rows: np.ndarray, source: np.ndarray, patients: np.ndarray, offsets: np.ndarray, facility: np.ndarray,
    went: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for draw in range(len(went)):
        for n, i in enumerate(rows):
            for k in range(offsets[i], offsets[i + 1]):
                out[draw, source[n], facility[k]] += patients[draw, n] * went[draw, k]


def _flows(
    origin: Choices, destination: Choices, lost: np.ndarray, went: np.ndarray, sources: np.ndarray
) -> np.ndarray:
    position = np.full(origin.n_facilities, -1)
    position[sources] = np.arange(len(sources))
    pairs = np.flatnonzero(position[origin.facility] >= 0)
    rows = origin.row[pairs]
    patients = np.ascontiguousarray(origin.weight[rows] * lost[:, pairs])
    flows = np.zeros((len(lost), len(sources), destination.n_facilities))
    source = position[origin.facility[pairs]]
    _add_flows(rows, source, patients, destination.offsets, destination.facility, np.ascontiguousarray(went), flows)
    return flows


def by_removal(contrasts: Contrasts, removed: np.ndarray) -> Displacement:
    """The displacement if the facilities in a mask were taken from the baseline, as for a merger's diversion ratios.

    A row's displaced are shared among the removed facilities in proportion to their probabilities.
    """
    before = contrasts.before
    gone = removed[before.choices.facility]
    step = _Step(contrasts, before, before.without(removed), gone, gone, np.arange(before.choices.size))
    return step.follow(nothing_else_moves=before.each[0]._settled is before.each[0], by_source=False)


def by_scenario(contrasts: Contrasts) -> Displacement | None:
    """The displacement from the options that the scenario takes away; None if it takes none."""
    return _DISPLACED.get(contrasts.after, lambda: _of_the_scenario(contrasts))


def _of_the_scenario(contrasts: Contrasts) -> Displacement | None:
    before, after = contrasts.before, contrasts.after
    if after is before:
        return None
    edit = contrasts.setting.edit
    closed = before.market.is_open & ~after.market.is_open[: before.choices.n_facilities]
    withdraws = edit is not None and edit.withdraws_pairs
    gone = contrasts.first.pair_after < 0 if withdraws else closed[before.choices.facility]
    if not gone.any():
        return None
    # A newcomer may push a facility out of a patient's nearest. Its patients move too, but are not called displaced.
    vanished = gone | (contrasts.first.pair_after < 0)
    only_closed = not withdraws and np.array_equal(vanished, gone)
    step = _Step(contrasts, before, after, vanished, gone, contrasts.first.pair_after, closed if only_closed else None)
    is_settled = contrasts.is_logit or before.each[0]._settled is before.each[0]
    return step.follow(nothing_else_moves=contrasts.only_closes and is_settled, by_source=True)


@dataclass(frozen=True)
class _Step:
    """From one solved state to another, in which the pairs `gone` are no longer options.

    Those in `followed` are the displaced's. `closed` has their facilities, if those close to everyone.
    """

    contrasts: Contrasts
    before: States
    after: States
    gone: np.ndarray
    followed: np.ndarray
    pair_after: np.ndarray
    closed: np.ndarray | None = None

    def _on_pairs_after(self, values: np.ndarray) -> np.ndarray:
        return move_pairs(values, self.pair_after, self.after.choices.size)

    def follow(self, nothing_else_moves: bool, by_source: bool) -> Displacement:
        """With `by_source`, it matters which of its options a row's displaced have lost."""
        before, after = self.before, self.after
        lost = before.probability * self.gone
        share = before.sum_rows(lost)
        loses_several = by_source and before.choices.sum_rows(lost[0] > 0).max(initial=0) > 1
        if self.followed is not self.gone:
            lost = lost * self.followed
        if nothing_else_moves:
            went = self._own_gains(share)
        else:
            went, nothing_else_moves = self._as_in_a_logit(share)
        found = Displacement(before, lost, after, went)
        if before.each[0]._settled.prediction.solution is not None:
            return replace(found, caveats=(_UNSETTLED,), caveats_of_flows=(_UNSETTLED,))
        if self.contrasts.setting.is_draw or self.contrasts.settles_to_logit:
            return found

        if nothing_else_moves and not loses_several:
            return found
        exact = self._exactly(found, keeps_totals=nothing_else_moves and np.array_equal(self.followed, self.gone))
        if exact is not None:
            return exact
        caveats = () if nothing_else_moves else (_APPROXIMATE,)
        return replace(found, caveats=caveats, caveats_of_flows=(_APPROXIMATE,))

    def _own_gains(self, share: np.ndarray) -> np.ndarray:
        """The shares of the displaced when every gain is theirs."""
        after = self.after
        if self.contrasts.is_logit:
            return after.probability  # they choose as everyone else does, which is exact even for a tiny share
        gains = after.probability - self._on_pairs_after(self.before.probability)
        # A facility that loses patients when a rival goes shows a fault of the model, which the laws must see.
        is_gone = self._on_pairs_after(self.gone[None]) > 0
        gains[is_gone | ((gains < 0) & (gains > -_ROUNDING))] = 0.0
        leaving = np.maximum(self.before.admitted - after.admitted, 0)
        return _ratio(gains, after.spread((after.sum_rows(gains) + leaving) * (share > 0)))

    def _second_choices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With the options removed and all else held fixed: everyone's probabilities, those of the displaced, and the
        share of the displaced who are not admitted."""
        before = self.before
        if self.contrasts.settles_to_logit:
            kept = before.probability * ~self.gone
            left = before.sum_rows(kept) + before.not_admitted
            without = _ratio(kept, before.spread(left))
            return without, without, _ratio(before.not_admitted, left)
        settled = States([state._settled for state in before.each])
        without = stack([self._without(state) for state in settled.each])
        gains = np.maximum(without - settled.probability, 0) * ~self.gone
        leaving = np.maximum(settled.admitted - before.sum_rows(without), 0)
        total = before.sum_rows(gains) + leaving
        return without, _ratio(gains, before.spread(total)), _ratio(leaving, total)

    def _without(self, state: State) -> np.ndarray:
        if self.closed is not None:
            return state.without(self.closed).probability
        choices = state.choices
        remaining = _REMAINING.get(choices, lambda: choices.select(~self.gone), self.gone.tobytes())
        probability = np.zeros(choices.size)
        probability[~self.gone] = replace(state, choices=remaining).probability
        return probability

    def _as_in_a_logit(self, share: np.ndarray) -> tuple[np.ndarray, bool]:
        """The shares of the displaced, and whether the removal turns out to be all that moves anyone."""
        after = self.after
        without, second, leaving = self._second_choices()
        outside_without = 1 - self.before.sum_rows(without)
        without, second = self._on_pairs_after(without), self._on_pairs_after(second)
        if np.abs(without - after.probability).max(initial=0) < _UNMOVED:
            return second, True

        # For the displaced, each option's weight grows as it does for everyone. Not being admitted is one more option.
        share = np.minimum(share, 1)
        weights = _grown(second, without, after.probability, 0.0)
        outside = _grown(leaving, outside_without, np.maximum(1 - after.admitted, 0), _NOBODY_OUTSIDE)
        kept = after.spread(1 - share) * second
        went = np.empty(weights.shape)
        for draw in range(len(went)):
            own = LogitWeights(kept[draw], weights[draw], (1 - share[draw]) * leaving[draw], outside[draw], share[draw])
            went[draw] = own.after * transitions.logit_integrals(after.choices.offsets, own, own.lost > 0)[0]
        return went, False

    def _moves(self) -> Iterator[Moves] | None:
        """The moves of each class of patients, weighted by its share; None if the Demand has no such classes."""
        before, after = self.before.each[0]._settled, self.after.each[0]._settled
        if before.presence is not None or after.presence is not None:
            return None
        old = before.demand.random_utilities(before.choices, before.shift)
        new = after.demand.random_utilities(after.choices, after.shift)
        if old is None or new is None:
            return None
        may_leave = before.choices.has_outside or before.demand.admissions_vary
        # Where there is too little room, some whom the inner Demand would admit go without.
        served = after.choices.spread(np.minimum(_ratio(self.after.admitted[0], after._admitted), 1))

        def each_class() -> Iterator[Moves]:
            for earlier, later in zip(old, new, strict=True):
                step = Transition(
                    before.choices, after.choices, earlier.utility, later.utility, self.gone, self.pair_after
                )
                if later.choose is None:
                    found = transitions.in_a_logit(step)
                else:
                    found = transitions.by_integration(step, later.choose, may_leave)
                for lost, went in found:
                    yield Moves(earlier.share * lost * self.followed, served * went)

        return each_class()

    def _exactly(self, approximate: Displacement, keeps_totals: bool) -> Displacement | None:
        """At the estimates. With `keeps_totals`, the approximation errs only in which source each flow comes from."""
        moves = self._moves()
        if moves is None:
            return None
        origin, destination = self.before.choices, self.after.choices
        displaced = origin.volumes(approximate.lost[0])
        sources = np.flatnonzero(displaced > 0)
        flows = np.zeros((len(sources), destination.n_facilities))
        arrivals, share = np.zeros(destination.size), np.zeros(origin.n_rows)
        for lost, went in moves:
            flows += _flows(origin, destination, lost[None], went[None], sources)[0]
            arrivals += went * destination.spread(origin.sum_rows(lost))
            share += origin.sum_rows(lost)
        went = _ratio(arrivals, destination.spread(share))[None]
        if keeps_totals:
            went = approximate.went
        gains = _flows(origin, destination, approximate.lost, went, sources)[0].sum(axis=0)
        flows = _balanced(flows, displaced[sources], gains)
        return replace(approximate, went=went, exact_flows=dict(zip(sources.tolist(), flows, strict=True)))


def _ratio(top: np.ndarray, base: np.ndarray) -> np.ndarray:
    """0 where the base is not positive."""
    return np.divide(top, base, out=np.zeros(np.shape(top)), where=base > 0)


def _grown(second: np.ndarray, without: np.ndarray, after: np.ndarray, floor: float) -> np.ndarray:
    """An option's weight among the displaced after the other changes. A new option has everyone's weight."""
    new = np.where(after > floor, after, 0.0)
    return np.divide(second * after, without, out=new, where=without > floor)


def _balanced(flows: np.ndarray, displaced: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The flows, rescaled to add up to each source's patients and each target's gain, which integration misses a
    little.

    This is iterative proportional fitting, with a last column for those who are not admitted.
    """
    table = np.column_stack([flows, np.maximum(displaced - flows.sum(axis=1), 0)])
    gains = np.append(gains, max(displaced.sum() - gains.sum(), 0))
    for _ in range(_BALANCING_ROUNDS):
        table *= _ratio(gains, table.sum(axis=0))
        table *= _ratio(displaced, table.sum(axis=1))[:, None]
    return table[:, :-1]
