"""The change in consumer surplus, in utility and in distance."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from caremarket.counterfactual.metrics import left_out, tally
from caremarket.counterfactual.metrics.elasticities import marginal_utility
from caremarket.counterfactual.metrics.sums import Sums
from caremarket.counterfactual.states.draws import Contrasts
from caremarket.errors import CannotAnswer
from caremarket.numerics.memo import Memo

_COST_AT_ESTIMATES: Memo[float] = Memo()


def surplus(contrasts: Contrasts) -> Iterator[Sums]:
    """The change in consumer surplus, in utility and in km of travel. Its level has no meaning, so its baseline is 0.

    It is summed over the patients after the scenario, so more patients are by themselves no gain.
    """
    before, after = contrasts.before, contrasts.after
    is_finite = np.isfinite(before.surplus) & np.isfinite(after.surplus)
    gain = np.subtract(after.surplus, before.surplus, out=np.zeros(is_finite.shape), where=is_finite)
    flags = left_out.unbounded_loss(contrasts)
    zero = tally.nothing(before)
    yield from tally.tallied("surplus", contrasts, zero, tally.over_rows(after, gain).flagged(*flags))

    market = before.market
    if not market.has_distances:
        return
    if gain.any():
        gain = gain / cost_of_a_km(contrasts)
    elif "distance" not in before.demand.responds_to(market):
        return
    in_km = tally.over_rows(after, gain).flagged(*flags)
    yield from tally.tallied("surplus_km", contrasts, zero, in_km)
    yield from tally.by_area("surplus_km", contrasts, zero, in_km)


def cost_of_a_km(contrasts: Contrasts) -> np.ndarray:
    """For each draw, in a column: what one more km to every facility costs an admitted patient at the baseline."""
    try:
        cost = -marginal_utility(contrasts.before, "distance")
    except CannotAnswer:
        cost = np.zeros(1)
    if not (cost > 0).all():
        raise CannotAnswer("it has no cost of distance, so consumer surplus is not given in km")
    # On only some rows, the whole market's cost at the estimates is moved in proportion to theirs.
    of_all_rows = _COST_AT_ESTIMATES.get(contrasts, cost[0].item, False)
    of_these_rows = _COST_AT_ESTIMATES.get(contrasts, cost[0].item, contrasts.setting.is_part)
    return cost[:, None] * (of_all_rows / of_these_rows)
