"""Where patients go when an option is taken away: diversion ratios, and the displaced patients' own trips.

For a merger, a party's whole system is removed and nothing else moves. With S its probability for a patient, the
diversion from its facility k to h is Σ (p_k / S) Δp_h / Σ p_k. For a closure, it is where the facility's own patients
are after the scenario.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.metric import Measure
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.displacement import Displacement, by_removal, by_scenario
from caremarket.numerics.kernels import compiled


@compiled
def _add_flows(
    rows: np.ndarray, source: np.ndarray, patients: np.ndarray, offsets: np.ndarray, facility: np.ndarray,
    went: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for n, i in enumerate(rows):
        for k in range(offsets[i], offsets[i + 1]):
            out[source[n], facility[k]] += patients[n] * went[k]


def _flows(moved: Displacement, sources: np.ndarray) -> np.ndarray:
    """The displaced patients of each source who go to each facility."""
    origin, destination = moved.origin.choices, moved.destination.choices
    position = np.full(origin.n_facilities, -1)
    position[sources] = np.arange(len(sources))
    pairs = np.flatnonzero(moved.lost != 0)
    pairs = pairs[position[origin.facility[pairs]] >= 0]
    rows = origin.row[pairs]
    patients = origin.weight[rows] * moved.lost[pairs]
    flows = np.zeros((len(sources), destination.n_facilities))
    source = position[origin.facility[pairs]]
    _add_flows(rows, source, patients, destination.offsets, destination.facility, moved.went, flows)
    return flows


def diversions(moved: Displacement, facilities: np.ndarray, systems: Mapping[str, np.ndarray]) -> Iterator[Measure]:
    """The rows from each of the `facilities` and the `systems`, to the facilities that are left and their systems."""
    market = moved.destination.market
    displaced = moved.origin.choices.volumes(moved.lost)
    sources = np.flatnonzero(np.any([facilities, *systems.values()], axis=0) & (displaced > 0))
    targets = market.is_open.copy()
    if moved.destination is moved.origin:
        targets &= ~np.any([facilities, *systems.values()], axis=0)
    flows = _flows(moved, sources)[:, targets]
    demand = moved.origin.demand
    rest = np.array(["outside" if demand.outside or demand.admissions_vary else "stranded"], dtype=object)

    def rows(level: str, source: str, names: np.ndarray, shares: np.ndarray) -> Measure:
        left = 1 - shares.sum()
        keys = {"level": level, "source": source, "target": names}
        return Measure("diversions", keys, np.append(shares, left if abs(left) > 1e-9 else 0.0))

    to_facilities = np.append(market.facility_ids[targets], rest)
    for source, flow in zip(sources, flows, strict=True):
        if facilities[source]:
            yield rows("facility", market.facility_ids[source], to_facilities, flow / displaced[source])
    codes, names = pd.factorize(market.systems[targets])
    to_systems = np.append(names, rest)
    for name, members in systems.items():
        if members[sources].any():
            shares = flows[members[sources]].sum(axis=0) / displaced[members].sum()
            yield rows("system", name, to_systems, np.bincount(codes, shares, len(names)))


def diversion(contrast: Contrast) -> Iterator[Measure]:
    """From each party to a merger, under the ownership before it; and from each facility that the scenario closes."""
    before = contrast.before
    systems = before.market.systems
    moved = by_scenario(contrast)
    losers = np.zeros(len(systems), dtype=bool) if moved is None else before.choices.volumes(moved.lost) > 0
    parties = [members[: len(systems)] for merger in contrast.mergers for members in merger.values()]
    merging = list(dict.fromkeys(system for members in parties for system in systems[members]))
    for system in merging:
        whole = systems == system
        yield from diversions(by_removal(before, whole), whole & ~losers, {system: whole})
    if moved is not None:
        owners = {name: losers & (systems == name) for name in sorted(set(systems[losers]) - set(merging))}
        yield from diversions(moved, losers, owners)


def displaced(contrast: Contrast) -> Iterator[Measure]:
    """The patients whose option is taken away, those of them who are then not treated, and the others' trips."""
    moved = by_scenario(contrast)
    if moved is None:
        return
    before, after = contrast.before.choices, contrast.after.choices
    nobody = tally.Tally(tally.Amounts(before, np.zeros(before.size), by_pair=True))
    patients = tally.Tally(tally.Amounts(before, moved.lost, by_pair=True))
    yield from tally.tallied("displaced", contrast, nobody, patients)
    yield from tally.by_area("displaced", contrast, nobody, patients)

    share = patients.amounts.of_rows
    treated = np.minimum(after.sum_rows(moved.went), 1)
    untreated = tally.over_rows(before, share * np.where(treated < 1 - 1e-9, 1 - treated, 0))
    yield from tally.tallied("displaced_untreated", contrast, tally.nothing(before), untreated)
    if before.market.has_distances and (share * treated).any():
        old = before.sum_rows(moved.lost * contrast.before.values("distance")) * treated
        new = after.sum_rows(moved.went * contrast.after.values("distance")) * share
        trips = tally.over_rows(before, old, share * treated), tally.over_rows(before, new, share * treated)
        yield from tally.tallied("displaced_distance", contrast, *trips)
        yield from tally.by_area("displaced_distance", contrast, *trips)
