"""A Fit's estimates as statsmodels labels them, and tests on them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from caremarket.errors import CannotAnswer, InputError, listing
from caremarket.estimation.tables import Z95


class WaldTest(NamedTuple):
    """The result of `Fit.wald_test`: a χ² `statistic` with `df` degrees of freedom, and its `pvalue`."""

    statistic: float
    df: int
    pvalue: float


def labelled(estimates: pd.DataFrame) -> pd.DataFrame:
    """Indexed by term. One that is in several blocks is "block: term", and any segment's name comes first."""
    labels = estimates["term"].astype(str)
    labels = labels.mask(estimates.duplicated(["segment", "term"], keep=False), estimates["block"] + ": " + labels)
    if estimates["segment"].nunique() > 1:
        labels = labels.mask(estimates["segment"] != "", estimates["segment"] + ": " + labels)
    return estimates.set_axis(list(labels))


def _degrees_of_freedom(estimates: pd.DataFrame) -> np.ndarray:
    """Those of the Student's t that gave each row its interval; infinite for a normal or a posterior interval."""
    above, below = estimates["upper"] - estimates["estimate"], estimates["estimate"] - estimates["lower"]
    multiple = (above / estimates["std_error"]).to_numpy(float)
    is_students = np.isclose(above.astype(float), below.astype(float), rtol=1e-9, atol=0) & (multiple > Z95 + 1e-6)
    return np.where(is_students, special.stdtridf(0.975, multiple), np.inf)


def p_values(estimates: pd.DataFrame) -> pd.Series:
    ratio = (estimates["estimate"] / estimates["std_error"]).to_numpy(float)
    return pd.Series(2 * special.stdtr(_degrees_of_freedom(estimates), -np.abs(ratio)), estimates.index)


def intervals(estimates: pd.DataFrame, alpha: float) -> pd.DataFrame:
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}. Give a number between 0 and 1, such as 0.05 for 95% intervals.")
    if alpha == 0.05:
        return estimates[["lower", "upper"]].set_axis([0, 1], axis=1)
    half = special.stdtrit(np.minimum(_degrees_of_freedom(estimates), 1e12), 1 - alpha / 2) * estimates["std_error"]
    return pd.DataFrame({0: estimates["estimate"] - half, 1: estimates["estimate"] + half})


def wald_test(params: pd.Series, covariance: pd.DataFrame, hypotheses: str | Sequence[str]) -> WaldTest:
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    texts = [hypotheses] if isinstance(hypotheses, str) else list(hypotheses)
    try:
        quoted = [f"`{text}`" if text in params.index else text for text in texts]
        signed = [re.sub(r"(^|[=(,])\s*-", r"\1 0 -", text) for text in quoted]  # formulaic has no unary minus
        constraints = LinearConstraints.from_spec(signed, list(params.index))
    except (FormulaicError, KeyError, RuntimeError, ValueError):
        raise InputError(
            f"Cannot read {listing(map(repr, texts))}. Write linear equations such as 'a = 2 * b' in the terms "
            f"{listing(params.index, 12)}, with backticks around any that is not a plain word."
        ) from None
    used = constraints.constraint_matrix.any(axis=0)
    matrix = constraints.constraint_matrix[:, used]
    gap = matrix @ params.to_numpy(float)[used] - constraints.constraint_values
    variance = matrix @ covariance.to_numpy(float)[np.ix_(used, used)] @ matrix.T
    if not np.isfinite(variance).all():
        raise CannotAnswer("The model does not give the covariance of these terms. Test one at a time.")
    if np.linalg.matrix_rank(matrix) < len(gap):
        raise InputError("One of the hypotheses follows from the others. Leave it out.")
    statistic = float(gap @ np.linalg.solve(variance, gap))
    return WaldTest(statistic, len(gap), float(special.chdtrc(len(gap), statistic)))
