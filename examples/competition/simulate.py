"""A simulated payment reform: `python examples/competition/simulate.py FOLDER` writes its tables and its study there.

Over four years, nonprofit hospitals move from a quarter to all of their payment by the stay. People choose whether
to be admitted, then the sector, then one of their nearest hospitals. Each hospital tries small changes
in its utility and keeps moving towards the higher objective, until none gains. No derivative is taken by formula.
"""

import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

TASTES = {"closest": 0.1, "distance": -0.025, "distance:elder": -0.02, "nonprofit:income": -0.05}
UTILITY = " + ".join(TASTES)
PHASE_IN = {2005: 0.25, 2006: 0.35, 2007: 0.5, 2008: 1.0}
KM_PER_DEGREE = 111.195


@dataclass(frozen=True)
class Simulation:
    """Tables whose roles have their standard names, and each hospital's true utility in each year."""

    patients: pd.DataFrame
    facilities: pd.DataFrame
    areas: pd.DataFrame
    utilities: pd.DataFrame

    @property
    def tables(self):
        return {"patients": self.patients, "facilities": self.facilities, "areas": self.areas}


def choose(utility, nonprofit, sigma1, sigma2):
    """The probability of each of a postcode's options, stage by stage."""
    appeal = np.exp(utility / (1 - sigma1))
    sectors = np.column_stack([(appeal * (nonprofit == kind)).sum(axis=1) for kind in (0, 1)])
    pull = sectors ** ((1 - sigma1) / (1 - sigma2))
    odds = pull.sum(axis=1) ** (1 - sigma2)
    per_appeal = pull / np.maximum(sectors, 1e-300) * (odds / (1 + odds) / pull.sum(axis=1))[:, None]
    return appeal * np.take_along_axis(per_appeal, nonprofit, axis=1)


def compete(worth, local, options, nonprofit, size, sigmas, rounds):
    """The utilities u at which no hospital raises (worth - u) × its volume by a small change of its own."""
    utility, step = worth - 0.6, 1e-5
    for _ in range(rounds):
        mean, volumes = local + utility[options], []
        for change in (step, -step):
            slots = range(options.shape[1])
            own = [choose(mean + change * np.equal(slots, k), nonprofit, *sigmas)[:, k] for k in slots]
            volumes.append(np.bincount(options.ravel(), (np.transpose(own) * size[:, None]).ravel(), len(worth)))
        up, down = (worth - utility - step) * volumes[0], (worth - utility + step) * volumes[1]
        move = 0.6 * (up - down) / np.maximum(volumes[0] - volumes[1], 1e-300)
        utility = utility + np.clip(move, -0.3, 0.3)
        if np.abs(move).max() < 1e-9:
            break
    return utility


def simulate(
    hospitals=60, postcodes=800, *, reach=7, sigma1=0.58, sigma2=0.4, pass_through=0.1, residual_sd=0.1, need_sd=0.15,
    cost_sd=0.02, market_size=180, sampled=False, years=tuple(PHASE_IN), rounds=60, seed=0,
):  # fmt: skip
    """`reach` is the number of nearest hospitals open to a postcode. `sampled` draws whole patients."""
    random, span = np.random.default_rng(seed), 24 * np.sqrt(hospitals)

    def places(count):  # about the equator, where the map is flat
        return random.uniform(-span / 2, span / 2, (count, 2))

    sites, homes = places(hospitals), places(postcodes)
    ids = np.array([f"H{k:03d}" for k in range(1, hospitals + 1)], dtype=object)
    codes = np.array([f"{k:05d}" for k in range(1, postcodes + 1)], dtype=object)
    status = (random.permutation(hospitals) % 5 < 2).astype(int)
    elder, income = random.uniform(0.1, 0.3, postcodes).round(3), random.normal(size=postcodes).round(3)
    size = np.ceil(market_size * random.lognormal(-0.125, 0.5, postcodes))
    distance, options = cKDTree(sites).query(homes, reach)
    nonprofit = status[options]
    tastes = (
        TASTES["closest"] * (np.arange(reach) == 0)
        + (TASTES["distance"] + TASTES["distance:elder"] * elder[:, None]) * distance
        + TASTES["nonprofit:income"] * nonprofit * income[:, None]
    )
    tariff, ambition = random.normal(2, 0.2, hospitals), random.normal(1.2, 0.2, hospitals)
    flows, yearly, truth = [], [], []
    for year in years:
        phase_in, shock = status * PHASE_IN[year], random.normal(size=hospitals)
        rate = (tariff * np.where(status, phase_in, 1) + 0.1 * shock + random.normal(0, 0.05, hospitals)).round(4)
        worth = ambition + 0.02 * (year - 2005) + pass_through * rate - cost_sd * shock
        local = tastes + random.normal(0, need_sd, (postcodes, 1)) + random.normal(0, residual_sd, options.shape)
        utility = compete(worth, local, options, nonprofit, size, (sigma1, sigma2), rounds)
        shares = choose(local + utility[options], nonprofit, sigma1, sigma2)
        counts = shares * size[:, None]
        if sampled:
            counts = random.multinomial(size.astype(int), np.column_stack([shares, 1 - shares.sum(axis=1)]))[:, :-1]
        rows = {"area": np.repeat(codes, reach), "facility": ids[options].ravel(), "count": counts.ravel()}
        flows.append(pd.DataFrame({"period": year, **rows}).query("count > 0"))
        place = {"lat": sites[:, 0] / KM_PER_DEGREE, "lon": sites[:, 1] / KM_PER_DEGREE}
        characteristics = {"nonprofit": status, "rate": rate, "phase_in": phase_in}
        yearly.append(pd.DataFrame({"period": year, "facility": ids, **place, **characteristics}))
        truth.append(pd.DataFrame({"period": str(year), "facility": ids, "utility": utility}))
    place = {"lat": homes[:, 0] / KM_PER_DEGREE, "lon": homes[:, 1] / KM_PER_DEGREE}
    areas = pd.DataFrame({"area": codes, **place, "market_size": size, "elder": elder, "income": income})
    return Simulation(*(pd.concat(t, ignore_index=True) for t in (flows, yearly)), areas, pd.concat(truth))


def with_reform_columns(facilities):
    """Add each hospital's ownership in words, and the rate that it has once the reform is complete."""
    final = facilities[facilities["period"] == facilities["period"].max()].set_index("facility")["rate"]
    ownership = np.where(facilities["nonprofit"] == 1, "nonprofit", "for-profit")
    return facilities.assign(ownership=ownership, final_rate=facilities["facility"].map(final))


def write(folder):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    data = simulate()
    hospitals = with_reform_columns(data.facilities)
    for name, table in {"flows": data.patients, "hospitals": hospitals, "postcodes": data.areas}.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    study = Path(__file__).with_name("study.toml")
    if study.parent.resolve() != folder.resolve():
        shutil.copy(study, folder)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Usage: python examples/competition/simulate.py FOLDER")
    write(sys.argv[1])
