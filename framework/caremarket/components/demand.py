"""Demand: who goes where, in any edited market.

An author writes `variables` and `predict`. Derivatives and averages over uncertain entry come from `predict` alone,
and a model may override them with exact formulas.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from caremarket.components import uncertain_entry
from caremarket.components.component import Component
from caremarket.components.fixed_effects import FacilityEffects
from caremarket.components.prediction import EntrySlopes, Prediction, RandomUtility
from caremarket.errors import CannotAnswer
from caremarket.market.choices import Choices
from caremarket.market.market import Market

_STEP = 1e-4


class Demand(Component):
    """`shift` is, everywhere, a utility to add for each facility. A shift of -inf takes the facility away."""

    outside: bool = False
    """Whether patients may choose no facility."""
    effects: FacilityEffects | None = None

    def predict(self, choices: Choices, shift: np.ndarray) -> Prediction:
        """Choice probabilities and consumer surplus. `choices` may come from any edit of the fitted market."""
        raise CannotAnswer(f"{type(self).__name__} has no predict method")

    def choices(self, market: Market) -> Choices:
        """The rows on which the model predicts."""
        return market.choices(self.variables(), outside=self.outside)

    def responds_to(self, market: Market) -> frozenset[str]:
        """The variables whose change the model can follow."""
        used = market.expand(self.variables())
        if used & {"rank", "closest"}:
            used |= {"distance"}
        if self.effects is None:
            return used
        explained = market.expand(self.effects.variables())
        return explained | {name for name in used if market.level(name) != "facility"}

    def check(self, before: Market, after: Market) -> None:
        """Raise CannotAnswer if the step from one market to the other is beyond the model for another reason."""
        if self.effects is not None:
            self.effects.check(before, self.choices(after))

    def scenario_warnings(self, before: Choices, after: Choices) -> Iterable[str]:
        """Sentences on why the forecast of this step is unreliable, though the model can answer it.

        They go beside the numbers.
        """
        return ()

    @property
    def admissions_vary(self) -> bool:
        """Whether the number of admissions follows access, with no market size.

        A row's weight is then today's admissions, and its probabilities add up to less or more than 1 as admissions
        fall or rise.
        """
        return False

    @property
    def rows_are_independent(self) -> bool:
        """Whether a row's prediction is the same whatever other rows the choices have; not so under congestion.

        The engine then takes a scenario's intervals on only the areas that it touches.
        """
        return False

    def observed_sample_sizes(self, choices: Choices) -> np.ndarray | None:
        """For each row, the number of patients whose observed shares its probabilities are; None for a smooth model.

        The engine takes the sampling bias out of squared shares (HHI and LOCI) with it.
        """
        return None

    @property
    def has_latent_draws(self) -> bool:
        """Whether its draws also vary many terms that it estimates poorly, such as one for each area and facility.

        A metric that is not linear in the probabilities then differs on average from its estimate. The engine widens
        such an interval to hold the estimate, with a note. Without this, it warns that the draws are off centre.
        """
        return False

    def logit_utilities(self, choices: Choices, shift: np.ndarray) -> np.ndarray | None:
        """Each pair's utility if the model is a conditional logit, and otherwise None.

        Returning utilities is a claim: that `predict` is `choice.logit` of them, and that a shift only adds to them.
        The logit's closed forms are used only for a Demand that makes it, and every run checks it.
        """
        return None

    def random_utilities(self, choices: Choices, shift: np.ndarray) -> Iterable[RandomUtility] | None:
        """The model as one or more classes of patients who maximise utility; None if it cannot be put so.

        With these, the engine follows displaced patients exactly through any scenario. Without them it moves those
        patients as a logit would, and says so. The classes must come in the same order in every market.
        """
        utilities = self.logit_utilities(choices, shift)
        return None if utilities is None else [RandomUtility(utilities)]

    def without_elsewhere(self, ids: frozenset[str]) -> Demand:
        """The Demand once these facilities, which its segment lacks, are taken from the other segments.

        That matters only where segments are linked, as by shared beds. Any other Demand returns itself.
        """
        return self

    def settled(self, choices: Choices, shift: np.ndarray) -> tuple[Demand, Choices, np.ndarray]:
        """The Demand, choices and shift that a patient faces once everyone else has chosen.

        A model with an equilibrium among patients, as under congestion or waiting, returns its inner Demand with the
        equilibrium's crowding or waits held fixed. Any other returns what it was given.
        """
        return self, choices, shift

    def volumes(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        """Each facility's expected patients."""
        return choices.volumes(self.predict(choices, shift).probability)

    def jacobian(self, choices: Choices, shift: np.ndarray) -> np.ndarray:
        """Element [k, j] is the derivative of facility k's volume with respect to facility j's utility."""
        matrix = np.zeros((choices.n_facilities,) * 2)
        for j in np.flatnonzero(choices.offered & np.isfinite(shift)):
            step = _STEP * (np.arange(len(shift)) == j)
            matrix[:, j] = (self.volumes(choices, shift + step) - self.volumes(choices, shift - step)) / (2 * _STEP)
        return matrix

    @property
    def exact_curvature(self) -> bool:
        """Whether `curvature` is a formula. If not, a Response calls it as seldom as it can."""
        return False

    def curvature(self, choices: Choices, shift: np.ndarray, margin: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """Element [j, l] is Σ_k margin_k ∂²V_k / ∂u_j ∂u_l, over the facilities k that have j's `owner` (a code).

        By default this takes two Jacobians for each facility.
        """
        matrix = np.zeros((choices.n_facilities,) * 2)
        weights = margin[:, None] * (owner[:, None] == owner)
        for j in np.flatnonzero(choices.offered & np.isfinite(shift)):
            step = _STEP * (np.arange(len(shift)) == j)
            change = self.jacobian(choices, shift + step) - self.jacobian(choices, shift - step)
            matrix[:, j] = (weights * change).sum(axis=0) / (2 * _STEP)
        return matrix

    def sensitivity(self, choices: Choices, shift: np.ndarray, variable: str, relative: bool = False) -> np.ndarray:
        """Element [k, j] is the derivative of k's volume with respect to j's `variable`, or its log if `relative`."""
        matrix = np.zeros((choices.n_facilities,) * 2)
        for j in np.flatnonzero(choices.offered & np.isfinite(shift)):
            up, down, width = choices.nudged(variable, relative, np.arange(len(shift)) == j)
            matrix[:, j] = (self.volumes(up, shift) - self.volumes(down, shift)) / width
        return matrix

    def expected(self, choices: Choices, shift: np.ndarray, presence: np.ndarray) -> Prediction:
        """The prediction averaged over who operates, each facility independently with probability `presence`.

        By default this simulates patterns of entry, and two calls differ only through their arguments.
        """
        return uncertain_entry.expected(self.predict, choices, shift, presence)

    def expected_jacobian(self, choices: Choices, shift: np.ndarray, presence: np.ndarray) -> np.ndarray:
        """The `jacobian` of the volumes that `expected` gives."""
        if not self.exact_entry:
            return uncertain_entry.expected_jacobian(self.jacobian, choices, shift, presence)
        # `by_change` is the slope in utility for the facilities that are uncertain, so all are made barely so.
        slopes = self.entry_slopes(choices, shift, np.minimum(presence, 1 - 1e-12))
        return presence[:, None] * slopes.by_change

    @property
    def exact_entry(self) -> bool:
        """Whether the averages over entry are formulas. If not, a Response asks less precision of them."""
        return False

    def volumes_if_present(
        self, choices: Choices, shift: np.ndarray, presence: np.ndarray, own: float = 0.0
    ) -> np.ndarray:
        """Each facility's expected patients given that it operates, while the others do with probability `presence`.

        For an uncertain facility, `own` is added to its utility where its own volume is worked out, and nowhere else.
        """
        return uncertain_entry.volumes_if_present(self.predict, choices, shift, presence, own)

    def entry_slopes(
        self, choices: Choices, shift: np.ndarray, presence: np.ndarray, variable: str | None = None
    ) -> EntrySlopes:
        """The derivatives of `volumes_if_present`. By default, a row comes from the patterns with its facility."""
        if_present = self.volumes_if_present(choices, shift, presence)
        return uncertain_entry.entry_slopes(self.predict, choices, shift, presence, variable, if_present)
