"""The core's metrics, and how to present the numbers that each yields."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from caremarket.counterfactual.metrics.metric import Measure, Metric
from caremarket.quantity import Quantity

if TYPE_CHECKING:
    from caremarket.counterfactual.metrics.sums import Sums
    from caremarket.counterfactual.states.contrast import Contrast
    from caremarket.counterfactual.states.draws import Contrasts

_COUNT: dict[str, Any] = {"counts_patients": True, "limits": (0, math.inf)}

_QUANTITIES = {
    "volume": (
        Quantity("volume", "Admissions", "patients", pooled="sum", **_COUNT),
        Quantity("share", "Market share", "share", counts_patients=True, pooled="sum"),
        Quantity("outside", "People not admitted", "patients", **_COUNT),
        Quantity("admissions_lost", "Admissions lost", "patients", "lower", headline=True, counts_patients=True),
        Quantity("stranded", "Patients left with no option", "patients", "lower", headline=True, **_COUNT),
    ),
    "mean_distance": (Quantity("mean_distance", "Mean travel distance", "km", "lower", headline=True),),
    "surplus": (
        Quantity("surplus", "Consumer surplus", "utility", "higher"),
        Quantity("surplus_km", "Consumer surplus, as travel distance", "km", "higher"),
    ),
    "adverse_outcomes": (
        Quantity(
            "adverse_outcomes", "Adverse outcomes of all admitted patients, by “{}”", "events", "lower", False, True
        ),
        Quantity("reallocation_outcomes", "Adverse outcomes, with quality from “{}”", "events", "lower", True, True),
    ),
    "displaced": (
        Quantity("displaced", "Patients displaced", "patients", "lower", headline=True, **_COUNT),
        Quantity("displaced_untreated", "Displaced and not admitted", "patients", "lower", True, **_COUNT),
        Quantity("displaced_distance", "Travel distance of the displaced", "km", "lower", headline=True),
    ),
    "hhi": (Quantity("hhi", "HHI, mean over patients' areas", "points", "lower", limits=(0, 10_000)),),
    "loci": (Quantity("loci", "Logit competition index", "", "higher"),),
    "wtp": (
        Quantity("wtp", "Willingness to pay for the parties", "utility", "lower"),
        Quantity("wtp_percent", "Willingness to pay for the parties", "%", "lower", headline=True),
    ),
    "weighted_wtp": (
        Quantity("weighted_wtp", "Willingness to pay, weighted by {}", "utility", "lower"),
        Quantity("weighted_wtp_percent", "Willingness to pay, weighted by {}", "%", "lower"),
    ),
    "diversion": (Quantity("diversion", "Diversion", "share"),),
    "mean": (Quantity("mean", "Mean {} of the facility used"),),
    "elasticity": (Quantity("elasticity", "Own elasticity to {}", pooled="mean"),),
    "marginal_effect": (
        Quantity("marginal_effect", "Average marginal effect of {}"),
        Quantity("marginal_patients", "Patients from one more unit of {}", "patients", pooled="sum"),
        Quantity("semi_elasticity", "Own semi-elasticity to {}", pooled="mean"),
    ),
    "beyond": (
        Quantity("beyond", "Patients who travel over {} km", "share", "lower", headline=True),
        Quantity("no_facility_within", "Residents with no facility within {} km", "share", "lower", headline=True),
    ),
}


def _volume(contrasts: Contrasts) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.volumes import volume

    return volume(contrasts)


def _mean_distance(contrasts: Contrasts) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.means import mean_distance

    return mean_distance(contrasts)


def _surplus(contrasts: Contrasts) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.surplus import surplus

    return surplus(contrasts)


def _adverse_outcomes(contrasts: Contrasts) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.outcomes import adverse_outcomes

    return adverse_outcomes(contrasts)


def _displaced(contrasts: Contrasts) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.diversion import displaced

    return displaced(contrasts)


def _hhi(contrasts: Contrasts) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.concentration import hhi

    return hhi(contrasts)


def _loci(contrasts: Contrasts) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.concentration import loci

    return loci(contrasts)


def _wtp(contrasts: Contrasts) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.willingness_to_pay import wtp

    return wtp(contrasts)


def _diversion(contrasts: Contrasts) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.diversion import diversion

    return diversion(contrasts)


def _mean(contrasts: Contrasts, argument: str) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.means import mean

    return mean(contrasts, argument)


def _elasticity(contrast: Contrast, argument: str) -> Iterable[Measure | Sums]:
    from caremarket.counterfactual.metrics.elasticities import elasticity

    return elasticity(contrast, argument)


def _marginal_effect(contrast: Contrast, argument: str) -> Iterable[Measure | Sums]:
    from caremarket.counterfactual.metrics.elasticities import marginal_effect

    return marginal_effect(contrast, argument)


def _beyond(contrasts: Contrasts, argument: str) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.access import beyond

    return beyond(contrasts, argument)


def _weighted_wtp(contrasts: Contrasts, argument: str) -> Iterable[Sums]:
    from caremarket.counterfactual.metrics.willingness_to_pay import wtp

    return wtp(contrasts, argument)


def _metric(name: str, measure: Callable[..., Any], takes: Any = None, **flags: Any) -> Metric:
    """By default it takes a block of draws at once, and adds up over rows."""
    flags = {"_adds_over_rows": True, "_takes_all_draws": True} | flags
    return Metric(name, measure, takes is not None, _QUANTITIES[name], takes or "variable", **flags)


_ONE_DRAW_AT_A_TIME = {"_adds_over_rows": False, "_takes_all_draws": False}

METRICS = [
    _metric("volume", _volume),
    _metric("mean_distance", _mean_distance),
    _metric("surplus", _surplus),
    _metric("adverse_outcomes", _adverse_outcomes),
    _metric("displaced", _displaced, _follows_the_displaced=True),
    _metric("hhi", _hhi),
    _metric("loci", _loci),
    _metric("wtp", _wtp),
    _metric("diversion", _diversion, _follows_the_displaced=True),
    _metric("mean", _mean, "variable"),
    _metric("elasticity", _elasticity, "variable", **_ONE_DRAW_AT_A_TIME),
    _metric("marginal_effect", _marginal_effect, "variable", **_ONE_DRAW_AT_A_TIME),
    _metric("beyond", _beyond, "number", _adds_over_rows=False),
    _metric("weighted_wtp", _weighted_wtp, "expressions", _averages_argument=True),
]
