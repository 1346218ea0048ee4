"""PyMC's No-U-Turn sampler on a log-density that supplies its own gradient.

The density is one PyTensor Op on the Python linker, so nothing is compiled. The chains take turns on one step method:
they share its tuning, and their draws depend on the seed alone. Warm-up scales each coordinate by
(variance of its draws / variance of its gradient)^¼, which is exact for a normal from very few draws.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import caremarket as cm
from caremarket_adapters.pymc.libraries import QuadPotentialDiag, pymc, pytensor

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

_ACCEPTANCE = (0.8, 0.93, 0.99)  # each later target is the answer to divergences at the one before
_WINDOWS = (0.2, 0.4, 0.4)  # of the warm-up; the scales are set again between them


class _DensityOp(pytensor.graph.Op):
    itypes = (pytensor.tensor.dvector,)
    otypes = (pytensor.tensor.dscalar, pytensor.tensor.dvector)

    def __init__(self, density: Density) -> None:
        self.density = density

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        value, gradient = self.density(inputs[0])
        outputs[0][0], outputs[1][0] = np.asarray(value if np.isfinite(value) else -np.inf), gradient

    def L_op(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        return [gradients[0] * outputs[1]]


class Nuts:
    """`starts` has a row for each chain. `density` returns its value and gradient, and should have about unit scale."""

    def __init__(self, density: Density, starts: np.ndarray, seed: int) -> None:
        self.density, self.points = density, [np.array(start, dtype=float) for start in starts]
        if not all(np.isfinite(density(point)[0]) for point in self.points):
            raise cm.EstimationError("The posterior is not finite where sampling starts. Rescale the model's terms.")
        self.divergences, self.gradients = 0, 0
        self._random, self._scale, self._level = np.random.default_rng(seed), np.ones(starts.shape[1]), 0
        with pytensor.config.change_flags(cxx="", floatX="float64"), pymc.Model(model=None) as self._model:
            pymc.Potential("density", _DensityOp(density)(pymc.Flat("x", shape=starts.shape[1]))[0])
            self._function = self._model.logp_dlogp_function(
                ravel_inputs=True,
                initial_point={"x": self.points[0]},
                mode=pytensor.compile.mode.Mode(linker="py", optimizer="merge"),
            )
        self._step = self._new_step(0.5)

    def _new_step(self, size: float) -> Any:
        return pymc.NUTS(
            model=self._model,
            logp_dlogp_func=self._function,
            initial_point={"x": self.points[0]},
            potential=QuadPotentialDiag(self._scale**2, dtype="float64", rng=self._random.spawn(1)[0]),
            step_scale=size,
            target_accept=_ACCEPTANCE[self._level],
            max_treedepth=8,
            early_max_treedepth=6,
            rng=self._random.spawn(1)[0],
        )

    def draw(self) -> np.ndarray:
        """Move every chain one step, and return where they are."""
        with np.errstate(all="ignore"):  # a divergent path overflows, and is counted
            for chain, point in enumerate(self.points):
                moved, (statistics,) = self._step.step({"x": point})
                self.points[chain] = moved["x"]
                self.divergences += statistics["diverging"]
                self.gradients += int(statistics["tree_size"]) + 1
        return np.array(self.points)

    def warm_up(self, steps: int) -> Iterator[None]:
        """Tune for about so many steps of each chain, yielding after each."""
        for window, share in enumerate(_WINDOWS):
            self._step, seen = self._new_step(0.5), []
            for _ in range(max(2, round(share * steps))):
                seen.append(self.draw())
                yield
            if window + 1 < len(_WINDOWS):
                points = np.concatenate(seen[len(seen) // 4 :])
                spread = points.std(axis=0)
                slopes = np.std([self.density(point)[1] for point in points], axis=0)
                usable = (spread > 1e-9) & (slopes > 1e-9)
                self._scale[usable] = np.sqrt(spread[usable] / slopes[usable])
        self._step.stop_tuning()
        self.divergences = 0

    def take_more_care(self) -> bool:
        """Ask for smaller steps from the next warm-up on. False if they are as small as they go."""
        if self._level + 1 == len(_ACCEPTANCE):
            return False
        self._level += 1
        return True
