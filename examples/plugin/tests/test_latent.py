import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from caremarket_latent import LatentClass

import caremarket as cm
from caremarket.testing import conformance_checks

STUDY = """
draws = 10
[patients]
path = "patients.csv"
[facilities]
path = "facilities.csv"
[pairs]
path = "pairs.csv"
[models.classes]
estimator = "latent_class"
utility = "distance"
facility_effects = true
[models.supply]
estimator = "utility_competition"
demand = "classes"
payment = "rate"
instruments = "phase_in"
[scenarios.reform]
models = ["supply"]
changes = [{ shift = { rate = 1.0 }, where = "facility == 'H0'" }]
"""


@functools.cache
def tables():
    """Six in ten patients dislike distance at 0.15 a km, and the rest at 0.03. Better-paid hospitals offer more."""
    random, patients, facilities = np.random.default_rng(0), [], []
    ids, km = np.array([f"H{k}" for k in range(8)]), random.uniform(0, 60, (50, 8))
    for period in range(3):
        phase_in = random.random(8)
        rate = 2 * phase_in + 0.2 * random.normal(size=8)
        home, taste = random.integers(50, size=20000), np.where(random.random(20000) < 0.6, -0.15, -0.03)
        choice = (taste[:, None] * km[home] + 0.3 * rate + random.gumbel(size=(20000, 8))).argmax(axis=1)
        patients.append(
            pd.DataFrame({"period": period, "area": home, "facility": ids[choice]}).value_counts().reset_index()
        )
        facilities.append(pd.DataFrame({"period": period, "facility": ids, "rate": rate, "phase_in": phase_in}))
    pairs = pd.DataFrame({"area": np.repeat(range(50), 8), "facility": np.tile(ids, 50), "distance": km.ravel()})
    return {
        "patients": pd.concat(patients, ignore_index=True),
        "facilities": pd.concat(facilities, ignore_index=True),
        "pairs": pairs,
    }


@pytest.mark.parametrize(
    "check", conformance_checks(LatentClass(utility="distance", facility_effects=True), tables), ids=str
)
def test_conformance(check):
    check()


def test_recovers_the_classes():
    table = cm.fit("latent_class", cm.Market(**tables()), utility="distance", facility_effects=True).tidy()
    assert (np.abs(table["estimate"] - [-0.15, -0.03, np.log(0.4 / 0.6)]) < 3 * table["std_error"]).all()


def test_works_in_a_study_under_a_response_and_in_the_report(tmp_path):
    command = Path(sys.executable).with_name("caremarket")
    assert (
        "caremarket-latent" in subprocess.run([command, "plugins"], capture_output=True, text=True, check=True).stdout
    )
    for name, table in tables().items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    subprocess.run([command, "run", tmp_path / "study.toml", "--out", tmp_path / "out"], check=True)
    scenarios = pd.read_csv(tmp_path / "out" / "tables" / "scenarios.csv").set_index(["metric", "facility"])
    assert scenarios["change"]["volume", "H0"] > 0
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "latent_class" in report and "Effective facilities" in report
