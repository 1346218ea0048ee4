"""How often 90% intervals hold the truth, over simulated markets in which quality and severity are correlated.

python -m tests.benchmarks.selection_coverage [MARKETS [PATIENTS [HOSPITALS]]]
"""

import functools
import sys

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import parallel_map
from examples.selection.simulate import simulate
from tests.benchmarks.harness import machine

OUTCOME = "died ~ age + stage"


def _scored(draws, truth):
    draws = np.concatenate(list(draws))
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    return {"coverage": ((lower < truth) & (truth < upper)).mean(), "rmse": np.std(draws.mean(axis=0) - truth)}


def one_market(patients, hospitals, seed):
    simulated = simulate(patients, hospitals, 100, seed=seed)
    market, truth = simulated.market(), simulated.truth
    quality = truth["quality"].to_numpy() - np.average(truth["quality"], weights=market.volumes)
    corrected = cm.fit("selection", market, outcome=OUTCOME, utility="distance + distance:age", seed=seed)
    naive = cm.fit("probit", market, outcome=OUTCOME, seed=seed)
    cases = [
        (corrected, "quality", quality),
        (corrected, "severity_correlation", truth["severity_correlation"].to_numpy()),
        (naive, "quality", quality),
    ]
    return [
        {"model": fit.name, "quantity": name, "converged": fit.converged, **_scored(fit.posterior[name], values)}
        for fit, name, values in cases
    ]


def main(markets=16, patients=14_000, hospitals=20):
    machine()
    print(f"{markets} markets of {patients:,} patients and {hospitals} hospitals")
    with cm.workers(2):
        results = parallel_map(functools.partial(one_market, patients, hospitals), range(markets), "Markets")
    table = pd.DataFrame([row for rows in results for row in rows]).groupby(["model", "quantity"])
    print(table.mean().assign(coverage_error=table["coverage"].sem()).round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
