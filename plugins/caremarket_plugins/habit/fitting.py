"""Fitting `habit`: the logit, then the habits from its residuals, then the second stage."""

from __future__ import annotations

from dataclasses import fields
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.choice import LogitDemand, fit_logit
from caremarket_plugins.habit.calibration import matching_shares, matching_volumes
from caremarket_plugins.habit.demand import HabitDemand, Habits
from caremarket_plugins.habit.flows import Flows, Neighbours, Tabulated, positions, tabulate
from caremarket_plugins.habit.shrinkage import Evidence, Posterior, Settings, learn, posterior

if TYPE_CHECKING:
    from caremarket_plugins.habit.estimator import Habit


def fit_habit(given: Habit, market: cm.Market) -> cm.Fit:
    """Fit `habit` to one segment."""
    options = _with_facility_terms_in_second_stage(given, market).with_cluster_routed(market)
    fit = options.first_stage(market, lambda: _first_stage(options, market))
    if options.mean_utility != given.mean_utility:
        note = f'The fixed effects absorb facility characteristics, so mean_utility is "{options.mean_utility}".'
        fit = fit.replace(notes=(*fit.notes, note))
    if options.mean_utility is None and options.facility_effects:
        return _with_typical_entrant(fit, market)
    return options.with_second_stage(fit, market)


def _with_facility_terms_in_second_stage(options: Habit, market: cm.Market) -> Habit:
    """The options, with the terms that the fixed effects would absorb moved from `utility` to `mean_utility`."""
    if "facility_effects" not in options.features():
        return options
    kept = []
    moved = []
    for factors in cm.Formula.parse(options.utility).terms:
        if not factors:  # the constant
            continue
        term = ":".join(factors)
        if all(market.level(name) == "facility" for name in cm.Formula.parse(term).variables()):
            moved.append(term)
        else:
            kept.append(term)
    if not moved:
        return options
    if options.mean_utility:
        moved.append(options.mean_utility)
    return options.model_copy(update={"utility": " + ".join(kept) or "0", "mean_utility": " + ".join(moved)})


def _first_stage(options: Habit, market: cm.Market) -> cm.Fit:
    """Fit the logit, estimate the shrinkage, and calibrate the habits."""
    fit = fit_logit(market, options, facility_effects="facility_effects" in options.features())
    logit = fit.demand
    assert isinstance(logit, LogitDemand)
    table = tabulate(logit, market)
    flows = table.flows
    settings, failure = learn(flows, table.area_positions, options.prior_weight, options.memory)
    evidence = Evidence.of(Neighbours(flows, flows, table.area_positions), settings)
    if len(market.periods) > 1:
        evidence = evidence.with_past(flows, settings.memory)
    found = posterior(flows, evidence, settings)
    if logit.effects is not None:
        found = found._replace(share=matching_volumes(flows, found.share))
    habits = _habits(logit, market, table, found, settings)
    own = {field.name: getattr(logit, field.name) for field in fields(LogitDemand)}
    demand = HabitDemand(**own, habits=habits, seed=options.seed)
    choices = demand.choices(market)
    if choices.n_rows > len(flows.area) or logit.tastes is not None:
        demand = matching_shares(demand, choices, flows, found.share)

    diagnostics = settings._asdict()
    diagnostics["own_weight"] = float(flows.observed @ habits.pinned / flows.observed.sum())
    notes = list(fit.notes)
    warnings = list(fit.warnings)
    if not np.isfinite(table.area_positions).any():
        notes.append("The areas have no coordinates, so habits are not pooled across neighbouring areas.")
        diagnostics = {name: value for name, value in diagnostics.items() if not name.startswith("neighbour")}
    if len(market.periods) == 1:
        notes.append("With one period, intervals leave out how habits drift over time.")
        del diagnostics["memory"], diagnostics["habit_drift"]
    if failure:
        warnings.append(f"The search for the habits' weights did not converge ({failure}). Set prior_weight.")
    return fit.replace(
        converged=fit.converged and not failure,
        diagnostics=fit.diagnostics | diagnostics,
        notes=tuple(notes),
        warnings=tuple(warnings),
        demand=demand,
    )


def _habits(logit: LogitDemand, market: cm.Market, table: Tabulated, found: Posterior, settings: Settings) -> Habits:
    """The posterior as a Record, with what scenarios and parameter draws need."""
    flows = table.flows
    utility = np.log(found.share / flows.share)
    if logit.outside:
        utility += flows.spread(_admission_habit(table))
    period = pd.Index(market.periods, dtype=object).get_indexer(market.facility_periods)
    site = pd.Index(table.sites, dtype=object).get_indexer(market.facility_ids)
    effect = np.full((len(market.periods), len(table.sites)), -1)
    if logit.effects is not None:
        effect[period, site] = logit.effects.index(market)
    places = np.full((*effect.shape, 3), np.nan)
    places[period, site] = positions(market.facilities)
    return Habits(
        periods=market.periods,
        areas=table.areas,
        sites=table.sites,
        row_period=flows.period,
        row_area=flows.area,
        offsets=flows.offsets,
        site=flows.site,
        utility=utility,
        # A share with α patients behind it has the relative variance 1/α. Under a thousandth of a patient, a wider
        # lognormal would only move all its draws to nothing.
        spread=np.sqrt(np.log1p(1 / np.maximum(found.patients, 1e-3)) + settings.habit_drift**2).astype(np.float32),
        shared_spread=_shared_spread(flows, found, effect.shape) * (effect >= 0),
        pinned=(1 - found.prior / found.patients).astype(np.float32),
        share=flows.share.astype(np.float32),
        terms=table.terms,
        effect=effect,
        places=places,
        trip_km=_mean_trip(market),
    )


def _shared_spread(flows: Flows, found: Posterior, shape: tuple[int, ...]) -> np.ndarray:
    """The standard deviation of the error that all areas share, for each period and facility.

    A facility's log volume has the variance 1 / volume. The areas' own errors understate that by the fraction of their
    evidence that comes from earlier periods.
    """
    cell = flows.spread(flows.period) * shape[1] + flows.site

    def total(by_entry: np.ndarray) -> np.ndarray:
        return np.bincount(cell, by_entry, shape[0] * shape[1]).reshape(shape)

    volume = total(flows.observed)
    evidence = total(found.patients)
    from_the_past = np.maximum(evidence - total(found.prior) - volume, 0) / np.maximum(evidence, 1e-300)
    return np.sqrt(from_the_past / np.maximum(volume, 1))


def _admission_habit(table: Tabulated) -> np.ndarray:
    """Each row's log odds of admission beyond the logit's, shrunk toward zero by empirical Bayes."""
    observed, expected = table.flows.admitted, table.expected_admissions
    staying = np.maximum(table.people - expected, 1e-9)
    variance = expected * staying / table.people
    excess = np.sum((observed - expected) ** 2 - variance)
    if not excess > 0:
        return np.zeros(len(observed))
    prior = np.sum(variance**2) / excess  # its weight in patients, by the method of moments
    return np.log((observed + prior) / (expected + prior) * (staying + prior) / (table.people - observed + prior))


def _mean_trip(market: cm.Market) -> float:
    """The mean travel distance in km. It is at least 1, since a whole town may be placed at one point."""
    if not market.has_distances:
        return 1.0
    choices = market.choices()
    total_km = np.nansum(choices.chosen * choices.evaluate("distance").values)
    return max(float(total_km / choices.chosen.sum()), 1.0)


def _with_typical_entrant(fit: cm.Fit, market: cm.Market) -> cm.Fit:
    """The fit with a second stage of only a constant, under which a new facility is typical of its period."""
    assert fit.demand is not None and fit.demand.effects is not None
    effects = fit.demand.effects
    period = pd.factorize(effects.period)[0]
    stage = cm.MeanUtility(
        design=cm.Design.fit("1", market.facility_scope(market.is_open), constant=True),
        coefficients=np.zeros(1),
        draws=np.zeros((len(effects.draws), 1)),
        fitted=np.ones((len(period), 1)),
        level=(np.bincount(period, effects.values) / np.bincount(period))[period],
    )
    return fit.replace(demand=fit.demand.replace(effects=effects.replace(mean_utility=stage)))
