"""The base of Demand, Quality and Response."""

from __future__ import annotations

from typing import Self

from caremarket.records import Record


class Component(Record):
    """What a Demand, a Quality and a Response share."""

    def variables(self) -> frozenset[str]:
        """The market's variables that it reads."""
        return frozenset()

    def draw(self, index: int) -> Self | None:
        """The component at the `index`-th draw of its parameters, always the same one; None past the last."""
        return None
