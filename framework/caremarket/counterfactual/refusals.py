"""Whether a model can follow a scenario. What it cannot follow is refused by name, and never comes out as zero."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from caremarket.components.demand import Demand
from caremarket.components.own_data import refuse_unknown_facilities, require_own_data
from caremarket.components.response import Response
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.edit import Edit
from caremarket.counterfactual.states.state import State
from caremarket.data.reach import uses_coordinates
from caremarket.errors import CannotAnswer, InputError, listing
from caremarket.market.accessors import data_of, edited_pairs, is_adjusted
from caremarket.market.choice_sets import rule_variables

_PLACE = {"lat", "lon"}


def _quoted(names: Iterable[str]) -> str:
    return listing(map(repr, sorted(names)))


def require_followed(edit: Edit, demand: Demand, response: Response | None) -> None:
    """Raise CannotAnswer if the scenario is beyond the model."""
    require_own_data(demand, edit.before)
    try:
        _require_places_followed(edit, demand, response)
        (response or demand).check(edit.before, edit.after)
        if edit.changed:
            _require_variables_followed(edit, demand, response)
    except InputError as error:
        raise CannotAnswer(str(error).rstrip(".")) from None
    idle = edit.barred & ~edit.closed
    if response is None and idle.any() and not edit.closed.any():
        raise CannotAnswer(f"{listing(edit.after.facility_ids[idle])} did not operate, and the model has no entry")


def _require_variables_followed(edit: Edit, demand: Demand, response: Response | None) -> None:
    before = edit.before
    usable = (response or demand).responds_to(before)
    if response is None:
        ignored = {name: mask for name, mask in edit.changed.items() if name not in usable}
    else:
        ignored = dict(response.unfollowed(before, edit.after))
        _require_one_value_each(edit, response)
    names = set(ignored) - _PLACE
    if absorbed := (names - usable) & before.expand(demand.variables()):
        raise CannotAnswer(
            f"its facility fixed effects absorb the main effect of {_quoted(absorbed)}; put that in mean_utility"
        )
    # A variable that only decides who can choose what is followed, if the Demand keeps to the market's rules.
    names -= rule_variables(demand.choices(before).market)
    if unused := names - usable:
        raise CannotAnswer(f"it never used {_quoted(unused)}")
    if names:
        name = min(names)
        raise CannotAnswer(f"it never used the '{name}' of {listing(edit.after.facility_ids[ignored[name]])}")


def _require_one_value_each(edit: Edit, response: Response) -> None:
    """A facility's own decisions read one value of its variables, which an edit for some patients does not leave."""
    for name in sorted(edit.before.expand(response.variables()) & set(edit.changed)):
        if edit.before.table_of(name) == "facilities" and is_adjusted(edit.after, name):
            raise CannotAnswer(f"it reads one '{name}' for each facility, but that changes for only some patients")


def _require_places_followed(edit: Edit, demand: Demand, response: Response | None) -> None:
    """A facility in a new place needs new distances, and new values of whatever else was measured from the old one."""
    market = edit.after
    nowhere = np.zeros(len(market.is_open), dtype=bool)
    moved = (edit.changed.get("lat", nowhere) | edit.changed.get("lon", nowhere)) & ~market.is_barred
    if not moved.any():
        return
    names = listing(market.facility_ids[moved])
    if not uses_coordinates(data_of(market)):
        raise CannotAnswer("its distances do not come from coordinates, so a facility cannot be moved")
    usable = (response or demand).responds_to(edit.before)
    if "distance" not in usable:
        raise CannotAnswer("'distance' is not in the model, so it cannot follow a facility that moves")
    pairs = edited_pairs(market)
    if pairs is None or not {"area", "patient"} & set(data_of(market).pair_keys):
        return
    if market.choice_set.listed and pairs is edited_pairs(edit.before):
        raise CannotAnswer(f"the pairs list who could reach {names} at its old place, and not who can at the new one")
    read = (usable | rule_variables(market)) - set(edit.changed)
    if stale := [name for name in read if name in pairs and market.table_of(name) == "pairs"]:
        raise CannotAnswer(f"{_quoted(stale)} in the pairs is for the old place of {names}; set that too")


def require_all_predicted(state: State) -> None:
    """Whatever kind of effects a Demand keeps, it must give a chance to a facility that has patients."""
    market = state.market
    refuse_unknown_facilities(market, (market.volumes > 0) & state.choices.offered & (state.volumes == 0))


def require_offered(edit: Edit, contrast: Contrast) -> None:
    """A facility that becomes an option must get a chance there, or else its zero would be no forecast."""
    after = contrast.after
    opened = np.append(edit.opened, np.zeros(after.choices.n_facilities - len(edit.opened), dtype=bool))
    if (unreached := opened & ~after.choices.offered).any():
        names = listing(after.market.facility_ids[unreached])
        if after.market.choice_set.listed:
            raise CannotAnswer(f"the pairs list nobody for {names}; open it `like` a facility that has pairs")
        contrast.notes.append(f"The rules of the choice sets offer {names} to nobody.")
    if after.choices is contrast.before.choices or edit.only_closes:
        return
    added = np.ones(after.choices.size, dtype=bool)
    added[contrast.pair_after[contrast.pair_after >= 0]] = False
    unchosen = (after.choices.volumes(added) > 0) & (after.choices.volumes(after.probability * added) == 0)
    unchosen &= opened | (contrast.pad(contrast.before.volumes) > 0)
    if after.presence is not None:
        unchosen &= after.presence > 0
    if unchosen.any():
        raise CannotAnswer(
            f"it gives {listing(after.market.facility_ids[unchosen])} zero probability among the patients who could "
            "not "
            "choose it in the data"
        )
