"""Response: how facilities move, given a Demand."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np

from caremarket.components.component import Component
from caremarket.components.demand import Demand
from caremarket.errors import CannotAnswer
from caremarket.market.market import Market
from caremarket.numerics.solvers import Solution

if TYPE_CHECKING:
    from caremarket.counterfactual.metrics.metric import Measure
    from caremarket.counterfactual.states.contrast import Contrast


@dataclass(frozen=True)
class Equilibrium:
    """Where facilities end up. The engine predicts patients from it, and reports nothing unless it has converged.

    Each array has an element for each of the market's facilities.

    Attributes
    ----------
    market
        The market that was given, with any characteristics that facilities changed, and any candidates made active.
    solution
        How the search ended.
    shift
        Utility that each facility adds to what the Demand gives it.
    presence
        Each facility's probability of operating, if that is uncertain.
    demand
        A Demand to use in place of the Response's own, such as one with effects for the candidates.
    values
        Further metrics, with a value for each facility; NaN leaves a facility out.
    """

    market: Market
    solution: Solution
    shift: np.ndarray | None = None
    presence: np.ndarray | None = None
    demand: Demand | None = None
    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


class Response(Component):
    """`variables` are those that it reads beyond its Demand's. `draw(i)` should hold `demand.draw(i)`."""

    demand: Demand

    def prepare(self, market: Market) -> Market:
        """The market with any facilities that the model adds to the data's, before a scenario changes it."""
        return market

    def solve(self, market: Market, baseline: Market) -> Equilibrium:
        """The equilibrium of one period's market, which is an edit of `baseline`, or `baseline` itself.

        Raise CannotAnswer for an edit that is beyond the model, and EstimationError if there is no equilibrium.
        """
        raise CannotAnswer(f"{type(self).__name__} has no solve method")

    @property
    def links_segments(self) -> bool:
        """Whether facilities decide once for all their segments, as when those share beds.

        The engine then calls `solve_segments` in place of `solve`.
        """
        return False

    def solve_segments(self, segments: Sequence[tuple[Response, Market, Market]]) -> Sequence[Equilibrium]:
        """The equilibrium of each segment, solved together. It is called on the first segment's Response.

        Each entry has a segment's own Response, and the `market` and `baseline` that its `solve` would get. Facilities
        are matched between segments by their ids.
        """
        return [response.solve(market, baseline) for response, market, baseline in segments]

    def responds_to(self, market: Market) -> frozenset[str]:
        """The variables whose change the model can follow."""
        return market.expand(self.variables()) | self.demand.responds_to(market)

    def check(self, before: Market, after: Market) -> None:
        """Raise CannotAnswer if the step from one market to the other is beyond the model for another reason."""
        self.demand.check(before, after)

    def unfollowed(self, before: Market, after: Market) -> Mapping[str, np.ndarray]:
        """The edits that the model would ignore: each variable, with a mask of the facilities concerned.

        The engine refuses a scenario that has any. Under `joint`, one model that follows an edit is enough. By default
        they are those of the variables that are not in `responds_to`.
        """
        usable = self.responds_to(before)
        return {name: mask for name, mask in after.changed_from(before).items() if name not in usable}

    @property
    def extends_demand(self) -> bool:
        """Whether its `demand` is the upstream model's with something added, such as effects for candidates."""
        return False

    def with_demand(self, demand: Demand) -> Self:
        """The same model on another Demand. Any Response among its fields changes too."""
        inner = {name: value.with_demand(demand) for name, value in vars(self).items() if isinstance(value, Response)}
        return self.replace(demand=demand, **inner)

    def measure(self, contrast: Contrast) -> Iterable[Measure]:
        """Metrics of its own that need both equilibria, beyond `Equilibrium.values`."""
        return ()
