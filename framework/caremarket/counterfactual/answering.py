"""One question under one model, in every segment and in their total."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from caremarket.counterfactual.answer import Answer
from caremarket.counterfactual.sampling import sample
from caremarket.counterfactual.scenario import Question, Request, Segment, by_segment, check_question
from caremarket.counterfactual.solver import Solver, at_estimates
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.mergers import Merger, find_mergers
from caremarket.errors import CannotAnswer, CaremarketError
from caremarket.estimation.fit import Fit
from caremarket.formula.syntax import names_in
from caremarket.market.market import Market


class Posed(NamedTuple):
    """A question as each segment gets it. `mergers` are those over all the segments, if there are several."""

    question: Question
    segments: dict[str, Segment]
    requests: dict[str, list[Request]]
    mergers: list[Merger] | None


class Solved(NamedTuple):
    """One model's answer in one segment, with what it was measured on."""

    solver: Solver
    requests: list[Request]
    contrast: Contrast
    answer: Answer


class Refusal(NamedTuple):
    """Why a model gave no answer in a segment. `kind` is "unanswered" or "failed"."""

    kind: str
    text: str
    error: Exception


@dataclass
class Models:
    """The fits of a market, of which those in `names` say where patients go.

    `explain` turns any error into a message, so that a bug costs only its own model's answer. Without it, a bug raises.
    """

    market: Market
    fits: Mapping[str, Fit]
    names: Sequence[str]
    explain: Callable[[Exception], str] | None = None
    errors: list[Exception] = field(default_factory=list)
    """Those of the models that gave no answer."""

    @cached_property
    def inputs(self) -> set[str]:
        """The variables that some model takes from a Quality."""
        return {variable for name in self.names for part in self.fits[name].parts() for variable in part.inputs}

    @cached_property
    def by_segment(self) -> dict[str, dict[str, Fit]]:
        """For each segment, the models that were fitted on it."""
        fitted: dict[str, dict[str, Fit]] = {segment: {} for segment in self.market.segments}
        for name, fit in self.fits.items():
            for part in fit.parts():
                if not part.segments and part.segment in fitted:
                    fitted[part.segment][name] = part
        return fitted

    def _with_all_candidates(self, market: Market) -> Market:
        for name, fit in self.by_segment[market.segment].items():
            if fit.response and name in self.names:
                market = fit.response.prepare(market)
        return market

    def pose(self, question: Question) -> Posed:
        """Raises an InputError if the question does not suit the market."""
        segments = by_segment(self.market, question, self.inputs, self._with_all_candidates)
        # Each model adds its own inputs later. The placeholders of `before` let metrics and groups name them here.
        requests = {name: check_question(question, segment.before) for name, segment in segments.items()}
        mergers = None
        if len(segments) > 1:
            mergers = find_mergers((segment.before, segment.after) for segment in segments.values())
        return Posed(question, segments, requests, mergers)

    def solve(self, name: str, posed: Posed) -> Iterator[tuple[str, Solved | Refusal]]:
        """Each segment's answer, or the reason for its having none."""
        fitted = [segment for segment in posed.segments if name in self.by_segment[segment]]
        responses = [self.by_segment[segment][name].response for segment in fitted]
        are_linked = any(response is not None and response.links_segments for response in responses)
        groups = [[segment] for segment in posed.segments if not (are_linked and segment in fitted)]
        for group in [fitted, *groups] if are_linked else groups:
            try:
                found: Sequence[Solved | Refusal] = self._together(name, posed, group)
            except Exception as error:
                found = [self._refusal(error)] * len(group)
            yield from zip(group, found, strict=True)

    def _refusal(self, error: Exception) -> Refusal:
        if self.explain is None and not isinstance(error, CaremarketError):
            raise error
        self.errors.append(error)
        if isinstance(error, CannotAnswer):
            return Refusal("unanswered", f"It cannot answer this scenario: {error}.", error)
        return Refusal("failed", (self.explain or str)(error), error)

    def _together(self, name: str, posed: Posed, segments: Sequence[str]) -> list[Solved]:
        solvers, requests = zip(*(self.solver(name, posed, segment) for segment in segments), strict=True)
        solved = at_estimates(solvers)
        question = posed.question
        answers = sample(solvers, solved, requests, question.draws, f"{question.label}, {name}")
        answers = [self._with_limits(name, *pair) for pair in zip(segments, answers, strict=True)]
        return [Solved(*parts) for parts in zip(solvers, requests, solved, answers, strict=True)]

    def solver(self, name: str, posed: Posed, segment: str) -> tuple[Solver, list[Request]]:
        """A model's Solver in a segment, and the requests that concern it."""
        fitted, question = self.by_segment[segment], posed.question
        if name not in fitted:
            raise CannotAnswer("it was not fitted on this segment")
        fit = fitted[name]
        market, changes = posed.segments[segment].market, posed.segments[segment].changes
        others_inputs = self.inputs - set(fit.inputs)
        for change in changes:
            if unused := others_inputs & (change.variables_read() | change.variables_written()):
                raise CannotAnswer(f"it never used '{min(unused)}'")
        requests = [request for request in posed.requests[segment] if not others_inputs & request.variables()]
        requests = [request for request in requests if question.only is None or request.may_yield(question.only)]
        by = [text for text in question.by if not others_inputs & names_in(text)]
        reads = [text for request in requests for text in request.expressions()]
        qualities = {other: part.quality for other, part in fitted.items() if part.quality}
        return Solver(market, changes, fit, qualities, by, reads, posed.mergers), requests

    def _with_limits(self, name: str, segment: str, answer: Answer) -> Answer:
        """The answer, with what the fits themselves say against it."""
        fitted = self.by_segment[segment]
        used = dict.fromkeys([name, *(other for other, part in fitted.items() if part.quality)])
        unreliable = [other for other in used if not fitted[other].converged]
        warnings = [f"{other} did not converge, so these numbers may be wrong." for other in unreliable]
        unanswered = answer.unanswered
        if any("Quality" in fit.offers and other not in fitted for other, fit in self.fits.items()):
            unanswered |= {"adverse_outcomes"}
        return replace(answer, warnings=[*warnings, *answer.warnings], unanswered=unanswered)
