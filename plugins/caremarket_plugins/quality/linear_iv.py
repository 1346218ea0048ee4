"""The linear model of Gowrisankaran and Town (1999): y_i = x_i'γ - q_c(i) + error, by 2SLS.

Each facility's indicator is instrumented by the patient's probability of choosing it, given admission. Facilities whose
instruments cannot be separated are pooled. Standard errors are robust, with counts as frequency weights.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

import caremarket as cm
from caremarket.numerics import memory_limit, normal_draws, require_memory
from caremarket_adapters.linearmodels import WEAK_F, Regression, regress
from caremarket_plugins.quality.results import by_unit, common_results
from caremarket_plugins.quality.sample import Sample, same_place

if TYPE_CHECKING:
    from caremarket_plugins.quality.estimator import LinearIV

_DRAWS = 2000  # for ranks and comparisons
_BYTES_PER_CELL = 120.0  # for each case and unit, over all the copies that 2SLS holds
_COLLINEAR_BELOW = 1e-8  # the least eigenvalue of the scaled instruments' Gram matrix
_IRRELEVANT_BELOW = 1e-4  # the least singular value of the scaled first stage


def _instruments(sample: Sample, choices: cm.Choices, probability: np.ndarray) -> np.ndarray:
    """The instruments, as cases × units: the probability of choosing each unit, given admission."""
    unit = sample.unit_of[choices.facility]
    known = unit >= 0
    shape = (choices.n_rows, sample.n_units)
    shares = sparse.csr_array((probability[known], (choices.row[known], unit[known])), shape=shape)
    shares = shares[sample.key].toarray()
    return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)


def _partialled(sample: Sample, columns: np.ndarray) -> np.ndarray:
    """Weighted columns with the patients' covariates partialled out."""
    root = np.sqrt(sample.count)[:, None]
    basis = np.linalg.qr(sample.x * root)[0]
    columns = columns * root
    return columns - basis @ (basis.T @ columns)


def _identified(sample: Sample, z: np.ndarray) -> np.ndarray:
    """A label for each unit, shared by those that must be pooled for the model to be identified.

    Units at one place are pooled first. Then, while the instruments fail the rank condition, the unit most responsible
    joins the one whose instrument is most like its own.
    """
    labels = same_place(sample)
    net = _partialled(sample, z)
    raw_gram = z.T @ (z * sample.count[:, None])
    net_gram = net.T @ net
    with_admissions = net.T @ _partialled(sample, np.eye(sample.n_units)[sample.unit])
    while len(found := np.unique(labels)) > 1:
        member = (labels[:, None] == found).astype(float)
        gram = member.T @ raw_gram @ member
        scale = np.sqrt(np.diag(gram)) + 1e-150
        size = sample.share @ member * sample.count.sum()
        kept = np.flatnonzero(np.arange(len(found)) != np.argmax(size))
        among_kept = np.ix_(kept, kept)
        # First look for instruments that are collinear, and then for a contrast of admissions that they do not move.
        values, vectors = np.linalg.eigh((member.T @ net_gram @ member / np.outer(scale, scale))[among_kept])
        unidentified = vectors[:, 0]
        if values[0] > _COLLINEAR_BELOW:
            moved = (member.T @ with_admissions @ member / np.outer(scale, np.sqrt(size)))[among_kept]
            _, strength, directions = np.linalg.svd(vectors.T @ moved / np.sqrt(values)[:, None])
            if strength[-1] > _IRRELEVANT_BELOW:
                break
            unidentified = directions[-1]
        worst = kept[np.argmax(np.abs(unidentified))]
        likeness = np.where(found == found[worst], -np.inf, gram[worst] / scale)
        labels[labels == found[worst]] = found[np.argmax(likeness)]
    return labels


class _Equation:
    """The 2SLS problem. `d` and `z` are the indicators and instruments of the units `kept`: all but the largest."""

    def __init__(self, options: LinearIV, market: cm.Market) -> None:
        demand = options.demand.demand
        assert demand is not None
        choices = demand.choices(market)
        prediction = demand.predict(choices, np.zeros(choices.n_facilities))
        if not np.isfinite(prediction.probability).all() or (prediction.solution and not prediction.solution.converged):
            raise cm.EstimationError(
                f"The model '{options.demand.name}' has no prediction here. Name another as demand."
            )
        apart = Sample.build(options, market, choices.members)
        remedy = "Use fewer or coarser patient variables, raise min_volume, or pool facilities."
        require_memory(_BYTES_PER_CELL * len(apart.y) * apart.n_units, f"2SLS on {apart.n_units:,} facilities", remedy)
        labels = _identified(apart, _instruments(apart, choices, prediction.probability))
        self.sample = sample = apart.merged(labels)
        if sample.count.sum() <= sample.x.shape[1] + sample.n_units:
            raise cm.InputError("linear_iv has as many parameters as patients. Simplify it, or add data.")
        self.pooled = pd.Series(apart.unit).groupby(sample.unit).nunique().to_numpy() > 1
        self.kept = np.flatnonzero(np.arange(sample.n_units) != np.argmax(sample.share))
        self.d = np.eye(sample.n_units)[:, self.kept][sample.unit]
        self.z = _instruments(sample, choices, prediction.probability)[:, self.kept]

    def regress(self, cases: np.ndarray | slice, weights: np.ndarray | None) -> Regression:
        sample = self.sample
        labels = [f"{sample.names[unit]} {sample.periods[unit]}".strip() for unit in self.kept]
        return regress(
            sample.y[cases],
            dict(zip(sample.design.names, sample.x[cases].T, strict=True)),
            {f"admission to {label}": column for label, column in zip(labels, self.d[cases].T, strict=True)},
            {f"probability of {label}": column for label, column in zip(labels, self.z[cases].T, strict=True)},
            weights=weights,
        )

    def first_stage_f(self, contrasts: np.ndarray) -> np.ndarray:
        """Sanderson and Windmeijer's conditional F, for each contrast (in rows) of the facilities' coefficients."""
        sample = self.sample
        d = _partialled(sample, self.d)
        fitted = np.linalg.qr(_partialled(sample, self.z))[0].T @ d
        directions = np.linalg.solve(fitted.T @ fitted, contrasts.T)
        explained = ((fitted @ directions) ** 2).sum(axis=0)
        total = ((d @ directions) ** 2).sum(axis=0)
        spare = sample.count.sum() - sample.x.shape[1] - len(self.kept)
        return spare * explained / np.maximum(total - explained, 1e-12 * total)


def _native(options: LinearIV, market: cm.Market) -> Any:
    """The result from linearmodels, on one row for each patient, since it has no frequency weights."""
    equation = _Equation(options, market)
    count = equation.sample.count
    if (count % 1).any():
        raise cm.CannotAnswer("linearmodels needs a row for each patient, and these counts are not whole numbers.")
    if _BYTES_PER_CELL * count.sum() * equation.sample.n_units > memory_limit():
        raise cm.CannotAnswer("linearmodels needs a row for each patient, and that is too large for this memory.")
    return equation.regress(np.repeat(np.arange(len(count)), count.astype(int)), None).native()


def fit_linear_iv(options: LinearIV, market: cm.Market) -> cm.Fit:
    """Fit `linear_iv` to one segment."""
    equation = _Equation(options, market)
    sample = equation.sample
    K, n = sample.x.shape[1], sample.n_units
    total = sample.count.sum()
    result = equation.regress(slice(None), sample.count)

    # From coefficients against the largest facility to the constant at the mean facility, the slopes, and quality.
    change = np.zeros((K + n, K + n - 1))
    change[:K, :K] = np.eye(K)
    change[0, K:] = sample.share[equation.kept]
    change[K:, K:] = sample.share[equation.kept] - np.eye(n)[:, equation.kept]
    estimate = change @ result.coefficients
    scores = change @ result.loading * (result.residuals / np.sqrt(sample.count))  # a case is `count` patients
    covariance = scores @ scores.T * total / (total - K - n + 1)
    error = np.sqrt(np.diag(covariance))
    # The draws are antithetic, so that their mean is exactly the estimate.
    half = normal_draws(np.zeros(K + n), covariance, options.seed, _DRAWS // 2)
    draws = estimate + np.vstack([half, -half])

    # Risk under random assignment is the mean patient's x'γ less quality.
    to_risk = np.hstack([np.tile(sample.count @ sample.x / total, (n, 1)), -np.eye(n)])
    risk = to_risk @ estimate
    strength = equation.first_stage_f(change[K:, K:])
    common = common_results(options, sample, draws[:, :K], draws[:, K:])
    own = [
        by_unit("quality", sample, estimate[K:], error[K:]),
        by_unit("risk", sample, risk, np.sqrt(np.einsum("jk,jk->j", to_risk @ covariance, to_risk))),
        by_unit("first_stage_f", sample, strength),
    ]
    return cm.Fit(
        converged=True,
        estimates=cm.estimate_table("outcome", sample.design.names, estimate[:K], error[:K]),
        covariance=covariance[:K, :K],
        facilities=pd.concat(own + common.facilities),
        diagnostics={"patients": total, "qualities": n, "first_stage_f": strength.min()},
        tables=common.tables,
        warnings=_warnings(sample, equation.pooled, strength, risk),
        notes=("Quality is in the outcome's own units, relative to its mean over admissions.",),
        quality=common.quality,
    ).with_native(functools.partial(_native, options, market))


def _warnings(sample: Sample, pooled: np.ndarray, strength: np.ndarray, risk: np.ndarray) -> tuple[str, ...]:
    warnings = sample.warnings()
    if pooled.any():
        warnings.append(
            "The instruments cannot distinguish some facilities, so they are pooled and share one quality: "
            f"{sample.named(pooled)}."
        )
    if (strength < WEAK_F).any():
        warnings.append(
            f"Weak instruments (first-stage F under {WEAK_F:g}) for {sample.named(strength < WEAK_F)}: their quality "
            "and its interval are unreliable. Pool them, or raise min_volume."
        )
    if sample.is_binary and (impossible := (risk < 0) | (risk > 1)).any():
        warnings.append(f"The linear model puts the risk outside 0 to 1 at {sample.named(impossible)}.")
    return tuple(warnings)
