"""The effects of a scenario on patients under competition in utility.

Business stealing is the change in volume at unchanged admission rates, and market expansion is the rest. The travel
compression factor x is an equivalent variation in distance: surplus(after, distance) = surplus(before, (1-x) distance).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import interpolate, optimize

import caremarket as cm
from caremarket.numerics import Memo

_COMPRESSED: Memo[cm.Choices] = Memo()
_LOG_SCALE_AT_ESTIMATES: Memo[float] = Memo()
# Values of ln(1 - x): the range that is searched, and the knots of each area's spline.
_LOG_SCALES = np.array([-6, -4, -3, -2.2, -1.6, -1.1, -0.7, -0.4, -0.2, -0.07, 0, 0.07, 0.2, 0.4, 0.7, 1.1, 1.6, 2.2])
# A draw's root is interpolated between points on either side of the estimate's: this far, relatively and at least.
_NODE_SPACING = 0.2
_LEAST_NODE_SPACING = 0.01
_BISECTIONS = 40  # of one piece of a spline, which gives 12 digits


def stealing_and_expansion(contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """Business stealing and market expansion. The market's total of the first is the sum of the gains."""
    before, after = contrast.before, contrast.after
    # Each row's admission rate, before and after.
    old = before.choices.sum_rows(before.probability)
    new = after.choices.sum_rows(after.probability)
    ratio = np.divide(old, new, out=np.zeros(len(new)), where=new > 0)
    stolen = after.choices.volumes(after.probability * after.choices.spread(ratio))
    stolen -= contrast.pad(before.choices.volumes(before.probability * before.choices.spread(new > 0)))
    grown = after.volumes - contrast.pad(before.volumes) - stolen
    zero = np.zeros(len(before.volumes))
    for name, values, total in (
        ("business_stealing", stolen, np.maximum(stolen, 0).sum()),
        ("market_expansion", grown, grown.sum()),
    ):
        yield cm.Measure.by_facility(name, contrast, zero, values, 0.0)
        yield cm.Measure.total(name, 0.0, total)


def nonstrategic_metrics(contrast: cm.Contrast, shift: np.ndarray, shown: np.ndarray) -> Iterator[cm.Measure]:
    """Volumes and utilities when each owner responds to its rivals' baseline utilities."""
    before = contrast.before.volumes
    volumes = cm.State(contrast.after.demand, contrast.after.choices, shift).volumes
    yield cm.Measure.by_facility("volume_nonstrategic", contrast, before, volumes, 0.0)
    yield cm.Measure.total("volume_nonstrategic", before.sum(), volumes.sum())
    yield cm.Measure.by_facility("offered_utility_nonstrategic", contrast, np.where(before > 0, 0.0, np.nan), shown)


def _surplus_gap(contrast: cm.Contrast, log_scale: float, keep: bool = False) -> np.ndarray:
    """Each row's baseline consumer surplus at scaled distances, less its surplus after; 0 for an empty choice set."""
    before = contrast.before
    choices = _COMPRESSED.peek(before.choices, log_scale)
    if choices is None:
        choices = before.choices.on(before.market.with_adjusted("distance", scale=np.exp(log_scale)))
    if keep:  # every draw asks for the same three scales
        _COMPRESSED.keep(before.choices, choices, log_scale)
    scaled = cm.State(before.demand, choices, before.shift).prediction.surplus
    after = contrast.after.prediction.surplus
    served = np.isfinite(scaled) & np.isfinite(after)
    return np.subtract(scaled, after, out=np.zeros(len(after)), where=served)


def _uses_distance(contrast: cm.Contrast) -> bool:
    market = contrast.before.market
    return market.has_distances and "distance" in market.expand(contrast.before.demand.variables())


def travel_compression(contrast: cm.Contrast, drawn: bool) -> Iterator[cm.Measure]:
    """The one compression factor that gives the same total consumer surplus as the scenario."""
    if not _uses_distance(contrast):
        contrast.notes.append("The demand model has no travel distance, so there is no travel compression factor.")
        return
    if drawn:
        log_scale = _interpolated_log_scale(contrast)
    else:
        log_scale = _exact_log_scale(contrast)
        _LOG_SCALE_AT_ESTIMATES.keep(contrast, log_scale)
    if np.isfinite(log_scale):
        yield _noting_the_stranded(cm.Measure.total("travel_compression", 0.0, 1 - np.exp(log_scale)), contrast)


def _noting_the_stranded(factor: cm.Measure, contrast: cm.Contrast) -> cm.Measure:
    """A compression factor, with a caveat if it leaves out patients whose loss no distance can match."""
    before, after = contrast.before, contrast.after
    stranded = np.isfinite(before.prediction.surplus) & ~np.isfinite(after.prediction.surplus)
    if not stranded.any():
        return factor
    text = (
        f"{cm.patient_count(before.choices.weight[stranded].sum())} patients lose every option. The travel compression "
        "factor leaves them out, so it understates the loss."
    )
    return factor.with_caveat(cm.Caveat(text, bound="at most"))


def _total_gap(contrast: cm.Contrast, log_scale: float, keep: bool = False) -> float:
    return float(contrast.before.choices.weight @ _surplus_gap(contrast, log_scale, keep))


def _exact_log_scale(contrast: cm.Contrast) -> float:
    """The root ln(1 - x) at the estimates; NaN if there is none in the range searched."""
    if np.array_equal(contrast.before.prediction.surplus, contrast.after.prediction.surplus):
        return 0.0
    low, high = _LOG_SCALES[[0, -1]]
    if _total_gap(contrast, low) > 0 > _total_gap(contrast, high):
        return optimize.brentq(lambda log_scale: _total_gap(contrast, log_scale), low, high, xtol=1e-10)
    contrast.notes.append("No change in travel distances changes consumer surplus as much as the scenario does.")
    return np.nan


def _interpolated_log_scale(contrast: cm.Contrast) -> float:
    """The root at a draw, from a quadratic through three points around the root at the estimates."""
    at_estimates = _LOG_SCALE_AT_ESTIMATES.peek(contrast)
    if at_estimates is None:
        return np.nan
    if not np.isfinite(at_estimates) or at_estimates == 0:
        return at_estimates
    spacing = max(_NODE_SPACING * abs(at_estimates), _LEAST_NODE_SPACING)
    nodes = at_estimates + np.array([-1, 0, 1]) * spacing
    gaps = [_total_gap(contrast, node, keep=True) for node in nodes]
    roots = np.roots(np.polyfit(np.exp(nodes), gaps, 2)).real
    nearest = roots[np.argmin(np.abs(roots - np.exp(at_estimates)))]
    return np.log(max(nearest, 1e-12))


def compression_by_area(contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """Each area's own factor, from a spline through a grid of scales, and their median."""
    if not _uses_distance(contrast):
        return
    choices = contrast.before.choices
    gaps = np.array(
        [np.bincount(choices.area, choices.weight * _surplus_gap(contrast, scale)) for scale in _LOG_SCALES]
    )
    areas = np.flatnonzero(np.bincount(choices.area, choices.sum_rows(contrast.before.probability)) > 0)
    gaps = gaps[:, areas]
    # In each area, take the piece of the spline nearest to no change on which the gap crosses zero, and bisect it.
    crossing = (gaps[:-1] >= 0) & (gaps[1:] < 0)
    piece = np.argmin(np.where(crossing, np.abs(_LOG_SCALES[:-1, None]), np.inf), axis=0)
    cubic = interpolate.CubicSpline(_LOG_SCALES, gaps).c[:, piece, np.arange(len(areas))]
    low = np.zeros(len(areas))
    width = np.diff(_LOG_SCALES)[piece]
    for _ in range(_BISECTIONS):
        width = width / 2
        low = np.where(np.polyval(cubic, low + width) > 0, low + width, low)
    factor = np.where(crossing.any(axis=0), 1 - np.exp(_LOG_SCALES[piece] + low), np.nan)
    known = np.isfinite(factor)
    if not known.all():
        contrast.notes.append(
            f"In {(~known).sum():,} area(s), no change in travel distances is worth as much as the scenario."
        )
    names = contrast.before.market.areas["area"].to_numpy(object)[areas[known]]
    by_area = cm.Measure("areas", {"metric": "travel_compression", "area": names}, factor[known], np.zeros(known.sum()))
    yield _noting_the_stranded(by_area, contrast)
    with np.errstate(invalid="ignore"):  # an area beyond the grid still counts, on its side of the median
        beyond_grid = np.where(gaps[0] < 0, np.inf, -np.inf)
        median = np.median(np.where(known, factor, beyond_grid))
    if np.isfinite(median):
        yield _noting_the_stranded(cm.Measure.total("travel_compression_median", 0.0, median), contrast)
