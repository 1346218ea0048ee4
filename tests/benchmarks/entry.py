"""Entry, investment and one two-stage counterfactual at the paper's size: `python -m tests.benchmarks.entry [SIZE]`.

Size 1 has 10 periods, each with 950 areas, 150 hospitals and 450 candidates, and 80 km of reach. The data are for
timing: their firms put rivals' mean attraction in place of the average over entry, and hospitals ignore deterrence.
"""

import sys

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket.testing.simulation import kilometres, scatter
from tests.benchmarks.harness import machine, measure, timed


def simulate(size, periods=10):
    random, hospitals, count = np.random.default_rng(0), round(150 * size), round(600 * size)
    areas, sites = (scatter(random, n, 350 * size**0.5) for n in (round(950 * size), count))
    areas = areas.assign(area=[f"A{k}" for k in areas.index], market_size=random.integers(400, 1200, len(areas)))
    bands = [pd.cut(areas[side], round(8 * size**0.5), labels=False) for side in ("lat", "lon")]
    areas = areas.assign(county=10 * bands[0] + bands[1], population=15 * areas["market_size"])
    centre, people, km = np.arange(count) >= hospitals, areas["market_size"].to_numpy(), kilometres(areas, sites)
    sites = sites.assign(facility=[f"F{k}" for k in sites.index], centre=centre * 1, teaching=np.arange(count) % 2)
    facilities, flows = [], []
    for period in range(periods):
        rate, cost = random.uniform([[1.2], [0.2]], [[3.2], [0.8]], (2, count))
        incumbent, slope = random.integers(2, size=count), random.normal(900 - 400 * sites["teaching"], 100)
        base = (km <= 80) * np.exp(-0.08 * km - 0.6 * centre + 0.15 * random.normal(size=count))
        chance, quality = np.where(centre, 0.5, 1.0), np.zeros(count)
        for _ in range(60):
            weight = base * np.exp(quality)
            share = weight / (1 + (weight @ chance)[:, None] + (1 - chance) * weight)
            wish = special.ndtr((0.0006 * rate - 0.0002 * cost) * (people @ share) - 2 + 0.8 * incumbent)
            chance += 0.5 * centre * (wish - chance)
            quality += 0.5 * ~centre * (((rate - cost) * (people @ (share * (1 - share))) - slope) / 14_000 - quality)
        active = random.random(count) < chance
        weight = np.column_stack([base * np.exp(quality) * active, np.ones(len(areas))])
        counts = random.multinomial(people, weight / weight.sum(axis=1, keepdims=True))[:, :-1]
        home, site = np.nonzero(counts)
        keys = {"area": areas["area"].to_numpy()[home], "facility": sites["facility"].to_numpy()[site]}
        flows.append(pd.DataFrame(keys | {"count": counts[home, site], "period": period}))
        traits = {"rate": rate, "cost": cost, "incumbent": incumbent, "quality": quality, "active": active * 1}
        facilities.append(sites.assign(period=period, **traits))
    return {"patients": pd.concat(flows), "facilities": pd.concat(facilities), "areas": areas}


def chain(name, size, periods=10):
    market, result = cm.Market(**simulate(size, periods), choice_set=cm.ChoiceSet(radius_km=80)), {}
    with timed(result, "demand_seconds"):
        demand = cm.fit(
            name, market, utility="distance", outside="1", mean_utility="centre + [quality ~ rate:I(1 - centre)]"
        )
    with timed(result, "entry_seconds"):
        entry = cm.fit(
            "entry_game",
            market,
            demand=demand,
            candidates="centre == 1",
            district="county",
            markup="rate + rate:hospital_density + rate:entrant_density + cost",
            fixed_cost="1 + incumbent",
        )
    with timed(result, "investment_seconds"):
        investment = cm.fit(
            "quality_investment",
            market,
            entry=entry,
            quality="quality",
            markup="rate + rate:entrant_density",
            unit_cost="cost",
            marginal_cost="1 + quality + teaching",
        )
    with timed(result, "counterfactual_seconds"):
        effect = cm.simulate(market, [cm.Scale({"rate": 1.2}, where="centre == 1")], investment, draws=0)
    print(entry.summary(), investment.summary(), sep="\n", flush=True)
    return result | {"more_entrants": float(effect.tidy().query("metric == 'entrants'")["change"].iloc[0])}


if __name__ == "__main__":
    machine()
    for estimator in ("logit", "probit_choice"):
        measure(estimator, chain, estimator, float(sys.argv[1]) if sys.argv[1:] else 1.0)
