"""Metrics of where patients go and what they get."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from caremarket.counterfactual.measure import Measure
from caremarket.counterfactual.state import Contrast, State
from caremarket.errors import CannotAnswer, InputError, listing
from caremarket.estimation.quality import Quality
from caremarket.market.choices import Choices
from caremarket.numerics.ragged import spans

_MOST_CROSS = 200  # facilities; beyond that, only the larger cross elasticities are listed


def volume(contrast: Contrast) -> Iterator[Measure]:
    """Volumes, shares of those treated, and the patients at no facility."""
    before, after = contrast.before, contrast.after
    totals = before.volumes.sum(), after.volumes.sum()
    yield Measure.by_facility("volume", contrast, before.volumes, after.volumes, 0.0)
    yield Measure.total("volume", *totals)
    yield Measure.by_facility("share", contrast, before.volumes / totals[0], after.volumes / (totals[1] or np.nan), 0.0)
    if before.demand.outside:
        yield Measure.total("outside", before.unserved, after.unserved)
    yield Measure.total("stranded", *(0.0 if state.demand.outside else state.unserved for state in (before, after)))


def _mean(state: State, variable: str) -> float:
    try:
        return float(
            state.choices.volumes(state.probability * state.values(variable)).sum() / (state.volumes.sum() or np.nan)
        )
    except InputError as error:
        raise CannotAnswer(str(error).rstrip(".")) from None


def mean_distance(contrast: Contrast) -> Iterator[Measure]:
    """The mean trip of those treated."""
    if contrast.before.market.has_distances:
        yield Measure.total("mean_distance", _mean(contrast.before, "distance"), _mean(contrast.after, "distance"))


def mean(contrast: Contrast, variable: str) -> Iterator[Measure]:
    """The mean of a trait of the facilities that patients use."""
    if contrast.before.market.level(variable) == "row" or any(
        contrast.before.market.table_of(name) == "patients"
        for name in contrast.before.market.expand([variable])
        - contrast.before.market.expand(contrast.before.demand.variables())
    ):
        raise CannotAnswer(f"'{variable}' describes patients, and the metric takes a trait of facilities or pairs")
    yield Measure.total(f"mean({variable})", _mean(contrast.before, variable), _mean(contrast.after, variable))


def _require_slope(state: State, variable: str) -> None:
    if variable not in state.demand.responds_to(state.market):
        raise CannotAnswer(f"it cannot follow a change in '{variable}'")
    if state.market.level(variable) == "row" or state.choices.evaluate(f"`{variable}`").is_text:
        raise CannotAnswer(f"'{variable}' is not a number that differs between facilities")


def marginal_surplus(state: State, variable: str) -> float:
    """The surplus that a treated patient gains, on average, from one more unit of a variable at every facility."""
    _require_slope(state, variable)
    up, down, width = state.choices.nudged(variable, relative=False)
    high, low = (State(state.demand, moved, state.shift, state.presence).prediction.surplus for moved in (up, down))
    served = np.isfinite(high) & np.isfinite(low)
    if np.array_equal(high, low):
        raise CannotAnswer(f"'{variable}' enters it only in steps, so there is no derivative")
    return float(state.choices.weight[served] @ (high[served] - low[served]) / width / state.volumes.sum())


def surplus(contrast: Contrast) -> Iterator[Measure]:
    """The change in patients' surplus, in utility and in km of travel. Its level has no meaning, so the baseline is
    0."""
    before, after = contrast.before.prediction.surplus, contrast.after.prediction.surplus
    served, weight = np.isfinite(before) & np.isfinite(after), contrast.before.choices.weight
    if lost := weight[np.isfinite(before) & ~served].sum():
        contrast.notes.append(
            f"{lost:,.0f} patients are stranded. Their loss has no finite size, and surplus leaves it out."
        )
    change = float(weight[served] @ (after[served] - before[served]))
    yield Measure.total("surplus", 0.0, change)
    if contrast.before.market.has_distances and not change:
        yield from [Measure.total("surplus_km", 0.0, 0.0)] * (
            "distance" in contrast.before.demand.responds_to(contrast.before.market)
        )
    elif contrast.before.market.has_distances:
        try:
            cost = -marginal_surplus(contrast.before, "distance")
        except CannotAnswer:
            cost = 0.0
        if not cost > 0:
            raise CannotAnswer("it has no cost of distance, so surplus is not given in km")
        yield Measure.total("surplus_km", 0.0, change / cost)


def elasticities(state: State, variable: str) -> np.ndarray:
    """Element [k, j] is the elasticity of k's volume to j's variable; NaN for a facility without patients."""
    _require_slope(state, variable)
    if state.presence is not None:
        raise CannotAnswer("who operates is uncertain under it; its Demand gives the elasticities")
    slopes = state.demand.sensitivity(state.choices, state.shift, variable, relative=True)
    if not slopes.any():
        raise CannotAnswer(f"'{variable}' enters it only in steps, so there is no derivative")
    volumes = np.where(state.volumes > 0, state.volumes, np.nan)
    return slopes / volumes[:, None] + 0 * volumes


def mean_own(state: State, matrix: np.ndarray) -> float:
    return float(np.nansum(np.diag(matrix) * state.volumes) / state.volumes.sum())


def elasticity(contrast: Contrast, variable: str) -> Iterator[Measure]:
    """Own elasticities before and after, their mean over patients, and the cross elasticities before."""
    states = contrast.before, contrast.after
    before = elasticities(states[0], variable)
    after = before if states[1] is states[0] else elasticities(states[1], variable)
    yield Measure.by_facility(f"elasticity({variable})", contrast, np.diag(before), np.diag(after))
    yield Measure.total(f"elasticity({variable})", mean_own(states[0], before), mean_own(states[1], after))
    if ("cross", variable) not in contrast.cache:
        floor = 1e-3 if len(before) > _MOST_CROSS else -1.0
        contrast.cache["cross", variable] = np.nonzero(np.abs(before.T) > floor)
        if floor > 0:
            contrast.notes.append(f"Cross elasticities under {floor} in size are not listed.")
    source, target = contrast.cache["cross", variable]
    ids = states[0].market.facility_ids
    yield Measure(
        "elasticities", {"variable": variable, "source": ids[source], "target": ids[target]}, before[target, source]
    )


def _risk(quality: Quality, state: State, cache: dict) -> np.ndarray:
    """For each pair, the mean risk of its row's admitted patients; for a row with none, that of all who are in
    reach."""
    coarse, key = state.choices, ("risk", quality.variables(), state.demand.variables(), id(state.choices))
    if key not in cache:
        fine = coarse.market.choices(quality.variables() | state.demand.variables())
        parent = np.zeros(fine.n_rows, dtype=np.int64)
        parent[fine.members[fine.members >= 0]] = coarse.members[fine.members >= 0]
        links = fine, spans(coarse.offsets[parent], np.diff(fine.offsets)), coarse
        if state.equilibrium is not None:
            return _averaged(quality, *links)  # a Response's market differs from draw to draw
        cache[key] = links
    return _averaged(quality, *cache[key])


def _averaged(quality: Quality, fine: Choices, target: np.ndarray, coarse: Choices) -> np.ndarray:
    risk, weight = quality.risk(fine), fine.spread(fine.weight)
    with np.errstate(invalid="ignore"):
        overall = fine.volumes(risk) / fine.volumes(np.ones(fine.size))
        total = np.bincount(target, weight, coarse.size)
        return np.where(total > 0, np.bincount(target, weight * risk, coarse.size) / total, overall[coarse.facility])


def adverse_outcomes(contrast: Contrast) -> Iterator[Measure]:
    """The expected adverse outcomes of those treated, under each Quality model."""
    for name, quality in contrast.qualities.items():
        totals, unknown = [], set()
        for state in (contrast.before, contrast.after):
            risk = _risk(quality, state, contrast.cache)
            blind = state.choices.volumes(state.probability * np.isnan(risk)) > 0
            if (blind & state.market.is_new).any():
                contrast.notes.append(
                    f"No adverse outcomes under {name}: it has no quality for "
                    f"{listing(state.market.facility_ids[blind])}."
                )
                break
            unknown |= set(state.market.facility_ids[blind])
            known = state.choices.volumes(state.probability * ~np.isnan(risk)).sum()
            outcomes = state.choices.volumes(state.probability * np.nan_to_num(risk)).sum()
            totals.append(outcomes * state.volumes.sum() / known if known else 0.0)
        else:
            if unknown:
                contrast.notes.append(
                    f"{name} has no quality for {listing(sorted(unknown))}; their patients get the mean risk."
                )
            if contrast.before.unserved or contrast.after.unserved:
                contrast.notes.append("Adverse outcomes count only patients who are treated at a facility.")
            yield Measure.total(f"adverse_outcomes({name})", *totals)
