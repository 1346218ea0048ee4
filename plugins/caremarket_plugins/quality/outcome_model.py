"""The fitted outcome model, a Quality: risk = G(x'γ - q_j), where G is Φ or, in a linear model, the identity."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket_plugins.quality.severity import Moments, moments_given_choice

_MOST_EXPLAINED = 0.999  # of the outcome shock's variance, by the choice shocks


def area_labels(choices: cm.Choices) -> np.ndarray:
    """Each row's period and area, as one label."""
    areas = choices.market.areas
    return (areas["period"].astype(str) + "|" + areas["area"].astype(str)).to_numpy(object)[choices.area]


class Severity(cm.Record):
    """The covariance of the selection model's outcome shock with the shocks to patients' choices.

    Attributes
    ----------
    facility
        The ids of the facilities that have a shock.
    loadings
        The covariance of the outcome's shock with each of those, and last with the outside option's, if there is one.
    draws
        Draws of `loadings`, in rows that follow the Quality's draws.
    areas, admitted
        With an outside option, each area's label and the share of its people whom the model admits.
    """

    facility: np.ndarray
    loadings: np.ndarray
    draws: np.ndarray
    areas: np.ndarray | None = None
    admitted: np.ndarray | None = None

    def given_choice(self, choices: cm.Choices, probability: np.ndarray, bounded: bool) -> Moments:
        """The outcome shock's moments for each pair. `bounded` says that the loadings are correlations."""
        treated = choices.sum_rows(probability)
        if_treated = probability / choices.spread(np.where(treated > 0, treated, 1.0))
        outside = 0.0 if self.areas is None else float(self.loadings[-1])
        loadings = self._of_facilities(choices, outside, bounded)
        return moments_given_choice(choices, if_treated, loadings, self._untreated(choices, treated), outside)

    def _of_facilities(self, choices: cm.Choices, outside: float, bounded: bool) -> np.ndarray:
        """Each facility's loading. A copy has its original's, on its own shock, and any other new facility zero."""
        market = choices.market
        position = pd.Index(self.facility.astype(object)).get_indexer(market.like)
        loadings = np.where((position >= 0) & choices.offered, self.loadings[position], 0.0)
        if not bounded:
            return loadings
        copies = market.like != market.facility_ids
        for period in set(market.facility_periods[copies]):
            # Independent shocks cannot explain more than all of the outcome's, which limits the copies' correlations.
            present = market.facility_periods == period
            room = max(_MOST_EXPLAINED - outside**2 - np.sum(loadings[present & ~copies] ** 2), 0.0)
            wanted = np.sum(loadings[present & copies] ** 2)
            if wanted > room:
                loadings[present & copies] *= np.sqrt(room / wanted)
        return loadings

    def _untreated(self, choices: cm.Choices, treated: np.ndarray) -> np.ndarray:
        """Each row's probability of this model's outside option, given the Demand's probability of treatment.

        A model without that option describes the admitted, and takes admission to be unrelated to severity.
        """
        if self.areas is None or self.admitted is None:
            return np.zeros(choices.n_rows)
        position = pd.Index(self.areas.astype(object)).get_indexer(area_labels(choices))
        fitted = np.where(position >= 0, self.admitted[position], self.admitted.mean())
        # A Demand with no market size counts from observed admissions, so that its rows add up to about 1.
        overall = np.average(treated, weights=choices.weight)
        halfway_to_one = (1 + np.average(fitted, weights=choices.weight)) / 2
        counts_everybody = choices.has_outside or overall < halfway_to_one
        if not counts_everybody:
            treated = treated * fitted
        return np.clip(1 - treated, 0.0, 1 - 1e-9)


class OutcomeQuality(cm.Quality):
    """The Quality of `probit`, `linear_iv` and `selection`. Each `facility` and `period` has `values[unit]`.

    Attributes
    ----------
    design, coefficients
        The patients' covariates x, and γ.
    linear
        Whether G is the identity.
    coefficient_draws, value_draws
        A row for each draw.
    severity
        Under `selection`, what a choice reveals about the outcome.
    edits
        A facility, a period and what `with_scores` added to its quality, or gave to it if it had none.
    """

    design: cm.Design
    linear: bool
    facility: np.ndarray
    period: np.ndarray
    unit: np.ndarray
    coefficients: np.ndarray
    values: np.ndarray
    coefficient_draws: np.ndarray
    value_draws: np.ndarray
    severity: Severity | None = None
    edits: tuple[tuple[str, str, float], ...] = ()

    def variables(self) -> frozenset[str]:
        return self.design.variables()

    @cached_property
    def _units(self) -> dict[tuple[str, str], int]:
        return dict(zip(zip(self.facility, self.period, strict=True), self.unit.tolist(), strict=True))

    def _estimated(self, market: cm.Market) -> np.ndarray:
        """Each facility's estimated quality, before any edits; NaN if it has none."""
        units = [self._units.get(key, -1) for key in zip(market.like, market.facility_periods, strict=True)]
        return np.append(self.values, np.nan)[units]

    def scores(self, market: cm.Market) -> np.ndarray:
        scores = self._estimated(market)
        if not self.edits:
            return scores
        added = {(facility, period): amount for facility, period, amount in self.edits}
        keys = zip(market.facility_ids, market.like, market.facility_periods, strict=True)
        for j, (facility, original, period) in enumerate(keys):
            amount = added.get((facility, period), added.get((original, period)))
            if amount is not None:
                scores[j] = amount if np.isnan(scores[j]) else scores[j] + amount
        return scores

    def with_scores(self, market: cm.Market, scores: np.ndarray) -> Self:
        """The model with other scores. Its draws keep their distances from the estimates."""
        if np.shape(scores) != market.facility_ids.shape:
            raise cm.InputError(f"scores needs one value for each of the {len(market.facility_ids):,} facilities.")
        amounts = np.asarray(scores, dtype=float) - np.nan_to_num(self._estimated(market))
        edits = zip(market.facility_ids.tolist(), market.facility_periods.tolist(), amounts.tolist(), strict=True)
        return self.replace(edits=(*self.edits, *edits))  # of two edits of one facility, the later counts

    def _index(self, choices: cm.Choices) -> np.ndarray:
        """x'γ - q_j for each pair."""
        case_mix = self.design.matrix(choices.by_row) @ self.coefficients
        return choices.spread(case_mix) - self.scores(choices.market)[choices.facility]

    def risk(self, choices: cm.Choices) -> np.ndarray:
        index = self._index(choices)
        return index if self.linear else special.ndtr(index)

    def risk_if_chosen(self, choices: cm.Choices, probability: np.ndarray) -> np.ndarray:
        if self.severity is None or not choices.size:
            return self.risk(choices)
        if not np.isfinite(probability).all():
            raise cm.CannotAnswer("some choice probabilities are not finite, so patients' severity cannot be computed")
        shock = self.severity.given_choice(choices, probability, bounded=not self.linear)
        index = self._index(choices) + shock.mean
        return index if self.linear else special.ndtr(index / np.sqrt(shock.variance))

    def draw(self, index: int) -> Self | None:
        if index >= len(self.value_draws):
            return None
        severity = self.severity and self.severity.replace(loadings=self.severity.draws[index])
        return self.replace(
            coefficients=self.coefficient_draws[index], values=self.value_draws[index], severity=severity
        )
