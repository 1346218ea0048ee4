"""Sampling in rounds until every reported quantity has converged, or more draws cannot help.

Converged means that PyMC would have nothing to warn of: a rank-normalised split R-hat of at most 1.01, a bulk effective
sample of 100 for each chain, no divergent transition, and the cap on tree depth hit in at most 5% of any chain's draws.
The tail effective sample, on which intervals rest, must be 100 too.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from caremarket.numerics import progress
from caremarket_adapters.pymc.libraries import arviz, inference_data

R_HAT = 1.01
EFFECTIVE = 100
CAPPED = 0.05
_LEAST_DRAWS = 100  # in each chain; PyMC judges no fewer

Advance = Callable[[int], None]
Arrays = dict[str, np.ndarray]


class Batch(NamedTuple):
    """Consecutive draws from all chains, as `Sampler.draw` returns them.

    Attributes
    ----------
    points
        Chains × draws × coordinates.
    statistics
        The sampler's own statistics under ArviZ's names, each chains × draws. It may be empty. `sample` reads
        "diverging" and "reached_max_treedepth" if they are there.
    """

    points: np.ndarray
    statistics: Arrays


class Faults(NamedTuple):
    """A sampler's problems: its divergences, and the worst chain's share of draws at the maximum tree depth."""

    divergences: int
    capped: float

    @staticmethod
    def of(statistics: Arrays) -> Faults:
        divergences = int(np.sum(statistics.get("diverging", 0)))
        capped = np.atleast_2d(statistics.get("reached_max_treedepth", 0)).mean(axis=1).max()
        return Faults(divergences, float(capped))

    def described(self) -> list[str]:
        found = []
        if self.divergences:
            found.append(f"{self.divergences:,} transition(s) diverged")
        if self.capped > CAPPED:
            found.append(f"a chain hit the cap on tree depth in {self.capped:.0%} of its draws")
        return found


class Sampler(Protocol):
    """The interface of a sampler that `sample` can run. `Nuts` is one, and a plugin may write its own.

    Attributes
    ----------
    chains
        The number of chains.
    """

    chains: int

    def warm_up(self, steps: int, advance: Advance) -> None:
        """Tune or burn in the chains.

        Parameters
        ----------
        steps
            About how many steps each chain should take.
        advance
            Call `advance(1)` for each step of one chain, to move the progress bar.
        """

    def draw(self, count: int, advance: Advance) -> Batch:
        """Continue the chains.

        Parameters
        ----------
        count
            The number of draws from each chain.
        advance
            Call `advance(1)` for each draw of one chain.

        Returns
        -------
        Batch
            The new draws.
        """

    def retune(self, faults: Faults) -> bool:
        """Change the settings so that another warm-up may avoid these problems.

        Parameters
        ----------
        faults
            The number of `divergences`, and `capped`, the worst chain's share of draws at the maximum tree depth.

        Returns
        -------
        bool
            Whether anything was changed. If not, sampling stops with a warning.
        """


@dataclass(frozen=True)
class Chains:
    """The result of `sample`.

    Attributes
    ----------
    posterior
        The reported quantities, each chains × draws × ...
    diagnostics
        `draws`, `r_hat_max`, `ess_min`, `ess_median`, `divergences` and `tree_depth_capped`, for `Fit.diagnostics`.
    warnings
        Why the chains have not converged; empty if they have.
    statistics
        The sampler's own statistics, each chains × draws, under ArviZ's names.
    """

    posterior: Arrays
    diagnostics: dict[str, float]
    warnings: tuple[str, ...]
    statistics: Arrays = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        """Whether every reported quantity met the thresholds for convergence."""
        return not self.warnings

    def native(self, labels: Mapping[str, tuple[str, Sequence[str]]] | None = None) -> Any:
        """The draws as ArviZ's data, for `Fit.with_native`.

        Parameters
        ----------
        labels
            For a quantity that is a vector, the name of its dimension and a label for each element.

        Returns
        -------
        object
            An InferenceData or, from ArviZ 1, a DataTree.
        """
        labels = {name: label for name, label in (labels or {}).items() if name in self.posterior}
        groups = {"posterior": self.posterior, "sample_stats": self.statistics}
        return inference_data(
            {name: arrays for name, arrays in groups.items() if arrays},
            dims={name: [dimension] for name, (dimension, _) in labels.items()},
            coords={dimension: list(values) for dimension, values in labels.values()},
        )


def _columns(draws: np.ndarray) -> np.ndarray:
    return np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)


def effective_size(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """The effective sample of each element of an array of chains × draws × ..., by ArviZ's "bulk" or "tail"."""
    options = {"prob": (0.05, 0.95)} if method == "tail" else {}
    return np.array([float(arviz.ess(column, method=method, **options)) for column in _columns(draws)])


def _judge(posterior: Arrays, statistics: Arrays, final: bool) -> Chains:
    """The draws with their diagnostics. Effective sample sizes are computed only if R-hat passes, or if `final`."""
    names = []  # the quantity that each column belongs to
    for name, draws in posterior.items():
        names += [name] * len(_columns(draws))
    every = np.concatenate([draws.reshape(*draws.shape[:2], -1) for draws in posterior.values()], axis=2)
    chains, length = every.shape[:2]
    faults = Faults.of(statistics)
    diagnostics = {"divergences": faults.divergences, "draws": chains * length, "tree_depth_capped": faults.capped}
    found = []
    if length < _LEAST_DRAWS:
        found.append(f"fewer than {_LEAST_DRAWS} draws are too few to assess")
    with np.errstate(all="ignore"):
        r_hat = np.nan_to_num([float(arviz.rhat(column)) for column in _columns(every)], nan=np.inf, posinf=np.inf)
        diagnostics["r_hat_max"] = r_hat.max()
        if r_hat.max() > R_HAT:
            found.append(f"R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}")
        if final or not found:
            bulk = np.nan_to_num(effective_size(every))
            tail = np.nan_to_num(effective_size(every, "tail"))
            diagnostics |= {"ess_min": min(bulk.min(), tail.min()), "ess_median": np.median(bulk)}
            for kind, size, least in (("bulk", bulk, EFFECTIVE * chains), ("tail", tail, EFFECTIVE)):
                if size.min() < least:
                    found.append(f"the {kind} effective sample size is {size.min():.0f} for {names[size.argmin()]}")
    remedy = "Raise max_draws or warmup, or simplify the model."
    if faults.described():
        found += faults.described()
        remedy = "Raising max_draws will not help. Raise warmup, tighten the priors, or simplify the model."
    warning = f"Sampling had not converged after {length:,} draws per chain: {'; '.join(found)}. {remedy}"
    return Chains(posterior, diagnostics, (warning,) if found else (), statistics)


def _extended(earlier: Arrays, later: Arrays) -> Arrays:
    """Each array with the later draws appended."""
    if not earlier:
        return later
    return {name: np.concatenate([earlier[name], later[name]], axis=1) for name in later}


def sample(sampler: Sampler, report: Callable[[np.ndarray], Arrays], warmup: int, draws: int, max_draws: int) -> Chains:
    """Run a sampler until the reported quantities converge, or each chain has `max_draws` draws.

    It takes `draws` from each chain, and then half as many again each round. Convergence means an R-hat of at most
    1.01, effective sample sizes of 100 per chain in the bulk and 100 in the tails, no divergence, and at most 5% of any
    chain's draws at the maximum tree depth. After a failure of the last two kinds, the draws are discarded and the
    sampler is tuned again, as long as it has settings left to change.

    Parameters
    ----------
    sampler
        `Nuts`, or any other `Sampler`.
    report
        A function from points in rows to the reported quantities by name, each with a row for each point.
    warmup
        The number of steps of each chain to tune on and discard.
    draws, max_draws
        The fewest and the most draws to keep from each chain.

    Returns
    -------
    Chains
        The draws and their diagnostics. Failure to converge is a warning there, not an error.
    """
    posterior: Arrays = {}
    statistics: Arrays = {}
    taken = 0
    while True:
        if not taken:
            with progress("Warming up", warmup * sampler.chains) as advance:
                sampler.warm_up(warmup, advance)
        count = min(max(draws, taken * 3 // 2), max_draws) - taken
        with progress(f"Sampling to {taken + count:,} draws per chain", count * sampler.chains) as advance:
            batch = sampler.draw(count, advance)
        statistics = _extended(statistics, batch.statistics)
        faults = Faults.of(statistics)
        if faults.described() and sampler.retune(faults):
            posterior = {}
            statistics = {}
            taken = 0
            continue
        reported = report(np.concatenate(list(batch.points)))
        by_chain = {name: rows.reshape(sampler.chains, count, *rows.shape[1:]) for name, rows in reported.items()}
        posterior = _extended(posterior, by_chain)
        taken += count
        final = taken >= max_draws or bool(faults.described())
        result = _judge(posterior, statistics, final)
        if result.converged or final:
            return result
