"""The core's metrics, and how to present the numbers that each yields."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from caremarket.counterfactual.metrics.metric import Measure, Metric
from caremarket.quantity import Quantity

if TYPE_CHECKING:
    from caremarket.counterfactual.states.contrast import Contrast

_QUANTITIES = {
    "volume": (
        Quantity("volume", "Admissions", "patients", counts_patients=True, pooled="sum"),
        Quantity("share", "Market share", "share", counts_patients=True, pooled="sum"),
        Quantity("outside", "People not admitted", "patients", counts_patients=True),
        Quantity("admissions_lost", "Admissions lost", "patients", "lower", headline=True, counts_patients=True),
        Quantity("stranded", "Patients left with no option", "patients", "lower", headline=True, counts_patients=True),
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
        Quantity("displaced", "Patients displaced", "patients", "lower", headline=True, counts_patients=True),
        Quantity("displaced_untreated", "Displaced and not admitted", "patients", "lower", True, counts_patients=True),
        Quantity("displaced_distance", "Travel distance of the displaced", "km", "lower", headline=True),
    ),
    "hhi": (Quantity("hhi", "HHI, mean over patients' areas", "points", "lower"),),
    "loci": (Quantity("loci", "Logit competition index", "", "higher"),),
    "wtp": (
        Quantity("wtp", "Willingness to pay for the parties", "utility"),
        Quantity("wtp_percent", "Willingness to pay for the parties", "%", "lower", headline=True),
    ),
    "weighted_wtp": (
        Quantity("weighted_wtp", "Willingness to pay, weighted by {}", "utility"),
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


def _volume(contrast: Contrast) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.volumes import volume

    return volume(contrast)


def _mean_distance(contrast: Contrast) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.means import mean_distance

    return mean_distance(contrast)


def _surplus(contrast: Contrast) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.surplus import surplus

    return surplus(contrast)


def _adverse_outcomes(contrast: Contrast) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.outcomes import adverse_outcomes

    return adverse_outcomes(contrast)


def _displaced(contrast: Contrast) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.diversion import displaced

    return displaced(contrast)


def _hhi(contrast: Contrast) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.concentration import hhi

    return hhi(contrast)


def _loci(contrast: Contrast) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.concentration import loci

    return loci(contrast)


def _wtp(contrast: Contrast) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.willingness_to_pay import wtp

    return wtp(contrast)


def _diversion(contrast: Contrast) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.diversion import diversion

    return diversion(contrast)


def _mean(contrast: Contrast, argument: str) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.means import mean

    return mean(contrast, argument)


def _elasticity(contrast: Contrast, argument: str) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.elasticities import elasticity

    return elasticity(contrast, argument)


def _marginal_effect(contrast: Contrast, argument: str) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.elasticities import marginal_effect

    return marginal_effect(contrast, argument)


def _beyond(contrast: Contrast, argument: str) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.access import beyond

    return beyond(contrast, argument)


def _weighted_wtp(contrast: Contrast, argument: str) -> Iterable[Measure]:
    from caremarket.counterfactual.metrics.willingness_to_pay import wtp

    return wtp(contrast, argument)


def _metric(name: str, measure: Callable[..., Iterable[Measure]], takes: Any = None, adds: bool = True) -> Metric:
    return Metric(name, measure, takes is not None, _QUANTITIES[name], takes or "variable", _adds_over_rows=adds)


METRICS = [
    _metric("volume", _volume),
    _metric("mean_distance", _mean_distance),
    _metric("surplus", _surplus),
    _metric("adverse_outcomes", _adverse_outcomes),
    _metric("displaced", _displaced),
    _metric("hhi", _hhi),
    _metric("loci", _loci),
    _metric("wtp", _wtp),
    _metric("diversion", _diversion),
    _metric("mean", _mean, takes="variable"),
    _metric("elasticity", _elasticity, takes="variable", adds=False),
    _metric("marginal_effect", _marginal_effect, takes="variable", adds=False),
    _metric("beyond", _beyond, takes="number", adds=False),
    _metric("weighted_wtp", _weighted_wtp, takes="expressions"),
]
