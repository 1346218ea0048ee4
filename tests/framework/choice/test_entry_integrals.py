"""Averages over uncertain entry, against all 2^N patterns of it."""

import itertools

import numpy as np
import pytest

import caremarket as cm
from caremarket.testing import simulate_market

PRESENCE = np.array([1, 0.3, 0.8, 1, 0.05, 0.5, 0.97])
UNCERTAIN = np.flatnonzero(PRESENCE < 1)
SHIFT = np.array([0.0, 0.4, -0.3, 0.1, 1.5, 0.0, -2.0])
MODELS = {
    "logit": ("logit", {"outside": "1"}),
    "logit without an outside option": ("logit", {}),
    "mixed logit": ("logit", {"outside": "1", "random": {"distance": "normal"}, "draws": 16}),
    "probit": ("probit_choice", {"outside": "1"}),
    "probit without an outside option": ("probit_choice", {}),
}


@pytest.fixture(scope="module", params=MODELS)
def subject(request):
    name, options = MODELS[request.param]
    market = simulate_market(facilities=7, areas=15, outside="outside" in options, distance_sd=0.04).market()
    demand = cm.fit(name, market, utility="distance + distance:quality + quality", **options).demand
    return demand, demand.choices(market)


def enumerated(measure, presence):
    total = 0
    for pattern in itertools.product((False, True), repeat=len(UNCERTAIN)):
        present = np.ones(len(presence), dtype=bool)
        present[UNCERTAIN] = pattern
        total += np.where(present, presence, 1 - presence).prod() * measure(np.where(present, 0, -np.inf))
    return total


def if_present(demand, choices, shift=SHIFT, presence=PRESENCE):
    return enumerated(lambda gone: demand.volumes(choices, shift + gone), presence) / presence


def test_probabilities_and_surplus(subject):
    demand, choices = subject
    found = demand.expected(choices, SHIFT, PRESENCE)
    for k in (0, 1):
        exact = enumerated(lambda gone, k=k: demand.predict(choices, SHIFT + gone)[k], PRESENCE)
        assert found[k] == pytest.approx(exact, abs=2e-5)


def test_volumes_given_entry(subject):
    demand, choices = subject
    assert demand.volumes_if_present(choices, SHIFT, PRESENCE) == pytest.approx(if_present(*subject), rel=2e-5)
    better = demand.volumes_if_present(choices, SHIFT, PRESENCE, own=0.7)
    for j in UNCERTAIN[:2]:
        assert better[j] == pytest.approx(if_present(*subject, SHIFT + 0.7 * (np.arange(7) == j))[j], rel=2e-5)


def test_slopes(subject):
    demand, choices = subject
    by_presence, by_change = demand.entry_slopes(choices, SHIFT, PRESENCE, "quality")
    step = 1e-3 * np.eye(7)
    exact = (if_present(*subject, presence=PRESENCE + step[1]) - if_present(*subject)) / 1e-3
    assert by_presence[:, 1] == pytest.approx(exact, rel=1e-3, abs=1e-4)
    exact = (if_present(*subject, SHIFT + step[2]) - if_present(*subject, SHIFT - step[2])) / 2e-3
    assert by_change[:, 2] == pytest.approx(exact, rel=1e-3)
    up, down = (choices.on(choices.market.with_adjusted("quality", add=side * step[3])) for side in (1, -1))
    assert by_change[:, 3] == pytest.approx((if_present(demand, up) - if_present(demand, down)) / 2e-3, rel=1e-3)


def test_simulation_stands_in_for_a_demand_without_formulas(subject):
    demand, choices = subject
    assert cm.Demand.volumes_if_present(demand, choices, SHIFT, PRESENCE) == pytest.approx(
        if_present(*subject), rel=0.03
    )

    class Simulated(cm.Demand):
        def predict(self, choices, shift):
            return demand.predict(choices, shift)

    slopes = Simulated().entry_slopes(choices, SHIFT, PRESENCE, "quality")
    exact = demand.entry_slopes(choices, SHIFT, PRESENCE, "quality")
    for found, wanted in ((slopes[0][:, UNCERTAIN], exact[0][:, UNCERTAIN]), (slopes[1], exact[1])):
        assert np.linalg.norm(found - wanted) < 0.1 * np.linalg.norm(wanted)
