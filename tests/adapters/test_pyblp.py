from dataclasses import replace

import numpy as np
import pyblp
import pytest

import caremarket as cm
from caremarket.choice import Utility
from caremarket.testing import simulate_market
from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel, ShareProblem


@pytest.fixture(scope="module")
def model():
    """Ragged choice sets, and periods with different facilities."""
    tables = simulate_market(3000, 6, 15, 2, outside=True).tables
    for name in ("patients", "facilities"):
        tables[name] = tables[name].query("facility != 'H02' or period == 2001").sample(frac=1, random_state=0)
    market = cm.Market(**tables, choice_set=cm.ChoiceSet(nearest=4))
    choices = market.choices(["income"], outside=True)
    utility = Utility(inside=cm.Design.fit("distance", choices), outside=cm.Design.fit("income", choices.by_row))
    nodes, mass = np.array([[-1.0], [0.5], [2.0]]), np.array([0.4, 0.5, 0.1])
    return ShareModel(choices, market.volumes, utility, np.array([0, 1]), np.array([0]), nodes, mass)


def base(choices, pairs):
    return np.array([choices.values(text) for text in ("1", "distance", "income", "nonprofit")])[:, pairs]


MOMENTS = MicroMoments(("a", "b", "c"), base, np.array([0, 1, 2]), np.array([1, 2, 3]), np.array([0, 0, 3]))


def solve(model, theta):
    theta, size = np.array(theta), len(model.volumes)
    start = Evaluation(theta, np.zeros(size), np.empty(0), False, np.zeros((size, len(theta))), np.empty(0))
    return ShareProblem(model, MOMENTS).solve(theta, start)


@pytest.mark.parametrize("income", [0.3, 0.0])
def test_volumes_and_moments_match_brute_force(model, income):
    point, choices = solve(model, [-0.08, income, 0.03**2]), model.choices
    _, distance, trait, nonprofit = base(choices, slice(None))
    patients = np.zeros(choices.size)
    for z, mass in zip(model.nodes[:, 0], model.mass, strict=True):
        weight = np.exp(point.delta[choices.facility] + (-0.08 + 0.03 * z) * distance - income * trait)
        patients += mass * weight * choices.spread(choices.weight / (1 + choices.sum_rows(weight)))
    assert point.inverted
    np.testing.assert_allclose(np.bincount(choices.facility, patients, len(model.volumes)), model.volumes, rtol=1e-9)
    means = [np.average(x, weights=w * patients) for x, w in ((distance, 1), (distance * trait, 1), (trait, nonprofit))]
    np.testing.assert_allclose(point.moments, means, rtol=1e-8)
    np.testing.assert_allclose(MOMENTS.means(choices, patients), means, rtol=1e-10)


@pytest.mark.parametrize("nests", [None, "nonprofit"])
def test_derivatives_match_finite_differences_also_at_zero(model, nests):
    model, theta = replace(model, nests=nests), np.array([-0.08, 0.0, 0.03**2, *[0.4] * bool(nests)])
    point = solve(model, theta)
    for k, step in enumerate(1e-6 * np.eye(len(theta))):
        up, down = solve(model, theta + step), solve(model, theta - step)
        np.testing.assert_allclose(point.delta_slopes[:, k], (up.delta - down.delta) / 2e-6, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(point.moment_slopes[:, k], (up.moments - down.moments) / 2e-6, rtol=1e-4, atol=1e-4)


def test_impossible_volumes_are_not_inverted(model):
    volumes = np.array(model.volumes)
    in_reach = model.choices.volumes(np.ones(model.choices.size))
    j = np.argmin(np.where(volumes > 0, in_reach, np.inf))
    volumes[volumes > 0] = 1.0
    volumes[j] = 1.1 * in_reach[j]
    assert not solve(replace(model, volumes=volumes), [-0.08, 0.3, 0.001]).inverted


def test_pyblp_prints_nothing_and_keeps_its_options(model, capsys, monkeypatch, recwarn):
    monkeypatch.setattr(pyblp.options, "verbose", True)
    solve(model, [-0.08, 0.3, 0.001])
    assert capsys.readouterr() == ("", "") and not recwarn and pyblp.options.verbose
