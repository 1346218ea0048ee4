"""Adverse outcomes under each Quality model, and the part of their change that is not from turning people away.

`adverse_outcomes` counts all admitted patients, so it falls when fewer are. `reallocation_outcomes` follows the people
who are treated both before and after. Within a row, those who leave care come from the facilities that lose patients,
in proportion to the losses, and those who come into care go to the gainers likewise. That is exact for one closure,
one opening or one facility's improvement.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from caremarket.components.quality import Quality
from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.metric import Measure
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.state import State
from caremarket.data.reach import find_pairs
from caremarket.errors import CannotAnswer, InputError, listing
from caremarket.market.accessors import edited_facilities, is_adjusted
from caremarket.market.choices import Choices
from caremarket.market.differences import sources, unequal
from caremarket.numerics.memo import Memo


@dataclass(frozen=True)
class _Kinds:
    """The admitted patients of a Demand's rows, told apart by what a Quality reads too.

    `pair` has, for each of their pairs, the Demand's pair.
    """

    choices: Choices
    pair: np.ndarray


class _Risks(NamedTuple):
    """For each pair: before, after, and before for the mix of patients that there is after."""

    before: np.ndarray
    after: np.ndarray
    before_for_later_mix: np.ndarray


_KINDS: Memo[_Kinds] = Memo()


def _kinds(state: State, variables: frozenset[str]) -> _Kinds:
    coarse = state.choices

    def make() -> _Kinds:
        fine = coarse.market.choices(variables | state.demand.variables())
        row = np.full(fine.n_rows, -1)
        row[fine.members[fine.members >= 0]] = coarse.members[fine.members >= 0]
        if (row < 0).any():  # the state has only some of the market's rows
            fine = fine._of_rows(row >= 0)
            row = row[row >= 0]
        pair = find_pairs(coarse.offsets, coarse.facility, fine.spread(row), fine.facility.astype(np.int64))
        return _Kinds(replace(fine.select(pair >= 0), has_outside=coarse.has_outside), pair[pair >= 0])

    return _KINDS.get(coarse, make, variables)


def _by_pair(state: State, kinds: _Kinds, risk: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each of the Demand's pairs, the mean risk of its kinds; for a row with none, that of all who are in reach."""
    coarse, fine = state.choices, kinds.choices
    weights = fine.spread(weight)
    with np.errstate(invalid="ignore", divide="ignore"):
        overall = fine.volumes(risk) / fine.volumes(np.ones(fine.size))
        total = np.bincount(kinds.pair, weights, coarse.size)
        own = np.bincount(kinds.pair, weights * risk, coarse.size) / total
    return np.where(total > 0, own, overall[coarse.facility])


def _as_edited(name: str, contrast: Contrast, state: State) -> Quality:
    """The Quality with the scores that the scenario, or facilities' answer to it, left in the Demand's input."""
    quality = contrast.qualities[name]
    setting = contrast._setting
    market = state.market
    if setting.edit is None:
        return quality
    for variable in sorted(setting.inputs):
        if is_adjusted(market, variable):
            raise CannotAnswer(f"'{variable}' changes for only some patients, but a facility has one quality")
        given = edited_facilities(setting.edit.before)
        source = sources(market, given)
        was = np.where(source >= 0, given[variable].to_numpy(float)[source], np.nan)
        now = edited_facilities(market)[variable].to_numpy(float)
        edited = unequal(now, was) & ~np.isnan(now) & market.is_open
        if edited.any() and setting.scored.get(name) == variable:
            scores = quality.scores(market)
            moved = scores + now - was
            quality = quality.with_scores(market, np.where(edited, np.where(np.isnan(moved), now, moved), scores))
        elif (edited & (source >= 0)).any():
            raise CannotAnswer(f"the scenario changes '{variable}', which is another model's estimate")
    return quality


def _risks(name: str, contrast: Contrast) -> _Risks:
    before, after = contrast.before, contrast.after
    old, new = (_kinds(state, contrast.qualities[name].variables()) for state in (before, after))

    def of_kinds(state: State, kinds: _Kinds) -> np.ndarray:
        return _as_edited(name, contrast, state).risk_if_chosen(kinds.choices, state.probability[kinds.pair])

    old_risk = of_kinds(before, old)
    new_risk = old_risk if after is before else of_kinds(after, new)
    baseline = _by_pair(before, old, old_risk, old.choices.weight)
    same_mix = np.array_equal(old.choices.weight, new.choices.weight)
    risks = _Risks(
        baseline,
        _by_pair(after, new, new_risk, new.choices.weight),
        baseline if same_mix else _by_pair(before, old, old_risk, new.choices.weight),
    )
    return _filled(name, contrast, risks)


def _filled(name: str, contrast: Contrast, risks: _Risks) -> _Risks:
    """An existing facility with no estimate gets the baseline's mean risk. A new one, or all of them, cannot."""
    unknown: set[str] = set()
    for state, risk in ((contrast.before, risks.before), (contrast.after, risks.after)):
        blind = state.choices.volumes(state.probability * np.isnan(risk)) > 0
        if (blind & state.market.is_new).any() or (blind.any() and blind[state.volumes > 0].all()):
            raise CannotAnswer(f"it has no quality for {listing(state.market.facility_ids[blind])}")
        unknown |= set(state.market.facility_ids[blind])
    if unknown:
        names = listing(sorted(unknown))
        contrast.notes.append(f"{name} has no quality for {names}; their patients get the mean risk.")
    choices, probability = contrast.before.choices, contrast.before.probability
    known = choices.volumes(probability * ~np.isnan(risks.before)).sum()
    mean = choices.volumes(probability * np.nan_to_num(risks.before)).sum() / known
    return _Risks(*(np.where(np.isnan(risk), mean, risk) for risk in risks))


def _among_those_still_treated(contrast: Contrast, risks: _Risks) -> np.ndarray:
    """For each row, the change in one person's expected outcomes, less that from leaving care or coming into it."""
    before, after = contrast.before, contrast.after
    losses = np.maximum(before.probability - contrast._probability_after, 0)
    gains = np.maximum(after.probability - contrast._on_pairs_after(before.probability), 0)

    def mean_risk(choices: Choices, flows: np.ndarray, risk: np.ndarray) -> np.ndarray:
        total = choices.sum_rows(flows)
        return np.divide(choices.sum_rows(flows * risk), total, out=np.zeros(len(total)), where=total > 0)

    change = after.choices.sum_rows(after.probability * risks.after)
    change -= before.choices.sum_rows(before.probability * risks.before_for_later_mix)
    leaving = np.maximum(before._treated - after._treated, 0)
    arriving = np.maximum(after._treated - before._treated, 0)
    change += leaving * mean_risk(before.choices, losses, risks.before_for_later_mix)
    return change - arriving * mean_risk(after.choices, gains, risks.after)


def adverse_outcomes(contrast: Contrast) -> Iterator[Measure]:
    """Under each Quality model, the expected adverse outcomes of those treated, and `reallocation_outcomes`."""
    before, after = contrast.before, contrast.after
    for name in contrast.qualities:
        try:
            risks = _risks(name, contrast)
        except (CannotAnswer, InputError) as error:
            contrast.notes.append(f"No adverse outcomes under {name}: {str(error).rstrip('.')}.")
            continue
        baseline = tally.over_treated(before, risks.before)
        value = tally.over_treated(after, risks.after)
        yield from tally.tallied(f"adverse_outcomes({name})", contrast, baseline, value)

        # The change is that of the patients after the scenario. It is put on the baseline's rows, to be added to it.
        growth = after.choices.weight / np.where(before.choices.weight > 0, before.choices.weight, 1)
        by_row = baseline.amounts.of_rows
        moved = by_row + growth * _among_those_still_treated(contrast, risks)
        tallies = tally.over_rows(before.choices, by_row), tally.over_rows(before.choices, moved)
        yield from tally.tallied(f"reallocation_outcomes({name})", contrast, *tallies)
        if not np.isclose(before.volumes.sum(), after.volumes.sum(), rtol=1e-9):
            contrast.notes.append(
                "Adverse outcomes count only patients who are treated, and the scenario changes how many are. "
                "reallocation_outcomes leaves that part out. Neither says what becomes of the untreated."
            )
