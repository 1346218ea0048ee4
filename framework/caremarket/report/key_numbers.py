"""The few numbers of a brief. Any metric that declares itself a headline may be one."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from caremarket.report.answers import Answers, has_moved
from caremarket.report.blocks import by_model
from caremarket.report.findings import models_apart
from caremarket.report.view import views
from caremarket.report.words import amount, amounts, and_list, as_bound, quoted, size_of

MOST = 5
_FEWEST = 3
_NEARLY_EQUAL = 0.02
# What a closure or a merger is first asked. Plugins' headlines come next, and then the core's others.
_FIRST = ("displaced", "displaced_distance", "displaced_untreated", "wtp_percent")
_LAST = ("stranded", "admissions_lost", "reallocation_outcomes", "beyond", "no_facility_within", "mean_distance")
_TO_FILL = ("surplus_km", "volume", "hhi")
_WHEN_NEGATIVE = {"admissions_lost": "Admissions gained"}


class KeyNumber(NamedTuple):
    """All as text. `lines` are the small print below the value."""

    metric: str
    model: str
    label: str
    value: str
    phrase: str
    """The value as a sentence gives it, such as "up 900, from 2,000 to 2,900"."""
    lines: tuple[str, ...]
    apart: tuple[str, ...]
    """Two models whose values differ by more than sampling error, if any do."""
    caveat: str = ""


def _stem(metric: str) -> str:
    return metric.partition("(")[0]


def _in_order(rows: pd.DataFrame, asked: set[str]) -> pd.DataFrame:
    """The headline rows, most wanted first.

    Between the core's first and last come the plugins'. There, each model's first headline comes before any model's
    second, and a model's own come before those that the scenario asked for.
    """
    stems = rows["metric"].map(_stem)
    first = [rows[stems == stem] for stem in _FIRST]
    last = [rows[stems == stem] for stem in _LAST]
    is_plugins = ~stems.isin([*_FIRST, *_LAST])
    plugins = pd.concat([rows[is_plugins & ~stems.isin(asked)], rows[is_plugins & stems.isin(asked)]])
    turn = plugins.groupby("model").cumcount().to_numpy()
    return pd.concat([*first, plugins.iloc[turn.argsort(kind="stable")], *last])


def _repeats(row: pd.Series, shown: list[pd.Series]) -> bool:
    """Such as the admissions lost, where those are just the displaced who are not admitted."""
    if row["unit"] != "patients":
        return False
    counts = [other["change"] for other in shown if other["unit"] == "patients"]
    return any(abs(row["change"] / count - 1) < _NEARLY_EQUAL for count in counts)


def _asked_for(answers: Answers) -> set[str]:
    settings, _ = answers.view.results.study.scenarios[answers.scenario]
    return set(map(_stem, settings.metrics))


def levels(answers: Answers) -> Iterator[str]:
    """For a scenario that changes nothing, each model's value of the metrics that it asks for."""
    totals = answers.totals.dropna(subset="baseline")
    asked = totals[totals["metric"].map(_stem).isin(_asked_for(answers))]
    for _, rows in asked.groupby("label", sort=False):
        first = rows.iloc[0]
        values = [f"{amount(row.baseline, row.unit)} under {quoted(row.model)}" for row in rows.itertuples()]
        yield f"{answers.view.label(first['model'], first['metric'], unit=False)}: {and_list(values)}."


def key_numbers(answers: Answers) -> list[KeyNumber]:
    """Every headline that moves, with the most wanted first."""
    lead = answers.lead
    place = {model: k for k, model in enumerate((lead.model, *lead.others, *lead.left_out))}
    totals = answers.totals.dropna(subset="change").sort_values("model", key=lambda s: s.map(place), kind="stable")
    source = totals.drop_duplicates(["metric", "label"])
    source = source[has_moved(source)]

    is_headline = [answers.view.quantity(row.model, row.metric).headline for row in source.itertuples()]
    headlines = source[np.array(is_headline, dtype=bool)]
    # A change in per cent goes in the small print of the same change in its own unit, if that is a headline too.
    headlines = headlines[~headlines["metric"].isin(headlines["metric"] + "_percent")]
    shown: list[pd.Series] = []
    for _, row in _in_order(headlines, _asked_for(answers)).iterrows():
        if not _repeats(row, shown):
            shown.append(row)
    for metric in _TO_FILL:
        for _, row in source[source["metric"] == metric].iterrows():
            if len(shown) < _FEWEST and not _repeats(row, shown):
                shown.append(row)
    return [_key_number(answers, row, totals) for row in shown]


def by_segment(answers: Answers, numbers: Sequence[KeyNumber]) -> pd.DataFrame:
    """A total's key numbers in each of the largest segments, as a table for display."""
    segments = [view.segment for view in views(answers.view.results)]
    rows = answers.view.results.tables["scenarios"]
    rows = rows[(rows["scenario"] == answers.scenario) & (rows["facility"] == "") & rows["segment"].isin(segments)]
    columns = []
    for number in numbers:
        own = rows[(rows["model"] == number.model) & (rows["metric"] == number.metric)]
        label = answers.view.label(number.model, number.metric)
        is_share = answers.view.quantity(number.model, number.metric).unit == "share"
        if len(own):
            shown = by_model(own.assign(model=label, lower=np.nan), "segment", "Segment", sign=True, share=is_share)
            columns.append(shown.set_index("Segment"))
    return pd.concat(columns, axis=1).fillna("").reset_index() if columns else pd.DataFrame()


def _negated(rows: pd.DataFrame) -> pd.DataFrame:
    opposite = {column: -rows[column] for column in ("baseline", "value", "change", "truth") if column in rows}
    bound = rows["bound"].replace({"at least": "at most", "at most": "at least"})
    return rows.assign(**opposite, lower=-rows["upper"], upper=-rows["lower"], bound=bound)


def _phrase(row: pd.Series, is_change: bool) -> str:
    if not is_change:
        return f"{row['bound']} {amount(row['change'], row['unit'])}".strip()
    change = f"{'up' if row['change'] > 0 else 'down'} {size_of(row['change'], row['unit'], row['bound'])}"
    if abs(row["baseline"]) <= 1e-9:
        return change
    ends = amounts(row["baseline"], row["value"], row["unit"])
    return f"{change}, from {ends}" if " to " in ends else f"{change}, from a baseline of {ends}"


def _key_number(answers: Answers, row: pd.Series, totals: pd.DataFrame) -> KeyNumber:
    metric, model, lead = row["metric"], row["model"], answers.lead
    quantity = answers.view.quantity(model, metric)
    label = answers.view.label(model, metric, unit=False)
    if metric in _WHEN_NEGATIVE and row["change"] < 0:
        label = _WHEN_NEGATIVE[metric]
        totals = _negated(totals[totals["metric"] == metric])
        row = totals[totals["model"] == model].iloc[0]
    is_level = row["baseline"] == 0 and quantity.unit == "patients"
    signed = not is_level
    lines = []
    in_per_cent = totals[(totals["model"] == model) & (totals["metric"] == f"{metric}_percent")]
    if len(in_per_cent):
        lines.append(f"or {amount(in_per_cent['change'].iloc[0], '%', sign=True)}")
    elif abs(row["baseline"]) > 1e-9:
        lines.append(f"from {amounts(row['baseline'], row['value'], quantity.unit)}")
    if row["upper"] - row["lower"] > 1e-6 * abs(row["change"]):
        lines.append(f"95%: {amounts(row['lower'], row['upper'], quantity.unit, signed)}")
    compared = totals[(totals["label"] == row["label"]) & totals["model"].isin([model, lead.model, *lead.others])]
    others = compared["change"][compared["model"] != model]
    if (others - row["change"]).abs().max() > 1e-3 * abs(row["change"]):
        who = "others" if len(others) > 1 else quoted(*compared["model"][others.index])
        are_bounds = " (with a bound)" if compared["bound"][others.index].any() else ""
        lines.append(f"{who}: {amounts(others.min(), others.max(), quantity.unit, signed)}{are_bounds}")
    if model != lead.model:
        lines.append(f"under {quoted(model)}")
    if pd.notna(row.get("truth")):
        lines.append(f"truth: {amount(row['truth'], quantity.unit, signed)}")
    value = as_bound(amount(row["change"], quantity.unit, signed), row["bound"])
    if quantity.unit == "share":
        value = value.replace("%", " points")
        lines = [line if line.startswith("from") else re.sub(r"(?<=\d)%(?!:)", " points", line) for line in lines]
    caveat = answers.view.with_names(row["caveat"])
    apart = tuple(models_apart(compared))
    return KeyNumber(metric, model, label, value, _phrase(row, signed), tuple(lines), apart, caveat)
