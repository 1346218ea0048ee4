"""A scenario's last change, made to one facility after another."""

from __future__ import annotations

import numpy as np
import pandas as pd

from caremarket.counterfactual.change import Change
from caremarket.counterfactual.changes import Selective
from caremarket.counterfactual.scenario import Edit
from caremarket.counterfactual.solver import Solver
from caremarket.counterfactual.state import Contrast
from caremarket.errors import InputError
from caremarket.market.market import Market
from caremarket.numerics.parallel import parallel_map


def sequence(market: Market, change: Change, order: str) -> list[str]:
    """The facilities that the change touches, in ascending order of an expression."""
    if not isinstance(change, Selective):
        raise InputError(
            f"one_by_one needs the last change to be a close, clone, set, shift or scale, not a {change.name}."
        )
    picked = change.picked(market) & market.is_open
    return list(market.facility_ids[picked][np.argsort(market.facility_scope(picked).values(order), kind="stable")])


def path(solver: Solver, contrast: Contrast, order: str) -> pd.DataFrame:
    """The market-wide metrics after each step. `share_changed` is the baseline share of the facilities done so far."""
    *earlier, last = solver.changes
    facilities = sequence(Edit.of(solver.fit.prepare(solver.market), earlier).after, last, order)
    shares = dict(
        zip(contrast.before.market.facility_ids, contrast.before.volumes / contrast.before.volumes.sum(), strict=True)
    )
    metrics = [(metric, given) for metric, given in solver.metrics if metric.name not in ("diversion", "loci", "hhi")]
    market, fit, qualities = solver.market, solver.fit, solver.qualities

    def step(count: int) -> list[dict[str, object]]:
        done = tuple(facilities[:count])
        change = last.model_copy(update={"only": done})
        part = Solver(market, [*earlier, change], fit, metrics, qualities)
        keys = {"step": count, "facility": done[-1], "share_changed": sum(shares.get(one, 0.0) for one in done)}
        return [
            keys
            | {
                "metric": m.keys["metric"],
                "baseline": m.baseline[0],
                "value": m.value[0],
                "change": m.value[0] - m.baseline[0],
            }
            for measures in part.measures(fit, part.contrast(fit, qualities))
            for m in measures
            if m.table == "scenarios" and m.baseline is not None and isinstance(m.keys["facility"], str)
        ]

    return pd.DataFrame(row for rows in parallel_map(step, range(1, len(facilities) + 1), "One by one") for row in rows)
