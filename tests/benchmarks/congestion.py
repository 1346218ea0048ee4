"""Bias and coverage of the congestion estimator over repeated simulated markets.

python -m tests.benchmarks.congestion [REPLICATIONS]
"""

import sys

import pandas as pd

import caremarket as cm
from caremarket.numerics import parallel_map
from examples.congestion.simulate import TRUTH, simulate


def replicate(seed):
    market = cm.Market(**simulate(patients=10000, surgeons=70, seed=seed))
    options = {"utility": "distance + share:medicaid", "mean_utility": "quality + share"}
    fits = {weights: cm.fit("congestion", market, weights=weights, **options) for weights in ("efficient", "precision")}
    fits["plain logit"] = cm.fit("logit", market, utility="distance + quality")
    return pd.concat(
        fit.tidy().assign(model=name, f=fit.diagnostics.get("first_stage_f")) for name, fit in fits.items()
    )


if __name__ == "__main__":
    table = pd.concat(parallel_map(replicate, range(int(sys.argv[1]) if len(sys.argv) > 1 else 300), "Markets"))
    table = table.assign(truth=table["term"].map(TRUTH)).dropna(subset="truth")
    table["covered"] = (table["lower"] <= table["truth"]) & (table["truth"] <= table["upper"])
    summary = {
        "truth": ("truth", "first"),
        "mean": ("estimate", "mean"),
        "sd": ("estimate", "std"),
        "mean_se": ("std_error", "mean"),
    }
    print(table.groupby(["model", "term"]).agg(**summary, coverage=("covered", "mean"), n=("term", "size")).round(4))
    print(f"median first-stage F {table['f'].astype(float).median():.0f}")
