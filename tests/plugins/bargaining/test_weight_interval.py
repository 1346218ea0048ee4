"""The interval of a bargaining weight that is estimated on few systems."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from scipy import stats

import caremarket as cm
from caremarket_plugins.bargaining.fitting import _jackknife_variance
from tests.plugins.bargaining.test_bargaining import COST, STATE, nash_prices
from tests.small_state import SYSTEMS, logit


def test_the_jackknife_is_that_of_linearmodels_estimates():
    random = np.random.default_rng(0)
    wtp, instrument, error = random.normal(size=(3, 24))
    term = instrument + error
    columns = np.column_stack([wtp + 0.4 * term + error, wtp, term, instrument, np.ones(24)])
    system = np.arange(24) // 4

    def slope(rows):
        return IV2SLS(rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3:]).fit().params.iloc[1]

    moves = np.array([slope(columns[system != k]) for k in range(6)]) - slope(columns)
    assert _jackknife_variance(columns, system, slope(columns)) == pytest.approx(5 / 6 * moves @ moves)


def test_the_interval_and_the_draws_follow_t_and_there_is_a_warning():
    recorded = COST + np.random.default_rng(2).normal(0, 20, len(COST))
    market = STATE.market({"price": nash_prices(SYSTEMS, weight=0.35)}, cost=recorded)
    fit = cm.fit("bargaining", market, demand=logit(market), insurer="insurer", price="price", cost="cost")
    systems = len(set(SYSTEMS))
    row = fit.estimates.iloc[0]
    assert row.upper - row.estimate == pytest.approx(stats.t(systems - 1).ppf(0.975) * row.std_error)
    assert np.quantile(np.abs(fit.response.weight_draws - row.estimate), 0.95) > 2.2 * row.std_error
    assert f"only {systems} clusters" in " ".join(fit.warnings)
