"""Sampling in rounds until every reported quantity has converged, or a limit is reached.

Converged means a rank-normalised split R-hat of at most 1.02, bulk and tail effective samples of at least 100, and
fewer than 1% divergent transitions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from caremarket.numerics import progress
from caremarket_adapters.pymc.libraries import arviz

R_HAT, EFFECTIVE, DIVERGENT = 1.02, 100, 0.01


class Sampler(Protocol):
    divergences: int
    """Since the last warm-up."""

    def warm_up(self, steps: int) -> Iterator[None]:
        """Tune or burn in, yielding after each step."""

    def draw(self) -> np.ndarray:
        """The next draw of each chain, in rows."""

    def take_more_care(self) -> bool:
        """Change the tuning to avoid divergences, if that is possible."""


@dataclass(frozen=True)
class Chains:
    """`posterior` holds the reported quantities, each chains × draws × ... `warnings` is empty if they converged."""

    posterior: dict[str, np.ndarray]
    diagnostics: dict[str, float]
    warnings: tuple[str, ...]

    @property
    def converged(self) -> bool:
        return not self.warnings


def _columns(draws: np.ndarray) -> np.ndarray:
    return np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)


def effective_size(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """The effective sample of each element of an array of chains × draws × ..."""
    return np.array([arviz.ess(column, method=method) for column in _columns(draws)])


def _judge(posterior: dict[str, np.ndarray], divergences: int, final: bool) -> Chains:
    """The effective samples are worked out only if R-hat passes, or the verdict is `final`."""
    names = [name for name, draws in posterior.items() for _ in _columns(draws)]
    every = np.concatenate([draws.reshape(*draws.shape[:2], -1) for draws in posterior.values()], axis=2)
    chains, length = every.shape[:2]
    with np.errstate(all="ignore"):
        r_hat = np.nan_to_num([arviz.rhat(column) for column in _columns(every)], nan=np.inf, posinf=np.inf)
        faults = [f"R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}"] * bool(r_hat.max() > R_HAT)
        diagnostics = {"r_hat_max": r_hat.max(), "divergences": divergences, "draws": chains * length}
        if final or not faults:
            bulk = effective_size(every)
            size = np.nan_to_num(np.minimum(bulk, effective_size(every, "tail")))
            diagnostics |= {"ess_min": size.min(), "ess_median": np.median(bulk)}
            if size.min() < EFFECTIVE:
                faults.append(f"the effective sample is {size.min():.0f} for {names[size.argmin()]}")
    if divergences >= DIVERGENT * chains * length:
        faults.append(f"{divergences / (chains * length):.1%} of the transitions diverged")
    warning = (
        f"Sampling had not converged after {length:,} draws a chain: {'; '.join(faults)}. "
        "Raise max_draws or warmup, or simplify the model."
    )
    return Chains(posterior, diagnostics, (warning,) * bool(faults))


def sample(
    sampler: Sampler, report: Callable[[np.ndarray], dict[str, np.ndarray]], warmup: int, draws: int, max_draws: int
) -> Chains:
    """Take `draws` from each chain, and then half as many again until they converge or reach `max_draws`.

    `report` turns draws in rows into the reported quantities. After too many divergences the draws are thrown away,
    and the sampler starts again with more care.
    """
    posterior: dict[str, np.ndarray] = {}
    taken = 0
    while True:
        if not taken:
            with progress("Warming up", warmup) as advance:
                for _ in sampler.warm_up(warmup):
                    advance(1)
        count, batch = min(max(draws, taken * 3 // 2), max_draws) - taken, []
        with progress(f"Sampling to {taken + count:,} draws a chain", count) as advance:
            for _ in range(count):
                batch.append(sampler.draw())
                advance(1)
        points = np.stack(batch, axis=1)
        chains = len(points)
        if sampler.divergences >= DIVERGENT * chains * (taken + count) and sampler.take_more_care():
            taken = 0
            continue
        for name, values in report(np.concatenate(list(points))).items():
            values = values.reshape(chains, count, *values.shape[1:])
            posterior[name] = np.concatenate([posterior[name], values], axis=1) if taken else values
        taken += count
        result = _judge(posterior, sampler.divergences, taken >= max_draws)
        if result.converged or taken >= max_draws:
            return result
