"""Every metric of one model under one scenario, at the estimates and at the draws of the parameters.

Draws are measured in blocks. Where a scenario touches a small part of a large market they are taken on that part, and
some follow the displaced by a shortcut. Either way, a draw's sums are the estimates' own, moved by as much as the draw
moves the part or the shortcut.
"""

from __future__ import annotations

import bisect
import itertools
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from caremarket.counterfactual.answer import Answer, Measured
from caremarket.counterfactual.measuring import Key, has_same_rows, measure, with_response
from caremarket.counterfactual.metrics.sums import Sums, combine
from caremarket.counterfactual.scenario import Request
from caremarket.counterfactual.solver import Solver, contrasts
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.draws import Contrasts, have_one_shape
from caremarket.errors import CannotAnswer, EstimationError
from caremarket.numerics.matrices import DRAWS
from caremarket.numerics.parallel import parallel_map

_PAIRS_FOR_ALL_DRAWS = 2_000_000
_COST_OF_A_RESPONSE = 4  # solving for an equilibrium takes at least this many times as long as a Demand's draw
_PAIRS_IN_A_BLOCK = 500_000
_MOST_IN_A_BLOCK = 50
_MOST_EQUILIBRIA_IN_A_BLOCK = 10  # they are slow, and a block is the unit that workers share

_Piece = tuple[list[int], Sums]
"""Some draws, and the rows at those."""


@dataclass
class _Segment:
    """One segment's requests, with their rows at the estimates.

    `centres` has those rows as a draw would measure them, where that differs. `on_part` has the requests that are drawn
    on the touched rows alone.
    """

    solver: Solver
    requests: list[Request]
    points: list[dict[Key, Sums]]
    centres: dict[Key, Sums] = field(default_factory=dict)
    on_part: set[int] = field(default_factory=set)

    def wanted(self, on_part: bool) -> list[int]:
        """The requests that are drawn on the touched rows, or else those that are drawn on all."""
        sampled = [k for k, request in enumerate(self.requests) if self.points[k] and request.metric.sampled]
        return [k for k in sampled if (k in self.on_part) == on_part]

    def centre_on(self, k: int, as_a_draw: Contrasts) -> bool:
        """Measure a request's centres, and return whether they have all its rows."""
        points = {key: sums for key, sums in self.points[k].items() if not sums.only_for_totals}
        found = measure(self.requests[k], as_a_draw, [])
        if not all(key in found and has_same_rows(found[key], sums) for key, sums in points.items()):
            return False
        self.centres |= {key: found[key] for key in points}
        return True

    def pieces(self, k: int, draws: list[int], block: Contrasts) -> Iterator[tuple[Key, _Piece]]:
        """A request's rows at a block of draws. What fails at one of them is measured at each of the others alone."""
        request, points = self.requests[k], self.points[k]
        if request.metric._takes_all_draws or len(draws) == 1:
            block.setting.unanswered.discard(request.label)
            found = measure(request, block, [])
            found = {key: sums for key, sums in found.items() if key in points and has_same_rows(sums, points[key])}
            expected = sum(not sums.only_for_totals for sums in points.values())
            if len(draws) == 1 or len(found) == expected:
                yield from ((key, (draws, replace(sums, keys={}, flags=()))) for key, sums in found.items())
                return
        for draw, contrast in zip(draws, block.each, strict=True):
            alone = Contrasts([contrast])
            yield from self.pieces(k, [draw], alone)
            alone.release()


@dataclass
class _Sampler:
    """Segments that are solved together. `orders` has, for each, the parameter draw that it takes at each draw."""

    segments: list[_Segment]
    orders: list[np.ndarray]

    def __call__(self, draws: range) -> tuple[list[int], list[dict[Key, list[_Piece]]]]:
        """The draws that have no equilibrium, and each segment's pieces."""
        failed: set[int] = set()
        pieces: list[dict[Key, list[_Piece]]] = [{} for _ in self.segments]
        for on_part in (False, True):
            if not any(segment.wanted(on_part) for segment in self.segments):
                continue
            solved = {draw: found for draw in draws if (found := self._solved(draw, on_part))}
            failed |= set(draws) - set(solved)
            for position, segment in enumerate(self.segments):
                for numbers, block in _stacked({draw: found[position] for draw, found in solved.items()}):
                    for k in segment.wanted(on_part):
                        for key, piece in segment.pieces(k, numbers, block):
                            pieces[position].setdefault(key, []).append(piece)
                    block.release()
        return sorted(failed), pieces

    def _solved(self, draw: int, on_part: bool) -> list[Contrast] | None:
        try:
            own = zip(self.segments, self.orders, strict=True)
            return contrasts([segment.solver.model(int(order[draw])) for segment, order in own], on_part, is_draw=True)
        except (EstimationError, CannotAnswer):
            return None


def _stacked(by_draw: dict[int, Contrast]) -> Iterator[tuple[list[int], Contrasts]]:
    """The runs of draws that have one shape."""
    run: list[int] = []
    for draw, contrast in by_draw.items():
        if run and not have_one_shape(by_draw[run[0]], contrast):
            yield run, Contrasts([by_draw[number] for number in run])
            run = []
        run.append(draw)
    if run:
        yield run, Contrasts([by_draw[number] for number in run])


def sample(
    solvers: Sequence[Solver],
    solved: Sequence[Contrast],
    requests: Sequence[Sequence[Request]],
    draws: int | None,
    label: str,
    most: int = DRAWS,
) -> list[Answer]:
    """The Answer of each of some segments that are solved together, from their contrasts at the estimates.

    Without `draws`, it takes `most`, or down to a tenth of that in a very large market.
    """
    segments, warnings, work = [], [], 0
    for solver, contrast, asked in zip(solvers, solved, requests, strict=True):
        at_estimates = Contrasts([contrast])
        warnings.append(_warnings_of(contrast))
        own = with_response(asked, solver.fit.response)
        segments.append(_Segment(solver, own, [measure(request, at_estimates, warnings[-1]) for request in own]))
        if draws != 0:
            work += _prepare_draws(segments[-1], at_estimates)

    count, notes = draw_count(solvers, draws, work, most)
    has_response = solvers[0].fit.response is not None
    size = int(np.clip(_PAIRS_IN_A_BLOCK // max(work, 1), 1, _MOST_IN_A_BLOCK))
    size = min(size, _MOST_EQUILIBRIA_IN_A_BLOCK) if has_response else size
    blocks = [range(start, min(start + size, count)) for start in range(0, count, size)]
    sampler = _Sampler(segments, [draw_order(solver, count) for solver in solvers])
    results = parallel_map(sampler, blocks, label) if blocks else []
    failed = sum(len(draws_failed) for draws_failed, _ in results)

    answers = []
    for position, (segment, contrast) in enumerate(zip(segments, solved, strict=True)):
        contrast.notes.extend(notes)
        if failed:
            warnings[position].append(
                f"{failed} of {count} parameter draws have no equilibrium. Intervals use the rest."
            )
        measured = {}
        for key, point in itertools.chain.from_iterable(points.items() for points in segment.points):
            pieces = [piece for _, found in results for piece in found[position].get(key, ())]
            measured[key] = one = _joined(point, segment.centres.get(key), pieces, count, segment.solver)
            if pieces and one.valid.sum() < count - failed:
                contrast.notes.append(f"{key[0]} has no value at some draws. Its intervals use the rest.")
        answers.append(Answer(measured, warnings[position], contrast.notes, frozenset(contrast._setting.unanswered)))
    return answers


def _warnings_of(contrast: Contrast) -> list[str]:
    before, after = contrast.before, contrast.after
    warnings = [text for state in (before, after) if state.equilibrium for text in state.equilibrium.warnings]
    return [*warnings, *after.demand.scenario_warnings(before.choices, after.choices)]


def _prepare_draws(segment: _Segment, at_estimates: Contrasts) -> int:
    """Choose what to draw on the touched rows alone, and find the centres. Returns the pairs that a draw takes."""
    solver = segment.solver
    solver.restrict(at_estimates)
    pairs = at_estimates.before.choices.size
    if solver.touched_rows is not None:
        part = Contrasts(contrasts([solver.model()], only_touched=True, is_draw=True))
        additive = [k for k in segment.wanted(False) if segment.requests[k].metric._adds_over_rows]
        segment.on_part = {k for k in additive if segment.centre_on(k, part)}
        if not segment.wanted(False):
            pairs = part.before.choices.size
    if not at_estimates.settles_to_logit:
        first = at_estimates.first
        as_a_draw = Contrasts(
            [replace(first, notes=[], _setting=replace(first._setting, is_draw=True, unanswered=set()))]
        )
        for k in segment.wanted(False):
            if segment.requests[k].metric._follows_the_displaced:
                segment.centre_on(k, as_a_draw)
    return pairs


def draw_count(solvers: Sequence[Solver], asked: int | None, pairs: int, most: int = DRAWS) -> tuple[int, list[str]]:
    """How many draws to take, and notes on why that is fewer than a reader would expect."""
    notes = []
    wanted = asked
    if wanted is None:
        work = pairs * (_COST_OF_A_RESPONSE if solvers[0].fit.response else 1)
        wanted = max(int(most * min(1, _PAIRS_FOR_ALL_DRAWS / max(work, 1))), most // 10, 5)
        if wanted < most:
            notes.append(f"The market is large, so intervals take {wanted} draws. Set draws for more.")
    count = min(_draws_on_offer(solver, wanted) for solver in solvers)
    if wanted and not count:
        notes.append("The model has no parameter draws, so there are no intervals.")
    elif asked is not None and count < asked:
        notes.append(f"The model has only {count:,} parameter draws, so intervals take those and not {asked:,}.")
    return count, notes


def _draws_on_offer(solver: Solver, wanted: int) -> int:
    """How many of the wanted draws the model has, by bisection: its draws end, and never have gaps."""
    if not wanted or solver.fit.draw(wanted - 1) is not None:
        return wanted
    return bisect.bisect_left(range(wanted), True, key=lambda index: solver.fit.draw(index) is None)


def draw_order(solver: Solver, count: int) -> np.ndarray:
    """The order in which a segment takes its draws.

    Segments are estimated apart, but draw from one seed. In one order, their errors would add up as if they were one.
    """
    if solver.mergers is None:
        return np.arange(count)
    return np.random.default_rng(zlib.crc32(solver.market.segment.encode())).permutation(count)


def _joined(point: Sums, centre: Sums | None, pieces: Sequence[_Piece], count: int, solver: Solver) -> Measured:
    if not pieces:
        return Measured(point)
    draws = np.concatenate([numbers for numbers, _ in pieces])

    def in_order(estimate: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        # A draw without a value holds the estimate, so that a sum over segments stays finite there. It is not valid.
        stacked = np.repeat(estimate, count, axis=0)
        for (numbers, _), array in zip(pieces, arrays, strict=True):
            stacked[numbers] = array
        return stacked

    def moved(estimate: np.ndarray, middle: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        if np.array_equal(estimate, middle, equal_nan=True):
            return drawn
        return estimate + np.nan_to_num(drawn - middle, posinf=np.inf, neginf=-np.inf)

    drawn = combine(in_order, point if centre is None else centre, *(sums for _, sums in pieces))
    if centre is not None:
        drawn = combine(moved, point, centre, drawn)
    valid = np.zeros(count, dtype=bool)
    valid[draws] = True
    return Measured(point, drawn, valid, recentre=bool(solver.fit.imputed))
