"""The errors that users meet, and the wording that they share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class CaremarketError(Exception):
    """An error whose message names its cause and its remedy, so that it needs no traceback."""


class InputError(CaremarketError, ValueError):
    """The data or the options are wrong. Each argument is one problem."""

    def __str__(self) -> str:
        return "\n".join(map(str, self.args))


class EstimationError(CaremarketError):
    """The input is well formed, but the model has no estimate or no equilibrium on it."""


class CannotAnswer(CaremarketError):
    """A model has nothing to say about a scenario or a metric."""


class Problems:
    """Gathers input errors, so that a user sees all of them at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, message: str) -> None:
        if message not in self.found:
            self.found.append(message)

    @contextmanager
    def catching(self, prefix: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            for message in error.args:
                self.add(f"{prefix}{message}")

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def suggest(name: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_lower = {str(option).lower(): str(option) for option in known}
    near = difflib.get_close_matches(name.lower(), by_lower, n=1)
    if near:
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Choose from: {listing(sorted(by_lower.values()), 15)}." if by_lower else "There are none to choose from."
