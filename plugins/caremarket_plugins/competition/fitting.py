"""Fitting `utility_competition`: the supply equation

    u_jt + m_jt = a_t + a_j + a_r r_jt + ω_jt

m is the margin that the first-order conditions imply. The objective is (r + β_q + β_qu u) q, so β_qu = -1 / a_r and
β_q = (a_j + ω) / a_r. The clustered variance of a_r covers the independent sampling error of each facility fixed
effect u. Their common error is added from the Demand's draws, at each of which the left side is computed again.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import DRAWS, Absorber, as_students_t, parallel_map, with_t_intervals
from caremarket_adapters.linearmodels import Regression, regress
from caremarket_plugins.competition.comparative_statics import comparative_statics
from caremarket_plugins.competition.decomposition import Period, decompose
from caremarket_plugins.competition.game import Game
from caremarket_plugins.competition.reactions import reaction_tables
from caremarket_plugins.competition.response import UtilityResponse, wrong_sign

if TYPE_CHECKING:
    from caremarket_plugins.competition.estimator import UtilityCompetition

_DRAWS_BY_DIFFERENCES = 24  # for a Demand whose every Jacobian takes two predictions for each facility


class _Panel(NamedTuple):
    """The data of the supply equation: a value for each facility with patients, one period after another.

    `rows` are their positions in the market, and `levels` says which a_t each has.
    """

    rows: np.ndarray
    ids: np.ndarray
    periods: np.ndarray
    levels: np.ndarray
    utility: np.ndarray
    margins: np.ndarray
    payment: np.ndarray
    instruments: dict[str, np.ndarray]


class _Uncertainty(NamedTuple):
    """The variance of a_r, its draws, which move with the Demand's, and a note on where they come from."""

    variance: float
    draws: np.ndarray
    note: str


def fit_competition(options: UtilityCompetition, market: cm.Market) -> cm.Fit:
    """Fit the supply equation on one segment, and describe the equilibrium that it implies."""
    demand = options.demand.for_segment(market.segment).demand
    if demand is None or demand.effects is None:
        raise cm.InputError("utility_competition needs a demand model with facility fixed effects. Name another.")
    periods = [period for period in market.periods if market.volumes[market.facility_periods == period].any()]
    games = {period: Game(demand, demand.choices(market.period(period))) for period in periods}
    panel = _panel(options, market, demand.effects, games)
    regression = _supply_regression(options, panel)
    slope = float(regression.coefficients[0])
    uncertainty = _with_demand_error(regression, demand, list(games.values()), options.seed)
    error = np.sqrt(uncertainty.variance)
    estimates, covariance = _estimates(regression, uncertainty.variance)

    statics = comparative_statics(games)
    warnings = [*regression.warnings, *statics.warnings]
    diagnostics = regression.diagnostics | statics.diagnostics
    tables = statics.tables | reaction_tables(list(games.values()), options.reactions_by)
    if regression.first_stage is not None:
        tables["first_stage"] = regression.first_stage

    table = functools.partial(cm.facility_table, market=market, rows=panel.rows)
    facilities = [table("margin", estimate=panel.margins), table("semi_elasticity", estimate=statics.semi_elasticity)]
    if slope > 0:
        rate = statics.transmission
        facilities.append(table("patient_value", estimate=_patient_value(options, panel, slope)))
        freedom = regression.degrees_of_freedom
        facilities.append(
            with_t_intervals(table("transmission_rate", estimate=slope * rate, std_error=error * np.abs(rate)), freedom)
        )
        if estimates["lower"].iloc[0] <= 0:
            warnings.append(
                f"The coefficient of '{options.payment}' is not significantly positive, so scenarios are unreliable."
            )
    else:
        warnings.append(wrong_sign(options.payment, slope))

    if options.decompose and slope > 0 and not set(statics.saddles) & set(options.decompose):
        early, late = (_period(name, games, panel, regression) for name in options.decompose)
        found, gap, decomposition_warnings = decompose(early, late, options.decompose_by)
        tables |= found
        diagnostics["decomposition_gap"] = gap
        warnings += decomposition_warnings
    elif options.decompose:
        warnings.append("There is no decomposition, since the model has no equilibrium.")

    clusters = len(set(panel.ids))
    return cm.Fit(
        converged=True,
        estimates=estimates,
        covariance=covariance,
        facilities=pd.concat(facilities),
        diagnostics=diagnostics | {"clusters": clusters, "cost_slope_valid": slope > 0},
        tables=tables,
        warnings=tuple(dict.fromkeys(warnings)),
        notes=(uncertainty.note, *_notes(options, demand, list(games.values()))),
        response=UtilityResponse(
            demand=demand, payment=options.payment, slope=slope, draws=uncertainty.draws, saddles=statics.saddles
        ),
    ).with_native(regression.native)


def _panel(
    options: UtilityCompetition, market: cm.Market, effects: cm.FacilityEffects, games: Mapping[str, Game]
) -> _Panel:
    rows = np.concatenate([np.flatnonzero(market.facility_periods == name)[game.rows] for name, game in games.items()])
    scope = market.facility_scope(np.isin(np.arange(len(market.volumes)), rows))
    to_panel_order = np.argsort(np.argsort(rows))  # a scope keeps the market's order
    periods = market.facility_periods[rows]

    # The fixed effects are normalised in each period and, without an outside option, in each connected set.
    levels = pd.factorize(periods)[0]
    if not effects.anchored:
        connected_set = effects.group[effects.index(market)[rows]]
        levels = pd.factorize(connected_set * len(games) + levels)[0]
    instruments = {}
    if options.instruments:
        design = cm.Design.fit(options.instruments, scope, absorbed=["constant"])
        instruments = dict(zip(design.names, design.matrix(scope)[to_panel_order].T, strict=True))
    return _Panel(
        rows=rows,
        ids=market.facility_ids[rows],
        periods=periods,
        levels=levels,
        utility=effects.of(market)[rows],
        margins=np.concatenate([game.start.margins for game in games.values()]),
        payment=scope.values(options.payment)[to_panel_order],
        instruments=instruments,
    )


def _supply_regression(options: UtilityCompetition, panel: _Panel) -> Regression:
    left_side = panel.utility + panel.margins
    payment = {options.payment: panel.payment}
    absorb = Absorber([panel.levels, panel.ids] if options.facility_effects else [panel.levels])
    if options.instruments:
        return regress(left_side, {}, payment, panel.instruments, clusters=panel.ids, absorb=absorb)
    return regress(left_side, payment, clusters=panel.ids, absorb=absorb)


def _estimates(regression: Regression, variance: float) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of a_r and, if that is positive, of β_qu = -1 / a_r; and their covariance by the delta method."""
    slope = float(regression.coefficients[0])
    covariance = np.array([[variance]])
    supply = regression.table("supply", covariance)
    if not slope > 0:
        return supply, covariance
    # The interval is the image of a_r's, since -1 / a_r is far from normal.
    lower, upper = supply.loc[0, ["lower", "upper"]]
    objective = cm.estimate_table("objective", ["volume:utility"], -1 / slope, np.sqrt(variance) / slope**2)
    objective = objective.assign(lower=-1 / lower if lower > 0 else -np.inf, upper=-1 / upper)
    gradient = [1, slope**-2]
    return pd.concat([supply, objective]), variance * np.outer(gradient, gradient)


def _patient_value(options: UtilityCompetition, panel: _Panel, slope: float) -> np.ndarray:
    """β_q = (u + m - a_t) / a_r - r, less its mean."""
    columns = np.column_stack([panel.utility + panel.margins, panel.payment])
    dummies = np.eye(panel.levels.max() + 1)[panel.levels]
    absorb = Absorber([panel.ids] if options.facility_effects else [])
    rest = columns - dummies @ np.linalg.lstsq(absorb(dummies), absorb(columns), rcond=1e-9)[0]
    left_side, payment = (rest - rest.mean(axis=0)).T
    return left_side / slope - payment


def _period(name: str, games: Mapping[str, Game], panel: _Panel, regression: Regression) -> Period:
    if name not in games:
        raise cm.InputError(f"decompose: nobody was admitted in {name}. Choose another period.")
    own = panel.periods == name
    from_payment = regression.coefficients[0] * panel.payment[own]
    return Period(games[name], utility=panel.utility[own], payment=from_payment, cost=regression.residuals[own])


def _left_side(demand: cm.Demand, choices: Sequence[cm.Choices], index: int) -> np.ndarray | None:
    """The left side, u + m, at one of the Demand's draws; None if that has no equilibrium."""
    drawn = demand.draw(index)
    assert drawn is not None and drawn.effects is not None
    try:
        games = [Game(drawn, one) for one in choices]
        return np.concatenate([drawn.effects.of(game.market)[game.rows] + game.start.margins for game in games])
    except cm.EstimationError:
        return None


def _with_demand_error(regression: Regression, demand: cm.Demand, games: Sequence[Game], seed: int) -> _Uncertainty:
    """The variance and draws of a_r, including the sampling error of the Demand."""
    most = _DRAWS_BY_DIFFERENCES if type(demand).jacobian is cm.Demand.jacobian else DRAWS
    count = next((index for index in range(most) if demand.draw(index) is None), most)
    at_draw = functools.partial(_left_side, demand, [game.choices for game in games])
    sides = parallel_map(at_draw, range(count), "Propagating the demand model's error")
    loading = regression.loading[0]  # a_r is this times the left side
    clustered = float(regression.covariance[0, 0])
    usable = [index for index, side in enumerate(sides) if side is not None and len(side) == len(loading)]
    if len(usable) < 2:
        note = "The demand model has no usable draws, so the standard errors treat it as known."
        return _Uncertainty(clustered, np.empty(0), note)

    values = np.array([sides[index] for index in usable])
    shifts = np.zeros(count)
    shifts[usable] = (values - values.mean(axis=0)) @ loading
    from_demand = shifts[usable].var(ddof=1)
    # Each effect's own error is in the residuals, and so in the clustered variance. Only the common part is new.
    independent_part = loading**2 @ values.var(axis=0, ddof=1)
    variance = max(clustered + max(from_demand - independent_part, 0), from_demand)
    noise = np.sqrt(variance - from_demand) * np.random.default_rng([seed, 3]).standard_normal(count)
    noise = as_students_t(noise, regression.degrees_of_freedom, [seed, 3])
    note = f"Standard errors include the demand model's sampling error, from {len(usable)} of its {count} draws."
    return _Uncertainty(variance, regression.coefficients[0] + shifts + noise, note)


def _notes(options: UtilityCompetition, demand: cm.Demand, games: Sequence[Game]) -> list[str]:
    notes = []
    if not options.instruments:
        notes.append("The payment has no instruments, so it is assumed to be uncorrelated with cost shocks.")
    if not demand.outside:
        notes.append("The demand model has no outside option, so facilities can only take patients from each other.")
    if any(game.systems for game in games):
        notes.append("The facilities of one system maximise their joint objective.")
    return notes
