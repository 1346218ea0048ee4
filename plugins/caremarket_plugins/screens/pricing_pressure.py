"""Upward pricing pressure. With D the diversion ratios of the table "diversions", p prices and c costs:

    GUPPI_j = Σ_k D_jk (p_k − c_k) / p_j,    over the facilities k of j's merger partners.

The compensating marginal cost reduction s leaves all the parties' prices unchanged. It solves s = D (p − c + s) (Werden
1996), since a partner's own saving raises the value of the patients that it recaptures.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

import caremarket as cm
from caremarket.numerics import Memo
from caremarket_plugins.screens.structure import union

_FULL_RECAPTURE = 1 - 1e-9  # if the parties recapture every patient, no cost reduction is enough
_FIRST_REQUEST: Memo[tuple[str, str]] = Memo()


def _diversions(state: cm.State, parties: Mapping[str, np.ndarray], involved: np.ndarray) -> np.ndarray:
    """Diversion ratios among the facilities `involved`, from row to column, when the row's whole system is removed."""
    choices, systems = state.choices, state.market.systems
    diversion = np.zeros((len(involved), len(involved)))
    for mask in parties.values():
        members = mask[: len(systems)]
        partners = np.any([other for other in parties.values() if other is not mask], axis=0)[involved]
        for system in set(systems[members]):
            removed = systems == system
            own = state.probability * removed[choices.facility]
            # A row's diverted patients are attributed to the system's facilities in proportion to their shares.
            share = choices.sum_rows(own)
            per_patient = np.divide(choices.weight, share, where=share > 0, out=np.zeros(len(share)))
            sources = choices.matrix(own * choices.spread(per_patient))[:, involved]
            gains = choices.matrix(state.without(removed).probability - state.probability)[:, involved]
            flows = (sources.T @ gains).toarray()
            diversion += flows * np.outer(members[involved], partners & ~removed[involved])
    return diversion / state.volumes[involved, None]


def _suffix(contrast: cm.Contrast, margin: str, price: str) -> str:
    """A scenario's first request has the plain names, and any other has its arguments after them."""
    if (margin, price) == _FIRST_REQUEST.get(contrast, lambda: (margin, price)):
        return ""
    return f"({margin})" if price == "1" else f"({margin}, {price})"


def _require_two_parties(state: cm.State, parties: Mapping[str, np.ndarray]) -> None:
    """Diversion at baseline says nothing of a party that is yet to open. One that only lacks this segment has none."""
    count = state.choices.n_facilities
    with_patients = sum(state.volumes[mask[:count]].any() for mask in parties.values())
    has_new_facility = any(mask[count:].any() for mask in parties.values())
    if with_patients < 2 and (has_new_facility or not state.market.segment):
        raise cm.CannotAnswer(f"of {cm.listing(parties)}, fewer than two have patients at baseline")


def _of_one_merger(
    state: cm.State, parties: Mapping[str, np.ndarray], merging: np.ndarray, margin: str, price: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The GUPPI, the compensating cost reduction and the margin of each facility in the mask `merging`."""
    scope = state.market.facility_scope(merging)
    prices, margins = scope.values(price), scope.values(margin)
    if not ((margins > 0) & (margins < 1)).all():
        raise cm.CannotAnswer(f"its margin, {margin}, must be between 0 and 1 at every party")
    if not (prices > 0).all():
        raise cm.CannotAnswer(f"its price, {price}, must be above 0 at every party")
    diversion = _diversions(state, parties, np.flatnonzero(merging))
    recaptured = diversion @ (margins * prices)
    offsetting = np.full(len(prices), np.nan)
    if np.abs(np.linalg.eigvals(diversion)).max() < _FULL_RECAPTURE:
        offsetting = np.linalg.solve(np.eye(len(prices)) - diversion, recaptured)
    return 100 * recaptured / prices, 100 * offsetting / ((1 - margins) * prices), margins


def _assumed(margins: np.ndarray) -> cm.Caveat:
    least, most = (f"{100 * margin:.3g}%" for margin in (margins.min(), margins.max()))
    assumed = f"a margin of {least}" if least == most else f"margins of {least} to {most}"
    return cm.Caveat(f"Upward pricing pressure assumes {assumed} at the parties.", is_warning=False)


def _means(metric: str, contrast: cm.Contrast, values: np.ndarray, volumes: np.ndarray) -> Iterator[cm.Measure]:
    """For each facility and for all, as means over the parties' patients. `volumes` is NaN for other facilities."""
    patients = cm.Measure.by_facility(metric, contrast, volumes, contrast.pad(volumes, np.nan))
    summed = values * volumes
    yield cm.Measure.by_facility(metric, contrast, 0 * summed, contrast.pad(summed, np.nan)).per(patients)
    everyone = np.nansum(volumes)
    yield cm.Measure.total(metric, 0.0, np.nansum(summed)).per(cm.Measure.total(metric, everyone, everyone))


def guppi(contrast: cm.Contrast, margin: str, price: str = "1") -> Iterator[cm.Measure]:
    """The gross upward pricing pressure index and the compensating cost reduction, before the scenario.

    `margin` is (p − c) / p and `price` is p. Each is a number or an expression of facilities. A party with no partner
    in a segment has no pressure there, and its patients count in the mean over segments.
    """
    suffix = _suffix(contrast, margin, price)
    state = contrast.before
    count = state.choices.n_facilities
    pressure, saving, margins = np.full((3, count), np.nan)
    for parties in contrast.mergers:
        _require_two_parties(state, parties)
        merging = union(parties.values(), count) & (state.volumes > 0)
        if merging.any():
            found = _of_one_merger(state, parties, merging, margin, price)
            pressure[merging], saving[merging], margins[merging] = found

    involved = ~np.isnan(pressure)
    if not involved.any():
        if state.market.segment:  # a refusal would leave the other segments without a total
            contrast.notes.append("Upward pricing pressure is not measured where no party to a merger has patients.")
            return
        raise cm.CannotAnswer("the scenario has no merger")

    volumes = np.where(involved, state.volumes, np.nan)
    assumed = _assumed(margins[involved])
    for measure in _means(f"guppi{suffix}", contrast, pressure, volumes):
        yield measure.with_caveat(assumed)
    if np.isnan(saving[involved]).any():
        raise cm.CannotAnswer("the parties recapture all their patients, so no cost reduction could offset the merger")
    for measure in _means(f"offsetting_saving{suffix}", contrast, saving, volumes):
        yield measure.with_caveat(assumed)
