"""A test of whether flows vary more between areas than a model of independent patients allows.

Add up, over patients and periods, each area's observed less its expected patients at each facility, e, and the
variance of that under the model, V. Then

    dispersion = Σ e² / (V + 1)  /  Σ V / (V + 1)

is 1 if the model is right. It is Pearson's statistic, with 1 added to V so that one patient on an unlikely trip cannot
decide it. Local referral patterns raise it, and make the inverse Hessian too small by about the same factor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from caremarket.market.choices import Choices
from caremarket.numerics.kernels import compiled
from caremarket.numerics.ragged import offsets_of

_SIGNIFICANT_Z = 4.0  # standard deviations above 1, which chance all but never gives
_MATERIAL_RATIO = 1.2  # at this ratio, standard errors are a tenth too small


class Dispersion(NamedTuple):
    """The result of `dispersion_between_areas`."""

    ratio: float
    """The variance of flows between areas, relative to the model's."""
    z: float
    """How many standard deviations it lies above 1."""
    areas: int
    """The number of areas."""

    @property
    def matters(self) -> bool:
        """Whether it is beyond chance, and large enough to make standard errors a tenth too small."""
        return self.areas > 1 and self.z > _SIGNIFICANT_Z and self.ratio > _MATERIAL_RATIO


def area_codes(choices: Choices) -> np.ndarray:
    """For each row, a code for its area that is the same in every period."""
    return pd.factorize(choices.market.areas["area"].to_numpy(object), sort=True)[0][choices.area]


@compiled
def _pearson(
    area_starts: np.ndarray, rows: np.ndarray, offsets: np.ndarray, facility: np.ndarray, site: np.ndarray,
    residual: np.ndarray, variance: np.ndarray,
) -> tuple[float, float, float]:  # fmt: skip
    """The statistic, its mean and its variance. `site` is each facility's code, the same in every period."""
    error = np.zeros(len(site))
    spread = np.zeros(len(site))
    statistic = mean = null_variance = 0.0
    for area in range(len(area_starts) - 1):
        members = rows[area_starts[area] : area_starts[area + 1]]
        for i in members:
            for k in range(offsets[i], offsets[i + 1]):
                error[site[facility[k]]] += residual[k]
                spread[site[facility[k]]] += variance[k]
        for i in members:
            for k in range(offsets[i], offsets[i + 1]):
                j = site[facility[k]]
                if spread[j] > 0:
                    statistic += error[j] ** 2 / (spread[j] + 1)
                    mean += spread[j] / (spread[j] + 1)
                    null_variance += (2 * spread[j] ** 2 + spread[j]) / (spread[j] + 1) ** 2  # as for a Poisson count
                error[j] = spread[j] = 0.0
    return statistic, mean, null_variance


def dispersion_between_areas(choices: Choices, residual: np.ndarray, variance: np.ndarray) -> Dispersion:
    """Test a fitted choice model for overdispersion, from referral patterns that the patients of an area share.

    Parameters
    ----------
    choices
        The rows that were fitted.
    residual
        For each pair, its observed minus its expected patients.
    variance
        For each pair, the variance of its count under the model: weight × p × (1 - p) for independent patients.
    """
    area = area_codes(choices)
    sizes = np.bincount(area)
    site = pd.factorize(choices.market.facility_ids)[0]
    by_area = offsets_of(sizes), np.argsort(area, kind="stable")
    statistic, mean, null_variance = _pearson(*by_area, choices.offsets, choices.facility, site, residual, variance)
    areas = int(np.count_nonzero(sizes))
    if not mean > 0:
        return Dispersion(1.0, 0.0, areas)
    # An area's residuals add up to zero, which at most doubles the variance.
    return Dispersion(statistic / mean, (statistic - mean) / float(np.sqrt(2 * null_variance)), areas)
