"""Derivatives of a state: the surplus from a unit of a variable, elasticities and marginal effects."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.metric import Measure
from caremarket.counterfactual.metrics.sums import Sums
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.draws import Contrasts, States, stack
from caremarket.counterfactual.states.state import State
from caremarket.errors import CannotAnswer
from caremarket.market.choices import Choices
from caremarket.numerics.memo import Memo

_MOST_CROSS = 200  # facilities; beyond that, only the larger cross elasticities are listed
_SMALLEST_CROSS = 1e-3
_MOST_FOR_GROUPS = 300  # facilities; a derivative by group of patients takes two predictions for each
_MOST_PAIRS_KEPT = 5_000_000
_NUDGED_AT: Memo[tuple[Choices, Choices, float]] = Memo()
_CROSS_LISTED: Memo[tuple[np.ndarray, ...]] = Memo()


def _require_slope(state: State, variable: str) -> None:
    if variable not in state.demand.responds_to(state.market):
        raise CannotAnswer(f"it does not depend on '{variable}'")
    if state.market.level(variable) == "row" or state.choices.evaluate(f"`{variable}`").is_text:
        raise CannotAnswer(f"'{variable}' is not a number that differs between facilities")


def _no_derivative(variable: str) -> CannotAnswer:
    return CannotAnswer(f"'{variable}' enters it only in steps, so there is no derivative")


def marginal_utility(states: States, variable: str) -> np.ndarray:
    """For each draw, the surplus that an admitted patient gains on average from one more unit of a variable at every
    facility. Waits and crowding are held fixed."""
    _require_slope(states.each[0], variable)
    if states.is_logit:
        slopes = [_slope_of_utility(state, variable) for state in states.each]
        by_row = states.sum_rows(states.probability, stack(slopes))
    else:
        by_row = stack([_slope_of_surplus(state._settled, variable) for state in states.each])
    if not by_row.any():
        raise _no_derivative(variable)
    return (by_row * states.choices.weight).sum(axis=1) / states.volumes.sum(axis=1)


def _slope_of_utility(state: State, variable: str) -> np.ndarray:
    """For each pair of a logit."""
    up, down, width = state.choices.nudged(variable, relative=False)
    high, low = (state.demand.logit_utilities(moved, state.shift) for moved in (up, down))
    assert high is not None and low is not None
    return np.subtract(high, low, out=np.zeros(len(high)), where=high > -np.inf) / width


def _slope_of_surplus(state: State, variable: str) -> np.ndarray:
    """For each row; 0 for one that has no option."""
    up, down, width = state.choices.nudged(variable, relative=False)
    high, low = (replace(state, choices=moved).prediction.surplus for moved in (up, down))
    return np.subtract(high, low, out=np.zeros(len(high)), where=np.isfinite(high) & np.isfinite(low)) / width


def _sensitivity(state: State, variable: str, relative: bool) -> np.ndarray:
    _require_slope(state, variable)
    if state.presence is not None:
        raise CannotAnswer("who operates is uncertain under it; its Demand gives the elasticities")
    slopes = state.demand.sensitivity(state.choices, state.shift, variable, relative=relative)
    if not slopes.any():
        raise _no_derivative(variable)
    return slopes


def elasticities(state: State, variable: str) -> np.ndarray:
    """Element [k, j] is the elasticity of k's volume to j's variable; NaN if either has no patients."""
    has_patients = state.volumes > 0
    matrix = _sensitivity(state, variable, relative=True) / np.where(has_patients, state.volumes, np.nan)[:, None]
    matrix[:, ~has_patients] = np.nan
    return matrix


def mean_own(state: State, matrix: np.ndarray) -> float:
    """The mean of the own elasticities over patients."""
    return float(np.nansum(np.diag(matrix) * state.volumes) / state.volumes.sum())


def _own_slopes(state: State, variable: str, relative: bool) -> np.ndarray:
    """For each pair, the derivative of its probability in its own facility's variable."""
    choices = state.choices
    if choices.n_facilities > _MOST_FOR_GROUPS:
        raise CannotAnswer(f"it is given by group of patients for at most {_MOST_FOR_GROUPS} facilities")
    is_small = choices.size * choices.n_facilities < _MOST_PAIRS_KEPT
    slopes = np.zeros(choices.size)
    for facility in np.flatnonzero(state.volumes > 0):
        nudge = functools.partial(choices.nudged, variable, relative, np.arange(choices.n_facilities) == facility)
        up, down, width = _NUDGED_AT.get(choices, nudge, (variable, relative, facility)) if is_small else nudge()
        high, low = (state.demand.predict(moved, state.shift).probability for moved in (up, down))
        own = choices.facility == facility
        slopes[own] = (high[own] - low[own]) / width
    return slopes


def _at_fixed_waits(state: State, contrast: Contrast) -> State:
    """The state under the Response's own Demand. One that its equilibrium put in that place would solve again."""
    response = contrast._setting.response
    if response is None or state.demand is response.demand:
        return state
    fixed = replace(state, demand=response.demand)
    if not np.allclose(fixed.probability, state.probability, atol=1e-6):
        raise CannotAnswer("it is not given by group of patients, since the Response changes the Demand itself")
    return fixed


def _by_patient_group(name: str, contrast: Contrast, variable: str, relative: bool) -> Iterator[Sums]:
    """Own slopes per admitted patient, in each group of areas or patients."""
    if all(grouping.of == "facilities" for grouping in contrast._setting.groupings):
        return
    contrasts = Contrasts([contrast])

    def own(states: States) -> tally.Tally:
        slopes = tally.Amounts(states, _own_slopes(_at_fixed_waits(states.each[0], contrast), variable, relative)[None])
        return tally.Tally(slopes, tally.admitted(states))

    before = own(contrasts.before)
    after = before if contrast.after is contrast.before else own(contrasts.after)
    yield from tally.by_group(name, contrasts, before, after, skip="facilities")


def elasticity(contrast: Contrast, variable: str) -> Iterator[Measure | Sums]:
    """Own elasticities before and after, their mean over patients, and the cross elasticities before."""
    name = f"elasticity({variable})"
    before = elasticities(contrast.before, variable)
    after = before if contrast.after is contrast.before else elasticities(contrast.after, variable)
    yield Measure.by_facility(name, contrast, np.diag(before), np.diag(after))
    yield Measure.total(name, mean_own(contrast.before, before), mean_own(contrast.after, after))

    def large_enough() -> tuple[np.ndarray, ...]:
        if len(before) <= _MOST_CROSS:
            return np.nonzero(~np.isnan(before.T))
        contrast.notes.append(f"Cross elasticities under {_SMALLEST_CROSS} in size are not listed.")
        return np.nonzero(np.abs(before.T) > _SMALLEST_CROSS)

    source, target = _CROSS_LISTED.get(contrast, large_enough, variable)
    ids = contrast.before.market.facility_ids
    keys = {"variable": variable, "source": ids[source], "target": ids[target]}
    yield Measure("elasticities", keys, before[target, source])
    yield from _by_patient_group(name, contrast, variable, relative=True)


def marginal_effect(contrast: Contrast, variable: str) -> Iterator[Measure | Sums]:
    """What one more unit of a facility's own variable brings it: in probability, in patients and as a share of them.

    The market's `marginal_effect` is the average marginal effect: the mean, over people and their options, of the
    change in the probability of choosing that option.
    """
    before, after = contrast.before, contrast.after
    old = np.diag(_sensitivity(before, variable, relative=False))
    new = old if after is before else np.diag(_sensitivity(after, variable, relative=False))
    yield Measure.by_facility(f"marginal_patients({variable})", contrast, old, new, 0.0)
    in_reach = [state.choices.volumes(state.probability > 0) for state in (before, after)]
    for stem, bases in (("marginal_effect", in_reach), ("semi_elasticity", [before.volumes, after.volumes])):
        name = f"{stem}({variable})"
        patients = Measure.by_facility(name, contrast, old, new)
        yield patients.per(Measure.by_facility(name, contrast, bases[0], bases[1]))
        yield Measure.total(name, old.sum(), new.sum()).per(Measure.total(name, bases[0].sum(), bases[1].sum()))
    yield from _by_patient_group(f"semi_elasticity({variable})", contrast, variable, relative=False)
