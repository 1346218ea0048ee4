"""The information matrix of a few coefficients and many facility fixed effects.

    H = | A  B' |      A is small and dense. D is sparse, since two effects meet only where a patient can reach both,
        | B  D  |      and block diagonal, since periods do not meet at all.

Each block of D is factored by itself. With L = D⁻¹B, the coefficients have the Schur complement A - B'L as their
information. So time and memory are linear in the number of periods.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from caremarket.numerics.banded import BandedCholesky
from caremarket.numerics.kernels import in_parallel, single_blas_thread
from caremarket.numerics.matrices import invert_information

_SMALLEST_PART = 128  # smaller blocks of D are factored together


@dataclass(frozen=True, eq=False)
class Information:
    """Minus the Hessian of a log-likelihood in K coefficients and then E effects.

    `maximise_newton` takes it in place of a dense matrix, and `np.asarray` gives the dense one.

    Parameters
    ----------
    corner
        K × K, of the coefficients.
    border
        E × K, between the effects and the coefficients.
    effects
        E × E, sparse and symmetric.
    sets
        A code from 0 for each effect. Effects with one code are factored together, even where nothing links them.

    Examples
    --------
    >>> information = Information(np.array([[3.0]]), np.ones((2, 1)), sparse.csr_array(2 * np.eye(2)))
    >>> information.factor().corner_inverse.round(3)
    array([[0.5]])
    """

    corner: np.ndarray
    border: np.ndarray
    effects: sparse.csr_array
    sets: np.ndarray | None = None
    _kept: list[Factor] = field(default_factory=list, init=False, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the dense matrix."""
        size = sum(self.border.shape)
        return size, size

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.block([[self.corner, self.border.T], [self.border, self.effects.toarray()]])

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def is_finite(self) -> bool:
        """Whether every element is a number."""
        return all(np.isfinite(part).all() for part in (self.corner, self.border, self.effects.data))

    def factor(self, damping: float = 0.0) -> Factor:
        """Its factor, after each effect's own information has grown by the share `damping` of its size.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the effects' block is not positive definite.
        """
        if not damping:
            if not self._kept:
                self._kept.append(self._factor(self.effects))
            return self._kept[0]
        growth = damping * np.maximum(np.abs(self.effects.diagonal()), 1e-8)
        return self._factor((self.effects + sparse.diags_array(growth)).tocsr())

    def forget_factor(self) -> None:
        """Free the memory of the factor that `factor` keeps."""
        self._kept.clear()

    def _factor(self, effects: sparse.csr_array) -> Factor:
        def part(members: np.ndarray) -> Part:
            return Part(members, BandedCholesky(effects[members][:, members]))

        return Factor(self, in_parallel(part, self._parts()))

    def _parts(self) -> list[np.ndarray]:
        size = len(self.border)
        if size <= _SMALLEST_PART:
            return [np.arange(size)] if size else []
        count, label = csgraph.connected_components(self.effects, connection="strong")
        if self.sets is not None:
            nodes = count + int(self.sets.max()) + 1
            ties = sparse.csr_array((np.ones(size), (label, count + self.sets)), shape=(nodes, nodes))
            label = csgraph.connected_components(ties, directed=False)[1][label]
        order = np.argsort(label, kind="stable")
        cuts = [0]
        for end in np.cumsum(np.bincount(label)):
            if end - cuts[-1] >= _SMALLEST_PART and end < size:
                cuts.append(int(end))
        return np.split(order, cuts[1:])


class Part(NamedTuple):
    """Effects that nothing links to any others, and the factor of their block."""

    members: np.ndarray
    cholesky: BandedCholesky


class Factor:
    """A factored Information.

    Attributes
    ----------
    paths
        L = D⁻¹B. At the maximum, the effects fall by L times a rise in the coefficients.
    schur
        A - B'L, the coefficients' information once the effects are profiled out.
    corner_inverse
        Its inverse, the coefficients' covariance; all NaN if it is not positive definite.
    """

    def __init__(self, information: Information, parts: list[Part]) -> None:
        self.parts = parts
        self.paths = self.solve_effects(information.border)
        self.schur = information.corner - information.border.T @ self.paths
        self.corner_inverse = invert_information(self.schur)

    def solve_effects(self, right: np.ndarray) -> np.ndarray:
        """D⁻¹ times a vector, or times columns."""
        result = np.empty(right.shape)

        def solve_part(part: Part) -> None:
            result[part.members] = part.cholesky.solve(np.asarray(right[part.members], dtype=float))

        in_parallel(solve_part, self.parts if right.size else [])
        return result

    def solve(self, right: np.ndarray) -> np.ndarray:
        """H⁻¹ times a vector, or times columns."""
        own, effects = np.split(right, [len(self.schur)])
        coefficients = self.corner_inverse @ (own - self.paths.T @ effects)
        return np.concatenate([coefficients, self.solve_effects(effects) - self.paths @ coefficients])

    def effects_diagonal(self) -> np.ndarray:
        """The diagonal of D⁻¹: each effect's variance if the coefficients were known."""
        diagonal = np.empty(len(self.paths))
        for part, own in zip(self.parts, in_parallel(lambda p: p.cholesky.inverse_diagonal(), self.parts), strict=True):
            diagonal[part.members] = own
        return diagonal

    def noise(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Normal draws, in rows, with mean zero and covariance H⁻¹."""
        coefficients = np.linalg.cholesky(self.corner_inverse) @ random.standard_normal((len(self.schur), count))
        effects = -self.paths @ coefficients
        with single_blas_thread():
            for members, cholesky in self.parts:
                effects[members] += cholesky.colour(random.standard_normal((len(members), count)))
        return np.vstack([coefficients, effects]).T
