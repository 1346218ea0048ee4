"""Outpatient surgery in separate counties, each with three hospitals and five centres that may enter.

Each year hospitals choose their quality, centres then decide on entry, and people take the best option:

    utility = -0.1 distance + (1.2 + 0.4 age) quality - 0.4 centre + unobserved + normal shock
    no surgery: -0.2 - 0.5 age + normal shock
    complication if  -0.9 + 0.3 age - quality + severity > 0,  where severity is correlated with those shocks

Volumes are worked out for each of the 32 patterns of entry, and a hospital finds its best quality by trying others.

python examples/entry/simulate.py FOLDER
"""

import itertools
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from caremarket.testing.simulation import kilometres, scatter

HOSPITALS, CENTRES, AREAS = 3, 5, 6
PATTERNS = np.array([(1,) * HOSPITALS + pattern for pattern in itertools.product((0, 1), repeat=CENTRES)])
TRUTH = {
    ("demand", "utility", "distance"): -0.1,
    ("demand", "utility", "quality:age"): 0.4,
    ("demand", "mean_utility", "quality"): 1.2,
    ("entry", "markup", "rate"): 0.0022,
    ("entry", "markup", "rate:hospital_density"): -0.0001,
    ("entry", "markup", "rate:entrant_density"): -0.0002,
    ("entry", "markup", "cost"): -0.0006,
    ("entry", "fixed_cost", "Intercept"): 2.0,
    ("entry", "fixed_cost", "incumbent"): -0.8,
    ("entry", "candidate_effect", "sd"): 0.15,
    ("investment", "markup", "rate"): 1.0,
    ("investment", "markup", "rate:entrant_density"): -0.06,
    ("investment", "marginal_cost", "quality"): 30_000.0,
    ("investment", "marginal_cost", "teaching"): -7_000.0,
}


def true(model, block):
    return [value for key, value in TRUTH.items() if key[:2] == (model, block)]


@dataclass
class Year:
    """Counties are on the first axis. `base` is the utility before quality, by area, age and facility."""

    base: np.ndarray
    people: np.ndarray
    per_head: np.ndarray
    rate: np.ndarray
    cost: np.ndarray
    fixed: np.ndarray
    cost_of_quality: np.ndarray

    def utility(self, quality):
        taste = true("demand", "mean_utility")[0] + true("demand", "utility")[1] * np.arange(2)
        return self.base + taste[:, None] * quality[:, None, None]

    def volumes(self, quality):
        """Counties by facilities by patterns."""
        nodes, mass = np.polynomial.hermite_e.hermegauss(16)
        utility = self.utility(quality)
        mine = utility[..., None] + nodes
        beaten = (
            special.log_ndtr(mine[..., None] - utility[..., None, None, :]) * (1 - np.eye(len(PATTERNS.T)))[:, None]
        )
        best = np.exp(beaten @ PATTERNS.T + special.log_ndtr(mine)[..., None])
        return np.einsum("cag,cagjnp,n->cjp", self.people, best, mass / mass.sum(), optimize=True) * PATTERNS.T

    def entry(self, quality):
        """Each facility's probability of operating, and its expected volume."""
        table, chance = self.volumes(quality), np.where(np.arange(HOSPITALS + CENTRES) < HOSPITALS, 1.0, 0.5)
        paid, by_hospitals, by_entrants, spent = true("entry", "markup")
        chance = np.tile(chance, (len(quality), 1))
        for _ in range(80):
            odds = np.where(PATTERNS, chance[:, None], 1 - chance[:, None]).prod(axis=2)
            expected = np.einsum("cjp,cp->cj", table, odds)
            entrants = chance[:, HOSPITALS:].sum(axis=1, keepdims=True) - chance + 1
            share = paid + self.per_head * (by_hospitals * HOSPITALS + by_entrants * entrants)
            wish = special.ndtr((share * self.rate + spent * self.cost) * expected / chance - self.fixed)
            chance[:, HOSPITALS:] += 0.5 * (wish - chance)[:, HOSPITALS:]
        return chance, expected

    def profits(self, quality):
        chance, expected = self.entry(quality)
        paid, by_entrants = true("investment", "markup")
        share = paid + by_entrants * self.per_head * chance[:, HOSPITALS:].sum(axis=1, keepdims=True)
        invested = (self.cost_of_quality + true("investment", "marginal_cost")[0] * quality / 2) * quality
        return (share * self.rate - self.cost) * expected - invested

    def best_qualities(self):
        quality = np.zeros(self.rate.shape)
        for _ in range(40):
            before = quality.copy()
            for j, step in enumerate(0.01 * np.eye(HOSPITALS, HOSPITALS + CENTRES)):
                low, middle, high = (self.profits(quality + sign * step)[:, j] for sign in (-1, 0, 1))
                quality[:, j] += 0.01 * (high - low) / (2 * (2 * middle - high - low))
            if np.abs(quality - before).max() < 1e-4:
                return quality
        raise RuntimeError("The hospitals' best replies did not settle.")


def simulate(counties=12, years=8, people=16_000, seed=0):
    """The tables of a Market, in which the facilities' `true_quality` is for checking only."""
    random, size = np.random.default_rng(seed), HOSPITALS + CENTRES
    homes, sites = scatter(random, counties * AREAS, 30), scatter(random, counties * size, 30)
    for table, each in ((homes, AREAS), (sites, size)):
        table["county"] = np.repeat(np.arange(counties), each)
        table[["lat", "lon"]] += np.column_stack(np.divmod(table["county"], 4)) * [1.0, 1.3]
    residents = np.repeat(np.linspace(0.7, 1.3, counties), AREAS) * random.uniform(0.5, 1.5, len(homes)) / AREAS
    homes = homes.assign(area=[f"A{k:03d}" for k in range(len(homes))], population=(1e5 * residents).round())
    place = np.tile(np.arange(size), counties)
    centre = place >= HOSPITALS
    sites["facility"] = [
        f"{'HC'[int(c)]}{k:02d}-{p + 1}" for c, k, p in zip(centre, sites["county"], place, strict=True)
    ]
    sites = sites.assign(centre=centre * 1, teaching=(random.random(len(sites)) < 0.4) * ~centre * 1)
    km = kilometres(homes, sites).reshape(counties, AREAS, counties, size)[range(counties), :, range(counties)]
    count = np.repeat((people * residents / 2).round().astype(int), 2).reshape(counties, AREAS, 2)
    per_head = 1e5 / homes.groupby("county")["population"].sum().to_numpy()[:, None]
    correlation = 0.05 * random.normal(size=(counties, size))
    incumbent, facilities, patients = centre & (random.random(len(sites)) < 0.5), [], []

    for period in range(2001, 2001 + years):
        rate, cost = random.uniform([[1.2], [0.2]], [[3.2], [1.0]], (2, len(sites))).round(2)
        effect = -0.4 * centre + 0.15 * random.normal(size=len(sites))
        fixed = np.polyval(true("entry", "fixed_cost")[::-1], incumbent * 1)
        slope = 6000 + true("investment", "marginal_cost")[1] * sites["teaching"] + random.normal(0, 1500, len(sites))
        effect, *supply = (np.reshape(x, (counties, size)) for x in (effect, rate, cost, fixed, slope.to_numpy()))
        staying = -0.2 - 0.5 * np.arange(2)[:, None]
        base = (true("demand", "utility")[0] * km + effect[:, None])[:, :, None] - staying
        year = Year(base, count, per_head, *supply)
        quality = year.best_qualities()
        active = random.random((counties, size)) < year.entry(quality)[0]
        columns = {"rate": rate, "cost": cost, "incumbent": incumbent * 1, "active": active.ravel() * 1}
        facilities.append(sites.assign(period=period, **columns, true_quality=quality.ravel()))
        incumbent = centre & active.ravel()

        county, area, age = (np.repeat(index.ravel(), count.ravel()) for index in np.indices(count.shape))
        shocks = random.normal(size=(len(age), size))
        utility = np.where(active[county], year.utility(quality)[county, area, age] + shocks, -np.inf)
        choice, treated = utility.argmax(axis=1), utility.max(axis=1) > random.normal(size=len(age))
        noise = np.sqrt(1 - (correlation**2).sum(axis=1))[county] * random.normal(size=len(age))
        severity = (correlation[county] * shocks).sum(axis=1) + noise
        rows = {"area": county * AREAS + area, "facility": np.where(treated, county * size + choice, -1), "age": age}
        rows["complication"] = treated * (-0.9 + 0.3 * age - quality[county, choice] + severity > 0) * 1
        patients.append(pd.DataFrame(rows).value_counts(sort=False).reset_index().assign(period=period))

    flows = pd.concat(patients, ignore_index=True)
    flows["area"] = homes["area"].to_numpy()[flows["area"]]
    flows["facility"] = np.append(sites["facility"], "none")[flows["facility"]]
    return {"patients": flows, "facilities": pd.concat(facilities, ignore_index=True), "areas": homes}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in simulate().items():
        table.to_csv(folder / f"{name}.csv", index=False)
    truth = pd.DataFrame([(*key, value) for key, value in TRUTH.items()], columns=["model", "block", "term", "truth"])
    truth.to_csv(folder / "truth.csv", index=False)
    shutil.copy(Path(__file__).with_name("study.toml"), folder)
