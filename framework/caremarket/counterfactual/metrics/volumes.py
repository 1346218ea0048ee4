"""Facilities' volumes and market shares, and the patients who are not admitted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.metric import Measure
from caremarket.counterfactual.metrics.tally import Tally
from caremarket.counterfactual.states.contrast import Contrast


def volume(contrast: Contrast) -> Iterator[Measure]:
    """Volumes, shares of those treated, and the patients at no facility."""
    before = Tally(tally.treated(contrast.before))
    after = Tally(tally.treated(contrast.after))
    by_facility = tally.by_facility("volume", contrast, before, after)
    total, *groups = tally.tallied("volume", contrast, before, after)
    yield from (by_facility, total, *groups)
    yield from (_as_share(volumes, total) for volumes in (by_facility, *groups))
    yield from tally.by_area("volume", contrast, before, after)
    yield from _untreated(contrast)


def _as_share(volumes: Measure, total: Measure) -> Measure:
    assert volumes.baseline is not None and total.baseline is not None
    with np.errstate(invalid="ignore"):
        value, baseline = volumes.value / total.value, volumes.baseline / total.baseline
    return Measure(volumes.table, {**volumes.keys, "metric": "share"}, value, baseline, (total.baseline, total.value))


def _untreated(contrast: Contrast) -> Iterator[Measure]:
    before, after = contrast.before, contrast.after
    demand = before.demand
    nobody = tally.nothing(after.choices)
    untreated = tally.over_rows(before.choices, before._untreated), tally.over_rows(after.choices, after._untreated)
    if demand.outside:
        # Rows are shared among groups of patients as their admissions are, which says nothing of those who stay out.
        yield from tally.tallied("outside", contrast, *untreated, skip="patients")
    if demand.outside or demand.admissions_vary:
        lost = tally.over_rows(after.choices, before._treated - after._treated)
        yield from tally.tallied("admissions_lost", contrast, nobody, lost)
        yield from tally.tallied("stranded", contrast, nobody, nobody)
    else:
        yield from tally.tallied("stranded", contrast, *untreated)
