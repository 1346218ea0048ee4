"""Whether a service area runs over the edge of the data, beyond which hospitals have no share."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull, QhullError

import caremarket as cm

_WORTH_A_NOTE = 0.05  # of the service area's admissions; a few areas lie beyond the last hospital in any region
_ON_THE_EDGE = 1e-9  # degrees; an area with a hospital's own coordinates is not beyond it


def _coordinates(table: pd.DataFrame) -> np.ndarray:
    return table.reindex(columns=["lat", "lon"]).to_numpy(float)


def _is_beyond_the_hospitals(market: cm.Market) -> np.ndarray:
    """For each area, whether it is known to lie outside the convex hull of the open facilities."""
    homes = _coordinates(market.areas)
    sites = _coordinates(market.facilities)[market.is_open]
    unknown = np.zeros(len(homes), dtype=bool)
    if np.isnan(sites).any():
        return unknown
    try:
        hull = ConvexHull(sites)
    except QhullError:  # the facilities are fewer than three, or on one line
        return unknown
    normals, offsets = hull.equations[:, :2], hull.equations[:, 2]
    return (homes @ normals.T + offsets > _ON_THE_EDGE).any(axis=1)


def edge_caveats(choices: cm.Choices, inside: np.ndarray, percent: int) -> Iterator[cm.Caveat]:
    """A caveat if the areas in the mask `inside` reach well past the outermost hospitals."""
    admissions = np.bincount(choices.area, choices.sum_rows(choices.chosen), len(inside)) * inside
    beyond = inside & _is_beyond_the_hospitals(choices.market)
    if admissions[beyond].sum() >= _WORTH_A_NOTE * admissions.sum():
        verb = "lies" if beyond.sum() == 1 else "lie"
        yield cm.Caveat(
            f"Of the {inside.sum():,} areas in the {percent}% service area, {beyond.sum():,} {verb} beyond the "
            "outermost hospitals in the data. If residents there also use hospitals that the data lack, as across a "
            "state line, the parties' shares are overstated. Add those hospitals and their admissions.",
            is_warning=False,
        )
