"""Periods: made from dates, put in order, and matched between tables however each spells them."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

from caremarket.data.keys import in_order
from caremarket.errors import InputError, listing
from caremarket.ingest.ids import respell
from caremarket.ingest.table import Loaded
from caremarket.tables.dates import Span, month_number, spans_of

_MOST_DAYS = 31


def _spans(table: Loaded) -> dict[str, Span] | None:
    try:
        return spans_of(list(table.frame["period"].cat.categories), table.settings.date_format)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None


def settle_periods(patients: Loaded, others: Iterable[Loaded]) -> tuple[str, ...]:
    """The patients' periods from first to last. The other tables get the same labels."""
    if "period" not in patients.frame:
        if patients.settings.period_unit or patients.settings.period_order:
            raise InputError(f'{patients.source} has no periods. Map its column of dates, with period = "...".')
        return ("",)
    declared = patients.settings.period_order
    spans = None if declared and not patients.settings.period_unit else _spans(patients)
    if unit := patients.settings.period_unit:
        if spans is None:
            labels = patients.frame["period"].cat.categories
            example = next((label for label in labels if not _is_a_date(label)), labels[0])
            raise InputError(
                f"{patients.source}: '{patients.original('period')}' is '{example}', which is not a date that "
                'period_unit can use. Mend it, or give date_format = "...".'
            )
        respell(patients, "period", {label: span.label(unit) for label, span in spans.items()})
        spans = spans_of(list(patients.frame["period"].cat.categories))
    if spans is not None:
        spans = _one_label_each(patients, spans)
        for table in others:
            if "period" in table.frame:
                _match(table, spans, patients.source)
    return _in_order(patients, spans)


def _is_a_date(label: str) -> bool:
    try:
        return spans_of([label]) is not None
    except InputError:  # it is one in two ways
        return True


def _one_label_each(patients: Loaded, spans: dict[str, Span]) -> dict[str, Span]:
    shortest: dict[Span, str] = {}
    for label in sorted(spans, key=len):
        shortest.setdefault(spans[label], label)
    if twins := {label: shortest[span] for label, span in spans.items() if shortest[span] != label}:
        respell(patients, "period", twins)
        label, kept = next(iter(twins.items()))
        patients.findings.notes.append(
            f"{patients.source}: periods such as '{label}' and '{kept}' are one, and were joined."
        )
    if len(shortest) > _MOST_DAYS and len({span.label("month") for span in shortest}) < len(shortest):
        patients.findings.warnings.append(
            f"{patients.source}: '{patients.original('period')}' holds dates, so there are {len(shortest):,} periods "
            'of a day each. Set period_unit = "year", "quarter" or "month".'
        )
    return {label: span for span, label in shortest.items()}


def _match(table: Loaded, periods: dict[str, Span], patients: str) -> None:
    """Each of the patients' periods takes the one period of this table that overlaps it, such as its year."""
    if set(periods) <= set(table.frame["period"].cat.categories) or (own := _spans(table)) is None:
        return
    found = {}
    for period, span in periods.items():
        overlapping = [period] if period in own else [label for label in own if own[label].overlaps(span)]
        if len({own[label] for label in overlapping}) > 1:
            raise InputError(
                f"{table.source} has the periods {listing(overlapping, 3)} within the period {period} of {patients}. "
                "Keep one of them, with where, or shorten period_unit."
            )
        found[period] = overlapping
    parts = [table.frame[table.frame["period"].isin(labels)].assign(period=period) for period, labels in found.items()]
    if any(found.values()):
        table.frame = pd.concat(parts).astype({"period": "category"})
        period, labels = next((pair for pair in found.items() if pair[1] and pair[1] != [pair[0]]), ("", []))
        if labels:
            table.findings.notes.append(
                f"{table.source}: periods were matched by their dates, as '{labels[0]}' to '{period}'."
            )


def _in_order(patients: Loaded, spans: dict[str, Span] | None) -> tuple[str, ...]:
    labels = list(patients.frame["period"].cat.categories)
    if declared := patients.settings.period_order:
        if lacking := [label for label in labels if label not in declared]:
            raise InputError(f"[patients]: period_order lacks {listing(lacking)}. List every period.")
        return declared
    if spans is not None:
        return tuple(sorted(spans, key=spans.__getitem__))
    if set(labels) <= set(declared := patients.findings.orders.get("period", ())):
        return declared
    months = {label: month_number(label) or 0 for label in labels}
    ordered = tuple(sorted(labels, key=months.__getitem__)) if all(months.values()) else in_order(labels)
    patterns = {re.sub(r"-?\d+(\.\d+)?", "#", label) for label in labels}
    differ_by_one_number = len(patterns) == 1 and patterns.pop().count("#") == 1
    if len(labels) > 1 and not differ_by_one_number:
        patients.findings.warnings.append(
            f"{patients.source}: periods that are not dates were put in the order {listing(ordered, 12)}, "
            f"so the last period is {ordered[-1]}. If that is wrong, list them in period_order."
        )
    return ordered
