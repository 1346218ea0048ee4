"""Means over the admitted patients: of their travel distance, or of a characteristic of the facility used."""

from __future__ import annotations

from collections.abc import Iterator

from caremarket.counterfactual.metrics import left_out, tally
from caremarket.counterfactual.metrics.sums import Sums
from caremarket.counterfactual.metrics.tally import Tally
from caremarket.counterfactual.states.draws import Contrasts
from caremarket.errors import CannotAnswer, InputError


def _means(contrasts: Contrasts, variable: str) -> tuple[Tally, Tally]:
    try:
        before = tally.over_admitted(contrasts.before, contrasts.before.values(variable), mean=True)
        after = tally.over_admitted(contrasts.after, contrasts.after.values(variable), mean=True)
    except InputError as error:
        raise CannotAnswer(str(error).rstrip(".")) from None
    return before, after.flagged(*left_out.no_longer_admitted(contrasts))


def mean_distance(contrasts: Contrasts) -> Iterator[Sums]:
    """The mean travel distance of the admitted."""
    if contrasts.before.market.has_distances:
        distances = _means(contrasts, "distance")
        yield from tally.tallied("mean_distance", contrasts, *distances)
        yield from tally.by_area("mean_distance", contrasts, *distances)


def mean(contrasts: Contrasts, variable: str) -> Iterator[Sums]:
    """The mean of a characteristic of the facilities that patients use."""
    if contrasts.before.market.level(variable) == "row":
        raise CannotAnswer(
            f"'{variable}' describes patients, and the metric takes a characteristic of facilities or pairs"
        )
    yield from tally.tallied(f"mean({variable})", contrasts, *_means(contrasts, variable))
