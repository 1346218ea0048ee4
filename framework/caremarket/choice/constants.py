"""Alternative-specific constants that calibrate given shares to observed volumes."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from caremarket.errors import EstimationError
from caremarket.numerics.information import Information
from caremarket.numerics.solvers import maximise_newton


def facility_constants(shares: sparse.csr_array, counts: sparse.csr_array, prior_weight: float) -> np.ndarray:
    """The constants δ under which `shares` × exp(δ), rescaled in each row, best explain the counts.

    Parameters
    ----------
    shares, counts
        Groups of patients × facilities. A count is left out where its share is zero.
    prior_weight
        The precision of a normal prior at δ = 0, roughly its weight in patients. It must be positive,
        since nothing else fixes the constants' level.

    Examples
    --------
    >>> constants = facility_constants(sparse.csr_array([[0.5, 0.5]]), sparse.csr_array([[10.0, 30.0]]), 1e-4)
    >>> float(np.exp(constants[1] - constants[0]).round(3))
    3.0
    """
    counts = counts * (shares > 0)
    used = np.flatnonzero(counts.sum(axis=1))
    shares = shares[used]
    patients = counts.sum(axis=1)[used]
    volumes = counts.sum(axis=0)
    size = len(volumes)

    def value(constants: np.ndarray) -> float:
        with np.errstate(all="ignore"):  # a trial step that overflows gets the value -inf
            log_likelihood = volumes @ constants - patients @ np.log(shares @ np.exp(constants))
        return (
            float(log_likelihood - prior_weight * constants @ constants / 2) if np.isfinite(log_likelihood) else -np.inf
        )

    def derivatives(constants: np.ndarray) -> tuple[np.ndarray, Information]:
        scale = np.repeat(np.sqrt(patients) / (shares @ np.exp(constants)), np.diff(shares.indptr))
        root = shares.copy()  # √patients × probability
        root.data *= scale * np.exp(constants)[shares.indices]
        expected = np.sqrt(patients) @ root
        effects = sparse.csr_array(sparse.diags_array(expected + prior_weight) - root.T @ root)
        gradient = volumes - expected - prior_weight * constants
        return gradient, Information(np.empty((0, 0)), np.empty((size, 0)), effects)

    best = maximise_newton(value, derivatives, np.zeros(size), tolerance=1e-6)
    if not best.converged:
        raise EstimationError(f"The shares could not be matched to the volumes, because {best.reason}. Set min_volume.")
    return best.x
