"""The mixed logit on ragged arrays. Under draw r, v_jr = base_j + Σ_q x_jq b_qr.

Each kernel holds one row's options × draws at a time, so memory does not grow with the number of patients.
"""

from __future__ import annotations

import numpy as np

from caremarket.numerics.kernels import compiled, exp_negative


@compiled
def _widest(offsets: np.ndarray) -> int:
    widest = 1
    for i in range(len(offsets) - 1):
        widest = max(widest, offsets[i + 1] - offsets[i])
    return widest


@compiled
def _utilities(
    a: int, b: int, base: np.ndarray, columns: np.ndarray, which: np.ndarray, tastes: np.ndarray, out: np.ndarray
) -> None:
    for j in range(b - a):
        v = out[j]
        v[:] = base[a + j]
        for q in range(len(which)):
            x, taste = columns[which[q], a + j], tastes[q]
            for r in range(len(v)):
                v[r] += x * taste[r]


@compiled
def _normalise(p: np.ndarray, outside: bool, logsum: np.ndarray, total: np.ndarray) -> None:
    """Turn utilities (options × draws) into probabilities, in place."""
    R = len(logsum)
    logsum[:] = 0.0 if outside else -np.inf
    for j in range(len(p)):
        v = p[j]
        for r in range(R):
            logsum[r] = v[r] if v[r] > logsum[r] else logsum[r]
    if logsum[0] == -np.inf:
        p[:] = 0.0
        return
    for r in range(R):
        total[r] = exp_negative(-logsum[r]) if outside else 0.0
    for j in range(len(p)):
        v = p[j]
        for r in range(R):
            v[r] = exp_negative(v[r] - logsum[r])
            total[r] += v[r]
    for r in range(R):
        logsum[r] += np.log(total[r])
        total[r] = 1 / total[r]
    for j in range(len(p)):
        v = p[j]
        for r in range(R):
            v[r] *= total[r]


@compiled
def predict(
    start: int, stop: int, offsets: np.ndarray, base: np.ndarray, columns: np.ndarray, which: np.ndarray,
    tastes: np.ndarray, mass: np.ndarray, outside: bool, probability: np.ndarray, surplus: np.ndarray,
) -> None:  # fmt: skip
    R = len(mass)
    work, logsum, total = np.empty((_widest(offsets), R)), np.empty(R), np.empty(R)
    for i in range(start, stop):
        a, b = offsets[i], offsets[i + 1]
        _utilities(a, b, base, columns, which, tastes, work)
        _normalise(work[: b - a], outside, logsum, total)
        surplus[i] = _inner(logsum, mass)
        for j in range(b - a):
            probability[a + j] = _inner(work[j], mass)


@compiled
def _inner(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for r in range(len(a)):
        total += a[r] * b[r]
    return total


@compiled
def slopes(
    start: int, stop: int, offsets: np.ndarray, base: np.ndarray, columns: np.ndarray, which: np.ndarray,
    tastes: np.ndarray, mass: np.ndarray, outside: bool, facility: np.ndarray, weight: np.ndarray, nudge: np.ndarray,
    moved: np.ndarray, size: int,
) -> np.ndarray:  # fmt: skip
    """Σ_ir w_i m_r p_kr (1[k = j] - p_jr) (nudge_j + Σ_q moved_qj b_qr), over facilities k and j."""
    R, widest, out = len(mass), _widest(offsets), np.zeros((size, size))
    work, push, logsum, total = np.empty((widest, R)), np.empty((widest, R)), np.empty(R), np.empty(R)
    every = np.arange(len(moved))
    for i in range(start, stop):
        a, b = offsets[i], offsets[i + 1]
        if a == b:
            continue
        _utilities(a, b, base, columns, which, tastes, work)
        _normalise(work[: b - a], outside, logsum, total)
        _utilities(a, b, nudge, moved, every, tastes, push)
        for j in range(b - a):
            own = 0.0
            for r in range(R):
                push[j, r] *= weight[i] * mass[r] * work[j, r]
                own += push[j, r]
            out[facility[a + j], facility[a + j]] += own
        block = np.dot(work[: b - a], push[: b - a].T)
        for k in range(b - a):
            for j in range(b - a):
                out[facility[a + k], facility[a + j]] -= block[k, j]
    return out


@compiled
def likelihood(
    start: int, stop: int, person_pairs: np.ndarray, person: np.ndarray, people: np.ndarray, row: np.ndarray,
    pair: np.ndarray, times: np.ndarray, offsets: np.ndarray, base: np.ndarray, columns: np.ndarray, which: np.ndarray,
    tastes: np.ndarray, outside: bool, source: np.ndarray, kind: np.ndarray, factors: np.ndarray, place: np.ndarray,
    size: int, scores: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """The log-likelihood and, if `size` is not 0, its derivatives.

    Person n stands for `people[n]` people, and made the choices `person[n]` to `person[n + 1]`; choice o was of
    `pair[o]` in `row[o]`, `times[o]` times. Parameter a moves the taste for column `source[a]` by `factors[kind[a], r]`
    under draw r, and `place` is the parameter of each pair's facility effect, or -1. With posterior weights π_r, a
    person's gradient is g = Σ π_r s_r, and the information is g g' - Σ π_r (s_r s_r' + H_r). The last result is
    Σ π_r s_r for each draw, from which the caller adds the curvature of lognormal tastes.
    """
    R, A, K, M, widest = tastes.shape[1], len(source), len(columns), len(factors), _widest(offsets)
    value, gradient, information, by_draw = 0.0, np.zeros(size), np.zeros((size, size)), np.zeros((A, R))
    work, logsum, total, height = np.empty((A + widest, R)), np.empty(R), np.empty(R), np.empty(R)
    score, weighted = np.empty((size, R)), np.empty((max(size, A + widest), R))
    mean, products = np.empty((K, R)), np.empty((M * M, R))
    slot, member, held = np.full(size, -1), np.arange(size), -1
    for n in range(start, stop):
        height[:] = 0.0
        for o in range(person[n], person[n + 1]):
            a, b = offsets[row[o]], offsets[row[o] + 1]
            if row[o] != held:
                _utilities(a, b, base, columns, which, tastes, work[A:])
                _normalise(work[A : A + b - a], outside, logsum, total)
                held = row[o]
            total[:] = 0.0
            if pair[o] >= 0:
                _utilities(pair[o], pair[o] + 1, base, columns, which, tastes, total.reshape(1, R))
            for r in range(R):
                height[r] += times[o] * (total[r] - logsum[r])
        top, mass = -np.inf, 0.0
        for r in range(R):
            top = max(top, height[r])
        for r in range(R):
            height[r] = exp_negative(height[r] - top)
            mass += height[r]
        value += people[n] * (top + np.log(mass / R))
        if size == 0:
            continue
        for r in range(R):
            height[r] *= people[n] / mass
        for m in range(M * M):
            for r in range(R):
                products[m, r] = height[r] * factors[m // M, r] * factors[m % M, r]

        used = A
        score[:A] = 0.0
        for o in range(person[n], person[n + 1]):
            a, b, t = offsets[row[o]], offsets[row[o] + 1], times[o]
            if a == b:
                continue
            p = work[A : A + b - a]
            if row[o] != held:
                _utilities(a, b, base, columns, which, tastes, p)
                _normalise(p, outside, logsum, total)
                held = row[o]
            x = np.empty((K, b - a))  # measured from the chosen option, so that a large common level cancels
            for k in range(K):
                centre = columns[k, pair[o]] if pair[o] >= 0 and not outside else 0.0
                for j in range(b - a):
                    x[k, j] = columns[k, a + j] - centre
            mean[:] = np.dot(x, p)
            for c in range(A):
                taken = x[source[c], pair[o] - a] if pair[o] >= 0 else 0.0
                for r in range(R):
                    work[c, r] = factors[kind[c], r] * mean[source[c], r]
                    score[c, r] += t * (factors[kind[c], r] * taken - work[c, r])
            second = np.dot(products, p.T)
            for c in range(A):
                for d in range(A):
                    moment = 0.0
                    for j in range(b - a):
                        moment += x[source[c], j] * x[source[d], j] * second[kind[c] * M + kind[d], j]
                    information[c, d] += t * moment
            rows = A + b - a if size > A else A
            for j in range(rows - A):
                e = place[a + j]
                if e >= 0:
                    if slot[e] < 0:
                        slot[e], member[used] = used, e
                        score[used] = 0.0
                        used += 1
                    s, hit = score[slot[e]], 1.0 if a + j == pair[o] else 0.0
                    for r in range(R):
                        s[r] += t * (hit - p[j, r])
                    information[e, e] += t * second[0, j]
                    for c in range(A):
                        information[c, e] += t * x[source[c], j] * second[kind[c] * M, j]
                        information[e, c] += t * x[source[c], j] * second[kind[c] * M, j]
            block = _gram(work[:rows], height, weighted)
            for c in range(rows):
                e = c if c < A else place[a + c - A]
                for d in range(rows if e >= 0 else 0):
                    f = d if d < A else place[a + d - A]
                    if f >= 0:
                        information[e, f] -= t * block[c, d]

        block = _gram(score[:used], height, weighted)
        sums = np.empty(used)
        for c in range(used):
            sums[c] = _inner(score[c], height)
            gradient[member[c]] += sums[c]
            if len(scores):
                scores[n, member[c]] = sums[c] / people[n]
        for c in range(used):
            for d in range(used):
                information[member[c], member[d]] += sums[c] * sums[d] / people[n] - block[c, d]
        for c in range(A):
            for r in range(R):
                by_draw[c, r] += weighted[c, r]
        for c in range(A, used):
            slot[member[c]] = -1
    return value, gradient, information, by_draw


@compiled
def _gram(values: np.ndarray, mass: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    for c in range(len(values)):
        for r in range(len(mass)):
            weighted[c, r] = values[c, r] * mass[r]
    return np.dot(weighted[: len(values)], values.T)
