"""The two-sample model at its paper's size, and against pyblp's default optimiser and iteration.

python -m tests.benchmarks.two_sample [AREAS]

The paper has 4 years, 145 hospitals and 32,482 areas, and the 13 parameters of its table 2 are the truth here. With
AREAS the first problem is shrunk in proportion; 0 leaves it out.
"""

import sys

import numpy as np

import caremarket as cm
from examples.two_sample.simulate import PAPER, TRUTH, VARIABLES, simulate
from tests.benchmarks.harness import machine, measure, timed
from tests.plugins.blp.direct import direct_two_sample

SMALL = {
    "utility": "log_distance + attention + log_distance:income",
    "outside": "income + health",
    "random": ["log_distance", "outside"],
    "draws": 49,
}


def recovery(fit, truth):
    table = fit.estimates.set_index(["block", "term"])[["estimate", "std_error"]]
    table["truth"] = [truth[key] for key in table.index]
    table["z"] = (table["estimate"] - table["truth"]) / table["std_error"]
    print(table.round(3), *fit.warnings, *fit.notes, sep="\n", flush=True)
    return {"converged": fit.converged, "largest_z": float(table["z"].abs().max())}


def papers_size(areas):
    share, result = areas / 32_482, {}
    people = round(37_000 * share)
    tables = simulate(people, round(145 * share), areas, truth=PAPER, span_km=360 * share**0.5, private=0.2)
    tables["areas"] = tables["areas"].drop(columns="market_size")
    with timed(result):
        fit = cm.fit(
            "two_sample",
            cm.Market(**tables, variables=VARIABLES),
            utility="log_distance + attention + (wait + log_distance):(income + health)",
            outside="income + income_squared + health + health_squared",
            random=["outside", "wait", "log_distance"],
            totals=people,
            mean_utility="mrsa + [wait ~ beds]",
            absorb=["facility", "period"],
        )
    return result | recovery(fit, PAPER)


def small_market():
    return cm.Market(**simulate(20_000, 12, 80, 2, span_km=90), variables=VARIABLES)


def ours():
    market, result = small_market(), {}
    cm.fit("two_sample", market.period(), **SMALL)  # compiles the kernels and imports pyblp
    with timed(result):
        fit = cm.fit("two_sample", market, **SMALL)
    return result | recovery(fit, TRUTH)


def default_pyblp():
    """The same moments, weights and nodes, from the same start: a plain logit and moderate tastes."""
    market, result = small_market(), {}
    fit = cm.fit("two_sample", market, **SMALL)
    solve = direct_two_sample(market, SMALL, fit)
    with timed(result):
        estimates = solve()
    gap = np.abs(estimates - fit.estimates["estimate"]) / fit.estimates["std_error"]
    return result | {"largest_gap_in_std_errors": float(gap.max())}


if __name__ == "__main__":
    machine()
    if size := int(sys.argv[1]) if len(sys.argv) > 1 else 32_482:
        measure(f"{size:,} areas", papers_size, size)
    fast, slow = measure("caremarket, 80 areas", ours), measure("default pyblp, 80 areas", default_pyblp)
    print(f"{slow['seconds'] / fast['seconds']:.1f} times the speed of default pyblp")
