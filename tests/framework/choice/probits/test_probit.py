import numpy as np
import pytest
from scipy import integrate, special, stats

import caremarket as cm
from caremarket.choice import ChoiceProblem, ProbitLikelihood, log_normal_cdf, probit
from examples.selection.simulate import OUTSIDE, UTILITY, simulate

FORMULA = "distance + distance:age"


@pytest.fixture(scope="module", params=[None, "1 + age"])
def likelihood(request):
    simulated = simulate(3000, 6, 20, seed=2, effect_sd=0.4, outside=request.param is not None, radius_km=40)
    market = simulated.market(choice_set=cm.ChoiceSet(radius_km=40.01))
    return ProbitLikelihood(ChoiceProblem.build(market, FORMULA, request.param, facility_effects=True))


def by_quadrature(v, j):
    def height(t):
        return np.exp(stats.norm.logpdf(t) + special.log_ndtr(t + v[j] - np.delete(v, j)).sum())

    return integrate.quad(height, -9, 25, points=[0, 3, 6, 10], epsabs=0, epsrel=1e-10)[0]


def test_the_tabulated_normal_matches_scipy_in_both_tails():
    x = np.concatenate([np.linspace(-60, 45, 2001), [-38.0, 38.0]])
    value, slope = np.array([log_normal_cdf(point) for point in x]).T
    np.testing.assert_allclose(value, special.log_ndtr(x), atol=1e-9)
    np.testing.assert_allclose(slope, np.exp(stats.norm.logpdf(x) - special.log_ndtr(x)), atol=1e-8)


@pytest.mark.parametrize(("options", "spread"), [(2, 1.0), (15, 0.1), (12, 5.0), (120, 0.3)])
def test_probabilities_match_adaptive_quadrature_even_when_tiny(options, spread):
    choices = simulate(50, options, 1).market().choices(["distance"])
    v = spread * np.random.default_rng(1).standard_normal(options)
    checked = [v.argmin(), v.argmax(), 1]
    np.testing.assert_allclose(
        probit(choices, v).probability[checked], [by_quadrature(v, j) for j in checked], rtol=1e-5
    )


def test_surplus_is_the_expected_best_utility_and_absent_options_get_nothing():
    choices = simulate(50, 3, 1).market().choices(["distance"])
    gap = 0.8 / np.sqrt(2)
    result = probit(choices, np.array([1.0, -np.inf, 0.2]))
    np.testing.assert_allclose(result.probability, [special.ndtr(gap), 0, special.ndtr(-gap)], atol=1e-9)
    assert result.surplus[0] == pytest.approx(0.2 + 0.8 * special.ndtr(gap) + np.sqrt(2) * stats.norm.pdf(gap))
    nothing = probit(choices, np.full(3, -np.inf))
    assert not nothing.probability.any() and nothing.surplus[0] == -np.inf
    assert np.isnan(probit(choices, np.array([0, np.nan, 1])).probability).all()


def test_the_shocks_given_a_choice_match_simulation(likelihood):
    x = likelihood.maximise().x
    i = int(np.argmax(likelihood.count * (likelihood.sizes > 3)))
    slots, shocks = slice(*likelihood.offsets[i : i + 2]), likelihood.shocks(x, factors=4)
    v = likelihood.utilities(x)[slots]
    e = np.random.default_rng(0).standard_normal((600_000, len(v)))
    took = (v + e).argmax(axis=1) == likelihood.chosen[i] - slots.start
    assert np.exp(shocks.log_probability[i]) == pytest.approx(took.mean(), abs=0.003)
    np.testing.assert_allclose(shocks.mean[slots], e[took].mean(axis=0), atol=0.01)
    covariance = np.diag(shocks.variance[slots]) + shocks.factors[:, slots].T @ shocks.factors[:, slots]
    np.testing.assert_allclose(covariance, np.cov(e[took].T), atol=0.015)


def test_the_likelihood_agrees_with_the_demand_and_with_finite_differences(likelihood):
    best = likelihood.maximise()
    choices = likelihood.problem.choices
    p = likelihood.result(best, 0).demand.predict(choices, np.zeros(choices.n_facilities)).probability
    value = special.xlogy(choices.chosen, p).sum() + special.xlogy(choices.outside, 1 - choices.sum_rows(p)).sum()
    assert best.converged and best.value == pytest.approx(value, abs=1e-3)

    def at(x):
        return likelihood.value(x), *likelihood.derivatives(x)

    scale = np.diag(best.information) ** -0.5
    x = best.x + scale
    _, gradient, information = at(x)
    for k, step in enumerate(0.01 * np.diag(scale)):
        up, down = at(x + step), at(x - step)
        assert (up[0] - down[0]) / 0.02 == pytest.approx(gradient[k] * scale[k], abs=1e-4)
        np.testing.assert_allclose((down[1] - up[1]) * scale / 0.02, information[k] * scale * scale[k], atol=1e-4)


def test_exact_derivatives_match_the_engines_finite_differences(likelihood):
    demand, choices = likelihood.result(likelihood.maximise(), 0).demand, likelihood.problem.choices
    shift = np.array([0.3, 0, -np.inf, -0.2, 0, 0.1])
    np.testing.assert_allclose(demand.jacobian(choices, shift), cm.Demand.jacobian(demand, choices, shift), atol=1e-4)
    arguments = choices, shift, "distance", True
    np.testing.assert_allclose(demand.sensitivity(*arguments), cm.Demand.sensitivity(demand, *arguments), atol=1e-4)


def test_it_recovers_the_utility_and_the_outside_option():
    market = simulate(20_000, 8, 60, seed=3, outside=True).market()
    table = cm.fit("probit_choice", market, utility=FORMULA, outside="1 + age").estimates
    truth = [*UTILITY.values(), *OUTSIDE.values()]
    assert (np.abs(table["estimate"] - truth) < 3 * table["std_error"]).all()


def test_a_term_that_predicts_choices_perfectly_is_named():
    simulated = simulate(500, 4, 20)
    simulated.patients["usual"] = simulated.patients["facility"].where(simulated.patients["age"] == 0, "nowhere")
    simulated.facilities["label"] = simulated.facilities["facility"]
    with pytest.raises(cm.EstimationError, match=r"Separation.*loyal"):
        cm.fit("probit_choice", simulated.market(variables={"loyal": "usual == label"}), utility="distance + loyal")
