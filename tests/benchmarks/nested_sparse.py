"""The regression against the likelihood on sampled counts: `python -m tests.benchmarks.nested_sparse [samples]`."""

import sys

import pandas as pd

import caremarket as cm
from examples.competition.simulate import TASTES, UTILITY, simulate

TRUTH = pd.Series(TASTES | {"sigma1": 0.58, "sigma2": 0.4})


def main(samples=20):
    for residual_sd in (0.0, 0.1):
        rows, admissions = [], 0.0
        for seed in range(samples):
            world = simulate(
                100,
                2000,
                years=(2005, 2008),
                market_size=27,
                sampled=True,
                residual_sd=residual_sd,
                rounds=1,
                seed=seed,
            )
            market = cm.Market(**world.tables, choice_set=cm.ChoiceSet(nearest=7))
            admissions += market.volumes.sum() / 4000 / samples
            for method in ("regression", "likelihood"):
                fit = cm.fit("nested_akm", market, utility=UTILITY, nest="nonprofit", method=method)
                rows.append(fit.estimates.set_index("term").loc[TRUTH.index].assign(method=method, truth=TRUTH))
        table = pd.concat(rows).eval("covered = lower <= truth <= upper").groupby(["method", "term"])
        print(f"\n{admissions:.1f} admissions an area; the pairs' residuals have an SD of {residual_sd}")
        shown = {"mean": ("estimate", "mean"), "sd": ("estimate", "std"), "coverage": ("covered", "mean")}
        print(table.agg(truth=("truth", "first"), std_error=("std_error", "mean"), **shown).round(4).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
