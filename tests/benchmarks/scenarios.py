"""Scenarios with 200 draws, beside the NumPy loop that gives a few of their numbers for a plain logit."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import softmax

import caremarket as cm
from caremarket.testing import simulate_market
from tests.benchmarks.harness import timed

DRAWS = 200


def main():
    region = simulate_market(patients=200_000, facilities=90, areas=600)
    market = cm.Market(
        region.patients, region.facilities.assign(system=[f"S{k // 2}" for k in range(90)]), region.areas
    )
    fit = cm.fit("logit", market, utility="distance", facility_effects=True)
    choices = fit.demand.choices(market)
    utility = fit.demand.logit_utilities(choices, np.zeros(90)).reshape(-1, 90)
    km, people = choices.values("distance").reshape(-1, 90), choices.weight
    owns = pd.get_dummies(market.systems, dtype=float)
    owners = owns.to_numpy()
    pairs = list(itertools.combinations(range(owners.shape[1]), 2))
    first, second = np.array(pairs).T

    def one_closure(drawn):
        for p in (softmax(drawn, axis=1), softmax(np.where(np.arange(90) == 0, -np.inf, drawn), axis=1)):
            yield people @ p, (p * km).sum(1), ((p @ owners) ** 2).sum(1), people @ np.log1p(-p[:, 1])

    def every_closure(drawn):
        yield people @ np.log1p(-softmax(drawn, axis=1))

    def every_merger(drawn):
        share = softmax(drawn, axis=1) @ owners
        alone = people @ np.log1p(-share)
        yield people @ np.log1p(-share[:, first] - share[:, second]) / (alone[first] + alone[second])

    mergers = [list(owns.columns[list(pair)]) for pair in pairs]
    jobs = {
        one_closure: (cm.Close(market.facility_ids[0]), None),
        every_closure: ([], {"over": "close", "values": market.facility_ids, "rank": "surplus"}),
        every_merger: ([], {"over": "merge", "values": mergers, "rank": "wtp_percent"}),
    }
    random = np.random.default_rng(0)
    for loop, (changes, sweep) in jobs.items():
        cm.simulate(market, changes, fit, sweep=sweep, draws=2)  # compiles the kernels
        seconds = {}
        with timed(seconds, "ours"):
            cm.simulate(market, changes, fit, sweep=sweep, draws=DRAWS)
        with timed(seconds, "loop"):
            for _ in range(DRAWS):
                list(loop(utility + random.normal(0, 0.05, 90)))
        print(f"{loop.__name__}: {seconds['ours']:.2f} s; NumPy {seconds['loop']:.2f} s")


if __name__ == "__main__":
    main()
