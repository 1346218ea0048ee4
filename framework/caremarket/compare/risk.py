"""Quality models in common units: adverse outcomes in 100 patients, if the same mix of patients went to each
facility."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from caremarket.components.quality import Quality
from caremarket.counterfactual.intervals import interval
from caremarket.data.choice_set import ChoiceSet
from caremarket.data.keys import group
from caremarket.market.accessors import as_read, data_of, edited_facilities, with_data
from caremarket.market.choices import Choices
from caremarket.market.market import Market

_MOST_PAIRS = 300_000


def _same_mix_everywhere(market: Market, variables: frozenset[str]) -> Choices:
    """Each kind of patient with every facility. Too many kinds are thinned by a systematic sample."""
    data = data_of(market)
    admitted = data.patients[data.chosen >= 0]
    raw = sorted(name for name in market.expand(variables) if market.table_of(name) != "derived")
    keys = [name for name in raw if market.table_of(name) == "patients"]
    keys += data.origin_keys * any(market.table_of(name) not in ("patients", "facilities") for name in raw)
    codes, first = group([admitted[key] for key in keys], len(admitted))
    counts, most = np.bincount(codes, admitted["count"]), max(100, _MOST_PAIRS // len(market.is_open))
    if len(counts) > most:
        taken = np.searchsorted(np.cumsum(counts), (np.arange(most) + 0.5) * counts.sum() / most)
        counts = np.bincount(taken, minlength=len(counts)).astype(float)
    kinds = admitted.iloc[first].assign(count=counts)[counts > 0]
    unrestricted = replace(data, patients=kinds, rules=ChoiceSet(), observed=None)
    return with_data(as_read(market), unrestricted, edited_facilities(market)).choices(variables)


def risk_points(quality: Quality, market: Market, draws: int) -> pd.DataFrame:
    """Each facility's risk less the mean over all patients' facilities, in percentage points; rank 1 is the lowest."""
    choices = _same_mix_everywhere(market, quality.variables())

    def points(model: Quality) -> np.ndarray:
        risk = np.where(choices.offered, choices.volumes(model.risk(choices)) / choices.weight.sum(), np.nan)
        known = ~np.isnan(risk)
        return 100 * (risk - np.average(risk[known], weights=market.volumes[known]))

    estimate = points(quality)
    drawn = [points(model) for index in range(draws) if (model := quality.draw(index))]
    lower, upper = interval(estimate, np.array(drawn))
    table = pd.DataFrame({"facility": market.facility_ids, "estimate": estimate, "lower": lower, "upper": upper})
    return table.dropna(subset="estimate").assign(rank=lambda rows: rows["estimate"].round(10).rank(method="min"))
