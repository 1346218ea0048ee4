"""The model's test of fit: the equilibrium shares that it predicts without the residuals ξ, beside the observed ones.

With its residuals the model reproduces every share, which is no test. Intervals are for the error in the parameters,
by the delta method: each draw's direct effect on volumes is passed through the equilibrium, (I - B/N)⁻¹.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket_plugins.congestion.demand import CongestedDemand, patients_in_period

_DRAWS = 50  # they give a standard error to about 10%, and the t quantile allows for that
_STEP = 1e-3  # the finite-difference step, as a fraction of the way to each draw


def equilibrium_shares(demand: CongestedDemand, market: cm.Market) -> pd.DataFrame:
    """The table `equilibrium_shares`, with a row for each facility that has patients in the last period.

    It raises EstimationError if there is no equilibrium.
    """
    market = market.period()
    choices = demand.choices(market)
    assert demand.effects is not None
    index = demand.effects.index(market)
    rows = (index >= 0) & market.is_open
    shift = np.zeros(len(index))
    shift[rows] = -_residuals(demand)[index[rows]]
    found = demand.solve(choices, shift)
    solved = choices.on(market.with_facilities(share=np.where(rows, found.shares, 0.5)))

    def volumes(model: CongestedDemand) -> np.ndarray:
        """A model's volumes at the solved shares, without that model's own residuals."""
        shift[rows] = -_residuals(model)[index[rows]]
        return solved.volumes(model.logit.choose(solved, model.utilities(solved, shift)).probability)

    here = volumes(demand)
    draws = [drawn for k in range(_DRAWS) if (drawn := demand.draw(k)) is not None]
    direct = np.array([volumes(_toward(demand, drawn)) - here for drawn in draws]).reshape(-1, len(here)) / _STEP
    moves = demand.through_equilibrium(found, direct.T) / patients_in_period(choices)[:, None]
    predicted = found.shares[rows]
    half = np.full(len(predicted), np.nan)
    if draws:  # in logs, so that no share's interval passes zero
        error = np.sqrt(np.mean(moves[rows] ** 2, axis=1))
        half = special.stdtrit(len(draws), 0.975) * error / np.where(predicted > 0, predicted, np.nan)
    return pd.DataFrame(
        {
            "facility": market.facility_ids[rows],
            "period": market.facility_periods[rows],
            "observed_patients": market.volumes[rows],
            "observed_share": demand.observed[index[rows]],
            "predicted_share": predicted,
            "lower": predicted * np.exp(-half),
            "upper": np.minimum(predicted * np.exp(np.minimum(half, 700)), 1.0),
        }
    )


def _residuals(demand: CongestedDemand) -> np.ndarray:
    """The second step's residuals ξ, for each fixed effect."""
    effects = demand.effects
    assert effects is not None and effects.mean_utility is not None
    stage = effects.mean_utility
    return effects.values - stage.fitted @ stage.coefficients - stage.level


def _toward(demand: CongestedDemand, drawn: CongestedDemand) -> CongestedDemand:
    """The model a small step toward a draw, in all but its residuals."""

    def step(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return start + _STEP * (end - start)

    logit = demand.logit.replace(coefficients=step(demand.logit.coefficients, drawn.logit.coefficients))
    if (tastes := logit.tastes) and drawn.logit.tastes:
        elements = step(tastes.cholesky(), drawn.logit.tastes.cholesky())[tastes.elements()]
        logit = logit.replace(tastes=tastes.with_elements(elements))
    effects = demand.effects
    assert effects and effects.mean_utility and drawn.effects and drawn.effects.mean_utility
    stage = effects.mean_utility
    other = drawn.effects.mean_utility
    period = pd.factorize(effects.period)[0]
    level_moves = (np.bincount(period, other.level - stage.level) / np.bincount(period))[period]
    stage = stage.replace(
        coefficients=step(stage.coefficients, other.coefficients), level=stage.level + _STEP * level_moves
    )
    coefficients = step(demand.coefficients, drawn.coefficients)
    return demand.replace(logit=logit, effects=effects.replace(mean_utility=stage), coefficients=coefficients)
