"""Hospital systems that bargain with insurers over prices.

Each insurer leaves some hospitals out of its network. Prices come from renegotiating each contract in turn, with the
others held fixed, until they converge. The same is done after the merger, for `truth.csv`.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from caremarket.testing.simulation import kilometres, scatter

PER_KM = -0.08
BARGAINING_WEIGHT = 0.5
VALUE_OF_SURPLUS = 4500.0
PARTIES = ["S01", "S02"]


def agreed_prices(attraction, people, cost, systems):
    """One insurer's prices. `attraction` is areas × hospitals, and 0 outside the network."""

    def outcome(offered):
        total = offered.sum(axis=1)
        return offered / total[:, None], np.log(total)

    shares, surplus = outcome(attraction)
    volume = people @ shares
    owners = [(systems == name) & (volume > 0) for name in np.unique(systems[volume > 0])]
    failures = [outcome(attraction * ~own) for own in owners]
    price = cost.copy()
    for _ in range(100):
        for own, (shares_without, surplus_without) in zip(owners, failures, strict=True):
            paid_elsewhere = (shares_without - shares) @ (price * ~own)
            worth = (VALUE_OF_SURPLUS * (surplus - surplus_without) + paid_elsewhere) / shares[:, own].sum(axis=1)
            to_own_patients = (people * worth) @ shares[:, own] / volume[own]
            price[own] = cost[own] + BARGAINING_WEIGHT * (to_own_patients - cost[own])
    return price, volume


def simulate(hospitals=14, systems=7, insurers=3, areas=80, span_km=70, patients=60_000, seed=0):
    """The tables, the true margin, and what the merger truly does."""
    random = np.random.default_rng(seed)
    zips = scatter(random, areas, span_km).assign(area=[f"{k:05d}" for k in range(areas)])
    owner = np.array([f"S{k % systems + 1:02d}" for k in range(hospitals)])
    ids = np.array([f"H{k + 1:02d}" for k in range(hospitals)])
    sites = scatter(random, hospitals, span_km).assign(facility=ids, system=owner)
    appeal = np.exp(PER_KM * kilometres(zips, sites) + random.normal(0, 0.4, hospitals))
    cost = random.uniform(8000, 10000, hospitals)
    size = patients / insurers * random.dirichlet(np.full(areas, 3.0))
    is_party = np.isin(owner, PARTIES)

    flows, contracts, accounts = [], [], []
    for insurer in (f"Plan {k + 1}" for k in range(insurers)):
        covered = random.random(hospitals) < 0.85
        attraction, people = appeal * covered, random.poisson(size)
        price, volume = agreed_prices(attraction, people, cost, owner)
        merged_price, _ = agreed_prices(attraction, people, cost, np.where(is_party, "merged", owner))
        counts = random.multinomial(people, attraction / attraction.sum(axis=1, keepdims=True))
        home, chosen = np.nonzero(counts)
        keys = {"insurer": insurer, "area": zips["area"].to_numpy()[home], "facility": ids[chosen]}
        flows.append(pd.DataFrame({**keys, "count": counts[home, chosen]}))
        contracts.append(pd.DataFrame({"insurer": insurer, "facility": ids, "price": price.round()})[covered])
        accounts.append(volume * np.array([cost, price, merged_price]))

    costs, before, after = np.sum(accounts, axis=0)
    truth = {
        "parties_price_percent": 100 * (after[is_party].sum() / before[is_party].sum() - 1),
        "spending_percent": 100 * (after.sum() / before.sum() - 1),
    }
    tables = {"patients": pd.concat(flows), "facilities": sites, "areas": zips, "pairs": pd.concat(contracts)}
    return tables, 1 - costs.sum() / before.sum(), truth


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    tables, margin, truth = simulate()
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    pd.DataFrame(truth.items(), columns=["metric", "truth"]).to_csv(folder / "truth.csv", index=False)
    shutil.copy(Path(__file__).with_name("study.toml"), folder)
    print(f"The true margin is {margin:.3f}.")
