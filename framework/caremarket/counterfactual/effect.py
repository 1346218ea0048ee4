"""What `caremarket.simulate` returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from caremarket.errors import InputError, suggest
from caremarket.estimation.tables import stack

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from caremarket.counterfactual.changes.change import Change
    from caremarket.counterfactual.scenario import Question
    from caremarket.estimation.fit import Fit
    from caremarket.market.market import Market

_CHANGE = ["baseline", "value", "change", "lower", "upper"]
_ESTIMATE = ["estimate", "lower", "upper"]
_NUMBERS = {
    "scenarios": ["model", "metric", "facility", "period", *_CHANGE, "segment", "forecast_lower", "forecast_upper"],
    "diversions": ["model", "level", "source", "target", *_ESTIMATE, "segment"],
    "elasticities": ["model", "variable", "source", "target", "period", *_ESTIMATE, "segment"],
    "areas": ["model", "metric", "area", "period", *_CHANGE, "segment"],
    "groups": ["model", "by", "group", "metric", "facility", "period", *_CHANGE, "segment"],
    "paths": ["model", "step", "facility", "share_changed", "metric", *_CHANGE[:3], "period", "segment"],
    "sweep": [
        "model",
        "over",
        "case",
        "metric",
        *_CHANGE,
        "rank",
        "gap_to_best",
        "gap_lower",
        "gap_upper",
        "period",
        "segment",
    ],
}
COLUMNS = {name: [*columns, "bound", "caveat"] for name, columns in _NUMBERS.items()}
COLUMNS["solvers"] = ["model", "state", "solver", "converged", "residual", "iterations", "period", "segment"]
TOTALS = {
    "totals": "scenarios",
    "total_diversions": "diversions",
    "total_areas": "areas",
    "total_groups": "groups",
    "total_sweep": "sweep",
}
"""The tables of the sum over segments, each with the table whose columns it has."""
COLUMNS |= {name: COLUMNS[table] for name, table in TOTALS.items()}


@dataclass(frozen=True)
class Message:
    """Something that a reader should know of one model's answer.

    `kind` is "note", "warning", "unanswered" (the model cannot answer the scenario) or "failed".
    """

    model: str
    kind: str
    text: str


@dataclass(frozen=True)
class Effect:
    """What a scenario does under each model.

    Attributes
    ----------
    tables
        By name; `tidy` gives a copy of one.
    messages
        Warnings and notes, and the reasons of the models that gave no answer.
    """

    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    messages: tuple[Message, ...] = ()
    _changes: Sequence[Change] = field(default=(), compare=False)
    """Those that the tables are of."""
    _case: str | None = field(default=None, compare=False)
    """The case of the sweep that the tables are of, if they are of one."""
    _mergers: tuple[frozenset[str], ...] = field(default=(), compare=False)
    """For each merger, those of its parties that are whole systems."""
    _asked: Question | None = field(default=None, compare=False)
    _fits: Mapping[str, Fit] = field(default_factory=dict, compare=False)
    _market: Market | None = field(default=None, compare=False)

    def tidy(self, table: str = "scenarios") -> pd.DataFrame:
        """A copy of "scenarios", "diversions", "elasticities", "areas", "groups", "paths", "sweep" or "solvers".

        The sum over segments is in "totals", "total_diversions", "total_areas", "total_groups" and "total_sweep".
        """
        if table not in self.tables:
            raise InputError(f"There is no table '{table}'. {suggest(table, self.tables)}")
        return self.tables[table].copy()

    def _totals(self) -> pd.DataFrame:
        table = self.tables["scenarios"]
        if len(self.tables.get("totals", ())):
            table = pd.concat([self.tables["totals"].assign(segment="(all)"), table])
        table = table[table["facility"] == ""].drop(columns=["facility", "forecast_lower", "forecast_upper", "caveat"])
        return table.loc[:, (table != "").any()]

    def summary(self) -> str:
        """The market-wide rows and the messages, as text."""
        totals = self._totals().to_string(index=False, float_format="{:,.4g}".format) if len(self._totals()) else ""
        return "\n".join(filter(None, [totals, *(f"{m.model} ({m.kind}): {m.text}" for m in self.messages)]))

    __repr__ = summary

    def plot(self) -> Figure:
        """The figure of the scenario's brief: a map of who is affected, beside the facilities that change most."""
        from caremarket.report.notebook import effect_figure

        return effect_figure(self)

    def _repr_html_(self) -> str:
        from caremarket.report.notebook import effect_html

        return effect_html(self)


@dataclass
class EffectBuilder:
    """Gathers the rows and the messages of an Effect."""

    rows: dict[str, list[pd.DataFrame]] = field(default_factory=lambda: {name: [] for name in COLUMNS})
    messages: list[Message] = field(default_factory=list)
    mergers: dict[tuple[str, ...], set[str]] = field(default_factory=dict)
    """By the names of each merger's parties, those that are whole systems."""

    def add(self, tables: Mapping[str, pd.DataFrame]) -> None:
        for name, table in tables.items():
            self.rows.setdefault(name, []).append(table)

    def say(self, model: str, said: Iterable[tuple[str, str]]) -> None:
        """`said` has each message's kind and text."""
        self.messages += [Message(model, kind, text) for kind, text in said]

    def effect(self) -> Effect:
        tables = {name: stack(frames, COLUMNS.get(name, ["model"])) for name, frames in self.rows.items()}
        for name in tables.keys() - COLUMNS.keys():  # a plugin's own table keeps its columns, unless it has caveats
            if "caveat" in tables[name] and not tables[name]["caveat"].any():
                tables[name] = tables[name].drop(columns=["bound", "caveat"], errors="ignore")
        return Effect(
            tables, tuple(dict.fromkeys(self.messages)), _mergers=tuple(map(frozenset, self.mergers.values()))
        )
