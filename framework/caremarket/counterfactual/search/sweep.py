"""The keys of a scenario's `sweep`."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from caremarket.options import Id, Options

MOST_CASES = 1000


def _as_cases(values: Any) -> Any:
    """A table of sites has a row for each."""
    if hasattr(values, "to_dict") and hasattr(values, "columns"):
        return [{key: one for key, one in row.items() if one == one} for row in values.to_dict("records")]
    return values.tolist() if hasattr(values, "tolist") else values


class Sweep(Options):
    over: str
    """A kind of change, such as "open"; a variable that the scenario edits; or a model's option, such as "margin"."""
    values: Annotated[tuple[Any, ...], BeforeValidator(_as_cases)] = Field(min_length=2, max_length=MOST_CASES)
    """One for each case. In a study, sites may be the path of a table with a row for each."""
    rank: str
    """The metric whose change ranks the cases, as the table "scenarios" names it."""
    facility: Id | None = None
    """The facility whose metric it is; by default the whole market's."""
    best: Literal["highest", "lowest"] | None = None
    """Which change comes first; by default, the one that is better for patients."""
