"""A sweep: each case under each model, ranked in every segment and over them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from caremarket.counterfactual import laws, totals
from caremarket.counterfactual.answer import Measured
from caremarket.counterfactual.answering import Models, Posed, Refusal
from caremarket.counterfactual.effect import Effect, EffectBuilder, Message
from caremarket.counterfactual.sampling import draw_count
from caremarket.counterfactual.scenario import Question
from caremarket.counterfactual.search import closed_forms
from caremarket.counterfactual.search.cases import Case, cases, question_of
from caremarket.counterfactual.search.ranking import ranked, ranked_row
from caremarket.counterfactual.search.sweep import Sweep
from caremarket.errors import CaremarketError, listing
from caremarket.estimation.refitting import has_option, with_options
from caremarket.quantity import metric_quantity
from caremarket.registry import registry

_TOTAL = None  # in place of a segment


@dataclass
class _Findings:
    """One model's ranked rows, by segment and case, and the cases that each of its messages is about."""

    rows: dict[str | None, dict[str, Measured]] = field(default_factory=dict)
    said: dict[tuple[str, str], list[str]] = field(default_factory=dict)

    def keep(self, segment: str | None, case: str, row: Measured | None) -> None:
        if row is not None:
            self.rows.setdefault(segment, {})[case] = row

    def say(self, case: str, kind: str, text: str) -> None:
        self.said.setdefault((kind, text), []).append(case)


@dataclass(frozen=True)
class Search:
    """A sweep's result. `shown` is the question that the other tables answer, and `case` its case, if it is one."""

    shown: Question
    sweep: Sweep
    case: Case | None = None

    @staticmethod
    def run(models: Models, question: Question, builder: EffectBuilder) -> Search:
        """Adds the tables of the sweep, and its messages, to the builder."""
        sweep = question.sweep
        assert sweep is not None
        listed = cases_of(models, question)
        baseline = models.pose(replace(question_of(listed[0], question), changes=()))
        best: tuple[str, str | None, str] | None = None
        for name in models.names:
            findings = _under(name, models, question, listed, baseline)
            quantity = metric_quantity(sweep.rank, models.fits[name].profile)
            for segment in sorted(findings.rows, key=lambda segment: segment is not _TOTAL):
                rows = findings.rows[segment]
                table = ranked({case.label: rows[case.label] for case in listed if case.label in rows}, sweep, quantity)
                segments = list(baseline.segments) if segment is _TOTAL else [segment]
                period = ", ".join(sorted({baseline.segments[one].market.periods[0] for one in segments}))
                table = table.assign(model=name, segment=segment or "", period=period)
                builder.add({"total_sweep" if segment is _TOTAL else "sweep": table})
                best = best or (name, segment, table["case"][table["rank"].idxmin()])
            _report(name, findings, builder)

        shown = replace(question, sweep=None)
        if best is None:
            text = f"The sweep has no result: no model gives '{sweep.rank}'. Name a metric of the table 'scenarios'."
            builder.say(models.names[0], [("failed", text)])
        elif sweep.over in registry().items("changes"):
            name, segment, label = best
            case = next(case for case in listed if case.label == label)
            where = "" if len(baseline.segments) == 1 else f" in {segment or 'all the segments together'}"
            builder.say(name, [("note", f"The other tables are of its best case{where}, {label}.")])
            return Search(replace(shown, changes=case.changes), sweep, case)
        return Search(shown, sweep)

    def checked_against(self, effect: Effect) -> Effect:
        """The effect of `shown`, with a warning wherever the sweep's case differs from that scenario run alone."""
        if self.case is None:
            return effect
        sweep = effect.tables["sweep"]
        alone = effect.tables["scenarios"]
        opened = self.case.opened if self.sweep.rank in ("volume", "share") else None
        alone = alone[
            (alone["metric"] == self.sweep.rank) & (alone["facility"] == (self.sweep.facility or opened or ""))
        ]
        both = pd.merge(sweep[sweep["case"] == self.case.label], alone, on=["model", "segment"])
        agree = np.isclose(both["change_x"].to_numpy(float), both["change_y"].to_numpy(float), equal_nan=True)
        text = f"The sweep's number for {self.case.label} differs from that scenario's own, so its ranks may be wrong."
        warnings = [Message(model, "warning", text) for model in both["model"][~agree].unique()]
        return replace(effect, messages=(*warnings, *effect.messages), _case=self.case.label)


def cases_of(models: Models, question: Question) -> list[Case]:
    assert question.sweep is not None
    return cases(question, question.sweep, lambda name: any(has_option(models.fits[one], name) for one in models.names))


def _report(name: str, findings: _Findings, builder: EffectBuilder) -> None:
    """A model that answers no case is refused once, with the scenario. One that answers some names the others."""
    for (kind, text), labels in findings.said.items():
        if kind != "unanswered" or findings.rows:
            labels = list(dict.fromkeys(labels))
            named = listing(labels) if kind == "note" else listing(labels, len(labels))
            builder.say(name, [("note" if kind == "note" else "warning", f"Sweep, {named}: {text}")])


def _under(name: str, models: Models, question: Question, listed: Sequence[Case], baseline: Posed) -> _Findings:
    sweep = question.sweep
    assert sweep is not None
    findings = _Findings()
    question = replace(question, draws=_common_draws(name, models, baseline))
    done = _in_closed_form(name, models, question, listed, baseline, findings)
    for case in listed:
        if case.label in done:
            continue
        own = models
        if case.options:
            if not all(has_option(models.fits[name], option) for option in case.options):
                return findings  # a model without the option takes no part
            refit = with_options(models.fits[name], models.market, case.options)
            own = Models(models.market, {**models.fits, name: refit}, models.names, models.explain)
        _solve_case(name, own, case, question, findings)
    return findings


def _common_draws(name: str, models: Models, baseline: Posed) -> int | None:
    """Cases are compared draw by draw, so they all take as many as the whole of the largest segment allows."""
    if baseline.question.draws is not None:
        return baseline.question.draws
    counts = []
    for segment in baseline.segments:
        try:
            solver, _ = models.solver(name, baseline, segment)
            model = solver.model()
            counts.append(
                draw_count([solver], None, solver.choices(model.demand, model.prepared.edit.before, False).size)[0]
            )
        except CaremarketError:
            continue  # each case will give the reason
    return min(filter(None, counts), default=None)


def _solve_case(name: str, models: Models, case: Case, question: Question, findings: _Findings) -> None:
    sweep = question.sweep
    assert sweep is not None
    posed = models.pose(question_of(case, question))
    answers = {}
    for segment, found in models.solve(name, posed):
        prefix = f"Segment {segment}: " if len(models.market.segments) > 1 else ""
        if isinstance(found, Refusal):
            findings.say(case.label, found.kind, prefix + found.text)
            continue
        answers[segment] = answer = laws.of_the_demand(found.answer, found.contrast)
        row = ranked_row(answer, sweep, case)
        findings.keep(segment, case.label, row)
        for text in answer.warnings:
            findings.say(case.label, "warning", prefix + text)
        if row is None and answer.unanswered:
            findings.say(
                case.label, "unanswered", f"{prefix}It gives no '{sweep.rank}'. {' '.join(answer.notes)}".strip()
            )
    if len(posed.segments) > 1 and answers:
        total = totals.total(answers, [segment for segment in posed.segments if segment not in answers])
        findings.keep(_TOTAL, case.label, ranked_row(total, sweep, case))
    rows = [cases[case.label] for cases in findings.rows.values() if case.label in cases]
    of_the_total = findings.rows.get(_TOTAL, {}).get(case.label)  # it has its segments' caveats
    for row in rows if of_the_total is None else [of_the_total]:
        for caveat in row.caveats():
            findings.say(case.label, "warning" if caveat.is_warning else "note", caveat.text)


def _in_closed_form(
    name: str, models: Models, question: Question, listed: Sequence[Case], baseline: Posed, findings: _Findings
) -> set[str]:
    """Adds the cases that have a closed form in every segment, and returns their labels."""
    sweep = question.sweep
    assert sweep is not None
    markets = [segment.market for segment in baseline.segments.values()]
    simple = closed_forms.simple_cases(listed, sweep, markets)
    if not simple:
        return set()
    by_segment = {}
    for segment in baseline.segments:
        try:
            solver, _ = models.solver(name, baseline, segment)
            if not closed_forms.serves(solver, sweep.over == "merge"):
                return set()
            count, _ = draw_count([solver], question.draws or 0, 0)
            by_segment[segment] = closed_forms.measured(solver, simple, sweep.rank, count)
        except CaremarketError:
            return set()  # each case will give the reason

    done = {case.label for case in simple if all(case.label in found for found in by_segment.values())}
    for case in simple:
        if case.label in done:
            rows = {segment: row for segment, found in by_segment.items() if (row := found[case.label]) is not None}
            for segment, row in rows.items():
                findings.keep(segment, case.label, row)
            if len(by_segment) > 1:
                findings.keep(_TOTAL, case.label, totals.total_of(rows))
    return done
