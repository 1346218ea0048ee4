import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, sparse

import caremarket as cm
from caremarket.numerics import Absorber, Clusters, fixed_point


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_the_clustered_covariance_equals_statsmodels(layout):
    random = np.random.default_rng(0)
    x, groups = random.normal(size=(200, 3)), random.integers(12, size=200)
    peer = sm.OLS(x[:, 0] + random.normal(size=200), x).fit(cov_type="cluster", cov_kwds={"groups": groups})
    ours = Clusters(groups).covariance(layout(np.linalg.pinv(x).T), peer.resid, parameters=3)
    np.testing.assert_allclose(ours, peer.cov_params(), rtol=1e-10)


def test_only_effects_that_cross_the_clusters_cost_anything():
    facility, period = np.divmod(np.arange(24), 2)
    absorb = Absorber([facility, period])
    assert absorb.cost(None) == 13
    assert absorb.cost(Clusters(facility // 3)) == 1
    assert absorb.cost(Clusters(period)) == 11


@pytest.mark.parametrize(("labels", "message"), [(["a", "a"], "only one"), (["a", "b", None], "missing")])
def test_unusable_clusters_are_refused(labels, message):
    with pytest.raises(cm.InputError, match=message):
        Clusters(np.array(labels, dtype=object))


def test_a_fixed_point_is_found_where_plain_iteration_oscillates():
    def crowded(shares):
        weight = np.exp(np.arange(3) - 12 * shares)
        return weight / weight.sum()

    found = fixed_point(crowded, np.full(3, 1 / 3))
    assert found.converged
    np.testing.assert_allclose(found.x, optimize.fsolve(lambda s: crowded(s) - s, np.full(3, 1 / 3)), atol=1e-8)


@pytest.mark.parametrize("update", [lambda x: x + 1, lambda x: x + np.inf, lambda x: x * np.nan])
def test_a_map_without_a_fixed_point_does_not_converge(update):
    assert not fixed_point(update, np.ones(2), max_iterations=30).converged
