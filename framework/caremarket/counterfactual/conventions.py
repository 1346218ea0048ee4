"""Notes on the conventions that a scenario's numbers rest on, where they matter."""

from __future__ import annotations

from collections.abc import Iterator

from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.edit import Edit
from caremarket.errors import listing
from caremarket.market.accessors import is_moved, keeps_rank, original_rows


def conventions(edit: Edit, contrast: Contrast) -> Iterator[str]:
    market = contrast.after.market
    rules = market.choice_set
    read = market.expand(contrast.before.demand.variables())
    if keeps_rank(edit.after)[edit.closed].any():
        if ranks := sorted(read & {"rank", "closest"}):
            yield f"The remaining facilities keep their '{ranks[0]}'. Add rerank = true to the closure to move them up."
        if rules.nearest:
            yield (
                f"No other facility takes the closed one's place among a patient's {rules.nearest} nearest. Add "
                "rerank = true to the closure to let one in."
            )
    arrives = edit.opened | is_moved(edit.after)
    if rules.nearest and arrives.any():
        yield f"A facility that comes among a patient's {rules.nearest} nearest pushes the furthest of them out."
    if rules.observed and (free := arrives & (is_moved(edit.after) | (original_rows(edit.after) < 0))).any():
        yield (
            f"No flows say which areas would use {listing(edit.after.facility_ids[free])} there, so `observed` rules "
            "out none of them."
        )
    if "system" in read and edit.changes_owners:
        yield "The Demand reads 'system', so patients' choices follow the change of owner."
