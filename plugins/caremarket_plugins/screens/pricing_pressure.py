"""Upward pricing pressure. With D the diversion ratios of the table "diversions", p prices and c costs:

    GUPPI_j = Σ_k D_jk (p_k − c_k) / p_j,    over the facilities k of j's merger partners.

The compensating marginal cost reduction s leaves all the parties' prices unchanged. It solves s = D (p − c + s) (Werden
1996), since a partner's own saving raises the value of the patients that it recaptures.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

import caremarket as cm

_FULL_RECAPTURE = 1 - 1e-9  # if the parties recapture every patient, no cost reduction is enough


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


def guppi(contrast: cm.Contrast, margin: str, price: str = "1") -> Iterator[cm.Measure]:
    """The gross upward pricing pressure index and the compensating cost reduction, before the scenario.

    `margin` is (p − c) / p and `price` is p. Each is a number or an expression of facilities.
    """
    if not contrast.mergers:
        raise cm.CannotAnswer("the scenario has no merger")
    state = contrast.before
    count = state.choices.n_facilities
    pressure, saving = np.full((2, contrast.after.choices.n_facilities), np.nan)
    for parties in contrast.mergers:
        merging = np.any(list(parties.values()), axis=0)[:count] & (state.volumes > 0)
        if sum(merging[mask[:count]].any() for mask in parties.values()) < 2:
            raise cm.CannotAnswer(f"of {cm.listing(parties)}, fewer than two have patients at baseline")
        involved = np.flatnonzero(merging)
        scope = state.market.facility_scope(merging)
        prices, margins = scope.values(price), scope.values(margin)
        if not ((margins > 0) & (margins < 1)).all():
            raise cm.CannotAnswer(f"its margin, {margin}, must be between 0 and 1 at every party")
        diversion = _diversions(state, parties, involved)
        recaptured = diversion @ (margins * prices)
        pressure[involved] = 100 * recaptured / prices
        if diversion.sum(axis=1).min() < _FULL_RECAPTURE:
            offsetting = np.linalg.solve(np.eye(len(involved)) - diversion, recaptured)
            saving[involved] = 100 * offsetting / ((1 - margins) * prices)

    volumes = contrast.pad(state.volumes)
    for name, values in (("guppi", pressure), ("offsetting_saving", saving)):
        known = ~np.isnan(values)
        yield cm.Measure.by_facility(name, contrast, np.where(known, 0, np.nan), values)
        mean = np.average(values[known], weights=volumes[known]) if known.any() else np.nan
        yield cm.Measure.total(name, 0.0, mean)
