"""The two-level nested logit on ragged arrays, and its derivatives.

Let a = 1 / (1 - σ₁) and b = 1 / (1 - σ₂). Facility j has c_j of its nest, h_j of the admitted, and p_j of all.

    E_kj = ∂ ln p_k / ∂u_j = a 1[k = j] - (a - b) c_j 1[same nest] - (b - 1) h_j - p_j
    ∂²p_k / ∂u_j ∂u_l = p_k (E_kj E_kl + ∂E_kj / ∂u_l)
"""

from __future__ import annotations

import numpy as np

from caremarket.numerics import compiled


@compiled
def shares(
    start: int, stop: int, offsets: np.ndarray, nest: np.ndarray, n_nests: int, utility: np.ndarray, a: float, b: float,
    outside: bool, c: np.ndarray, h: np.ndarray, p: np.ndarray, surplus: np.ndarray,
) -> None:  # fmt: skip
    """Fill `c`, `h` and `p`, which arrive as zeros, and `surplus`."""
    top, total, size = np.empty(n_nests), np.empty(n_nests), np.empty(n_nests)
    for i in range(start, stop):
        first, last, best = offsets[i], offsets[i + 1], -np.inf
        for j in range(first, last):
            top[nest[j]], total[nest[j]], size[nest[j]] = -np.inf, 0.0, -1.0
        for j in range(first, last):
            if utility[j] > top[nest[j]]:
                top[nest[j]] = utility[j]
            if utility[j] > best:
                best = utility[j]
        if best == -np.inf:
            surplus[i] = 0.0 if outside else -np.inf
            continue
        for j in range(first, last):
            if utility[j] != -np.inf:
                c[j] = np.exp(a * (utility[j] - top[nest[j]]))
                total[nest[j]] += c[j]
        whole = 0.0
        for j in range(first, last):
            n = nest[j]
            if size[n] < 0 and total[n] != 0:
                size[n] = np.exp(b * (top[n] - best) + b / a * np.log(total[n]))
                whole += size[n]
        value, admitted = best + np.log(whole) / b, 1.0
        surplus[i] = value
        if outside:
            admitted = 1 / (1 + np.exp(-value))
            surplus[i] = (value if value > 0 else 0.0) + np.log1p(np.exp(-abs(value)))
        for j in range(first, last):
            if utility[j] != -np.inf:
                c[j] /= total[nest[j]]
                h[j] = c[j] * size[nest[j]] / whole
                p[j] = h[j] * admitted


@compiled
def slopes(
    start: int, stop: int, offsets: np.ndarray, facility: np.ndarray, weight: np.ndarray, nest: np.ndarray, a: float,
    b: float, c: np.ndarray, h: np.ndarray, p: np.ndarray, size: int, nudge: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Element [k, j] is Σ_i weight_i p_k E_kj nudge_j."""
    out = np.zeros((size, size))
    for i in range(start, stop):
        for k in range(offsets[i], offsets[i + 1]):
            if p[k] != 0:
                for j in range(offsets[i], offsets[i + 1]):
                    e = a * (k == j) - (a - b) * c[j] * (nest[j] == nest[k]) - (b - 1) * h[j] - p[j]
                    out[facility[k], facility[j]] += weight[i] * p[k] * e * nudge[j]
    return out


@compiled
def curvature(
    start: int, stop: int, offsets: np.ndarray, facility: np.ndarray, weight: np.ndarray, nest: np.ndarray, a: float,
    b: float, c: np.ndarray, h: np.ndarray, p: np.ndarray, size: int, margin: np.ndarray, owner: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Element [j, m] is Σ_i weight_i Σ_k margin_k ∂²p_k / ∂u_j ∂u_m, over the k that have j's owner."""
    out = np.zeros((size, size))
    for i in range(start, stop):
        for j in range(offsets[i], offsets[i + 1]):
            for k in range(offsets[i], offsets[i + 1]):
                if owner[facility[k]] != owner[facility[j]] or p[k] == 0 or p[j] == 0:
                    continue
                scale, nested = weight[i] * margin[facility[k]] * p[k], (a - b) * c[j] * (nest[j] == nest[k])
                e_kj = a * (k == j) - nested - (b - 1) * h[j] - p[j]
                for m in range(offsets[i], offsets[i + 1]):
                    beside = c[m] * (nest[m] == nest[j])
                    log_h = a * (j == m) - (a - b) * beside - b * h[m]
                    e_km = a * (k == m) - (a - b) * c[m] * (nest[m] == nest[k]) - (b - 1) * h[m] - p[m]
                    bend = nested * a * ((j == m) - beside) + (b - 1) * h[j] * log_h + p[j] * (log_h + h[m] - p[m])
                    out[facility[j], facility[m]] += scale * (e_kj * e_km - bend)
    return out
