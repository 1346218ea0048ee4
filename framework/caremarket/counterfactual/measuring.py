"""Every metric of one model under one scenario, at the estimates and at each draw of the parameters.

One metric's failure costs only that metric. Where a scenario touches a small part of a large market, draws are taken
on that part, and the rest is added to each at the estimates: its patients do the same before and after.
"""

from __future__ import annotations

import bisect
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from caremarket.components.response import Response
from caremarket.counterfactual.intervals import interval
from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.metric import Measure, Metric
from caremarket.counterfactual.scenario import Request
from caremarket.counterfactual.solver import Solver
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.errors import CannotAnswer, CaremarketError, EstimationError
from caremarket.numerics.matrices import DRAWS
from caremarket.numerics.parallel import parallel_map
from caremarket.quantity import metric_quantity

_PAIRS_FOR_ALL_DRAWS = 2_000_000
_COST_OF_A_RESPONSE = 4  # solving for an equilibrium takes at least this many times as long as a Demand's draw
_LONGEST_WITH_ZEROS = 1000  # in a national market, nearly every diversion is exactly zero
log = logging.getLogger("caremarket")


@dataclass(frozen=True)
class Measured:
    """A Measure at the estimates. `samples` has its change at each draw in `draws` that gave one, in rows."""

    measure: Measure
    samples: np.ndarray
    draws: np.ndarray
    recentre: bool = False

    def rows(self) -> pd.DataFrame:
        measure = self.measure
        lower, upper = interval(change_of(measure), self.samples, self.recentre)
        if measure.baseline is None:
            numbers = {"estimate": measure.value}
            known = ~np.isnan(measure.value)
            if len(known) > _LONGEST_WITH_ZEROS:
                known &= measure.value != 0
        else:
            numbers = {"baseline": measure.baseline, "value": measure.value, "change": change_of(measure)}
            known = ~(np.isnan(measure.value) & np.isnan(measure.baseline))
        return pd.DataFrame({**measure.keys, **numbers, "lower": lower, "upper": upper})[known]


@dataclass(frozen=True)
class Answer:
    """`contrast` is at the estimates, and has the notes."""

    contrast: Contrast
    measured: list[Measured]
    warnings: list[str]

    def tables(self) -> dict[str, list[pd.DataFrame]]:
        tables: dict[str, list[pd.DataFrame]] = {}
        for one in self.measured:
            tables.setdefault(one.measure.table, []).append(one.rows())
        return tables


def change_of(measure: Measure) -> np.ndarray:
    return measure.value if measure.baseline is None else measure.value - measure.baseline


def _checked(measure: Measure) -> Measure:
    if not isinstance(measure, Measure):
        raise EstimationError(f"it yielded a {type(measure).__name__}, and not a Measure")
    value = np.atleast_1d(np.asarray(measure.value, dtype=float))
    baseline = None if measure.baseline is None else np.atleast_1d(np.asarray(measure.baseline, dtype=float))
    for column in (value, baseline, *measure.keys.values()):
        if column is not None and not isinstance(column, str) and np.shape(column) not in ((), (len(value),)):
            raise EstimationError("its Measure has columns of different lengths")
    return Measure(measure.table, measure.keys, value, baseline, measure._bases)


def _of_the_response(contrast: Contrast) -> Iterator[Measure]:
    response = contrast._setting.response
    before, after = contrast.before.equilibrium, contrast.after.equilibrium
    assert response is not None and before is not None and after is not None
    for name, values in after.values.items():
        yield Measure.by_facility(name, contrast, before.values[name], values)
    yield from response.measure(contrast)


def _with_groups(measures: list[Measure], contrast: Contrast) -> list[Measure]:
    """The measures, each followed by its groups of facilities if it has only a row for each facility."""
    of_facilities = [grouping.by for grouping in contrast._setting.groupings if grouping.of == "facilities"]
    if not of_facilities:
        return measures
    grouped = [one.keys["metric"] for one in measures if one.table == "groups" and str(one.keys["by"]) in of_facilities]
    found: list[Measure] = []
    for measure in measures:
        found.append(measure)
        name = measure.keys.get("metric")
        is_by_facility = measure.table == "scenarios" and np.ndim(measure.keys["facility"]) and isinstance(name, str)
        if is_by_facility and name not in grouped and len(measure.value) == len(contrast.listed):
            assert isinstance(name, str)
            if how := metric_quantity(name, contrast._setting.profile).pooled:
                sides = np.full((2, contrast.after.choices.n_facilities), np.nan)
                sides[:, contrast.listed] = measure.baseline, measure.value
                found += tally.pooled(name, contrast, sides[0], sides[1], how)
            else:
                contrast.notes.append(f"{name} is not given by group, since nothing says how it adds up.")
    return found


def measure_one(request: Request, contrast: Contrast, warnings: list[str]) -> list[Measure]:
    """What a metric yields until it ends or fails. A refusal becomes a note, and any other failure a warning."""
    found: list[Measure] = []
    try:
        for measure in request.metric.measure(contrast, *request.arguments):
            found.append(_checked(measure))
        return _with_groups(found, contrast)
    except CannotAnswer as error:
        contrast.notes.append(f"{request.label}: {error}.")
    except MemoryError:
        raise
    except Exception as error:
        log.debug("A metric failed", exc_info=error)
        cause = str(error) if isinstance(error, CaremarketError) else f"{type(error).__name__}: {error}"
        warnings.append(f"The metric {request.label} failed ({cause.rstrip('.')}). The other metrics are not affected.")
    return found


def with_response(requests: Sequence[Request], response: Response | None) -> list[Request]:
    """The requests, and last the Response's own metrics."""
    if response is None:
        return list(requests)
    return [*requests, Request(Metric("responses", _of_the_response))]


def _known(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), 0.0, values)


class _Side(NamedTuple):
    """A Measure before or after the scenario. If it is a mean, `base` is the sum of its weights."""

    value: np.ndarray
    base: np.ndarray | None


def _before(measure: Measure) -> _Side:
    assert measure.baseline is not None
    return _Side(measure.baseline, measure._bases and measure._bases[0])


def _after(measure: Measure) -> _Side:
    return _Side(measure.value, measure._bases and measure._bases[1])


def _swap_touched(whole: _Side, touched: _Side, drawn: _Side) -> np.ndarray:
    """The whole market's sum or mean at the estimates, with the touched rows' part of it replaced by a draw's."""
    if whole.base is None or touched.base is None or drawn.base is None:
        return whole.value + _known(drawn.value - touched.value)
    difference = _known(drawn.value) * drawn.base - _known(touched.value) * touched.base
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = (_known(whole.value) * whole.base + difference) / (whole.base + (drawn.base - touched.base))
    return np.where(touched.base > 0, mean, whole.value)


def _change_in_whole_market(whole: Measure, touched: Measure, drawn: Measure) -> np.ndarray:
    """At a draw that was taken on the touched rows alone. `whole` and `touched` are at the estimates."""
    after = _swap_touched(_after(whole), _after(touched), _after(drawn))
    if whole.baseline is None or touched.baseline is None or drawn.baseline is None:
        return after
    return after - _swap_touched(_before(whole), _before(touched), _before(drawn))


def _same_rows(one: Measure, other: Measure) -> bool:
    name, other_name = one.keys.get("metric"), other.keys.get("metric")
    if one.table != other.table or one.value.shape != other.value.shape:
        return False
    same = name == other_name
    return same if isinstance(same, bool) else bool(np.all(same))


@dataclass
class _Sampler:
    """`points` has each request's measures at the estimates, and `touched` those on the touched rows, for some."""

    solver: Solver
    requests: list[Request]
    points: list[list[Measure]]
    touched: dict[int, list[Measure]] = field(default_factory=dict)

    def _wanted(self) -> list[int]:
        return [k for k, measures in enumerate(self.points) if measures and self.requests[k].metric.sampled]

    def __call__(self, index: int) -> list[list[np.ndarray | None]] | None:
        """The change in each measure at a draw; None if the draw has no equilibrium.

        Measures are matched to the estimates' by position, so a metric may leave out its last ones at a draw.
        """
        wanted = self._wanted()
        try:
            extents = {k in self.touched for k in wanted}
            contrasts = {only_touched: self.solver.at_draw(index, only_touched) for only_touched in extents}
        except (EstimationError, CannotAnswer):
            return None
        changes: list[list[np.ndarray | None]] = [[] for _ in self.points]
        for k in wanted:
            drawn = measure_one(self.requests[k], contrasts[k in self.touched], [])
            for m, (point, measure) in enumerate(zip(self.points[k], drawn, strict=False)):
                if not _same_rows(point, measure):
                    changes[k].append(None)
                elif k in self.touched:
                    changes[k].append(_change_in_whole_market(point, self.touched[k][m], measure))
                else:
                    changes[k].append(change_of(measure))
        return changes

    def restrict(self, contrast: Contrast) -> int:
        """Choose the requests to draw on the touched rows alone. Returns the number of pairs that a draw then takes."""
        self.solver.restrict(contrast)
        if self.solver.touched_rows is None:
            return contrast.before.choices.size
        part = self.solver.contrast(self.solver.fit, self.solver.qualities, only_touched=True)
        for k, request in enumerate(self.requests):
            if request.metric._adds_over_rows:
                found = measure_one(request, part, [])
                if len(found) == len(self.points[k]) and all(map(_same_rows, found, self.points[k])):
                    self.touched[k] = found
        on_the_whole = any(k not in self.touched for k in self._wanted())
        return (contrast if on_the_whole else part).before.choices.size


def measure_all(
    solver: Solver, requests: Sequence[Request], draws: int | None, label: str, most: int = DRAWS
) -> Answer:
    """Without `draws`, it takes `most`, or down to a tenth of that in a very large market."""
    fit = solver.fit
    contrast = solver.at_estimates()
    before, after = contrast.before, contrast.after
    warnings = [text for state in (before, after) if state.equilibrium for text in state.equilibrium.warnings]
    warnings += after.demand.scenario_warnings(before.choices, after.choices)
    requests = with_response(requests, fit.response)
    sampler = _Sampler(solver, requests, [measure_one(request, contrast, warnings) for request in requests])

    pairs = sampler.restrict(contrast) if draws != 0 else 0
    if draws is None:
        work = pairs * (_COST_OF_A_RESPONSE if fit.response else 1)
        draws = max(int(most * min(1, _PAIRS_FOR_ALL_DRAWS / max(work, 1))), most // 10, 5)
        if draws < most:
            contrast.notes.append(f"The market is large, so intervals take {draws} draws. Set draws for more.")
    count = _draws_on_offer(solver, draws)
    if draws and not count:
        contrast.notes.append("The model has no parameter draws, so there are no intervals.")
    drawn = {index: one for index, one in enumerate(parallel_map(sampler, range(count), label)) if one is not None}
    if len(drawn) < count:
        warnings.append(f"{count - len(drawn)} of {count} parameter draws have no equilibrium. Intervals use the rest.")

    recentre = bool(fit.imputed)  # refits on a few draws of the inputs are not centred on the estimate
    measured = []
    for k, measures in enumerate(sampler.points):
        for m, measure in enumerate(measures):
            found = {index: one[k][m] for index, one in drawn.items() if len(one[k]) > m and one[k][m] is not None}
            measured.append(Measured(measure, np.array(list(found.values())), np.array(list(found)), recentre))
            if 0 < len(found) < len(drawn):
                contrast.notes.append(f"{requests[k].label} has no value at some draws. Its intervals use the rest.")
    return Answer(contrast, measured, warnings)


def _draws_on_offer(solver: Solver, wanted: int) -> int:
    """How many of the wanted draws the model has, by bisection: its draws end, and never have gaps."""
    if not wanted or solver.fit.draw(wanted - 1) is not None:
        return wanted
    return bisect.bisect_left(range(wanted), True, key=lambda index: solver.fit.draw(index) is None)
