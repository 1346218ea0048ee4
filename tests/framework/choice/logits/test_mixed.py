import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.choice import ChoiceProblem, Tastes
from caremarket.choice.logits.mixed_likelihood import MixedLikelihood
from caremarket.numerics import normal_nodes
from caremarket.testing import simulate_market
from tests.helpers import estimates


@pytest.mark.parametrize(
    ("outside", "effects", "panel", "sign"),
    [(False, True, False, 0), (True, True, False, -1), (False, True, True, -1), (True, False, False, 0)],
)
@pytest.mark.parametrize("below", [[], [0.2]], ids=["independent", "correlated"])
def test_derivatives_against_finite_differences(outside, effects, panel, sign, below):
    simulation = simulate_market(400, facilities=4, areas=10, outside=outside)
    patients = simulation.patients.assign(patient=lambda t: t.index % 30)
    market = cm.Market(patients, simulation.facilities, simulation.areas, choice_set=cm.ChoiceSet(nearest=3))
    problem = ChoiceProblem.build(
        market, "distance + quality:income", "income" if outside else None, effects, ["patient"] * panel
    )
    tastes = Tastes(
        columns=np.array([0, 1]),
        sign=np.array([sign, -sign if below else 0.0], dtype=float),
        below=np.array(below) if below else None,
        sd=np.zeros(2),
        nodes=normal_nodes(16, 2, 0),
        mass=np.full(16, 1 / 16),
        draws=np.empty((0, 2)),
    )
    likelihood = MixedLikelihood(problem, tastes, panel)
    x = np.r_[
        -2.5 if sign else -0.08,
        0.2,
        [0.1] * outside,
        0.4 if sign else 0.03,
        0.3,
        below,
        0.1 * np.arange(len(problem.free)),
    ]
    gradient, information = likelihood.derivatives(x)
    steps = 1e-6 * np.eye(len(x))
    assert gradient == pytest.approx(
        [(likelihood.value(x + h) - likelihood.value(x - h)) / 2e-6 for h in steps], rel=1e-5, abs=1e-5
    )
    numerical = np.array([(likelihood.derivatives(x - h)[0] - likelihood.derivatives(x + h)[0]) / 2e-6 for h in steps])
    assert np.asarray(information) == pytest.approx(numerical, rel=1e-5, abs=1e-4)


def test_recovers_a_random_taste_with_facility_effects():
    market = simulate_market(30000, distance_sd=0.04).market()
    fit = cm.fit("logit", market, utility="distance + distance:age", random="distance", facility_effects=True, draws=64)
    assert fit.converged and list(fit.estimates["block"]) == ["utility", "utility", "random_sd"]
    assert (np.abs(estimates(fit) - [-0.08, -0.01, 0.04]) < 3 * estimates(fit, "std_error")).all()
    choices = fit.demand.choices(market)
    assert fit.demand.volumes(choices, np.zeros(8)) == pytest.approx(market.volumes, rel=0.01)


@pytest.fixture(scope="module")
def panel():
    """300 people choose 8 times each, with a lognormal dislike of distance that lasts."""
    random = np.random.default_rng(1)
    km = random.uniform(0, 30, (300, 5))
    taste = -np.exp(-2.3 + 0.5 * random.normal(size=300))
    choice = ((taste[:, None] * km)[:, None] + random.gumbel(size=(300, 8, 5))).argmax(axis=2)
    pairs = pd.DataFrame(
        {"patient": np.repeat(range(300), 5), "facility": np.tile(range(5), 300), "distance": km.ravel()}
    )
    market = cm.Market(pd.DataFrame({"patient": np.repeat(range(300), 8), "facility": choice.ravel()}), pairs=pairs)
    return market, km, choice


def test_repeated_choices_share_a_lognormal_taste(panel):
    market, km, choice = panel
    fit = cm.fit("logit", market, utility="distance", random={"distance": "lognormal"}, draws=1000)
    table = fit.estimates.set_index("block")
    mu, sd = table["estimate"][["log_mean", "log_sd"]]
    assert (
        np.abs(table["estimate"][["log_mean", "log_sd"]] - [-2.3, 0.5]) < 3 * table["std_error"][["log_mean", "log_sd"]]
    ).all()
    assert table["estimate"]["utility"] == pytest.approx(-np.exp(mu + sd**2 / 2))
    nodes, mass = np.polynomial.hermite_e.hermegauss(60)
    weight = np.exp(-np.exp(mu + sd * nodes)[:, None, None] * (km - km.min(axis=1, keepdims=True)))
    sequences = np.take_along_axis(weight / weight.sum(axis=2, keepdims=True), choice[None], axis=2).prod(axis=2)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(np.log(mass @ sequences / mass.sum()).sum(), abs=0.1)


def test_sandwich_errors_are_near_the_hessians_when_the_model_is_right(panel):
    options = {"utility": "distance", "random": {"distance": "lognormal"}}
    hessian, robust, clustered = (
        cm.fit("logit", panel[0], **options, **errors).estimates["std_error"].to_numpy()
        for errors in ({}, {"robust": True}, {"cluster": "patient"})
    )
    assert robust == pytest.approx(hessian, rel=0.15)
    assert clustered == pytest.approx(robust * np.sqrt(300 / 299))


def test_a_random_term_must_be_in_the_model(market):
    with pytest.raises(cm.InputError, match="'wait' is not a term"):
        cm.fit("logit", market, utility="distance", random=["wait"])
