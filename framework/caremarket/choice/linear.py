"""The base of the Demands whose utility is linear in coefficients: v_ij = x_ij'β + δ_j."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from caremarket.choice.utility import Utility, linear_index
from caremarket.components.demand import Demand
from caremarket.market.choices import Choices


class LinearDemand(Demand):
    """A Demand with a linear utility and optional facility fixed effects. A subclass specifies the shocks.

    Parameters
    ----------
    utility, coefficients
        The terms, and a coefficient for each.
    draws
        A row of parameters for each parameter draw, which starts with the `coefficients`.
    """

    utility: Utility
    coefficients: np.ndarray
    draws: np.ndarray

    @property
    def rows_are_independent(self) -> bool:
        return True

    def variables(self) -> frozenset[str]:
        if self.effects is None:
            return self.utility.variables()
        return self.utility.variables() | self.effects.variables()

    def _inherits(self, base: type, *methods: str) -> bool:
        """Whether these methods are the base's own. A subclass that overrides one may be another model."""
        return all(getattr(type(self), name) is getattr(base, name) for name in methods)

    def _fixed_coefficients(self) -> np.ndarray:
        """The coefficients, with a zero for each random coefficient."""
        return self.coefficients

    def utilities(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        """The utility of each pair relative to the outside option, without the terms with random coefficients."""
        if self.effects is not None:
            shift = shift + self.effects.of(choices.market)
        return linear_index(choices, self.utility.matrix(choices), self._fixed_coefficients(), shift)

    def marginal_utility(self, choices: Choices, variable: str, relative: bool) -> np.ndarray:
        """The derivative of each pair's `utilities` in a variable or, if `relative`, in its log."""
        up, down, width = choices.nudged(variable, relative)
        no_shift = np.zeros(choices.n_facilities)
        with np.errstate(invalid="ignore"):  # a facility with no fixed effect has the utility -inf on both sides
            return np.nan_to_num((self.utilities(up, no_shift) - self.utilities(down, no_shift)) / width)

    def _fields_at(self, index: int) -> dict[str, Any]:
        """The fields that differ at a parameter draw, apart from the fixed effects."""
        return {"coefficients": self.draws[index, : len(self.coefficients)]}

    def draw(self, index: int) -> Self | None:
        if index >= len(self.draws):
            return None
        if self.effects is None:
            return self.replace(**self._fields_at(index))
        effects = self.effects.draw(index)
        return None if effects is None else self.replace(effects=effects, **self._fields_at(index))
