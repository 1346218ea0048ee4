"""The linear model of Gowrisankaran and Town (1999): y_i = x_i'γ - q_c(i) + error, by 2SLS.

Each facility's indicator is instrumented by the patient's probability of choosing it, given admission. Facilities whose
probabilities do not move apart are pooled. Errors are robust, with counts as frequency weights.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

import caremarket as cm
from caremarket.numerics import normal_draws, require_memory
from caremarket_adapters.linearmodels import WEAK_F, regress
from caremarket_plugins.quality.results import by_unit, common_results
from caremarket_plugins.quality.sample import Sample, same_place

if TYPE_CHECKING:
    from caremarket_plugins.quality import LinearIV

_DRAWS = 2000  # for ranks and comparisons


def _instruments(sample: Sample, choices: cm.Choices, probability: np.ndarray) -> np.ndarray:
    """Cases × units."""
    unit = sample.unit_of[choices.facility]
    known = unit >= 0
    shape = (choices.n_rows, sample.n_units)
    shares = sparse.csr_array((probability[known], (choices.row[known], unit[known])), shape=shape)[
        sample.key
    ].toarray()
    return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)


def _partialled(sample: Sample, columns: np.ndarray) -> np.ndarray:
    root = np.sqrt(sample.count)[:, None]
    basis, columns = np.linalg.qr(sample.x * root)[0], columns * root
    return columns - basis @ (basis.T @ columns)


def _identified(sample: Sample, z: np.ndarray) -> np.ndarray:
    """A label for each unit: pool those at one place, and then the most alike of any that the instruments confound."""
    labels = same_place(sample)
    d, free = _partialled(sample, np.eye(sample.n_units)[sample.unit]), _partialled(sample, z)
    raw, link, own = z.T @ (z * sample.count[:, None]), free.T @ d, free.T @ free
    while len(found := np.unique(labels)) > 1:
        member = (labels[:, None] == found).astype(float)
        gram, size = member.T @ raw @ member, sample.share @ member * sample.count.sum()
        scale, kept = np.sqrt(np.diag(gram)) + 1e-150, np.arange(len(found)) != np.argmax(size)
        values, vectors = np.linalg.eigh((member.T @ own @ member / np.outer(scale, scale))[np.ix_(kept, kept)])
        null = vectors[:, 0]
        if values[0] > 1e-8:
            moved = (member.T @ link @ member / np.outer(scale, np.sqrt(size)))[np.ix_(kept, kept)]
            _, strength, directions = np.linalg.svd(vectors.T @ moved / np.sqrt(values)[:, None])
            if strength[-1] > 1e-4:
                break
            null = directions[-1]
        worst = np.flatnonzero(kept)[np.argmax(np.abs(null))]
        likeness = np.where(found == found[worst], -np.inf, gram[worst] / scale)
        labels[labels == found[worst]] = found[np.argmax(likeness)]
    return labels


def _first_stage_f(sample: Sample, d: np.ndarray, z: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """Sanderson and Windmeijer's conditional F, for each contrast (in rows) of the facilities' coefficients."""
    d = _partialled(sample, d)
    fitted = np.linalg.qr(_partialled(sample, z))[0].T @ d
    directions = np.linalg.solve(fitted.T @ fitted, contrasts.T)
    explained, total = (((part @ directions) ** 2).sum(axis=0) for part in (fitted, d))
    spare = sample.count.sum() - sample.x.shape[1] - z.shape[1]
    return spare * explained / np.maximum(total - explained, 1e-12 * total)


def fit_linear_iv(options: LinearIV, market: cm.Market) -> cm.Fit:
    demand = options.demand.demand
    assert demand is not None
    choices = demand.choices(market)
    prediction = demand.predict(choices, np.zeros(choices.n_facilities))
    if not np.isfinite(prediction.probability).all() or (prediction.solution and not prediction.solution.converged):
        raise cm.EstimationError(f"The model '{options.demand.name}' has no prediction here. Name another as demand.")
    apart = Sample.build(options, market, choices.members)
    remedy = "Use fewer or coarser patient variables, raise min_volume, or pool facilities."
    require_memory(120.0 * len(apart.y) * apart.n_units, f"2SLS on {apart.n_units:,} facilities", remedy)
    sample = apart.merged(_identified(apart, _instruments(apart, choices, prediction.probability)))
    warnings = sample.warnings()
    if sample.n_units < apart.n_units:
        parts = pd.Series(apart.unit).groupby(sample.unit).nunique().to_numpy()
        warnings.append(
            f"Distance cannot tell some facilities apart, so they are pooled and share one quality: "
            f"{sample.named(parts > 1)}."
        )

    K, n, total = sample.x.shape[1], sample.n_units, sample.count.sum()
    kept = np.flatnonzero(np.arange(n) != np.argmax(sample.share))
    d, z = np.eye(n)[:, kept][sample.unit], _instruments(sample, choices, prediction.probability)[:, kept]
    if total <= K + n:
        raise cm.InputError("linear_iv has as many parameters as patients. Simplify it, or add data.")
    labels = [f"{name} {period}".strip() for name, period in zip(sample.names[kept], sample.periods[kept], strict=True)]
    result = regress(
        sample.y,
        dict(zip(sample.design.names, sample.x.T, strict=True)),
        {f"admission to {label}": column for label, column in zip(labels, d.T, strict=True)},
        {f"probability of {label}": column for label, column in zip(labels, z.T, strict=True)},
        weights=sample.count,
    )
    # From coefficients against the largest facility to the constant at the mean facility, the slopes, and quality.
    change = np.zeros((K + n, K + n - 1))
    change[:K, :K], change[0, K:] = np.eye(K), sample.share[kept]
    change[K:, K:] = sample.share[kept] - np.eye(n)[:, kept]
    scores = change @ result.loading * (result.residuals / np.sqrt(sample.count))
    estimate, covariance = change @ result.coefficients, scores @ scores.T * total / (total - K - n + 1)
    error = np.sqrt(np.diag(covariance))
    half = normal_draws(np.zeros(K + n), covariance, options.seed, _DRAWS // 2)
    draws = estimate + np.vstack([half, -half])

    to_risk = np.hstack([np.tile(sample.count @ sample.x / total, (n, 1)), -np.eye(n)])
    risk, strength = to_risk @ estimate, _first_stage_f(sample, d, z, change[K:, K:])
    if (strength < WEAK_F).any():
        warnings.append(
            f"Weak instruments (first-stage F under {WEAK_F:g}) for {sample.named(strength < WEAK_F)}: their quality "
            "and its interval are unreliable. Pool them, or raise min_volume."
        )
    if sample.is_binary and (impossible := (risk < 0) | (risk > 1)).any():
        warnings.append(f"The linear model puts the risk outside 0 to 1 at {sample.named(impossible)}.")
    quality, facilities, tables = common_results(sample, options.groups, True, draws[:, :K], draws[:, K:], options.seed)
    own = [
        by_unit("quality", sample, estimate[K:], error[K:]),
        by_unit("risk", sample, risk, np.sqrt(np.einsum("jk,jk->j", to_risk @ covariance, to_risk))),
        by_unit("first_stage_f", sample, strength),
    ]
    return cm.Fit(
        converged=True,
        estimates=cm.estimate_table("outcome", sample.design.names, estimate[:K], error[:K]),
        covariance=covariance[:K, :K],
        facilities=pd.concat(own + facilities),
        diagnostics={"patients": total, "qualities": n, "first_stage_f": strength.min()},
        tables=tables,
        warnings=tuple(warnings),
        notes=("Quality is in the outcome's own units, from its mean over admissions.",),
        quality=quality,
    )
