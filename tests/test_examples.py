"""Each example runs as its README says, and shows what its study file promises."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import caremarket as cm

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, folder):
    subprocess.run([sys.executable, EXAMPLES / name / "simulate.py", folder], check=True)
    results = cm.run(folder / "study.toml", folder / "results")
    assert not results.problems
    assert "The report&#39;s section" not in (folder / "results" / "report.html").read_text(encoding="utf-8")
    return results


def totals(results, column="change"):
    return (
        results.tidy("scenarios")
        .query("facility == ''")
        .set_index(["scenario", "model", "metric"])[column]
        .sort_index()
    )


def test_congestion(tmp_path):
    results = run("congestion", tmp_path)
    assert totals(results)["cloning", "standard", "mean(quality)"] == pytest.approx(0, abs=1e-9)
    assert totals(results, "lower")["cloning", "congested", "mean(quality)"] > 0


def test_mixed(tmp_path):
    results = run("mixed", tmp_path)
    assert totals(results)["merger", "demand", "surplus"] == 0
    assert totals(results, "upper")["merger", "supply", "surplus"] < 0


def test_python_walk_through():
    done = subprocess.run(
        [sys.executable, EXAMPLES / "python" / "walk_through.py"], capture_output=True, text=True, check=True
    )
    assert "adverse_outcomes(probit)" in done.stdout and "held_out" in done.stdout


def z_scores(results, folder):
    table = pd.read_csv(folder / "truth.csv").merge(results.tidy()).set_index(["model", "block", "term"])
    return (table["estimate"] - table["truth"]) / table["std_error"]


def test_selection(tmp_path):
    quality = run("selection", tmp_path).tidy("facilities").query("quantity == 'quality'")
    table = quality.merge(pd.read_csv(tmp_path / "truth.csv"), on="facility")
    errors = (table["estimate"] - table["quality"]).groupby(table["model"]).std()
    assert errors["corrected"] < errors["naive"]


def test_entry_recovers_the_whole_chain(tmp_path):
    results = run("entry", tmp_path)
    z = z_scores(results, tmp_path)
    assert len(z) == len(pd.read_csv(tmp_path / "truth.csv")) and z.abs().max() < 3, z
    assert totals(results, "lower")["higher_payment", "investment", "entrants"] > 0
    assert results.tidy("facilities").query("quantity == 'return_deterrence'")["estimate"].mean() > 0


def test_merger(tmp_path):
    results = run("merger", tmp_path)
    truth = pd.read_csv(tmp_path / "truth.csv").set_index("metric")["truth"]
    for metric, value in truth.items():
        assert totals(results)["merger", "prices", metric] == pytest.approx(value, rel=0.05)
    assert totals(results, "value")["merger", "prices", "guppi"] > 0
    assert results.tidy("sweep")["change"].is_monotonic_increasing


def test_capacity(tmp_path):
    results = run("capacity", tmp_path)
    volumes = results.tidy("scenarios").query("scenario == 'closure' and metric == 'volume'")
    volumes = volumes.pivot(index="facility", columns="model", values="value")
    table = volumes.join(pd.read_csv(tmp_path / "truth.csv", index_col="facility"), how="inner")
    assert table["beds"].to_numpy() == pytest.approx(table["truth"].to_numpy(), rel=0.03)
    assert (table["demand"] > 1.1 * table["capacity"]).any()
    assert (table["beds"] <= table["capacity"] + 1e-3).all()
    assert len(results.tidy("sweep")) == len(pd.read_csv(tmp_path / "sites.csv"))


def test_demo(tmp_path):
    command = [Path(sys.executable).with_name("caremarket"), "demo"]
    done = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    warnings = [line for line in done.stderr.splitlines() if "Warning" in line]
    assert len(warnings) == 1 and "congestion: There are only 18 clusters" in warnings[0]
    assert "What if we close Juniper Hospital in 2024?" in done.stdout
    folder = tmp_path / "caremarket-demo"
    results = cm.run(folder / "study.toml", folder)
    volumes = results.tidy("scenarios").query("scenario == 'closure' and metric == 'volume' and facility != ''")
    errors = (volumes["change"] - volumes["truth"]).abs().groupby(volumes["model"]).sum()
    assert errors["beds"] < errors["habit"] < errors["logit"]
    assert len(results.fits) >= 8 and not results.problems
    assert z_scores(results, folder).abs().max() < 3.5
