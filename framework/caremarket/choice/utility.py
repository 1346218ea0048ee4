"""The terms of a linear utility, and their sum for each pair."""

from __future__ import annotations

import numpy as np

from caremarket.formula.design import Design
from caremarket.market.choices import Choices
from caremarket.numerics.kernels import compiled, over_rows
from caremarket.numerics.memo import Memo
from caremarket.records import Record

_WITH_OUTSIDE: Memo[np.ndarray] = Memo()


class Utility(Record):
    """The terms of a facility's utility relative to the outside option. The outside option's terms enter negated.

    Parameters
    ----------
    inside
        The terms of a facility's utility.
    outside
        The terms of the outside option's utility, in patient and area variables; None if there is no such option.
    """

    inside: Design
    outside: Design | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The terms' names, the outside option's last."""
        return self.inside.names + (self.outside.names if self.outside else ())

    @property
    def blocks(self) -> tuple[str, ...]:
        """The block of each term in a table of estimates: "utility" or "outside"."""
        return ("utility",) * len(self.inside.names) + ("outside",) * (len(self.names) - len(self.inside.names))

    def variables(self) -> frozenset[str]:
        """The market's variables that the terms read."""
        return self.inside.variables() | (self.outside.variables() if self.outside else frozenset())

    def matrix(self, choices: Choices) -> np.ndarray:
        """The design matrix, pairs × terms."""
        if not (self.outside and self.outside.names):
            return self.inside.matrix(choices)
        outside = self.outside

        def joined() -> np.ndarray:
            inside = self.inside.matrix(choices)
            matrix = np.empty((choices.size, len(self.names)), order="F")
            matrix[:, : inside.shape[1]] = inside
            for k, column in enumerate(outside.matrix(choices.by_row).T, inside.shape[1]):
                matrix[:, k] = choices.spread(-column)
            matrix.setflags(write=False)
            return matrix

        return _WITH_OUTSIDE.get(choices, joined, (self.inside._key(), outside._key()))


@compiled
def _index(
    start: int, stop: int, offsets: np.ndarray, facility: np.ndarray, columns: np.ndarray, beta: np.ndarray,
    effects: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Write Xβ + δ, in blocks of pairs that stay in the processor's cache."""
    for first in range(offsets[start], offsets[stop], 2048):
        a, b = np.uint64(first), np.uint64(min(first + 2048, offsets[stop]))
        for j in range(a, b):
            out[j] = effects[np.uint64(facility[j])]
        for k in range(len(beta)):
            slope = beta[k]
            for j in range(a, b):
                out[j] += slope * columns[k, j]


def by_column(matrix: np.ndarray) -> np.ndarray:
    """A design with one contiguous row for each of its columns, without a copy."""
    return np.ascontiguousarray(matrix.T)


def linear_index(choices: Choices, matrix: np.ndarray, beta: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Xβ plus the fixed effect of each pair's facility."""
    out = np.empty(choices.size)
    arrays = np.array(beta, dtype=float), np.array(effects, dtype=float)
    over_rows(_index, choices.offsets, choices.facility, by_column(matrix), *arrays, out, cost=0.5)
    return out
