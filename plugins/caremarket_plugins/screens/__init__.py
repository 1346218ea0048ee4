"""The merger screens of competition agencies, as metrics under every Demand."""

from __future__ import annotations

import math
from collections.abc import Iterator

import caremarket as cm

__all__: list[str] = []

_HHI = (0.0, 10_000.0)
_OF_COST = (-math.inf, 100.0)  # no saving exceeds the whole cost


@cm.hookimpl
def caremarket_metrics() -> list[cm.Metric]:
    pressure = (
        cm.Quantity("guppi", "Upward pricing pressure (GUPPI)", "%", "lower", headline=True),
        cm.Quantity("offsetting_saving", "Compensating marginal cost reduction", "%", "lower", limits=_OF_COST),
    )
    in_service_area = "HHI in the parties' {}% service area"
    service_area = (
        cm.Quantity("service_area_hhi", in_service_area, "points", "lower", limits=_HHI),
        cm.Quantity("service_area_hhi(75)", in_service_area, "points", "lower", headline=True, limits=_HHI),
        cm.Quantity("service_area_share", "Largest party's share in the {}% service area", "share", "lower"),
        cm.Quantity("service_area_size", "Number of areas in the {}% service area"),
    )
    defined_market = (
        cm.Quantity("market_hhi", "HHI in the market where {}", "points", "lower", headline=True, limits=_HHI),
        cm.Quantity("market_share", "Largest party's share of the market where {}", "share", "lower"),
        cm.Quantity("presumed_harm", "Merger exceeds the 2023 US Merger Guidelines' thresholds where {} (1 if so)"),
    )
    return [
        cm.Metric("guppi", _guppi, argument=True, quantities=pressure, takes="expressions"),
        cm.Metric("service_area", _service_areas, quantities=service_area, sampled=False),
        cm.Metric(
            "market_hhi", _market_hhi, argument=True, quantities=defined_market, takes="expressions", sampled=False
        ),
    ]


def _guppi(contrast: cm.Contrast, *arguments: str) -> Iterator[cm.Measure]:
    from caremarket_plugins.screens.pricing_pressure import guppi

    return guppi(contrast, *arguments)


def _service_areas(contrast: cm.Contrast) -> Iterator[cm.Measure]:
    from caremarket_plugins.screens.service_area import service_areas

    return service_areas(contrast)


def _market_hhi(contrast: cm.Contrast, *arguments: str) -> Iterator[cm.Measure]:
    from caremarket_plugins.screens.concentration import market_hhi

    return market_hhi(contrast, *arguments)
