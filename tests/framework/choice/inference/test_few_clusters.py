"""Intervals and parameter draws on few clusters follow Student's t."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import caremarket as cm
from caremarket.numerics import as_students_t
from caremarket.testing import simulate_market
from caremarket_adapters.linearmodels import regress


def regions(seed, count):
    """Each region has a coefficient of its own, around -1, so the regions are the independent observations."""
    random = np.random.default_rng(seed)
    area, facility = np.indices((20 * count, 4))
    x = random.normal(size=area.shape)
    appeal = np.exp(random.normal(-1, 0.1, count)[area // 20] * x)
    counts = random.multinomial(200, appeal / appeal.sum(axis=1, keepdims=True))
    pairs = pd.DataFrame({"area": area.ravel(), "facility": facility.ravel(), "x": x.ravel()})
    flows = pairs[["area", "facility"]].assign(count=counts.ravel(), region=area.ravel() // 20)
    return cm.Market(flows.query("count > 0"), pairs=pairs)


@pytest.mark.slow
def test_a_logit_on_four_clusters_covers_the_truth():
    covered = []
    for seed in range(300):
        fit = cm.fit("logit", regions(seed, 4), utility="x", cluster="region", seed=seed)
        row = fit.estimates.iloc[0]
        low, high = np.quantile(fit.demand.draws, [0.025, 0.975])
        covered.append([row.lower < -1 < row.upper, low < -1 < high, abs(row.estimate + 1) < 1.96 * row.std_error])
    by_table, by_draws, by_normal = np.mean(covered, axis=0)
    print(by_table, by_draws, by_normal)
    assert min(by_table, by_draws) > 0.92 and by_normal < 0.9


def test_a_regression_on_five_clusters_covers_the_truth_and_warns():
    random = np.random.default_rng(0)
    cluster = np.repeat(np.arange(5), 20)
    covered = []
    for _ in range(300):
        x = random.normal(size=100)
        result = regress(random.normal(2, 1, 5)[cluster] * x + random.normal(size=100), {"x": x}, clusters=cluster)
        row = result.table("").iloc[0]
        covered.append(row.lower < 2 < row.upper)
    assert 0.92 < np.mean(covered) < 0.98
    assert "only 5 clusters" in result.warnings[0]


def test_the_draws_are_multivariate_t():
    draws = as_students_t(np.random.default_rng(1).standard_normal((20_000, 3)), 4, seed=1)
    assert stats.kstest(draws[:, 0], stats.t(4).cdf).pvalue > 0.01
    assert stats.kstest((draws**2).mean(axis=1), stats.f(3, 4).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("name", "options"),
    [("logit", {"facility_effects": True}), ("logit", {"nest": "quality > 0"}), ("probit_choice", {})],
)
def test_every_choice_likelihood_uses_t_in_its_tables_and_its_draws(name, options):
    fit = cm.fit(name, simulate_market(areas=4).market(), utility="distance", cluster="area", **options)
    for table in (fit.estimates, fit.facilities):
        half = (table["upper"] - table["estimate"]).to_numpy(float)
        assert half == pytest.approx(stats.t(3).ppf(0.975) * table["std_error"].to_numpy(float))
    row = fit.estimates.iloc[0]
    assert np.quantile(np.abs(fit.demand.draws[:, 0] - row.estimate), 0.95) > 2.4 * row.std_error
    assert "only 4 clusters" in " ".join(fit.warnings)


def test_the_second_stage_draws_from_t():
    market = simulate_market(facilities=4, periods=6, unobserved_sd=0.2).market()
    fit = cm.fit("logit", market, utility="distance", mean_utility="quality")
    row = fit.estimates.iloc[-1]
    draws = fit.demand.effects.mean_utility.draws[:, -1]
    assert np.quantile(np.abs(draws - row.estimate), 0.95) > 2.4 * row.std_error
    assert "only 4 clusters" in " ".join(fit.warnings)
