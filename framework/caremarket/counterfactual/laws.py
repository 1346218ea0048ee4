"""What is true of every right answer, checked on every run. A broken law is a warning on the numbers concerned.

- A Demand conserves patients, and its consumer surplus rises with a facility's utility at the rate of its probability.
- Groups and facilities add up to their total, and a diversion ratio is a share.
- A number lies in the range that its quantity can take, and so does its interval, which holds the estimate.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from caremarket.counterfactual.answer import Answer, Measured
from caremarket.counterfactual.caveat import Caveat
from caremarket.counterfactual.intervals import interval
from caremarket.counterfactual.measuring import Key
from caremarket.counterfactual.metrics.sums import Ratio, Sums
from caremarket.counterfactual.states import logit_claim
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.state import State
from caremarket.errors import CaremarketError
from caremarket.estimation.estimator import Profile
from caremarket.quantity import Quantity, limits_of, metric_quantity

_ROUNDING = 1e-6
_LOST = 1e-4  # of the patients
_STEP = 0.05  # in utility; a simulated probability is too rough for a finer one
_SLOPE_TOLERANCE = 0.05
_REST_ON_SURPLUS = ("surplus", "wtp", "weighted_wtp", "responses")
_DIVERSION = Quantity("diversion", "Diversion", "share")

_LATENT_DRAWS = Caveat(
    "Some intervals are widened to hold their estimates. The draws also vary terms that the data pin down poorly, such "
    "as each area's own tastes, and the estimates hold those fixed.",
    is_warning=False,
)
_OFF_CENTRE = Caveat(
    "Some estimates lie outside the range of the parameter draws, so the draws are not centred on the model. Their "
    "intervals are widened to hold them, and may not have 95% coverage."
)


def of_the_demand(answer: Answer, contrast: Contrast) -> Answer:
    """The answer, with a caveat on whatever rests on a Demand that breaks a law."""
    measured, warnings = dict(answer.measured), list(answer.warnings)
    before = contrast.before._settled
    name = type(before.demand).__name__
    if logit_claim.is_made(before):
        if logit_claim.holds(before):
            return answer
        warnings.append(f"{name} gives logit utilities but does not predict as that logit, so they are not used.")
    if any(map(_loses_patients, dict.fromkeys([before, contrast.after._settled]))):
        caveat = Caveat(f"{name} has no outside option, but some patients' probabilities add up to less than 1.")
        measured = {key: one.flagged(caveat) for key, one in measured.items()}
    if not surplus_has_its_slope(before):
        caveat = Caveat(
            f"The consumer surplus of {name} does not rise with a facility's utility at the rate of its probability, "
            "as it must. Surplus, willingness to pay and prices may be wrong."
        )
        for key, one in measured.items():
            if key[0].partition("(")[0] in _REST_ON_SURPLUS:
                measured[key] = one.flagged(caveat)
    return replace(answer, measured=measured, warnings=warnings)


def _loses_patients(state: State) -> bool:
    demand = state.demand
    if demand.outside or demand.admissions_vary or state.presence is not None or state.prediction.solution is not None:
        return False
    has_an_option = np.isfinite(state.prediction.surplus)
    weight = state.choices.weight
    return bool(weight @ (state._not_admitted * has_an_option) > _LOST * weight.sum())


def surplus_has_its_slope(state: State) -> bool:
    """By a central difference at the largest facility. An equilibrium among patients is not held to it."""
    if state.presence is not None or state.prediction.solution is not None or not state.volumes.any():
        return True
    largest = np.argmax(state.volumes)
    step = _STEP * (np.arange(len(state.shift)) == largest)
    try:
        up, down = (replace(state, shift=state.shift + sign * step).prediction.surplus for sign in (1, -1))
    except CaremarketError:
        return True  # it takes no shifts, and the metrics that need them say so
    rise = np.subtract(up, down, out=np.zeros(len(up)), where=np.isfinite(up) & np.isfinite(down))
    slope = state.choices.weight @ rise / (2 * _STEP)
    return bool(abs(slope / state.volumes[largest] - 1) < _SLOPE_TOLERANCE)


def of_the_numbers(answer: Answer, profile: Profile | None, has_latent_draws: bool = False) -> Answer:
    """The answer with its intervals, and with a caveat on each number that breaks a law."""
    quantities: dict[str | None, Quantity | None] = {None: None}
    for one in answer.measured.values():
        if (metric := one.point.metric) not in quantities:
            assert metric is not None
            quantities[metric] = metric_quantity(metric, profile)

    measured = dict(answer.measured)
    for key, caveat in (*_not_adding_up(measured, quantities), *_repeated(measured)):
        measured[key] = measured[key].flagged(caveat)
    for key, one in measured.items():
        is_diversion = one.point.has_common_base and one.point.before is None
        quantity = _DIVERSION if is_diversion else quantities[one.point.metric]
        measured[key] = _with_interval(_within_limits(one, quantity), quantity, has_latent_draws)
    return replace(answer, measured=measured)


def _is_market_wide(sums: Sums) -> bool:
    facility = sums.keys.get("facility")
    return sums.table == "scenarios" and isinstance(facility, str) and not facility


def _not_adding_up(
    measured: dict[Key, Measured], quantities: dict[str | None, Quantity | None]
) -> Iterator[tuple[Key, Caveat]]:
    points = {key: one.point for key, one in measured.items() if one.point.adds and one.point.metric}
    totals = {sums.metric: key for key, sums in points.items() if _is_market_wide(sums)}
    for key, parts in points.items():
        if parts.metric not in totals or _is_market_wide(parts) or parts.repeats_peers:
            continue
        quantity = quantities[parts.metric]
        assert quantity is not None
        is_by_facility = parts.table == "scenarios" and quantity.pooled == "sum"
        if not (is_by_facility or parts.table == "groups" or parts.only_for_totals):
            continue
        total = points[totals[parts.metric]]
        if not (_add_up(parts.after, total.after) and _add_up(parts.before, total.before)):
            caveat = Caveat(f"The parts of “{parts.metric}” do not add up to its total, so one of them is wrong.")
            yield from ((key, caveat), (totals[parts.metric], caveat))


def _add_up(parts: Ratio | None, total: Ratio | None) -> bool:
    """Means with other weights than the total's are not held to it."""
    if parts is None or total is None or (parts.base is None) != (total.base is None):
        return True
    if parts.base is not None and total.base is not None and not _has_sum(parts.base, total.base):
        return True
    return _has_sum(parts.top, total.top)


def _has_sum(parts: np.ndarray, total: np.ndarray) -> bool:
    if not np.isfinite(total).all():
        return True
    return bool(abs(np.nansum(parts) - total.sum()) <= _ROUNDING * (np.nansum(np.abs(parts)) + 1))


def _repeated(measured: dict[Key, Measured]) -> Iterator[tuple[Key, Caveat]]:
    """The market-wide rows that share a name."""
    by_metric: dict[str | None, list[Key]] = {}
    for key, one in measured.items():
        if one.point.metric and _is_market_wide(one.point):
            by_metric.setdefault(one.point.metric, []).append(key)
    for metric, keys in by_metric.items():
        if len(keys) > 1:
            caveat = Caveat(f"Several rows are named “{metric}”. Ask for their metrics in separate scenarios.")
            yield from ((key, caveat) for key in keys)


def _within_limits(one: Measured, quantity: Quantity | None) -> Measured:
    if quantity is None:
        return one
    least, most = limits_of(quantity)
    if np.isinf(least) and np.isinf(most):
        return one
    outside = np.zeros(one.point.size, dtype=bool)
    for numbers in one.point.numbers():
        if numbers is not None:
            slack = _ROUNDING * np.maximum(np.abs(numbers[0]), 1)
            outside |= (numbers[0] < least - slack) | (numbers[0] > most + slack)
    if not outside.any():
        return one
    limits = f"between {least:g} and {most:g}"
    if np.isinf(least) or np.isinf(most):
        limits = f"at least {least:g}" if np.isinf(most) else f"at most {most:g}"
    label = quantity.label.format("…")
    text = f"A value of “{label}” is impossible: it must be {limits}. The model does not hold there."
    return one.flagged(Caveat(text), outside)


def _range_of_change(one: Measured, quantity: Quantity) -> tuple[np.ndarray | float, np.ndarray | float]:
    """Where a baseline is uncertain too, only the width of the quantity's range limits the change."""
    least, most = limits_of(quantity)
    baseline, _ = one.point.numbers()
    if baseline is None or one.drawn is None or (np.isinf(least) and np.isinf(most)):
        return least, most
    is_fixed = np.all(one.drawn.numbers()[0] == baseline, axis=0)
    return np.where(is_fixed, least - baseline[0], least - most), np.where(is_fixed, most - baseline[0], most - least)


def _with_interval(one: Measured, quantity: Quantity | None, has_latent_draws: bool) -> Measured:
    change = one.change
    lower, upper = interval(change, one.samples(), one.recentre)
    if one.drawn is None:
        return replace(one, ends=(lower, upper))
    with np.errstate(invalid="ignore"):
        # A gap that is small beside the number's own level is the solvers' rounding, as where nobody waits.
        level = np.nan_to_num(np.abs(one.point.numbers()[1][0])) + np.abs(change)
        outside = np.maximum(lower - change, change - upper) > _ROUNDING * (level + 1)
    if outside.any():
        one = one.flagged(_LATENT_DRAWS if has_latent_draws else _OFF_CENTRE, outside)
    if quantity is not None:
        least, most = _range_of_change(one, quantity)
        lower, upper = np.maximum(lower, least), np.minimum(upper, most)
    return replace(one, ends=(np.minimum(lower, change), np.maximum(upper, change)))
