"""`caremarket.simulate`: a scenario under each model. The engine knows components, and no estimator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from caremarket.counterfactual.change import Change
from caremarket.counterfactual.scenario import by_segment, requested_metrics
from caremarket.counterfactual.solver import Solver
from caremarket.counterfactual.state import Contrast
from caremarket.counterfactual.steps import path
from caremarket.errors import CannotAnswer, CaremarketError, InputError, suggest
from caremarket.estimation.fit import Fit
from caremarket.estimation.labels import stack
from caremarket.formula.syntax import names_in
from caremarket.market.market import Market
from caremarket.options import as_id

COLUMNS = {
    "scenarios": ["model", "metric", "facility", "period", "baseline", "value", "change", "lower", "upper", "segment"],
    "diversions": ["model", "level", "source", "target", "estimate", "lower", "upper", "segment"],
    "elasticities": ["model", "variable", "source", "target", "period", "estimate", "lower", "upper", "segment"],
    "areas": ["model", "metric", "area", "period", "baseline", "value", "change", "lower", "upper", "segment"],
    "paths": [
        "model",
        "step",
        "facility",
        "share_changed",
        "metric",
        "baseline",
        "value",
        "change",
        "period",
        "segment",
    ],
    "solvers": ["model", "state", "solver", "converged", "residual", "iterations", "period", "segment"],
}


@dataclass(frozen=True)
class Message:
    """`kind` is "note", "warning", "unanswered" (the model cannot answer the scenario) or "failed"."""

    model: str
    kind: str
    text: str


@dataclass(frozen=True)
class Effect:
    """What a scenario does under each model."""

    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    messages: tuple[Message, ...] = ()

    def tidy(self, table: str = "scenarios") -> pd.DataFrame:
        """A copy of "scenarios", "diversions", "elasticities", "areas", "paths" or "solvers"."""
        if table not in self.tables:
            raise InputError(f"There is no table '{table}'. {suggest(table, self.tables)}")
        return self.tables[table].copy()

    def _totals(self) -> pd.DataFrame:
        table = self.tables["scenarios"]
        table = table[table["facility"] == ""].drop(columns="facility")
        return table.loc[:, (table != "").any()]

    def summary(self) -> str:
        totals = self._totals().to_string(index=False, float_format="{:,.4g}".format) if len(self._totals()) else ""
        return "\n".join(filter(None, [totals, *(f"{m.model} ({m.kind}): {m.text}" for m in self.messages)]))

    __repr__ = summary


def named_fits(fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> dict[str, Fit]:
    given = [fits] if isinstance(fits, Fit) else list(fits.values() if isinstance(fits, Mapping) else fits)
    if strays := [fit for fit in given if not isinstance(fit, Fit)]:
        raise InputError(f"{strays[0]!r} is not a Fit. Pass what caremarket.fit returned.")
    if isinstance(fits, Mapping):
        return dict(fits)
    named: dict[str, Fit] = {}
    for fit in given:
        base = fit.name or "model"
        named[base if base not in named else f"{base}_{len(named) + 1}"] = fit
    return named


def simulate(
    market: Market,
    changes: Sequence[Change],
    using: Fit | Sequence[Fit] | Mapping[str, Fit],
    *,
    period: str | int | None = None,
    metrics: Sequence[str] = (),
    draws: int | None = None,
    one_by_one: str | None = None,
) -> Effect:
    """Apply the changes in order, solve the market with and without them, and measure the difference.

    Each Demand or Response in `using` answers for itself, and each Quality adds its expected adverse outcomes to every
    answer. `period` defaults to the last. `metrics` adds those that take a variable, such as "elasticity(wait)".
    `draws` sets the parameter draws of the intervals. `one_by_one` is an expression: the last change is then also
    made to one facility after another, in its ascending order. If no model answers, the first one's reason is raised.
    """
    fits = named_fits(using)
    models = {name: fit for name, fit in fits.items() if {"Demand", "Response"} & set(fit.offers)}
    if not models:
        raise InputError(
            "No model in `using` offers a Demand or a Response, so nothing says where patients go. Add one."
        )
    qualities = {name: fit for name, fit in fits.items() if "Quality" in fit.offers}
    changes = [changes] if isinstance(changes, Change) else changes
    effect, errors = answer(market, changes, models, qualities, as_id(period), metrics, draws, one_by_one, "Scenario")
    if errors and effect.tables["scenarios"].empty:
        raise type(errors[0])(
            " ".join(f"{m.model}: {m.text}" for m in effect.messages if m.kind in ("unanswered", "failed"))
        )
    return effect


def answer(
    market: Market,
    changes: Sequence[Change],
    models: Mapping[str, Fit],
    qualities: Mapping[str, Fit],
    period: str | None,
    metrics: Sequence[str],
    draws: int | None,
    one_by_one: str | None,
    label: str,
    explain: Callable[[Exception], str] | None = None,
) -> tuple[Effect, list[Exception]]:
    """The scenario's effect, and the errors of the models that gave none. With `explain`, even a bug is one of them."""
    inputs = {name for fit in models.values() for part in fit.parts() for name in part.inputs}
    rows: dict[str, list[pd.DataFrame]] = {name: [] for name in COLUMNS}
    messages: list[Message] = []
    errors: list[Exception] = []

    def with_all_candidates(part: Market) -> Market:
        for fit in (one for model in models.values() for one in model.parts()):
            part = fit.response.prepare(part) if fit.response and fit.segment == part.segment else part
        return part

    for segment, own in by_segment(market, changes, period, inputs, with_all_candidates).items():
        part = market.segments[segment].period(period)
        asked = requested_metrics(metrics, part.with_facilities(**dict.fromkeys(inputs, 0.0)))
        fitted = {
            name: p
            for name, fit in {**qualities, **models}.items()
            for p in fit.parts()
            if p.segment == segment and not p.segments
        }
        risks = {name: quality for name in qualities if name in fitted and (quality := fitted[name].quality)}
        for name in models:
            said: list[tuple[str, str]] = []
            try:
                if name not in fitted:
                    raise CannotAnswer("it was not fitted on this segment")
                if any(variable not in fitted[name].inputs for variable in inputs & _named(own)):
                    raise CannotAnswer(f"it never used '{min(inputs & _named(own))}'")
                usable = [m for m in asked if not (inputs - set(fitted[name].inputs)) & set(m[1])]
                solver = Solver(part, own, fitted[name], usable, risks)
                tables, contrast = solver.run(draws, f"{label}, {name}")
                tables["solvers"] = [_solvers(contrast)]
                if one_by_one and own:
                    tables["paths"] = [path(solver, contrast, one_by_one)]
                for table, frames in tables.items():
                    rows.setdefault(table, []).extend(
                        f.assign(model=name, period=part.periods[0], segment=segment) for f in frames
                    )
                doubtful = [other for other in (name, *risks) if not fitted[other].converged]
                said += [
                    ("warning", f"{other} did not converge, so these numbers may be wrong.")
                    for other in dict.fromkeys(doubtful)
                ]
                said += [("warning", text) for text in solver.warnings] + [("note", text) for text in contrast.notes]
            except CannotAnswer as error:
                said, errors = [("unanswered", f"It cannot answer this scenario: {error}.")], [*errors, error]
            except Exception as error:
                if explain is None and not isinstance(error, CaremarketError):
                    raise
                said, errors = [("failed", (explain or str)(error))], [*errors, error]
            prefix = f"Segment {segment}: " if len(market.segments) > 1 else ""
            messages += [Message(name, kind, prefix + text) for kind, text in dict.fromkeys(said)]
    return Effect(
        {name: stack(frames, COLUMNS.get(name, ["model"])) for name, frames in rows.items()}, tuple(messages)
    ), errors


def _named(changes: Sequence[Change]) -> set[str]:
    return {name for c in changes for name in (*getattr(c, "values", ()), *names_in(getattr(c, "where", None) or "0"))}


def _solvers(contrast: Contrast) -> pd.DataFrame:
    return pd.DataFrame(
        {"state": when, "solver": kind, "converged": s.converged, "residual": s.residual, "iterations": s.iterations}
        for when, state in (("baseline", contrast.before), ("scenario", contrast.after))
        for kind, s in (
            ("demand", state.prediction.solution),
            ("response", state.equilibrium and state.equilibrium.solution),
        )
        if s
    )
