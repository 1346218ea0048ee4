"""One linear regression, from labelled arrays to labelled results.

linearmodels does not know of absorbed effects, so its covariance is scaled here by (n - k) / (n - k - absorbed). That
gives the standard errors of a fit with explicit dummies.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket.numerics import Absorber, check_rank
from caremarket_adapters.linearmodels.instruments import Instruments

WEAK_F = 10.0


@dataclass(frozen=True)
class Regression:
    """`names` are the exogenous terms and then the endogenous ones. `coefficients` equals `loading @ y`."""

    names: tuple[str, ...]
    coefficients: np.ndarray
    covariance: np.ndarray
    residuals: np.ndarray
    loading: np.ndarray
    degrees_of_freedom: int
    diagnostics: dict[str, float]
    warnings: tuple[str, ...]

    def table(self, block: str, covariance: np.ndarray | None = None) -> pd.DataFrame:
        """Rows for `Fit.estimates`, with Student's t intervals."""
        error = np.sqrt(np.diag(self.covariance if covariance is None else covariance))
        half = special.stdtrit(self.degrees_of_freedom, 0.975) * error
        table = cm.estimate_table(block, self.names, self.coefficients, error)
        return table.assign(lower=self.coefficients - half, upper=self.coefficients + half)


def regress(
    y: np.ndarray,
    exogenous: Mapping[str, np.ndarray],
    endogenous: Mapping[str, np.ndarray] | None = None,
    instruments: Mapping[str, np.ndarray] | None = None,
    *,
    weights: np.ndarray | None = None,
    clusters: np.ndarray | None = None,
    absorb: Absorber | None = None,
) -> Regression:
    """Regress `y` on named columns, with robust or clustered errors. `absorb` must have been made with `weights`.

    `instruments` are the excluded ones. Diagnostics are `first_stage_f` (the weakest), `overidentification_p`, and
    with one endogenous term its Anderson-Rubin interval, `weak_iv_lower` and `weak_iv_upper`.
    """
    from linearmodels.iv import IV2SLS

    endogenous, instruments = endogenous or {}, instruments or {}
    if len(instruments) < len(endogenous):
        raise cm.InputError(f"{cm.listing(endogenous)} need(s) at least {len(endogenous)} instrument(s). Add some.")
    if twice := set(endogenous) & set(exogenous):
        raise cm.InputError(f"{cm.listing(twice)} is both instrumented and not. List it once.")
    names, n, k = (*exogenous, *endogenous), len(y), len(exogenous) + len(endogenous)
    absorbed = absorb.rank if absorb else 0
    if n - absorbed - len(exogenous) - len(instruments) < 1 or not k:
        raise cm.InputError(
            f"A regression has {n} observations for {k} terms and {absorbed} effects. Simplify it, or add data."
        )
    root = np.ones(n) if weights is None else np.sqrt(weights / weights.mean())
    data = np.column_stack([y, *exogenous.values(), *endogenous.values(), *instruments.values()])
    raw = np.einsum("ij,ij,i->j", data, data, root**2)[1:]
    data = absorb(data) if absorb else data.astype(float, copy=False)
    data *= root[:, None]
    gram, every = (data.T @ data)[1:, 1:], [*names, *instruments]
    for used in (np.arange(k), np.r_[: len(exogenous), k : len(every)]):
        reason = "is explained by the absorbed effects" if absorbed else ""
        check_rank(gram[np.ix_(used, used)], [every[j] for j in used], raw[used] * 1e-5, reason)

    scale = np.sqrt(np.diag(gram))  # linearmodels' rank checks depend on the units
    data[:, 1:] /= scale
    y, x, w, z = np.split(data, np.cumsum([1, len(exogenous), len(endogenous)]), axis=1)
    codes = None if clusters is None else pd.factorize(clusters)[0]
    groups = n if codes is None else int(codes.max()) + 1
    if groups < 2:
        raise cm.InputError("A regression has only one cluster. Cluster by another variable.")
    design = np.hstack([x, w])
    if endogenous:
        tests = Instruments(y[:, 0], x, w, z, codes, absorbed)
        design[:, len(exogenous) :] -= tests.w - tests.z @ (tests.z.T @ tests.w)
        check_rank(design.T @ design, names, np.full(k, 1e-3), "is not moved by the instruments")
    # The first stage's fitted values, as the only instruments, give the same estimates and errors from fewer columns.
    model = IV2SLS(y, *(part if part.size else None for part in (x, w, design[:, len(exogenous) :])))
    errors = {"cov_type": "robust"} if codes is None else {"cov_type": "clustered", "clusters": codes}
    result = model.fit(debiased=True, **errors)

    coefficients = result.params.to_numpy() / scale[:k]
    covariance = result.cov.to_numpy() / np.outer(scale[:k], scale[:k]) * (n - k) / (n - k - absorbed)
    residuals = result.resids.to_numpy()
    loading = (np.linalg.inv(design.T @ design) / scale[:k, None]) @ design.T * root
    freedom = n - k - absorbed if codes is None else groups - 1
    diagnostics, warnings = {"observations": float(n)}, []
    if endogenous:
        strength = dict(zip(endogenous, tests.first_stage_f(), strict=True))
        diagnostics["first_stage_f"] = min(strength.values())
        if weak := [f"'{name}' (first-stage F = {f:.1f})" for name, f in strength.items() if f < WEAK_F]:
            warnings.append(
                f"Weak instruments for {cm.listing(weak)}: the estimate is biased and its standard error too small."
            )
        if len(instruments) > len(endogenous):
            p = diagnostics["overidentification_p"] = tests.overidentification_p(residuals)
            warnings += [f"The instruments disagree with each other (over-identification p = {p:.2g})."] * (p < 0.01)
        if len(endogenous) == 1:
            ends = tests.anderson_rubin(coefficients[-1] * scale[k - 1], np.sqrt(covariance[-1, -1]) * scale[k - 1])
            diagnostics |= {"weak_iv_lower": ends[0] / scale[k - 1], "weak_iv_upper": ends[1] / scale[k - 1]}
    return Regression(names, coefficients, covariance, residuals / root, loading, freedom, diagnostics, tuple(warnings))
