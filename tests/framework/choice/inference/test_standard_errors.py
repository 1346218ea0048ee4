"""Sparse facility effects against dense algebra, and the default errors with and without local habits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

import caremarket as cm
from caremarket.choice import Information
from caremarket.numerics import maximise_newton, solve_newton
from tests.habits import Region
from tests.helpers import estimates


def test_the_sparse_factor_against_dense_algebra():
    random = np.random.default_rng(0)
    places = np.concatenate([random.uniform(0, 30, 500), random.uniform(40, 50, 250), 60.0 + 5 * np.arange(30)])
    places = random.permutation(places)
    links = (np.abs(places[:, None] - places) < 1) * 1.0
    effects = np.diag(links.sum(axis=1) + 0.1) - links
    border = random.normal(size=(len(places), 2))
    information = Information(
        border.T @ np.linalg.solve(effects, border) + np.eye(2), border, sparse.csr_array(effects)
    )
    factor, inverse = information.factor(), np.linalg.inv(information)
    right = random.normal(size=len(inverse))
    assert len(factor.parts) > 1 and max(len(part.cholesky.blocks) for part in factor.parts) > 3
    assert factor.solve(right) == pytest.approx(inverse @ right)
    assert factor.effects_diagonal() == pytest.approx(np.diag(np.linalg.inv(effects)))
    whitened = factor.noise(random, 3000) @ np.linalg.cholesky(information)
    assert np.abs(np.cov(whitened.T) - np.eye(len(inverse))).max() < 0.12


@pytest.mark.parametrize("cluster", ["none", "area"])
def test_a_sparse_panel_against_a_dense_sandwich(cluster):
    region = Region(areas=700, facilities=230, span_km=260, habit_sd=0.5, reach_km=45)
    counts = [region.counts(400) for _ in range(2)]
    fit = cm.fit("logit", region.market(counts), utility="distance", facility_effects=True, cluster=cluster)
    table = fit.facilities.set_index(["period", "facility"]).sort_index()
    J = len(region.facilities)
    hessian, scores = np.zeros((1 + 2 * J,) * 2), np.zeros((700, 1 + 2 * J))
    for t, n in enumerate(counts):
        weight = np.exp(table["estimate"][str(t)].to_numpy() + estimates(fit)["distance"] * region.km) * region.in_reach
        p = weight / weight.sum(axis=1, keepdims=True)
        km = region.km - (p * region.km).sum(axis=1, keepdims=True)
        own = slice(1 + t * J, 1 + (t + 1) * J)
        hessian[0, 0] += np.sum(400 * p * km**2)
        hessian[0, own] = hessian[own, 0] = np.sum(400 * p * km, axis=0)
        hessian[own, own] = 400 * (np.diag(p.sum(axis=0)) - p.T @ p)
        scores[:, 0] += np.sum(n * km, axis=1)
        scores[:, own] = n - 400 * p
    inverse = np.linalg.pinv(hessian, rcond=1e-13, hermitian=True)  # which centres the effects in each period
    covariance = inverse if cluster == "none" else inverse @ scores.T @ scores @ inverse * 700 / 699
    assert np.abs(inverse @ scores.sum(axis=0)).max() < 1e-6
    assert np.r_[fit.estimates["std_error"], table["std_error"]] == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-4)
    spread = fit.demand.effects.draws.var(axis=0) / fit.demand.effects.variance
    assert spread.mean() == pytest.approx(1, abs=0.1)


MODELS = {
    "plain": ("logit", {}),
    "mixed": ("logit", {"random": "distance", "draws": 16}),
    "censored": ("logit", {"censored_below": 3}),
    "probit": ("probit_choice", {}),
}


@pytest.mark.parametrize("model", MODELS)
def test_habits_bring_clustered_errors_and_their_absence_does_not(model):
    name, options = MODELS[model]
    fits = []
    for habit_sd in (0.0, 0.7):
        region = Region(habit_sd=habit_sd, shocks="normal" if model == "probit" else "gumbel")
        counts = region.patients(150)
        market = region.market([counts * (counts >= options.get("censored_below", 0))])
        fits.append(cm.fit(name, market, utility="distance", facility_effects=True, **options))
    clean, habitual = fits
    assert "clusters" not in clean.diagnostics and clean.diagnostics["dispersion"] == pytest.approx(1, abs=0.2)
    assert habitual.diagnostics["clusters"] == 60 and "clustered by area" in " ".join(habitual.notes)
    assert habitual.estimates["std_error"][0] > 1.5 * clean.estimates["std_error"][0]


def test_the_probits_clustered_errors_against_statsmodels():
    region = Region(facilities=2, habit_sd=0.6, shocks="normal")
    counts = region.patients(60)
    area, second = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 2)
    gap = sm.add_constant(np.diff(region.km)[area, 0] / np.sqrt(2))
    peer = sm.Probit(second, gap).fit(disp=0, cov_type="cluster", cov_kwds={"groups": area, "use_correction": False})
    fit = cm.fit("probit_choice", region.market([counts]), utility="distance", facility_effects=True)
    assert fit.estimates["std_error"][0] == pytest.approx(peer.bse[1] * np.sqrt(60 / 59), rel=1e-3)


def test_too_few_areas_to_cluster_by_is_a_warning():
    region = Region(areas=8, habit_sd=0.7)
    market = region.market([region.counts(500)])
    default, plain = (cm.fit("logit", market, utility="distance", **errors) for errors in ({}, {"cluster": "none"}))
    assert "too few to cluster by" in default.warnings[0] and not plain.warnings
    assert default.covariance == pytest.approx(plain.covariance * default.diagnostics["dispersion"])


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("rarity", [1e3, 1e6])
def test_rare_admissions_converge(effects, rarity):
    region = Region(areas=150, facilities=60, span_km=300, habit_sd=1.0)
    admitted = region.counts(30)
    region.areas["market_size"] = 30 * rarity * np.exp(np.random.default_rng(0).normal(size=150))
    market = region.market([admitted])
    fit = cm.fit("logit", market, utility="log(1 + distance) + distance", outside="1", facility_effects=effects)
    volumes = fit.demand.volumes(fit.demand.choices(market), np.zeros(60))
    assert fit.converged and fit.diagnostics["iterations"] < 20 and volumes.sum() == pytest.approx(admitted.sum())


def test_a_solver_says_why_it_stopped():
    one = np.ones(1)
    assert "singular" in solve_newton(lambda x: x * 0 + 1, lambda x: np.zeros((1, 1)), one).reason
    assert "limit on steps" in solve_newton(np.exp, lambda x: np.diag(np.exp(x)), one, max_iterations=2).reason
    assert "improvement" in maximise_newton(lambda x: -x[0] * 1e9, lambda x: (one * 1e9, np.eye(1)), 0 * one).reason
    assert "curves upward" in maximise_newton(lambda x: x[0] ** 2, lambda x: (2 * x, -2 * np.eye(1)), 0 * one).reason


def test_utility_that_turns_upward_with_distance_is_a_warning():
    region = Region()
    region.utility = -0.2 * region.km + 0.002 * region.km**2
    market = region.market([region.counts(300)])
    (warning,) = cm.fit("logit", market, utility="distance + I(distance**2)").warnings
    assert "Utility rises with distance" in warning
    assert float(warning.split("from ")[1].split()[0]) == pytest.approx(50, abs=3)
    assert not cm.fit("logit", market, utility="distance").warnings


def test_models_that_differ_in_their_second_stage_share_the_first():
    region = Region(facilities=20)
    market = region.market([region.counts(100)])
    effects, second, other = (
        cm.fit("logit", market, **options).demand.effects.values
        for options in (
            {"utility": "distance", "facility_effects": True},
            {"utility": "distance", "mean_utility": "quality"},
            {"utility": "log(1 + distance)", "mean_utility": "quality"},
        )
    )
    assert effects is second and not np.allclose(effects, other)


def test_a_new_facilitys_interval_holds_its_unknown_quality_whatever_a_traits_origin():
    region = Region(facilities=40)
    counts = [region.counts(300) for _ in range(2)]
    found = []
    for origin in (0.0, 80.0):
        region.facilities["trait"] = region.facilities["quality"] + origin
        fit = cm.fit("logit", region.market(counts), utility="distance", mean_utility="trait")
        opening = cm.Open(cm.Facility("New", lat=40, lon=-78, trait=origin))
        table = cm.simulate(region.market(counts), [opening], fit).tidy()
        found.append(table.query("metric == 'volume' and facility == 'New'")[["lower", "upper"]].to_numpy()[0])
    assert found[0] == pytest.approx(found[1], rel=1e-6)
    appeal = np.exp(region.unobserved.mean() - 0.08 * region.km_to(pd.DataFrame({"lat": [40], "lon": [-78]}))[:, 0])
    ends = appeal * np.exp(np.array([[-1.96], [1.96]]) * region.unobserved.std())
    assert found[0] == pytest.approx(300 * (ends / (ends + np.exp(region.utility).sum(axis=1))).sum(axis=1), rel=0.2)


def test_an_island_elsewhere_does_not_stop_an_opening():
    region = Region(reach_km=100)
    flows = region.flows(region.counts(200))
    island = {"lat": 42.0, "lon": -78.0}
    market = cm.Market(
        pd.concat([flows, pd.DataFrame({"area": "island", "facility": ["X", "Y"], "count": [90, 30]})]),
        pd.concat([region.facilities, pd.DataFrame({"facility": ["X", "Y"], "quality": [9.0, 8.0], **island})]),
        pd.concat([region.areas, pd.DataFrame({"area": ["island"], **island})]),
        choice_set=cm.ChoiceSet(radius_km=100),
    )
    fit = cm.fit("logit", market, utility="distance", mean_utility="quality", weights="equal")
    opened = cm.Open(cm.Facility("New", lat=40, lon=-78, quality=region.facilities["quality"].mean()))
    effects = fit.demand.effects.of(opened.apply(market))
    assert effects[-1] == pytest.approx(effects[:-1][~market.mask(["X", "Y"])].mean(), abs=1e-9)
    assert len(cm.simulate(market, [opened], fit, draws=0).tidy())
    with pytest.raises(cm.CannotAnswer, match="separate connected sets"):
        cm.simulate(market, [cm.Open(cm.Facility("Between", lat=41.11, lon=-78, quality=0.0))], fit, draws=0)
