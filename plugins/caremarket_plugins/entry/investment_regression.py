"""The regression for hospitals' markup and marginal cost, from the first-order condition for quality.

With R(x) the return on quality if the margin were x, the markup X β, the unit cost c and the marginal cost W ω + η:

    R(c) = R(X) β - W ω - η

Quality, and with it every R, depends on η. The instruments are R(X) and R(c) when all hospitals have one common quality
and entry is in equilibrium with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from caremarket_adapters.linearmodels import Regression, regress
from caremarket_plugins.entry.investment_response import InvestmentResponse
from caremarket_plugins.entry.returns import Returns

_COLLINEAR_BELOW = 1e-5  # the share of its norm that a further instrument must keep beyond the others


def returns_at_common_quality(returns: Returns, quality: float) -> np.ndarray:
    """The instruments: the returns if all hospitals had this quality, as hospitals × the margin's terms."""
    point = returns.moved(quality - returns.values[returns.rows]).require_solution()
    return replace(returns, game=point.game, profit=point.profit).channels.sum(axis=0)


def first_order_regression(
    response: InvestmentResponse, returns: Sequence[Returns], common: np.ndarray, clusters: np.ndarray | None
) -> Regression:
    """Two-stage least squares over all periods, with the result in the order of the Response's parameters.

    `common` has the `returns_at_common_quality` of all periods.
    """
    design = response.marginal_cost
    markup_names = [f"{name} (markup)" for name in response.markup.names]
    cost_names = [f"{name} (marginal_cost)" for name in design.names]
    observed = np.vstack([period.channels.sum(axis=0) for period in returns])
    cost_terms = np.vstack([response.cost_terms(period) for period in returns])
    outcome = -observed[:, -1]  # the margin's last term is minus the unit cost

    exogenous = {}
    endogenous = dict(zip(markup_names, observed[:, :-1].T, strict=True))
    in_quality = [k for k in range(len(cost_names)) if response.quality in design.variables(k)]
    for k, name in enumerate(cost_names):
        if k in in_quality:
            endogenous[name] = -cost_terms[:, k]
        else:
            exogenous[name] = -cost_terms[:, k]

    labels = [f"{name} at a common quality" for name in [*markup_names, "unit_cost"]]
    instruments = dict(zip(labels, common.T, strict=True))
    # R(c) instruments one cost term in quality. Further ones use those terms at quality's first-stage prediction.
    if len(in_quality) > 1:
        known = np.column_stack([*exogenous.values(), *instruments.values()])
        predicted = _cost_terms_at_predicted_quality(response, returns, known)
        for k in in_quality:
            column = predicted[:, k]
            is_new = np.linalg.norm(column - _projection(known, column)) > _COLLINEAR_BELOW * np.linalg.norm(column)
            if is_new:
                instruments[f"predicted {cost_names[k]}"] = column
                known = np.column_stack([known, column])

    result = regress(outcome, exogenous, endogenous, instruments, clusters=clusters)
    order = [result.names.index(name) for name in markup_names + cost_names]
    return replace(
        result,
        names=(*response.markup.names, *design.names),
        coefficients=result.coefficients[order],
        covariance=result.covariance[np.ix_(order, order)],
        loading=result.loading[order],
    )


def _projection(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    return columns @ np.linalg.lstsq(columns, target)[0]


def _cost_terms_at_predicted_quality(
    response: InvestmentResponse, returns: Sequence[Returns], instruments: np.ndarray
) -> np.ndarray:
    """The marginal cost's terms, with each hospital's quality replaced by its first-stage prediction."""
    quality = np.concatenate([period.values[period.rows] for period in returns])
    ends = np.cumsum([len(period.rows) for period in returns])
    changes = np.split(_projection(instruments, quality) - quality, ends[:-1])
    moved = [replace(period, game=period.moved(change)) for period, change in zip(returns, changes, strict=True)]
    return np.vstack([response.cost_terms(period) for period in moved])
