"""`caremarket.simulate`: a scenario under each model. The engine knows components, and no estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from caremarket.counterfactual import forecast, laws, totals
from caremarket.counterfactual.answer import Answer
from caremarket.counterfactual.answering import Models, Posed, Refusal, Solved
from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.conventions import conventions
from caremarket.counterfactual.effect import Effect, EffectBuilder
from caremarket.counterfactual.one_by_one import path
from caremarket.counterfactual.scenario import Question
from caremarket.counterfactual.search.search import Search, cases_of
from caremarket.counterfactual.search.sweep import Sweep
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.tables import tables_of
from caremarket.errors import InputError, listing
from caremarket.estimation.fit import Fit, Fits, named_fits
from caremarket.market.market import Market, require_market
from caremarket.options import MOST_DRAWS, as_id, as_tuple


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
    models = Models(market, fits, answering(fits))
    effect = answer(models, question)
    if models.errors and effect.tables["scenarios"].empty:
        reasons = (f"{m.model}: {m.text}" for m in effect.messages if m.kind in ("unanswered", "failed"))
        raise type(models.errors[0])(" ".join(reasons))
    return effect


def answering(fits: Mapping[str, Fit]) -> list[str]:
    """The models that say where patients go."""
    return [name for name, fit in fits.items() if {"Demand", "Response"} & set(fit.offers)]


def answer(models: Models, question: Question) -> Effect:
    """With a sweep, the other tables are of its best case if it adds a change, and else of the scenario as written."""
    builder = EffectBuilder()
    search = None if question.sweep is None else Search.run(models, question, builder)
    shown = question if search is None else search.shown
    posed = models.pose(shown)
    for name in models.names:
        _answer_under(name, models, posed, builder)
    effect = builder.effect()
    if search is not None:
        effect = search.checked_against(effect)
    return with_context(effect, models, question)


def with_context(effect: Effect, models: Models, question: Question) -> Effect:
    """The effect with what a brief needs beyond its tables: the question, its changes, the fits and the market."""
    changes = question.changes
    if effect._case is not None:
        changes = next(case.changes for case in cases_of(models, question) if case.label == effect._case)
    return replace(effect, _changes=changes, _asked=question, _fits=models.fits, _market=models.market)


def _answer_under(name: str, models: Models, posed: Posed, builder: EffectBuilder) -> None:
    answers: dict[str, Answer] = {}
    histories: list[forecast.History] = []
    has_latent_draws = False
    for segment, found in models.solve(name, posed):
        prefix = f"Segment {segment}: " if len(models.market.segments) > 1 else ""
        if isinstance(found, Refusal):
            builder.say(name, [(found.kind, prefix + found.text)])
            continue
        answers[segment] = laws.of_the_demand(found.answer, found.contrast)
        systems = found.contrast.before.market.systems
        for merger in found.contrast.mergers:
            builder.mergers.setdefault(tuple(merger), set()).update(set(merger) & set(systems))
        histories.append(forecast.history(models.market.segments[segment], found.contrast))
        has_latent_draws |= found.contrast.before.demand.has_latent_draws
        tables, said = _of_a_segment(found._replace(answer=answers[segment]), name, histories[-1], posed.question)
        builder.add(tables)
        builder.say(name, [(kind, prefix + text) for kind, text in said])
    if len(posed.segments) > 1 and answers:
        periods = sorted({posed.segments[segment].market.periods[0] for segment in answers})
        total = totals.total(answers, [segment for segment in posed.segments if segment not in answers])
        total = laws.of_the_numbers(totals.touched_areas(total, answers), models.fits[name].profile, has_latent_draws)
        tables = tables_of(total, model=name, period=", ".join(periods), segment="")
        tables["scenarios"] = forecast.with_forecasts(tables["scenarios"], forecast.summed(histories))
        builder.add({totals.TABLES[table]: rows for table, rows in tables.items()})
        said = total.messages()
        if len(periods) > 1:
            said.insert(
                0, ("warning", f"It adds up each segment's last period: {listing(periods)}. Set period for one.")
            )
        builder.say(name, [(kind, f"{totals.PREFIX}{text}") for kind, text in said])


def _of_a_segment(
    solved: Solved, name: str, history: forecast.History, question: Question
) -> tuple[dict[str, pd.DataFrame], list[tuple[str, str]]]:
    """One model's tables in one segment, and its messages, each with its kind."""
    solver, requests, contrast, found = solved
    found = laws.of_the_numbers(found, solver.fit.profile, contrast.before.demand.has_latent_draws)
    labels = {"model": name, "period": solver.market.periods[0], "segment": solver.market.segment}
    tables = tables_of(found, **labels)
    if "scenarios" in tables:
        tables["scenarios"] = forecast.with_forecasts(tables["scenarios"], history)
    if len(solvers := _solvers(contrast)):
        tables["solvers"] = solvers.assign(**labels)
    notes = [*conventions(solver.edit(solver.fit), contrast), *forecast.notes(history)]
    if question.one_by_one and solver.changes:
        if solver.mergers is not None and solver.fit.response and solver.fit.response.links_segments:
            notes.append("It solves all the segments together, so it gives no path for one_by_one.")
        else:
            tables["paths"] = path(solver, requests, contrast, question.one_by_one).assign(**labels)
    return tables, [*found.messages(), *(("note", text) for text in notes)]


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
