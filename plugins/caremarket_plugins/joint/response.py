"""The joint equilibrium: each Response is at its own equilibrium, given the others' decisions.

They are solved in turn (Gauss–Seidel) until no decision changes. The baseline is solved in the same way, so a Response
that infers costs from the baseline does so with the others' baseline decisions in place.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

import caremarket as cm
from caremarket.numerics import Anderson, Memo, Solution
from caremarket_plugins.joint.decisions import Decision, combine
from caremarket_plugins.joint.other_responses import CONTEXT, SurroundedDemand

_MOST_ROUNDS = 150
_PLAIN_ROUNDS = 2  # most problems converge within these, and need no acceleration
_TOLERANCE = 1e-6
_TOLERANCE_OF_SIMULATED_ENTRY = 1e-3  # such a game is itself solved only to 1e-4


class Turn(NamedTuple):
    """One Response's latest solution: the model on its conditional Demand, the market that it saw, and its result."""

    response: cm.Response
    seen: cm.Market
    equilibrium: cm.Equilibrium
    decision: Decision


@dataclass(frozen=True)
class JointEquilibrium(cm.Equilibrium):
    """The combined equilibrium, with each Response's last turn."""

    turns: tuple[Turn, ...] = ()


# Each draw's latest baseline market and its equilibrium, from which every scenario starts.
_BASELINE: Memo[tuple[cm.Market, JointEquilibrium]] = Memo()


class JointResponse(cm.Response):
    """Several Responses as one. `parts` are solved in order, on the first one's Demand: only it may extend that."""

    parts: tuple[cm.Response, ...]
    names: tuple[str, ...]

    @staticmethod
    def of(named: Sequence[tuple[str, cm.Response]]) -> JointResponse:
        """Combine named Responses, unpacking any that is itself joint."""
        flat: list[tuple[str, cm.Response]] = []
        for name, part in named:
            if isinstance(part, JointResponse):
                flat += zip(part.names, part.parts, strict=True)
            else:
                flat.append((name, part))
        extending = [name for name, part in flat if part.extends_demand]
        if len(extending) > 1:
            raise cm.InputError(f"{cm.listing(extending)} each extend the demand model in a different way. Keep one.")
        flat.sort(key=lambda pair: not pair[1].extends_demand)
        names, parts = zip(*flat, strict=True)
        return JointResponse(demand=parts[0].demand, parts=parts, names=names)

    def variables(self) -> frozenset[str]:
        return frozenset().union(*(part.variables() for part in self.parts))

    def responds_to(self, market: cm.Market) -> frozenset[str]:
        return frozenset().union(*(part.responds_to(market) for part in self.parts))

    @property
    def extends_demand(self) -> bool:
        return self.parts[0].extends_demand

    def prepare(self, market: cm.Market) -> cm.Market:
        for part in self.parts:
            market = part.prepare(market)
        return market

    def check(self, before: cm.Market, after: cm.Market) -> None:
        for part in self.parts:
            part.with_demand(self.demand).check(before, after)

    def unfollowed(self, before: cm.Market, after: cm.Market) -> Mapping[str, np.ndarray]:
        """The edits that every one of the Responses would ignore."""
        first, *rest = (part.unfollowed(before, after) for part in self.parts)
        return {name: mask for name, mask in first.items() if all(name in ignored for ignored in rest)}

    def solve(self, market: cm.Market, baseline: cm.Market) -> cm.Equilibrium:
        cached = _BASELINE.peek(self)
        if cached is None or cached[0] is not baseline:
            cached = baseline, self._in_turn(baseline, None)
            _BASELINE.keep(self, cached)
        _, before = cached
        if market is baseline or not before.solution.converged:
            return before
        return self._in_turn(market, before)

    def _turn(self, number: int, market: cm.Market, others: list[Decision], before: JointEquilibrium | None) -> Turn:
        """Solve one Response given the others' decisions. `before` is None while the baseline itself is solved."""
        seen, other_responses = combine(market, others)
        seen = seen.with_context(**{CONTEXT: other_responses})
        demand = SurroundedDemand.around(
            self.demand, uncertain=other_responses.presence is not None, replaced=other_responses.demand is not None
        )
        response = self.parts[number].with_demand(demand)
        baseline = seen if before is None else before.turns[number].seen
        equilibrium = response.solve(seen, baseline)
        return Turn(response, seen, equilibrium, Decision.of(self.names[number], seen, equilibrium))

    def _in_turn(self, market: cm.Market, before: JointEquilibrium | None) -> JointEquilibrium:
        """Iterate over the Responses until each has been solved since any other last changed its decision."""
        count = len(self.parts)
        decisions: dict[int, Decision] = {}
        if before is not None:
            decisions = {number: _carried_over(turn, market) for number, turn in enumerate(before.turns)}
        turns: dict[int, Turn] = {}
        mixing = Anderson(damping=1.0)
        unsettled = set(range(count))
        for rounds in range(1, _MOST_ROUNDS + 1):
            started = dict(decisions)
            residual = 0.0
            for number in range(count):
                if number not in unsettled:
                    continue
                others = [decision for other, decision in sorted(decisions.items()) if other != number]
                turn = turns[number] = self._turn(number, market, others, before)
                if not turn.equilibrium.solution.converged:
                    return JointEquilibrium(market, turn.equilibrium.solution)
                moved = turn.decision.distance(decisions.get(number))
                decisions[number] = turn.decision
                residual = max(residual, moved)
                if moved > self._tolerance(decisions):
                    unsettled = set(range(count))
                unsettled.discard(number)
            if not unsettled:
                break
            if rounds > _PLAIN_ROUNDS:
                decisions = _accelerated(mixing, started, decisions)
                unsettled = set(range(count))
        return self._outcome(market, [turns[number] for number in range(count)], not unsettled, residual, rounds)

    def _tolerance(self, decisions: Mapping[int, Decision]) -> float:
        has_entry = any(decision.presence is not None for decision in decisions.values())
        return _TOLERANCE_OF_SIMULATED_ENTRY if has_entry and not self.demand.exact_entry else _TOLERANCE

    def _outcome(
        self, market: cm.Market, turns: list[Turn], converged: bool, residual: float, rounds: int
    ) -> JointEquilibrium:
        solved, decided = combine(market, [turn.decision for turn in turns])
        values: dict[str, np.ndarray] = {}
        warnings: tuple[str, ...] = ()
        for name, turn in zip(self.names, turns, strict=True):
            warnings += turn.equilibrium.warnings
            for metric, by_facility in turn.equilibrium.values.items():
                label = f"{metric}({name})" if metric in values else metric
                values[label] = by_facility
        if converged:
            # A Response is solved again whenever another moves by more than the tolerance, so none is further off.
            decisions = {number: turn.decision for number, turn in enumerate(turns)}
            residual = min(residual, self._tolerance(decisions))
        solution = Solution(decided.shift, converged, residual, rounds)
        return JointEquilibrium(
            solved, solution, decided.shift, decided.presence, decided.demand, values, warnings, tuple(turns)
        )

    def measure(self, contrast: cm.Contrast) -> Iterator[cm.Measure]:
        """Each Response's own metrics, on the two states as it sees them."""
        before, after = contrast.before.equilibrium, contrast.after.equilibrium
        assert isinstance(before, JointEquilibrium) and isinstance(after, JointEquilibrium)
        for name, old, new in zip(self.names, before.turns, after.turns, strict=True):
            state = _state(old)
            own = replace(contrast, before=state, after=state if new is old else _state(new))
            try:
                yield from new.response.measure(own)
            except cm.CannotAnswer as error:
                contrast.notes.append(f"{name}: {error}.")

    def draw(self, index: int) -> Self | None:
        parts = [part.draw(index) for part in self.parts]
        drawn = tuple(part for part in parts if part is not None)
        if len(drawn) < len(parts):
            return None
        return self.replace(demand=drawn[0].demand, parts=drawn)


def _carried_over(turn: Turn, market: cm.Market) -> Decision:
    """The starting value in a scenario: the baseline's utilities, and zero at a new facility.

    A substituted Demand is not carried over, since it holds the baseline's facilities and limits.
    """
    shift = np.zeros(len(market.is_open))
    shift[: len(turn.decision.shift)] = turn.decision.shift
    return Decision(turn.decision.name, shift)


def _accelerated(mixing: Anderson, started: dict[int, Decision], ended: dict[int, Decision]) -> dict[int, Decision]:
    """The decisions with their utilities extrapolated from the last few rounds, which speeds up a slow approach."""
    old = np.array([started[number].shift for number in sorted(ended)])
    new = np.array([ended[number].shift for number in sorted(ended)])
    if not np.isfinite(new - old).all():
        return ended
    shifts = mixing.step(old.ravel(), (new - old).ravel()).reshape(new.shape)
    return {number: replace(ended[number], shift=shifts[number]) for number in ended}


def _state(turn: Turn) -> cm.State:
    """The state of the market as one Response sees it."""
    equilibrium = turn.equilibrium
    demand = equilibrium.demand or turn.response.demand
    return cm.State(demand, demand.choices(equilibrium.market), turn.decision.shift, equilibrium.presence, equilibrium)
