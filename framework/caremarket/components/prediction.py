"""What a Demand returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from caremarket.market.choices import Choices
from caremarket.numerics.solvers import Solution


class Prediction(NamedTuple):
    """What `Demand.predict` returns.

    Attributes
    ----------
    probability
        For each pair. What a row's pairs leave of 1 is the outside option's, or else the row is stranded.
    surplus
        For each row, the expected utility of the best option, up to a constant; -inf for a row with no option.
    solution
        The status of the equilibrium, for a model that solves one.
    """

    probability: np.ndarray
    surplus: np.ndarray
    solution: Solution | None = None


class RandomUtility(NamedTuple):
    """Patients who take the option with the highest sum of a utility and a taste shock that no scenario changes.

    Attributes
    ----------
    utility
        For each pair, relative to the outside option's if there is one.
    share
        The share of every row's patients who have these utilities, such as a latent class's.
    choose
        `choose(choices, utility)` gives the Prediction at any other utilities; None for a logit. Those choices have the
        same rows but other pairs, so it may read only their `offsets`, their `facility`, and facilities' variables.
    """

    utility: np.ndarray
    share: float = 1.0
    choose: Callable[[Choices, np.ndarray], Prediction] | None = None


class EntrySlopes(NamedTuple):
    """What `Demand.entry_slopes` returns: derivatives of `volumes_if_present`.

    Element [k, j] of each is a derivative of facility k's volume if it operates.
    """

    by_presence: np.ndarray
    """With respect to the probability that j operates. Only the columns of uncertain facilities need be right."""
    by_change: np.ndarray
    """With respect to j's utility if j is uncertain, and otherwise to its `variable`; zero if none was named."""
