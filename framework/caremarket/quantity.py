"""How to present a metric, or a quantity that an estimator gives for each facility."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from caremarket.registry import registry

if TYPE_CHECKING:
    from caremarket.estimation.estimator import Profile


@dataclass(frozen=True)
class Quantity:
    """What the report and the masking of small counts need to know about a number.

    List these in `Metric.quantities` and `Estimator.quantities`. An estimator's describe only its own models' numbers,
    and those of the models that build on them, so two estimators may use one name in two senses. A number without a
    description is shown under its name.

    Parameters
    ----------
    name
        The value of `metric` in a scenario's table, without any argument in brackets; of `quantity` in
        `Fit.facilities`; or the name of a diagnostic. With an argument, it describes that argument's number alone.
    label
        Plain words for a reader, such as "Price". An argument takes the place of `{}`.
    unit
        Such as "km" or "patients". A share from 0 to 1 has the unit "share", and is shown in per cent.
    better
        Which way is better for patients, if either is.
    headline
        Whether a scenario's brief shows its market-wide row, when that changes. For a diagnostic, whether
        `regression_table` shows it. For a facility's quantity, whether it is the one that `Fit.plot` shows.
    counts_patients
        Whether it is a number of patients, or reveals one. `suppress_below` masks those.
    pooled
        How a value for each facility becomes one for a group of them: their "sum", or their "mean" over patients.
        Segments are added up in the same way. Without it, a scenario's `by` and its totals leave the number out,
        unless its Measure is a ratio. A "count" of facilities is summed over a group, but has no total over segments,
        which would count a facility once for each.
    limits
        The least and the most that it can be. An interval is kept within them, and an estimate outside them is called
        impossible. By default a "share" lies between 0 and 1, and any other unit has no limits.

    Examples
    --------
    >>> Quantity("extra_wait", "Extra wait", unit="days", better="lower", headline=True).label
    'Extra wait'
    """

    name: str
    label: str
    unit: str = ""
    better: Literal["higher", "lower"] | None = None
    headline: bool = False
    counts_patients: bool = False
    pooled: Literal["sum", "mean", "count"] | None = None
    limits: tuple[float, float] | None = None


def limits_of(quantity: Quantity) -> tuple[float, float]:
    """The declared limits, or else those of its unit."""
    if quantity.limits is not None:
        return quantity.limits
    return (0.0, 1.0) if quantity.unit == "share" else (-math.inf, math.inf)


Quantities = tuple[Quantity, ...]

STANDARD_DIAGNOSTICS = (
    Quantity("patients", "Patients", unit="patients", counts_patients=True),
    Quantity("observations", "Observations"),
    Quantity("log_likelihood", "Log likelihood", headline=True),
    Quantity("dispersion_between_areas", "Dispersion between areas", headline=True),
    Quantity("first_stage_f", "First-stage F", headline=True),
    Quantity("overidentification_p", "Overidentification p", headline=True),
)
"""Those that mean the same under every estimator, so that none need declare them."""


def metric_quantity(name: str, model: Profile | None) -> Quantity:
    """The description of a scenario's metric under a model, such as "elasticity(wait)"."""
    return _find(name, [*_of_metrics(), *_of_estimators(model)])


def fit_quantity(name: str, model: Profile | None) -> Quantity:
    """The description of one of a model's diagnostics, or of a quantity that it estimates for each facility."""
    return _find(name, [*_of_estimators(model), STANDARD_DIAGNOSTICS, *_of_metrics()])


def _of_metrics() -> list[Quantities]:
    return [metric.quantities for metric in registry().items("metrics").values()]


def _of_estimators(model: Profile | None) -> list[Quantities]:
    """Those of the model's own estimator, and then those of the models on which it builds."""
    if model is None:
        return []
    known = registry().items("estimators")
    return [known[name].quantities for name in (model.estimator, *model.built_on) if name in known]


def _declared(name: str, quantities: Quantities) -> Quantity | None:
    """An owner's description of the name with its argument, or else of the name alone."""
    by_name = {quantity.name: quantity for quantity in reversed(quantities)}
    return by_name.get(name) or by_name.get(name.partition("(")[0])


def _find(name: str, owners: list[Quantities]) -> Quantity:
    for owner in owners:
        if quantity := _declared(name, owner):
            return quantity

    # A model may pass on another estimator's numbers without declaring them. Their description serves, unless the
    # name has several meanings. A count stays a count even then, so that it is masked.
    others = [_declared(name, estimator.quantities) for estimator in registry().items("estimators").values()]
    meanings = list(dict.fromkeys(filter(None, others)))
    if len(meanings) == 1:
        return meanings[0]
    stem = name.partition("(")[0]
    is_count = any(quantity.counts_patients for quantity in meanings)
    return Quantity(stem, stem.replace("_", " ").capitalize(), counts_patients=is_count)
