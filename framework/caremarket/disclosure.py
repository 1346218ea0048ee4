"""Counts of patients in messages, which a study's `suppress_below` masks where they are written."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

threshold: ContextVar[float | None] = ContextVar("suppress_below", default=None)


@contextmanager
def suppressing(below: float | None) -> Iterator[None]:
    token = threshold.set(below)
    try:
        yield
    finally:
        threshold.reset(token)


def is_suppressed(count: float) -> bool:
    return 1e-9 < count < (threshold.get() or 0) - 1e-6


def patient_count(count: float) -> str:
    """A number of patients, as text for a warning, a note or an error.

    In a study with `suppress_below = 11`, a smaller count reads "fewer than 11".

    Examples
    --------
    >>> f"{patient_count(1234.2)} patients have no other option."
    '1,234 patients have no other option.'
    """
    return f"fewer than {threshold.get():g}" if is_suppressed(count) else f"{count:,.0f}"


def patient_share(count: float, total: float) -> str:
    """A count as a percentage of a total, unless that would reveal a suppressed count or its complement."""
    if is_suppressed(count):
        return "a small part"
    if is_suppressed(total - count):
        return "nearly all"
    return f"{count / total:.1%}"
