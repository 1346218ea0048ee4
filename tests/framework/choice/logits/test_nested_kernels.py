import numpy as np
import pytest

from caremarket.choice import NestedLogit, logit
from caremarket.testing import simulate_market


def random_choices(density, outside):
    choices = simulate_market(3000, 30, 20, outside=outside).market().choices(outside=outside)
    random = np.random.default_rng(0)
    choices = choices.select(random.random(choices.size) < density)
    return choices, random.normal(size=choices.size)


@pytest.mark.parametrize("outside", [False, True])
def test_without_correlation_it_is_the_logit_even_where_alternatives_are_removed(outside):
    choices, utility = random_choices(0.1, outside)
    utility[::3] = -np.inf
    nested, plain = NestedLogit(choices, "nonprofit").predict(utility), logit(choices, utility)
    np.testing.assert_allclose(nested.probability, plain.probability, atol=1e-14)
    np.testing.assert_allclose(nested.surplus, plain.surplus, atol=1e-14)


@pytest.mark.parametrize("density", [0.1, 1.0])  # the loop over pairs, and the matrix products
def test_slopes_match_finite_differences(density):
    choices, utility = random_choices(density, outside=True)
    model = NestedLogit(choices, "nonprofit", sigma1=0.6, sigma2=0.3)
    gain = np.linspace(0.5, 2, choices.size)
    slopes = model.slopes(utility, gain)
    for j in range(choices.n_facilities):
        step = 1e-6 * gain * (choices.facility == j)
        change = model.predict(utility + step).probability - model.predict(utility - step).probability
        np.testing.assert_allclose(slopes[:, j], choices.volumes(change) / 2e-6, atol=1e-5)


def test_an_invalid_utility_spoils_only_its_own_row():
    choices, utility = random_choices(1.0, outside=True)
    model = NestedLogit(choices, "nonprofit", sigma1=0.5)
    valid = model.predict(utility).probability
    utility[0] = np.nan
    probability = model.predict(utility).probability
    assert np.isnan(probability[choices.row == 0]).all()
    np.testing.assert_array_equal(probability[choices.row > 0], valid[choices.row > 0])
