"""Fitting `quality_investment`.

1. Compute each hospital's marginal return on quality (`returns`), at the observed qualities and at a common one.
2. Fit the first-order condition by two-stage least squares (`investment_regression`).
3. Compute the returns again at each draw of the Demand and the entry game, to propagate their sampling errors.
4. Check that each observed quality is a maximum of profit, and describe the hospitals (`investment_results`).
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import caremarket as cm
from caremarket.numerics import as_students_t, parallel_map
from caremarket_adapters.linearmodels import Regression
from caremarket_plugins.entry.entry_results import by_segment
from caremarket_plugins.entry.game_data import GameData, Terms, periods_of
from caremarket_plugins.entry.investment_regression import first_order_regression, returns_at_common_quality
from caremarket_plugins.entry.investment_response import InvestmentResponse
from caremarket_plugins.entry.investment_results import Hospitals, QualitySlopes, means, summary_table
from caremarket_plugins.entry.response import EntryResponse
from caremarket_plugins.entry.returns import Returns, investing_hospitals, not_a_maximum
from caremarket_plugins.entry.sampling import LEAST_DRAWS, noise
from caremarket_plugins.entry.variables import quality_not_in_demand

if TYPE_CHECKING:
    from caremarket_plugins.entry.estimator import QualityInvestment

_LEAST_CLUSTERS = 20  # with fewer, clustered standard errors are biased downward, and robust ones are used

_Responses = Mapping[str, InvestmentResponse]  # by segment


class _Solved(NamedTuple):
    """One period at the estimates. It holds arrays alone, so that it is cheap to send back from another process."""

    profit: np.ndarray
    rows: np.ndarray
    terms: Terms
    at_common_quality: np.ndarray


def fit_investment(options: QualityInvestment, market: cm.Market) -> cm.Fit:
    """Estimate hospitals' markup and marginal cost of quality, over all periods and segments."""
    responses, periods, warnings = _set_up(options, market)
    shared = next(iter(responses.values()))  # for the designs, which all segments share
    returns, instruments = _returns_and_instruments(responses, periods)

    ids = np.concatenate([period.ids for period in returns])
    is_clustered = _LEAST_CLUSTERS <= len(set(ids)) < len(ids)
    regression = first_order_regression(shared, returns, instruments, clusters=ids if is_clustered else None)
    parameters = regression.coefficients

    count = len(shared.entry.draws)
    drawn_slopes = _slopes_at_draws(responses, periods, count)
    if len(drawn_slopes) < count:
        warnings.append(
            f"{count - len(drawn_slopes)} of {count} draws of the entry game have no equilibrium, and are left out."
        )
    shifts = _upstream_shifts(regression, len(shared.markup.names), drawn_slopes, count)
    covariance = regression.covariance + shifts.T @ shifts / (len(drawn_slopes) - 1)
    seed = [options.seed, 4]
    own_errors = as_students_t(noise(regression.covariance, count, seed), regression.degrees_of_freedom, seed)
    draws = parameters + shifts + own_errors
    responses = {name: one.replace(parameters=parameters, draws=draws) for name, one in responses.items()}

    concavities = _concavities(responses, returns)
    responses = _with_concavities(responses, returns, concavities)
    for period, concavity in zip(returns, concavities, strict=True):
        not_concave = concavity <= 0
        if not_concave.any():
            warnings.append(period.game.data.place + not_a_maximum(period.ids[not_concave]))

    hospitals = Hospitals(shared, returns)
    point = hospitals.quantities(QualitySlopes.stacked([QualitySlopes.of(period) for period in returns]), parameters)
    drawn = [hospitals.quantities(slopes, draws[index]) for index, slopes in drawn_slopes.items()]
    losing = point["margin"] <= 0
    if losing.any():
        warnings.append(f"The markup does not cover the unit cost at {cm.listing(sorted(set(ids[losing])))}.")

    # An Anderson-Rubin interval would leave out the upstream error, which is often the larger part.
    diagnostics = {name: value for name, value in regression.diagnostics.items() if not name.startswith("weak_iv")}
    diagnostics["quality_sd"] = shared.spread
    diagnostics["second_order_share"] = float(np.mean(np.concatenate(concavities) > 0))
    diagnostics["deterrence_share"] = float(means(point)["deterrence_share"])
    blocks = ["markup"] * len(shared.markup.names) + ["marginal_cost"] * len(shared.marginal_cost.names)
    whole = cm.Fit(
        converged=True,
        estimates=regression.table("", covariance).assign(block=blocks),
        covariance=covariance,
        diagnostics=diagnostics,
        tables={"investment": summary_table(point, drawn)},
        warnings=(*regression.warnings, *warnings),
        notes=_notes(returns, is_clustered, len(drawn)),
    ).with_native(regression.native)
    return by_segment(whole, responses, periods, hospitals.facility_tables(point, drawn))


def _set_up(options: QualityInvestment, market: cm.Market) -> tuple[_Responses, list[GameData], list[str]]:
    """Each segment's Response, as yet without parameters; the periods in which some hospital invests; and warnings."""
    entries: dict[str, EntryResponse] = {}
    periods = []
    scopes = []
    unused: set[str] = set()
    for segment, part in market.segments.items():
        entry = options.entry.for_segment(segment).response
        assert isinstance(entry, EntryResponse)
        entries[segment] = entry
        if options.quality not in entry.demand.responds_to(part):
            raise cm.InputError(quality_not_in_demand(options.quality))
        for period in periods_of(entry.prepare(part)):
            data = GameData.of(entry.rules, entry.demand, period)
            rows = investing_hospitals(data, entry.demand)
            unused.update(data.market.facility_ids[np.setdiff1d(data.hospitals, rows)])
            if len(rows):
                periods.append(data)
                scopes.append(data.scope(rows))
    if len({data.market.segment for data in periods}) < len(entries):
        raise cm.InputError("A market has only candidates, so no hospital chooses a quality. Narrow candidates.")

    scope = cm.Scope.stacked(scopes)
    quality_sd = float(scope.values(f"`{options.quality}`").std())
    if not quality_sd > 0:
        raise cm.EstimationError(f"All hospitals have the same '{options.quality}', so its cost is not identified.")
    if not scope.values(options.unit_cost).any():
        raise cm.InputError("unit_cost is zero everywhere, but it sets the unit of money. Name the cost of a patient.")
    markup = cm.Design.fit(options.markup, scope)
    marginal_cost = cm.Design.fit(options.marginal_cost, scope)
    responses = {
        segment: InvestmentResponse(
            demand=entry.demand,
            entry=entry,
            quality=options.quality,
            markup=markup,
            unit_cost=options.unit_cost,
            marginal_cost=marginal_cost,
            spread=quality_sd,
            parameters=np.empty(0),
            draws=np.empty(0),
            concavity={},
        )
        for segment, entry in entries.items()
    }
    warnings = []
    if unused:
        warnings.append(
            f"The demand model predicts no patients for {cm.listing(sorted(unused))} in some periods, from which "
            "they are excluded."
        )
    return responses, periods, warnings


def _returns_and_instruments(responses: _Responses, periods: Sequence[GameData]) -> tuple[list[Returns], np.ndarray]:
    """Each period's returns at the observed qualities, and all periods' at their segment's mean quality."""
    mean_quality = {}
    for segment, response in responses.items():
        own = [data for data in periods if data.market.segment == segment]
        scope = cm.Scope.stacked([data.scope(investing_hospitals(data, response.demand)) for data in own])
        mean_quality[segment] = scope.values(f"`{response.quality}`").mean()

    def solve(k: int) -> _Solved:
        segment = periods[k].market.segment
        found = responses[segment].returns(periods[k])
        if not found.channels[0].any():
            raise cm.EstimationError(
                f"'{found.quality}' enters the demand model only as a step function, so it has no marginal return."
            )
        return _Solved(found.profit, found.rows, found.terms, returns_at_common_quality(found, mean_quality[segment]))

    solved = parallel_map(solve, range(len(periods)), "Returns on quality")
    returns = []
    for data, one in zip(periods, solved, strict=True):
        response = responses[data.market.segment]
        returns.append(Returns(response.entry.game(data), one.profit, response.quality, one.rows, one.terms))
    return returns, np.vstack([one.at_common_quality for one in solved])


def _slopes_at_draw(responses: _Responses, periods: Sequence[GameData], index: int) -> QualitySlopes | None:
    """The slopes at one draw; None if some period's entry game has no equilibrium there."""
    parts = []
    for data in periods:
        response = responses[data.market.segment]
        entry = response.entry.draw(index)
        assert entry is not None
        try:
            parts.append(QualitySlopes.of(response.replace(entry=entry, demand=entry.demand).returns(data)))
        except cm.EstimationError:
            return None
    return QualitySlopes.stacked(parts)


def _slopes_at_draws(responses: _Responses, periods: Sequence[GameData], count: int) -> dict[int, QualitySlopes]:
    """The slopes at each draw that has an equilibrium, by the draw's number."""
    at_draw = functools.partial(_slopes_at_draw, responses, periods)
    drawn = parallel_map(at_draw, range(count), "Propagating the earlier stages' error")
    usable = {index: slopes for index, slopes in enumerate(drawn) if slopes is not None}
    if len(usable) < LEAST_DRAWS:
        raise cm.EstimationError("The entry game has no equilibrium at most of its draws. Simplify the entry model.")
    return usable


def _upstream_shifts(
    regression: Regression, markup_terms: int, drawn: Mapping[int, QualitySlopes], count: int
) -> np.ndarray:
    """Draws × parameters: how far each draw of the earlier models moves the estimate. An unusable draw has zeros.

    A draw changes the regression's error by minus its change in the return. The estimate is linear in that error.
    """
    of_margin = np.append(regression.coefficients[:markup_terms], 1.0)
    returns = np.array([slopes.channels.sum(axis=0) @ of_margin for slopes in drawn.values()])
    moved = -returns @ regression.loading.T
    shifts = np.zeros((count, len(regression.coefficients)))
    shifts[list(drawn)] = moved - moved.mean(axis=0)
    return shifts


def _concavities(responses: _Responses, returns: Sequence[Returns]) -> list[np.ndarray]:
    def of_period(k: int) -> np.ndarray:
        return responses[returns[k].game.data.market.segment].concavities(returns[k])

    return parallel_map(of_period, range(len(returns)), "Second-order conditions")


def _with_concavities(
    responses: _Responses, returns: Sequence[Returns], concavities: Sequence[np.ndarray]
) -> _Responses:
    """The Responses with their concavities, which scenarios need to check the baseline and to size their steps."""
    kept: dict[str, dict[str, dict[str, float]]] = {segment: {} for segment in responses}
    for period, values in zip(returns, concavities, strict=True):
        data = period.game.data
        kept[data.market.segment][data.period] = dict(zip(period.ids, values.tolist(), strict=True))
    return {segment: response.replace(concavity=kept[segment]) for segment, response in responses.items()}


def _notes(returns: Sequence[Returns], is_clustered: bool, draws: int) -> tuple[str, ...]:
    kind = "clustered by hospital" if is_clustered else "robust"
    notes = [
        f"Standard errors are {kind}, and include the sampling error of the entry game and the demand model, from "
        f"{draws} draws."
    ]
    if any(period.owned.sum() > len(period.rows) for period in returns):
        notes.append("The hospitals of one system maximise their joint profit.")
    return tuple(notes)
