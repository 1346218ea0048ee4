"""Absorption, the demand fit and one equilibrium: `python -m tests.benchmarks.competition [size]`.

Size 1 is the paper's largest department: 925 hospitals and 30,000 areas over four years, with about 800,000 flows.
"""

import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import Absorber
from examples.competition.simulate import simulate
from tests.benchmarks.harness import machine, measure, timed

TRAITS = ["elder", "income", "women", "school", "density"]
UTILITY = f"closest + distance + I(distance ** 2) + (distance + nonprofit):({' + '.join(TRAITS)})"
COLUMNS = 37


def tables(hospitals, areas):
    world, random = simulate(hospitals, areas, rounds=2), np.random.default_rng(0)
    extra = {name: random.normal(size=areas) for name in TRAITS[2:]}
    return world.tables | {"areas": world.areas.assign(**extra)}


def load(path):
    return pickle.loads(Path(path).read_bytes())


def absorption(path, method):
    """The error is the largest mean that is left in any area or hospital."""
    flows = load(path)["patients"]
    codes = np.column_stack([flows.groupby([name, "period"]).ngroup() for name in ("area", "facility")])
    values, result = np.random.default_rng(0).normal(size=(len(flows), COLUMNS)), {"flows": len(flows)}
    if method == "exact":

        def remove(x, groups):
            return Absorber(list(groups.T))(x)
    else:
        import pyfixest as pf
        from pyfixest.estimation.internals.demean_ import dispatch_demean

        demeaner = {"map": pf.MapDemeaner, "lsmr": pf.LsmrDemeaner}[method]()

        def remove(x, groups):
            return dispatch_demean(x, groups.astype(np.uint64), np.ones(len(x)), demeaner)[0]

    remove(values[:500], np.column_stack([pd.factorize(column[:500])[0] for column in codes.T]))
    with timed(result):
        rest = remove(values, codes)
    return result | {"error": max(pd.DataFrame(rest).groupby(column).mean().abs().max().max() for column in codes.T)}


def demand(path):
    def fit(data):
        market = cm.Market(**data, choice_set=cm.ChoiceSet(observed=True))
        return cm.fit("nested_akm", market, utility=UTILITY, nest="nonprofit")

    fit(tables(30, 300))
    data, result = load(path), {}
    with timed(result):
        found = fit(data)
    found.save(f"{path}.zip")
    return result | found.estimates.set_index("term")["estimate"][["sigma1", "sigma2"]].to_dict()


def equilibrium(path):
    from caremarket_plugins.competition.response import UtilityResponse

    before = cm.Market(**load(path), choice_set=cm.ChoiceSet(observed=True)).period(2005)
    after, result = cm.Scale({"rate": 4}, where="nonprofit == 1").apply(before), {"hospitals": len(before.volumes)}
    for key in ("first_seconds", "seconds"):  # the first may compile
        fitted = cm.load(f"{path}.zip").demand
        response = UtilityResponse(demand=fitted, payment="rate", slope=0.1, draws=np.empty(0), saddles={})
        with timed(result, key):
            solution = response.solve(after, before).solution
    return result | {"steps": solution.iterations, "residual": solution.residual}


def main(size=1.0):
    machine()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tables"
        path.write_bytes(pickle.dumps(tables(round(925 * size), round(30_000 * size))))
        ours = measure("absorption", absorption, path, "exact")
        peers = [measure(f"pyfixest {method}", absorption, path, method)["seconds"] for method in ("lsmr", "map")]
        print(f"absorption is {min(peers) / ours['seconds']:.1f} times as fast as pyfixest's fastest")
        measure("demand fit", demand, path)
        measure("equilibrium", equilibrium, path)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
