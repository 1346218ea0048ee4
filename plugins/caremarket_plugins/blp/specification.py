"""From the options to a ShareModel, and from its parameters to a Demand.

A random coefficient on a facility characteristic, or on the outside option, has its mean in the facility fixed effects.
It is a column of the utility whose coefficient stays at zero.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import caremarket as cm
from caremarket.choice import Tastes
from caremarket.numerics import normal_nodes
from caremarket_adapters.pyblp import Evaluation, ShareModel
from caremarket_plugins.blp.demand import LeanUtility, NestedShareDemand, ShareDemand
from caremarket_plugins.blp.market_size import Totals, people_at_risk

if TYPE_CHECKING:
    from caremarket_plugins.blp.estimator import ShareOptions


LARGEST_NESTING = 0.95  # toward 1, utilities are divided by 1 - ρ and the inversion becomes unstable
_MODERATE_NESTING = 0.3  # the starting value
_NEGLIGIBLE_MASS = 1e-7  # quadrature nodes with less probability are not worth their cost


class Quadrature(NamedTuple):
    """The integration nodes (nodes × random coefficients), and their probabilities."""

    nodes: np.ndarray
    mass: np.ndarray


def build_model(options: ShareOptions, market: cm.Market, nests: str | None = None) -> tuple[ShareModel, list[str]]:
    """The model, and warnings about what it leaves out."""
    choices = people_at_risk(market, options.variables(), options.totals)
    warnings = []
    if (empty := market.is_open & (market.volumes == 0)).any():
        sites = zip(market.facility_ids[empty], market.facility_periods[empty], strict=True)
        named = cm.listing(f"{facility} ({period})" if period else facility for facility, period in sites)
        warnings.append(f"Zero shares, and so no finite mean utility: {named}. The model predicts no patients there.")
        choices = choices.select(~empty[choices.facility])
    if options.totals is not None and "population" in market.areas:
        areas = choices.market.areas
        lost = (areas["population"] > 0).to_numpy() & (np.bincount(choices.area, minlength=len(areas)) == 0)
        if lost.any():
            raise cm.InputError(
                f"The areas {cm.listing(areas['area'][lost].unique())} have a population but no coordinates. Add them."
            )
    utility, means, random = _utility(options, replace(choices))  # a copy, so that its cache is freed with it
    nodes, mass = _own_nodes(options, len(random)) or quadrature(options.draws, len(random), options.seed)
    return ShareModel(choices, market.volumes, utility, means, random, nodes, mass, nests), warnings


class _Terms(NamedTuple):
    """The `utility`, with its columns that have a mean coefficient (`means`) and a `random` one."""

    utility: LeanUtility
    means: np.ndarray
    random: np.ndarray


def _utility(options: ShareOptions, choices: cm.Choices) -> _Terms:
    """The terms of utility, with a column added for each random coefficient whose mean is in the fixed effects."""
    market = choices.market
    stated = [term for term in _terms(options.utility, "utility") if term]
    tastes = {name: _one_term(name) for name in options.random if name != "outside"}
    stated_keys = {frozenset(term) for term in stated}  # the order of a term's factors does not matter
    without_mean = {frozenset(term): term for term in tastes.values() if frozenset(term) not in stated_keys}
    for name, term in tastes.items():
        levels = {market.level(variable) for variable in cm.Formula.parse(name).variables()}
        if frozenset(term) in without_mean and levels - {"facility"}:
            raise cm.InputError(
                f"random: '{name}' is not a term of utility, so its random coefficient has no mean. Add it there."
            )
    inside = cm.Design.fit([*stated, *without_mean.values()], choices, absorbed=["facility"])
    staying = [term for term in _terms(options.outside, "outside") if term]
    constant = "outside" in options.random
    outside = cm.Design.fit(staying, choices.by_row, constant=constant, absorbed=[] if constant else ["constant"])

    keys = [frozenset(factor for factor, _ in recipe) for recipe in inside.recipes]
    random: list[int] = []
    for name in options.random:
        if name == "outside":
            columns = [len(keys)]  # the outside option's constant comes first after the inside terms
        else:
            factors = set(tastes[name])
            columns = [k for k, key in enumerate(keys) if key == factors]
        random += [k for k in columns if k not in random]
    means = [k for k, key in enumerate(keys) if key not in without_mean]
    means += range(len(keys) + constant, len(keys) + len(outside.names))
    return _Terms(LeanUtility(inside=inside, outside=outside), np.array(means, dtype=int), np.array(random, dtype=int))


def _own_nodes(options: ShareOptions, tastes: int) -> Quadrature | None:
    """The user's own integration nodes, checked; None if there are none."""
    if not options.nodes:
        return None
    nodes = np.array(options.nodes, dtype=float)
    if nodes.shape[1] != tastes:
        raise cm.InputError(
            f"nodes has {nodes.shape[1]} value(s) in a row, for {tastes} random coefficient(s). Give one for each, in "
            "the order of random; a categorical term has one for each of its columns."
        )
    if not np.ptp(nodes, axis=0).all():
        raise cm.InputError("nodes: a coefficient has the same value at every node, so it is not random. Let it vary.")
    mass = np.array(options.node_weights or np.ones(len(nodes)))
    return Quadrature(nodes, mass / mass.sum())


def _terms(formula: str | None, option: str) -> tuple[tuple[str, ...], ...]:
    parsed = cm.Formula.parse(formula or "0")
    if parsed.response or parsed.endogenous:
        raise cm.InputError(f"{option}: '{formula}' cannot have a ~. Instruments belong in mean_utility.")
    return parsed.terms


def _one_term(text: str) -> tuple[str, ...]:
    terms = _terms(text, "random")
    if len(terms) != 1 or not terms[0]:
        raise cm.InputError(f"random: '{text}' is not one term. List each by itself; the constant is \"outside\".")
    return terms[0]


def quadrature(draws: int, tastes: int, seed: int) -> Quadrature:
    """Gauss-Hermite nodes for one or two random coefficients, and scrambled Sobol points for more."""
    if tastes > 2:
        return Quadrature(normal_nodes(draws, tastes, seed), np.full(draws, 1 / draws))
    if tastes == 0:
        return Quadrature(np.empty((1, 0)), np.ones(1))
    points, weights = np.polynomial.hermite_e.hermegauss(min(max(int(draws ** (1 / tastes)), 3), 256))
    nodes = np.array(list(itertools.product(points, repeat=tastes)))
    mass = np.prod(list(itertools.product(weights / weights.sum(), repeat=tastes)), axis=1)
    kept = mass > _NEGLIGIBLE_MASS
    return Quadrature(nodes[kept], mass[kept] / mass[kept].sum())


def name_parameters(model: ShareModel, mask: np.ndarray) -> str:
    """The parameters in a mask, as text for a message."""
    labels = itertools.compress(model.labels, mask)
    return cm.listing(f"'{term}' ({block})" for block, term in labels)


def with_draws(model: ShareModel, draws: int, seed: int) -> ShareModel:
    """The model with another number of nodes."""
    nodes, mass = quadrature(draws, len(model.random), seed)
    return replace(model, nodes=nodes, mass=mass)


def without_tastes(model: ShareModel) -> ShareModel:
    """The plain logit with the same terms."""
    return replace(model, random=np.empty(0, dtype=int), nodes=np.empty((1, 0)), mass=np.ones(1), nests=None)


def _parameters(model: ShareModel, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """θ from its parts, with moderate nesting where there are nests."""
    return np.concatenate([means, variances, [_MODERATE_NESTING] if model.nests else []])


def starting_point(model: ShareModel, unit: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Starting values of θ: these coefficients, with moderate variances and nesting."""
    coefficients = np.zeros(len(model.utility.names))
    coefficients[model.means] = means
    variances = np.maximum((0.25 * coefficients[model.random]) ** 2, 0.5 * unit[model.variances])
    return _parameters(model, means, variances)


def units(model: ShareModel) -> np.ndarray:
    """The natural scale of each parameter: a change that moves utilities by about 1."""
    matrix = model.utility.matrix(model.choices)
    spread = np.array([column.std() if np.ptp(column) else 1.0 for column in matrix.T])
    return _parameters(model, 1 / spread[model.means], spread[model.random] ** -2.0)


def bounds(model: ShareModel, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound of θ."""
    lower, upper = np.full(len(unit), -np.inf), np.full(len(unit), np.inf)
    lower[model.variances] = 1e-4 * unit[model.variances]
    if model.nests:
        lower[-1], upper[-1] = 0.0, LARGEST_NESTING
    return lower, upper


def first_guess(model: ShareModel, theta: np.ndarray, delta: np.ndarray | None = None) -> Evaluation:
    """A point from which to start an inversion: by default, the mean utilities of a logit without any terms."""
    if delta is None:
        delta = np.zeros(len(model.volumes))
        for rows, sites in model.by_period():
            stayed_out = model.choices.weight[rows].sum() - model.volumes[sites].sum()
            delta[sites] = np.log(model.volumes[sites] / stayed_out)
    return Evaluation(theta, delta, np.empty(0), False, np.zeros((len(delta), len(theta))), np.empty((0, len(theta))))


def demand_at(
    model: ShareModel, theta: np.ndarray, draws: np.ndarray | None = None, totals: Totals = None
) -> ShareDemand | NestedShareDemand:
    """The Demand without its facility fixed effects. `draws` are of θ, in rows."""
    stacked = theta[None] if draws is None else np.vstack([theta, draws])
    coefficients = np.zeros((len(stacked), len(model.utility.names)))
    coefficients[:, model.means] = stacked[:, : len(model.means)]
    tastes = None
    if len(model.random):
        sd = np.sqrt(stacked[:, model.variances])
        normal = np.zeros(len(model.random))
        tastes = Tastes(columns=model.random, sign=normal, sd=sd[0], nodes=model.nodes, mass=model.mass, draws=sd[1:])
    logit = ShareDemand(
        utility=model.utility,
        coefficients=coefficients[0],
        draws=coefficients[1:],
        tastes=tastes,
        outside=True,
        totals=totals,
    )
    if not model.nests:
        return logit
    nesting = stacked[:, -1]
    return NestedShareDemand(logit=logit, nests=model.nests, nesting=float(nesting[0]), draws=nesting[1:], outside=True)
