"""`caremarket.simulate`: a scenario under each model. The engine knows components, and no estimator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from caremarket.counterfactual import sweep as sweeps
from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.conventions import conventions
from caremarket.counterfactual.effect import COLUMNS, Effect, Message
from caremarket.counterfactual.forecast import forecast_notes, learn_drift, with_forecasts
from caremarket.counterfactual.measuring import Answer, measure_all
from caremarket.counterfactual.one_by_one import path
from caremarket.counterfactual.scenario import Question, Request, by_segment, requested_metrics
from caremarket.counterfactual.search.sweep import Sweep
from caremarket.counterfactual.solver import Solver
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.groups import level_of
from caremarket.errors import CannotAnswer, CaremarketError, InputError
from caremarket.estimation.fit import Fit, Fits, named_fits
from caremarket.estimation.refitting import has_option
from caremarket.estimation.tables import stack
from caremarket.formula.syntax import names_in
from caremarket.market.market import Market, require_market
from caremarket.options import MOST_DRAWS, as_id, as_tuple
from caremarket.registry import registry


def simulate(
    market: Market,
    changes: Change | Sequence[Change],
    using: Fits,
    *,
    period: str | int | None = None,
    metrics: str | Sequence[str] = (),
    by: str | Sequence[str] = (),
    draws: int | None = None,
    one_by_one: str | None = None,
    sweep: Mapping[str, Any] | None = None,
) -> Effect:
    """Apply the changes in order, solve the market with and without them, and measure the difference.

    Parameters
    ----------
    market
        The market on which the models were fitted.
    changes
        Such as `Close`, `Open`, `Set` and `Merge`.
    using
        A Fit, a list of them, or a mapping from names. Each Demand or Response answers for itself, and each Quality
        adds its adverse outcomes to every answer.
    period
        By default the last.
    metrics
        Further metrics that take an argument, such as "elasticity(wait)" or "beyond(30)".
    by
        Expressions that group facilities, areas or patients, for the table "groups".
    draws
        Parameter draws for the intervals: 200 by default, or fewer in a very large market.
    one_by_one
        An expression. The last change is also made to one facility after another, in its ascending order.
    sweep
        Runs the scenario for each of some sites or values, and ranks them in the table "sweep". It has the keys of a
        study's `sweep`, such as `{"over": "open", "values": sites, "rank": "mean_distance"}`.

    Returns
    -------
    Effect

    Raises
    ------
    CannotAnswer
        If no model can follow the scenario. The message has each one's reason.

    Examples
    --------
    >>> import caremarket as cm
    >>> from caremarket.testing import simulate_market
    >>> market = simulate_market().market()
    >>> demand = cm.fit("logit", market, utility="distance", facility_effects=True)
    >>> effect = cm.simulate(market, [cm.Close("H01")], demand, draws=0)
    >>> displaced = effect.tidy().query("metric == 'displaced'")["value"].item()
    >>> bool(round(displaced) == market.volumes[0])
    True
    """
    require_market(market, "simulate(market, changes, using)")
    fits = named_fits(using)
    if draws is not None and not 0 <= draws <= MOST_DRAWS:
        raise InputError(f"draws is {draws:,}. Give 0 to {MOST_DRAWS:,}.")
    if not answering(fits):
        raise InputError(
            "No model in `using` offers a Demand or a Response, so nothing says where patients go. Add one."
        )
    steps = [changes] if isinstance(changes, Change | Fit | Market) else list(changes)
    cases = None if sweep is None else Sweep(**sweep)
    question = Question(steps, as_id(period), as_tuple(metrics), as_tuple(by), draws, one_by_one, cases)
    engine = Engine(market, fits, answering(fits))
    effect = engine.answer(question)
    if engine.errors and effect.tables["scenarios"].empty:
        reasons = (f"{m.model}: {m.text}" for m in effect.messages if m.kind in ("unanswered", "failed"))
        raise type(engine.errors[0])(" ".join(reasons))
    return effect


def answering(fits: Mapping[str, Fit]) -> list[str]:
    """The models that say where patients go."""
    return [name for name, fit in fits.items() if {"Demand", "Response"} & set(fit.offers)]


@dataclass
class Engine:
    """Puts one question to the `models` among `fits`."""

    market: Market
    fits: Mapping[str, Fit]
    models: Sequence[str]
    explain: Callable[[Exception], str] | None = None
    """Turns any error into a message, so that a bug costs only its own model's answer. Without it, a bug raises."""
    errors: list[Exception] = field(default_factory=list)
    """Those of the models that gave no answer."""
    observe: Callable[[str, str, Answer], None] | None = None
    """Is given the segment, the model and its Answer, which the tables alone do not keep."""

    @property
    def _inputs(self) -> set[str]:
        """The variables that some model takes from a Quality."""
        return {variable for name in self.models for part in self.fits[name].parts() for variable in part.inputs}

    def _fitted(self, segment: str) -> dict[str, Fit]:
        parts = ((name, part) for name, fit in self.fits.items() for part in fit.parts())
        return {name: part for name, part in parts if part.segment == segment and not part.segments}

    def _with_all_candidates(self, market: Market) -> Market:
        for name, fit in self._fitted(market.segment).items():
            if fit.response and name in self.models:
                market = fit.response.prepare(market)
        return market

    def answer(self, question: Question) -> Effect:
        effect = self._once(question) if question.sweep is None else self._swept(question, question.sweep)
        return replace(effect, _asked=question, _fits=self.fits, _market=self.market)

    def _swept(self, question: Question, sweep: Sweep) -> Effect:
        """The other tables are of the best case if the sweep adds a change, and else of the scenario as written."""
        cases = sweeps.cases(
            question, sweep, lambda option: any(has_option(self.fits[name], option) for name in self.models)
        )
        outcomes: dict[tuple[str, str], dict[str, sweeps.Outcome]] = {}
        messages = []
        for case in cases:

            def observe(segment: str, model: str, answer: Answer, case: sweeps.Case = case) -> None:
                if found := sweeps.outcome(answer, sweep, case):
                    outcomes.setdefault((segment, model), {})[case.label] = found

            fits = sweeps.fits_of(case, self.fits, self.models, self.market)
            engine = Engine(
                self.market, fits, [name for name in self.models if name in fits], self.explain, observe=observe
            )
            said = engine.answer(sweeps.question_of(case, question)).messages
            # A model that answers no case is refused once, below. One that answers only some must say which it missed.
            messages += [
                Message(m.model, "warning", f"Sweep, {case.label}: {m.text}")
                for m in said
                if m.kind != "unanswered" or any(key[1] == m.model for key in outcomes)
            ]
        tables = [
            sweeps.ranked(found, sweep, self.fits[model]).assign(
                model=model, segment=segment, period=self.market.segments[segment].period(question.period).periods[0]
            )
            for (segment, model), found in outcomes.items()
        ]
        shown = replace(question, sweep=None)
        if tables and sweep.over in registry().items("changes"):
            best = tables[0].loc[tables[0]["rank"].idxmin()]
            shown = replace(shown, changes=next(case.changes for case in cases if case.label == best["case"]))
            messages.append(Message(best["model"], "note", f"The other tables are of its best case, {best['case']}."))
        elif not tables:
            text = f"The sweep has no result: no model gives '{sweep.rank}'. Name a metric of the table 'scenarios'."
            messages.append(Message(self.models[0], "failed", text))
        effect = self._once(shown)
        return replace(
            effect,
            tables={**effect.tables, "sweep": stack(tables, COLUMNS["sweep"])},
            messages=(*messages, *effect.messages),
        )

    def _once(self, question: Question) -> Effect:
        rows: dict[str, list[pd.DataFrame]] = {name: [] for name in COLUMNS}
        messages: list[Message] = []
        for segment, changes in by_segment(self.market, question, self._inputs, self._with_all_candidates).items():
            market = self.market.segments[segment].period(question.period)
            # Each model adds its own inputs later. Placeholders let metrics and groups name them here.
            requests = check_question(question, market.with_facilities(**dict.fromkeys(self._inputs, 0.0)))
            prefix = f"Segment {segment}: " if len(self.market.segments) > 1 else ""
            for name in self.models:
                tables, said = self._attempt(name, market, replace(question, changes=changes), requests)
                for table, frames in tables.items():
                    labelled = stack(frames).assign(model=name, period=market.periods[0], segment=segment)
                    rows.setdefault(table, []).append(labelled)
                messages += [Message(name, kind, prefix + text) for kind, text in dict.fromkeys(said)]
        tables_by_name = {name: stack(frames, COLUMNS.get(name, ["model"])) for name, frames in rows.items()}
        return Effect(tables_by_name, tuple(messages), question.changes)

    def _attempt(
        self, name: str, market: Market, question: Question, requests: list[Request]
    ) -> tuple[dict[str, list[pd.DataFrame]], list[tuple[str, str]]]:
        """One model's tables in one segment, and its messages, each with its kind."""
        try:
            return self._under(name, market, question, requests)
        except CannotAnswer as error:
            self.errors.append(error)
            return {}, [("unanswered", f"It cannot answer this scenario: {error}.")]
        except Exception as error:
            if self.explain is None and not isinstance(error, CaremarketError):
                raise
            self.errors.append(error)
            return {}, [("failed", (self.explain or str)(error))]

    def _under(
        self, name: str, market: Market, question: Question, requests: list[Request]
    ) -> tuple[dict[str, list[pd.DataFrame]], list[tuple[str, str]]]:
        fitted = self._fitted(market.segment)
        if name not in fitted:
            raise CannotAnswer("it was not fitted on this segment")
        fit = fitted[name]
        others_inputs = self._inputs - set(fit.inputs)
        for change in question.changes:
            if unused := others_inputs & (change.variables_read() | change.variables_written()):
                raise CannotAnswer(f"it never used '{min(unused)}'")
        requests = [request for request in requests if not others_inputs & request.variables()]
        requests = [request for request in requests if question.only is None or request.may_yield(question.only)]
        by = [text for text in question.by if not others_inputs & names_in(text)]
        qualities = {other: part.quality for other, part in fitted.items() if part.quality}

        solver = Solver(market, question.changes, fit, qualities, by)
        answer = measure_all(solver, requests, question.draws, f"{question.label}, {name}")
        if self.observe:
            self.observe(market.segment, name, answer)
        if question.only is not None:
            return {}, [("warning", text) for text in answer.warnings]
        drift = learn_drift(self.market.segments[market.segment], market.periods[0])
        tables = answer.tables()
        tables["scenarios"] = [with_forecasts(stack(tables["scenarios"]), drift, answer.contrast)]
        tables["solvers"] = [_solvers(answer.contrast)]
        if question.one_by_one and question.changes:
            tables["paths"] = [path(solver, requests, answer.contrast, question.one_by_one)]

        unreliable = [other for other in dict.fromkeys([name, *qualities]) if not fitted[other].converged]
        warnings = [f"{other} did not converge, so these numbers may be wrong." for other in unreliable]
        notes = [*answer.contrast.notes, *conventions(solver.edit(fit), answer.contrast), *forecast_notes(drift)]
        return tables, [("warning", text) for text in warnings + answer.warnings] + [("note", text) for text in notes]


def check_question(question: Question, market: Market) -> list[Request]:
    """The metrics to measure. Raises an InputError if they, or the groups, do not suit the market."""
    for by in question.by:
        level_of(by, market)
    return requested_metrics(question.metrics, market)


def _solvers(contrast: Contrast) -> pd.DataFrame:
    """How each equilibrium was reached."""
    rows = []
    for when, state in (("baseline", contrast.before), ("scenario", contrast.after)):
        solutions = {"demand": state.prediction.solution, "response": state.equilibrium and state.equilibrium.solution}
        for kind, solution in solutions.items():
            if solution:
                status = {key: getattr(solution, key) for key in ("converged", "residual", "iterations")}
                rows.append({"state": when, "solver": kind, **status})
    return pd.DataFrame(rows)
