"""The logit and the mixed logit beside xlogit, and the time of `caremarket --help`.

python -m tests.benchmarks.logit

Each side's time covers its way from coordinates to estimates with standard errors, after a small fit has compiled it.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from tests.benchmarks.harness import machine, measure, timed

TERMS = ["distance", "log(1 + distance)", "closer", "distance:age", "quality:severity"]


def draw(patients, hospitals, sd=0.0):
    from caremarket.testing.simulation import kilometres, scatter

    random = np.random.default_rng(0)
    sites = scatter(random, hospitals, 80).assign(facility=range(hospitals), quality=random.normal(size=hospitals))
    people = scatter(random, patients, 80).assign(
        age=random.normal(size=patients), severity=random.normal(size=patients)
    )
    choices = []
    for start in range(0, patients, 2000):
        part = people[start : start + 2000]
        x = columns(part, sites, kilometres(part, sites))
        tastes = np.array([-0.05, -0.5, 0.3, -0.01, 0.2]) + sd * np.array([0.03, 0, 0, 0, 0.4]) * random.normal(
            size=(len(part), 5)
        )
        choices.append((np.einsum("ijk,ik->ij", x, tastes) + random.gumbel(size=x.shape[:2])).argmax(axis=1))
    return people.assign(facility=np.concatenate(choices)), sites


def columns(people, sites, km):
    mix = np.outer(people["severity"], sites["quality"])
    return np.stack([km, np.log1p(km), km < 10, km * people[["age"]].to_numpy(), mix], axis=2)


def ours(patients, hospitals, mixed=False, effects=False):
    import caremarket as cm

    def fit(people, sites):
        market = cm.Market(people, sites, variables={"closer": "distance < 10"})
        options = {"random": ["distance", "quality:severity"], "draws": 200} if mixed else {}
        return cm.fit("logit", market, utility=" + ".join(TERMS), facility_effects=effects, **options)

    fit(*draw(2400, hospitals, mixed))
    data, result = draw(patients, hospitals, mixed), {}
    with timed(result):
        found = fit(*data)
    return result | {"converged": found.converged, "log_likelihood": f"{found.diagnostics['log_likelihood']:.2f}"}


def peer(patients, hospitals, mixed=False):
    from xlogit import MixedLogit, MultinomialLogit

    from caremarket.testing.simulation import kilometres

    (people, sites), result = draw(patients, hospitals, mixed), {}
    with timed(result):
        x = columns(people, sites, kilometres(people, sites)).reshape(-1, 5)
        alternatives, ids = np.tile(np.arange(hospitals), patients), np.repeat(np.arange(patients), hospitals)
        chosen = alternatives == people["facility"].to_numpy()[ids]
        model = MixedLogit() if mixed else MultinomialLogit()
        options = {"randvars": {TERMS[0]: "n", TERMS[4]: "n"}, "n_draws": 200} if mixed else {}
        model.fit(X=x, y=chosen, varnames=TERMS, alts=alternatives, ids=ids, verbose=0, **options)
    return result | {"converged": bool(model.convergence), "log_likelihood": f"{model.loglikelihood:.2f}"}


def help_seconds():
    times = pd.Series(dtype=float)
    for k in range(5):
        with timed(times, k):
            subprocess.run([Path(sys.executable).with_name("caremarket"), "--help"], capture_output=True, check=True)
    return times.median()


if __name__ == "__main__":
    machine()
    print(f"caremarket --help: {help_seconds():.2f} s")
    plain, theirs = measure("logit, 78,000 x 117", ours, 78000, 117), measure("xlogit", peer, 78000, 117)
    effects = measure("logit with facility effects", ours, 78000, 117, False, True)
    print(
        f"speed {theirs['seconds'] / plain['seconds']:.1f} times xlogit's, memory "
        f"{plain['peak_gib'] / theirs['peak_gib']:.2f} of it"
    )
    print(f"effects multiply the time by {effects['seconds'] / plain['seconds']:.2f}")
    mixed, theirs = measure("mixed logit, 2,400 x 70", ours, 2400, 70, True), measure("xlogit", peer, 2400, 70, True)
    print(f"speed {theirs['seconds'] / mixed['seconds']:.1f} times xlogit's")
    measure("mixed logit, 100,000 x 70", ours, 100000, 70, True)
