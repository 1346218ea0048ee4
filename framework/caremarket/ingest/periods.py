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

_MOST_DAYS = 31  # more daily periods than a month has are probably admission dates, and not meant as periods

Spans = dict[str, Span]
"""The dates that each period's label stands for."""


def settle_periods(patients: Loaded, others: Iterable[Loaded]) -> tuple[str, ...]:
    """The patients' periods from first to last. The other tables get the same labels."""
    settings = patients.settings
    if "period" not in patients.frame:
        if settings.period_unit or settings.period_order:
            raise InputError(f'{patients.source} has no periods. Map its column of dates, with period = "...".')
        return ("",)

    if settings.period_unit:
        spans = _round_to_unit(patients, settings.period_unit)
    elif settings.period_order:
        spans = None  # the user orders the labels, so they need not be dates
    else:
        spans = _spans(patients)

    if spans is not None:
        spans = _merge_spellings(patients, spans)
        _warn_if_daily(patients, spans)
        for table in others:
            if "period" in table.frame:
                _match(table, spans, patients.source)
    return _in_order(patients, spans)


def _labels(table: Loaded) -> list[str]:
    return list(table.frame["period"].cat.categories)


def _spans(table: Loaded) -> Spans | None:
    """The dates of a table's periods; None unless every label is a date."""
    try:
        return spans_of(_labels(table), table.settings.date_format)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None


def _is_a_date(label: str) -> bool:
    try:
        return spans_of([label]) is not None
    except InputError:  # it is a date either way round, as 01/02/2019 is
        return True


def _round_to_unit(patients: Loaded, unit: str) -> Spans | None:
    """Replace each date by the year, quarter or month in which it falls."""
    spans = _spans(patients)
    if spans is None:
        labels = _labels(patients)
        example = next((label for label in labels if not _is_a_date(label)), labels[0])
        raise InputError(
            f"{patients.source}: '{patients.original('period')}' is '{example}', which is not a date that "
            'period_unit can use. Correct it, or give date_format = "...".'
        )
    respell(patients, "period", {label: span.label(unit) for label, span in spans.items()})
    return spans_of(_labels(patients))


def _merge_spellings(patients: Loaded, spans: Spans) -> Spans:
    """Give labels of the same dates, such as 2019-1 and 2019-01, the shortest one's spelling."""
    shortest: dict[Span, str] = {}
    respelled = {}
    for label in sorted(spans, key=len):
        kept = shortest.setdefault(spans[label], label)
        if kept != label:
            respelled[label] = kept
    if respelled:
        respell(patients, "period", respelled)
        label, kept = next(iter(respelled.items()))
        patients.findings.notes.append(
            f"{patients.source}: labels such as '{label}' and '{kept}' name the same period, and were merged."
        )
    return {label: span for span, label in shortest.items()}


def _warn_if_daily(patients: Loaded, spans: Spans) -> None:
    months = {span.label("month") for span in spans.values()}
    if len(spans) > _MOST_DAYS and len(months) < len(spans):
        patients.findings.warnings.append(
            f"{patients.source}: '{patients.original('period')}' holds dates, so there are {len(spans):,} periods "
            'of a day each. Set period_unit = "year", "quarter" or "month".'
        )


def _match(table: Loaded, periods: Spans, patients_source: str) -> None:
    """Relabel a table's rows with the patients' periods. Each takes the period that overlaps it, such as its year."""
    if set(periods) <= set(_labels(table)):
        return
    own = _spans(table)
    if own is None:
        return

    parts = []
    example = None
    for period, span in periods.items():
        overlapping = [period] if period in own else [label for label in own if own[label].overlaps(span)]
        if len({own[label] for label in overlapping}) > 1:
            raise InputError(
                f"{table.source} has the periods {listing(overlapping, 3)} within the period {period} of "
                f"{patients_source}. Keep one of them, with where, or shorten period_unit."
            )
        if overlapping:
            parts.append(table.frame[table.frame["period"].isin(overlapping)].assign(period=period))
        if example is None and overlapping not in ([], [period]):
            example = f"'{overlapping[0]}' to '{period}'"

    if parts:
        table.frame = pd.concat(parts).astype({"period": "category"})
    if example is not None:
        table.findings.notes.append(f"{table.source}: periods were matched by their dates, as {example}.")


def _in_order(patients: Loaded, spans: Spans | None) -> tuple[str, ...]:
    """The periods in the first order that is known: the user's, the dates', the file's, or else a guess."""
    labels = _labels(patients)
    if given := patients.settings.period_order:
        if lacking := [label for label in labels if label not in given]:
            raise InputError(f"[patients]: period_order lacks {listing(lacking)}. List every period.")
        return given
    if spans is not None:
        return tuple(sorted(spans, key=spans.__getitem__))
    declared = patients.findings.orders.get("period", ())
    if set(labels) <= set(declared):
        return declared

    guessed = _guess_order(labels)
    if len(labels) > 1 and not _differ_by_one_number(labels):
        patients.findings.warnings.append(
            f"{patients.source}: periods that are not dates were put in the order {listing(guessed, 12)}, "
            f"so the last period is {guessed[-1]}. If that is wrong, list them in period_order."
        )
    return guessed


def _guess_order(labels: list[str]) -> tuple[str, ...]:
    """Months' names in the calendar's order, and any other labels in natural order."""
    months = {label: month_number(label) or 0 for label in labels}
    if all(months.values()):
        return tuple(sorted(labels, key=months.__getitem__))
    return in_order(labels)


def _differ_by_one_number(labels: list[str]) -> bool:
    """Whether the labels are like "wave 1" and "wave 2", whose order needs no warning."""
    patterns = {re.sub(r"-?\d+(\.\d+)?", "#", label) for label in labels}
    return len(patterns) == 1 and patterns.pop().count("#") == 1
