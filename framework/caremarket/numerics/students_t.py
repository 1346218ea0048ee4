"""Student's t intervals and parameter draws, for a covariance that rests on few clusters or observations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special


def critical_value(degrees_of_freedom: float) -> float:
    """The half-width of a 95% interval in standard errors. Infinite degrees of freedom give the normal's."""
    if np.isinf(degrees_of_freedom):
        return float(special.ndtri(0.975))
    return float(special.stdtrit(degrees_of_freedom, 0.975))


def with_t_intervals(table: pd.DataFrame, degrees_of_freedom: float) -> pd.DataFrame:
    """A table from `estimate_table` or `facility_table`, with 95% intervals from Student's t.

    Examples
    --------
    >>> table = pd.DataFrame({"estimate": [0.0], "std_error": [1.0]})
    >>> with_t_intervals(table, 4)["upper"].round(3).tolist()
    [2.776]
    """
    half = critical_value(degrees_of_freedom) * table["std_error"]
    return table.assign(lower=table["estimate"] - half, upper=table["estimate"] + half)


def as_students_t(errors: np.ndarray, degrees_of_freedom: float, seed: int | Sequence[int]) -> np.ndarray:
    """Draws of a multivariate t, from normal draws (in rows) with mean zero.

    Each draw is divided by the root of an independent χ² / ν, which stands for the error in the estimated covariance.
    The χ² take evenly spaced quantiles, in random order, so that they add little simulation error.

    Parameters
    ----------
    errors
        The normal draws.
    degrees_of_freedom
        ν, such as the number of clusters less one. If it is infinite, the draws stay as they are.
    seed
        Seeds the order. Parts of one parameter vector that are scaled with the same seed are jointly t.
    """
    if np.isinf(degrees_of_freedom):
        return errors
    random = np.random.default_rng(seed).spawn(1)[0]  # independent of normal draws from the same seed
    quantiles = (random.permutation(len(errors)) + 0.5) / len(errors)
    scales = np.sqrt(degrees_of_freedom / special.chdtri(degrees_of_freedom, quantiles))
    return (errors.T * scales).T
