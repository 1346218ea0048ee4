"""The variables that the entry game computes, and those that its formulas read. This loads no numerical library."""

from __future__ import annotations

import caremarket as cm

# The hospitals and the expected entrants in a district, per 100,000 residents.
HOSPITALS = "hospital_density"
ENTRANTS = "entrant_density"
DENSITIES = (HOSPITALS, ENTRANTS)


def reads(formula: str) -> frozenset[str]:
    """The variables of a formula."""
    return cm.Formula.parse(formula).variables()


def quality_not_in_demand(quality: str) -> str:
    """The message for a quality variable that the Demand ignores."""
    return (
        f"'{quality}' does not enter the demand model, so hospitals gain nothing from it. Add it to that model's "
        "`utility` or, if it has facility fixed effects, to its `mean_utility`."
    )
