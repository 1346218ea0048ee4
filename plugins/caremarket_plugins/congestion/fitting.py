"""Fitting `congestion`, in two steps.

    P(i chooses j) ∝ exp(δ_j + x_ij'β + α₂ medicaid_i Y_j)      a logit with fixed effects, at the observed shares Y
    δ_j = z_j'γ + α₁ Y_j + ξ_j                                  2SLS

Y's instrument is the share that a logit on the exogenous terms alone predicts, without fixed effects. It varies with
where patients live relative to a facility and its rivals, and not with ξ.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

import caremarket as cm
from caremarket.choice import LogitDemand, LogitOptions, fit_logit
from caremarket_plugins.congestion.demand import CongestedDemand, patients_in_period
from caremarket_plugins.congestion.equilibrium_shares import equilibrium_shares

if TYPE_CHECKING:
    from caremarket_plugins.congestion.estimator import Congestion


def fit_congestion(options: Congestion, market: cm.Market) -> cm.Fit:
    """Fit `congestion` to one segment."""
    choices = market.choices(outside=options.outside is not None)
    in_sample = market.volumes / patients_in_period(choices)
    shares = _all_payer(options.shares, market) if options.shares else in_sample
    filler = shares[market.volumes > 0].mean()  # for facilities without patients, which are in neither step
    crowded = market.with_facilities(share=np.where(market.volumes > 0, shares, filler))
    first = options.first_stage(market, lambda: fit_logit(crowded, options, facility_effects=True))
    predicted, converged = _predicted_shares(options, crowded)
    fit = options.with_second_stage(first, crowded, {"share": predicted})

    assert isinstance(fit.demand, LogitDemand)
    rows = market.is_open & (market.volumes > 0)
    demand = _demand(fit.demand, crowded, rows, shares[rows], (shares - in_sample)[rows])
    warnings = list(fit.warnings)
    if not converged:
        warnings.append("The logit that gives the instrument did not converge.")
    slope = _mean_slope(demand, crowded, rows)
    if slope > 0:
        warnings.append(
            f"The congestion coefficient is positive ({slope:.3g}): busy facilities attract more patients. There may "
            "be several equilibria, and scenarios report the one that is found from the observed shares."
        )
    try:
        table = equilibrium_shares(demand, market)
    except cm.EstimationError as error:
        warnings.append(f"There are no predicted shares without the residuals. {error}")
    else:
        correlation = table["observed_share"].corr(table["predicted_share"])
        diagnostics = fit.diagnostics | {"share_correlation": correlation}
        fit = fit.replace(tables={"equilibrium_shares": table}, diagnostics=diagnostics)
    return fit.replace(converged=fit.converged and converged, demand=demand, warnings=tuple(warnings))


def _all_payer(expression: str, market: cm.Market) -> np.ndarray:
    """The market shares over all payers, from the option `shares`."""
    shares = np.zeros(len(market.is_open))
    shares[market.is_open] = market.facility_scope(market.is_open).values(expression)
    if (bad := (shares < 0) | (shares > 1)).any():
        raise cm.InputError(
            f"shares: '{expression}' is {shares[bad][0]:g} for facility '{market.facility_ids[bad][0]}'. Give "
            "shares from 0 to 1."
        )
    return shares


def _exogenous_terms(options: Congestion, market: cm.Market) -> list[str]:
    """The terms and instruments of both steps that read neither the share nor another endogenous variable."""
    second = cm.Formula.parse(options.mean_utility)
    endogenous = {"share"}
    for factors in second.endogenous:
        for factor in factors:
            endogenous |= cm.Formula.parse(f"I({factor})").variables()

    exogenous = []
    for factors in (*cm.Formula.parse(options.utility).terms, *second.terms, *second.instruments):
        term = ":".join(f"I({factor})" for factor in factors)
        if term and not endogenous & market.expand(cm.Formula.parse(term).variables()):
            exogenous.append(term)
    return exogenous


def _predicted_shares(options: Congestion, market: cm.Market) -> tuple[np.ndarray, bool]:
    """The instrument: the shares that a logit on the exogenous terms predicts, and whether that logit converged."""
    exogenous = _exogenous_terms(options, market)
    variables = cm.Formula.parse(" + ".join(exogenous) or "0").variables()
    if all(market.level(name) == "facility" for name in variables):
        raise cm.InputError(
            "The instrument for share needs a term that differs between patients, such as distance. Add one to utility."
        )
    outside = None if options.outside is None else f"{options.outside} + 1"
    options_of_plain = LogitOptions(utility=" + ".join(exogenous), outside=outside, cluster="none")
    plain = fit_logit(market, options_of_plain, facility_effects=False)
    assert plain.demand is not None
    choices = plain.demand.choices(market)
    return plain.demand.volumes(choices, np.zeros(choices.n_facilities)) / patients_in_period(choices), plain.converged


def _demand(
    logit: LogitDemand, market: cm.Market, rows: np.ndarray, observed: np.ndarray, offset: np.ndarray
) -> CongestedDemand:
    """The Demand, with the terms in share moved out of the fixed effects, which then mean the same as in any other."""
    effects = logit.effects
    assert effects is not None and effects.mean_utility is not None
    stage = effects.mean_utility
    crowds = np.array(["share" in stage.design.variables(k) for k in range(len(stage.design.names))])
    count = min(len(effects.draws), len(stage.draws))
    net = effects.replace(
        values=effects.values - stage.fitted[:, crowds] @ stage.coefficients[crowds],
        draws=effects.draws[:count] - stage.draws[:count, crowds] @ stage.fitted[:, crowds].T,
        mean_utility=stage.replace(
            design=stage.design.select(np.flatnonzero(~crowds)),
            coefficients=stage.coefficients[~crowds],
            draws=stage.draws[:, ~crowds],
            fitted=stage.fitted[:, ~crowds],
        ),
    )
    crowding = stage.design.select(np.flatnonzero(crowds))
    choices = logit.choices(market)

    def curved(matrices: list[np.ndarray]) -> bool:
        return not np.allclose(matrices[0] + matrices[2], 2 * matrices[1], rtol=1e-10, atol=1e-12)

    # Utility is linear in the share if its second difference vanishes at three evenly spaced shares.
    trials = [market.with_facilities(share=level) for level in (1e-4, 0.45005, 0.9)]
    linear = not (
        curved([crowding.matrix(trial.facility_scope(rows)) for trial in trials])
        or curved([logit.utility.matrix(choices.on(trial)) for trial in trials])
    )
    return CongestedDemand(
        logit=logit.replace(effects=None),
        effects=net,
        outside=logit.outside,
        crowding=crowding,
        coefficients=stage.coefficients[crowds],
        draws=stage.draws[:, crowds],
        observed=observed,
        offset=offset,
        linear=linear,
        reads=frozenset(name for name in logit.variables() if "share" not in market.expand([name])),
    )


def _mean_slope(demand: CongestedDemand, market: cm.Market, rows: np.ndarray) -> float:
    """The second step's derivative with respect to the share, averaged over facilities."""
    step = 1e-7
    base = demand.crowding.matrix(market.facility_scope(rows))
    higher = demand.crowding.matrix(market.with_adjusted("share", add=step).facility_scope(rows))
    return float(((higher - base) @ demand.coefficients).mean() / step)
