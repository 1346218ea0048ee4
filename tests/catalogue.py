"""One small region, and every built-in estimator with options that suit it."""

import functools

import caremarket as cm
from caremarket.demo.region import simulate_region
from caremarket.registry import registry

TRAITS = "rating + centre + [wait ~ phase_in]"
CHOICE = {"utility": "distance + distance:income", "outside": "income", "mean_utility": TRAITS}
OUTCOME = {"outcome": "complication ~ age", "pool": "centre"}
OPTIONS = {
    "logit": CHOICE,
    "cells": {"layers": [["area"]], "min_size": 10},
    "habit": {"utility": CHOICE["utility"], "mean_utility": TRAITS},
    "utilisation": {"demand": "habit"},
    "congestion": CHOICE | {"mean_utility": f"share + {TRAITS}"},
    "nested_akm": CHOICE | {"nest": "centre", "method": "likelihood"},
    "probit_choice": CHOICE,
    "two_sample": CHOICE,
    "blp": {
        "utility": "distance",
        "mean_utility": TRAITS,
        "micro_moments": [{"mean": "distance", "value": 20.0, "observations": 5000}],
    },
    "probit": OUTCOME,
    "linear_iv": OUTCOME | {"demand": "logit"},
    "selection": OUTCOME | CHOICE,
    "utility_competition": {"demand": "logit", "payment": "rate", "instruments": "phase_in"},
    "entry_game": {"demand": "logit", "candidates": "centre == 1", "markup": "rate", "fixed_cost": "1"},
    "bargaining": {"demand": "logit", "margin": 0.4},
    "capacity": {"demand": "logit", "capacity": "5000 - 4400 * centre"},
    "joint": {"responses": ["utility_competition", "entry_game"]},
    "quality_investment": {
        "entry": "entry_game",
        "quality": "rating",
        "markup": "rate",
        "unit_cost": "0.5",
        "marginal_cost": "1 + rating",
    },
}


@functools.cache
def tables():
    region = simulate_region(hospitals=6, centres=10, places=30, years=5)
    names = {"patients": "admissions", "facilities": "facilities", "areas": "areas"}
    return {kind: region[name].rename(columns={"year": "period"}) for kind, name in names.items()}


@functools.cache
def market():
    return cm.Market(**tables())


def built_in(component=None):
    entries = registry().entries("estimators").items()
    return sorted(name for name, e in entries if e.origin == "caremarket" and component in (None, *e.item.offers))


def estimator(name, upstream=None, **options):
    """With the estimators that it builds on in place of their names, or whatever `upstream` makes of those."""
    made = registry().get("estimators", name)(**OPTIONS[name] | options)
    return made.with_upstream({option: (upstream or estimator)(other) for option, other in made.upstream().items()})


@functools.cache
def fitted(name):
    return cm.fit(estimator(name, fitted), market())
