"""Fitting `capacity`. Nothing is estimated: observed volumes are checked against the stated capacities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

import caremarket as cm
from caremarket_plugins.capacity.equilibrium import FULL, marginal_disutility
from caremarket_plugins.capacity.limits import stated_capacity
from caremarket_plugins.capacity.metrics import REPEATED
from caremarket_plugins.capacity.pool import Sites
from caremarket_plugins.capacity.response import Waiting

if TYPE_CHECKING:
    from caremarket_plugins.capacity.estimator import Capacity

_OVER_CAPACITY = 1.005  # a smaller excess would be reported as 0%
_OCCUPANCY_MISFIT = 0.1  # an error of this size is comparable to a typical hospital's spare capacity


def fit_capacity(options: Capacity, market: cm.Market) -> cm.Fit:
    """Build each segment's Response, and report each facility's occupancy in the last period."""
    latest = [part.period() for part in market.segments.values()]
    if len(latest) == 1:
        (fit,) = _fit_together(options, latest)
        if not market.segment:
            return fit
        note = f"The capacity is taken to be for the segment {market.segment} alone."
        return fit.replace(notes=(*fit.notes, note))
    if not options.shared:
        return _fit_apart(options, latest)
    if len({part.periods for part in latest}) > 1:
        raise cm.InputError("shared: the segments end in different periods. Keep the periods that all of them have.")
    fits = _fit_together(options, latest)
    # What is said of a facility is true of all its segments, so it is said once.
    segments = {part.segment: fit.replace(warnings=(), notes=()) for part, fit in zip(latest, fits, strict=True)}
    note = "All segments share each facility's capacity and its wait. Occupancy is that of the whole facility."
    return cm.Fit(converged=True, segments=segments, warnings=fits[0].warnings, notes=(*fits[0].notes, note))


def _fit_apart(options: Capacity, markets: Sequence[cm.Market]) -> cm.Fit:
    """Each segment with a capacity of its own. One that cannot be fitted costs only itself."""
    is_repeated = _is_repeated(options.capacity, markets)
    fits, failures = {}, {}
    for market in markets:
        try:
            (fits[market.segment],) = _fit_together(options, [market], is_repeated)
        except cm.CaremarketError as error:
            failures[market.segment] = error
    if not fits:
        raise next(iter(failures.values()))
    warnings = [f"Segment {segment} has no fit: {error}" for segment, error in failures.items()]
    if is_repeated:
        warnings.append(REPEATED)
    return cm.Fit(converged=not failures, segments=fits, warnings=tuple(warnings))


def _is_repeated(expression: str, markets: Sequence[cm.Market]) -> bool:
    """Whether some facilities have a capacity in several segments, and each of those has the same in all."""
    sites = Sites.of(markets)
    capacities = [market.facility_scope().values_or_missing(expression) for market in markets]
    try:
        sites.common(markets, capacities, expression)
    except cm.InputError:
        return False
    given = [market.is_open & (capacity > 0) for market, capacity in zip(markets, capacities, strict=True)]
    return bool((sites.total(given) > 1).any())


def _fit_together(options: Capacity, markets: Sequence[cm.Market], is_repeated: bool = False) -> list[cm.Fit]:
    """The fit of each of the segments that share the capacity, from its last period."""
    sites = Sites.of(markets)
    ids = sites.ids
    capacity = stated_capacity(options.capacity, markets, sites)
    observed = sites.total([market.volumes for market in markets])
    if not np.isfinite(capacity).any():
        raise cm.InputError(f"capacity: '{options.capacity}' has no value for any open facility. Fill it in.")
    impossible = (capacity == 0) & (observed > 0)
    if impossible.any():
        raise cm.InputError(
            f"capacity is 0 at {cm.listing(ids[impossible])}, which admitted patients. Leave it blank if it is unknown."
        )

    demands = [_demand_of(options, market) for market in markets]
    predicted = []
    for demand, market in zip(demands, markets, strict=True):
        predicted.append(demand.volumes(demand.choices(market), np.zeros(len(market.is_open))))
    limited = np.isfinite(capacity) & (capacity > 0)
    places = np.where(limited, capacity, np.nan)
    occupancy = observed / places
    warnings = tuple(_warnings(ids[limited], occupancy[limited], (sites.total(predicted) / places)[limited]))
    notes = []
    unlimited = (sites.total([market.is_open for market in markets]) > 0) & np.isinf(capacity)
    if unlimited.any():
        notes.append(f"With no capacity given, {cm.listing(ids[unlimited])} can admit any number of patients.")
    diagnostics = {"full_facilities": (occupancy >= FULL).sum(), "median_occupancy": np.median(occupancy[limited])}

    shared_by = tuple(market.segment for market in markets) if len(markets) > 1 else ()
    fits = []
    for demand, market, position in zip(demands, markets, sites.positions, strict=True):
        response = Waiting(
            demand=demand,
            capacity=options.capacity,
            wait=options.wait,
            read=options.variables(),
            shared_by=shared_by,
            is_repeated=is_repeated,
        )
        rows = market.is_open & limited[position]
        fit = cm.Fit(
            converged=True,
            facilities=cm.facility_table("occupancy", market, rows, occupancy[position][rows]),
            diagnostics=diagnostics,
            warnings=warnings,
            notes=tuple(notes),
            response=response,
        )
        fits.append(fit)
    return fits


def _demand_of(options: Capacity, market: cm.Market) -> cm.Demand:
    """One segment's Demand, in which any `wait` must lower utility."""
    demand = options.demand.for_segment(market.segment).demand
    assert demand is not None
    if options.wait is not None and np.isnan(marginal_disutility(demand, demand.choices(market), options.wait)):
        where = f" for {market.segment}" if market.segment else ""
        raise cm.InputError(
            f"wait: a longer '{options.wait}' does not lower utility in this demand model{where}, so it cannot ration "
            "patients. Instrument it in `mean_utility`, or omit `wait`."
        )
    return demand


def _warnings(ids: np.ndarray, occupancy: np.ndarray, predicted: np.ndarray) -> Iterator[str]:
    """Warnings where observed occupancy exceeds 1, or differs from the Demand's prediction."""
    over = occupancy > _OVER_CAPACITY
    if over.any():
        yield (
            f"{cm.listing(ids[over])} admitted more than the capacity, by up to {occupancy.max() - 1:.0%}. The "
            "observed volume is used as the limit there. Check that `capacity` is in admissions per period."
        )
    misfit = np.abs(predicted - occupancy) > _OCCUPANCY_MISFIT
    if misfit.any():
        yield (
            f"The demand model misses the observed occupancy of {cm.listing(ids[misfit])} by over "
            f"{100 * _OCCUPANCY_MISFIT:.0f} percentage points, so it misstates spare capacity. Give it facility fixed "
            "effects."
        )
