"""The labels and units of the numbers that `capacity` reports."""

import math

from caremarket import Quantity

_NOT_NEGATIVE = (0.0, math.inf)

QUANTITIES = (
    Quantity(
        "unserved",
        "Patients unserved for lack of capacity",
        "patients",
        "lower",
        headline=True,
        counts_patients=True,
        pooled="sum",
        limits=_NOT_NEGATIVE,
    ),
    Quantity(
        "capacity_shortfall",
        "Capacity to add so that no wait grows",
        "patients",
        "lower",
        headline=True,
        pooled="sum",
        limits=_NOT_NEGATIVE,
    ),
    Quantity(
        "capacity_needed", "Capacity needed", "patients", counts_patients=True, pooled="sum", limits=_NOT_NEGATIVE
    ),
    # A wait may also shorten.
    Quantity("extra_wait_days", "Extra waiting time", "days", "lower", headline=True, pooled="mean"),
    Quantity("extra_wait_km", "Extra waiting time, as equivalent travel distance", "km", "lower", pooled="mean"),
    Quantity("full_facilities", "Facilities at capacity", "", "lower", limits=_NOT_NEGATIVE),
    # A facility's observed volume may exceed its stated capacity.
    Quantity("occupancy", "Occupancy", "share", counts_patients=True, limits=_NOT_NEGATIVE),
    Quantity("median_occupancy", "Median occupancy", "share", limits=_NOT_NEGATIVE),
)
