"""Willingness to pay (WTP) for a system: the consumer surplus lost without it.

With S the system's probability for a patient, it is Σ -ln(1 - S) in a logit. It has no finite size for a *captive*, a
patient who has no option beyond the parties. Dropping captives could make a merger to monopoly look as if it lowered
WTP, so their S is capped, and the number carries a caveat.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from caremarket.counterfactual.caveat import Caveat
from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.sums import Flag, Sums
from caremarket.counterfactual.states.draws import Contrasts
from caremarket.counterfactual.states.mergers import Merger
from caremarket.disclosure import patient_count
from caremarket.errors import CannotAnswer
from caremarket.market.choices import Choices
from caremarket.numerics.memo import Memo

_WEIGHTS: Memo[np.ndarray] = Memo()

CAP = 0.99
CAPPED_WTP = -np.log(1 - CAP)
_WORTH_A_WARNING = 0.01  # of the merged system's WTP; captives who hold less are mentioned in a note


class _MergerValue(NamedTuple):
    """Draws × rows: the WTP for the parties apart and together, and whether it had to be capped."""

    apart: np.ndarray
    together: np.ndarray
    capped: np.ndarray
    capped_apart: np.ndarray
    """Whether that of one party alone had to be."""


def _merger_value(contrasts: Contrasts, parties: Merger) -> _MergerValue:
    together = contrasts.unmerged.willingness_to_pay([one for ids in parties.values() for one in ids])
    apart = np.array([contrasts.before.willingness_to_pay(members) for members in parties.values()])
    capped_apart = np.isinf(apart).any(axis=0)
    capped = np.isinf(together) | capped_apart
    # Where the merged share is capped, so is each party's, or a merger to monopoly could seem to lower WTP.
    apart = np.where(capped, np.minimum(apart, CAPPED_WTP), apart)
    return _MergerValue(apart.sum(axis=0), np.where(np.isinf(together), CAPPED_WTP, together), capped, capped_apart)


def captives_caveat(captives: float, share_of_wtp: float, is_a_bound: bool) -> Caveat:
    """`share_of_wtp` is the captives' part of the merged system's capped WTP."""
    text = (
        f"{patient_count(captives)} patients have no option beyond the merging parties, or none with room for them, so "
        f"their willingness to pay (WTP) has no finite size. It is capped as if the parties' share were {CAP}."
    )
    if share_of_wtp < _WORTH_A_WARNING:
        return Caveat(f"{text} They account for under {_WORTH_A_WARNING:.0%} of it.", is_warning=False)
    return Caveat(
        f"{text} Check whether the choice sets, or any capacities, are too narrow.",
        bound="at least" if is_a_bound else None,
    )


def _rows(
    name: str, arguments: list[str], contrasts: Contrasts, value: _MergerValue, weights: np.ndarray
) -> Iterator[Sums]:
    """The levels, and their rise in per cent, which has an interval of its own."""
    suffix = f"({', '.join(arguments)})" if arguments else ""
    # Both are of the population after the scenario, so that its growth is not taken for the parties' leverage.
    before = tally.over_rows(contrasts.after, weights * value.apart)
    after = tally.over_rows(contrasts.after, weights * value.together)
    captives = value.capped[0] > 0
    if captives.any() and not contrasts.setting.is_draw:
        amounts = after.amounts.of_rows[0]
        # Those who are captive to one party enlarge the baseline too, so a higher cap could lower the rise.
        is_a_bound = not value.capped_apart[0].any()
        patients = contrasts.after.choices.weight[captives].sum()
        caveat = captives_caveat(patients, amounts @ captives / amounts.sum(), is_a_bound)
        after = after.flagged(Flag(caveat, captives))
    for level in tally.tallied(name + suffix, contrasts, before, after):
        yield level
        yield replace(level, keys={**level.keys, "metric": f"{name}_percent{suffix}"}, in_percent=True)


def wtp(contrasts: Contrasts, weight: str | None = None) -> Iterator[Sums]:
    """Willingness to pay for the parties to each merger, apart and together, before facilities respond to the merger.

    With a `weight`, such as the DRG's, each admission counts for that much.
    """
    everywhere = contrasts.setting.all_mergers
    here = {tuple(parties) for parties in contrasts.first.mergers}
    mergers = [parties for parties in everywhere if tuple(parties) in here or contrasts.before.shares_facilities]
    if not mergers:
        if weight is not None and not everywhere:
            raise CannotAnswer("the scenario has no merger")
        return
    name, arguments, weights = "wtp", [], np.ones(1)
    if weight is not None:
        name, arguments = "weighted_wtp", [weight]
        weights = _mean_weights(contrasts.after.choices, weight)
    values = [_merger_value(contrasts, parties) for parties in mergers]
    if len(everywhere) > 1:
        for parties, value in zip(mergers, values, strict=True):
            yield from _rows(name, [*arguments, " + ".join(parties)], contrasts, value, weights)
    yield from _rows(name, arguments, contrasts, _MergerValue(*np.sum(values, axis=0)), weights)


def _mean_weights(choices: Choices, weight: str) -> np.ndarray:
    return _WEIGHTS.get(choices, lambda: choices.row_means(weight), weight)
