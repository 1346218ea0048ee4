"""PyMC's No-U-Turn sampler, through `pymc.sample`, on a log-density that supplies its own gradient.

The density is one PyTensor Op on the Python linker, so nothing is compiled. The chains run one after another in this
process, so their draws depend on the seed alone. They pool their tuning. Warm-up scales each coordinate by (variance of
its draws / variance of its gradient)^¼, which is exact for a normal from very few draws.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import caremarket as cm
from caremarket_adapters.pymc.convergence import CAPPED, Advance, Batch, Faults
from caremarket_adapters.pymc.libraries import QuadPotentialDiag, pymc, pytensor, silence

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

_ACCEPTANCE = (0.8, 0.9, 0.97, 0.995)  # each later target is tried after divergences at the one before
_TREE_DEPTHS = (7, 10)  # a density of unit scale needs 3 or 4; the second is PyMC's own cap
_WINDOWS = (0.2, 0.3, 0.5)  # of the warm-up; the scales are set again between them
_NO_VARIATION = 1e-9  # a coordinate whose draws or gradient vary less than this keeps its scale
_STATISTICS = {  # ArviZ's names for PyMC's, where they differ
    "diverging": "diverging",
    "energy": "energy",
    "energy_error": "energy_error",
    "tree_depth": "depth",
    "reached_max_treedepth": "reached_max_treedepth",
    "n_steps": "tree_size",
    "step_size": "step_size",
    "step_size_bar": "step_size_bar",
    "acceptance_rate": "mean_tree_accept",
    "lp": "model_logp",
}


class _Interrupted(Exception):
    """PyMC takes Ctrl-C to mean "cut this chain short, and start the next". This gets past that, to stop the fit."""


class _DensityOp(pytensor.graph.Op):
    itypes = (pytensor.tensor.dvector,)
    otypes = (pytensor.tensor.dscalar, pytensor.tensor.dvector)

    def __init__(self, density: Density) -> None:
        self.density = density

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        value, gradient = self.density(inputs[0])
        outputs[0][0] = np.asarray(value if np.isfinite(value) else -np.inf)
        outputs[1][0] = gradient

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        return [gradients[0] * outputs[1]]

    L_op = pullback  # its name before PyTensor 3


@contextmanager
def _in_python() -> Iterator[None]:
    """No compiler, no messages, and no complaint from NumPy when a divergent path overflows."""
    flags = pytensor.config.change_flags(cxx="", floatX="float64", mode="FAST_COMPILE")
    try:
        with silence(), flags, np.errstate(all="ignore"):
            yield
    except _Interrupted:
        raise KeyboardInterrupt from None


class Nuts:
    """PyMC's No-U-Turn sampler on a log-density with a gradient. Pass it to `sample`.

    Parameters
    ----------
    density
        A function from a point to the log-density and its gradient. The coordinates should have about unit scale.
    starts
        The starting points, with a row for each chain.
    seed
        The seed, which determines all the draws.

    Attributes
    ----------
    chains
        The number of chains.
    gradients
        The number of evaluations of the density so far.

    Raises
    ------
    EstimationError
        If the density is not finite at a starting point.
    """

    def __init__(self, density: Density, starts: np.ndarray, seed: int) -> None:
        self.density = density
        self.points = np.array(starts, dtype=float)
        self.chains, size = self.points.shape
        if not all(np.isfinite(density(point)[0]) for point in self.points):
            raise cm.EstimationError("The posterior is not finite where sampling starts. Rescale the model's terms.")
        self.gradients = 0
        self._random = np.random.default_rng(seed)
        self._scale = np.ones(size)
        self._step_size = 0.5 / size**0.25
        self._acceptance = list(_ACCEPTANCE)
        self._depths = list(_TREE_DEPTHS)
        with _in_python(), pymc.Model(model=None) as self._model:
            pymc.Potential("density", _DensityOp(density)(pymc.Flat("x", shape=size))[0])
            self._function = self._model.logp_dlogp_function(
                ravel_inputs=True,
                initial_point={"x": self.points[0]},
                mode=pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile"),
            )

    def _run(self, count: int, tuning: bool, advance: Advance) -> Batch:
        """Continue every chain by `count` steps."""
        done = 0

        def after_step(trace: Any, draw: Any) -> None:
            nonlocal done
            if done != draw.chain * count + draw.draw_idx:
                raise _Interrupted
            advance(1)
            done += 1

        with _in_python(), self._model:
            step = pymc.NUTS(
                logp_dlogp_func=self._function,
                initial_point={"x": self.points[0]},
                potential=QuadPotentialDiag(self._scale**2, dtype="float64"),
                step_scale=self._step_size * len(self._scale) ** 0.25,  # PyMC divides by the same root
                adapt_step_size=tuning,
                target_accept=self._acceptance[0],
                max_treedepth=self._depths[0],
                early_max_treedepth=self._depths[0] - 1,
            )
            trace = pymc.sample(
                draws=0 if tuning else count,
                tune=count if tuning else 0,
                step=step,
                chains=self.chains,
                cores=1,
                blas_cores=None,
                initvals=[{"x": point} for point in self.points],
                random_seed=int(self._random.integers(2**31)),
                progressbar=False,
                callback=after_step,
                discard_tuned_samples=False,
                compute_convergence_checks=False,
                return_inferencedata=False,
            )
        if done < self.chains * count:
            raise KeyboardInterrupt
        points = np.array(trace.get_values("x", combine=False, squeeze=False))
        statistics = {
            name: np.array(trace.get_sampler_stats(own, combine=False, squeeze=False))
            for name, own in _STATISTICS.items()
        }
        self.points = points[:, -1]
        self.gradients += int((statistics["n_steps"] + 1).sum())
        return Batch(points, statistics)

    def warm_up(self, steps: int, advance: Advance) -> None:
        """Tune the coordinates' scales and the step size.

        Parameters
        ----------
        steps
            About how many steps each chain takes.
        advance
            Called with 1 after each step of one chain.
        """
        for window, share in enumerate(_WINDOWS, 1):
            points, statistics = self._run(max(3, round(share * steps)), True, advance)
            if window == len(_WINDOWS):
                self._step_size = float(np.exp(np.log(statistics["step_size_bar"][:, -1]).mean()))
                break
            settled = np.concatenate(list(points[:, points.shape[1] // 4 :]))
            spread = settled.std(axis=0)
            slopes = np.std([self.density(point)[1] for point in settled], axis=0)
            usable = (spread > _NO_VARIATION) & (slopes > _NO_VARIATION)
            self._scale[usable] = np.sqrt(spread[usable] / slopes[usable])

    def draw(self, count: int, advance: Advance) -> Batch:
        """Continue the chains with the tuning held fixed.

        Parameters
        ----------
        count
            The number of draws from each chain.
        advance
            Called with 1 after each draw of one chain.

        Returns
        -------
        Batch
            The new draws, with NUTS's statistics.
        """
        return self._run(count, False, advance)

    def retune(self, faults: Faults) -> bool:
        """Raise the maximum tree depth if too many draws reached it, and otherwise the target acceptance rate.

        Parameters
        ----------
        faults
            The problems in the draws so far.

        Returns
        -------
        bool
            False if that setting is already at its limit.
        """
        settings = self._depths if faults.capped > CAPPED else self._acceptance
        if len(settings) == 1:
            return False
        del settings[0]
        return True
