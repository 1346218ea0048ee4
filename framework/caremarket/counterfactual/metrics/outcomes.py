"""Adverse outcomes under each Quality model, and the part of their change that is not from turning people away.

`adverse_outcomes` counts all admitted patients, so it falls when there are fewer. `reallocation_outcomes` follows the
people who are admitted both before and after. That needs the facilities of those who leave care, and of those who come
into it. In a logit they have a closed form. Otherwise those who leave come from the facilities that lose patients, in
proportion to the losses, and those who arrive go to the gainers likewise. That is exact for one closure, one opening
or one facility's improvement, and beyond those it carries a caveat.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from caremarket.components.quality import Quality
from caremarket.counterfactual.caveat import Caveat
from caremarket.counterfactual.metrics import left_out, tally
from caremarket.counterfactual.metrics.sums import Flag, Sums
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.draws import Contrasts, stack
from caremarket.counterfactual.states.state import State
from caremarket.counterfactual.states.transitions import LogitWeights, logit_integrals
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


class _Turnover(NamedTuple):
    """The probability of each pair before for those who are then not admitted, and of each after for those who were
    not."""

    leaving: np.ndarray
    arriving: np.ndarray


_KINDS: Memo[_Kinds] = Memo()
_ROUNDING = 1e-9
_APPROXIMATE = Caveat(
    "Which patients leave care and which come into it is approximate under this Demand when several things change.",
    is_warning=False,
)
_UNKNOWN_FATE = Caveat(
    "The scenario changes how many patients are admitted. Adverse outcomes count only the admitted, and nothing here "
    "says what becomes of the others.",
    is_warning=False,
)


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


def _turnover_in_a_logit(contrasts: Contrasts, draw: int) -> _Turnover:
    before, after = contrasts.before, contrasts.after
    old, new = before.probability[draw], after.probability[draw]
    pair_after = contrasts.first.pair_after
    outside = before.not_admitted[draw], after.not_admitted[draw]
    lost = before.choices.sum_rows(old * (pair_after < 0))
    weights = LogitWeights(contrasts.on_pairs_after(old[None])[0], new, outside[0], outside[1], lost)
    inside, rest = logit_integrals(after.choices.offsets, weights, (outside[0] > 0) | (outside[1] > 0))
    with np.errstate(invalid="ignore"):  # an option that nobody has, before or after, has no integral
        to_rest = before.choices.spread(rest) - np.append(inside, 0.0)[pair_after]
        leaving = old * before.choices.spread(outside[1]) * np.maximum(to_rest, 0)
        arriving = new * after.choices.spread(outside[0]) * np.maximum(inside - after.choices.spread(rest), 0)
    return _Turnover(np.nan_to_num(leaving), np.nan_to_num(arriving))


def _net_turnover(contrasts: Contrasts, draw: int) -> _Turnover:
    before, after = contrasts.before, contrasts.after
    old, new = before.probability[[draw]], after.probability[[draw]]
    losses = np.maximum(old - contrasts.on_pairs_before(new), 0)[0]
    gains = np.maximum(new - contrasts.on_pairs_after(old), 0)[0]
    fall = before.admitted[draw] - after.admitted[draw]

    def scaled(choices: Choices, flows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        total = choices.sum_rows(flows)
        return flows * choices.spread(np.divide(wanted, total, out=np.zeros(len(total)), where=total > 0))

    leaving = scaled(before.choices, losses, np.maximum(fall, 0))
    return _Turnover(leaving, scaled(after.choices, gains, np.maximum(-fall, 0)))


def _has_turnover(contrasts: Contrasts) -> bool:
    """Whether anyone can be admitted on one side of the scenario and not on the other."""
    before, after = contrasts.before, contrasts.after
    return after is not before and (before.demand.admissions_vary or (before.not_admitted + after.not_admitted).any())


def _turnover_is_approximate(contrasts: Contrasts) -> bool:
    """Net flows are exact where only one facility loses patients in a row, or only one gains."""
    before, after = contrasts.before, contrasts.after
    demand = before.demand
    if contrasts.settles_to_logit or not (demand.outside or demand.admissions_vary):
        return False
    losses = before.probability - contrasts.on_pairs_before(after.probability)
    gains = after.probability - contrasts.on_pairs_after(before.probability)
    fall = before.admitted - after.admitted
    several_lose = (before.sum_rows(losses > _ROUNDING) > 1) & (fall > _ROUNDING)
    several_gain = (after.sum_rows(gains > _ROUNDING) > 1) & (fall < -_ROUNDING)
    return bool((several_lose | several_gain).any())


def _among_those_still_admitted(contrasts: Contrasts, risks: _Risks) -> tuple[np.ndarray, np.ndarray]:
    """Draws × rows, before and after: one person's expected outcomes, less those of leaving care or coming into it."""
    before, after = contrasts.before, contrasts.after
    old, new = before.probability, after.probability
    if _has_turnover(contrasts):
        find = _turnover_in_a_logit if contrasts.settles_to_logit else _net_turnover
        turnover = [find(contrasts, draw) for draw in range(len(old))]
        old = old - stack([one.leaving for one in turnover])
        new = new - stack([one.arriving for one in turnover])
    return before.sum_rows(old, risks.before_for_later_mix), after.sum_rows(new, risks.after)


def adverse_outcomes(contrasts: Contrasts) -> Iterator[Sums]:
    """Under each Quality model, the expected adverse outcomes of the admitted, and `reallocation_outcomes`."""
    before, after = contrasts.before, contrasts.after
    for name in contrasts.first.qualities:
        try:
            by_draw = [_risks(name, contrast) for contrast in contrasts.each]
        except (CannotAnswer, InputError) as error:
            contrasts.notes.append(f"No adverse outcomes under {name}: {str(error).rstrip('.')}.")
            contrasts.setting.unanswered.update({f"adverse_outcomes({name})", f"reallocation_outcomes({name})"})
            continue
        risks = _Risks(*map(stack, zip(*by_draw, strict=True)))
        of_all, of_the_same = _caveats(contrasts)
        baseline = tally.over_admitted(before, risks.before)
        value = tally.over_admitted(after, risks.after).flagged(*of_all)
        yield from tally.tallied(f"adverse_outcomes({name})", contrasts, baseline, value)

        # Both sides are of the population after the scenario, so more patients are by themselves no change.
        old, new = _among_those_still_admitted(contrasts, risks)
        tallies = tally.over_rows(after, old), tally.over_rows(after, new).flagged(*of_the_same)
        yield from tally.tallied(f"reallocation_outcomes({name})", contrasts, *tallies)


def _caveats(contrasts: Contrasts) -> tuple[list[Flag], list[Flag]]:
    """Those of the outcomes of all the admitted, and of those admitted both before and after."""
    if contrasts.setting.is_draw:
        return [], []
    of_the_same = list(left_out.no_longer_admitted(contrasts, among_the_same_people=True))
    of_all = list(of_the_same)
    changed = np.abs(contrasts.before.admitted[0] - contrasts.after.admitted[0]) > 100 * _ROUNDING
    if changed.any():
        of_all.append(Flag(_UNKNOWN_FATE, changed))
    if _turnover_is_approximate(contrasts):
        of_the_same.append(Flag(_APPROXIMATE, changed))
    return of_all, of_the_same
