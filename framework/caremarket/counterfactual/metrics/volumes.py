"""Facilities' volumes and market shares, and the patients who are not admitted."""

from __future__ import annotations

from collections.abc import Iterator

from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.sums import Ratio, Sums
from caremarket.counterfactual.metrics.tally import Tally
from caremarket.counterfactual.states.draws import Contrasts


def volume(contrasts: Contrasts) -> Iterator[Sums]:
    """Volumes, shares of the admissions, and the patients at no facility."""
    before = Tally(tally.admitted(contrasts.before))
    after = Tally(tally.admitted(contrasts.after))
    by_facility = tally.by_facility("volume", contrasts, before, after)
    total, *groups = tally.tallied("volume", contrasts, before, after)
    yield from (by_facility, total, *groups)
    for volumes in (by_facility, *groups):
        yield _as_share(volumes, total)
    yield from tally.by_area("volume", contrasts, before, after)
    yield from _not_admitted(contrasts)


def _as_share(volumes: Sums, total: Sums) -> Sums:
    assert volumes.before is not None and total.before is not None
    after = Ratio(volumes.after.top, total.after.top)
    before = Ratio(volumes.before.top, total.before.top)
    return Sums(volumes.table, {**volumes.keys, "metric": "share"}, after, before, has_common_base=True)


def _not_admitted(contrasts: Contrasts) -> Iterator[Sums]:
    before, after = contrasts.before, contrasts.after
    demand = before.demand
    nobody = tally.nothing(after)
    not_admitted = tally.over_rows(before, before.not_admitted), tally.over_rows(after, after.not_admitted)
    if demand.outside:
        # Rows are shared among groups of patients as their admissions are, which says nothing of those who stay out.
        yield from tally.tallied("outside", contrasts, *not_admitted, skip="patients")
    if demand.outside or demand.admissions_vary:
        lost = tally.over_rows(after, before.admitted - after.admitted)
        yield from tally.tallied("admissions_lost", contrasts, nobody, lost)
        yield from tally.tallied("stranded", contrasts, nobody, nobody)
        return
    yield from tally.tallied("stranded", contrasts, *not_admitted)
    if after.not_admitted.any():
        yield from tally.by_area("stranded", contrasts, *not_admitted)
