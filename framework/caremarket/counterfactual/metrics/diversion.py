"""Where patients go when an option is taken away: diversion ratios, and the displaced patients' own travel.

For a merger, a party's whole system is removed from the baseline. With S its probability for a patient, the diversion
from its facility k to h is Σ (p_k / S) Δp_h / Σ p_k, where Δp_h counts only the system's own patients. For a closure,
it is where the facility's own patients are after the scenario.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from caremarket.counterfactual.metrics import left_out, tally
from caremarket.counterfactual.metrics.sums import Flag, Ratio, Sums
from caremarket.counterfactual.metrics.tally import Amounts, Tally
from caremarket.counterfactual.states.displacement import Displacement, by_removal, by_scenario
from caremarket.counterfactual.states.draws import Contrasts
from caremarket.numerics.stacked import sum_groups

_ROUNDING = 1e-9


def diversions(moved: Displacement, facilities: np.ndarray, systems: Mapping[str, np.ndarray]) -> Iterator[Sums]:
    """The rows from each of the `facilities` and the `systems`, to the facilities that are left and their systems."""
    origin, market = moved.origin, moved.destination.market
    removed = np.any([facilities, *systems.values()], axis=0)
    displaced = origin.sum_facilities(moved.lost)
    sources = np.flatnonzero(removed & (displaced > 0).any(axis=0))
    targets = market.is_open & ~removed if moved.destination.market is origin.market else market.is_open
    flows = moved.flows(sources)[:, :, targets]
    rest = "outside" if origin.demand.outside or origin.demand.admissions_vary else "stranded"

    def rows(level: str, source: str, names: np.ndarray, arrivals: np.ndarray, patients: np.ndarray) -> Sums:
        left = patients - arrivals.sum(axis=1, keepdims=True)
        left[np.abs(left) <= _ROUNDING * patients] = 0.0
        keys = {"level": level, "source": source, "target": np.append(names, np.array([rest], dtype=object))}
        sums = Sums("diversions", keys, Ratio(np.hstack([arrivals, left]), patients), has_common_base=True)
        return sums.flagged(*moved.caveats_of_flows)

    ids = market.facility_ids
    for position, source in enumerate(sources):
        if facilities[source]:
            yield rows("facility", ids[source], ids[targets], flows[:, position], displaced[:, [source]])
    codes, names = pd.factorize(market.systems[targets])
    for name, members in systems.items():
        if members[sources].any():
            arrivals = sum_groups(codes, flows[:, members[sources]].sum(axis=1), len(names))
            yield rows("system", name, names, arrivals, displaced[:, members].sum(axis=1, keepdims=True))


def diversion(contrasts: Contrasts) -> Iterator[Sums]:
    """From each party to a merger, under the ownership before it; and from each facility that the scenario closes."""
    before = contrasts.before
    systems = before.market.systems
    moved = by_scenario(contrasts)
    losers = np.zeros(len(systems), dtype=bool)
    if moved is not None:
        losers |= (before.sum_facilities(moved.lost) > 0).any(axis=0)

    merging: dict[str, None] = {}
    for merger in contrasts.first.mergers:
        for members in merger.values():
            merging |= dict.fromkeys(systems[members[: len(systems)]])
    for system in merging:
        whole = systems == system
        yield from diversions(by_removal(contrasts, whole), whole & ~losers, {system: whole})

    if moved is not None:
        owners = {name: losers & (systems == name) for name in sorted(set(systems[losers]) - set(merging))}
        yield from diversions(moved, losers, owners)


def displaced(contrasts: Contrasts) -> Iterator[Sums]:
    """The patients whose option is taken away, those of them who are then not admitted, and the others' travel."""
    moved = by_scenario(contrasts)
    before, after = contrasts.before, contrasts.after
    if moved is None:
        return
    nobody = Tally(Amounts(before, moved.lost, by_row=np.zeros((1, 1))))
    # They are counted in the population after the scenario, as the stranded and the admissions lost are.
    people = before.choices.weight
    growth = np.divide(after.choices.weight, people, out=np.ones(len(people)), where=people > 0)[None]
    patients = Tally(Amounts(before, moved.lost, by_row=growth))
    yield from tally.tallied("displaced", contrasts, nobody, patients)
    yield from tally.by_area("displaced", contrasts, nobody, patients)

    share = before.sum_rows(moved.lost)
    admitted = np.minimum(after.sum_rows(moved.went), 1)
    flags = [Flag(caveat, share[0] > 0) for caveat in moved.caveats]
    not_admitted = tally.over_rows(after, share * np.where(admitted < 1 - _ROUNDING, 1 - admitted, 0))
    yield from tally.tallied("displaced_untreated", contrasts, tally.nothing(before), not_admitted.flagged(*flags))

    followed = share * admitted
    if before.market.has_distances and followed.any():
        old = before.sum_rows(moved.lost, before.values("distance")) * admitted
        new = after.sum_rows(moved.went, after.values("distance")) * share
        flags += left_out.no_longer_admitted(contrasts, among_the_same_people=True)
        distances = tally.over_rows(after, old, followed), tally.over_rows(after, new, followed).flagged(*flags)
        yield from tally.tallied("displaced_distance", contrasts, *distances)
        yield from tally.by_area("displaced_distance", contrasts, *distances)
