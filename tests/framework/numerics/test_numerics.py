import numpy as np
import pytest
from scipy import optimize

from caremarket.numerics import exp_negative, maximise_newton, normal_draws, normal_nodes, solve_newton
from caremarket.numerics.ragged import cross, offsets_of


def test_exp_matches_numpy():
    x = -np.geomspace(1e-12, 690, 2000)
    assert [exp_negative(value) for value in x] == pytest.approx(np.exp(x), rel=1e-13, abs=0)
    assert exp_negative(0.0) == 1 and exp_negative(-np.inf) == 0


@pytest.mark.parametrize("density", [0.1, 0.9])
def test_cross_matches_dense_algebra_on_both_paths(density):
    random = np.random.default_rng(0)
    mask, (a, b), weight = random.random((9000, 30)) < density, random.random((2, 9000, 30)), random.random(9000)
    found = cross(offsets_of(mask.sum(axis=1)), np.nonzero(mask)[1].astype(np.int32), weight, a[mask], b[mask], 30)
    assert found == pytest.approx((a * mask * weight[:, None]).T @ (b * mask))


def test_solvers_report_their_status():
    assert solve_newton(lambda x: x**2 - 2, lambda x: np.diag(2 * x), np.ones(1)).x == pytest.approx(2**0.5)
    none = solve_newton(lambda x: x**2 + 1, lambda x: np.diag(2 * x), np.array([2.0]))
    assert not none.converged and none.residual >= 1
    best = maximise_newton(
        lambda x: -optimize.rosen(x), lambda x: (-optimize.rosen_der(x), optimize.rosen_hess(x)), np.array([0.0, 2.0])
    )
    assert best.converged and best.x == pytest.approx([1, 1], abs=1e-4)
    assert not maximise_newton(lambda x: x @ x, lambda x: (2 * x, -2 * np.eye(1)), np.zeros(1)).converged


def test_draws_have_their_moments():
    nodes = normal_nodes(200, 3, seed=0)
    assert nodes.mean(axis=0) == pytest.approx(0, abs=1e-12) and nodes.T @ nodes / 200 == pytest.approx(np.eye(3))
    singular = np.array([[4.0, 2, 0], [2, 1, 0], [0, 0, 0]])
    assert np.cov(normal_draws(np.zeros(3), singular, 0, 40000).T) == pytest.approx(singular, abs=0.1)
