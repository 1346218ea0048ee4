"""Applying a scenario's changes to a market, and the metrics that it asks for."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from caremarket.counterfactual.change import Change
from caremarket.counterfactual.changes import Close, Merge
from caremarket.counterfactual.measure import Metric
from caremarket.errors import InputError, suggest
from caremarket.formula.syntax import names_in
from caremarket.market.market import Market
from caremarket.registry import registry


@dataclass(frozen=True)
class Edit:
    before: Market
    after: Market
    mergers: tuple[dict[str, np.ndarray], ...]

    @staticmethod
    def of(market: Market, changes: Sequence[Change]) -> Edit:
        after, mergers = market, []
        for change in changes:
            if isinstance(change, Merge):
                mergers.append({party: set(after.facility_ids[mask]) for party, mask in change.members(after).items()})
            after = change.apply(after)
        masks = tuple({party: after.mask(ids) for party, ids in parties.items()} for parties in mergers)
        return Edit(market, after, masks)


def by_segment(
    market: Market,
    changes: Sequence[Change],
    period: str | None,
    inputs: Iterable[str],
    prepare: Callable[[Market], Market],
) -> dict[str, list[Change]]:
    """The changes that concern each segment that has the period. Raises an InputError for one that cannot be applied.

    `inputs` are variables that some model will add, and `prepare` adds the facilities that some model will.
    """
    parts = {name: part for name, part in market.segments.items() if period in (None, *part.periods)}
    blank = dict.fromkeys(inputs, 0.0)
    parts = {
        name: prepare(part.period(period).with_facilities(**blank)) for name, part in (parts or market.segments).items()
    }
    known = {label for part in parts.values() for label in (*part.facility_ids, *part.systems)}
    found: dict[str, list[Change]] = {name: [] for name in parts}
    for change in changes:
        if not isinstance(change, Change):
            raise InputError(f"{change!r} is not a change. Use Close, Open, Clone, Set, Shift, Scale or Merge.")
        if names_in(getattr(change, "where", None) or "0") & set(inputs):
            for name in parts:
                found[name].append(change)  # whom it picks is known only once the input is estimated
            continue
        own = {name: change.within(part) if len(parts) > 1 else change for name, part in parts.items()}
        named = change.only if isinstance(change, Close) else change.parties if isinstance(change, Merge) else ()
        if len(parts) > 1 and (unknown := [label for label in named if label not in known]):
            raise InputError(f"unknown facility or system '{unknown[0]}'. {suggest(unknown[0], known)}")
        if not any(own.values()):
            raise InputError(f"'{change.describe()}' concerns no segment. Check its facilities.")
        for name, part_change in own.items():
            if part_change is not None:
                parts[name] = part_change.apply(parts[name])
                known |= {*parts[name].facility_ids, *parts[name].systems}
                found[name].append(part_change)
    return found


def requested_metrics(names: Iterable[str], market: Market) -> list[tuple[Metric, tuple[str, ...]]]:
    """The metrics of every scenario, and then those in `names`, such as "elasticity(wait)"."""
    metrics = registry().items("metrics")
    wanted: list[tuple[Metric, tuple[str, ...]]] = [(metric, ()) for metric in metrics.values() if not metric.argument]
    for text in dict.fromkeys(names):
        parts = re.fullmatch(r"\s*(\w+)\s*(?:\(\s*(.+?)\s*\))?\s*", text)
        metric = registry().get("metrics", parts[1] if parts else text)
        if metric.argument:
            if not parts or not parts[2]:
                raise InputError(f'the metric {metric.name} needs a variable, as in "{metric.name}(distance)".')
            market.level(parts[2])
            wanted.append((metric, (market.canonical(parts[2]),)))
    return wanted
