"""What a scenario's changes amount to. It is read off the two markets, so their order and wording do not matter."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.states.mergers import Merger, find_mergers
from caremarket.counterfactual.states.splitting import split_for
from caremarket.data.edits import OFFERED
from caremarket.market.accessors import (
    added_utility,
    data_of,
    edited_pairs,
    is_adjusted,
    keeps_rank,
    original_rows,
    patient_counts,
    with_data,
    with_owners_of,
    with_split,
)
from caremarket.market.choice_sets import rules_edited
from caremarket.market.market import Market


@dataclass(frozen=True)
class Edit:
    """Two markets with the same rows of patients. If the changes amount to nothing, they are one object."""

    before: Market
    after: Market

    @staticmethod
    def of(market: Market, changes: Sequence[Change], names_matter: bool = False) -> Edit:
        """With `names_matter`, a new name for the same facilities is a change: it ties them to another segment's."""
        after = market
        for change in changes:
            after = change.apply(after)
        before = market
        old, new = data_of(market), data_of(after)
        if new.kept_apart != old.kept_apart:  # the edits tell more patients apart, and so must both markets
            before = with_data(market, new if new.rules is old.rules else replace(old, kept_apart=new.kept_apart))
        edit = Edit(before, after)
        is_renamed = names_matter and not np.array_equal(before.systems, after.systems[: len(before.systems)])
        return Edit(market, market) if edit.changes_only_owners and not (edit.changes_owners or is_renamed) else edit

    def split_by(self, expressions: Iterable[str]) -> Edit:
        """The same edit, with rows that hold only patients who are alike in these expressions and in their growth."""
        split = split_for(expressions, self.before, self.after)
        if split is None:
            return self
        before = with_split(self.before, split)
        return Edit(before, before if self.after is self.before else with_split(self.after, split))

    @cached_property
    def changed(self) -> dict[str, np.ndarray]:
        """The variables whose values differ, each with the facilities concerned."""
        return {} if self.after is self.before else self.after.changed_from(self.before)

    def _padded(self, before: np.ndarray, fill: object) -> np.ndarray:
        return np.concatenate([before, np.full(len(self.after.is_open) - len(before), fill, dtype=before.dtype)])

    @cached_property
    def opened(self) -> np.ndarray:
        return self.after.is_open & ~self._padded(self.before.is_open, False)

    @cached_property
    def closed(self) -> np.ndarray:
        return ~self.after.is_open & self._padded(self.before.is_open, False)

    @cached_property
    def barred(self) -> np.ndarray:
        """The facilities that were closed, or that were not operating and may now not enter."""
        return self.after.is_barred & ~self._padded(self.before.is_barred, True)

    @cached_property
    def withdraws_pairs(self) -> bool:
        """Whether it may take a facility from some patients alone, as when one leaves an insurer's network."""
        return self.after is not self.before and (is_adjusted(self.after, OFFERED) or rules_edited(self.after))

    @cached_property
    def adds_utility(self) -> bool:
        return not np.array_equal(added_utility(self.after), self._padded(added_utility(self.before), 0.0))

    @cached_property
    def changes_owners(self) -> bool:
        """Whether any facility has other siblings. A new name for the same facilities is no change."""
        old = pd.factorize(self.before.systems)[0]
        return not np.array_equal(old, pd.factorize(self.after.systems[: len(old)])[0])

    @cached_property
    def _only_closes_or_merges(self) -> bool:
        before, after = self.before, self.after
        if (
            data_of(after) is not data_of(before)
            or edited_pairs(after) is not edited_pairs(before)
            or is_adjusted(after, OFFERED)
        ):
            return False
        # A new facility that is neither open nor barred may be a candidate for entry.
        if self.opened.any() or not after.is_barred[len(before.is_open) :].all():
            return False
        return (
            not self.changed and not self.adds_utility and np.array_equal(patient_counts(after), patient_counts(before))
        )

    @property
    def changes_only_owners(self) -> bool:
        return self._only_closes_or_merges and not self.barred.any() and not self.closed.any()

    @cached_property
    def only_closes(self) -> bool:
        """Whether patients face the same utilities at the facilities that are left."""
        keep_their_ranks = keeps_rank(self.after)[self.closed].all()
        return self._only_closes_or_merges and not self.changes_owners and bool(keep_their_ranks)

    @cached_property
    def mergers(self) -> list[Merger]:
        """The owners that now hold facilities of several earlier owners."""
        return find_mergers([(self.before, self.after)]) if self.changes_owners else []

    @cached_property
    def unmerged(self) -> Market:
        """The market with all the changes but those of ownership."""
        if self.changes_only_owners:
            return self.before
        after = self.after
        systems = np.append(self.before.systems, after.systems[len(self.before.systems) :])
        with_original = (original_rows(after) >= 0) & (
            after.systems == after.systems[original_rows(after)]
        )  # a copy, or itself
        systems[with_original] = systems[original_rows(after)[with_original]]
        return with_owners_of(after, self.before, systems)
