"""A latent-class logit and one metric. This module is what `caremarket plugins` imports, so it stays light."""

from __future__ import annotations

from collections.abc import Iterator

from pydantic import Field

import caremarket as cm


class LatentClass(cm.Estimator):
    """Logit in which patients fall into unobserved classes with tastes of their own."""

    name = "latent_class"
    offers = ("Demand",)

    utility: cm.FormulaText
    """The formula of a facility's utility. Each class has its own coefficients."""
    outside: cm.FormulaText | None = None
    """The formula of the outside option's utility."""
    facility_effects: bool = False
    """An effect for each facility and period, which the classes share."""
    classes: int = Field(default=2, ge=2)
    """The number of classes."""

    def features(self) -> frozenset[str]:
        held = {"facility_effects": self.facility_effects, "outside": self.outside is not None}
        return super().features() | {feature for feature, present in held.items() if present}

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_latent.model import fit_classes

        return fit_classes(self, market)


def effective_facilities(contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """The number of equally large facilities that would be as concentrated as the market is."""
    before, after = (state.volumes.sum() ** 2 / (state.volumes**2).sum() for state in (contrast.before, contrast.after))
    yield cm.Measure.total("effective_facilities", before, after)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [LatentClass]


@cm.hookimpl
def caremarket_metrics() -> list[cm.Metric]:
    return [cm.Metric("effective_facilities", effective_facilities)]
