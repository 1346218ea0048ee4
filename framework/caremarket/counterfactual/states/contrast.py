"""The Contrast: the states before and after a scenario, which is what a metric measures."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from caremarket.components.quality import Quality
from caremarket.components.response import Response
from caremarket.counterfactual.states.edit import Edit
from caremarket.counterfactual.states.groups import Grouping
from caremarket.counterfactual.states.mergers import Merger
from caremarket.counterfactual.states.state import State
from caremarket.data.reach import find_pairs
from caremarket.estimation.estimator import Profile
from caremarket.numerics.memo import Memo

_PAIRS_AFTER: Memo[tuple[np.ndarray, np.ndarray]] = Memo()


@dataclass(frozen=True)
class Setting:
    """What the core's own metrics know of a scenario, beyond its two states."""

    edit: Edit | None = None
    response: Response | None = None
    groupings: tuple[Grouping, ...] = ()
    inputs: frozenset[str] = frozenset()
    """The facility variables that are some Quality's scores."""
    scored: Mapping[str, str] = field(default_factory=dict)
    """For each Quality of the scenario that is such an input, its variable."""
    unmerged: Callable[[], State] | None = None
    is_part: bool = False
    """Whether the states hold only the rows that the scenario touches."""
    profile: Profile | None = None
    all_mergers: Sequence[Merger] = ()
    """The scenario's mergers, with their parties' facilities in every segment."""
    unanswered: set[str] = field(default_factory=set)
    """The metrics that failed or were refused here. A total that lacks them is incomplete."""
    has_totals: bool = False
    """Whether the segment is one of several, whose numbers are added up."""
    is_draw: bool = False
    """Whether it serves the intervals, which need no caveats and may take a shortcut that the estimates do not."""


@dataclass(frozen=True, eq=False)
class Contrast:
    """The market before and after a scenario, which is what a metric measures.

    Both states have the same rows of patients, though a scenario may change their weights. `after` may have more
    facilities, at the end.

    Attributes
    ----------
    mergers
        For each owner that the scenario's mergers leave, its parties' facilities as masks of the market after.
    ownership_only
        Whether the scenario only merges, so that `after` differs from `before` only by how facilities respond.
    qualities
        The Quality models of the scenario, by name.
    notes
        A metric may add what a reader should know.
    cache
        Shared by all the parameter draws, for what does not depend on them. Use it through a `numerics.Memo`.
    """

    before: State
    after: State
    mergers: tuple[Mapping[str, np.ndarray], ...] = ()
    ownership_only: bool = False
    qualities: Mapping[str, Quality] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cache: dict[Any, Any] = field(default_factory=dict)
    _setting: Setting = field(default_factory=Setting)

    @cached_property
    def listed(self) -> np.ndarray:
        """The facilities that results list: those open before or after."""
        return np.flatnonzero(self.pad(self.before.market.is_open, False) | self.after.market.is_open)

    def pad(self, before: np.ndarray, fill: Any = 0.0) -> np.ndarray:
        """A value for each facility before, extended to those after."""
        return np.concatenate([before, np.full(self.after.choices.n_facilities - len(before), fill)])

    @cached_property
    def unmerged(self) -> State:
        """The state with all the changes but the mergers: what the parties face before anyone answers those."""
        if self.ownership_only:
            return self.before
        return self.after if self._setting.unmerged is None else self._setting.unmerged()

    @property
    def pair_after(self) -> np.ndarray:
        """For each pair before, the same pair's position after; -1 if it is no longer an option."""
        before, after = self.before.choices, self.after.choices
        known = _PAIRS_AFTER.peek(after)
        if known is None or known[0] is not before.facility:
            rows = before.row.astype(np.int64)
            known = before.facility, find_pairs(after.offsets, after.facility, rows, before.facility.astype(np.int64))
            _PAIRS_AFTER.keep(after, known)
        return known[1]
