"""Means over the admitted patients: of their travel distance, or of a characteristic of the facility used."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from caremarket.counterfactual.caveat import Caveat
from caremarket.counterfactual.metrics import left_out, tally
from caremarket.counterfactual.metrics.sums import Flag, Sums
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
    before, after = _means(contrasts, variable)
    yield from tally.tallied(f"mean({variable})", contrasts, before, after.flagged(*_moved_unseen(contrasts, variable)))


def _moved_unseen(contrasts: Contrasts, variable: str) -> Iterator[Flag]:
    """The caveat on a variable, such as a wait, whose change a Response gives in utility and not in the data."""
    response, first = contrasts.setting.response, contrasts.first
    if response is None or not (first.before.shift.any() or first.after.shift.any()):
        return
    market = first.before.market
    if variable in market.expand(response.variables()) & market.expand(response.demand.variables()):
        text = (
            f"The mean of '{variable}' is of the values in the data and the scenario. It leaves out how facilities "
            "respond, as by longer waits, which the model's own metrics give."
        )
        yield Flag(Caveat(text), np.ones(first.before.choices.n_rows, dtype=bool))
