"""`beyond(KM)`: who travels further than some distance, and who lives further than that from every facility."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from caremarket.counterfactual.metrics import left_out, tally
from caremarket.counterfactual.metrics.sums import Ratio, Sums
from caremarket.counterfactual.states.draws import Contrasts, stack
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
from caremarket.numerics.stacked import sum_groups

_WITHIN: Memo[tuple[Choices, reach.Reach | None]] = Memo()


def beyond(contrasts: Contrasts, km: str) -> Iterator[Sums]:
    """The share of admitted patients who travel further than `km`, and that of residents with no facility within it."""
    if not contrasts.before.market.has_distances:
        raise CannotAnswer("the market has no distances")
    before = tally.over_admitted(contrasts.before, contrasts.before.values("distance") > float(km), mean=True)
    after = tally.over_admitted(contrasts.after, contrasts.after.values("distance") > float(km), mean=True)
    after = after.flagged(*left_out.no_longer_admitted(contrasts))
    yield from tally.tallied(f"beyond({km})", contrasts, before, after)
    yield from _without_access(f"no_facility_within({km})", contrasts, float(km))


def _without_access(name: str, contrasts: Contrasts, km: float) -> Iterator[Sums]:
    """Every segment has the same residents, so this has no total over segments."""
    market = contrasts.before.market
    sides = contrasts.after, contrasts.before
    uncovered = [stack([_uncovered(state, km) for state in states.each]) for states in sides]
    residents = [_residents(states.market, contrasts.notes) for states in sides]
    known = ~np.isnan(uncovered[0] + uncovered[1])
    if unplaced := int((~known[0] & (residents[1] > 0)).sum()):
        contrasts.notes.append(f"{name} leaves out {unplaced:,} area(s) whose distances are not known.")

    def shares(codes: np.ndarray, groups: int) -> Iterator[Ratio]:
        for share, people in zip(uncovered, residents, strict=True):
            counted = people * known
            yield Ratio(sum_groups(codes, counted * np.nan_to_num(share), groups), sum_groups(codes, counted, groups))

    after, before = shares(np.zeros(known.shape[1], dtype=int), 1)
    yield Sums("scenarios", {"metric": name, "facility": ""}, after, before, adds=False)
    for grouping in contrasts.setting.groupings:
        if grouping.of == "areas":
            codes = codes_of(labels_of(AreaScope(market), grouping.by), grouping.names)
            after, before = shares(codes, len(grouping.names))
            yield Sums("groups", tally.group_keys(name, grouping), after, before, adds=False)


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
