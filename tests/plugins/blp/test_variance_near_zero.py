"""Intervals and draws of a random coefficient whose standard deviation is at or near zero."""

import numpy as np
import pytest

import caremarket as cm
from caremarket.testing import simulate_market

MODEL = {"utility": "distance", "outside": "income", "random": ["distance"], "draws": 16}


def simulated(seed, sd):
    return simulate_market(10_000, 12, 20, 2, outside=True, unobserved_sd=0.1, distance_sd=sd, seed=seed).market()


def trips(market):
    """The first two moments of the distance that admitted patients travel."""
    choices = market.choices()
    moments = []
    for mean in ("distance", "distance ** 2", "income"):
        value = np.average(choices.values(mean), weights=choices.chosen)
        moments.append({"mean": mean, "value": value, "observations": int(choices.chosen.sum())})
    return moments


def spread(fit):
    return fit.estimates.set_index("block").loc["random_sd"]


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.0, 0.01])
@pytest.mark.parametrize("name", ["two_sample", "blp"])
def test_the_interval_covers_the_standard_deviation(name, sd):
    covered = []
    for seed in range(60):
        market = simulated(seed, sd)
        options = {"mean_utility": "quality + wait", "micro_moments": trips(market)} if name == "blp" else {}
        row = spread(cm.fit(name, market, **MODEL, **options))
        covered.append(row.lower <= sd <= row.upper)
    print(name, sd, np.mean(covered))
    assert np.mean(covered) >= 0.88


def test_the_bootstrap_gives_way_to_the_formula_at_zero():
    fits = ((market, cm.fit("two_sample", market, **MODEL)) for market in (simulated(seed, 0.0) for seed in range(20)))
    market, formula = next(pair for pair in fits if "At a bound" in " ".join(pair[1].warnings))
    resampled = cm.fit("two_sample", market, **MODEL, bootstrap=20)
    assert spread(resampled).upper == pytest.approx(spread(formula).upper)
    assert np.quantile(resampled.demand.tastes.draws, 0.975) == pytest.approx(spread(formula).upper, rel=0.2)
    assert "near zero" in " ".join(resampled.notes)
