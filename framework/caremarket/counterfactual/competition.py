"""Merger screens. With S a system's probability for a patient, and sums weighted by patients:

WTP        the surplus lost without the system; Σ -ln(1 - S) in a logit
diversion  Σ (p_k / S) Δp_h / Σ p_k from facility k to h, when k's whole system is taken away
LOCI       1 - Σ S² / Σ S
HHI        10,000 Σ (a system's share of an area's treated patients)²
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from caremarket.counterfactual.measure import Measure
from caremarket.counterfactual.state import Contrast, State
from caremarket.market.choices import Choices

CAP = 0.99


def _cached(choices: Choices, name: str, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's code for its group and system, and each code's group."""
    if name not in choices.cache:
        system = pd.factorize(choices.market.systems)[0]
        codes, found = pd.factorize(choices.spread(groups.astype(np.int64)) * len(system) + system[choices.facility])
        choices.cache[name] = codes, found // len(system)
    return choices.cache[name]


def _concentration(state: State) -> tuple[np.ndarray, np.ndarray, float]:
    choices = state.choices
    codes, area = _cached(choices, "area and system", choices.area)
    patients = np.bincount(codes, choices.spread(choices.weight) * state.probability, len(area))
    treated = np.bincount(area, patients, choices.area.max() + 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        by_area = 1e4 * np.bincount(area, patients**2, len(treated)) / treated**2
        by_facility = (
            choices.volumes(state.probability * choices.spread(np.nan_to_num(by_area)[choices.area])) / state.volumes
        )
        return by_area, by_facility, np.nansum(by_area * treated) / treated.sum()


def hhi(contrast: Contrast) -> Iterator[Measure]:
    """By area, averaged over each facility's patients, and averaged over all."""
    before, after = _concentration(contrast.before), _concentration(contrast.after)
    yield Measure.by_facility("hhi", contrast, before[1], after[1])
    yield Measure.total("hhi", before[2], after[2])
    if "areas" not in contrast.cache:
        contrast.cache["areas"] = contrast.before.market.areas["area"].to_numpy(object)[: len(before[0])]
    if len(before[0]) > 1:
        yield Measure("areas", {"metric": "hhi", "area": contrast.cache["areas"]}, after[0], before[0])


def _loci(state: State) -> np.ndarray:
    choices = state.choices
    codes, row = _cached(choices, "row and system", np.arange(choices.n_rows))
    own = np.bincount(codes, state.probability, len(row))[codes]
    system = pd.factorize(state.market.systems)[0]
    with np.errstate(invalid="ignore", divide="ignore"):
        loci = 1 - np.bincount(system, choices.volumes(state.probability * own)) / np.bincount(system, state.volumes)
    return np.where(state.volumes > 0, loci[system], np.nan)


def loci(contrast: Contrast) -> Iterator[Measure]:
    """Each facility gets its system's."""
    yield Measure.by_facility("loci", contrast, _loci(contrast.before), _loci(contrast.after))


def _without(contrast: Contrast, state: State, members: np.ndarray) -> State:
    members = members[: state.choices.n_facilities]
    removed: dict[Any, State] = vars(contrast).setdefault("_removed", {})  # WTP and diversion share their predictions
    return removed.setdefault((id(state), members.tobytes()), state.without(members))


def _loss(contrast: Contrast, state: State, members: np.ndarray) -> np.ndarray:
    """Each row's surplus lost without some facilities; infinite where it has no other option."""
    full = state.prediction.surplus
    return np.where(
        np.isfinite(full), np.nan_to_num(full, neginf=0) - _without(contrast, state, members).prediction.surplus, 0
    )


def wtp(contrast: Contrast) -> Iterator[Measure]:
    """Willingness to pay for the parties to each merger, apart and together, before facilities answer the merger."""
    weight, cap = contrast.before.choices.weight, -np.log(1 - CAP)
    totals, touched = [], np.zeros(len(weight), dtype=bool)
    for parties in contrast.mergers:
        together = _loss(
            contrast,
            contrast.before if contrast.ownership_only else contrast.after,
            np.any(list(parties.values()), axis=0),
        )
        apart = np.array([_loss(contrast, contrast.before, members) for members in parties.values()])
        capped = np.isinf(together) | np.isinf(apart).any(axis=0)
        apart = np.where(capped, np.minimum(apart, cap), apart)  # or a merger to monopoly could lower it
        totals.append((float(apart.sum(axis=0) @ weight), float(np.where(np.isinf(together), cap, together) @ weight)))
        touched |= capped
        if len(contrast.mergers) > 1:
            yield Measure.total(f"wtp({' + '.join(parties)})", *totals[-1])
    if totals:
        yield Measure.total("wtp", *np.sum(totals, axis=0))
    if touched.any():
        contrast.notes.append(
            f"{weight[touched].sum():,.0f} patients have no option beyond the parties. WTP caps their share at {CAP}."
        )


def _matrix(state: State, width: int) -> sparse.csr_array:
    choices = state.choices
    return sparse.csr_array((state.probability, choices.facility, choices.offsets), shape=(choices.n_rows, width))


def diversions(
    before: State, after: State, removed: np.ndarray, systems: Mapping[str, np.ndarray]
) -> Iterator[Measure]:
    """Where the patients of these systems' facilities go when all of `removed` is gone.

    A row's gains are shared out among the removed facilities by what each of them lost there.
    """
    market, width = after.market, after.choices.n_facilities
    gone = np.append(removed, np.zeros(width - len(removed), dtype=bool))
    sources = np.flatnonzero(np.any(list(systems.values()), axis=0) & (before.volumes > 0))
    old = _matrix(before, width)
    lost = old @ gone.astype(float)
    rows = np.flatnonzero(lost > 0)
    old = old[rows]
    own = sparse.diags_array(before.choices.weight[rows] / lost[rows]) @ old[:, sources]
    targets = np.flatnonzero(market.is_open & ~gone)
    moved = (own.T @ (_matrix(after, width)[rows] - old)).toarray()[:, targets]

    rest = "outside" if before.demand.outside else "stranded"
    each = {market.facility_ids[k]: sources == k for k in sources}
    whole = {name: members[sources] for name, members in systems.items() if members[sources].any()}
    for level, labels, groups in (("facility", market.facility_ids, each), ("system", market.systems, whole)):
        codes, names = pd.factorize(labels[targets])
        names = np.append(names, np.array([rest], dtype=object))
        for source, members in groups.items():
            shares = (
                np.bincount(codes, moved[members].sum(axis=0), len(names) - 1) / before.volumes[sources[members]].sum()
            )
            left = 1 - shares.sum()
            keys = {"level": level, "source": source, "target": names}
            yield Measure("diversions", keys, np.append(shares, left if abs(left) > 1e-9 else 0.0))


def diversion(contrast: Contrast) -> Iterator[Measure]:
    """From each party to a merger, under the ownership before it; and from each closed facility, as the scenario has
    it."""
    before, done = contrast.before, set[str]()
    systems, size = before.market.systems, before.choices.n_facilities
    for parties in contrast.mergers:
        for members in parties.values():
            for system in sorted(set(systems[members[:size]]) - done):
                done.add(system)
                whole = systems == system
                yield from diversions(before, _without(contrast, before, whole), whole, {system: whole})
    closed = before.market.is_open & ~contrast.after.market.is_open[:size] & ~np.isin(systems, list(done))
    if closed.any():
        removed = before.market.is_open & ~contrast.after.market.is_open[:size]
        yield from diversions(
            before, contrast.after, removed, {name: closed & (systems == name) for name in sorted(set(systems[closed]))}
        )
