"""Observed over expected events, with control limits that allow for overdispersion (Spiegelhalter 2005).

On the square-root scale, √(O / E) has the Poisson variance s² = 1 / (4E) around 1. Real facilities differ by more than
that. The excess variance τ² is the method-of-moments estimate from z-scores winsorised at 10%, so that
the outliers which the plot is meant to find do not widen its limits. The limits are (1 ± z √(s² + τ²))².
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm

LEVELS = {"95": 0.95, "998": 0.998}
_WINSORISED = 0.1  # the share in each tail


def why_no_funnel(events: pd.DataFrame) -> str:
    """The reason that these `observed` and `expected` events have no funnel, or nothing if they have one."""
    observed = events["observed"]
    if len(events) < 3:
        return "it has fewer than three facilities"
    if (observed < 0).any() or not observed.any():
        return "its outcome is not a count of events"
    expected = events["expected"]
    is_impossible = (expected < 0) | ((expected == 0) & (observed > 0))
    if is_impossible.any():
        return "its expected number of events is not positive at some facility"
    return ""


def overdispersion(ratio: np.ndarray, expected: np.ndarray) -> float:
    """τ², the variance of √(O / E) between facilities beyond chance."""
    weight = 4 * expected
    z = (np.sqrt(ratio) - 1) * np.sqrt(weight)
    z = np.clip(z, *np.quantile(z, [_WINSORISED, 1 - _WINSORISED]))
    excess = z @ z - (len(z) - 1)
    scale = weight.sum() - weight @ weight / weight.sum()
    return max(float(excess / scale), 0.0)


def control_limits(expected: np.ndarray, variance: float, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper limit of O / E, given τ²."""
    half = special.ndtri((1 + level) / 2) * np.sqrt(1 / (4 * expected) + variance)
    return np.maximum(1 - half, 0) ** 2, (1 + half) ** 2


def funnel_table(events: pd.DataFrame) -> pd.DataFrame:
    """Add the ratio as `estimate`, the limits and τ to facilities' `observed` and `expected` events.

    The expected events are first scaled to add up to the observed ones, as in indirect standardisation.
    """
    events = events[events["expected"] > 0].reset_index(drop=True)
    expected = events["expected"].to_numpy(float) * events["observed"].sum() / events["expected"].sum()
    ratio = events["observed"].to_numpy(float) / expected
    variance = overdispersion(ratio, expected)
    table = events.assign(expected=expected, estimate=ratio, overdispersion_sd=np.sqrt(variance))
    for name, level in LEVELS.items():
        table[f"lower_limit_{name}"], table[f"upper_limit_{name}"] = control_limits(expected, variance, level)
    return table


def events_of(fit: cm.Fit, market: cm.Market) -> pd.DataFrame:
    """Each facility's `observed` and `expected` events under any fit of one segment that offers a Quality.

    They are the fit's own quantities of those names. Failing that, its option `outcome` names the events, and a
    patient's expected risk is the mean over all facilities, weighted by their admissions.

    Raises
    ------
    CannotAnswer
        If the fit has neither, or its outcome is not 0 or 1.
    """
    outcome = fit.options.get("outcome")
    response = None
    if isinstance(outcome, str):
        response = cm.Formula.parse(outcome).response or outcome
    if response:
        choices = market.choices(cm.Formula.parse(f"I({response})").variables())
        y = choices.by_row.values(response)
        if not np.isin(y, (0, 1)).all():
            raise cm.CannotAnswer("its outcome is not 0 or 1")
    own = fit.facilities.pivot(index=["facility", "period"], columns="quantity", values="estimate")
    if {"observed", "expected"} <= set(own):
        return own[["observed", "expected"]].dropna().reset_index().rename_axis(columns=None)
    if not response or fit.quality is None:
        raise cm.CannotAnswer("it has no option named outcome, and reports no observed and expected events")
    observed = np.bincount(choices.facility, choices.chosen * choices.spread(y), choices.n_facilities)
    everywhere = fit.prepare(market).with_choice_set(cm.ChoiceSet()).choices(fit.quality.variables())
    risk = fit.quality.risk(everywhere)
    weight = np.where(np.isnan(risk), 0.0, market.volumes[everywhere.facility])
    mean_risk = everywhere.sum_rows(weight * np.nan_to_num(risk)) / np.maximum(everywhere.sum_rows(weight), 1e-300)
    expected = np.bincount(everywhere.facility, everywhere.chosen * everywhere.spread(mean_risk), len(observed))
    keys = {"facility": market.facility_ids, "period": market.facility_periods}
    return pd.DataFrame(keys | {"observed": observed, "expected": expected})[market.volumes > 0]
