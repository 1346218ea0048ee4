"""Willingness to pay (WTP) for a system: the consumer surplus lost without it.

With S the system's probability for a patient, it is Σ -ln(1 - S) in a logit.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.metric import Measure
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.disclosure import patient_count
from caremarket.errors import CannotAnswer

CAP = 0.99


class _MergerValue(NamedTuple):
    """For each row, the WTP for the parties apart and together, and whether it had to be capped."""

    apart: np.ndarray
    together: np.ndarray
    capped: np.ndarray


def _merger_value(contrast: Contrast, parties: Mapping[str, np.ndarray], weights: np.ndarray | float) -> _MergerValue:
    cap = -np.log(1 - CAP)
    together = contrast.unmerged.willingness_to_pay(np.any(list(parties.values()), axis=0))
    apart = np.array([contrast.before.willingness_to_pay(members) for members in parties.values()])
    capped = np.isinf(together) | np.isinf(apart).any(axis=0)
    # Where the merged share is capped, so is each party's, or a merger to monopoly could seem to lower WTP.
    apart = np.where(capped, np.minimum(apart, cap), apart)
    return _MergerValue(weights * apart.sum(axis=0), weights * np.where(np.isinf(together), cap, together), capped)


def _wtp_rows(name: str, arguments: list[str], contrast: Contrast, value: _MergerValue) -> Iterator[Measure]:
    """The levels, and their rise in per cent, which has an interval of its own."""
    suffix = f"({', '.join(arguments)})" if arguments else ""
    before = tally.over_rows(contrast.before.choices, value.apart)
    after = tally.over_rows(contrast.after.choices, value.together)
    for level in tally.tallied(name + suffix, contrast, before, after):
        assert level.baseline is not None
        yield level
        with np.errstate(invalid="ignore", divide="ignore"):
            rise = 100 * (level.value / level.baseline - 1)
        no_rise = np.where(np.isnan(rise), np.nan, 0.0)
        yield Measure(level.table, {**level.keys, "metric": f"{name}_percent{suffix}"}, rise, no_rise)


def wtp(contrast: Contrast, weight: str | None = None) -> Iterator[Measure]:
    """Willingness to pay for the parties to each merger, apart and together, before facilities respond to the merger.

    With a `weight`, such as the DRG's, each admission counts for that much.
    """
    if not contrast.mergers:
        if weight is not None:
            raise CannotAnswer("the scenario has no merger")
        return
    name = "wtp" if weight is None else "weighted_wtp"
    arguments = [] if weight is None else [weight]
    weights = 1.0 if weight is None else contrast.before.choices.row_means(weight)
    values = [_merger_value(contrast, parties, weights) for parties in contrast.mergers]
    if len(values) > 1:
        for parties, value in zip(contrast.mergers, values, strict=True):
            yield from _wtp_rows(name, [*arguments, " + ".join(parties)], contrast, value)
    total = _MergerValue(*np.sum(values, axis=0))
    yield from _wtp_rows(name, arguments, contrast, total)
    if total.capped.any():
        patients = patient_count(contrast.before.choices.weight[total.capped > 0].sum())
        contrast.notes.append(f"{patients} patients have no option beyond the parties. WTP caps their share at {CAP}.")
