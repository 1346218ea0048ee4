"""The joint equilibrium: each Response is at its own equilibrium, given the others' decisions.

They are solved in turn (Gauss–Seidel) until no decision changes. The baseline is solved in the same way, so a Response
that infers costs from the baseline does so with the others' baseline decisions in place. If one Response links
segments, each turn is taken in all of them at once.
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


class _Problem(NamedTuple):
    """One Response in one segment, and the arguments of its `solve`."""

    response: cm.Response
    market: cm.Market
    baseline: cm.Market


class _Baseline(NamedTuple):
    """Each segment's equilibrium at baseline. The `key` has the other segments' models, and all their markets."""

    key: tuple[cm.Response | cm.Market, ...]
    equilibria: list[JointEquilibrium]


# Each draw's latest baseline, from which every scenario starts.
_BASELINE: Memo[_Baseline] = Memo()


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

    @property
    def links_segments(self) -> bool:
        return any(part.links_segments for part in self.parts)

    def solve(self, market: cm.Market, baseline: cm.Market) -> cm.Equilibrium:
        return self.solve_segments([(self, market, baseline)])[0]

    def solve_segments(self, segments: Sequence[tuple[cm.Response, cm.Market, cm.Market]]) -> list[JointEquilibrium]:
        models, markets, baselines = zip(*segments, strict=True)
        # Records and Markets are equal only to themselves.
        key = (*models[1:], *baselines)
        cached = _BASELINE.peek(self)
        if cached is None or cached.key != key:
            cached = _Baseline(key, _in_turn([_Segment(*pair) for pair in zip(models, baselines, strict=True)]))
            _BASELINE.keep(self, cached)
        if markets == baselines or not cached.equilibria[0].solution.converged:
            return cached.equilibria
        return _in_turn([_Segment(*one) for one in zip(models, markets, cached.equilibria, strict=True)])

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


class _Segment:
    """One segment's search. `before` is the baseline's equilibrium, or None while the baseline itself is solved."""

    def __init__(self, model: JointResponse, market: cm.Market, before: JointEquilibrium | None = None) -> None:
        self.model = model
        self.market = market
        self.before = before
        self.turns: dict[int, Turn] = {}
        self.decisions: dict[int, Decision] = {}
        if before is not None:
            self.decisions = {number: _carried_over(turn, market) for number, turn in enumerate(before.turns)}

    def problem(self, number: int) -> _Problem:
        """What one Response must solve, given the others' decisions."""
        others = [decision for other, decision in sorted(self.decisions.items()) if other != number]
        seen, other_responses = combine(self.market, others)
        seen = seen.with_context(**{CONTEXT: other_responses})
        demand = SurroundedDemand.around(
            self.model.demand,
            uncertain=other_responses.presence is not None,
            replaced=other_responses.demand is not None,
        )
        baseline = seen if self.before is None else self.before.turns[number].seen
        return _Problem(self.model.parts[number].with_demand(demand), seen, baseline)

    def record(self, number: int, problem: _Problem, equilibrium: cm.Equilibrium) -> float:
        """Keep one Response's solution. Returns how far its decision moved."""
        decision = Decision.of(self.model.names[number], problem.market, equilibrium)
        moved = decision.distance(self.decisions.get(number))
        self.turns[number] = Turn(problem.response, problem.market, equilibrium, decision)
        self.decisions[number] = decision
        return moved

    @property
    def tolerance(self) -> float:
        has_entry = any(decision.presence is not None for decision in self.decisions.values())
        return _TOLERANCE_OF_SIMULATED_ENTRY if has_entry and not self.model.demand.exact_entry else _TOLERANCE

    def outcome(self, converged: bool, residual: float, rounds: int) -> JointEquilibrium:
        turns = tuple(turn for _, turn in sorted(self.turns.items()))
        solved, decided = combine(self.market, [turn.decision for turn in turns])
        values: dict[str, np.ndarray] = {}
        warnings: tuple[str, ...] = ()
        for name, turn in zip(self.model.names, turns, strict=True):
            warnings += turn.equilibrium.warnings
            for metric, by_facility in turn.equilibrium.values.items():
                label = f"{metric}({name})" if metric in values else metric
                values[label] = by_facility
        if converged:
            # A Response is solved again whenever another moves by more than the tolerance, so none is further off.
            residual = min(residual, self.tolerance)
        solution = Solution(decided.shift, converged, residual, rounds)
        return JointEquilibrium(
            solved, solution, decided.shift, decided.presence, decided.demand, values, warnings, turns
        )


def _solved(problems: Sequence[_Problem]) -> Sequence[cm.Equilibrium]:
    """One Response's equilibrium in each segment."""
    first = problems[0].response
    if len(problems) > 1 and first.links_segments:
        return first.solve_segments(problems)
    return [response.solve(market, baseline) for response, market, baseline in problems]


def _in_turn(segments: Sequence[_Segment]) -> list[JointEquilibrium]:
    """Iterate over the Responses until each has been solved since any other's decision last changed anywhere."""
    count = len(segments[0].model.parts)
    mixing = Anderson(damping=1.0)
    unsettled = set(range(count))
    for rounds in range(1, _MOST_ROUNDS + 1):
        started = [dict(segment.decisions) for segment in segments]
        residual = 0.0
        for number in range(count):
            if number not in unsettled:
                continue
            problems = [segment.problem(number) for segment in segments]
            for segment, problem, equilibrium in zip(segments, problems, _solved(problems), strict=True):
                if not equilibrium.solution.converged:
                    return [JointEquilibrium(each.market, equilibrium.solution) for each in segments]
                moved = segment.record(number, problem, equilibrium)
                residual = max(residual, moved)
                if moved > segment.tolerance:
                    unsettled = set(range(count))
            unsettled.discard(number)
        if not unsettled:
            break
        if rounds > _PLAIN_ROUNDS:
            _accelerate(mixing, started, segments)
            unsettled = set(range(count))
    return [segment.outcome(not unsettled, residual, rounds) for segment in segments]


def _carried_over(turn: Turn, market: cm.Market) -> Decision:
    """The starting value in a scenario: the baseline's utilities, and zero at a new facility.

    A substituted Demand is not carried over, since it holds the baseline's facilities and limits.
    """
    shift = np.zeros(len(market.is_open))
    shift[: len(turn.decision.shift)] = turn.decision.shift
    return Decision(turn.decision.name, shift)


def _shifts(decisions: Sequence[Mapping[int, Decision]]) -> np.ndarray:
    """The utilities of every segment's decisions, end to end."""
    return np.concatenate([own[number].shift for own in decisions for number in sorted(own)])


def _accelerate(mixing: Anderson, started: Sequence[Mapping[int, Decision]], segments: Sequence[_Segment]) -> None:
    """Extrapolate the decisions' utilities from the last few rounds, which speeds up a slow approach."""
    old = _shifts(started)
    new = _shifts([segment.decisions for segment in segments])
    if not (np.isfinite(old).all() and np.isfinite(new).all()):
        return
    remaining = mixing.step(old, new - old)
    for segment in segments:
        for number, decision in sorted(segment.decisions.items()):
            shift, remaining = np.split(remaining, [len(decision.shift)])
            segment.decisions[number] = replace(decision, shift=shift)


def _state(turn: Turn) -> cm.State:
    """The state of the market as one Response sees it."""
    equilibrium = turn.equilibrium
    demand = equilibrium.demand or turn.response.demand
    return cm.State(demand, demand.choices(equilibrium.market), turn.decision.shift, equilibrium.presence, equilibrium)
