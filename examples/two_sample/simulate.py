"""Hip replacements with a private sector that the records miss. Each person draws tastes and shocks.

    hospital = quality + mrsa and wait effects + (wait, distance) × tastes + attention + shock
    private  = a level for the year + income and health terms + taste + shock

Better hospitals have longer waits, and more beds shorten them.

python examples/two_sample/simulate.py FOLDER
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from caremarket.testing.simulation import kilometres, scatter

TRUTH = {
    ("utility", "log_distance"): -3.5,
    ("utility", "attention"): 1.0,
    ("utility", "log_distance:income"): -0.3,
    ("outside", "income"): -1.0,
    ("outside", "health"): 0.8,
    ("random_sd", "log_distance"): 1.0,
    ("random_sd", "outside"): 1.5,
    ("mean_utility", "mrsa"): -0.5,
    ("mean_utility", "wait"): -0.5,
}
PAPER = {  # tables 2 and 3 of Dardanoni, Laudicella and Li Donni (2019)
    ("utility", "log_distance"): -8.3739,
    ("utility", "attention"): 2.938,
    ("utility", "wait:income"): -0.0898,
    ("utility", "log_distance:income"): -0.7894,
    ("utility", "wait:health"): 0.019,
    ("utility", "log_distance:health"): 0.8584,
    ("outside", "income"): -3.3548,
    ("outside", "income_squared"): 1.1276,
    ("outside", "health"): 5.2416,
    ("outside", "health_squared"): -0.4306,
    ("random_sd", "outside"): 3.625,
    ("random_sd", "wait"): 0.5445,
    ("random_sd", "log_distance"): 2.9146,
    ("mean_utility", "mrsa"): -1.0426,
    ("mean_utility", "wait"): -1.5315,
}
VARIABLES = {
    "log_distance": "log(1 + distance)",
    "attention": "(distance <= 20) | (rank <= 5)",
    "income_squared": "income ** 2",
    "health_squared": "health ** 2",
}


def simulate(people=40_000, hospitals=20, areas=150, years=4, *, truth=TRUTH, span_km=110, private=0.25, seed=0):
    """The tables of a Market. `people` need the operation each year, and the share `private` of them go private.

    The areas have a `population`, and the `market_size` that it happened to give in each year.
    """
    random = np.random.default_rng(seed)
    homes = scatter(random, areas, span_km).assign(
        area=[f"A{k:05d}" for k in range(areas)],
        population=random.integers(150, 350, areas),
        income=random.normal(size=areas).round(2),
    )
    homes["health"] = (0.5 * homes["income"] + 0.85 * random.normal(size=areas)).round(2)
    sites = scatter(random, hospitals, 0.9 * span_km).assign(facility=[f"H{k:03d}" for k in range(1, hospitals + 1)])
    km = kilometres(homes, sites)
    noticed = (km <= 20) | (km <= np.sort(km, axis=1)[:, [min(4, hospitals - 1)]])
    reputation = 0.5 * random.normal(size=hospitals)
    flows, yearly, sizes = [], [], []

    def value(block, term):
        return truth.get((block, term), 0.0)

    for year in range(2010 - years, 2010):
        news = 0.3 * random.normal(size=hospitals)  # this year's unobserved quality, which makes the wait endogenous
        beds = random.normal(8, 1, hospitals)
        mrsa = random.normal(1.3, 0.4, hospitals)
        wait = (9 - 0.7 * beds + 1.5 * news + reputation + 0.2 * random.normal(size=hospitals)).round(2)
        home = random.choice(areas, people, p=homes["population"] / homes["population"].sum())
        income = homes["income"].to_numpy()[home]
        health = homes["health"].to_numpy()[home]
        utility = (
            reputation + news + value("mean_utility", "mrsa") * mrsa.round(2) + value("mean_utility", "wait") * wait
        )
        utility = utility + value("utility", "attention") * noticed[home] + random.gumbel(size=(people, hospitals))
        for term, amount in (("log_distance", np.log(1 + km[home])), ("wait", wait)):
            taste = value("utility", term) + value("random_sd", term) * random.normal(size=people)
            taste += value("utility", f"{term}:income") * income + value("utility", f"{term}:health") * health
            utility += taste[:, None] * amount
        staying = value("random_sd", "outside") * random.normal(size=people) + random.gumbel(size=people)
        for covariate, level in (("income", income), ("health", health)):
            staying += value("outside", covariate) * level + value("outside", f"{covariate}_squared") * level**2
        gain = utility.max(axis=1) - staying
        public = gain > np.quantile(gain, private)
        chosen = sites["facility"].to_numpy()[utility.argmax(axis=1)]
        flows.append(pd.DataFrame({"period": year, "area": homes["area"].to_numpy()[home], "facility": chosen})[public])
        yearly.append(sites.assign(period=year, wait=wait, mrsa=mrsa.round(2), beds=beds.round(2)))
        sizes.append(homes.assign(period=year, market_size=np.bincount(home, minlength=areas)))
    return {
        "patients": pd.concat(flows).value_counts(sort=False).reset_index(),
        "facilities": pd.concat(yearly, ignore_index=True),
        "areas": pd.concat(sizes, ignore_index=True),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    tables = simulate()
    tables["areas"] = tables["areas"].drop(columns=["period", "market_size"]).drop_duplicates()
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    shutil.copy(Path(__file__).with_name("study.toml"), folder)
