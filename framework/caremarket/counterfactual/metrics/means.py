"""Means over the admitted patients: of their travel distance, or of a characteristic of the facility used."""

from __future__ import annotations

from collections.abc import Iterator

from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.metric import Measure
from caremarket.counterfactual.metrics.tally import Tally
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.errors import CannotAnswer, InputError


def _means(contrast: Contrast, variable: str) -> tuple[Tally, Tally]:
    try:
        before = tally.over_treated(contrast.before, contrast.before.values(variable), mean=True)
        after = tally.over_treated(contrast.after, contrast.after.values(variable), mean=True)
    except InputError as error:
        raise CannotAnswer(str(error).rstrip(".")) from None
    return before, after


def mean_distance(contrast: Contrast) -> Iterator[Measure]:
    """The mean travel distance of those treated."""
    if contrast.before.market.has_distances:
        trips = _means(contrast, "distance")
        yield from tally.tallied("mean_distance", contrast, *trips)
        yield from tally.by_area("mean_distance", contrast, *trips)


def mean(contrast: Contrast, variable: str) -> Iterator[Measure]:
    """The mean of a characteristic of the facilities that patients use."""
    market = contrast.before.market
    unseen = market.expand([variable]) - market.expand(contrast.before.demand.variables())
    if market.level(variable) == "row" or any(market.table_of(name) == "patients" for name in unseen):
        raise CannotAnswer(
            f"'{variable}' describes patients, and the metric takes a characteristic of facilities or pairs"
        )
    yield from tally.tallied(f"mean({variable})", contrast, *_means(contrast, variable))
