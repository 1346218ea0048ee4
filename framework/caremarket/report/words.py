"""Numbers and names as a reader wants them."""

from __future__ import annotations

import math
from collections.abc import Iterable

_METRICS = {
    "volume": "Patients treated",
    "outside": "Patients choosing the outside option",
    "stranded": "Patients left with no option",
    "mean_distance": "Mean trip (km)",
    "surplus": "Patient surplus (utility)",
    "surplus_km": "Patient surplus (km of travel)",
    "wtp": "Willingness to pay for the parties (utility)",
    "hhi": "HHI, mean over patients",
    "adverse_outcomes": "Adverse outcomes, by {}",
    "elasticity": "Own elasticity to {}",
    "mean": "Mean {} of the facility used",
}


def metric_label(metric: str) -> str:
    name, _, argument = metric.partition("(")
    label = _METRICS.get(name, name.replace("_", " ").capitalize())
    return label.format(argument[:-1]) if "{}" in label else f"{label}: {argument[:-1]}" if argument else label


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
    return "" if math.isnan(share) else ("−" if share < 0 else "+" if sign else "") * (text != "0.0%") + text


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
