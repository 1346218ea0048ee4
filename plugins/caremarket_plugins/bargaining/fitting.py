"""Fitting `bargaining` on the last period: calibration to a margin, or estimation of the weight from costs."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket.numerics import DRAWS, with_t_intervals
from caremarket_adapters.linearmodels import Regression, regress
from caremarket_plugins.bargaining import caveats, nash
from caremarket_plugins.bargaining.case_mix import fit_case_mix
from caremarket_plugins.bargaining.contracts import Terms
from caremarket_plugins.bargaining.equilibrium import Negotiations, Settlement, mean_by_facility
from caremarket_plugins.bargaining.response import BargainedPrices

if TYPE_CHECKING:
    from caremarket_plugins.bargaining.estimator import Bargaining

_LEAST_COST_VARIATION = 1e-6  # relative to the mean cost; an instrument that varies less is rounding error
_WEIGHT_BOUNDS = (0.001, 0.999)  # the calibration divides by b and by 1 − b
_WEIGHT_STEP = 1e-6  # for the finite difference of τ in the weight


def _reads(expression: str | None) -> frozenset[str]:
    """The variables in an optional expression."""
    if expression is None:
        return frozenset()
    return cm.Formula.parse(f"I({expression})").variables()


def _terms(options: Bargaining, market: cm.Market, demand_key: str = "") -> Terms:
    insurers = ("",)
    if options.insurer is not None:
        rows = market.choices(_reads(options.insurer)).by_row
        insurers = tuple(sorted(set(rows.labels(options.insurer))))
    return Terms(
        insurers=insurers,
        insurer=options.insurer,
        price=options.price,
        cost=options.cost,
        case_weight=options.case_weight,
        demand_key=demand_key,
    )


def check_data(options: Bargaining, market: cm.Market) -> None:
    """Raise an InputError unless the insurer, case weight, price and cost have the right level and sign."""
    for option in ("insurer", "case_weight"):
        if any(market.level(name) != "row" for name in _reads(getattr(options, option))):
            raise cm.InputError(f"{option} must describe patients. Name a column of the patients' table.")
    latest = market.period()
    terms = _terms(options, latest)
    if options.case_weight is not None and latest.choices().row_means(options.case_weight).min() < 0:
        raise cm.InputError(f"case_weight: '{options.case_weight}' is negative for some patients. Correct it.")
    for option in ("price", "cost"):
        if (expression := getattr(terms, option)) is None:
            continue
        if any(market.table_of(name) == "patients" for name in market.expand(_reads(expression))):
            raise cm.InputError(
                f"{option}: '{expression}' varies by patient. Give it by insurer and facility in [pairs], or by "
                "facility in [facilities]."
            )
        values = latest.choices().values(expression)
        if values.min() <= 0:
            raise cm.InputError(f"{option}: '{expression}' is {values.min():g} for some facility. It must be above 0.")


class _Weight(NamedTuple):
    """The bargaining weight, with its standard error and regression if it was estimated."""

    estimate: float
    std_error: float = np.nan
    regression: Regression | None = None

    @property
    def degrees_of_freedom(self) -> float:
        return np.inf if self.regression is None else self.regression.degrees_of_freedom


def _estimate_weight(negotiations: Negotiations) -> _Weight:
    """The bargaining weight b, by instrumental variables across insurers' deals with systems. Per admission,

        markup = bτ WTP + b (paid elsewhere − own cost) + error

    Rivals' prices respond to this deal's error, so their costs are the instrument. The constant is an instrument
    too, since the equation has none.
    """
    price, cost = negotiations.observed("price"), negotiations.observed("cost")
    volume = negotiations.by_deal(negotiations.volume)
    has_patients = volume > 0

    def per_admission(amounts: nash.BySegment) -> np.ndarray:
        return negotiations.by_deal(amounts)[has_patients] / volume[has_patients]

    own_cost = per_admission(negotiations.billed(cost))
    cost_gap = -per_admission(negotiations.net_payment(cost))
    if cost_gap.std() < _LEAST_COST_VARIATION * own_cost.mean():
        raise cm.InputError(
            "Costs do not differ between systems, so the bargaining weight is not identified. Set `bargaining_weight`."
        )
    markup = per_admission(negotiations.billed(price)) - own_cost
    wtp = per_admission(negotiations.wtp)
    price_gap = markup - per_admission(negotiations.net_payment(price))
    constant = np.ones(len(markup))
    weights = volume[has_patients]
    owners = np.empty(len(volume), dtype=object)
    for deals, stakes in zip(negotiations.deals, negotiations.stakes, strict=True):
        owners[deals] = stakes.owners
    system = pd.factorize(owners[has_patients])[0]  # a system's costs are mismeasured alike in all its deals
    regression = regress(
        markup,
        {"willingness to pay": wtp},
        {"paid elsewhere less cost": price_gap},
        {"rivals' cost less own": cost_gap, "constant": constant},
        weights=weights,
        clusters=system,
    )
    # A few large systems carry the estimate, and their residuals are then too small. The jackknife corrects for that.
    columns = np.column_stack([markup, wtp, price_gap, cost_gap, constant]) * np.sqrt(weights)[:, None]
    jackknife = _jackknife_variance(columns, system, regression.coefficients[1])
    return _Weight(regression.coefficients[1], np.sqrt(max(regression.covariance[1, 1], jackknife)), regression)


def _jackknife_variance(columns: np.ndarray, system: np.ndarray, estimate: float) -> float:
    """The variance of the weight, from the 2SLS estimates that each leave out one system.

    `columns` are the weighted markup, willingness to pay, endogenous term, and the two excluded instruments.
    """
    moves = []
    for left_out in np.unique(system):
        kept = columns[system != left_out]
        markup, terms, instruments = kept[:, 0], kept[:, [1, 2]], kept[:, [1, 3, 4]]
        fitted = instruments @ np.linalg.lstsq(instruments, terms)[0]
        moves.append(np.linalg.lstsq(fitted, markup)[0][1] - estimate)
    return float((len(moves) - 1) * np.mean(np.square(moves)))


def _weight_draws(weight: _Weight, seed: int) -> np.ndarray:
    """Draws of an estimated weight, from its t distribution truncated to the unit interval."""
    if not weight.std_error > 0:
        return np.zeros(0)
    bounds = (np.array(_WEIGHT_BOUNDS) - weight.estimate) / weight.std_error
    low, high = special.stdtr(weight.degrees_of_freedom, bounds)
    quantiles = np.random.default_rng(seed).uniform(low, high, DRAWS)
    return weight.estimate + weight.std_error * special.stdtrit(weight.degrees_of_freedom, quantiles)


def _case_mix(options: Bargaining, demand: cm.Demand, market: cm.Market) -> dict[str, dict[str, float]]:
    """The facilities' case mix in each period, if the case weight can differ between a row's patients."""
    variables = market.expand(_reads(options.case_weight))
    if options.case_weight is None or not any(market.table_of(name) == "patients" for name in variables):
        return {}
    by_period = {}
    for period in market.periods:
        # A period that the Demand cannot predict has no scenarios either.
        with contextlib.suppress(cm.CannotAnswer):
            by_period[period] = fit_case_mix(demand, market.period(period), options.case_weight)
    return by_period


def _response(options: Bargaining, market: cm.Market) -> BargainedPrices:
    """One segment's Response, at the given or the default weight."""
    upstream = options.demand.for_segment(market.segment)
    assert upstream.demand is not None and upstream.profile is not None
    terms = _terms(options, market, upstream.profile.demand)
    is_a_column = options.price in _reads(options.price) and market.table_of(options.price or "") == "facilities"
    return BargainedPrices(
        demand=upstream.demand,
        terms=terms.replace(case_mix=_case_mix(options, upstream.demand, market)),
        weight=options.bargaining_weight or nash.EVEN_WEIGHT,
        margin=options.margin,
        weight_draws=np.zeros(0),
        read=_reads(options.cost) | _reads(options.case_weight),
        price_column=options.price if is_a_column else None,
    )


def _weight(options: Bargaining, negotiations: Negotiations) -> _Weight:
    """The weight is estimated if there are costs and none is given."""
    if options.cost is not None and (margin := negotiations.observed_margin()) <= 0:
        raise cm.InputError(f"cost exceeds price: the margin is {margin:.1%}. Give the marginal cost of an admission.")
    if options.cost is None or options.bargaining_weight is not None:
        return _Weight(options.bargaining_weight or nash.EVEN_WEIGHT)
    weight = _estimate_weight(negotiations)
    if not 0 < weight.estimate < 1:
        raise cm.EstimationError(
            f"The costs give a bargaining weight of {weight.estimate:.2f} (standard error {weight.std_error:.2g}), "
            "outside 0 to 1, so they are inconsistent with the model. Set `bargaining_weight`."
        )
    return weight


def fit_bargaining(options: Bargaining, market: cm.Market) -> cm.Fit:
    """Calibrate one model to the last period of all the segments that the Demand can predict."""
    responses, segments, failed = {}, [], {}
    for name, part in market.segments.items():
        try:
            response = _response(options, part)
            segments.append(response.negotiation(part.period()))
            responses[name] = response
        except cm.CaremarketError as error:
            failed[name] = error
    if not responses:
        raise next(iter(failed.values()))

    negotiations = Negotiations(segments)
    weight = _weight(options, negotiations)
    common = {
        "weight": weight.estimate,
        "weight_draws": _weight_draws(weight, options.seed),
        "linked": tuple(responses) if len(responses) > 1 else (),
    }
    responses = {name: response.replace(**common) for name, response in responses.items()}
    first = next(iter(responses.values()))
    settlement = first.settle(negotiations, negotiations)

    found = [*caveats.captives(negotiations, negotiations), *caveats.of_the_model(settlement)]
    warnings = tuple(caveat.text for caveat in found if caveat.is_warning)
    notes = _notes(options, first, settlement.margin) + tuple(caveat.text for caveat in found if not caveat.is_warning)
    if weight.regression is not None:
        warnings += tuple(weight.regression.warnings)
    fits = {}
    for position, (name, response) in enumerate(responses.items()):
        fits[name] = _segment_fit(response, settlement, position, weight)
    if len(market.segments) == 1:
        return fits[market.segment].replace(warnings=warnings, notes=notes)
    warnings += tuple(f"Segment {name} has no fit: {error}" for name, error in failed.items())
    converged = not failed and all(fit.converged for fit in fits.values())
    return cm.Fit(converged=converged, warnings=warnings, notes=notes, segments=fits)


def _segment_fit(response: BargainedPrices, settlement: Settlement, position: int, weight: _Weight) -> cm.Fit:
    fit = cm.Fit(
        converged=bool(np.isfinite(settlement.price[position]).all()),
        estimates=_estimates(settlement, weight),
        facilities=_facilities(settlement, position),
        diagnostics={"margin": settlement.margin},
        response=response,
    )
    if weight.regression is None:
        return fit
    fit = fit.replace(diagnostics=fit.diagnostics | weight.regression.diagnostics)
    return fit.with_native(weight.regression.native)


def _estimates(settlement: Settlement, weight: _Weight) -> pd.DataFrame:
    """The table of the weight and τ. The standard error of τ follows from the weight's by the delta method."""
    tau = settlement.calibration.tau
    stepped = settlement.negotiations.calibration(weight.estimate - _WEIGHT_STEP, settlement.margin)
    tau_error = abs(stepped.tau - tau) / _WEIGHT_STEP * weight.std_error
    terms = ["bargaining_weight", "tau"]
    return with_t_intervals(
        cm.estimate_table("bargaining", terms, [weight.estimate, tau], [weight.std_error, tau_error]),
        weight.degrees_of_freedom,
    )


def _facilities(settlement: Settlement, position: int) -> pd.DataFrame:
    """Each facility's margin in one segment and, where there are prices, its implied marginal cost."""
    negotiation = settlement.negotiations.segments[position]
    volume = negotiation.stakes.volume
    treating = volume.sum(axis=0) > 0
    price = mean_by_facility(settlement.price[position], volume)[treating]
    cost = mean_by_facility(settlement.calibration.cost[position], volume)[treating]
    tables = [cm.facility_table("margin", negotiation.market, treating, 1 - cost / price)]
    if settlement.negotiations.has_prices:
        tables.append(cm.facility_table("implied_cost", negotiation.market, treating, cost))
    return pd.concat(tables)


def _notes(options: Bargaining, response: BargainedPrices, margin: float) -> tuple[str, ...]:
    assumed = []
    if options.cost is None:
        assumed.append(f"a margin of {margin:.1%}")
    if not len(response.weight_draws):
        assumed.append(f"a bargaining weight of {response.weight:g}")

    notes = []
    if assumed:
        notes.append(
            f"Prices assume {' and '.join(assumed)}, which the intervals treat as known. The table price_sensitivity "
            "varies the margin and the weight."
        )
    if options.price is None:
        notes.append("Without price data, all facilities are assumed to have the same cost, which is the unit of tau.")
    if options.cost is not None:
        notes.append("Scenarios use the marginal costs that reproduce observed prices, plus any change in `cost`.")
    if response.linked:
        notes.append("Each system bargains once over all segments, and the margin is that of all of them together.")
    return tuple(notes)
