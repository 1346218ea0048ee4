"""Surgeons whose market shares deter patients.

Each patient keeps one set of Gumbel shocks and picks the best surgeon, while the shares that they face are moved
slowly towards the shares that they choose, until the two agree.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from caremarket.testing.simulation import kilometres, scatter

TRUTH = {"distance": -0.06, "share:medicaid": -6.0, "quality": 0.5, "share": -25.0}


def simulate(patients=20000, surgeons=40, areas=120, unobserved_sd=0.25, seed=0):
    random = np.random.default_rng(seed)
    zips = scatter(random, areas, 120).assign(area=[f"{k:05d}" for k in range(areas)])
    doctors = scatter(random, surgeons, 120).assign(
        facility=[f"S{k:03d}" for k in range(surgeons)], quality=random.normal(size=surgeons).round(2)
    )
    home = random.choice(areas, patients, p=random.dirichlet(np.full(areas, 0.6)))
    medicaid = (random.random(patients) < 0.3) * 1
    fixed = TRUTH["distance"] * kilometres(zips, doctors)[home] + random.gumbel(size=(patients, surgeons))
    fixed += TRUTH["quality"] * doctors["quality"].to_numpy() + unobserved_sd * random.normal(size=surgeons)
    dislike = (TRUTH["share"] + TRUTH["share:medicaid"] * medicaid)[:, None]
    shares = np.full(surgeons, 1 / surgeons)
    for _ in range(40):
        choice = (fixed + dislike * shares).argmax(axis=1)
        shares += 0.25 * (np.bincount(choice, minlength=surgeons) / patients - shares)
    rows = pd.DataFrame(
        {
            "area": zips["area"].to_numpy()[home],
            "facility": doctors["facility"].to_numpy()[choice],
            "medicaid": medicaid,
        }
    )
    return {"patients": rows.value_counts(sort=False).reset_index(), "facilities": doctors, "areas": zips}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in simulate().items():
        table.to_csv(folder / f"{name}.csv", index=False)
    shutil.copy(Path(__file__).with_name("study.toml"), folder)
