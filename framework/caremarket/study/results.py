"""Everything that a run found."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from caremarket.compare.comparison import Comparison
from caremarket.counterfactual.effect import COLUMNS, Effect, Message
from caremarket.errors import InputError, suggest
from caremarket.estimation.fit import Fit
from caremarket.estimation.tables import ESTIMATES, FACILITIES, stack
from caremarket.market.accessors import data_of
from caremarket.market.market import Market
from caremarket.study.boundaries import Boundaries
from caremarket.study.descriptives import descriptives
from caremarket.study.masking import Mask
from caremarket.study.spec import Study

CORE_TABLES = ("estimates", "facilities", "diagnostics", "scenarios", "diversions", "sample")


@dataclass(frozen=True)
class Results:
    """`failures` maps each model that has no fit to the reason. `reused` lists the fits that an earlier run saved."""

    study: Study
    market: Market
    fits: dict[str, Fit] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    effects: dict[str, Effect] = field(default_factory=dict)
    comparison: Comparison = field(default_factory=Comparison)
    truth: pd.DataFrame | None = None
    reused: tuple[str, ...] = ()
    boundaries: Boundaries = field(default_factory=dict)

    @property
    def suppress_below(self) -> float | None:
        """The count under which the study masks numbers of patients, if it does."""
        return self.study.settings.suppress_below

    @cached_property
    def mask(self) -> Mask:
        volumes = [effect.tables["scenarios"].query("metric == 'volume'") for effect in self.effects.values()]
        closed = {facility for rows in volumes for facility in rows["facility"][rows["value"] == 0]}
        return Mask(self.market, self.suppress_below, closed, self.fits)

    def scenario_messages(self, name: str) -> list[Message]:
        """A model that cannot answer is a failure only where the scenario named it."""
        required = self.study.scenarios[name][0].models or ()
        return [
            Message(m.model, "failed", m.text) if m.kind == "unanswered" and m.model in required else m
            for m in self.effects[name].messages
        ]

    def grouped_messages(self, name: str) -> dict[tuple[str, str], list[str]]:
        """Each kind and text of a scenario's messages, with the models that said it."""
        said: dict[tuple[str, str], list[str]] = {}
        for message in self.scenario_messages(name):
            said.setdefault((message.kind, message.text), []).append(message.model)
        return said

    @property
    def problems(self) -> list[str]:
        """What failed or did not converge."""
        found = [f"Model {name} failed: {reason}" for name, reason in self.failures.items()]
        found += [f"Model {name} did not converge." for name, fit in self.fits.items() if not fit.converged]
        for name in self.effects:
            found += [
                f"Scenario {name} failed under {m.model}: {m.text}"
                for m in self.scenario_messages(name)
                if m.kind == "failed"
            ]
        return found

    @property
    def status(self) -> int:
        """The command's exit status: 0, or 1 if there are problems."""
        return int(bool(self.problems))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables as they are shared, with small counts masked."""
        pieces: dict[str, list[pd.DataFrame]] = {name: [] for name in CORE_TABLES}
        for name, fit in self.fits.items():
            own = dict.fromkeys(table for part in fit.parts() for table in part.tables)
            for table in ("estimates", "facilities", "diagnostics", *own):
                pieces.setdefault(table, []).append(fit.tidy(table).assign(model=name))
        pieces["diagnostics"] += [
            pd.DataFrame([{"model": name, "name": "converged", "value": 0.0, "segment": ""}]) for name in self.failures
        ]
        for name, effect in self.effects.items():
            for table, frame in effect.tables.items():
                pieces.setdefault(table, []).append(frame.assign(scenario=name))
        for table, frame in self.comparison.tables.items():
            pieces.setdefault(table, []).append(frame)
        pieces["sample"] = [sample_table(self.market)]
        first = {
            **{name: ["scenario", *columns] for name, columns in COLUMNS.items()},
            "estimates": ["model", *ESTIMATES, "segment"],
            "facilities": ["model", *FACILITIES, "segment"],
            "diagnostics": ["model", "name", "value", "segment"],
        }
        tables = {}
        for name, frames in pieces.items():
            leading = [key for key in ("scenario", "model") if any(key in frame for frame in frames)]
            table = stack(frames, first.get(name, leading))
            if len(table) or name in CORE_TABLES:
                tables[name] = table
        tables = self.mask.tables(tables)
        variables = {variable for fit in self.fits.values() if fit.profile for variable in fit.profile.variables}
        if len(statistics := descriptives(self.market, variables, self.mask)):
            tables["descriptives"] = statistics
        return tables if self.truth is None else _with_truth(tables, self.truth)

    def tidy(self, table: str = "estimates") -> pd.DataFrame:
        """A copy of one of the result tables."""
        if table not in self.tables:
            raise InputError(f"There is no table '{table}'. {suggest(table, self.tables)}")
        return self.tables[table].copy()

    def __repr__(self) -> str:
        return f"<Results: {len(self.fits)} models, {len(self.effects)} scenarios, {len(self.problems)} problems>"


def _with_truth(tables: dict[str, pd.DataFrame], truth: pd.DataFrame) -> dict[str, pd.DataFrame]:
    is_outcome = truth["scenario"] != "" if "scenario" in truth else pd.Series(False, truth.index)
    parameters = truth.loc[~is_outcome, ["model", "block", "term", "truth"]]
    known = {
        "estimates": parameters,
        "facilities": parameters.rename(columns={"block": "quantity", "term": "facility"}),
    }
    if is_outcome.any():
        outcomes = truth.loc[is_outcome, ["scenario", "block", "term", "truth"]]
        known["scenarios"] = outcomes.rename(columns={"block": "metric", "term": "facility"})
    return tables | {name: tables[name].merge(rows, how="left", on=list(rows)[:-1]) for name, rows in known.items()}


def sample_table(market: Market) -> pd.DataFrame:
    """The admissions in the sample, those who chose the outside option, and those who left, by cause."""
    rows = []
    for segment, part in market.segments.items():
        data = data_of(part)
        outside = data.patients["count"].to_numpy()[data.chosen < 0].sum()
        groups = [("admissions in the sample", part.volumes.sum(), "")]
        if outside:
            groups.append(("chose the outside option", outside, ""))
        groups += [
            (
                row["cause"] if "counted" in row["cause"] else f"left out: {row['cause']}",
                row["patients"],
                row["examples"],
            )
            for row in data.left_out
        ]
        rows += [
            {"group": group, "observed_patients": count, "examples": ids, "segment": segment}
            for group, count, ids in groups
        ]
    return pd.DataFrame(rows)
