"""Matching ids that lost their leading zeros or gained ".0" in one of the tables."""

from __future__ import annotations

import re

import pandas as pd

from caremarket.errors import InputError, listing
from caremarket.market.keys import as_ids
from caremarket.market.table import Loaded


def _as_number(label: str) -> str | None:
    match = re.fullmatch(r"0*(\d+?)(?:[.,]0+)?", label)
    return match[1] if match else None


def match_ids(role: str, tables: list[Loaded]) -> list[str]:
    """Give each id one spelling across `tables`, of which the first is the list to match against. Returns notes."""
    tables = [table for table in tables if role in table.frame]
    if len(tables) < 2:
        return []
    known = set(tables[0].frame[role].cat.categories)
    by_number: dict[str | None, list[str]] = {}
    notes: list[str] = []
    best: dict[str, str] = {}
    for table in tables[1:]:
        own = set(table.frame[role].cat.categories)
        if own <= known:
            continue
        if not by_number:
            for label in sorted(known):
                by_number.setdefault(_as_number(label), []).append(label)
            by_number[None] = []
        matched = {label: found for label in sorted(own - known) if (found := by_number.get(_as_number(label)))}
        for label, found in matched.items():
            if len(found) > 1:
                raise InputError(
                    f"{table.source}: the {role} '{label}' could be {' or '.join(map(repr, found))} of "
                    f"{tables[0].source}. Spell it as it is spelled there."
                )
            padded = label.isdigit() and (len(label) > len(found[0]) or not found[0].isdigit())
            if padded and found[0] not in own:
                best[found[0]] = label
        if matched:
            _respell(table, role, {label: found[0] for label, found in matched.items()})
            examples = listing((f"'{label}' as '{found[0]}'" for label, found in matched.items()), 2)
            notes.append(
                f"{table.source}: {len(matched):,} {role} id(s) match {tables[0].source} only apart from leading zeros "
                f'or ".0", and were matched so ({examples}).'
            )
    if best:
        for table in tables:
            _respell(table, role, best)
    return notes


def _respell(table: Loaded, role: str, spelling: dict[str, str]) -> None:
    ids = table.frame[role].cat
    respelled = as_ids(pd.Series([*(spelling.get(label, label) for label in ids.categories), None], dtype=object))
    table.frame[role] = respelled.take(ids.codes.to_numpy())
