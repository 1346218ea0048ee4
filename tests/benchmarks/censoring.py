"""The bias from suppressing counts under 11, and what each remedy leaves of it.

python -m tests.benchmarks.censoring
"""

import pandas as pd

import caremarket as cm
from caremarket.testing import simulate_market


def replicate(seed):
    simulation = simulate_market(60000, facilities=25, areas=300, span_km=120, outside=True, seed=seed)
    flows = simulation.patients.groupby(["area", "facility"], as_index=False)["count"].sum()
    marked = flows.assign(count=flows["count"].astype(str).where(flows["count"] >= 11, "*"))
    remedies = {
        "complete data": (flows, None, None),
        "drop": (marked, "drop", None),
        "fill with 5": (marked, 5, None),
        "censored": (marked, "drop", 11),
    }
    for name, (patients, suppressed, threshold) in remedies.items():
        market = cm.Market(
            cm.Table(patients, suppressed=suppressed),
            simulation.facilities,
            simulation.areas.drop(columns="market_size"),
        )
        table = cm.fit("logit", market, utility="distance + quality + wait", censored_below=threshold).tidy()
        hidden = flows["count"][flows["count"] < 11].sum() / flows["count"].sum()
        yield table.assign(remedy=name, truth=table["term"].map(simulation.truth), hidden=hidden)


if __name__ == "__main__":
    table = pd.concat(part for seed in range(100) for part in replicate(seed))
    table["bias_percent"] = 100 * (table["estimate"] / table["truth"] - 1)
    table["coverage"] = (table["lower"] <= table["truth"]) & (table["truth"] <= table["upper"])
    print(f"{table['hidden'].mean():.0%} of admissions are in suppressed pairs")
    print(
        table.groupby(["term", "remedy"], sort=False)[["bias_percent", "coverage"]]
        .mean()
        .sort_index(level=0, sort_remaining=False)
        .round(2)
    )
