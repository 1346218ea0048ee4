"""Checking a Demand's claim to be a logit, on which the closed forms rest."""

from __future__ import annotations

import numpy as np

from caremarket.choice.logits.kernels import logit
from caremarket.components.prediction import Prediction
from caremarket.counterfactual.states.state import State
from caremarket.numerics.memo import Memo

_TOLERANCE = 1e-9
_HOLDS: Memo[bool] = Memo()


def is_made(state: State) -> bool:
    """Whether the state's Demand claims to be a logit. An average over uncertain entry is none."""
    return state.presence is None and state.demand.logit_utilities(state.choices, state.shift) is not None


def holds(state: State) -> bool:
    """Whether the claim is made and the Demand predicts as that logit does: as it is, and without its largest."""
    return _HOLDS.get(state, lambda: _check(state))


def _check(state: State) -> bool:
    if state.presence is not None:
        return False
    choices = state.choices
    utilities = state.demand.logit_utilities(choices, state.shift)
    if utilities is None or np.shape(utilities) != (choices.size,):
        return False
    if not _agree(state.prediction, logit(choices, utilities)):
        return False
    largest = np.arange(choices.n_facilities) == np.argmax(state.volumes)
    remaining = np.where(largest[choices.facility], -np.inf, utilities)
    return _agree(state.without(largest).prediction, logit(choices, remaining))


def _agree(one: Prediction, other: Prediction) -> bool:
    same_choices = np.allclose(one.probability, other.probability, rtol=0, atol=_TOLERANCE)
    return same_choices and np.allclose(one.surplus, other.surplus, rtol=_TOLERANCE, atol=_TOLERANCE)
