"""The fast likelihood and its change of variables, against simulation, finite differences and the exact sampler."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import caremarket as cm
from caremarket.testing import simulate_market
from caremarket_adapters.pymc.convergence import effective_size
from caremarket_plugins.quality import Selection, fitting
from examples.selection.simulate import simulate

MODEL = {"outcome": "died ~ age + stage", "utility": "distance"}


def build(market, **options):
    options = Selection(**MODEL | options)
    choice = fitting.choice_likelihood(options, market)
    best = choice.maximise().x
    return choice, best, fitting.selection_posterior(options, choice, best)


@pytest.fixture(scope="module")
def ragged():
    return simulate(3000, 6, 25, seed=4, outside=True, radius_km=40).market(choice_set=cm.ChoiceSet(radius_km=40.01))


@pytest.mark.parametrize(
    "options",
    [{}, {"prior": "paper"}, {"link": "linear", "outcome": "days ~ age"}, {"by_period": True, "outcome": "died ~ age"}],
)
def test_the_gradient_and_the_jacobian_match_finite_differences(ragged, options):
    by_period = "by_period" in options
    market = simulate_market(6000, 4, 20, periods=3, outside=True).market() if by_period else ragged
    posterior = build(market, outside="1", classes="nonprofit" if by_period else "ownership", **options)[2]
    assert (posterior.prior.persistence > 0.2) == by_period
    z, other = np.random.default_rng(0).standard_normal((2, posterior.size))
    steps = np.eye(len(z))
    slopes = [(posterior(z + 0.003 * step)[0] - posterior(z - 0.003 * step)[0]) / 0.006 for step in steps]
    np.testing.assert_allclose(posterior(z)[1], slopes, atol=0.01, rtol=1e-3)

    def natural(z):
        fixed, own, y, h, _, _ = posterior.coordinates.forward(z).point
        return np.concatenate([fixed, own, y, h[posterior.prior.free]])

    def missed(z):
        point = posterior.coordinates.forward(z).point
        volume = np.linalg.slogdet([natural(z + 1e-6 * step) - natural(z - 1e-6 * step) for step in steps])[1]
        return posterior(z)[0] - volume - posterior.prior(point)[0] - posterior.outcomes(*point[:2], point[4])[0]

    assert missed(z) == pytest.approx(missed(other), abs=1e-4)


def with_neighbours(seed):
    """Two of six hospitals are 300 m apart, which leaves a ridge between their qualities and their severities."""
    random = np.random.default_rng(seed)
    homes, sites = random.uniform(0, 0.5, (100, 2)), random.uniform(0, 0.5, (6, 2))
    sites[4] = sites[3] + 0.002
    home, shocks = np.repeat(np.arange(100), 300), random.standard_normal((30_000, 6))
    chosen = (shocks - 9 * np.linalg.norm(homes[:, None] - sites, axis=2)[home]).argmax(axis=1)
    severity = shocks @ [0.4, *[-0.08] * 5] + 0.9 * random.standard_normal(30_000)
    died = severity > 1.2 + np.array([0.3, -0.2, 0, 0.1, -0.1, -0.1])[chosen]
    people = pd.DataFrame({"area": home, "facility": chosen, "died": died * 1}).value_counts().reset_index()
    facilities = pd.DataFrame(sites, columns=["lat", "lon"]).assign(facility=range(6))
    return cm.Market(people, facilities, pd.DataFrame(homes, columns=["lat", "lon"]).assign(area=range(100)))


@pytest.mark.parametrize("seed", range(12))
def test_the_coordinates_stay_centred_on_a_ridge(seed):
    """A standard normal's gradient is minus its argument. Where the expansions ran away, it was off by hundreds."""
    posterior = build(with_neighbours(seed), outcome="died ~ 1")[2]
    assert np.abs(posterior(np.zeros(posterior.size))[1]).max() < 3


def test_the_likelihood_is_close_to_one_from_simulated_shocks(ragged):
    choice, best, posterior = build(ragged, outside="1")
    outcomes, random = posterior.outcomes, np.random.default_rng(1)
    data, v = outcomes.sample, choice.utilities(best)
    d = np.array([0.5, -0.4, 0.3, -0.2, 0.1, 0.0, -0.3])
    sigma, fixed, own = np.sqrt(1 + d @ d), np.array([-1.2, 0.4, 0.6]), np.linspace(-0.2, 0.2, 6)
    admitted = np.flatnonzero(choice.pair >= 0)
    for at in np.argsort(-choice.count[admitted])[:20:4]:
        slots, case = slice(*choice.offsets[admitted[at] :][:2]), outcomes.cases[at]
        e = random.standard_normal((200_000, 7))
        took = (v[slots] + e[:, outcomes.shock_of[choice.option[slots]]]).argmax(axis=1)
        e = e[took == choice.chosen[admitted[at]] - slots.start]
        risk = special.ndtr(sigma * (outcomes.x[case] @ fixed + own[data.unit[case]]) + e @ d).mean()
        before = outcomes(fixed, own, d / sigma)[0]
        data.count[case] += 1
        gain = np.exp(outcomes(fixed, own, d / sigma)[0] - before)
        assert (gain if data.y[case] else 1 - gain) == pytest.approx(risk, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("patients", "hospitals", "error", "options"),
    [(400, 4, 0.1, {"facility_effects": True, "outside": "1"}), (1500, 3, 0.16, {"prior": "paper"})],
)
def test_nuts_agrees_with_the_exact_gibbs_sampler(patients, hospitals, error, options):
    """`error` is what the fast likelihood's shortcuts move a mean by, in posterior SDs. Sampling noise comes on top.

    The first is from twelve runs of each sampler; the second from importance sampling with the likelihood integrated
    exactly. The markets are small, since Gibbs needs more sweeps the more patients there are. Its chains are long,
    since rounding sends them along another path on another processor.
    """
    rich = "outside" in options
    simulated = simulate(patients, hospitals, 30, 5, effect_sd=0.3 * rich, outside=rich, width_km=40, radius_km=30)
    market, options = simulated.market(choice_set=cm.ChoiceSet(radius_km=30.01)), MODEL | options | {"chains": 2}
    fast = cm.fit("selection", market, **options, draws=2800)
    exact = cm.fit("selection", market, **options, sampler="gibbs", warmup=30, draws=5600, max_draws=5600)
    for name, a in fast.posterior.items():
        b = exact.posterior[name]
        if name.endswith("_sd"):  # nearly lognormal, so their own sample SDs are too noisy to compare
            a, b = np.log(a), np.log(b)
        sd, noise = b.std(axis=(0, 1)), np.sqrt(1 / effective_size(a) + 1 / effective_size(b))
        assert noise.max() < 0.1
        assert (np.abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) < (error + 3.5 * noise) * sd).all(), name
        np.testing.assert_allclose(a.std(axis=(0, 1)), sd, rtol=0.2)
    for table, query in (("estimates", "block == 'utility'"), ("facilities", "quantity == 'effect'")):
        a, b = (fit.tidy(table).query(query) for fit in (fast, exact))
        assert (np.abs(a["estimate"] - b["estimate"]) < 0.4 * a["std_error"]).all()
        np.testing.assert_allclose(a["std_error"], b["std_error"], rtol=0.15)
