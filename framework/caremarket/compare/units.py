"""Demand models in common units, since logit, probit and nested coefficients are on different scales.

willingness to travel   km that a patient would go for one more unit of a variable: the ratio of the mean marginal
                        surplus of the variable to that of distance
elasticity              of a facility's volume to its own variable, averaged over patients
diversion               where the largest facility's patients would go without it
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from caremarket.counterfactual import laws
from caremarket.counterfactual.metrics.diversion import diversions
from caremarket.counterfactual.metrics.elasticities import elasticities, marginal_utility, mean_own
from caremarket.counterfactual.metrics.metric import Measure, Metric
from caremarket.counterfactual.metrics.sums import Sums
from caremarket.counterfactual.sampling import sample
from caremarket.counterfactual.scenario import Request
from caremarket.counterfactual.solver import Solver, demand_of
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.displacement import by_removal
from caremarket.counterfactual.states.draws import Contrasts, States
from caremarket.counterfactual.states.state import State
from caremarket.counterfactual.tables import tables_of
from caremarket.errors import CannotAnswer
from caremarket.estimation.fit import Fit
from caremarket.market.market import Market

_MOST_DRAWS = 40
_MOST_FOR_ELASTICITIES = 1500  # facilities; the matrix of derivatives is worked out at every draw


def facility_traits(fit: Fit, market: Market) -> list[str]:
    """The raw numeric facility and pair variables whose change the model can follow."""
    market = fit.prepare(market)
    names = [name for name in demand_of(fit).responds_to(market) if market.table_of(name) in ("facilities", "pairs")]
    return sorted(name for name in names if not market.choices().evaluate(f"`{name}`").is_text)


def _row(measure: str, term: str, value: float) -> Measure:
    return Measure("comparison", {"measure": measure, "term": term}, np.array([value]))


def _travel(contrast: Contrast, variable: str) -> Iterator[Measure]:
    states = States([contrast.before])
    cost = -marginal_utility(states, "distance").item()
    if not cost > 0:
        raise CannotAnswer("distance is no cost in it")
    yield _row("willingness_to_travel", variable, marginal_utility(states, variable).item() / cost)


def _elasticity(contrast: Contrast, variable: str) -> Iterator[Measure]:
    if contrast.before.choices.n_facilities > _MOST_FOR_ELASTICITIES:
        raise CannotAnswer(f"with over {_MOST_FOR_ELASTICITIES:,} facilities, only a scenario's metrics give it")
    yield _row("elasticity", variable, mean_own(contrast.before, elasticities(contrast.before, variable)))


def _diversion(contrasts: Contrasts) -> Iterator[Sums]:
    market = contrasts.before.market
    largest = np.arange(len(market.volumes)) == np.argmax(market.volumes)
    for found in diversions(by_removal(contrasts, largest), largest, {}):
        keys = {"measure": "diversion", "term": found.keys["source"], "target": found.keys["target"]}
        yield replace(found, table="comparison", keys=keys)


_DIVERSION: Metric = Metric("diversion", cast(Any, _diversion), _takes_all_draws=True, _follows_the_displaced=True)


def common_units(
    fit: Fit, market: Market, variables: Sequence[str], draws: int | None
) -> tuple[pd.DataFrame, list[str]]:
    """One model's rows for one period's market, and notes on what it cannot give."""
    prepared = fit.prepare(market)
    usable = demand_of(fit).responds_to(prepared)
    requests = [Request(_DIVERSION)]
    for variable in dict.fromkeys(["distance", *variables]):
        if variable in usable:
            values = prepared.choices().evaluate(f"`{variable}`").values
            if variable != "distance" and "distance" in usable:
                requests.append(Request(Metric("willingness_to_travel", _travel), (variable,)))
            if not np.isin(values[~pd.isna(values)], (0, 1)).all():
                requests.append(Request(Metric("elasticity", _elasticity), (variable,)))
    draws = draws and min(draws, _MOST_DRAWS)
    solver = Solver(market, [], fit)
    (answer,) = sample([solver], [solver.at_estimates()], [requests], draws, f"Comparing {fit.name}", _MOST_DRAWS)
    answer = laws.of_the_numbers(answer, fit.profile, demand_of(fit).has_latent_draws)
    table = tables_of(answer).get("comparison", pd.DataFrame()).drop(columns=["bound", "caveat"], errors="ignore")
    return table, [text for _, text in answer.messages()]


def distance_decay(fit: Fit, market: Market) -> pd.DataFrame:
    """Observed and fitted admissions by the distance travelled, in bands that are the same for every model."""
    plain = market.choices()
    trips = plain.values("distance")[plain.chosen > 0]
    order = np.argsort(trips)
    far = trips[order][np.searchsorted(np.cumsum(plain.chosen[plain.chosen > 0][order]), 0.995 * plain.weight.sum())]
    widths = np.outer(10.0 ** np.arange(-2, 5), [1, 2, 5]).ravel()
    width = widths[np.searchsorted(widths, far / 20)]
    edges = width * np.arange(int(far / width) + 2)
    demand = demand_of(fit)
    choices = demand.choices(fit.prepare(market))
    expected = choices.spread(choices.weight) * State(demand, choices, np.zeros(choices.n_facilities)).probability
    return pd.DataFrame(
        {
            "from_km": edges[:-1],
            "to_km": edges[1:],
            "observed_patients": np.histogram(trips, edges, weights=plain.chosen[plain.chosen > 0])[0],
            "estimate": np.histogram(choices.evaluate("distance").values, edges, weights=expected)[0],
        }
    )
