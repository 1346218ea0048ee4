"""What one model says of one scenario in one segment, or in all of them together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from caremarket.counterfactual.caveat import Caveat
from caremarket.counterfactual.measuring import Key
from caremarket.counterfactual.metrics.sums import Flag, Sums, combine


@dataclass(frozen=True, eq=False)
class Measured:
    """Rows of a table, at the estimates and at the parameter draws.

    Attributes
    ----------
    drawn
        The same rows at every draw; None if they have no intervals.
    valid
        For each draw, whether it gave the rows a value.
    recentre
        Whether the draws are refits, which are not centred on the estimate.
    ends
        The interval of each row's change, once `laws` has set it.
    """

    point: Sums
    drawn: Sums | None = None
    valid: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))
    recentre: bool = False
    ends: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def change(self) -> np.ndarray:
        """For each row, the number that has an interval."""
        return self.point.change()[0]

    def samples(self) -> np.ndarray:
        """Valid draws × rows: that number at each."""
        if self.drawn is None:
            return np.zeros((0, self.point.size))
        changes = self.drawn.change()
        return changes if self.valid.all() else changes[self.valid]

    def flagged(self, caveat: Caveat, rows: np.ndarray | None = None) -> Measured:
        """With a caveat on the rows in a mask, or else on all."""
        mask = np.ones(self.point.size, dtype=bool) if rows is None else rows
        return replace(self, point=replace(self.point, flags=(*self.point.flags, Flag(caveat, mask))))

    def picked(self, rows: np.ndarray) -> Measured:
        """Only the rows at these positions."""
        drawn = None if self.drawn is None else self.drawn.picked(rows)
        return Measured(self.point.picked(rows), drawn, self.valid, self.recentre)

    def at_draws(self, count: int) -> Sums:
        """The first `count` draws. Without draws, each is the estimate."""
        if self.drawn is None:
            return combine(lambda array: np.repeat(array, count, axis=0), self.point)
        return combine(lambda array: array[:count], self.drawn)

    def caveats(self) -> Iterator[Caveat]:
        return (caveat for caveat, rows in self.point.flags if rows.any())


@dataclass(frozen=True)
class Answer:
    """`unanswered` has the labels of the metrics that failed or were refused."""

    measured: dict[Key, Measured]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unanswered: frozenset[str] = frozenset()

    def messages(self) -> list[tuple[str, str]]:
        """Each with its kind, warnings first. Every caveat is among them."""
        caveats = [caveat for one in self.measured.values() for caveat in one.caveats()]
        warnings = [*self.warnings, *(caveat.text for caveat in caveats if caveat.is_warning)]
        notes = [*self.notes, *(caveat.text for caveat in caveats if not caveat.is_warning)]
        return list(dict.fromkeys([*(("warning", text) for text in warnings), *(("note", text) for text in notes)]))
