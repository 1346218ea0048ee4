"""The dates that labels spell: years, halves, quarters, months and days, in the usual ways of writing them."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

from caremarket.errors import InputError

# The first letters of each month in English, Portuguese, Spanish, French, German and Italian.
_MONTH_NAMES = (
    "jan|ene|gen", "feb|fev", "mar|mrz|mae", "apr|abr|avr", "may|mai|mag", "jun|juin|giu", "jul|juil|lug",
    "aug|ago|aou", "sep|set", "oct|out|okt|ott", "nov", "dec|dez|dic",
)  # fmt: skip
_GAP = r"[-/. _,']*"
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_ANY_YEAR = r"(?P<year>(?:19|20)?\d\d)"
_MONTH = r"(?P<month>0?[1-9]|1[0-2])"
_NAME = rf"(?P<name>(?:{'|'.join(_MONTH_NAMES)})[a-z]*)"
_DAY = r"(?P<day>\d\d?)"
_TIME = r"(?:[ t:]\d\d?:\d\d.*)?"
_PART = r"(?P<part>q|t|qtr|quarter|tri[a-z]*|h|s|sem[a-z]*)"
_NUMBER = r"(?P<number>[1-4])"
_SHAPES = (
    rf"(?:[fc]y ?)?{_YEAR}(?:\.0+)?",
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",
    rf"{_YEAR}(?P<month>0[1-9]|1[0-2])(?P<day>\d\d)?",
    rf"{_YEAR}[-/. _]?m?(?<!\d){_MONTH}",
    rf"{_MONTH}[-/. _]?{_YEAR}",
    rf"{_MONTH}[-/]{_ANY_YEAR}",
    rf"(?:[fc]y ?)?{_ANY_YEAR}{_GAP}{_PART}{_GAP}{_NUMBER}",
    rf"{_PART}{_GAP}{_NUMBER}{_GAP}(?:[fc]y ?)?{_ANY_YEAR}",
    rf"{_NUMBER}(?:st|nd|rd|th|o)?{_GAP}{_PART}{_GAP}{_ANY_YEAR}",
    rf"{_NAME}{_GAP}(?:de )?{_ANY_YEAR}",
    rf"{_ANY_YEAR}{_GAP}{_NAME}",
    rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}{_TIME}",
    rf"{_NAME}{_GAP}{_DAY}[-/. ,]+{_ANY_YEAR}",
)
_DAY_FIRST = rf"{_DAY}[-/.]{_MONTH}[-/.]{_ANY_YEAR}{_TIME}"
_MONTH_FIRST = rf"{_MONTH}[-/.]{_DAY}[-/.]{_ANY_YEAR}{_TIME}"
_FISCAL = rf"(?:fy ?)?{_YEAR}[-/](?P<next>(?:19|20)?\d\d)"


class Span(NamedTuple):
    """From a first day up to, and not including, `end`."""

    start: datetime.date
    end: datetime.date

    def overlaps(self, other: Span) -> bool:
        return self.start < other.end and other.start < self.end

    def label(self, unit: str) -> str:
        """The "year", "quarter" or "month" in which it starts."""
        year, month = self.start.year, self.start.month
        return {"year": f"{year}", "quarter": f"{year}Q{(month + 2) // 3}", "month": f"{year}-{month:02}"}[unit]


def _plain(label: str) -> str:
    return unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode().lower().strip()


def month_number(label: str) -> int | None:
    """Of a label that is only a month's name."""
    name = _plain(label).rstrip(".")
    found = (k for k, stems in enumerate(_MONTH_NAMES, 1) if re.fullmatch(f"(?:{stems})[a-z]{{0,6}}", name))
    return next(found, None)


def _span(parts: dict[str, str | None]) -> Span | None:
    year = int(parts["year"] or 0)
    if year < 100:
        year += 2000 if year < 70 else 1900
    month, months = 1, 12
    if parts.get("part"):
        months = 6 if (parts["part"] or "")[0] in "hs" else 3
        month = months * (int(parts["number"] or 0) - 1) + 1
    elif parts.get("month") or parts.get("name"):
        month, months = int(parts.get("month") or month_number(parts["name"] or "") or 0), 1
    if (following := parts.get("next")) and int(following) % 100 != (year + 1) % 100:
        return None
    try:
        start = datetime.date(year, month, int(parts.get("day") or 1))
    except ValueError:
        return None
    if parts.get("day"):
        return Span(start, start + datetime.timedelta(days=1))
    after = month - 1 + months
    return Span(start, datetime.date(year + after // 12, after % 12 + 1, 1))


def _in_shapes(labels: Collection[str], shapes: tuple[str, ...]) -> dict[str, Span] | None:
    spans = {}
    for label in labels:
        text = _plain(label)
        matches = (re.fullmatch(shape, text) for shape in shapes)
        span = next(filter(None, (_span(match.groupdict()) for match in matches if match)), None)
        if span is None:
            return None
        spans[label] = span
    return spans


def spans_of(labels: Collection[str], date_format: str | None = None) -> dict[str, Span] | None:
    """What each label spells; None unless all spell a date. 01/02/2019 is read as the other labels require."""
    if date_format is not None:
        return {label: _in_format(label, date_format) for label in labels}
    if spans := _in_shapes(labels, (_FISCAL,)) or _in_shapes(labels, _SHAPES):
        return spans
    day_first, month_first = (_in_shapes(labels, (*_SHAPES, shape)) for shape in (_DAY_FIRST, _MONTH_FIRST))
    if not day_first or not month_first or day_first == month_first:
        return day_first or month_first
    # Periods are often marked by their first days, which only one reading makes them.
    for spans in (day_first, month_first):
        if all(span.start.day == 1 for span in spans.values()):
            return spans
    example = next(label for label in labels if day_first[label] != month_first[label])
    raise InputError(
        f"the date '{example}' may have its day or its month first. Say which, with date_format = \"%d/%m/%Y\" or "
        '"%m/%d/%Y".'
    )


def _in_format(label: str, date_format: str) -> Span:
    try:
        day = datetime.datetime.strptime(label, date_format).date()
    except ValueError:
        raise InputError(
            f"the date '{label}' is not in the date_format '{date_format}'. Correct the date or the format."
        ) from None
    return Span(day, day + datetime.timedelta(days=1))
