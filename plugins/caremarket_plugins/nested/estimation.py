"""The two steps, from a market to a labelled Fit, with the checks on the graph, the flows and the nest parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket.choice import ChoiceProblem, Utility
from caremarket_plugins.nested import NestedAkm, potential_demand
from caremarket_plugins.nested.across import Structure, structure
from caremarket_plugins.nested.demand import NestedDemand, NestedFlows, area_keys
from caremarket_plugins.nested.graph import Graph, Within
from caremarket_plugins.nested.likelihood import within_by_likelihood
from caremarket_plugins.nested.potential import Potential, estimate_potential
from caremarket_plugins.nested.regression import within_by_regression

_FEW = 5  # patients in a flow, and areas that a facility shares


def fit_nested(options: NestedAkm, market: cm.Market) -> cm.Fit:
    source, by_likelihood = potential_demand(market), options.method == "likelihood"
    reach = _reach(market, outside=source == "data")
    flows = Graph(reach.select(reach.chosen > 0), options.nest)
    if flows.nested and not (np.bincount(flows.cell_row).max() > 1 and np.bincount(flows.cell).max() > 1):
        raise cm.InputError(
            f"nest: '{options.nest}' never splits an area's facilities into several nests of which one has several "
            "members, so it has no parameter. Choose another, or remove it."
        )
    traits = cm.Design.fit(options.outside or _area_terms(options, market), reach.by_row, absorbed=["constant"])
    design = cm.Design.fit(options.utility, flows.choices, absorbed=["facility", "row"])
    potential = None
    if source == "population" or not by_likelihood:
        within = within_by_regression(flows, design, traits, options.instruments)
    if source == "population":
        potential = estimate_potential(within, traits)
        reach = _reach(market.with_market_size(potential.sizes), outside=True)
    if by_likelihood:
        ChoiceProblem.build(market, options.utility, facility_effects=True)  # names collinear terms and separation
        within = within_by_likelihood(Graph(reach.select(market.volumes[reach.facility] > 0), options.nest), design)
    elif potential:
        flows.choices = replace(flows.choices, weight=potential.sizes[flows.choices.area])
    sigma2 = options.sigma2 if source else options.sigma2 or 0.0
    found = structure(within, traits if source else None, sigma2, by_likelihood, options.seed)
    utility = Utility(inside=design, outside=traits if source else None)
    kept = _flows(within, found, utility, reach, potential).replace(cell=within.graph.cell if by_likelihood else None)
    fit = _labelled(options, market, within, found, utility, kept, sigma2)

    sparse = float(np.mean(flows.choices.chosen < _FEW))
    zero = 1 - flows.choices.size / reach.size
    diagnostics = {
        "patients": market.volumes.sum(),
        "flows": flows.choices.size,
        "small_flows": sparse,
        "zero_flows": zero,
    }
    warnings = [*within.warnings, *_graph_warnings(within.graph, market), *fit.warnings]
    warnings += _flow_warnings(within.graph, by_likelihood, sparse, zero, bool(source))
    return fit.replace(
        diagnostics=diagnostics
        | within.diagnostics
        | fit.diagnostics
        | ({"theta": potential.theta} if potential else {}),
        tables=fit.tables | ({"potential_demand": potential.curve} if potential else {}),
        warnings=(*warnings, *(potential.warnings if potential else ())),
        notes=_notes(options, source, zero),
    )


def _reach(market: cm.Market, outside: bool) -> cm.Choices:
    choices = market.choices(outside=outside)
    if len(np.unique(choices.area)) < choices.n_rows:
        raise cm.InputError(
            "nested_akm needs one choice set for each area, but patients of one area have their own coordinates or "
            "pairs. Place them by area alone."
        )
    return choices


def _area_terms(options: NestedAkm, market: cm.Market) -> str:
    """The factors of utility that describe areas."""
    factors = dict.fromkeys(factor for term in cm.Formula.parse(options.utility).terms for factor in term)
    reads = {factor: market.expand(cm.Formula.parse(f"I({factor})").variables()) for factor in factors}
    kept = [f for f, names in reads.items() if names and all(market.level(name) == "row" for name in names)]
    return " + ".join(factor for factor in kept if not reads[factor] & {"period", "area"}) or "1"


def _flows(
    within: Within, found: Structure, utility: Utility, reach: cm.Choices, potential: Potential | None
) -> NestedFlows:
    graph, choices = within.graph, within.graph.choices
    keys, areas = choices.row.astype(np.int64) * graph.size + graph.effect, area_keys(choices)
    row = reach.spread(pd.Index(areas).get_indexer(area_keys(reach)))
    known = (row >= 0) & choices.offered[reach.facility]
    in_reach = row[known] * graph.size + np.searchsorted(graph.rows, reach.facility[known])
    return NestedFlows(
        areas=areas.astype(str),
        log_odds=found.log_odds,
        potential=choices.weight / np.where(graph.admitted > 0, graph.admitted, 1.0) if potential else None,
        keys=keys,
        unused=np.setdiff1d(in_reach, keys, assume_unique=True),
        log_in_nest=within.log_in_nest,
        log_of_nest=within.log_of_nest,
        terms=np.ascontiguousarray(utility.matrix(choices)),
    )


def _labelled(
    options: NestedAkm, market: cm.Market, within: Within, found: Structure, utility: Utility, flows: NestedFlows,
    sigma2: float | None,
) -> cm.Fit:  # fmt: skip
    graph, first = within.graph, len(utility.names) + 2
    values, errors = found.values[:first], np.sqrt(np.maximum(np.diag(found.covariance), 0))
    critical = special.stdtrit(graph.n_clusters - 1, 0.975)
    table = cm.estimate_table(
        [*utility.blocks, "nesting", "nesting"], [*utility.names, "sigma1", "sigma2"], values, errors
    )
    table = table.assign(lower=values - critical * errors, upper=values + critical * errors)
    estimated = np.append(np.ones(first - 2, dtype=bool), [graph.nested or sigma2 is None, sigma2 is None])
    warning, fault = _nest_range(values[-2:], found.covariance[-2:, -2:], critical)
    effects = cm.FacilityEffects(
        facility=market.facility_ids[graph.rows],
        period=market.facility_periods[graph.rows],
        values=found.values[first:],
        group=graph.group,
        variance=found.variance,
        draws=found.draws[:, first:],
    )
    demand = NestedDemand(
        outside=utility.outside is not None, effects=effects, utility=utility, nest=options.nest, flows=flows,
        parameters=values, draws=found.draws[:, :first], fault=fault,
    )  # fmt: skip
    quantities = [
        cm.facility_table("effect", market, graph.rows, effects.values, np.sqrt(effects.variance)),
        cm.facility_table("weighted_degree", market, graph.rows, graph.weighted_degree),
    ]
    sets = [(effects.period[members[0]], len(members), cm.listing(effects.facility[members])) for members in graph.sets]
    return cm.Fit(
        converged=bool(values[-2:].max() < 1),
        estimates=table[estimated],
        covariance=found.covariance[np.ix_(estimated, estimated)],
        facilities=pd.concat(quantities),
        diagnostics={
            "connected_sets": len(sets),
            "weighted_degree_min": graph.weighted_degree.min(),
            "nesting_in_range": not warning,
        },
        tables={"connected_sets": pd.DataFrame(sets, columns=["period", "facilities", "members"])},
        warnings=(warning,) * bool(warning),
        demand=demand,
    )


def _nest_range(sigmas: np.ndarray, covariance: np.ndarray, critical: float) -> tuple[str, str]:
    """A warning if 0 <= σ₂ <= σ₁ < 1 fails, and a reason to refuse scenarios if sampling error cannot explain that."""
    contrasts = np.array([[0.0, 1.0], [1.0, -1.0]])
    slack, errors = contrasts @ sigmas + 1e-9, np.sqrt(np.abs(np.diag(contrasts @ covariance @ contrasts.T)))
    if slack.min() >= 0 and sigmas.max() < 1:
        return "", ""
    stated = f"sigma1 = {sigmas[0]:.3g} and sigma2 = {sigmas[1]:.3g} break 0 <= sigma2 <= sigma1 < 1"
    remedy = "Choose another nest, or fix sigma2."
    if sigmas.max() < 1 and (slack + critical * errors).min() >= 0:
        return f"A nest parameter is out of range, but within sampling error: {stated}. {remedy}", ""
    return (
        f"A nest parameter is out of range: {stated}, so the model is not utility maximisation and answers no "
        f"scenario. {remedy}",
        f"a nest parameter is out of range ({stated})",
    )


def _graph_warnings(graph: Graph, market: cm.Market) -> list[str]:
    def named(rows: np.ndarray) -> str:
        labels = zip(market.facility_ids[rows], market.facility_periods[rows], strict=True)
        return cm.listing(f"{facility} ({period})" if period else facility for facility, period in labels)

    warnings, periods = [], market.facility_periods[graph.rows]
    if (empty := market.is_open & (market.volumes == 0)).any():
        warnings.append(f"No patients, and so no estimated effect: {named(empty)}. The model sends nobody there.")
    size = pd.Series(np.bincount(graph.group)[graph.group] - graph.group / (len(graph.sets) + 1))
    if (apart := (size < size.groupby(periods).transform("max")).to_numpy()).any():
        warnings.append(
            f"The graph of areas and facilities is disconnected: {len(graph.sets)} connected sets in "
            f"{len(set(periods))} period(s). Effects are comparable only within a set. Outside the largest: "
            f"{named(graph.rows[apart])}."
        )
    if (thin := (graph.weighted_degree < _FEW) & ~apart).any():
        warnings.append(f"Effects that rest on fewer than {_FEW} shared areas are noisy: {named(graph.rows[thin])}.")
    if graph.n_clusters < 20:
        warnings.append(f"There are only {graph.n_clusters} clusters, so the standard errors are likely too small.")
    return warnings


def _flow_warnings(graph: Graph, by_likelihood: bool, small: float, zero: float, outside: bool) -> list[str]:
    choices, warnings = graph.choices, []
    observed = choices.market.choice_set.observed
    if by_likelihood and observed and small > 0.25:
        warnings.append(
            "The flows are sparse, and observed = true hides the zero flows from the likelihood, which biases it. Use "
            "radius_km or nearest under [choice_set]."
        )
    if not by_likelihood and (small > 0.25 or zero > 0.25):
        warnings.append(
            f"The flows are sparse: {small:.0%} are under {_FEW}, and {zero:.0%} of pairs in reach have none. Noisy "
            'log shares and the zero flows left out bias the regression. Use method = "likelihood"'
            f"{', with a choice set that is not observed = true' if observed else ''}."
        )
    if outside and (full := graph.admitted >= (1 - 1e-9) * choices.weight).any():
        warnings.append(
            f"In {full.sum():,} area-period(s) the flows fill the market size, so their admissions are fixed"
            f"{'' if by_likelihood else ', and the step across areas leaves them out'}. Check market_size."
        )
    return warnings


def _notes(options: NestedAkm, source: str, zero: float) -> tuple[str, ...]:
    notes = []
    if options.sigma2 is not None:
        notes.append(f"sigma2 is fixed at {options.sigma2:g}.")
    elif source:
        notes.append(
            "sigma2, and with it the scale of utility, assumes that an area's unexplained need is unrelated to its "
            "access to facilities. Fix sigma2 to drop that assumption."
        )
    if not source:
        notes.append(
            "The areas have no market_size or population, so there is no outside option and admissions are fixed. "
            f"sigma2 then only sets the scale of utility, and is {options.sigma2 or 0:g}."
        )
    if source == "population":
        notes.append(
            "Potential demand is estimated from population. sigma2, and so the scale of every estimate, depends on it, "
            "but the standard errors take it as known."
        )
    if options.method == "regression":
        notes.append("Intervals in scenarios take the observed flows as known.")
    if options.method == "regression" and zero > 0:
        notes.append(
            f"{zero:.1%} of the pairs in reach have no flow. They are left out, and stay at zero in scenarios."
        )
    return tuple(notes)
