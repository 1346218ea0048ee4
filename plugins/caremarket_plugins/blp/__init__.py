"""Random-coefficient demand from shares and micro moments: BLP, and the two-sample model."""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.blp.estimator import BLPOptions, MicroMoment, ShareOptions, TwoSampleOptions

__all__ = ["BLP", "MicroMoment", "ShareOptions", "TwoSample", "caremarket_estimators"]


class BLP(BLPOptions):
    """Random-coefficient (nested) logit from facility shares, with instruments and stated micro moments."""

    name = "blp"

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.blp.fitting import fit_blp

        return fit_blp(self, market)


class TwoSample(TwoSampleOptions):
    """Mixed logit for admissions that miss the outside option, matched to the population at risk."""

    name = "two_sample"

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.blp.two_sample_fitting import fit_two_sample

        return fit_two_sample(self, market)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [BLP, TwoSample]
