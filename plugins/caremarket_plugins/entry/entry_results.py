"""The results of a fitted entry game, for each candidate and each period."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket_plugins.entry.game import Point, several_equilibria
from caremarket_plugins.entry.game_data import GameData
from caremarket_plugins.entry.response import EntryResponse

_NORMAL_95 = 1.96
_PAYMENT_STEP = 1e-5  # relative, for the finite difference that gives the elasticity of entry


class PeriodResults(NamedTuple):
    """One period's rows of `Fit.facilities`, its row of the table `entry`, and its warnings."""

    facilities: pd.DataFrame
    summary: dict[str, Any]
    warnings: list[str]


def period_results(
    response: EntryResponse, point: Point, payment: str | None, covariance: np.ndarray, probability_errors: np.ndarray
) -> PeriodResults:
    """Describe the equilibrium `point`. Without a `payment` there is no elasticity."""
    data = point.game.data
    players = data.players
    probability = point.beliefs.probability

    def table(name: str, value: np.ndarray, error: np.ndarray | None = None) -> pd.DataFrame:
        return cm.facility_table(name, data.market, players, value, error)

    def error_of(design: cm.Design, first_parameter: int) -> np.ndarray:
        terms = data.terms(design, players).at(point.density[players])
        own = slice(first_parameter, first_parameter + len(design.names))
        return np.sqrt(np.einsum("jk,kl,jl->j", terms, covariance[own, own], terms))

    lower, upper = _probability_interval(probability, probability_errors)
    tables = [
        table("markup", point.markup, error_of(response.markup, 0)),
        table("fixed_cost", point.game.fixed, error_of(response.fixed_cost, len(response.markup.names))),
        table("volume_if_entering", point.volumes[players]),
        table("entry_probability", probability, probability_errors).assign(lower=lower, upper=upper),
    ]
    others = point.game.other_equilibria(point.profit)
    summary = {
        "period": data.period,
        "candidates": len(players),
        "entrants": int(data.entered.sum()),
        "expected_entrants": probability.sum(),
        "equilibria": 1 + len(others),
        "segment": data.market.segment,
    }
    if payment:
        elasticities = _elasticities(response, point, payment)
        tables.append(table("entry_elasticity", elasticities))
        summary["elasticity"] = np.average(elasticities, weights=probability)
    return PeriodResults(pd.concat(tables), summary, several_equilibria(data, probability, others))


def _probability_interval(probability: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A 95% interval taken on the probit's index, so that it stays between 0 and 1."""
    index = special.ndtri(probability)
    half_width = _NORMAL_95 * error * np.sqrt(2 * np.pi) * np.exp(index**2 / 2)
    return special.ndtr(index - half_width), special.ndtr(index + half_width)


def _elasticities(response: EntryResponse, point: Point, payment: str) -> np.ndarray:
    """The elasticity of each entry probability to all candidates' payments, in equilibrium."""
    data = point.game.data
    market = data.market.with_adjusted(payment, np.where(data.is_candidate, 1 + _PAYMENT_STEP, 1.0))
    game = response.game(replace(data, choices=data.choices.on(market)))
    profit = point.profit + np.linalg.solve(point.feedback, game.update(point.profit) - point.update)
    return np.log(Point(game, profit).beliefs.probability / point.beliefs.probability) / _PAYMENT_STEP


def by_segment(
    whole: cm.Fit, responses: Mapping[str, cm.Response], periods: Sequence[GameData], facilities: Sequence[pd.DataFrame]
) -> cm.Fit:
    """The pooled fit, with each segment's Response and the `facilities` tables of its `periods`."""
    parts: dict[str, dict[str, Any]] = {}
    for name, response in responses.items():
        own = [table for table, data in zip(facilities, periods, strict=True) if data.market.segment == name]
        parts[name] = {"response": response, "facilities": pd.concat(own)}
    if len(parts) == 1:
        (only,) = parts.values()
        return whole.replace(**only)
    return whole.replace(segments={name: cm.Fit(converged=whole.converged, **part) for name, part in parts.items()})
