"""Market concentration. With S a system's probability for a patient, and sums over patients:

LOCI  1 - Σ S² / Σ S
HHI   10,000 Σ (a system's share of an area's treated patients)²

Where S is a share among n observed patients, S² is too large on average, and (n S² - S) / (n - 1) takes its place.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.metric import Measure
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.state import State
from caremarket.market.choices import Choices
from caremarket.numerics.kernels import compiled, over_rows
from caremarket.numerics.memo import Memo

_SYSTEMS: Memo[np.ndarray] = Memo()
_SYSTEM_OF_PAIRS: Memo[np.ndarray] = Memo()
_AREAS: Memo[tuple[np.ndarray, np.ndarray]] = Memo()


def _system_codes(choices: Choices) -> np.ndarray:
    """For each facility, a number for its system."""
    return _SYSTEMS.get(choices, lambda: pd.factorize(choices.market.systems)[0])


@compiled
def _system_totals(
    start: int, stop: int, offsets: np.ndarray, system: np.ndarray, systems: int, values: np.ndarray, out: np.ndarray
) -> None:
    totals = np.zeros(systems)
    for i in range(start, stop):
        first, last = np.uint64(offsets[i]), np.uint64(offsets[i + 1])
        for k in range(first, last):
            totals[np.uint64(system[k])] += values[k]
        for k in range(first, last):
            out[k] = totals[np.uint64(system[k])]
        for k in range(first, last):
            totals[np.uint64(system[k])] = 0.0


def _own_system(choices: Choices, offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each pair, the sum of the values of its system's pairs in the same span of `offsets`."""
    totals = np.empty(choices.size)
    system = _SYSTEM_OF_PAIRS.get(choices, lambda: _system_codes(choices).astype(np.int32)[choices.facility])
    over_rows(_system_totals, offsets, system, choices.n_facilities, values, totals, cost=0.5)
    return totals


def _unbiased(share: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The chance that another patient chooses as one did, given the share among a sample that includes that one."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(sample > 1, np.maximum(share - (1 - share) / (sample - 1), 0), share)


def _areas(choices: Choices) -> tuple[np.ndarray, np.ndarray]:
    """Each row's area, numbered from 0, and the offsets of each area's pairs. An area's rows are consecutive."""
    firsts = np.flatnonzero(np.diff(choices.area, prepend=-1))
    area = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=choices.n_rows))
    return area, choices.offsets[np.append(firsts, choices.n_rows)]


def _area_hhi(state: State) -> tally.Tally:
    """The mean over the treated of their area's HHI."""
    choices = state.choices
    area, offsets = _AREAS.get(choices, lambda: _areas(choices))
    patients = choices.spread(choices.weight) * state.probability
    own = _own_system(choices, offsets, patients)
    treated = choices.weight * state._treated
    total = np.bincount(area, treated)
    with np.errstate(invalid="ignore", divide="ignore"):
        index = np.bincount(area, choices.sum_rows(patients * own)) / total**2
        if (sample := state.demand.observed_sample_sizes(choices)) is not None:
            effective_sample = total**2 / np.bincount(area, treated * choices.weight / sample)
            index = _unbiased(index, effective_sample)
    return tally.over_treated(state, choices.spread(1e4 * np.where(total > 0, index, 0.0)[area]), mean=True)


def hhi(contrast: Contrast) -> Iterator[Measure]:
    """By area, averaged over each facility's patients, and averaged over all."""
    before, after = _area_hhi(contrast.before), _area_hhi(contrast.after)
    yield tally.by_facility("hhi", contrast, before, after)
    yield from tally.tallied("hhi", contrast, before, after)
    yield from tally.by_area("hhi", contrast, before, after, every=True)


def _rivals_share(state: State) -> tally.Tally:
    choices = state.choices
    own = _own_system(choices, choices.offsets, state.probability)
    if (sample := state.demand.observed_sample_sizes(choices)) is not None:
        own = _unbiased(own, choices.spread(sample))
    return tally.over_treated(state, 1 - own, mean=True)


def loci(contrast: Contrast) -> Iterator[Measure]:
    """Each facility gets its system's. A group gets the mean over its patients."""
    before, after = _rivals_share(contrast.before), _rivals_share(contrast.after)
    yield tally.by_facility("loci", contrast, before, after, peers=_system_codes)
    yield from tally.by_group("loci", contrast, before, after)
