"""Between a plugin's Measure, which has one draw's numbers, and the Sums that the engine adds up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.metric import Measure
from caremarket.counterfactual.metrics.sums import Ratio, Sums
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.draws import Contrasts
from caremarket.errors import EstimationError
from caremarket.numerics.memo import Memo
from caremarket.quantity import Quantity, metric_quantity

_QUANTITIES: Memo[Quantity] = Memo()


def quantity_of(metric: str, contrast: Contrast) -> Quantity:
    """What a metric means under the contrast's model."""
    return _QUANTITIES.get(contrast, lambda: metric_quantity(metric, contrast._setting.profile), metric)


def over_patients(
    metric: str, contrast: Contrast, baseline: np.ndarray, value: np.ndarray, mean: bool
) -> list[Measure]:
    """`Measure.over_patients`."""
    contrasts = Contrasts([contrast])
    before = tally.over_admitted(contrasts.before, np.broadcast_to(baseline, (1, contrasts.before.choices.size)), mean)
    after = tally.over_admitted(contrasts.after, np.broadcast_to(value, (1, contrasts.after.choices.size)), mean)
    measures = []
    for sums in tally.tallied(metric, contrasts, before, after):
        assert sums.before is not None
        old, new = sums.before, sums.after
        bases = None if old.base is None or new.base is None else (old.base[0], new.base[0])
        measures.append(Measure(sums.table, sums.keys, new.divided()[0], old.divided()[0], bases, _adds=True))
    contrasts.release()
    return measures


def as_sums(measure: Measure | Sums, contrast: Contrast) -> Sums:
    """Raises an EstimationError if what a metric yielded is malformed."""
    if isinstance(measure, Sums):
        return measure
    if not isinstance(measure, Measure):
        raise EstimationError(f"it yielded a {type(measure).__name__}, and not a Measure")
    if measure._level is not None:
        level = as_sums(replace(measure._level, _caveats=measure._caveats), contrast)
        return replace(level, table=measure.table, keys=measure.keys, in_percent=True)

    value = np.atleast_1d(np.asarray(measure.value, dtype=float))
    baseline = None if measure.baseline is None else np.atleast_1d(np.asarray(measure.baseline, dtype=float))
    for column in (value, baseline, *measure.keys.values()):
        if column is not None and not isinstance(column, str) and np.shape(column) not in ((), (len(value),)):
            raise EstimationError("its Measure has columns of different lengths")
    if baseline is None:
        return Sums(measure.table, measure.keys, Ratio(value[None]), adds=False).flagged(*measure._caveats)

    bases, adds = measure._bases, measure._adds
    metric = measure.keys.get("metric")
    pooled = None
    if not adds and isinstance(metric, str):
        pooled = quantity_of(metric, contrast).pooled
        bases = _admissions(measure, contrast) if pooled == "mean" else None
        adds = pooled in ("sum", "count") or bases is not None
    if bases is None:
        sums = Sums(measure.table, measure.keys, Ratio(value[None]), Ratio(baseline[None]), adds)
    else:
        sums = Sums(measure.table, measure.keys, Ratio.of_means(value, bases[1]), Ratio.of_means(baseline, bases[0]))
    return replace(sums, counts_facilities=pooled == "count").flagged(*measure._caveats)


def is_by_facility(table: str, keys: Mapping[str, Any], contrast: Contrast) -> bool:
    """Whether these are the table and the keys of `Measure.by_facility`."""
    facilities = np.asarray(keys.get("facility"), dtype=object)
    if table != "scenarios" or facilities.shape != contrast.listed.shape:
        return False
    return np.array_equal(facilities, contrast.after.market.facility_ids[contrast.listed])


def _admissions(measure: Measure, contrast: Contrast) -> tuple[np.ndarray, np.ndarray] | None:
    """The admissions behind each row of the market or of its facilities, before and after; None for other rows."""
    before, after = contrast.pad(contrast.before.volumes), contrast.after.volumes
    if is_by_facility(measure.table, measure.keys, contrast):
        return before[contrast.listed], after[contrast.listed]
    facility = measure.keys.get("facility")
    if measure.table == "scenarios" and isinstance(facility, str) and not facility:
        return before.sum(keepdims=True), after.sum(keepdims=True)
    return None
