"""Effective samples of quality a second, NUTS against the paper's Gibbs sampler, at the paper's size.

    python -m tests.benchmarks.selection [PATIENTS [HOSPITALS [GIBBS_SECONDS]]]

NUTS is timed from the Market to the Fit. Gibbs is timed on its sweeps alone, from a start inside the posterior. A short
chain overstates its own effective sample, so both choices favour Gibbs.
"""

import sys
import time

import numpy as np

import caremarket as cm
from examples.selection.simulate import simulate
from tests.benchmarks.harness import machine, measure, timed

OPTIONS = {"outcome": "died ~ age + stage", "utility": "distance + distance:age"}


def _simulated(patients, hospitals):
    return simulate(patients, hospitals, max(patients // 50, 50), seed=1, width_km=100.0)


def nuts(patients, hospitals):
    simulated, result = _simulated(patients, hospitals), {}
    with timed(result):
        fit = cm.fit("selection", simulated.market(), **OPTIONS)
    from caremarket_adapters.pymc.convergence import effective_size

    size = float(np.median(effective_size(fit.posterior["quality"])))
    quality = fit.facilities.query("quantity == 'quality'").set_index("facility")["estimate"]
    shown = {name: fit.diagnostics[name] for name in ("r_hat_max", "draws", "gradients")}
    accuracy = {"converged": fit.converged, "rmse": float((quality - simulated.truth["quality"]).std())}
    return result | shown | accuracy | {"median_ess": size, "ess_per_second": size / result["seconds"]}


def gibbs(patients, hospitals, seconds):
    from caremarket_adapters.pymc.convergence import effective_size
    from caremarket_plugins.quality import Selection, fitting
    from caremarket_plugins.quality.gibbs import Gibbs
    from caremarket_plugins.quality.posterior_summary import quantities

    options = Selection(**OPTIONS)
    choice = fitting.choice_likelihood(options, _simulated(patients, hospitals).market())
    best = choice.maximise().x
    posterior = fitting.selection_posterior(options, choice, best)
    sampler = Gibbs(posterior, choice, best, fitting.starting_points(options, posterior)[:1], seed=0)
    points, began = [], time.perf_counter()
    while (spent := time.perf_counter() - began) < seconds:
        points.append(sampler.step(sweeps=1)[0])
    size = float(np.median(effective_size(quantities(posterior, np.array(points))["quality"][None])))
    return {"seconds": spent, "sweeps": len(points), "median_ess": size, "ess_per_second": size / spent}


def main(patients=77_937, hospitals=117, gibbs_seconds=60):
    machine()
    print(f"{patients:,} patients, {hospitals} hospitals")
    fast = measure("nuts", nuts, patients, hospitals)
    exact = measure("gibbs", gibbs, patients, hospitals, gibbs_seconds)
    print(f"NUTS has {fast['ess_per_second'] / exact['ess_per_second']:.0f} times the effective samples a second")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
