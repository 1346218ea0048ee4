"""The disagreement payoffs: patients' willingness to pay (WTP) for each system, and their diversion without it.

Both are attributed to the system's hospitals patient by patient, in proportion to the probability of choosing each.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import compiled, over_rows, require_memory
from caremarket_plugins.bargaining.case_mix import relative_weights

CAPTIVE_SHARE = 0.99
"""The share assumed for a system that is a patient's only option, where willingness to pay would be infinite."""

_CAPPED_WTP = -np.log(1 - CAPTIVE_SHARE)
_SOME_TREATED = 1e-6  # a row with a higher probability of admission has not lost its whole choice set
_DENSE_FROM = 0.2  # once a choice set holds this share of all facilities, skipping the zeros is slower
_BYTES_PER_ENTRY = 24  # three copies of the diversion array, in doubles
_SMALLEST_REST = 1e-290  # dividing by a smaller share of the other options would overflow


@dataclass(frozen=True, eq=False)
class Stakes:
    """What is at stake in one segment's negotiations, in case-weighted patients.

    Attributes
    ----------
    facility_ids, owners
        For each facility, its id and its system.
    volume
        Insurers × facilities: q.
    wtp
        Insurers × facilities: the consumer surplus that the facility's patients lose without its system.
    diverted
        Insurers × facilities × facilities: Δq, the first facility's patients whom the second gains when the first's
        system leaves the network. A captive patient is assumed to be treated elsewhere at the same price, and so is
        counted at the first facility itself.
    captives, captives_wtp
        For each facility, its patients whose choice set holds no other system, and their part of `wtp`.
    wtp_by_row
        For each row, one patient's willingness to pay, summed over the systems.
    relative_weight
        For each pair, the case weight of those who choose it, relative to the mean of their row.
    """

    facility_ids: np.ndarray
    owners: np.ndarray
    volume: np.ndarray
    wtp: np.ndarray
    diverted: np.ndarray
    captives: np.ndarray
    captives_wtp: np.ndarray
    wtp_by_row: np.ndarray
    relative_weight: np.ndarray


class _Patients(NamedTuple):
    """Whose patients go where.

    `system` numbers each facility's owner, `weighted` is each pair's probability times its relative case weight, and
    `cases` is rows × insurers.
    """

    system: np.ndarray
    weighted: np.ndarray
    cases: np.ndarray


class _Losses(NamedTuple):
    """As in Stakes, but `wtp` and `diverted` leave out the rows that `is_captive` marks."""

    wtp: np.ndarray
    diverted: np.ndarray
    wtp_by_row: np.ndarray
    is_captive: np.ndarray


def stakes_of(
    state: cm.State,
    cases: np.ndarray,
    owners: np.ndarray,
    case_mix: np.ndarray | None = None,
    earlier: Stakes | None = None,
) -> Stakes:
    """The stakes in a state. `cases` is rows × insurers, and `owners` names each facility's system.

    A captive patient's willingness to pay is at least what it was in `earlier`. Otherwise the cap could make a price
    fall when the last rival disappears.
    """
    choices = state.choices
    entries = cases.shape[1] * len(owners) ** 2
    require_memory(_BYTES_PER_ENTRY * entries, "Bargaining", "Make each region a segment, or pool the small insurers.")
    _require_finite_losses(state, "")
    relative_weight = relative_weights(state, case_mix)
    patients = _Patients(pd.factorize(owners)[0], state.probability * relative_weight, np.ascontiguousarray(cases))
    is_logit = state.presence is None and state.demand.logit_utilities(choices, state.shift) is not None
    wtp, diverted, wtp_by_row, is_captive = (_in_closed_form if is_logit else _by_removal)(state, patients)

    capped = np.full(len(cases), _CAPPED_WTP)
    if earlier is not None and len(earlier.wtp_by_row) == len(cases):
        capped = np.maximum(capped, earlier.wtp_by_row)
    capped *= is_captive
    weighted = choices.matrix(patients.weighted)
    captives_wtp = (cases.T * capped) @ weighted
    itself = np.arange(len(owners))
    diverted[:, itself, itself] += (cases.T * is_captive) @ weighted
    return Stakes(
        facility_ids=state.market.facility_ids,
        owners=owners,
        volume=cases.T @ weighted,
        wtp=wtp + captives_wtp,
        diverted=diverted,
        captives=choices.volumes(state.probability * choices.spread(is_captive)),
        captives_wtp=captives_wtp.sum(axis=0),
        wtp_by_row=wtp_by_row + capped,
        relative_weight=relative_weight,
    )


def _require_finite_losses(state: cm.State, when: str) -> None:
    """Refuse a state with unserved patients. They show as rows that are partly admitted but have no finite surplus."""
    unbounded = np.isinf(state.prediction.surplus)
    if unbounded.any() and (state.choices.sum_rows(state.probability)[unbounded] > _SOME_TREATED).any():
        raise cm.CannotAnswer(
            f"{when}there is too little capacity for all patients, so the insurer's willingness to pay is unbounded; "
            "give the demand model an outside option, or use `bargaining` without `capacity`"
        )


def can_exclude_by_insurer(demand: cm.Demand, cases: np.ndarray) -> bool:
    """Whether one insurer can drop a system without the other insurers' patients also congesting its rivals."""
    return demand.rows_are_independent or bool((np.count_nonzero(cases, axis=1) <= 1).all())


class _Logit(NamedTuple):
    """Each pair's facility and probability, and each row's probability of the outside option."""

    facility: np.ndarray
    probability: np.ndarray
    outside: np.ndarray


@compiled
def _logit_losses(
    start: int,
    stop: int,
    offsets: np.ndarray,
    logit: _Logit,
    patients: _Patients,
    wtp_by_row: np.ndarray,
    is_captive: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """With S the system's share, WTP is −ln(1 − S), and p_h / (1 − S) of each hospital's patients would go to h."""
    facility, probability, outside = logit
    system, weighted, cases = patients
    wtp = np.zeros((cases.shape[1], len(system)))
    diverted = np.zeros((cases.shape[1], len(system), len(system)))
    shares = np.zeros(system.max() + 1)
    at_every_facility = np.zeros(len(system))
    for i in range(start, stop):
        first, last = np.uint64(offsets[i]), np.uint64(offsets[i + 1])
        for k in range(first, last):
            shares[system[facility[k]]] += probability[k]
            at_every_facility[facility[k]] = probability[k]
        is_dense = last - first > _DENSE_FROM * len(system)
        insurers = np.flatnonzero(cases[i])
        for pair in range(first, last):
            if probability[pair] == 0:
                continue
            j = facility[pair]
            share = shares[system[j]]
            if share < 0.5:
                rest = 1 - share
                lost = -np.log1p(-share)
            else:  # 1 − S would lose its digits as S nears 1
                rest = outside[i]
                for k in range(first, last):
                    if system[facility[k]] != system[j]:
                        rest += probability[k]
                if rest < _SMALLEST_REST:
                    is_captive[i] = True
                    continue
                lost = -np.log(rest)
            wtp_by_row[i] += lost * (probability[pair] / share)
            for n in range(len(insurers)):
                insurer = insurers[n]
                wtp[insurer, j] += cases[i, insurer] * lost * (weighted[pair] / share)
                scale = cases[i, insurer] * weighted[pair] / rest
                gains = diverted[insurer, j]
                if is_dense:
                    for h in range(np.uint64(len(system))):
                        gains[h] += scale * at_every_facility[h]
                else:
                    for k in range(first, last):
                        gains[np.uint64(facility[k])] += scale * probability[k]
        for k in range(first, last):
            shares[system[facility[k]]] = 0.0
            at_every_facility[facility[k]] = 0.0
    return wtp, diverted


def _in_closed_form(state: cm.State, patients: _Patients) -> _Losses:
    """The losses under a logit, in one pass over the rows."""
    choices = state.choices
    wtp_by_row = np.zeros(choices.n_rows)
    is_captive = np.zeros(choices.n_rows, dtype=bool)
    outside = np.exp(-state.prediction.surplus) if choices.has_outside else np.zeros(choices.n_rows)
    logit = _Logit(choices.facility, state.probability, outside)
    wtp, diverted = over_rows(_logit_losses, choices.offsets, logit, patients, wtp_by_row, is_captive, most=2)
    diverted[:, patients.system[:, None] == patients.system] = 0.0  # the kernel diverts within the system too
    return _Losses(wtp, diverted, wtp_by_row, is_captive)


def _after_failure(state: cm.State, members: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's probability and each row's consumer surplus, once `rows` have lost the facilities `members`."""
    when = f"without {cm.listing(state.market.facility_ids[members])}, "
    if rows.all():
        without = state.without(members)
        _require_finite_losses(without, when)
        return without.probability, without.prediction.surplus

    choices = state.choices
    kept = ~(members[choices.facility] & choices.spread(rows))
    without = replace(state, choices=choices.select(kept))
    _require_finite_losses(without, when)
    probability = np.zeros(choices.size)
    probability[kept] = without.probability
    return probability, without.prediction.surplus


def _attribution(state: cm.State, patients: _Patients, members: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Rows × the system's facilities: each one's part of what a row loses without the system.

    Where patients congest one another, a row that never uses the system loses too. That loss is divided as the
    system's volume is.
    """
    choices = state.choices
    share = choices.sum_rows(state.probability * members[choices.facility])
    own = choices.matrix(patients.weighted)[:, np.flatnonzero(members)].toarray()
    parts = np.divide(own, share[:, None], out=np.zeros(own.shape), where=share[:, None] > 0)
    if not state.demand.rows_are_independent:
        volume = (choices.weight * rows) @ own
        parts[share == 0] = volume / volume.sum()
    return parts


def _by_removal(state: cm.State, patients: _Patients) -> _Losses:
    """The losses under any Demand, from removing each system in turn.

    A system is removed for all patients at once or, where patients congest one another, for one insurer at a time.
    """
    system, _, cases = patients
    choices, surplus = state.choices, state.prediction.surplus
    wtp = np.zeros((cases.shape[1], len(system)))
    diverted = np.zeros((*wtp.shape, len(system)))
    wtp_by_row = np.zeros(choices.n_rows)
    is_captive = np.zeros(choices.n_rows, dtype=bool)
    affected_groups = [np.ones(choices.n_rows, dtype=bool)]
    if cases.shape[1] > 1 and not state.demand.rows_are_independent and can_exclude_by_insurer(state.demand, cases):
        affected_groups = list(cases.T > 0)
    for rows in affected_groups:
        used = choices.volumes(state.probability * choices.spread(rows)) > 0
        for number in np.unique(system[used]):
            members = system == number
            probability, rest = _after_failure(state, members, rows)
            lost = np.subtract(surplus, rest, out=np.zeros(len(rest)), where=rows & np.isfinite(surplus))
            is_captive |= np.isinf(lost)
            lost[np.isinf(lost)] = 0.0
            wtp_by_row += lost
            gains = choices.matrix((probability - state.probability) * ~members[choices.facility])
            parts = _attribution(state, patients, members, rows)
            for insurer in np.flatnonzero(cases[rows].any(axis=0)):
                sources = parts.T * (cases[:, insurer] * rows)
                wtp[insurer, members] += sources @ lost
                diverted[insurer, members] += sources @ gains
    return _Losses(wtp, diverted, wtp_by_row, is_captive)
