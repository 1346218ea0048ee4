"""A scenario as the engine is asked it: its changes in each segment, and the metrics that it wants."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.metrics.metric import Metric
from caremarket.counterfactual.search.sweep import Sweep
from caremarket.counterfactual.states.groups import level_of
from caremarket.errors import InputError, suggest
from caremarket.formula.syntax import names_in
from caremarket.market.market import Market
from caremarket.registry import registry


@dataclass(frozen=True)
class Question:
    """The arguments of `caremarket.simulate`, and the keys of a scenario in a study."""

    changes: Sequence[Change] = ()
    period: str | None = None
    metrics: Sequence[str] = ()
    by: Sequence[str] = ()
    draws: int | None = None
    one_by_one: str | None = None
    sweep: Sweep | None = None
    label: str = "Scenario"
    only: str | None = None
    """The one metric that is wanted, if the others are not."""


class Request(NamedTuple):
    """A metric with its arguments."""

    metric: Metric
    arguments: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return f"{self.metric.name}({', '.join(self.arguments)})" if self.arguments else self.metric.name

    def may_yield(self, metric: str) -> bool:
        """Whether it could be the source of a row with this name."""
        declared = {self.metric.name, *(quantity.name for quantity in self.metric.quantities)}
        return not self.metric.quantities or metric.partition("(")[0] in declared

    def expressions(self) -> tuple[str, ...]:
        """Those by which patients must be told apart before it is measured."""
        if self.metric.takes == "expressions":
            return () if self.metric._averages_argument else self.arguments
        return ()

    def variables(self) -> frozenset[str]:
        if self.metric.takes == "variable":
            return frozenset(self.arguments)
        return frozenset().union(*map(names_in, self.arguments))


class Segment(NamedTuple):
    """One segment's market in the scenario's period, and the changes that concern it.

    `before` also has all the models' candidates, and placeholders for their inputs. `after` has the changes that need
    no model to be applied.
    """

    market: Market
    changes: list[Change]
    before: Market
    after: Market


def by_segment(
    market: Market, question: Question, inputs: Collection[str], prepare: Callable[[Market], Market]
) -> dict[str, Segment]:
    """The changes that concern each segment that has the period. Raises an InputError for one that cannot be applied.

    `inputs` are variables that some model will add, and `prepare` adds the facilities that some model will.
    """
    having = {name: part for name, part in market.segments.items() if question.period in (None, *part.periods)}
    placeholders = dict.fromkeys(inputs, 0.0)
    markets = {name: part.period(question.period) for name, part in (having or market.segments).items()}
    before = {name: prepare(part.with_facilities(**placeholders) if inputs else part) for name, part in markets.items()}
    parts = dict(before)
    known: set[str] = set()
    found: dict[str, list[Change]] = {name: [] for name in parts}
    for change in question.changes:
        if not isinstance(change, Change):
            raise InputError(f"{change!r} is not a change. Use Close, Open, Clone, Set, Shift, Scale or Merge.")
        known |= {label for part in parts.values() for label in (*part.facility_ids, *part.systems)}
        if len(parts) > 1 and (unknown := [label for label in change.ids_named() if label not in known]):
            raise InputError(f"unknown facility or system '{unknown[0]}'. {suggest(unknown[0], known)}")
        if change.variables_read() & set(inputs):
            for changes in found.values():
                changes.append(change)  # whom it picks is known only once the input is estimated
            continue
        own = {name: change.within(part) if len(parts) > 1 else change for name, part in parts.items()}
        if not any(own.values()):
            raise InputError(f"'{change.describe()}' concerns no segment. Check its facilities and its segment.")
        for name, part_change in own.items():
            if part_change is not None:
                parts[name] = part_change.apply(parts[name])
                found[name].append(part_change)
    return {name: Segment(markets[name], found[name], before[name], parts[name]) for name in parts}


def check_question(question: Question, market: Market) -> list[Request]:
    """The metrics to measure. Raises an InputError if they, or the groups, do not suit the market."""
    for by in question.by:
        level_of(by, market)
    return requested_metrics(question.metrics, market)


def requested_metrics(texts: Iterable[str], market: Market) -> list[Request]:
    """The metrics of every scenario, and then those in `texts`, such as "elasticity(wait)"."""
    metrics: Iterable[Metric] = registry().items("metrics").values()
    wanted = [Request(metric) for metric in metrics if not metric.argument]
    for text in dict.fromkeys(texts):
        parts = re.fullmatch(r"\s*(\w+)\s*(?:\(\s*(.*?)\s*\))?\s*", text)
        metric = registry().get("metrics", parts[1] if parts else text)
        if metric.argument:
            wanted.append(Request(metric, _arguments(metric, (parts[2] if parts else None) or "", market)))
    return wanted


def _arguments(metric: Metric, text: str, market: Market) -> tuple[str, ...]:
    example = {"variable": "distance", "number": "30", "expressions": "..."}[metric.takes]
    if not text:
        kind = "an argument" if metric.takes == "expressions" else f"a {metric.takes}"
        raise InputError(f'the metric {metric.name} needs {kind}, as in "{metric.name}({example})".')
    if metric.takes == "variable":
        market.level(text)
        return (market.canonical(text),)
    if metric.takes == "number":
        if not re.fullmatch(r"\d+\.?\d*|\.\d+", text):
            raise InputError(f'the metric {metric.name} takes a number, as in "{metric.name}({example})".')
        return (text,)
    arguments = _split(text)
    for name in sorted(frozenset().union(*map(names_in, arguments))):
        market.level(name)
    return arguments


def _split(text: str) -> tuple[str, ...]:
    """The parts between the commas that are outside all brackets and quotes."""
    parts = [""]
    depth = 0
    for piece in re.findall(r"""'[^']*'|"[^"]*"|`[^`]*`|.""", text):
        depth += {"(": 1, ")": -1}.get(piece, 0)
        if piece == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return tuple(part.strip() for part in parts)
