"""A scenario's last change, made to one facility after another."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.changes.selective import Selective
from caremarket.counterfactual.measuring import measure_one, with_response
from caremarket.counterfactual.scenario import Request
from caremarket.counterfactual.solver import Solver
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.edit import Edit
from caremarket.errors import InputError
from caremarket.market.market import Market
from caremarket.numerics.parallel import parallel_map

_NOT_ON_A_PATH = ("diversion", "loci", "hhi")


def sequence(market: Market, change: Change, order: str) -> list[str]:
    """The facilities that the change touches, in ascending order of an expression."""
    if not isinstance(change, Selective):
        raise InputError(
            f"one_by_one needs the last change to be a close, clone, set, shift or scale, not a {change.name}."
        )
    picked = change.picked(market) & market.is_open
    return list(market.facility_ids[picked][np.argsort(market.facility_scope(picked).values(order), kind="stable")])


def _totals(solver: Solver, requests: Sequence[Request], facilities: tuple[str, ...]) -> pd.DataFrame:
    """The market-wide metrics with the last change made at these facilities."""
    *earlier, last = solver.changes
    changes = [*earlier, last.model_copy(update={"only": facilities})]
    contrast = Solver(solver.market, changes, solver.fit, solver.qualities).contrast(solver.fit, solver.qualities)
    table = pd.DataFrame(
        {"metric": measure.keys["metric"], "baseline": measure.baseline[0], "value": measure.value[0]}
        for request in requests
        for measure in measure_one(request, contrast, [])
        if measure.table == "scenarios" and measure.baseline is not None and isinstance(measure.keys["facility"], str)
    )
    return table.assign(change=table["value"] - table["baseline"], step=len(facilities), facility=facilities[-1])


def path(solver: Solver, requests: Sequence[Request], contrast: Contrast, order: str) -> pd.DataFrame:
    """The market-wide metrics after each step. `share_changed` is the baseline share of the facilities done so far."""
    *earlier, last = solver.changes
    facilities = sequence(Edit.of(solver.fit.prepare(solver.market), earlier).after, last, order)
    requests = with_response([one for one in requests if one.metric.name not in _NOT_ON_A_PATH], solver.fit.response)
    steps = [tuple(facilities[:count]) for count in range(1, len(facilities) + 1)]
    tables = parallel_map(functools.partial(_totals, solver, requests), steps, "One by one")

    volumes = pd.Series(contrast.before.volumes, contrast.before.market.facility_ids)
    shares = volumes.reindex(facilities, fill_value=0.0).cumsum() / volumes.sum()
    return pd.concat(table.assign(share_changed=share) for table, share in zip(tables, shares, strict=True))
