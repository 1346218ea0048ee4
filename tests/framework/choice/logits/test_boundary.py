"""A random coefficient whose standard deviation is at or near zero."""

import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.choice import ChoiceProblem
from caremarket.choice.logits.boundary import _InCovariances
from caremarket.choice.logits.mixed_likelihood import MixedLikelihood


def simulated(seed, sd, areas=60, facilities=6, per_area=150):
    """People whose coefficient of x is normal, with a mean of -1, and whose coefficient of z is 0.5."""
    random = np.random.default_rng(seed)
    x, z = random.normal(size=(2, areas, 1, facilities))
    taste = -1 + sd * random.normal(size=(areas, per_area, 1))
    chosen = (taste * x + 0.5 * z + random.gumbel(size=(areas, per_area, facilities))).argmax(axis=2)
    counts = (chosen[:, :, None] == np.arange(facilities)).sum(axis=1)
    area, facility = np.indices(counts.shape).reshape(2, -1)
    pairs = pd.DataFrame({"area": area, "facility": facility, "x": x.ravel(), "z": z.ravel()})
    flows = pairs[["area", "facility"]].assign(count=counts.ravel()).query("count > 0")
    return cm.Market(flows, pairs=pairs)


def mixed(market, **options):
    return cm.fit("logit", market, **{"utility": "x + z", "random": ["x"], "draws": 32, **options})


def row(fit, block, term="x"):
    return fit.estimates.set_index(["block", "term"]).loc[block, term]


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.0, 0.15, 0.3])
@pytest.mark.parametrize("options", [{}, {"cluster": "area", "facility_effects": True}])
def test_intervals_and_draws_cover_the_standard_deviation(sd, options):
    covered = []
    for seed in range(150):
        fit = mixed(simulated(seed, sd), seed=seed, **options)
        spread, mean = row(fit, "random_sd"), row(fit, "utility")
        low, high = np.quantile(np.abs(fit.demand.tastes.draws), [0.025, 0.975]).round(4)
        covered.append([spread.lower <= sd <= spread.upper, low <= sd <= high, mean.lower <= -1 <= mean.upper])
    print(sd, options, np.mean(covered, axis=0))
    assert np.mean(covered, axis=0).min() >= 0.91


@pytest.fixture(scope="module")
def at_zero():
    """A sample in which the likelihood is highest at a standard deviation of exactly zero."""
    markets = (simulated(seed, 0.0) for seed in range(20))
    return next(market for market in markets if row(mixed(market), "random_sd").estimate < 1e-4)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"cluster": "area"}])
def test_an_estimate_of_zero_has_the_interval_of_its_sampling_distribution(at_zero, options):
    # Where the truth is well inside, the same design shows how precisely a variance is estimated.
    variances = [row(mixed(simulated(seed, 0.3)), "random_sd").estimate ** 2 for seed in range(15)]
    fit = mixed(at_zero, **options)
    spread = row(fit, "random_sd")
    assert spread.lower == 0 and spread.upper == pytest.approx(np.sqrt(1.96 * np.std(variances)), rel=0.3)
    assert np.quantile(np.abs(fit.demand.tastes.draws), 0.975) == pytest.approx(spread.upper, rel=0.15)
    assert "no variation in the coefficient of 'x'" in " ".join(fit.notes)
    assert np.sqrt(np.diag(fit.covariance)) == pytest.approx(fit.estimates["std_error"].to_numpy())


def test_coefficients_that_may_not_vary_have_any_correlation(at_zero):
    fit = mixed(at_zero, random=["x", "z"], correlated=True, draws=128, cluster="area")
    assert row(fit, "random_correlation", "x, z")[["lower", "upper"]].tolist() == [-1, 1]
    assert 0.1 < row(fit, "random_sd").upper < 0.4
    assert np.isfinite(fit.demand.tastes.draws).all()


def test_a_lognormal_coefficient_has_the_same_interval_as_a_normal_one_near_zero(at_zero):
    normal, lognormal = (mixed(at_zero, random={"x": kind}, robust=True) for kind in ("normal", "lognormal"))
    assert row(lognormal, "random_sd").upper == pytest.approx(row(normal, "random_sd").upper, rel=0.15)


def test_the_derivatives_in_the_covariances_against_finite_differences(at_zero):
    tastes = mixed(at_zero, random=["x", "z"], correlated=True).demand.tastes
    likelihood = MixedLikelihood(ChoiceProblem.build(at_zero, "x + z"), tastes, panel=False)
    model = _InCovariances(likelihood)

    def parameters(point):
        factor = np.linalg.cholesky([[point[2], point[4]], [point[4], point[3]]])
        return np.array([*point[:2], factor[0, 0], factor[1, 1], factor[1, 0]])

    def slopes(function, point):
        return (
            np.array([function(parameters(point + h)) - function(parameters(point - h)) for h in 1e-5 * np.eye(5)])
            / 2e-5
        )

    point = np.array([-0.9, 0.6, 0.2, 0.1, 0.05])
    gradient, information = model.derivatives(parameters(point))
    assert gradient == pytest.approx(slopes(model.value, point), rel=1e-5)
    assert information.corner == pytest.approx(-slopes(lambda x: model.derivatives(x).gradient, point), rel=1e-5)
