"""Exact derivatives of a mixed logit's patients along many directions, from one pass over the pairs and nodes.

A direction moves pair j's utility at node r by x_j f_r, where f is 1 or one of the nodes' coordinates. With P the
logit probabilities at each node and m the nodes' mass,

    dp_j = x_j Σ_r m_r f_r P_jr - Σ_r m_r f_r P_jr (Σ_k P_kr x_k)

For all the directions together that is two small matrix products for each row, which cost about as much as P does.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from caremarket.choice import LogitDemand
from caremarket.numerics import compiled, exp_negative, over_rows
from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel
from caremarket_plugins.blp.specification import demand_at

_PAIRS_PER_BLOCK = 60_000  # bounds the memory of the derivatives, which have a row for each direction


class _Utilities(NamedTuple):
    """The utilities: at node r, pair j has base[j] + Σ_q terms[random[q], j] tastes[q, r]."""

    base: np.ndarray
    terms: np.ndarray
    random: np.ndarray
    tastes: np.ndarray
    weights: np.ndarray
    """The nodes' mass, and then that times each of their coordinates: m f."""


class _Directions(NamedTuple):
    """The directions in which to differentiate.

    Direction d has x = values[column[d]] + by_facility[d], and the f in row `factor[d]` of the weights.

    A `column` of -1 adds nothing.
    """

    values: np.ndarray
    column: np.ndarray
    by_facility: np.ndarray
    factor: np.ndarray


class _Block(NamedTuple):
    """Some rows and their pairs. `patients` has those pairs' expected patients, and then their derivatives."""

    rows: slice
    pairs: slice
    patients: np.ndarray


class Changes(NamedTuple):
    """The derivatives of the volumes and of the micro moments, with a column for each parameter."""

    volumes: np.ndarray
    moments: np.ndarray


@compiled
def _odds(model: _Utilities, first: int, odds: np.ndarray, total: np.ndarray) -> None:
    """Fill `odds` (one row's options × nodes) and their `total` with the outside option's, so that P is their ratio."""
    top = np.zeros(len(total))  # the highest utility, which is subtracted against overflow
    for j in range(len(odds)):
        v = odds[j]
        v[:] = model.base[first + j]
        for q in range(len(model.random)):
            x = model.terms[model.random[q], first + j]
            taste = model.tastes[q]
            for r in range(len(v)):
                v[r] += x * taste[r]
        for r in range(len(v)):
            top[r] = v[r] if v[r] > top[r] else top[r]
    for r in range(len(total)):
        total[r] = exp_negative(-top[r])
    for j in range(len(odds)):
        v = odds[j]
        for r in range(len(v)):
            v[r] = exp_negative(v[r] - top[r])
            total[r] += v[r]


@compiled
def _differentiate(
    start: int,
    stop: int,
    offsets: np.ndarray,
    origin: int,
    facility: np.ndarray,
    people: np.ndarray,
    model: _Utilities,
    along: _Directions,
    out: np.ndarray,
) -> None:
    """Fill a block's `patients`. `offsets` and `people` are its own, and `origin` is its first pair."""
    factors, nodes = model.weights.shape
    directions = len(along.column)
    total = np.empty(nodes)
    left = np.empty((factors + directions, nodes))
    for i in range(start, stop):
        first = origin + offsets[i]
        options = offsets[i + 1] - offsets[i]
        if not options:
            continue
        odds = np.empty((options, nodes))
        _odds(model, first, odds, total)
        x = np.empty((directions, options))
        for d in range(directions):
            for j in range(options):
                x[d, j] = along.by_facility[d, facility[first + j]]
                if along.column[d] >= 0:
                    x[d, j] += along.values[along.column[d], first + j]
        summed = np.dot(x, odds)
        for f in range(factors):
            for r in range(nodes):
                left[f, r] = people[i] * model.weights[f, r] / total[r]
        for d in range(directions):
            for r in range(nodes):
                left[factors + d, r] = left[along.factor[d], r] * summed[d, r] / total[r]
        means = np.dot(left, odds.T)
        for j in range(options):
            out[0, offsets[i] + j] = means[0, j]
        for d in range(directions):
            for j in range(options):
                out[1 + d, offsets[i] + j] = x[d, j] * means[along.factor[d], j] - means[factors + d, j]


def _blocks(model: ShareModel, point: Evaluation, along: _Directions) -> Iterator[_Block]:
    """The expected patients and their derivatives, one block of rows at a time."""
    choices = model.choices
    demand = demand_at(model, point.theta)
    assert isinstance(demand, LogitDemand)
    utilities = _Utilities(
        base=demand.utilities(choices, point.delta),
        terms=_terms(model),
        random=model.random,
        tastes=demand.tastes.split(demand.coefficients)[1] if demand.tastes else np.empty((0, 1)),
        weights=np.ascontiguousarray(np.vstack([model.mass, model.mass * model.nodes.T])),
    )
    starts = np.searchsorted(choices.offsets, np.arange(0, choices.size, _PAIRS_PER_BLOCK))
    for first, last in pairwise(np.unique([*starts, choices.n_rows])):
        origin, end = choices.offsets[[first, last]]
        patients = np.empty((1 + len(along.column), end - origin))
        offsets = choices.offsets[first : last + 1] - origin
        people = np.array(choices.weight[first:last], dtype=float)
        arguments = origin, choices.facility, people, utilities, along, patients
        over_rows(_differentiate, offsets, *arguments, cost=1 + len(model.mass) / 4, most=4)
        yield _Block(slice(first, last), slice(origin, end), patients)


def _read_only(values: np.ndarray) -> np.ndarray:
    """A read-only view. The kernel would be compiled again for each other kind of array."""
    view = np.ascontiguousarray(values).view()
    view.setflags(write=False)
    return view


def _terms(model: ShareModel) -> np.ndarray:
    return _read_only(model.utility.matrix(model.choices).T)


def _volumes(model: ShareModel, block: _Block) -> np.ndarray:
    """The derivatives of the volumes, facilities × directions, from one block."""
    facility = model.choices.facility[block.pairs].astype(np.intp)
    return np.array([np.bincount(facility, values, len(model.volumes)) for values in block.patients[1:]]).T


def _moment_sums(moments: MicroMoments, base: np.ndarray, people: np.ndarray) -> np.ndarray:
    """The moments' numerators and denominators (2 × moments × ...), for each row of `people`."""
    numerators = moments.products(base) @ people.T
    denominators = (base @ people.T)[moments.among]
    return np.array([numerators, denominators])


def volume_changes(model: ShareModel, point: Evaluation, values: np.ndarray) -> np.ndarray:
    """The derivatives of the volumes (facilities × rows of `values`) as the pairs' utilities move by those values."""
    count = len(values)
    still = np.zeros((count, len(model.volumes)))
    along = _Directions(_read_only(values), np.arange(count), still, np.zeros(count, dtype=int))
    return np.sum([_volumes(model, block) for block in _blocks(model, point, along)], axis=0)


def parameter_changes(
    model: ShareModel, moments: MicroMoments | None, point: Evaluation, delta_slopes: np.ndarray
) -> Changes:
    """The derivatives in each parameter, while δ moves with it by `delta_slopes`. The model must have no nests."""
    choices = model.choices
    means, tastes = len(model.means), len(model.random)
    count = means + tastes
    # A standard deviation moves its term times a node, and δ at all nodes alike, so it takes two directions.
    along = _Directions(
        values=_terms(model),
        column=np.concatenate([model.means, np.full(tastes, -1), model.random]),
        by_facility=np.ascontiguousarray(np.vstack([delta_slopes.T, np.zeros((tastes, len(model.volumes)))])),
        factor=np.concatenate([np.zeros(count, dtype=int), 1 + np.arange(tastes)]),
    )
    chain = model.sd_slopes(point.theta)[model.variances, None]
    volumes = np.zeros(delta_slopes.shape)
    sums = np.zeros((2, len(moments.names) if moments else 0, 1 + count))
    for block in _blocks(model, point, along):
        block.patients[1 + means : 1 + count] += chain * block.patients[1 + count :]
        patients = block.patients[: 1 + count]
        volumes += _volumes(model, block._replace(patients=patients))
        if moments is None or not moments.names:
            continue
        sums += _moment_sums(moments, moments.base(choices, block.pairs), patients)
        if moments.outside_base is not None:
            base = moments.outside_base(choices)
            sums -= _moment_sums(moments, base[:, choices.row[block.pairs]], patients)
            sums[:, :, 0] += _moment_sums(moments, base[:, block.rows], choices.weight[block.rows])
    numerator, denominator = sums
    level = numerator[:, :1] / denominator[:, :1]
    return Changes(volumes, (numerator[:, 1:] - level * denominator[:, 1:]) / denominator[:, :1])
