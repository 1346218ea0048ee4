"""What `caremarket.simulate` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from caremarket.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from caremarket.counterfactual.changes.change import Change
    from caremarket.counterfactual.scenario import Question
    from caremarket.estimation.fit import Fit
    from caremarket.market.market import Market

_CHANGE = ["baseline", "value", "change", "lower", "upper"]
_ESTIMATE = ["estimate", "lower", "upper"]
COLUMNS = {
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
    "solvers": ["model", "state", "solver", "converged", "residual", "iterations", "period", "segment"],
}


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
    _asked: Question | None = field(default=None, compare=False)
    _fits: Mapping[str, Fit] = field(default_factory=dict, compare=False)
    _market: Market | None = field(default=None, compare=False)

    def tidy(self, table: str = "scenarios") -> pd.DataFrame:
        """A copy of "scenarios", "diversions", "elasticities", "areas", "groups", "paths", "sweep" or "solvers"."""
        if table not in self.tables:
            raise InputError(f"There is no table '{table}'. {suggest(table, self.tables)}")
        return self.tables[table].copy()

    def _totals(self) -> pd.DataFrame:
        table = self.tables["scenarios"]
        table = table[table["facility"] == ""].drop(columns=["facility", "forecast_lower", "forecast_upper"])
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
