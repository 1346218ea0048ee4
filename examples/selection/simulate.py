"""A market in which the sicker patients go to the better hospitals. Run as `python simulate.py FOLDER`.

Each patient draws a taste for every hospital and goes to the one that they like best. Their unobserved severity is
partly made of those same tastes, and they die if severity, age and stage outweigh the hospital's quality.
"""

import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import caremarket as cm

UTILITY = {"distance": -0.09, "distance:age": -0.01}
OUTCOME = {"Intercept": -2.0, "age": 0.15, "stage": 0.4}
OUTSIDE = {"Intercept": -1.1, "age": 0.3}
KM_PER_DEGREE = 111.195


@dataclass(frozen=True)
class Simulated:
    """`truth` has each hospital's `quality`, `severity_correlation`, `effect` on utility and `risk`."""

    patients: pd.DataFrame
    facilities: pd.DataFrame
    areas: pd.DataFrame
    truth: pd.DataFrame

    def market(self, **options):
        untreated = {"outside_label": "none"} if (self.patients["facility"] == "none").any() else {}
        return cm.Market(cm.Table(self.patients, **untreated), self.facilities, self.areas, **options)

    def write(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name in ("patients", "facilities", "areas"):
            getattr(self, name).to_csv(folder / f"{name}.csv", index=False)
        self.truth.to_csv(folder / "truth.csv")


def simulate(
    patients=30_000, hospitals=12, areas=150, seed=0, *, width_km=60.0, quality_sd=0.15, selection=1.0, sorting=0.6,
    effect_sd=0.0, taste_for_quality=0.0, outside=False, radius_km=np.inf,
):  # fmt: skip
    """`selection` is the SD of the severity that moves choice, relative to the rest of severity.

    `sorting` is the correlation between a hospital's quality and its appeal to the severely ill. With `outside`, some
    people stay at home. `days` is a continuous outcome with the same index as `died`.
    """
    random = np.random.default_rng(seed)
    homes, sites = (random.uniform(0, width_km, (count, 2)) for count in (areas, hospitals))
    distance = np.linalg.norm(homes[:, None] - sites, axis=2)
    appeal = random.standard_normal(hospitals + outside)
    quality = sorting * appeal[:hospitals] + np.sqrt(1 - sorting**2) * random.standard_normal(hospitals)
    quality *= quality_sd
    appeal = selection * (appeal - appeal.mean()) / np.sqrt(len(appeal) - 1)
    effect = effect_sd * random.standard_normal(hospitals) + taste_for_quality * quality

    home = random.choice(np.flatnonzero(distance.min(axis=1) < radius_km), patients)
    age, stage = random.integers(0, 5, patients), random.integers(0, 3, patients)
    taste = random.standard_normal((patients, hospitals + outside))
    severity = taste @ appeal + random.standard_normal(patients)
    severity /= np.sqrt(1 + appeal @ appeal)
    cost = UTILITY["distance"] + UTILITY["distance:age"] * age
    taste[:, :hospitals] += np.where(distance[home] < radius_km, cost[:, None] * distance[home] + effect, -np.inf)
    if outside:
        taste[:, -1] += OUTSIDE["Intercept"] + OUTSIDE["age"] * age
    chosen = taste.argmax(axis=1)
    frailty = OUTCOME["Intercept"] + OUTCOME["age"] * age + OUTCOME["stage"] * stage + severity
    illness = frailty - np.append(quality, np.nan)[chosen]

    def places(points):
        return {"lat": points[:, 0] / KM_PER_DEGREE, "lon": points[:, 1] / KM_PER_DEGREE}

    ids, zips = np.array([f"H{k + 1:03}" for k in range(hospitals)]), np.array([f"Z{k + 1:04}" for k in range(areas)])
    people = {"area": zips[home], "facility": np.append(ids, "none")[chosen], "age": age, "stage": stage}
    people |= {"died": np.where(np.isnan(illness), np.nan, illness > 0), "days": 10 + 2 * illness}
    characteristics = {"ownership": np.resize(["public", "private", "charity"], hospitals)}
    truth = {
        "quality": quality,
        "severity_correlation": appeal[:hospitals] / np.sqrt(1 + appeal @ appeal),
        "effect": effect,
        "risk": [(frailty > level).mean() for level in quality],
    }
    return Simulated(
        pd.DataFrame(people),
        pd.DataFrame({"facility": ids, **places(sites), **characteristics}),
        pd.DataFrame({"area": zips, **places(homes)}),
        pd.DataFrame(truth, index=pd.Index(ids, name="facility")),
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Usage: python simulate.py FOLDER")
    target = Path(sys.argv[1])
    simulate().write(target)
    shutil.copy(Path(__file__).with_name("study.toml"), target)
