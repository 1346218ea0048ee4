"""Fitting `nested_akm`: the step within areas, the step across areas, and the Fit."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket.choice import ChoiceProblem, Utility, distance_warnings
from caremarket.numerics import with_t_intervals
from caremarket_plugins.nested import diagnostics
from caremarket_plugins.nested.across_areas import Structure, structure
from caremarket_plugins.nested.demand import NestedDemand
from caremarket_plugins.nested.flows import NestedFlows, ObservedCounts, area_keys
from caremarket_plugins.nested.graph import Graph, Within
from caremarket_plugins.nested.outside_option import potential_demand_source
from caremarket_plugins.nested.potential_demand import Potential, estimate_potential, fixed_potential
from caremarket_plugins.nested.semi_elasticities import semi_elasticities
from caremarket_plugins.nested.within_likelihood import within_by_likelihood
from caremarket_plugins.nested.within_regression import regress_within, within_by_regression

if TYPE_CHECKING:
    from caremarket_plugins.nested.estimator import NestedAkm


class _Problem:
    """One segment's data and terms.

    Attributes
    ----------
    source
        Where potential demand comes from, as `potential_demand_source` says.
    reach, flows
        All the pairs in the choice sets, and the graph of those that have patients.
    design, covariates
        The terms of utility, and the area characteristics in the outside option's utility.
    """

    def __init__(self, options: NestedAkm, market: cm.Market) -> None:
        self.options = options
        self.market = market
        self.source = potential_demand_source(market)
        self.by_likelihood = options.method == "likelihood"
        self.potential: Potential | None = None
        self.reach = _reach(market, outside=self.source == "data")
        self.flows = Graph(self.reach.select(self.reach.chosen > 0), options.nest)
        if options.nest and not self.flows.identifies_nests and not self._choice_sets().identifies_nests:
            raise cm.InputError(
                f"nest: '{options.nest}' never splits an area's choice set into several nests of which one has several "
                "members, so the nesting parameter is not identified. Choose another, or remove it."
            )
        outside = options.outside or _area_terms(options, market)
        self.covariates = cm.Design.fit(outside, self.reach.by_row, absorbed=["constant"])
        self.design = cm.Design.fit(options.utility, self.flows.choices, absorbed=["facility", "row"])

    def _choice_sets(self) -> Graph:
        """The graph of the choice sets, without the facilities that had no patients at all."""
        return Graph(self.reach.select(self.market.volumes[self.reach.facility] > 0), self.options.nest)

    def _regression(self) -> Within:
        """The step within areas by regression, after checking that the flows identify the nests."""
        if self.flows.nested and not self.flows.identifies_nests:
            remedy = "Fix theta, or give a market_size." if self.by_likelihood else 'Use method = "likelihood".'
            raise cm.InputError(
                f"nest: '{self.options.nest}' splits the choice sets, but the flows are too sparse for a regression to "
                f"identify it: no area used several nests, or none used several facilities of one. {remedy}"
            )
        return within_by_regression(self.flows, self.design, self.covariates, self.options.instruments)

    def within(self) -> Within:
        """The step within areas. Where potential demand comes from population, this settles it first."""
        options = self.options
        estimates_theta = self.source == "population" and options.theta is None
        if estimates_theta or not self.by_likelihood:
            regression = self._regression()
        if estimates_theta:
            self.potential = estimate_potential(regression, self.covariates, options.theta_scale)
        elif options.theta is not None:
            self.potential = fixed_potential(self.flows, options.theta)
        if self.potential:
            self.reach = _reach(self.market.with_market_size(self.potential.sizes), outside=True)
            self.flows.choices = replace(self.flows.choices, weight=self.potential.sizes[self.flows.choices.area])
        if not self.by_likelihood:
            return regression
        ChoiceProblem.build(self.market, options.utility, facility_effects=True)  # names collinear terms and separation
        return within_by_likelihood(self._choice_sets(), self.design, options.cluster)

    def kept_flows(self, within: Within, log_odds: np.ndarray, utility: Utility) -> NestedFlows:
        """The fitted flows, as the Demand stores them."""
        graph = within.graph
        choices = graph.choices
        keys = choices.row.astype(np.int64) * graph.size + graph.effect
        areas = area_keys(choices)
        row = self.reach.spread(pd.Index(areas).get_indexer(area_keys(self.reach)))
        known = (row >= 0) & choices.offered[self.reach.facility]
        in_reach = row[known] * graph.size + np.searchsorted(graph.rows, self.reach.facility[known])
        observed = ObservedCounts(admitted=graph.admitted, cell=graph.cell, seed=self.options.seed)
        return NestedFlows(
            areas=areas.astype(str),
            log_odds=log_odds,
            potential=choices.weight / np.where(graph.admitted > 0, graph.admitted, 1.0) if self.potential else None,
            keys=keys,
            unused=np.setdiff1d(in_reach, keys, assume_unique=True),
            log_in_nest=within.log_in_nest,
            log_of_nest=within.log_of_nest,
            terms=np.ascontiguousarray(utility.matrix(choices)),
            cell=graph.cell if self.by_likelihood else None,
            observed=None if self.by_likelihood else observed,
        )


def _reach(market: cm.Market, outside: bool) -> cm.Choices:
    """The choice sets, checked to be one for each area."""
    choices = market.choices(outside=outside)
    if len(np.unique(choices.area)) < choices.n_rows:
        raise cm.InputError(
            "nested_akm needs one choice set for each area, but patients of one area have their own coordinates or "
            "pairs. Place them by area alone."
        )
    return choices


def _area_terms(options: NestedAkm, market: cm.Market) -> str:
    """The default of `outside`: a formula of the factors in `utility` that are area characteristics."""
    kept = []
    for term in cm.Formula.parse(options.utility).terms:
        for factor in term:
            names = market.expand(cm.Formula.parse(f"I({factor})").variables())
            describes_areas = bool(names) and all(market.level(name) == "row" for name in names)
            if describes_areas and not names & {"period", "area"} and factor not in kept:
                kept.append(factor)
    return " + ".join(kept) or "1"


def fit_nested(options: NestedAkm, market: cm.Market) -> cm.Fit:
    """Fit `nested_akm` to one segment. Models that differ only in their second stage share the first."""
    fit = options.with_second_stage(options.first_stage(market, lambda: _first_stage(options, market)), market)
    if options.method == "likelihood":
        return fit
    return fit.with_native(functools.partial(_native, options, market))


def _native(options: NestedAkm, market: cm.Market) -> Any:
    """linearmodels' result for the step within areas. It is run again, since its data are too large to keep."""
    problem = _Problem(options, market)
    return regress_within(problem.flows, problem.design, problem.covariates, options.instruments).result.native()


def _first_stage(options: NestedAkm, market: cm.Market) -> cm.Fit:
    """Estimate both steps, and collect their diagnostics and messages."""
    problem = _Problem(options, market)
    within = problem.within()
    graph = within.graph
    has_outside = bool(problem.source)
    sigma2 = options.sigma2 if has_outside else options.sigma2 or 0.0
    found = structure(within, problem.covariates if has_outside else None, sigma2, problem.by_likelihood, options.seed)
    fit = _labelled(problem, within, found, fixed_sigma2=sigma2 is not None)

    flows = problem.flows.choices
    sparsity = diagnostics.Sparsity(float(np.mean(flows.chosen < diagnostics.FEW)), 1 - flows.size / problem.reach.size)
    statistics = {
        "patients": market.volumes.sum(),
        "flows": flows.size,
        "small_flows": sparsity.small,
        "zero_flows": sparsity.zero,
        **within.diagnostics,
        **fit.diagnostics,
    }
    tables = fit.tables | within.tables
    warnings = [*within.warnings, *diagnostics.graph_warnings(graph, market), *fit.warnings]
    warnings += diagnostics.flow_warnings(graph, problem.by_likelihood, sparsity, has_outside)
    if potential := problem.potential:
        statistics["theta"] = potential.theta
        warnings += potential.warnings
        if potential.curve is not None:
            tables["potential_demand"] = potential.curve
    notes = (*diagnostics.assumptions(options, problem.source, sparsity.zero), *within.notes)
    return fit.replace(diagnostics=statistics, tables=tables, warnings=tuple(dict.fromkeys(warnings)), notes=notes)


def _labelled(problem: _Problem, within: Within, found: Structure, fixed_sigma2: bool) -> cm.Fit:
    """The Fit of the structural parameters, with its Demand and its tables."""
    market = problem.market
    graph = within.graph
    utility = Utility(inside=problem.design, outside=problem.covariates if problem.source else None)
    count = len(utility.names) + 2
    values = found.values[:count]
    errors = np.sqrt(np.maximum(np.diag(found.covariance), 0))
    freedom = within.degrees_of_freedom
    critical = special.stdtrit(freedom, 0.975)
    blocks = [*utility.blocks, "nesting", "nesting"]
    table = with_t_intervals(cm.estimate_table(blocks, [*utility.names, "sigma1", "sigma2"], values, errors), freedom)
    estimated = np.ones(count, dtype=bool)
    estimated[-2:] = graph.nested or not fixed_sigma2, not fixed_sigma2
    nest_range = diagnostics.nest_range(values[-2:], found.covariance[-2:, -2:], critical)

    effects = cm.FacilityEffects(
        facility=market.facility_ids[graph.rows],
        period=market.facility_periods[graph.rows],
        values=found.values[count:],
        group=graph.group,
        variance=found.variance,
        draws=found.draws[:, count:],
    )
    demand = NestedDemand(
        outside=utility.outside is not None,
        effects=effects,
        utility=utility,
        nest=problem.options.nest,
        flows=problem.kept_flows(within, found.log_odds, utility),
        parameters=values,
        draws=found.draws[:, :count],
        fault=nest_range.fault,
    )
    quantities = [
        with_t_intervals(
            cm.facility_table("effect", market, graph.rows, effects.values, np.sqrt(effects.variance)), freedom
        ),
        cm.facility_table("weighted_degree", market, graph.rows, graph.weighted_degree),
    ]
    sets = []
    for members in graph.sets:
        sets.append((effects.period[members[0]], len(members), cm.listing(effects.facility[members])))
    tables = {"connected_sets": pd.DataFrame(sets, columns=["period", "facilities", "members"])}
    if not nest_range.fault:
        tables["semi_elasticities"] = semi_elasticities(graph, demand)
    warnings = [nest_range.warning, *distance_warnings(problem.reach, utility, values[:-2])]
    return cm.Fit(
        converged=bool(values[-2:].max() < 1),
        estimates=table[estimated],
        covariance=found.covariance[np.ix_(estimated, estimated)],
        facilities=pd.concat(quantities),
        diagnostics={
            "connected_sets": len(sets),
            "weighted_degree_min": graph.weighted_degree.min(),
            "nesting_in_range": not nest_range.warning,
        },
        tables=tables,
        warnings=tuple(filter(None, warnings)),
        demand=demand,
    )
