"""The Cholesky factor of a sparse matrix whose entries link only neighbours, as patients link nearby facilities.

Reverse Cuthill-McKee ordering makes the matrix block tridiagonal, with D_i on the diagonal and F_i below it. Then

    C_i = F_i L_{i-1}⁻ᵀ,        L_i L_i' = D_i - C_i C_i'

All the work is on dense blocks, and is linear in their number. A dense matrix is the case of one or two blocks.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from caremarket.numerics.kernels import compiled
from caremarket.numerics.memory import require_memory

_SMALLEST_BLOCK = 96  # below this, the cost of a call exceeds that of its arithmetic


def _divide(lower: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    return linalg.solve_triangular(lower, right, lower=True, trans=int(transposed), check_finite=False)


@compiled
def _dense_blocks(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, order: np.ndarray, place: np.ndarray, before: int,
    start: int, stop: int,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """F_i and D_i, for the reordered rows `start` to `stop`. `place` is the inverse of `order`."""
    below = np.zeros((stop - start, start - before))
    diagonal = np.zeros((stop - start, stop - start))
    for i in range(start, stop):
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            j = place[indices[entry]]
            if before <= j < start:
                below[i - start, j - before] += data[entry]
            elif start <= j < stop:
                diagonal[i - start, j - start] += data[entry]
    return below, diagonal


def _block_ends(matrix: sparse.csr_array, order: np.ndarray, place: np.ndarray) -> list[int]:
    """Cuts after which no row reaches beyond the next block."""
    size = matrix.shape[0]
    reach = place.copy()
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        reach[filled] = np.maximum.reduceat(place[matrix.indices], matrix.indptr[:-1][filled])
    reach = np.maximum.accumulate(reach[order])
    ends = [0, min(_SMALLEST_BLOCK, size)]
    while ends[-1] < size:
        ends.append(min(max(int(reach[ends[-1] - 1]) + 1, ends[-1] + _SMALLEST_BLOCK), size))
    return ends


class BandedCholesky:
    """The factor of a symmetric sparse matrix. It raises LinAlgError if the matrix is not positive definite."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        size = matrix.shape[0]
        self.order = np.arange(size)
        place = np.arange(size)
        ends = [0, size]
        if size > 2 * _SMALLEST_BLOCK:
            self.order[:] = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
            place[self.order] = np.arange(size)
            ends = _block_ends(matrix, self.order, place)
        entries = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
        remedy = "Narrow [choice_set] with radius_km or nearest, or raise min_volume."
        require_memory(48.0 * np.sum(np.diff(ends) ** 2.0), f"{size:,} linked facility fixed effects", remedy)
        self.blocks = [slice(*span) for span in pairwise(ends)]
        self.lower: list[np.ndarray] = []
        self.coupling: list[np.ndarray] = []  # C_i', from the second block on
        for i, block in enumerate(self.blocks):
            before = self.blocks[max(i - 1, 0)].start
            below, diagonal = _dense_blocks(*entries, self.order, place, before, block.start, block.stop)
            if i:
                self.coupling.append(_divide(self.lower[-1], below.T))
                diagonal -= self.coupling[-1].T @ self.coupling[-1]
            self.lower.append(linalg.cholesky(diagonal.T, lower=True, overwrite_a=True, check_finite=False))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The matrix's inverse times a vector, or times columns."""
        work = right[self.order]
        for i, block in enumerate(self.blocks):
            if i:
                work[block] -= self.coupling[i - 1].T @ work[self.blocks[i - 1]]
            work[block] = _divide(self.lower[i], work[block])
        return self.colour(work)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """L⁻ᵀ times columns, which it overwrites. Standard normal ones get the inverse matrix as their covariance."""
        for i, block in reversed(list(enumerate(self.blocks))):
            if i + 1 < len(self.blocks):
                noise[block] -= self.coupling[i] @ noise[self.blocks[i + 1]]
            noise[block] = _divide(self.lower[i], noise[block], transposed=True)
        result = np.empty_like(noise)
        result[self.order] = noise
        return result

    def inverse_diagonal(self) -> np.ndarray:
        """By Takahashi's recursion for the inverse's diagonal blocks: Z_i = (L_i L_i')⁻¹ + U Z_{i+1} U'."""
        diagonal = np.empty(len(self.order))
        later = np.empty((0, 0))
        for i, block in reversed(list(enumerate(self.blocks))):
            inverse = linalg.lapack.dpotri(self.lower[i], lower=True)[0]
            inverse += np.tril(inverse, -1).T
            if later.size:
                through = _divide(self.lower[i], self.coupling[i], transposed=True)  # U = L_i⁻ᵀ C_{i+1}'
                inverse += through @ later @ through.T
            diagonal[self.order[block]] = np.diag(inverse)
            later = inverse
        return diagonal
