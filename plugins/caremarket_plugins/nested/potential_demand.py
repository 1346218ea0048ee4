"""Potential demand from population: M_z = θ population_z + (1 - θ) max_t admissions_zt.

θ brings the fit without area fixed effects closest to the step within areas. That fit is

    ln(s_H / s_0) = u_jt + x'β - covariates'γ - (1 - σ₁) ln s_j|n - (1 - σ₂) ln s_n|H + error

by two-stage least squares. Only its left side depends on θ, so one regression serves every θ. The gap is the sum of
squared differences in β̃ and ρ, plus the mean squared difference in the centred ũ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize

import caremarket as cm
from caremarket.numerics import Absorber
from caremarket_adapters.linearmodels import regress
from caremarket_plugins.nested.graph import Graph, Within, adder
from caremarket_plugins.nested.instruments import rival_instruments
from caremarket_plugins.nested.within_regression import IN_NEST, columns, usable

_GRID = np.logspace(-4, 0, 49)  # of θ; the criterion may have several minima, so a grid comes before the search
# The criterion is flat if it stays within a quarter of its minimum while θ varies by more than a factor of four.
_NEAR_MINIMUM = 1.25
_WIDE_RANGE = 4


@dataclass(frozen=True)
class Potential:
    """Potential demand: θ, and the `sizes` of the market's areas. `curve` is the criterion, unless θ was fixed."""

    theta: float
    sizes: np.ndarray
    curve: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()


def _bounds(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of each area's potential demand: its highest admissions in any period, and its population."""
    choices = graph.choices
    areas = choices.market.areas
    admitted = np.bincount(choices.area, graph.admitted, len(areas))
    highest = pd.Series(admitted).groupby(areas["area"].to_numpy(object)).transform("max").to_numpy()
    population = areas["population"].to_numpy(float)
    if (bad := ~(population > highest) & (highest > 0)).any():
        k = int(np.argmax(bad))
        raise cm.InputError(
            f"Area '{areas['area'].iloc[k]}' has up to {cm.patient_count(highest[k])} admissions, but a population of "
            f"{population[k]:,.6g} ({bad.sum():,} such row(s)). Correct the population, or give a market_size."
        )
    return highest, np.nan_to_num(population)


def fixed_potential(graph: Graph, theta: float) -> Potential:
    """Potential demand at a given θ."""
    highest, population = _bounds(graph)
    return Potential(theta, theta * population + (1 - theta) * highest)


def estimate_potential(within: Within, covariates: cm.Design, theta_scale: float) -> Potential:
    """Potential demand at `theta_scale` times the best θ. `within` must come from the regression."""
    graph = within.graph
    choices = graph.choices
    terms = len(within.design.names)
    highest, population = _bounds(graph)
    x = columns(within.design, choices)
    x |= {name: choices.spread(values) for name, values in columns(covariates, choices.by_row).items()}
    shares = {IN_NEST: within.log_in_nest}
    built = rival_instruments(graph, covariates)
    if graph.nested:
        shares["log share of its nest"] = within.log_of_nest
        built |= rival_instruments(graph, covariates, other_nests=True)
    absorb = Absorber([graph.effect])

    def log_odds(theta: float) -> np.ndarray:
        size = (theta * population + (1 - theta) * highest)[choices.area]
        return np.log(graph.admitted / (size - graph.admitted))

    # The coefficients are linear in the left side, so one loading matrix gives them at every θ.
    by_pair = regress(choices.spread(log_odds(1.0)), x, shares, usable(built, x, absorb), absorb=absorb).loading
    loading = (adder(choices.row, choices.n_rows) @ by_pair.T).T
    per_flow = (1 / np.bincount(graph.effect))[graph.effect]
    means = adder(graph.effect, graph.size, per_flow) @ np.array([*x.values(), *shares.values()]).T
    area_weights = graph.by_area(per_flow).T

    def gap(log_theta: float) -> float:
        y = log_odds(np.exp(log_theta))
        slopes = loading @ y
        scale = -slopes[-1]
        found = slopes[:terms] / scale
        if graph.nested:
            found = np.append(found, 1 + slopes[-2] / scale)
        effects = graph.centred((area_weights @ y - means @ slopes) / scale - within.effects)
        return float(np.sum((found - within.coefficients) ** 2) + np.mean(effects**2))

    grid = np.log(_GRID)
    curve = np.array([gap(point) for point in grid])
    best = int(np.argmin(curve))
    theta = _GRID[best]
    warnings = []
    if best in (0, len(grid) - 1):
        warnings.append(
            f"The criterion for potential demand is lowest at its bound, theta = {theta:g}, so the estimate is "
            "unreliable. Give a market_size."
        )
    else:
        theta = np.exp(optimize.minimize_scalar(gap, bounds=(grid[best - 1], grid[best + 1]), method="bounded").x)
    near = _GRID[curve <= _NEAR_MINIMUM * curve[best]]
    if near.max() > _WIDE_RANGE * near.min():
        warnings.append(
            f"The criterion for potential demand is flat: theta from {near.min():.2g} to {near.max():.2g} fits about "
            f"as well as {theta:.2g}. Try market sizes from that range."
        )
    table = pd.DataFrame({"theta": _GRID, "criterion": curve})
    if theta * theta_scale > 1:
        raise cm.InputError(
            f"theta is estimated at {theta:.3g}, so theta_scale = {theta_scale:g} would put potential demand above the "
            "population. Lower it."
        )
    return replace(fixed_potential(graph, float(theta * theta_scale)), curve=table, warnings=tuple(warnings))
