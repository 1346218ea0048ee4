"""Logit and probit choice when each facility k operates independently with probability σ_k.

With F and f the distribution and density of a shock, the best available utility has the distribution
H(u) = F(u) Π_k G_k(u), where G_k = 1 - σ_k + σ_k F(u - v_k); the first factor is the outside option's. Write
a_k = f(u - v_k) / G_k and b_k = (F(u - v_k) - 1) / G_k. If j operates, its probability and, for k ≠ j, its slopes are

    P_j = ∫ a_j H du        ∂P_j/∂σ_k = ∫ a_j b_k H du        ∂P_j/∂v_k = -σ_k ∫ a_j a_k H du

and a shift common to all options changes nothing, which gives ∂P_j/∂v_j. The trapezoid rule is good to about 1e-6.
"""

from __future__ import annotations

from typing import NamedTuple

import numba
import numpy as np

from caremarket.components.prediction import EntrySlopes, Prediction
from caremarket.market.choices import Choices
from caremarket.numerics.kernels import compiled, exp_negative, over_rows

_NODES = 160  # the most nodes in a row; utilities that span 30 units need fewer


class _Alternatives(NamedTuple):
    """The kernels' inputs.

    Each pair has a `utility` v and a `chance` σ of operating. The shocks are `normal`, or else Gumbel. `widest` is the
    size of the largest choice set.
    """

    utility: np.ndarray
    chance: np.ndarray
    outside: bool
    normal: bool
    widest: int


class _Quadrature(NamedTuple):
    """Working space for one row's integrals.

    `a` and `b` are nodes × alternatives, flattened. `mass` holds the nodes' weights, and then those weights times the
    outside option's hazard.
    """

    a: np.ndarray
    b: np.ndarray
    mass: np.ndarray
    scratch: np.ndarray


@compiled
def _empty_quadrature(widest: int) -> _Quadrature:
    size = widest * _NODES
    return _Quadrature(np.empty(size), np.empty(size), np.empty(2 * _NODES), np.empty((2, widest)))


@numba.njit(inline="always", fastmath={"contract"}, error_model="numpy")
def _normal(x: float) -> tuple[float, float]:
    """Φ(x) and φ(x), by Hart's rational approximation, which the compiler can vectorise."""
    y = min(abs(x), 40.0)
    bell = exp_negative(-y * y / 2)
    top = 33.912866078383 + y * (6.37396220353165 + y * (0.700383064443688 + y * 0.0352624965998911))
    top = 220.206867912376 + y * (221.213596169931 + y * (112.079291497871 + y * top))
    low = 86.7807322029461 + y * (16.064177579207 + y * (1.75566716318264 + y * 0.0883883476483184))
    low = 440.413735824752 + y * (793.826512519948 + y * (637.333633378831 + y * (296.564248779674 + y * low)))
    tail = bell * top / low
    return 1 - tail if x > 0 else tail, bell * 0.3989422804014327


@compiled
def _integrand(
    alternatives: _Alternatives, low: int, high: int, own: float, quadrature: _Quadrature
) -> tuple[int, float]:
    """Fill in the quadrature of the pairs `low` to `high`, from the highest node down.

    `own` is added to v_k in the numerator of a_k alone. Returns the number of nodes and the expected best utility.
    """
    v = alternatives.utility[low:high]
    chance = alternatives.chance[low:high]
    outside = alternatives.outside
    normal = alternatives.normal
    a, b, mass, work = quadrature
    n = np.uint64(len(v))
    top = sure = 0.0 if outside else -np.inf  # the best option, and the best that is sure to be there
    bottom = np.inf
    for k in range(n):
        if not v[k] < np.inf:
            return 0, np.nan
        top = max(top, v[k])
        sure = max(sure, v[k]) if chance[k] >= 1 else sure
        bottom = min(bottom, v[k]) if v[k] > -np.inf else bottom
    if top == -np.inf:
        return 0, top
    scale = work[0]
    rest = work[1]  # G_k
    # Nodes are measured from the best option. They run from `first` down to `reach` below where H vanishes.
    step = 0.27
    first = 5.8
    reach = 6.0
    if not normal:
        total = np.exp(-top) if outside else 0.0
        for k in range(n):
            scale[k] = exp_negative(v[k] - top)
            total += scale[k]
        step = 0.5
        first = np.log(total) + 9.0
        reach = 3.2
    first += max(own, 0.0)
    last = max(sure, bottom + min(own, 0.0) if sure == -np.inf else -np.inf, top - 30) - top - reach
    nodes = 0
    best = 0.0
    found = 0.0
    gain = np.exp(own)
    while nodes < _NODES and first - step * nodes > last - step:
        u = first - step * nodes
        at = np.uint64(nodes) * n
        height = 1.0  # H(u)
        hazard = 0.0  # the outside option's f / F
        if normal:
            for k in range(n):
                below, density = _normal(u + top - v[k])
                rest[k] = 1 - chance[k] + chance[k] * below + 1e-300
                a[at + k] = density
                b[at + k] = below - 1
            if own != 0:
                for k in range(n):
                    a[at + k] = 0.3989422804014327 * exp_negative(-((u + top - v[k] - own) ** 2) / 2)
            if outside:
                height, hazard = _normal(u + top)
                hazard /= height + 1e-300
        else:
            t = np.exp(-u)
            for k in range(n):
                below = exp_negative(-t * scale[k])
                rest[k] = 1 - chance[k] + chance[k] * below + 1e-300
                a[at + k] = t * scale[k] * below
                b[at + k] = below - 1
            if own != 0:
                for k in range(n):
                    a[at + k] = t * gain * scale[k] * exp_negative(-t * gain * scale[k])
            if outside:
                hazard = np.exp(-u - top)
                height = np.exp(-hazard)
        density = hazard
        for k in range(n):
            inverse = 1 / rest[k]
            a[at + k] *= inverse
            b[at + k] *= inverse
            height *= rest[k]
            density += chance[k] * a[at + k]
        weight = step * height
        if nodes == 0 and not normal:  # the nodes above the first form a geometric series
            weight = weight / (1 - np.exp(-step))
            u = u + step / (np.exp(step) - 1)
        mass[nodes] = weight
        mass[_NODES + nodes] = weight * hazard
        found += weight * density
        best += weight * density * u
        nodes += 1
        if height < 1e-22:
            break
    if sure == -np.inf:  # with some chance nothing operates, and surplus has no mean
        return nodes, -np.inf
    return nodes, top + best / found - (0.0 if normal else np.euler_gamma)


@compiled
def _predict(
    start: int,
    stop: int,
    offsets: np.ndarray,
    alternatives: _Alternatives,
    own: float,
    p: np.ndarray,
    surplus: np.ndarray,
) -> None:
    """Write each pair's probability given that its facility operates, and each row's expected consumer surplus."""
    quadrature = _empty_quadrature(alternatives.widest)
    a, _, mass, _ = quadrature
    for i in range(start, stop):
        low, high = offsets[i], offsets[i + 1]
        nodes, surplus[i] = _integrand(alternatives, low, high, own, quadrature)
        first = np.uint64(low)
        n = np.uint64(high - low)
        for k in range(n):
            p[first + k] = np.nan if np.isnan(surplus[i]) else 0.0
        for g in range(nodes):
            at = np.uint64(g) * n
            weight = mass[g]
            for k in range(n):
                p[first + k] += weight * a[at + k]


@compiled
def _slopes(
    start: int, stop: int, offsets: np.ndarray, alternatives: _Alternatives, facility: np.ndarray, weight: np.ndarray,
    gain: np.ndarray, size: int,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The derivatives of the volumes in the rivals' presence and in utility.

    In each row, `links` is ∫ a_j a_k H, `losses` is ∫ a_j b_k H, and `own` is the link to the outside option.
    """
    quadrature = _empty_quadrature(alternatives.widest)
    a, b, mass, work = quadrature
    by_presence = np.zeros((size, size))
    by_change = np.zeros((size, size))
    weighted = np.empty(alternatives.widest * _NODES)
    for i in range(start, stop):
        low, high = offsets[i], offsets[i + 1]
        nodes, _ = _integrand(alternatives, low, high, 0.0, quadrature)
        first = np.uint64(low)
        n = np.uint64(high - low)
        width = high - low
        if nodes == 0 or width == 0:
            continue
        own = work[0]
        for k in range(n):
            own[k] = 0.0
        for g in range(nodes):
            at = np.uint64(g) * n
            # The first node stands for a geometric series, and that of a product falls twice as fast: 1 / (1 + e^-½).
            tail = 1.0 if alternatives.normal or g else 0.6224593312018546
            for k in range(n):
                weighted[at + k] = weight[i] * tail * mass[g] * a[at + k]
                own[k] += weight[i] * tail * mass[_NODES + g] * a[at + k]
        left = weighted[: nodes * width].reshape(nodes, width).T
        links = np.dot(left, a[: nodes * width].reshape(nodes, width))
        losses = np.dot(left, b[: nodes * width].reshape(nodes, width))
        for j in range(n):
            target = np.uint64(facility[first + j])
            total = own[j]
            links[j, j] = losses[j, j] = 0.0
            for k in range(n):
                link = links[j, k] * alternatives.chance[first + k]
                rival = np.uint64(facility[first + k])
                total += link
                by_change[target, rival] -= link * gain[first + k]
                by_presence[target, rival] += losses[j, k]
            by_change[target, target] += total * gain[first + j]
    return by_presence, by_change


def _alternatives(choices: Choices, utility: np.ndarray, presence: np.ndarray, normal: bool) -> _Alternatives:
    widest = int(np.diff(choices.offsets).max(initial=0))
    chance = np.asarray(presence, dtype=float)[choices.facility]
    return _Alternatives(np.array(utility, dtype=float), chance, choices.has_outside, normal, widest)


def if_present(
    choices: Choices, utility: np.ndarray, presence: np.ndarray, normal: bool, own: float = 0.0
) -> Prediction:
    """The probability of each pair given that its facility operates, and each row's expected consumer surplus."""
    p = np.empty(choices.size)
    surplus = np.empty(choices.n_rows)
    over_rows(
        _predict, choices.offsets, _alternatives(choices, utility, presence, normal), float(own), p, surplus, cost=4
    )
    return Prediction(p, surplus)


def entry_slopes(
    choices: Choices, utility: np.ndarray, presence: np.ndarray, normal: bool, gain: np.ndarray
) -> EntrySlopes:
    """The derivatives of the volumes if present. A change at a facility raises its pairs' utility by `gain`."""
    arguments = _alternatives(choices, utility, presence, normal), choices.facility, np.array(choices.weight)
    gain = np.array(gain, float)
    return EntrySlopes(*over_rows(_slopes, choices.offsets, *arguments, gain, choices.n_facilities, cost=8, most=2))
