"""The labels and units of the numbers that `utility_competition` reports."""

import math

from caremarket import Quantity

_MONEY = "units of the payment"
_NOT_NEGATIVE = (0.0, math.inf)
_A_CUT = (-math.inf, 1.0)  # a loss of consumer surplus is a negative cut

QUANTITIES = (
    # Scenario metrics
    Quantity("offered_utility", "Utility offered to patients", "utility", "higher", pooled="mean"),
    Quantity("revenue", "Revenue from admissions", _MONEY, counts_patients=True, pooled="sum"),
    Quantity("objective", "Facilities' objective function", _MONEY, counts_patients=True, pooled="sum"),
    Quantity(
        "business_stealing", "Patients won from rivals", "patients", headline=True, counts_patients=True, pooled="sum"
    ),
    Quantity("market_expansion", "Patients new to the market", "patients", counts_patients=True, pooled="sum"),
    Quantity(
        "travel_compression",
        "Consumer surplus, as an equivalent cut in travel distance",
        "share",
        "higher",
        headline=True,
        limits=_A_CUT,
    ),
    Quantity(
        "travel_compression_median",
        "Equivalent cut in travel distance in the median area",
        "share",
        "higher",
        limits=_A_CUT,
    ),
    Quantity(
        "volume_nonstrategic",
        "Admissions without strategic effects",
        "patients",
        counts_patients=True,
        pooled="sum",
        limits=_NOT_NEGATIVE,
    ),
    Quantity(
        "offered_utility_nonstrategic", "Utility offered without strategic effects", "utility", "higher", pooled="mean"
    ),
    # For each facility
    Quantity("margin", "Margin per patient, in utility"),
    Quantity("semi_elasticity", "Own semi-elasticity to utility", pooled="mean"),
    Quantity("patient_value", "Value of a patient beyond the payment, less its mean", _MONEY),
    Quantity("transmission_rate", "Pass-through of one unit of payment to utility", "utility"),
    # Diagnostics
    Quantity("clusters", "Clusters"),
    Quantity("weak_iv_lower", "Anderson–Rubin interval, lower bound"),
    Quantity("weak_iv_upper", "Anderson–Rubin interval, upper bound"),
    Quantity("cost_slope_valid", "The estimated cost of utility is positive (1 if so)"),
    Quantity(
        "decomposition_gap", "Largest gap between the decomposition and the later period", "share", limits=_NOT_NEGATIVE
    ),
    Quantity("second_order_share", "Facilities that satisfy the second-order condition", "share"),
    Quantity("diagonal_dominance_share", "Facilities that satisfy diagonal dominance", "share"),
    Quantity("spectral_radius", "Spectral radius of the reaction slopes (stable under 1)"),
    Quantity("reaction_slope_max", "Largest reaction slope"),
)
