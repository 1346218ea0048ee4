"""Real closures: what a model would have forecast, beside what happened and beside forecasting no change.

A closure's areas are those that sent it at least a twentieth of their admissions. An area that lost several facilities
is shared among them as its displaced patients are. Two questions are kept apart:

Where did they go?  The other facilities' gains, with each area's total held as it was. `misplaced` is the share of the
                    displaced whom the forecast sent to the wrong place; forecasting no gain anywhere scores at least ½.
How many were lost? The fall in those areas' admissions, beyond the trend in all the other areas. No change is 0.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from caremarket.counterfactual.changes.facilities import Close
from caremarket.counterfactual.solver import Solver
from caremarket.counterfactual.states.state import State
from caremarket.estimation.fit import Fit
from caremarket.market.accessors import data_of
from caremarket.market.market import Market

SIZEABLE = 20  # displaced patients; among fewer, the other facilities' chance gains swamp the score
_SHARE_OF_AN_AREA = 0.05
_SMALLEST_LISTED = 0.005


def _observed(market: Market, areas: pd.Index, facilities: int) -> sparse.csr_array:
    """Areas × facilities."""
    data = data_of(market)
    row = areas.get_indexer(data.areas["area"])[data.area_row]
    kept = (data.chosen >= 0) & (row >= 0)
    return sparse.csr_array((data.counts[kept], (row[kept], data.chosen[kept])), shape=(len(areas), facilities))


def _predicted(state: State, shape: tuple[int, int]) -> sparse.csr_array:
    choices = state.choices
    patients = choices.spread(choices.weight) * state.probability
    return sparse.csr_array((patients, (choices.spread(choices.area), choices.facility)), shape=shape)


def _shares(flows: np.ndarray) -> np.ndarray:
    totals = flows.sum(axis=1, keepdims=True)
    return np.divide(flows, totals, out=np.zeros(flows.shape), where=totals > 0)


def closure_tables(fit: Fit, earlier: Market, later: Market, closed: np.ndarray) -> dict[str, pd.DataFrame]:
    """The tables "closures" and "closure_diversions". `later`'s first facilities are `earlier`'s."""
    known = len(earlier.facility_ids)
    sizeable = np.flatnonzero(closed[:known] & (earlier.volumes >= SIZEABLE))
    if not len(sizeable):
        return {}
    areas = pd.Index(data_of(earlier).areas["area"])
    before, after = (_observed(market, areas, len(closed)) for market in (earlier, later))
    contrast = Solver(earlier, [Close(only=earlier.facility_ids[closed[:known]])], fit).at_estimates()
    baseline, forecast = (_predicted(state, before.shape) for state in (contrast.before, contrast.after))

    totals = before.sum(axis=1)
    displaced = before @ closed.astype(float)
    touched = displaced >= np.maximum(_SHARE_OF_AN_AREA * totals, 1)
    trend = after.sum(axis=1)[~touched].sum() / totals[~touched].sum() if totals[~touched].sum() else 1.0

    rows = np.flatnonzero(touched)
    old, new, model_old, model_new = (flows[rows].toarray() for flows in (before, after, baseline, forecast))
    comparable = (new * ~closed).sum(axis=1) > 0  # an area with no later admissions has no later shares
    observed_gains = (totals[rows, None] * _shares(new * ~closed) - old) * ~closed
    # The model's own diversions, for the patients who were really displaced.
    diverted = _shares(np.maximum(model_new - model_old, 0) * ~closed)
    lost_share = 1 - model_new.sum(axis=1) / np.maximum(model_old.sum(axis=1), 1e-300)

    summaries, diversions = [], []
    for facility in sizeable:
        part = old[:, facility] / displaced[rows]
        followed = old[:, facility] @ comparable
        if followed < SIZEABLE:
            continue
        observed = (part * comparable) @ observed_gains / followed
        estimate = (old[:, facility] * comparable) @ diverted / followed
        source = later.facility_ids[facility]
        summaries.append(
            {
                "facility": source,
                "observed_displaced": old[:, facility].sum(),
                "observed_lost": part @ (totals[rows] - new.sum(axis=1) / trend),
                "estimate_lost": part @ (totals[rows] * lost_share),
                "misplaced": np.abs(estimate - observed).sum() / 2,
                "misplaced_no_change": np.abs(observed).sum() / 2,
            }
        )
        table = pd.DataFrame({"source": source, "target": later.facility_ids, "estimate": estimate, "actual": observed})
        diversions.append(table[np.maximum(np.abs(observed), estimate) >= _SMALLEST_LISTED])
    return {"closures": pd.DataFrame(summaries), "closure_diversions": pd.concat(diversions)} if summaries else {}
