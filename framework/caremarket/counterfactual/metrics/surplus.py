"""The change in consumer surplus, in utility and in distance."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.elasticities import marginal_surplus
from caremarket.counterfactual.metrics.metric import Measure
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.disclosure import patient_count
from caremarket.errors import CannotAnswer
from caremarket.numerics.memo import Memo

_COST_AT_ESTIMATES: Memo[float] = Memo()


def surplus(contrast: Contrast) -> Iterator[Measure]:
    """The change in consumer surplus, in utility and in km of travel. Its level has no meaning, so its baseline is 0.

    It is summed over the patients after the scenario, so more patients are by themselves no gain.
    """
    before, after = contrast.before.prediction.surplus, contrast.after.prediction.surplus
    choices = contrast.after.choices
    served = np.isfinite(before) & np.isfinite(after)
    if lost := choices.weight[np.isfinite(before) & ~served].sum():
        fate = "are stranded" if lost <= contrast.after.unserved + 1e-6 else "may be left without treatment"
        contrast.notes.append(
            f"{patient_count(lost)} patients {fate}. Their loss has no finite size, and surplus leaves it out."
        )
    gain = np.subtract(after, before, out=np.zeros(len(after)), where=served)
    zero = tally.nothing(choices)
    yield from tally.tallied("surplus", contrast, zero, tally.over_rows(choices, gain))

    market = contrast.before.market
    if market.has_distances and gain.any():
        in_km = tally.over_rows(choices, gain / _cost_of_a_km(contrast))
        yield from tally.tallied("surplus_km", contrast, zero, in_km)
        yield from tally.by_area("surplus_km", contrast, zero, in_km)
    elif market.has_distances and "distance" in contrast.before.demand.responds_to(market):
        yield from tally.tallied("surplus_km", contrast, zero, zero)


def _cost_of_a_km(contrast: Contrast) -> float:
    """What one more km on every trip costs an admitted patient at the baseline, in utility."""
    try:
        cost = -marginal_surplus(contrast.before, "distance")
    except CannotAnswer:
        cost = 0.0
    if not cost > 0:
        raise CannotAnswer("it has no cost of distance, so surplus is not given in km")
    # On only some rows, the whole market's cost at the estimates is moved in proportion to theirs.
    of_all_rows = _COST_AT_ESTIMATES.get(contrast, lambda: cost, False)
    of_these_rows = _COST_AT_ESTIMATES.get(contrast, lambda: cost, contrast._setting.is_part)
    return cost * (of_all_rows / of_these_rows)
