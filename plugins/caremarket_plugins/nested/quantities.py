"""The labels and units of the numbers that `nested_akm` reports."""

from caremarket import Quantity

QUANTITIES = (
    # For each facility
    Quantity("effect", "Facility fixed effect", unit="utility", better="higher"),
    Quantity("unobserved_quality", "Unobserved quality", unit="utility", better="higher"),
    Quantity("weighted_degree", "Areas shared with another facility", unit="areas"),
    # Diagnostics
    Quantity("flows", "Flows from an area to a facility"),
    Quantity("small_flows", "Flows of fewer than 5 patients", unit="share"),
    Quantity("zero_flows", "Pairs with no patients", unit="share"),
    Quantity("clusters", "Clusters"),
    Quantity("instruments", "Instruments"),
    Quantity("absorbed_effects", "Fixed effects absorbed"),
    Quantity("connected_sets", "Connected sets of facilities"),
    Quantity("weighted_degree_min", "Fewest areas that a facility shares with another", unit="areas"),
    Quantity("weak_iv_lower", "Anderson–Rubin interval, lower bound"),
    Quantity("weak_iv_upper", "Anderson–Rubin interval, upper bound"),
    Quantity("nesting_in_range", "The nesting parameters are consistent with utility maximisation (1 if so)"),
    Quantity("theta", "Weight of population in potential demand"),
    Quantity("log_likelihood_within", "Log likelihood within areas"),
    Quantity("iterations", "Iterations"),
    Quantity("dispersion", "Variance of flows, relative to multinomial counts"),
    Quantity("second_stage_observations", "Second-stage observations"),
)
