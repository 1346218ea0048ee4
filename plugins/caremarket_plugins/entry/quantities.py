"""The labels and units of the numbers that `entry_game` and `quality_investment` report."""

import math

from caremarket import Quantity

_PROFIT = "SDs of the cost shock"
_MONEY = "units of unit_cost"
_NOT_NEGATIVE = (0.0, math.inf)

OF_ENTRY = (
    # Scenario metrics
    # A fit's diagnostic of this name is the observed number, and a scenario's metric the expected one.
    Quantity("entrants", "Entrants", "facilities", headline=True, limits=_NOT_NEGATIVE),
    # A group's sum is its expected entrants, which may exceed 1.
    Quantity("entry_probability", "Probability of entry", pooled="count", limits=_NOT_NEGATIVE),
    # For each candidate
    Quantity("markup", "Profit per patient", _PROFIT),
    Quantity("fixed_cost", "Fixed cost of operating", _PROFIT),
    Quantity("volume_if_entering", "Expected volume on entry", "patients", counts_patients=True, limits=_NOT_NEGATIVE),
    Quantity("entry_elasticity", "Elasticity of entry to the payment"),
    # Diagnostics
    Quantity("candidates", "Potential entrants, summed over periods", "facilities"),
    Quantity("equilibria_max", "Most equilibria found in one period"),
    Quantity("iterations", "Iterations"),
    Quantity("residual", "Gap between beliefs and entry probabilities"),
    # Diagnostics of the sampler, under method = "bayes"
    Quantity("draws", "Posterior draws"),
    Quantity("r_hat_max", "Largest R-hat"),
    Quantity("ess_min", "Smallest effective sample size"),
    Quantity("ess_median", "Median effective sample size"),
    Quantity("divergences", "Divergent transitions"),
    Quantity("tree_depth_capped", "Share of draws at the maximum tree depth"),
)

OF_INVESTMENT = (
    # The scenario metric
    Quantity("quality", "Hospital quality", better="higher", headline=True, pooled="mean"),
    # For each hospital
    Quantity("margin", "Margin per patient"),
    Quantity("quality_return", "Marginal return on quality", _MONEY),
    Quantity("return_direct", "Marginal return on quality at given entry", _MONEY),
    Quantity("return_deterrence", "Marginal return on quality from deterring entry", _MONEY),
    Quantity("return_markup", "Marginal return on quality from a higher markup", _MONEY),
    Quantity("cost_of_one_sd", "Cost of one more SD of quality", _MONEY),
    Quantity("patients_per_sd", "Patients from one more SD of quality", "patients"),
    Quantity("patients_direct", "Patients from one more SD of quality, at given entry", "patients"),
    Quantity("patients_deterrence", "Patients from one more SD of quality, by deterring entry", "patients"),
    # Diagnostics
    Quantity(
        "deterrence_share",
        "Share of the patients gained by quality that is due to deterrence",
        "share",
        limits=(-math.inf, math.inf),
    ),
    Quantity("quality_sd", "Standard deviation of hospitals' quality"),
    Quantity("second_order_share", "Hospitals that satisfy the second-order condition", "share"),
)
