"""Caching: a costly result is kept for as long as the object that it was computed from lives."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, Generic, Protocol, TypeVar

from caremarket.records import Record

Value = TypeVar("Value")

_MADE: Counter[str] = Counter()


class LocalCache(dict[Any, Any]):
    """A cache that stays behind when its owner is sent to a worker, which fills it faster than it would travel."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return LocalCache, ()


class _HasCache(Protocol):
    @property
    def cache(self) -> dict[Any, Any]: ...


def _cache_of(owner: _HasCache | Record) -> dict[Any, Any]:
    if isinstance(owner, Record):  # not a field, so `replace` does not copy it and a saved fit does not hold it
        return vars(owner).setdefault("_memos", LocalCache())
    return owner.cache


class Memo(Generic[Value]):
    """A typed, private cache for results that belong to a Scope (such as Choices), a Market, a Contrast or a Record.

    Make one at module level beside its use. No other memo can see or overwrite its entries.

    Examples
    --------
    >>> from caremarket.testing import simulate_market
    >>> choices = simulate_market().market().choices()
    >>> longest_trip: Memo[float] = Memo()
    >>> first = longest_trip.get(choices, lambda: choices.values("distance").max())
    >>> bool(longest_trip.get(choices, lambda: 0.0) == first)
    True
    """

    def __init__(self) -> None:
        # Its module and its number there name it in every process, so entries survive a trip to a worker.
        frame = sys._getframe(1)
        while frame.f_globals["__name__"] in ("typing", __name__) and frame.f_back is not None:
            frame = frame.f_back
        module = frame.f_globals["__name__"]
        _MADE[module] += 1
        self._name = (module, _MADE[module])

    def get(self, owner: _HasCache | Record, make: Callable[[], Value], key: Hashable = None) -> Value:
        """The value kept for this owner and key. The first call makes it."""
        try:
            return _cache_of(owner)[self._name, key]
        except KeyError:
            pass
        value = make()
        self.keep(owner, value, key)
        return value

    def peek(self, owner: _HasCache | Record, key: Hashable = None) -> Value | None:
        """The value kept for this owner and key, or None."""
        return _cache_of(owner).get((self._name, key))

    def keep(self, owner: _HasCache | Record, value: Value, key: Hashable = None) -> None:
        """Keep a value, in place of any earlier one."""
        _cache_of(owner)[self._name, key] = value


class BoundedMemo(Memo[Value]):
    """A Memo that keeps at most so many keys for one owner, and drops the oldest to make room."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._most = most

    def keep(self, owner: _HasCache | Record, value: Value, key: Hashable = None) -> None:
        super().keep(owner, value, key)
        cache = _cache_of(owner)
        own = [entry for entry in list(cache) if isinstance(entry, tuple) and entry[0] == self._name]
        for entry in own[: -self._most]:
            cache.pop(entry, None)
