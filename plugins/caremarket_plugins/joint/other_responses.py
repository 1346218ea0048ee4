"""How one Response sees the other Responses' decisions.

The characteristics that they changed are in the market that it is given. Their utilities and entry probabilities are in
that market's context, and reach it through its Demand. A Response therefore needs no code of its own to take part.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import caremarket as cm
from caremarket.numerics import Memo

CONTEXT = "joint"
_ALONE: Memo[cm.Choices] = Memo()


@dataclass(frozen=True, eq=False)
class OtherResponses:
    """The others' added utility, their probabilities of operating, and any Demand that one of them substituted."""

    shift: np.ndarray
    presence: np.ndarray | None
    demand: cm.Demand | None


class _Call(NamedTuple):
    """The Demand to call and its arguments, with the other Responses' decisions included."""

    demand: cm.Demand
    choices: cm.Choices
    shift: np.ndarray
    presence: np.ndarray | None


class SurroundedDemand(cm.WrappedDemand):
    """A Demand conditional on the other Responses' decisions, which it reads from the market's context.

    Attributes
    ----------
    uncertain
        Whether they make entry uncertain.
    replaced
        Whether one of them substitutes a Demand of its own, as `capacity` does.
    """

    uncertain: bool = False
    replaced: bool = False

    @property
    def rows_are_independent(self) -> bool:
        return self.inner.rows_are_independent and not self.replaced

    def _call(self, choices: cm.Choices, shift: np.ndarray, presence: np.ndarray | None = None) -> _Call:
        others: OtherResponses | None = choices.market.context.get(CONTEXT)
        if others is None:
            return _Call(self.inner, choices, shift, presence)
        if others.presence is not None:
            presence = others.presence if presence is None else presence * others.presence
        if others.demand is None:
            return _Call(self.inner, choices, shift + others.shift, presence)
        # The substituted Demand wraps a SurroundedDemand, which must not add the others' decisions a second time.
        alone = _ALONE.get(choices, lambda: choices.on(choices.market.with_context(**{CONTEXT: None})))
        return _Call(others.demand, alone, shift + others.shift, presence)

    @property
    def exact_curvature(self) -> bool:
        return self.inner.exact_curvature and not self.uncertain

    @property
    def exact_entry(self) -> bool:
        return self.inner.exact_entry

    def logit_utilities(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray | None:
        demand, choices, shift, presence = self._call(choices, shift)
        return demand.logit_utilities(choices, shift) if presence is None else None

    def random_utilities(self, choices: cm.Choices, shift: np.ndarray) -> Iterable[cm.RandomUtility] | None:
        demand, choices, shift, presence = self._call(choices, shift)
        return demand.random_utilities(choices, shift) if presence is None else None

    def settled(self, choices: cm.Choices, shift: np.ndarray) -> tuple[cm.Demand, cm.Choices, np.ndarray]:
        call = self._call(choices, shift)
        if call.presence is None:
            settled = call.demand.settled(call.choices, call.shift)
            if settled[0] is not call.demand:
                return settled
        return self, choices, shift

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        demand, choices, shift, presence = self._call(choices, shift)
        return demand.predict(choices, shift) if presence is None else demand.expected(choices, shift, presence)

    def volumes(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        demand, choices, shift, presence = self._call(choices, shift)
        if presence is None:
            return demand.volumes(choices, shift)
        if demand is self.inner:
            return choices.volumes(demand.expected(choices, shift, presence).probability)
        return presence * demand.volumes_if_present(choices, shift, presence)

    def jacobian(self, choices: cm.Choices, shift: np.ndarray) -> np.ndarray:
        demand, choices, shift, presence = self._call(choices, shift)
        if presence is None:
            return demand.jacobian(choices, shift)
        return demand.expected_jacobian(choices, shift, presence)

    def curvature(self, choices: cm.Choices, shift: np.ndarray, margin: np.ndarray, owner: np.ndarray) -> np.ndarray:
        call = self._call(choices, shift)
        if call.presence is None:
            return call.demand.curvature(call.choices, call.shift, margin, owner)
        return cm.Demand.curvature(self, choices, shift, margin, owner)

    def sensitivity(self, choices: cm.Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        call = self._call(choices, shift)
        if call.presence is None:
            return call.demand.sensitivity(call.choices, call.shift, variable, relative)
        return cm.Demand.sensitivity(self, choices, shift, variable, relative)

    def _with_presence(
        self, choices: cm.Choices, shift: np.ndarray, presence: np.ndarray
    ) -> tuple[cm.Demand, tuple[cm.Choices, np.ndarray, np.ndarray]]:
        call = self._call(choices, shift, presence)
        assert call.presence is not None
        return call.demand, (call.choices, call.shift, call.presence)

    def expected(self, choices: cm.Choices, shift: np.ndarray, presence: np.ndarray) -> cm.Prediction:
        demand, arguments = self._with_presence(choices, shift, presence)
        return demand.expected(*arguments)

    def expected_jacobian(self, choices: cm.Choices, shift: np.ndarray, presence: np.ndarray) -> np.ndarray:
        demand, arguments = self._with_presence(choices, shift, presence)
        return demand.expected_jacobian(*arguments)

    def volumes_if_present(
        self, choices: cm.Choices, shift: np.ndarray, presence: np.ndarray, own: float = 0.0
    ) -> np.ndarray:
        demand, arguments = self._with_presence(choices, shift, presence)
        return demand.volumes_if_present(*arguments, own)

    def entry_slopes(
        self, choices: cm.Choices, shift: np.ndarray, presence: np.ndarray, variable: str | None = None
    ) -> cm.EntrySlopes:
        demand, arguments = self._with_presence(choices, shift, presence)
        return demand.entry_slopes(*arguments, variable)
