"""A change to a market. Each kind is a plugin."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from caremarket.errors import InputError, suggest
from caremarket.options import Options
from caremarket.registry import registry

if TYPE_CHECKING:
    from caremarket.market.market import Market


class Change(Options):
    """In a study, `{ NAME = value, other = ... }` makes the class called NAME, with `value` as its first field."""

    name: ClassVar[str]

    def __init__(self, first: Any = None, /, *more: Any, **options: Any) -> None:
        first = (first, *more) if more else first
        super().__init__(**({} if first is None else {next(iter(type(self).model_fields)): first}), **options)

    def apply(self, market: Market) -> Market:
        """The edited market, which has one period and one segment."""
        raise InputError(f"The change '{type(self).__name__}' has no apply method. Write one.")

    def describe(self) -> str:
        """A phrase for the report."""
        return f"{self.name} {self.model_dump(exclude_defaults=True)}"

    def within(self, market: Market) -> Change | None:
        """What of the change concerns one segment among several; None if nothing does."""
        return self


def parse_change(keys: Mapping[str, Any]) -> Change:
    kinds = registry().items("changes")
    if not isinstance(keys, Mapping) or not keys:
        raise InputError(f'{keys!r} is not a change. Write one as {{ close = ["ID"] }}.')
    named = [key for key in keys if key in kinds]
    if len(named) > 1:
        raise InputError(f"one change has both {' and '.join(named)}. Give each its own {{ }}.")
    if not named:
        first = next((key for key in keys if key != "where"), "where")
        raise InputError(f"unknown change '{first}'. {suggest(first, kinds)}")
    return kinds[named[0]](keys[named[0]], **{key: value for key, value in keys.items() if key != named[0]})
