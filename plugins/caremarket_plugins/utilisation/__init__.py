"""Admissions that rise and fall with access, on top of any Demand."""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.utilisation.estimator import UtilisationOptions


class Utilisation(UtilisationOptions):
    """Another Demand's choices, with a number of admissions that follows access. It needs no market size."""

    name = "utilisation"
    offers = ("Demand",)

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.utilisation.fitting import fit_utilisation

        return fit_utilisation(self, market)


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Utilisation]
