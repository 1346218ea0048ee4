"""A region whose hospitals have little spare capacity.

Each patient keeps one set of Gumbel shocks and picks the best hospital. For `truth.csv`, H01 closes, and the wait at
each hospital that is over its capacity is raised, little by little, until enough patients go elsewhere.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from caremarket.testing.simulation import kilometres, scatter

PER_KM = -0.1


def rationed_volumes(utility, capacity):
    """`utility` is patients × hospitals."""
    wait = np.zeros(len(capacity))
    for _ in range(300):
        volume = np.bincount((utility - wait).argmax(axis=1), minlength=len(capacity))
        wait = np.maximum(wait + 0.3 * (volume / capacity - 1), 0)
    return volume


def simulate(patients=40_000, hospitals=9, areas=70, candidates=6, span_km=70, seed=0):
    random = np.random.default_rng(seed)
    zips = scatter(random, areas, span_km).assign(area=[f"{k:05d}" for k in range(areas)])
    ids = np.array([f"H{k + 1:02d}" for k in range(hospitals)])
    sites = scatter(random, hospitals, span_km).assign(facility=ids)
    home = random.choice(areas, patients, p=random.dirichlet(np.full(areas, 3.0)))
    utility = PER_KM * kilometres(zips, sites)[home] + random.normal(0, 0.3, hospitals)
    utility += random.gumbel(size=utility.shape)
    choice = utility.argmax(axis=1)
    occupancy = np.resize([0.8, 0.96, 0.7], hospitals)
    capacity = np.ceil(np.bincount(choice, minlength=hospitals) / occupancy)

    rows = pd.DataFrame({"area": zips["area"].to_numpy()[home], "facility": ids[choice]})
    truth = {"facility": ids[1:], "capacity": capacity[1:], "truth": rationed_volumes(utility[:, 1:], capacity[1:])}
    return {
        "patients": rows.value_counts(sort=False).reset_index(),
        "facilities": sites.assign(capacity=capacity),
        "areas": zips,
        "sites": scatter(random, candidates, span_km).assign(name=[f"Site {k + 1}" for k in range(candidates)]),
        "truth": pd.DataFrame(truth),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in simulate().items():
        table.to_csv(folder / f"{name}.csv", index=False)
    shutil.copy(Path(__file__).with_name("study.toml"), folder)
