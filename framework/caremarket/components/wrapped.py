"""A Demand that stands on another, and passes on every question that it does not answer itself."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from caremarket.components.demand import Demand
from caremarket.components.prediction import EntrySlopes, Prediction, RandomUtility
from caremarket.market.accessors import added_utility
from caremarket.market.choices import Choices
from caremarket.market.market import Market

_FOLLOW_FROM_PREDICT = (
    "volumes", "jacobian", "curvature", "exact_curvature", "sensitivity", "expected", "expected_jacobian",
    "volumes_if_present", "entry_slopes", "exact_entry", "logit_utilities", "random_utilities", "settled",
)  # fmt: skip


class WrappedDemand(Demand):
    """Subclass this to change one thing about any Demand, and make it with `around`.

    Every method calls that of the `inner` Demand with `self.inner_shift(choices, shift)`, and any other attribute is
    the inner one's too. In a subclass that overrides `predict`, the volumes, derivatives and averages over entry follow
    from that `predict` instead, unless it overrides those too.

    Examples
    --------
    >>> class Stigma(WrappedDemand):
    ...     def inner_shift(self, choices, shift):
    ...         return shift - (choices.market.facility_ids == "H01")
    """

    inner: Demand

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.predict is not WrappedDemand.predict:
            for name in _FOLLOW_FROM_PREDICT:
                if getattr(cls, name) is getattr(WrappedDemand, name):
                    setattr(cls, name, getattr(Demand, name))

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
    def has_latent_draws(self) -> bool:
        return self.inner.has_latent_draws

    @property
    def exact_curvature(self) -> bool:
        return self.inner.exact_curvature

    @property
    def exact_entry(self) -> bool:
        return self.inner.exact_entry

    def predict(self, choices: Choices, shift: np.ndarray) -> Prediction:
        return self.inner.predict(choices, self.inner_shift(choices, shift))

    def logit_utilities(self, choices: Choices, shift: np.ndarray) -> np.ndarray | None:
        return self.inner.logit_utilities(choices, self.inner_shift(choices, shift))

    def random_utilities(self, choices: Choices, shift: np.ndarray) -> Iterable[RandomUtility] | None:
        return self.inner.random_utilities(choices, self.inner_shift(choices, shift))

    def without_elsewhere(self, ids: frozenset[str]) -> Demand:
        inner = self.inner.without_elsewhere(ids)
        return self if inner is self.inner else self.replace(inner=inner)

    def settled(self, choices: Choices, shift: np.ndarray) -> tuple[Demand, Choices, np.ndarray]:
        settled = self.inner.settled(choices, self.inner_shift(choices, shift))
        return (self, choices, shift) if settled[0] is self.inner else settled

    def volumes(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        return self.inner.volumes(choices, self.inner_shift(choices, shift))

    def jacobian(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        return self.inner.jacobian(choices, self.inner_shift(choices, shift))

    def curvature(self, choices: Choices, shift: np.ndarray, margin: np.ndarray, owner: np.ndarray) -> np.ndarray:
        return self.inner.curvature(choices, self.inner_shift(choices, shift), margin, owner)

    def sensitivity(self, choices: Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        inner_shift = self.inner_shift(choices, shift)
        direct = self.inner.sensitivity(choices, inner_shift, variable, relative)
        # `inner_shift` may read the variable too, and then moves volumes by the chain rule.
        up, down, width = choices.nudged(variable, relative)
        with np.errstate(invalid="ignore"):
            slope = np.nan_to_num(self.inner_shift(up, shift) - self.inner_shift(down, shift)) / width
        if not slope.any():
            return direct
        return direct + self.inner.jacobian(choices, inner_shift) * slope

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
