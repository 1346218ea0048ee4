import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import caremarket as cm
from caremarket.choice import ChoiceProblem
from caremarket.choice.logits.nested_likelihood import NestedLikelihood
from caremarket.numerics import Clusters
from caremarket.testing import simulate_market
from tests.helpers import estimates


@pytest.mark.parametrize(("outside", "effects"), [(False, False), (False, True), (True, True)])
def test_derivatives_and_scores_against_finite_differences(outside, effects):
    market = simulate_market(600, facilities=6, areas=10, outside=outside).market(choice_set=cm.ChoiceSet(nearest=5))
    problem = ChoiceProblem.build(market, "distance + quality:income", "income" if outside else None, effects)
    likelihood = NestedLikelihood(problem, "nonprofit")
    x = np.r_[-0.08, 0.2, np.full(int(outside), 0.1), 0.7, 0.1 * np.arange(len(problem.free))]

    def at(x):
        return likelihood.value(x), *likelihood.derivatives(x)

    _, gradient, information = at(x)
    scores = likelihood.scores(x)
    sums = scores.clustered(Clusters(scores.row))
    assert np.r_[sums.terms.sum(axis=0), sums.effects.sum(axis=0)] == pytest.approx(gradient * np.sqrt(10 / 9))
    for k, step in enumerate(1e-6 * np.eye(len(x))):
        up, down = at(x + step), at(x - step)
        assert (up[0] - down[0]) / 2e-6 == pytest.approx(gradient[k], rel=1e-5, abs=1e-4)
        assert (down[1] - up[1]) / 2e-6 == pytest.approx(information[k], rel=1e-5, abs=1e-3)


def individuals(km, choice):
    people, sites = km.shape
    ids = {"patient": np.repeat(range(people), sites), "facility": np.tile(range(sites), people)}
    return {
        "patients": pd.DataFrame({"patient": range(people), "facility": choice}),
        "facilities": pd.DataFrame({"facility": range(sites), "kind": np.arange(sites) % 2}),
        "pairs": pd.DataFrame({**ids, "distance": km.ravel()}),
    }


def test_it_recovers_the_nests_from_correlated_shocks():
    """A nest shares λ times the log of a positive stable variable, which leaves each shock Gumbel."""
    random = np.random.default_rng(0)
    km = random.uniform(0, 30, (6000, 6))
    shared = np.log(stats.levy.rvs(scale=0.5, size=(6000, 2), random_state=random))[:, np.arange(6) % 2]
    choice = (-0.1 * km + 0.2 * np.arange(6) + 0.5 * (shared + random.gumbel(size=km.shape))).argmax(axis=1)
    market = cm.Market(**individuals(km, choice))
    fit = cm.fit("logit", market, utility="distance", nest="kind", facility_effects=True)
    assert fit.converged and (np.abs(estimates(fit) - [-0.1, 0.5]) < 3 * estimates(fit, "std_error")).all()
    demand, choices = fit.demand, fit.demand.choices(market)
    p = demand.predict(choices, np.zeros(6)).probability
    assert special.xlogy(choices.chosen, p).sum() == pytest.approx(fit.diagnostics["log_likelihood"])
    shift = np.array([0.3, -np.inf, 0, -np.inf, 0.1, 0])
    assert demand.jacobian(choices, shift) == pytest.approx(cm.Demand.jacobian(demand, choices, shift), abs=1e-3)


def test_it_recovers_correlated_tastes():
    random = np.random.default_rng(0)
    km, wait = random.normal(size=(2, 1500, 5))
    tastes = random.multivariate_normal([-1, -0.5], [[0.49, 0.21], [0.21, 0.25]], 1500)
    choice = ((tastes[:, :1] * km + tastes[:, 1:] * wait)[:, None] + random.gumbel(size=(1500, 6, 5))).argmax(axis=2)
    pairs = individuals(km + 10, choice[:, 0])["pairs"].assign(wait=wait.ravel())
    market = cm.Market(pd.DataFrame({"patient": np.repeat(range(1500), 6), "facility": choice.ravel()}), pairs=pairs)
    fit = cm.fit("logit", market, utility="distance + wait", random=["distance", "wait"], correlated=True, draws=128)
    assert fit.converged and fit.estimates["block"].iloc[-1] == "random_correlation"
    assert (np.abs(estimates(fit) - [-1, -0.5, 0.7, 0.5, 0.6]) < 3 * estimates(fit, "std_error")).all()
    assert estimates(fit, "std_error").iloc[-1] < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nest": "facility"}, "never splits"),
        ({"nest": "age"}, "not a facility variable"),
        ({"nest": "nonprofit", "random": "distance"}, "cannot be combined with"),
        ({"random": "distance", "correlated": True}, "at least two"),
        ({"random": "distance", "draws": 10**9}, "draws"),
    ],
)
def test_what_cannot_be_fitted_is_named(market, options, message):
    with pytest.raises(cm.InputError, match=message):
        cm.fit("logit", market, utility="distance", **options)
