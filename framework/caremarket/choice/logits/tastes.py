"""The random coefficients of a mixed logit, and how they are reported."""

from __future__ import annotations

from typing import NamedTuple, Self

import numpy as np

from caremarket.records import Record


class Tastes(Record):
    """Random coefficients on some terms of a Utility: μ + Cz, or sign·exp of that, with μ the term's coefficient.

    Parameters
    ----------
    columns
        The positions of those terms.
    sign
        For each, 0 if it is normal, and 1 or -1 if it is lognormal.
    sd
        The diagonal of C. For independent coefficients, these are their standard deviations.
    nodes, mass
        The values of the standard normal z (draws × random coefficients), and their probabilities.
    draws
        Parameter draws in rows: of `sd`, followed by `below`.
    below
        For correlated coefficients, the elements under C's diagonal, row by row.
    """

    columns: np.ndarray
    sign: np.ndarray
    sd: np.ndarray
    nodes: np.ndarray
    mass: np.ndarray
    draws: np.ndarray
    below: np.ndarray | None = None

    def elements(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column in C of each of `sd`, and then of each of `below`."""
        diagonal = np.arange(len(self.columns))
        rows, columns = np.tril_indices(0 if self.below is None else len(diagonal), -1)
        return np.concatenate([diagonal, rows]), np.concatenate([diagonal, columns])

    def with_elements(self, values: np.ndarray) -> Self:
        """A copy with other values of `sd`, followed by those of `below`."""
        sd, below = np.split(values, [len(self.columns)])
        return self.replace(sd=sd, below=None if self.below is None else below)

    def cholesky(self) -> np.ndarray:
        """The matrix C, the Cholesky factor of the covariance of the underlying normals."""
        factor = np.zeros((len(self.columns),) * 2)
        factor[self.elements()] = self.sd if self.below is None else np.concatenate([self.sd, self.below])
        return factor

    def split(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients with the random ones at zero, and the random ones' values (with a column for each draw)."""
        fixed = np.array(coefficients)
        fixed[self.columns] = 0
        index = coefficients[self.columns, None] + self.cholesky() @ self.nodes.T
        values = np.where(self.sign[:, None], self.sign[:, None] * np.exp(np.minimum(index, 200)), index)
        return fixed, np.ascontiguousarray(values)


class Reported(NamedTuple):
    """The rows of a table of estimates, as functions of the parameters."""

    blocks: list[str]
    terms: list[str]
    values: np.ndarray
    jacobian: np.ndarray
    """The derivatives of the values in the parameters, for the delta method."""


def random_term_name(block: str, term: str) -> str:
    """A term's name in the option `random`, where the outside option's constant is "outside"."""
    return "outside" if (block, term) == ("outside", "Intercept") else term


def reported(tastes: Tastes, blocks: list[str], terms: list[str], parameters: np.ndarray) -> Reported:
    """The reported estimates of a mixed logit.

    Each random coefficient has a mean and a standard deviation, and a lognormal one also those of its log. The
    correlations are those of the underlying normals.

    `parameters` are the coefficients, which `blocks` and `terms` name, and then the elements of C.
    """
    K = len(terms)
    labels = [random_term_name(blocks[k], terms[k]) for k in tastes.columns]
    lognormal = np.flatnonzero(tastes.sign)
    first, second = (part[len(labels) :] for part in tastes.elements())

    def values_at(x: np.ndarray) -> np.ndarray:
        factor = np.zeros((len(labels),) * 2, dtype=x.dtype)
        factor[tastes.elements()] = x[K:]
        covariance = factor @ factor.T
        sd = np.sqrt(np.diag(covariance))
        means = x[:K].copy()
        spreads = sd.copy()
        of_logs = []
        for q in lognormal:
            mu = x[tastes.columns[q]]
            size = np.exp(mu + sd[q] ** 2 / 2)
            means[tastes.columns[q]] = tastes.sign[q] * size
            spreads[q] = size * np.sqrt(np.expm1(sd[q] ** 2))
            of_logs += [mu, sd[q]]
        return np.concatenate([means, spreads, of_logs, covariance[first, second] / (sd[first] * sd[second])])

    all_blocks = [*blocks, *["random_sd"] * len(labels)]
    all_terms = [*terms, *labels]
    for q in lognormal:
        all_blocks += ["log_mean", "log_sd"]
        all_terms += [labels[q], labels[q]]
    for q, s in zip(first, second, strict=True):
        all_blocks.append("random_correlation")
        all_terms.append(f"{labels[s]}, {labels[q]}")

    # Complex-step differentiation gives the derivative to full precision, since no difference is taken.
    jacobian = np.array([values_at(parameters + 1e-40j * step).imag / 1e-40 for step in np.eye(len(parameters))]).T
    return Reported(all_blocks, all_terms, values_at(parameters), jacobian)
