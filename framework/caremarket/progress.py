"""Progress on long work. It is silent unless something listens, as the command line does."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[float], None]
Listener = Callable[[str, float | None], AbstractContextManager[Advance]]

listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Advance]:
    """`with progress("Sampling", 1000) as advance: ... advance(1)`."""
    listen = listener.get()
    if listen is None:
        yield lambda amount: None
    else:
        with listen(description, total) as advance:
            yield advance
