"""The disagreement payoffs: patients' willingness to pay (WTP) for each system, and their diversion without it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import caremarket as cm
from caremarket.numerics import compiled, over_rows, require_memory

CAPTIVE_SHARE = 0.99
"""The share assumed for a system that is a patient's only option, where willingness to pay would be infinite."""

_CAPPED_WTP = -np.log(1 - CAPTIVE_SHARE)
_NEGLIGIBLE_SHARE = 1e-13  # if the other systems' total share is below this, it is rounding error
_SOME_TREATED = 1e-6  # a row with a higher probability of admission has not lost its whole choice set
_DENSE_FROM = 0.2  # once a choice set holds this share of all facilities, skipping the zeros is slower
_TESTABLE_SHARE = 1e-6  # with less left for the other systems, the logit's formulas are too inexact to test
_LOGIT_TOLERANCE = 1e-8  # how closely a Demand must match those formulas for them to be used
_BYTES_PER_ENTRY = 24  # three copies of the diversion array, in doubles


@dataclass(frozen=True, eq=False)
class Stakes:
    """What is at stake in each negotiation, in case-weighted patients.

    Attributes
    ----------
    system
        For each facility, its system's number.
    volume
        Insurers × facilities: q.
    wtp
        Insurers × systems: the consumer surplus that the insurer's patients lose without the system.
    diverted
        Insurers × systems × facilities: Δq, the patients that a rival facility gains when the system leaves the
        network. A captive patient is assumed to be treated elsewhere at the same price, and so is counted at the
        system's own facility.
    captives
        The number of patients whose choice set holds only one system.
    wtp_by_row
        For each row, one patient's willingness to pay, summed over the systems.
    """

    system: np.ndarray
    volume: np.ndarray
    wtp: np.ndarray
    diverted: np.ndarray
    captives: float
    wtp_by_row: np.ndarray

    def by_system(self, by_facility: np.ndarray) -> np.ndarray:
        """The sums within systems of an array whose last axis is the facilities."""
        flat = self._owns @ by_facility.reshape(-1, len(self.system)).T
        return flat.T.reshape(*by_facility.shape[:-1], -1)

    @cached_property
    def _owns(self) -> sparse.csr_array:
        """The ownership matrix, systems × facilities."""
        count = len(self.system)
        return sparse.csr_array((np.ones(count), (self.system, np.arange(count))))

    @cached_property
    def diverted_to_systems(self) -> np.ndarray:
        """The diverted patients by receiving system, as insurers × systems × systems."""
        return self.by_system(self.diverted)


def stakes_of(state: cm.State, cases: np.ndarray, owners: np.ndarray, earlier: Stakes | None = None) -> Stakes:
    """The stakes in a state. `cases` is rows × insurers, and `owners` names each facility's system.

    A captive patient's willingness to pay is at least what it was in `earlier`. Otherwise the cap could make a price
    fall when the last rival disappears.
    """
    system = pd.factorize(owners)[0]
    shape = cases.shape[1], system.max() + 1, len(system)
    require_memory(
        _BYTES_PER_ENTRY * np.prod(shape), "Bargaining", "Split the market into segments, or pool the small insurers."
    )
    _require_finite_losses(state, "")
    if_captive = np.full(len(cases), _CAPPED_WTP)
    if earlier is not None and len(earlier.wtp_by_row) == len(cases):
        if_captive = np.maximum(if_captive, earlier.wtp_by_row)
    if _is_a_logit(state, system):
        return _in_closed_form(state, cases, system, if_captive)
    return _by_removal(state, cases, system, if_captive)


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


def _is_a_logit(state: cm.State, system: np.ndarray) -> bool:
    """Whether the logit's closed forms hold, as tested by removing the largest system and then every second one."""
    if not state.demand.rows_are_independent or state.demand.admissions_vary:
        return False
    probability = state.choices.matrix(state.probability)
    largest = np.argmax(np.bincount(system, state.volumes))
    for removed in (system == largest, system % 2 == 0):
        rest = 1 - probability @ removed
        kept = rest > _TESTABLE_SHARE
        wtp_error = state.willingness_to_pay(removed)[kept] + np.log(rest[kept])
        if not np.abs(wtp_error).max(initial=0) < _LOGIT_TOLERANCE:
            return False
        weight = state.choices.weight * kept
        in_proportion = (weight / np.where(kept, rest, 1)) @ probability * ~removed
        predicted = weight @ state.choices.matrix(state.without(removed).probability)
        if not np.allclose(predicted, in_proportion, rtol=_LOGIT_TOLERANCE, atol=_LOGIT_TOLERANCE):
            return False
    return True


class _Logit(NamedTuple):
    """The kernel's inputs. `facility` and `probability` are by pair, `system` by facility, and the rest by row."""

    facility: np.ndarray
    probability: np.ndarray
    system: np.ndarray
    cases: np.ndarray
    if_captive: np.ndarray


@compiled
def _logit_stakes(
    start: int, stop: int, offsets: np.ndarray, model: _Logit, wtp_by_row: np.ndarray, is_captive: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """WTP and diversion in a logit. With S the system's share, WTP is −ln(1 − S) and a rival gains p S / (1 − S)."""
    facility, probability, system, cases, if_captive = model
    wtp = np.zeros((cases.shape[1], system.max() + 1))
    diverted = np.zeros((*wtp.shape, len(system)))
    shares = np.zeros(wtp.shape[1])
    at_every_facility = np.zeros(len(system))
    for i in range(start, stop):
        first, last = np.uint64(offsets[i]), np.uint64(offsets[i + 1])
        for k in range(first, last):
            shares[system[facility[k]]] += probability[k]
            at_every_facility[facility[k]] = probability[k]
        is_dense = last - first > _DENSE_FROM * len(system)
        insurers = np.flatnonzero(cases[i])
        for pair in range(first, last):
            s = system[facility[pair]]
            share = shares[s]
            if share == 0:
                continue
            shares[s] = 0.0  # so that each system is taken once
            is_only_option = 1 - share < _NEGLIGIBLE_SHARE
            lost = if_captive[i] if is_only_option else -np.log(1 - share)
            odds = 0.0 if is_only_option else share / (1 - share)
            is_captive[i] |= is_only_option
            wtp_by_row[i] += lost
            for n in range(len(insurers)):
                insurer = insurers[n]
                wtp[insurer, s] += cases[i, insurer] * lost
                scale = cases[i, insurer] * odds
                if is_dense:
                    for j in range(np.uint64(len(system))):
                        diverted[insurer, s, j] += scale * at_every_facility[j]
                else:
                    for k in range(first, last):
                        diverted[insurer, s, np.uint64(facility[k])] += scale * probability[k]
        for k in range(first, last):
            at_every_facility[facility[k]] = 0.0
    return wtp, diverted


def _in_closed_form(state: cm.State, cases: np.ndarray, system: np.ndarray, if_captive: np.ndarray) -> Stakes:
    """The stakes under a logit, in one pass over the rows."""
    choices = state.choices
    wtp_by_row = np.zeros(choices.n_rows)
    is_captive = np.zeros(choices.n_rows, dtype=bool)
    model = _Logit(choices.facility, state.probability, system, np.ascontiguousarray(cases, dtype=float), if_captive)
    wtp, diverted = over_rows(_logit_stakes, choices.offsets, model, wtp_by_row, is_captive, most=2)
    probability = choices.matrix(state.probability)
    # The kernel also diverts patients to the system's own facilities. Only its captive patients belong there.
    diverted[:, system, np.arange(len(system))] = (cases.T * is_captive) @ probability
    return Stakes(system, cases.T @ probability, wtp, diverted, float(choices.weight @ is_captive), wtp_by_row)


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


def _by_removal(state: cm.State, cases: np.ndarray, system: np.ndarray, if_captive: np.ndarray) -> Stakes:
    """The stakes under any Demand, from removing each system in turn.

    A system is removed for all patients at once or, where patients congest one another, for one insurer at a time.
    """
    choices, surplus = state.choices, state.prediction.surplus
    volume = cases.T @ choices.matrix(state.probability)
    wtp = np.zeros((cases.shape[1], system.max() + 1))
    diverted = np.zeros((*wtp.shape, len(system)))
    wtp_by_row = np.zeros(choices.n_rows)
    captives = 0.0
    affected_groups = [np.ones(choices.n_rows, dtype=bool)]
    if cases.shape[1] > 1 and not state.demand.rows_are_independent and can_exclude_by_insurer(state.demand, cases):
        affected_groups = list(cases.T > 0)
    for rows in affected_groups:
        affected_cases = cases * rows[:, None]
        used = choices.volumes(state.probability * choices.spread(rows)) > 0
        for number in np.unique(system[used]):
            members = system == number
            probability, rest = _after_failure(state, members, rows)
            lost = np.subtract(surplus, rest, out=np.zeros(len(rest)), where=rows & np.isfinite(surplus))
            is_captive = np.isinf(lost)
            lost[is_captive] = if_captive[is_captive]
            wtp[:, number] += lost @ affected_cases
            wtp_by_row += lost
            diverted[:, number] += (affected_cases.T @ choices.matrix(probability - state.probability)) * ~members
            if is_captive.any():
                diverted[:, number] += (affected_cases.T * is_captive) @ choices.matrix(state.probability)
                captives += choices.weight[is_captive].sum()
    return Stakes(system, volume, wtp, diverted, captives, wtp_by_row)
