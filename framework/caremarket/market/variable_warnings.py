"""Warnings about a variable's values, which are given only where a model uses it."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from caremarket.errors import listing
from caremarket.formula.syntax import quote
from caremarket.ingest.ids import twins
from caremarket.ingest.table import ID_ROLES
from caremarket.market.market import Market

_LOW_CODES = r"-([6-9])\1*|-9+[0-8]"
_HIGH_CODES = r"99+|99+[78]|888+"
_DATE = r"\d{4}-\d\d-\d\d.*|\d\d?/\d\d?/\d{2,4}"


def variable_warnings(market: Market, variables: Collection[str], terms: Collection[str]) -> Iterator[str]:
    """`variables` are all that a model reads, and `terms` those that stand bare in its formulas."""
    data = market._data
    tables = {"patients": data.patients, "facilities": market._facilities, "areas": data.areas, "pairs": market._pairs}
    bare = {market.canonical(name) for name in terms}
    for name in sorted(market.expand(variables)):
        home = next((kind for kind, table in tables.items() if table is not None and name in table), None)
        table = tables.get(home or "")
        if table is None or name in (*ID_ROLES, "lat", "lon", "count"):
            continue
        values = table[name].dropna().unique()
        if pd.api.types.is_numeric_dtype(table[name]):
            yield from _of_numbers(name, np.sort(values), home or "", name in bare, data.codes.get(name, {}))
        else:
            yield from _of_labels(name, sorted(map(str, values)), name in bare, name in data.codes)


def _of_numbers(name: str, values: np.ndarray, home: str, is_bare: bool, codes: dict[str, float]) -> Iterator[str]:
    if found := _missing_codes(values):
        yield (
            f"'{name}' has the value {listing(found)}, far from the rest, which often stands for missing. If it does, "
            f"set missing = {{ {name} = [{', '.join(found)}] }} under [{home}]."
        )
    labels = [label for label, code in codes.items() if label != f"{code:g}"]
    if is_bare and labels and len(values) > 2:
        yield (
            f"'{name}' has labels such as '{labels[0]}', and enters as its numeric codes. If it is a category, write "
            f"C({quote(name)})."
        )


def _missing_codes(values: np.ndarray) -> list[str]:
    """Values such as -9, -99 or 999 at either end, with a clear gap to the rest."""
    ends = {value: f"{value:.10g}" for value in [*values[:4], *values[-3:]]}
    low = [value for value, text in ends.items() if re.fullmatch(_LOW_CODES, text)]
    high = [value for value, text in ends.items() if re.fullmatch(_HIGH_CODES, text)]
    rest = values[~np.isin(values, low + high)]
    if not len(rest):
        return []
    found = [value for value in low if rest[0] >= 0 or value < 3 * rest[0]]
    found += [value for value in high if value > 2 * rest[-1]]
    return [ends[value] for value in found]


def _of_labels(name: str, labels: list[str], is_bare: bool, has_codes: bool) -> Iterator[str]:
    if groups := twins(labels):
        example = " and ".join(map(repr, groups[0][:2]))
        yield f"'{name}' has {example}, which count as different values. If they are the same, spell them alike."
    if not is_bare or len(labels) < 3:
        return
    if has_codes or all(re.fullmatch(r"[-+]?[\d.]+", label) for label in labels):
        yield (
            f"'{name}' enters as a category, with levels such as {listing(map(repr, labels), 3)}. Write "
            f"C({quote(name)}) if that is meant, or I(1 * {quote(name)}) to use its numbers."
        )
    elif all(re.fullmatch(_DATE, label) for label in labels):
        yield f"'{name}' holds dates, and enters as a category. Write C({quote(name)}) if that is meant."
