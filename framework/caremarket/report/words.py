"""Numbers and names as a reader wants them."""

from __future__ import annotations

import math
from collections.abc import Iterable

from caremarket.quantity import Quantity

CAVEAT_MARK = "†"
_BOUND_SIGNS = {"at least": "≥ ", "at most": "≤ "}
_UNSPOKEN_UNITS = ("", "patients", "events", "money", "points", "share")


def label_of(metric: str, quantity: Quantity, unit: bool = True) -> str:
    """Such as "Own elasticity to wait" or "Mean travel distance (km)"."""
    argument = metric.partition("(")[2][:-1]
    if "{}" in quantity.label:
        label = quantity.label.replace("{}", argument)
    else:
        label = f"{quantity.label}: {argument}" if argument else quantity.label
    return f"{label} ({quantity.unit})" if unit and quantity.unit not in _UNSPOKEN_UNITS else label


def people(count: float) -> str:
    return f"{count:,.0f}" if count >= 9.5 else number(count, digits=2)


def whole_percent(share: float) -> str:
    return percent(share) if abs(share) < 0.0095 else f"{share:.0%}".replace("-", "−")


def _bare_amount(value: float, unit: str, sign: bool, digits: int = 2) -> tuple[str, str]:
    """The number, and what follows it."""
    if unit == "share":
        return number(100 * value, sign, digits), "%"
    if unit == "%":
        return number(value, sign, digits), "%"
    if abs(value) >= 1e6:
        scale, word = (1e9, "billion") if abs(value) >= 1e9 else (1e6, "million")
        return number(value / scale, sign, digits + 1), f" {word}" if unit in _UNSPOKEN_UNITS else f" {word} {unit}"
    return number(value, sign, digits), "" if unit in _UNSPOKEN_UNITS else f" {unit}"


def amount(value: float, unit: str, sign: bool = False) -> str:
    """A number for a brief: few digits, and its unit where the label does not imply it."""
    return "".join(_bare_amount(value, unit, sign))


def as_bound(text: str, bound: str) -> str:
    """A signed number with the sign of its bound, if it is one."""
    return _BOUND_SIGNS.get(bound, "") + text


def size_of(change: float, unit: str, bound: str = "") -> str:
    """The size of a change, to follow "up" or "down". A fall whose bound is "at most" is at least that large."""
    if bound and change < 0:
        bound = "at least" if bound == "at most" else "at most"
    size = amount(abs(change), unit)
    if unit == "share":
        size = size.replace("%", " percentage points")  # "up 3%" could be read as a relative change
    return f"{bound} {size}".strip()


def amounts(first: float, second: float, unit: str, sign: bool = False) -> str:
    """Such as "6.1 to 7.4 km"."""
    for digits in (2, 3, 4):  # as many as tell the two apart
        low, low_unit = _bare_amount(first, unit, sign, digits)
        high, high_unit = _bare_amount(second, unit, sign, digits)
        if low != high:
            break
    else:
        return amount(first, unit, sign)
    return f"{low}{low_unit if low_unit != high_unit else ''} to {high}{high_unit}"


def number(value: float, sign: bool = False, digits: int = 3) -> str:
    """About three significant digits, with all the digits before the point."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else "∞" if value > 0 else "−∞"
    size = abs(value)
    if size < 1e-9:
        return "0"
    places = 0 if size == round(size) else max(0, digits - 1 - math.floor(math.log10(float(f"{size:.{digits}g}"))))
    text = f"{size:.1e}" if size < 1e-5 or size >= 1e13 else f"{size:,.{places}f}"
    return ("−" if value < 0 else "+" if sign else "") + text


def percent(share: float, sign: bool = False) -> str:
    text = f"{abs(100 * share):.1f}%"
    if math.isnan(share):
        return ""
    return text if text == "0.0%" else ("−" if share < 0 else "+" if sign else "") + text


def with_interval(estimate: float, lower: float, upper: float, sign: bool = False, share: bool = False) -> str:
    """The interval goes on a second line, which the report sets smaller."""
    show = percent if share else number
    if math.isnan(lower) or upper - lower < 1e-7 * (1 + abs(estimate)):
        return show(estimate, sign)
    return f"{show(estimate, sign)}\n{show(lower)} to {show(upper)}"


def span(values: Iterable[float], sign: bool = False, share: bool = False) -> str:
    found, show = sorted(values), percent if share else number
    low, high = show(found[0], sign), show(found[-1], sign)
    return low if low == high else f"{low} to {high}"


def quoted(*models: str) -> str:
    """Models are often called by everyday words, so a sentence sets their names in quotes."""
    return and_list(f"“{model}”" for model in models)


def and_list(items: Iterable[str]) -> str:
    found = list(items)
    return " and ".join(filter(None, [", ".join(found[:-1]), *found[-1:]]))


def shorten(name: str, most: int = 38) -> str:
    """Names often differ only at their ends, so the middle goes."""
    return name if len(name) <= most else f"{name[: most - 15].rstrip()}…{name[-14:].lstrip()}"
