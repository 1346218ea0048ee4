"""A Demand that stands on another, and passes on every question that it does not answer itself."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from caremarket.components.demand import Demand
from caremarket.components.prediction import EntrySlopes, Prediction
from caremarket.market.accessors import added_utility
from caremarket.market.choices import Choices
from caremarket.market.market import Market


class WrappedDemand(Demand):
    """Subclass this to change one thing about any Demand, and make it with `around`.

    Every method calls that of the `inner` Demand with `self.inner_shift(choices, shift)`, and any other attribute is
    the inner one's too.

    Examples
    --------
    >>> class Stigma(WrappedDemand):
    ...     def inner_shift(self, choices, shift):
    ...         return shift - (choices.market.facility_ids == "H01")
    """

    inner: Demand

    @classmethod
    def around(cls, inner: Demand, **fields: Any) -> Self:
        """The wrapper of a Demand, with its outside option and its effects."""
        return cls(inner=inner, outside=inner.outside, effects=inner.effects, **fields)

    def inner_shift(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        """The shift to pass on."""
        return shift

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def variables(self) -> frozenset[str]:
        return self.inner.variables()

    def choices(self, market: Market) -> Choices:
        return self.inner.choices(market)

    def responds_to(self, market: Market) -> frozenset[str]:
        return self.inner.responds_to(market)

    def check(self, before: Market, after: Market) -> None:
        self.inner.check(before, after)

    def scenario_warnings(self, before: Choices, after: Choices) -> Iterable[str]:
        return self.inner.scenario_warnings(before, after)

    def observed_sample_sizes(self, choices: Choices) -> np.ndarray | None:
        return self.inner.observed_sample_sizes(choices)

    @property
    def admissions_vary(self) -> bool:
        return self.inner.admissions_vary

    @property
    def exact_curvature(self) -> bool:
        return self.inner.exact_curvature

    @property
    def exact_entry(self) -> bool:
        return self.inner.exact_entry

    def predict(self, choices: Choices, shift: np.ndarray) -> Prediction:
        return self.inner.predict(choices, self.inner_shift(choices, shift))

    def volumes(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        return self.inner.volumes(choices, self.inner_shift(choices, shift))

    def jacobian(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        return self.inner.jacobian(choices, self.inner_shift(choices, shift))

    def curvature(self, choices: Choices, shift: np.ndarray, margin: np.ndarray, owner: np.ndarray) -> np.ndarray:
        return self.inner.curvature(choices, self.inner_shift(choices, shift), margin, owner)

    def sensitivity(self, choices: Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        return self.inner.sensitivity(choices, self.inner_shift(choices, shift), variable, relative)

    def expected(self, choices: Choices, shift: np.ndarray, presence: np.ndarray) -> Prediction:
        return self.inner.expected(choices, self.inner_shift(choices, shift), presence)

    def expected_jacobian(self, choices: Choices, shift: np.ndarray, presence: np.ndarray) -> np.ndarray:
        return self.inner.expected_jacobian(choices, self.inner_shift(choices, shift), presence)

    def volumes_if_present(
        self, choices: Choices, shift: np.ndarray, presence: np.ndarray, own: float = 0.0
    ) -> np.ndarray:
        return self.inner.volumes_if_present(choices, self.inner_shift(choices, shift), presence, own)

    def entry_slopes(
        self, choices: Choices, shift: np.ndarray, presence: np.ndarray, variable: str | None = None
    ) -> EntrySlopes:
        return self.inner.entry_slopes(choices, self.inner_shift(choices, shift), presence, variable)

    def draw(self, index: int) -> Self | None:
        inner = self.inner.draw(index)
        return None if inner is None else self.replace(inner=inner, effects=inner.effects)


class WithAddedUtility(WrappedDemand):
    """A Demand that sees the utility which a scenario gave to facilities."""

    def inner_shift(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        return shift + added_utility(choices.market)

    @property
    def rows_are_independent(self) -> bool:
        return self.inner.rows_are_independent
