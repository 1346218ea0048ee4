"""`beyond(KM)`: who travels further than some distance, and who lives further than that from every facility."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.metric import Measure
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.groups import codes_of, labels_of
from caremarket.counterfactual.states.state import State
from caremarket.data import reach
from caremarket.data.choice_set import ChoiceSet
from caremarket.errors import CannotAnswer
from caremarket.market.accessors import data_of, edited_facilities, is_adjusted, patient_counts
from caremarket.market.choices import Choices
from caremarket.market.market import Market
from caremarket.market.scopes import AreaScope
from caremarket.numerics.memo import Memo
from caremarket.numerics.ragged import sum_rows

_WITHIN: Memo[tuple[Choices, reach.Reach | None]] = Memo()


def beyond(contrast: Contrast, km: str) -> Iterator[Measure]:
    """The share of admitted patients who travel further than `km`, and that of residents with no facility within it."""
    if not contrast.before.market.has_distances:
        raise CannotAnswer("the market has no distances")
    before = tally.over_treated(contrast.before, contrast.before.values("distance") > float(km), mean=True)
    after = tally.over_treated(contrast.after, contrast.after.values("distance") > float(km), mean=True)
    yield from tally.tallied(f"beyond({km})", contrast, before, after)
    yield from _without_access(f"no_facility_within({km})", contrast, float(km))


def _without_access(name: str, contrast: Contrast, km: float) -> Iterator[Measure]:
    market = contrast.before.market
    uncovered = [_uncovered(state, km) for state in (contrast.before, contrast.after)]
    residents = [_residents(state.market, contrast.notes) for state in (contrast.before, contrast.after)]
    known = ~np.isnan(uncovered[0] + uncovered[1])
    if unplaced := int((~known & (residents[0] > 0)).sum()):
        contrast.notes.append(f"{name} leaves out {unplaced:,} area(s) whose distances are not known.")

    def share(side: int, codes: np.ndarray, size: int) -> np.ndarray:
        people = residents[side] * known
        far = np.bincount(codes, people * np.nan_to_num(uncovered[side]), size)[:size]
        with np.errstate(invalid="ignore"):
            return far / np.bincount(codes, people, size)[:size]

    everyone = np.zeros(len(known), dtype=int)
    yield Measure.total(name, share(0, everyone, 1)[0], share(1, everyone, 1)[0])
    for grouping in contrast._setting.groupings:
        if grouping.of == "areas":
            groups = codes_of(labels_of(AreaScope(market), grouping.by), grouping.names), len(grouping.names)
            yield Measure("groups", tally.group_keys(name, grouping), share(1, *groups), share(0, *groups))


def _residents(market: Market, notes: list[str]) -> np.ndarray:
    """For each area, its population, or the nearest thing to it that the data have."""
    for column in ("population", "market_size"):
        if column in data_of(market).areas:
            people = AreaScope(market).evaluate(column).values
            if missing := int(np.isnan(people).sum()):
                notes.append(f"{missing:,} area(s) have no {column}, and count for no residents.")
            return np.nan_to_num(people)
    notes.append("The areas have no population, so their patients stand in for their residents.")
    return np.bincount(data_of(market).area_row, patient_counts(market), len(data_of(market).areas))


def _uncovered(state: State, km: float) -> np.ndarray:
    """For each area, the share with no facility within a distance, whatever the choice sets; NaN if it is not known.

    A facility counts if the model sends anyone there, and as far as it is sure to operate.
    """
    operates = (state.volumes > 0) * (1.0 if state.presence is None else state.presence)
    with np.errstate(divide="ignore"):
        log_absent = np.log1p(-operates)
    choices, from_centres = _WITHIN.get(state.choices, lambda: _within(state.market, km), km)
    areas = data_of(state.market).areas
    by_row = np.exp(choices.sum_rows(log_absent[choices.facility]))
    with np.errstate(invalid="ignore"):
        residents = np.bincount(choices.area, choices.weight, len(areas))
        uncovered = np.bincount(choices.area, choices.weight * by_row, len(areas)) / residents
    if from_centres is None:
        return uncovered
    without_patients = np.isnan(uncovered) & areas[["lat", "lon"]].notna().all(axis=1).to_numpy()
    by_centre = np.exp(sum_rows(from_centres.offsets, log_absent[from_centres.facility]))
    return np.where(without_patients, by_centre, uncovered)


def _within(market: Market, km: float) -> tuple[Choices, reach.Reach | None]:
    """The pairs within a distance of each patient and, where coordinates alone give it, of each area's centre."""
    data = data_of(market)
    by_coordinates = reach.uses_coordinates(data)
    choices = market.with_choice_set(ChoiceSet(radius_km=max(km, 1e-9), listed=not by_coordinates)).choices()
    if not by_coordinates or "lat" not in data.areas or is_adjusted(market, "distance"):
        return choices, None
    return choices, reach.nearby(data.areas, edited_facilities(market), market.is_open, km, None)
