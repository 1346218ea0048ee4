"""A national study from a CSV file of single admissions, at a tenth, a third and the whole of its size.

python -m tests.benchmarks.national [FRACTION...]

The whole has 20 million admissions, 33,000 areas and 5,000 hospitals, on land as wide as the United States'. The time
is that of `caremarket.run`, report included, after a small run has compiled the kernels. Memory includes any workers.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from tests.benchmarks.harness import machine, measure, timed

STUDY = """
[patients]
path = "admissions.csv"
[facilities]
path = "hospitals.csv"
[areas]
path = "areas.csv"
[choice_set]
radius_km = 100
[models.choice]
estimator = "logit"
utility = "distance + log(1 + distance)"
facility_effects = true
[scenarios.closure]
changes = [{ close = ["H00001"] }]
[scenarios.merger]
changes = [{ merge = ["S1", "S2"] }]
"""


def write(folder, fraction):
    from caremarket.testing.simulation import kilometres

    random = np.random.default_rng(0)

    def places(count):
        return pd.DataFrame(
            {
                "lat": 28 + 20 * fraction**0.5 * random.random(count),
                "lon": -120 + 42 * fraction**0.5 * random.random(count),
            }
        )

    areas, sites = places(int(33000 * fraction)), places(int(5000 * fraction))
    areas["area"], sites["facility"] = [f"{k:05d}" for k in areas.index], [f"H{k:05d}" for k in sites.index]
    sites["system"] = [f"S{k}" for k in random.integers(len(sites) // 25, size=len(sites))]
    effect, flows = 0.5 * random.normal(size=len(sites)), []
    for start in range(0, len(areas), 1000):
        part = areas[start : start + 1000]
        km = kilometres(part, sites)
        weight = np.exp(effect - 0.02 * km - 0.7 * np.log1p(km)) * (km <= 100)
        counts = random.multinomial(606, weight / weight.sum(axis=1, keepdims=True))
        row, column = np.nonzero(counts)
        flows.append(np.repeat(np.column_stack([start + row, column]), counts[row, column], axis=0))
    rows = np.concatenate(flows)
    rows = rows[random.permutation(len(rows))]
    ids = {
        name: pa.array(table[name], pa.string()).take(rows[:, k])
        for k, (name, table) in enumerate([("area", areas), ("facility", sites)])
    }
    admissions = pa.table({"stay": np.arange(len(rows)), **ids, "age": random.integers(18, 95, len(rows))})
    pyarrow.csv.write_csv(admissions, folder / "admissions.csv")
    areas.to_csv(folder / "areas.csv", index=False)
    sites.to_csv(folder / "hospitals.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    return len(rows)


def run(folder):
    import caremarket as cm

    result = {}
    with timed(result):
        results = cm.run(folder / "study.toml", folder / "out")
    return result | {"status": results.status, "distance": results.tidy()["estimate"][0]}


if __name__ == "__main__":
    machine()
    for k, fraction in enumerate([0.02, *(map(float, sys.argv[1:]) if sys.argv[1:] else [0.1, 1 / 3, 1.0])]):
        with tempfile.TemporaryDirectory() as name:
            admissions = write(Path(name), fraction)
            measure(f"{admissions:,} admissions" if k else "compiling", run, Path(name))
