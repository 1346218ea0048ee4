"""The labels and units of the numbers that the quality estimators report."""

from caremarket import Quantity

OF_CHOICE = (
    # For each facility
    Quantity("effect", "Facility fixed effect", unit="utility", better="higher"),
    Quantity("unobserved_quality", "Unobserved quality", unit="utility", better="higher"),
    # Diagnostics
    Quantity("rows", "Patient types"),
    Quantity("iterations", "Iterations"),
    Quantity("connected_sets", "Connected sets of facilities"),
    Quantity("clusters", "Clusters"),
    Quantity("dispersion", "Variance of flows between areas, relative to the model's"),
    # Diagnostics of the second stage
    Quantity("second_stage_observations", "Second-stage observations"),
    Quantity("weak_iv_lower", "Anderson–Rubin interval, lower bound"),
    Quantity("weak_iv_upper", "Anderson–Rubin interval, upper bound"),
)

OF_OUTCOMES = (
    # For each facility
    Quantity("quality", "Clinical quality", better="higher", headline=True, pooled="mean"),
    Quantity("risk", "Mean outcome if all patients were admitted there", better="lower"),
    Quantity("mean_rank", "Mean rank", better="lower"),
    Quantity("median_rank", "Median rank", better="lower"),
    *(Quantity(f"quartile_{k}", f"Probability of ranking in quartile {k}", "share") for k in (1, 2, 3, 4)),
    Quantity("observed", "Observed events", unit="events", counts_patients=True),
    Quantity("expected", "Events expected at a facility of mean quality", unit="events", counts_patients=True),
    # Diagnostics
    Quantity("qualities", "Qualities estimated"),
)

OF_POSTERIOR = (
    # For each facility
    Quantity("data_share", "Share of the prior variance of quality that the data remove", unit="share"),
    Quantity("prior_shift", "Distance of the facility's own effect from the prior mean", unit="prior SDs"),
    # Diagnostics
    Quantity("persistence", "Correlation of a facility's quality between periods"),
    Quantity("draws", "Posterior draws"),
    Quantity("r_hat_max", "Largest R-hat"),
    Quantity("ess_min", "Smallest effective sample size"),
    Quantity("ess_median", "Median effective sample size"),
    Quantity("divergences", "Divergent transitions"),
    Quantity("tree_depth_capped", "Share of draws at the maximum tree depth"),
    Quantity("gradients", "Gradient evaluations"),
)

OF_SELECTION = (
    Quantity("severity_correlation", "Correlation of unobserved severity with the taste for the facility"),
    Quantity("choice_log_likelihood", "Log-likelihood of the choice equation"),
)
