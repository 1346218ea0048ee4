"""A change to a market. Each kind is a plugin."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from caremarket.errors import InputError
from caremarket.options import Options

if TYPE_CHECKING:
    from caremarket.market.market import Market


class Change(Options):
    """One step of a scenario. Subclass it: set `name`, declare the options as fields, and write `apply`.

    In a study, `{ NAME = value, other = ... }` makes the class called NAME, with `value` as its first field. The
    engine learns what a change did, mergers included, by comparing the markets before and after it.

    Examples
    --------
    >>> class Halve(Change):
    ...     name = "halve"
    ...     variable: str
    ...
    ...     def apply(self, market):
    ...         return market.with_adjusted(self.variable, scale=0.5)
    >>> Halve("wait").describe()
    "halve {'variable': 'wait'}"
    """

    name: ClassVar[str]

    def __init__(self, first: Any = None, /, *more: Any, **options: Any) -> None:
        first = (first, *more) if more else first
        positional = {} if first is None else {next(iter(type(self).model_fields)): first}
        super().__init__(**positional, **options)

    def apply(self, market: Market) -> Market:
        """The edited market, which has one period and one segment."""
        raise InputError(f"The change '{type(self).__name__}' has no apply method. Write one.")

    def describe(self) -> str:
        """A phrase for the report."""
        return f"{self.name} {self.model_dump(exclude_defaults=True)}"

    def within(self, market: Market) -> Change | None:
        """What of the change concerns one segment among several; None if nothing does."""
        return self

    def variables_read(self) -> frozenset[str]:
        """The variables that its expressions read. If one is another model's estimate, it waits for that fit."""
        return frozenset()

    def variables_written(self) -> frozenset[str]:
        """The variables that it edits."""
        return frozenset()

    def ids_named(self) -> tuple[str, ...]:
        """The facilities and systems that it names. Each must be in some segment."""
        return ()
