"""A scenario's last change, made to one facility after another."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.changes.selective import Selective
from caremarket.counterfactual.measuring import measure, with_response
from caremarket.counterfactual.scenario import Request
from caremarket.counterfactual.solver import Solver, contrasts
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.draws import Contrasts
from caremarket.counterfactual.states.edit import Edit
from caremarket.counterfactual.tables import caveat_columns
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
    step = Solver(solver.market, changes, solver.fit, solver.qualities, reads=solver.reads, mergers=solver.mergers)
    solved = Contrasts(contrasts([step.model()]))
    rows = []
    for request in requests:
        for sums in measure(request, solved, []).values():
            baseline, value = sums.numbers()
            if sums.table == "scenarios" and baseline is not None and isinstance(sums.keys["facility"], str):
                limits = {name: column[0] for name, column in caveat_columns(sums.flags, sums.size).items()}
                rows.append({"metric": sums.keys["metric"], "baseline": baseline[0, 0], "value": value[0, 0], **limits})
    table = pd.DataFrame(rows)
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
