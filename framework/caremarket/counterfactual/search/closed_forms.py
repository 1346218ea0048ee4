"""All the closures or mergers of a sweep at once, under a Demand that is a logit.

With S the probability of a set of facilities, both rest on its willingness to pay, -Σ ln(1 - S): a closure loses that
much consumer surplus, and a merger raises it from the parties' own to that of their union. A case that leaves some
patients with no other option has no such form, and is solved like any scenario.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from caremarket.counterfactual.answer import Measured
from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.changes.facilities import Close
from caremarket.counterfactual.changes.merge import Merge
from caremarket.counterfactual.metrics.sums import Ratio, Sums
from caremarket.counterfactual.sampling import draw_order
from caremarket.counterfactual.search.cases import Case
from caremarket.counterfactual.search.sweep import Sweep
from caremarket.counterfactual.solver import Solver, contrasts
from caremarket.counterfactual.states import logit_claim
from caremarket.counterfactual.states.state import State
from caremarket.market.market import Market
from caremarket.numerics.kernels import compiled, in_parallel

_RANKS = {"close": ("surplus",), "merge": ("wtp", "wtp_percent")}
_NEARLY_ALL = 1 - 1e-6  # above this probability, ln(1 - S) is not exact enough
_DRAWS_AT_ONCE = 8

Sets = list[tuple[int, ...]]
"""Sets of units, each a facility or a system."""


def simple_cases(cases: Sequence[Case], sweep: Sweep, markets: Sequence[Market]) -> list[Case]:
    """Those that only close open facilities, or only merge whole systems, of the segments in `markets`."""
    if sweep.facility or sweep.rank not in _RANKS.get(sweep.over, ()):
        return []
    systems = set().union(*(market.systems for market in markets))
    operating = set().union(*(market.facility_ids[market.is_open] for market in markets))
    operating -= set().union(*(market.facility_ids[~market.is_open] for market in markets))

    def is_simple(change: Change) -> bool:
        if type(change) is Close:
            return change.where is None and not change.rerank and set(change.only) <= operating
        names = change.ids_named()
        return type(change) is Merge and len(set(names)) == len(names) and set(names) <= systems

    return [case for case in cases if len(case.changes) == 1 and is_simple(case.changes[0])]


def serves(solver: Solver, merges: bool) -> bool:
    """Whether the model is a logit that a closure or a merger moves in no other way. `solver` has no changes."""
    fit = solver.fit
    if (
        fit.response is not None
        or not fit.converged
        or fit.imputed
        or (merges and solver.prepared(fit).demand_reads_owners)
    ):
        return False
    return logit_claim.holds(solver.at_estimates().before)


@compiled
def _willingness_to_pay(
    offsets: np.ndarray, rows: np.ndarray, probability: np.ndarray, weight: np.ndarray, starts: np.ndarray,
    members: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """For each set of units. Unit u has the probabilities `offsets[u]` to `offsets[u + 1]`, in those `rows`."""
    share = np.zeros(len(weight))
    for number in range(len(out)):
        units = members[starts[number] : starts[number + 1]]
        for unit in units:
            for k in range(offsets[unit], offsets[unit + 1]):
                share[rows[k]] += probability[k]
        total = 0.0
        for unit in units:
            for k in range(offsets[unit], offsets[unit + 1]):
                own = share[rows[k]]
                if own > 0:
                    total -= weight[rows[k]] * (np.log1p(-own) if own < _NEARLY_ALL else np.nan)
                    share[rows[k]] = 0.0
        out[number] = total


class _Valuer:
    """The willingness to pay for each of some sets of units, in any state with the same choices."""

    def __init__(self, state: State, unit_of_facility: np.ndarray, sets: Sets) -> None:
        choices = state.choices
        cells = unit_of_facility[choices.facility].astype(np.int64) * choices.n_rows + choices.row
        distinct, cell_of_pair = np.unique(cells, return_inverse=True)
        units, self._rows = np.divmod(distinct, choices.n_rows)
        self._offsets = np.searchsorted(units, np.arange(unit_of_facility.max() + 2))
        self._adder = sparse.csr_array((np.ones(choices.size), (cell_of_pair, np.arange(choices.size))))
        self._weight = np.ascontiguousarray(choices.weight, dtype=float)
        self._starts = np.cumsum([0, *map(len, sets)])
        self._members = np.array([unit for units_of_set in sets for unit in units_of_set], dtype=np.int64)

    def __call__(self, probability: np.ndarray) -> np.ndarray:
        out = np.empty(len(self._starts) - 1)
        by_cell = self._adder @ probability
        _willingness_to_pay(self._offsets, self._rows, by_cell, self._weight, self._starts, self._members, out)
        return out


def measured(solver: Solver, cases: Sequence[Case], rank: str, count: int) -> dict[str, Measured | None]:
    """The ranked row of each case that has a closed form here; None if its parties are not in this segment."""
    state = solver.at_estimates().before
    merges = isinstance(cases[0].changes[0], Merge)
    codes, names = pd.factorize(state.market.systems if merges else state.market.facility_ids)
    unit = {name: code for code, name in enumerate(names)}
    unions = [tuple(unit[name] for name in case.changes[0].ids_named() if name in unit) for case in cases]
    valuer = _Valuer(state, codes, [*unions, *((code,) for code in range(len(names)) if merges)])

    values = [valuer(state.probability)]
    order = draw_order(solver, count)
    for start in range(0, count, _DRAWS_AT_ONCE):
        models = [solver.model(int(draw)) for draw in order[start : start + _DRAWS_AT_ONCE]]
        values += in_parallel(valuer, [contrasts([model], is_draw=True)[0].before.probability for model in models])
    together, alone = np.hsplit(np.array(values), [len(cases)])

    found: dict[str, Measured | None] = {}
    keys = {"metric": rank, "facility": ""}
    for column, (case, union) in enumerate(zip(cases, unions, strict=True)):
        if merges:
            before, after = alone[:, union].sum(axis=1, keepdims=True), together[:, [column]]
        else:
            before, after = np.zeros((count + 1, 1)), 0.0 - together[:, [column]]
        if merges and not union:
            found[case.label] = None
        elif np.isfinite(after).all():
            point, drawn = (
                Sums("scenarios", keys, Ratio(after[rows]), Ratio(before[rows]), in_percent=rank == "wtp_percent")
                for rows in (slice(1), slice(1, None))
            )
            found[case.label] = Measured(point, drawn if count else None, np.ones(count, dtype=bool))
    return found
