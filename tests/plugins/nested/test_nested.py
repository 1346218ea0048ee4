import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from scipy import optimize, sparse

import caremarket as cm
from caremarket.testing import conformance_checks
from caremarket_plugins.nested import NestedAkm
from caremarket_plugins.nested.graph import EffectNoise, Graph
from caremarket_plugins.nested.instruments import rival_instruments
from examples.competition.simulate import TASTES, UTILITY, choose, simulate

OBSERVED, NEAREST = cm.ChoiceSet(observed=True), cm.ChoiceSet(nearest=5)
NESTED = {"utility": UTILITY, "nest": "nonprofit"}


def small(**options):
    return simulate(20, 200, **{"reach": 5, "years": (2005, 2008), "rounds": 2} | options)


def fitted(tables, rules=OBSERVED, **options):
    market = cm.Market(**tables, choice_set=rules)
    return market, cm.fit("nested_akm", market, **NESTED | options)


def terms(fit, column="estimate"):
    return fit.estimates.set_index("term")[column]


@pytest.fixture(scope="module")
def world():
    return small()


@pytest.fixture(scope="module")
def base(world):
    return fitted(world.tables)


@pytest.mark.parametrize("method", ["regression", "likelihood"])
def test_exact_shares_give_the_true_parameters(method):
    world = small(residual_sd=0, need_sd=0)
    _, fit = fitted(world.tables, method=method)
    truth = TASTES | {"sigma1": 0.58, "sigma2": 0.4}
    np.testing.assert_allclose(terms(fit)[list(truth)], list(truth.values()), rtol=1e-3)
    effects = fit.facilities.query("quantity == 'effect'").merge(world.utilities)
    np.testing.assert_allclose(effects["estimate"], effects["utility"], atol=1e-3)


def test_absorbed_fit_equals_explicit_dummies():
    market, fit = fitted(simulate(20, 80, reach=5, years=(2005, 2008), rounds=2).tables, sigma2=0, outside="1")
    choices = market.choices()
    d = pd.DataFrame({name: choices.values(name.replace(":", "*")) for name in [*TASTES, "nonprofit"]})
    d = d.assign(row=choices.row, site=choices.facility, flow=choices.chosen)
    y, inner = (np.log(d["flow"] / d.groupby(by)["flow"].transform("sum")) for by in ("row", ["row", "nonprofit"]))
    sites = pd.get_dummies(d["site"], prefix="site").drop(columns=f"site_{d['site'].iloc[0]}")
    sites = sites.drop(columns=f"site_{d['site'].iloc[-1]}")
    x = pd.concat([d[list(TASTES)], sites, pd.get_dummies(d["row"], prefix="row")], axis=1).astype(float)
    rivals = d.reset_index().merge(d, on=["row", "nonprofit"], suffixes=("_own", "")).query("site != site_own")
    z = rivals.groupby("index")["distance"].agg(["size", "sum", lambda v: (v**2).sum(), "min"])
    z = z.reindex(d.index).fillna(0).assign(log=lambda t: np.log1p(t["size"]))
    clusters = pd.factorize(market.facility_ids[d["site"]])[0]
    peer = IV2SLS(y, x, inner.rename("sigma1"), z).fit(cov_type="clustered", clusters=clusters, debiased=True)
    names = [*TASTES, "sigma1"]
    np.testing.assert_allclose(terms(fit)[names], peer.params[names], rtol=1e-6)
    # The 40 facility effects lie within the clusters, and so cost no degrees of freedom here.
    spare = len(y) - len(peer.params)
    nested = np.sqrt(spare / (spare + 40))
    np.testing.assert_allclose(terms(fit, "std_error")[names], nested * peer.std_errors[names], rtol=1e-6)
    np.testing.assert_allclose(fit.native.params, peer.params[names], rtol=1e-6)
    first = IV2SLS(inner, x.join(z), None, None).fit(cov_type="clustered", clusters=clusters, debiased=True)
    ours = fit.tables["first_stage"].iloc[[0, 2, 3, 4, 1]]
    np.testing.assert_allclose(ours["estimate"], first.params[-5:], rtol=1e-6)
    np.testing.assert_allclose(
        ours["std_error"], np.sqrt((spare - 4) / (spare + 36)) * first.std_errors[-5:], rtol=1e-6
    )


def test_rivals_in_other_nests_match_brute_force(base):
    choices = base[0].choices()
    traits = cm.Design.fit("1", choices.by_row, absorbed=["constant"])
    found = rival_instruments(Graph(choices, "nonprofit"), traits, other_nests=True)
    distance, nest = choices.values("distance"), choices.values("nonprofit")
    for pair in range(60):
        others = distance[(choices.row == choices.row[pair]) & (nest != nest[pair])]
        assert found["rivals' distance in other nests"][pair] == pytest.approx(others.sum(), abs=1e-9)
        assert found["rivals' least distance in other nests"][pair] == min(others, default=0)


def test_likelihood_finds_the_maximum_of_the_simulators_formula():
    world = simulate(6, 150, reach=6, years=(2005,), sampled=True, market_size=30, rounds=2)
    market, fit = fitted(world.tables, cm.ChoiceSet(), utility="distance", method="likelihood", sigma2=0)
    choices = market.choices()
    distance, nest, counts = (
        v.reshape(-1, 6) for v in (*map(choices.values, ("distance", "nonprofit")), choices.chosen)
    )

    def loss(p):
        shares = choose(p[0] * distance / 50 + np.append(0, p[2:]), nest.astype(int), p[1], 0.0)
        return -np.sum(counts * np.log(shares / shares.sum(axis=1, keepdims=True)))

    best = optimize.minimize(loss, np.zeros(7), method="SLSQP", bounds=[(-5, 0), (-1, 0.9)] + [(-3, 3)] * 5, tol=1e-11)
    assert fit.diagnostics["log_likelihood_within"] == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(terms(fit)[["distance", "sigma1"]], best.x[:2] / [50, 1], rtol=1e-3)


def test_without_nests_the_likelihood_is_the_logit(world):
    market, fit = fitted(
        world.tables | {"areas": world.areas.drop(columns="market_size")}, nest=None, method="likelihood"
    )
    logit = cm.fit("logit", market, utility=UTILITY, facility_effects=True)
    np.testing.assert_allclose(terms(fit), terms(logit), rtol=1e-5)
    np.testing.assert_allclose(fit.demand.effects.values, logit.demand.effects.values, atol=1e-5)


def test_the_likelihoods_draws_vary_as_counts_do():
    market, fit = fitted(small(sampled=True, residual_sd=0, need_sd=0).tables, NEAREST, method="likelihood")
    choices, shift = fit.demand.choices(market), np.zeros(len(market.volumes))
    p = fit.demand.predict(choices, shift).probability
    assert fit.demand.replace(drawn=True).predict(choices, shift).probability == pytest.approx(p, rel=1e-6)
    drawn = np.array([fit.demand.draw(k).volumes(choices, shift) for k in range(100)])
    given_admission = choices.volumes(p * (1 - p / choices.spread(choices.sum_rows(p))))
    assert np.std((drawn - choices.volumes(p)) / np.sqrt(given_admission)) == pytest.approx(1, abs=0.25)


def test_the_regression_reproduces_every_flow_and_its_draws_vary_as_counts_do():
    market, fit = fitted(small(sampled=True, market_size=25).tables, NEAREST)
    assert any("flows are sparse" in text for text in fit.warnings)
    choices, shift = fit.demand.choices(market), np.zeros(len(market.volumes))
    p = fit.demand.predict(choices, shift).probability
    np.testing.assert_allclose(choices.spread(choices.weight) * p, choices.chosen, atol=1e-6)
    assert not fit.demand.draw(3).predict(choices, shift).probability[choices.chosen == 0].any()
    drawn = np.array([fit.demand.draw(k).volumes(choices, shift) for k in range(100)])
    z = (drawn - market.volumes) / np.sqrt(choices.volumes(p * (1 - p)))
    assert abs(z.mean()) < 0.15 and z.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["regression", "likelihood"])
def test_semi_elasticities_match_finite_differences(world, method):
    market, fit = fitted(world.tables, method=method)
    choices, shift = fit.demand.choices(market), np.zeros(40)
    p = fit.demand.predict(choices, shift).probability
    eta = cm.Demand.jacobian(fit.demand, choices, shift) / choices.volumes(p)[:, None]
    overlap = choices.cross(p * choices.spread(choices.weight), p) * (1 - np.eye(40))
    nonprofit = market.facilities["nonprofit"].to_numpy() == 1
    own, cross, _, against_nonprofit, *_ = fit.tables["semi_elasticities"].itertuples()
    assert own.estimate == pytest.approx(np.average(np.diag(eta), weights=choices.volumes(p)), rel=1e-6)
    assert cross.estimate == pytest.approx(np.average(eta, weights=overlap), rel=1e-6)
    between = overlap * np.outer(~nonprofit, nonprofit)
    assert against_nonprofit.estimate == pytest.approx(np.average(eta, weights=between), rel=1e-6)
    assert overlap[eta < cross.median].sum() / overlap.sum() == pytest.approx(0.5, abs=0.03)
    assert cross.lower < cross.estimate < cross.upper < 0


def test_the_effects_noise_is_the_dense_laplacians(base):
    graph = Graph(base[0].choices(), None)
    links = graph.by_area(np.ones(graph.choices.size)).toarray()
    laplacian = np.diag(links.sum(axis=0)) - links.T @ (links / links.sum(axis=1, keepdims=True))
    noise = EffectNoise(graph, sparse.csr_array(laplacian[np.ix_(graph.free, graph.free)]), 2.0)
    covariance = 2 * np.linalg.pinv(laplacian, rcond=1e-10)
    np.testing.assert_allclose(noise.variance(), np.diag(covariance))
    np.testing.assert_allclose(noise.covariance_of(np.eye(40)), covariance, atol=1e-12)
    np.testing.assert_allclose(noise.draws(np.random.default_rng(0), 4000).var(axis=0), np.diag(covariance), rtol=0.1)


def test_a_nest_is_judged_by_the_choice_sets_when_each_area_has_one_patient():
    tables = simulate(10, 3000, reach=5, years=(2005,), rounds=1, residual_sd=0).tables
    one_each = tables["patients"].sample(frac=1, random_state=0)
    one_each = one_each.loc[
        (np.log(one_each["count"]) + np.random.default_rng(0).gumbel(size=len(one_each)))
        .groupby(one_each["area"])
        .idxmax()
    ]
    tables |= {"patients": one_each.assign(count=1), "areas": tables["areas"].drop(columns="market_size")}
    _, fit = fitted(tables, NEAREST, method="likelihood")
    assert abs(terms(fit)["sigma1"] - 0.18 / 0.6) < 3 * terms(fit, "std_error")["sigma1"]
    with pytest.raises(cm.InputError, match="too sparse"):
        fitted(tables, NEAREST)


def test_the_likelihood_clusters_by_area_where_areas_have_habits():
    tables = small(sampled=True, residual_sd=0.4).tables
    tables |= {"areas": tables["areas"].drop(columns="market_size")}
    market, fit = fitted(tables, NEAREST, nest=None, method="likelihood")
    logit = cm.fit("logit", market, utility=UTILITY, facility_effects=True, cluster="area")
    assert "clustered by area" in fit.notes[-1]
    np.testing.assert_allclose(terms(fit, "std_error"), terms(logit, "std_error"), rtol=1e-4)
    assert fitted(tables, NEAREST, nest=None, method="likelihood", cluster="none")[1].diagnostics["clusters"] == 20
    assert (
        fitted(small(sampled=True, residual_sd=0).tables, NEAREST, method="likelihood")[1].diagnostics["clusters"] == 20
    )


def test_utility_that_rises_with_distance_is_a_warning(world):
    _, fit = fitted(world.tables, utility="I(distance ** 2) + I(distance ** 4)")
    assert any("rises with distance" in text for text in fit.warnings)


def test_a_scenario_matches_the_simulators_formula():
    world = small(residual_sd=0, need_sd=0)
    market, fit = fitted(world.tables)
    # A clone, a move, and every facility in reach, so that most pairs had no flow in the fit.
    edited = market.period().with_choice_set(cm.ChoiceSet())
    edited = edited.with_new_facilities([cm.Facility("A", like="H001"), cm.Facility("B", like="H002", lat=0.1, lon=0)])
    choices = fit.demand.choices(edited.with_adjusted("distance", scale=0.8))
    truth = world.utilities.query("period == '2008'").set_index("facility")["utility"][edited.like].to_numpy()
    utility = sum(value * choices.values(name.replace(":", "*")) for name, value in TASTES.items())
    expected = choose(
        utility.reshape(-1, 22) + truth, choices.values("nonprofit").reshape(-1, 22).astype(int), 0.58, 0.4
    )
    np.testing.assert_allclose(fit.demand.predict(choices, np.zeros(22)).probability, expected.ravel(), atol=1e-4)


def test_other_counts_do_not_leak_into_predictions(base):
    market, fit = base
    other = market.with_counts(np.random.default_rng(0).uniform(1, 2, len(market.patients)))
    first, second = (fit.demand.predict(fit.demand.choices(m), np.zeros(40)).probability for m in (market, other))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("model", ["nested", "nested without outside", "logit"])
def test_derivatives_match_finite_differences(world, model):
    areas = world.areas.drop(columns="market_size") if "without" in model else world.areas
    market, fit = fitted(world.tables | {"areas": areas})
    if model == "logit":
        fit = cm.fit("logit", market, utility=UTILITY, outside="1", facility_effects=True)
    demand, random = fit.demand, np.random.default_rng(0)
    choices, shift = demand.choices(market.period()), np.append(random.normal(0, 0.2, 19), -np.inf)
    np.testing.assert_allclose(demand.jacobian(choices, shift), cm.Demand.jacobian(demand, choices, shift), atol=1e-4)
    arguments = choices, shift, random.uniform(size=20), random.integers(8, size=20)
    assert demand.exact_curvature
    np.testing.assert_allclose(demand.curvature(*arguments), cm.Demand.curvature(demand, *arguments), atol=1e-4)


def test_a_disconnected_graph_is_named(world):
    far = {
        name: table.assign(**{key: "far" + table[key] for key in ("area", "facility") if key in table})
        for name, table in small(seed=1).tables.items()
    }
    _, fit = fitted({name: pd.concat([table, far[name]], ignore_index=True) for name, table in world.tables.items()})
    assert fit.diagnostics["connected_sets"] == len(fit.tables["connected_sets"]) == 4
    assert any("disconnected" in text for text in fit.warnings)
    degree = fit.facilities.query("quantity == 'weighted_degree' and period == '2005'").set_index("facility")[
        "estimate"
    ]
    assert degree["H001"] == len(world.patients.query("facility == 'H001' and period == 2005"))


def test_a_nest_parameter_out_of_range_is_named_and_answers_no_scenario():
    market, fit = fitted(small(sigma1=0.1, sigma2=0.5, residual_sd=0.02).tables)
    assert fit.diagnostics["nesting_in_range"] == 0
    assert any("out of range" in text for text in fit.warnings)
    with pytest.raises(cm.CannotAnswer, match="out of range"):
        cm.simulate(market, [cm.Close("H001")], fit, draws=0)


def test_flows_above_the_potential_demand_are_named(world):
    with pytest.raises(cm.InputError, match="more admissions"):
        fitted(world.tables | {"areas": world.areas.assign(market_size=1.0)})
    with pytest.raises(cm.InputError, match="but a population of 1"):
        fitted(world.tables | {"areas": world.areas.drop(columns="market_size").assign(population=1.0)})


@pytest.mark.parametrize("method", ["regression", "likelihood"])
def test_potential_demand_is_recovered_from_population(method):
    world = small(residual_sd=0, need_sd=0)
    highest = world.patients.groupby(["area", "period"])["count"].sum().groupby("area").max().to_numpy()
    size = world.areas["market_size"]
    areas = world.areas.drop(columns="market_size").assign(population=(size - 0.98 * highest) / 0.02)
    market, fit = fitted(world.tables | {"areas": areas}, method=method)
    assert fit.diagnostics["theta"] == pytest.approx(0.02, rel=0.01)
    assert terms(fit)["sigma2"] == pytest.approx(0.4, abs=0.005)
    np.testing.assert_allclose(fit.demand.choices(market.period()).weight, size, rtol=0.01)
    np.testing.assert_allclose(fit.demand.volumes(fit.demand.choices(market), np.zeros(40)), market.volumes, rtol=1e-3)

    _, fixed = fitted(world.tables | {"areas": areas}, method=method, theta=0.01)
    _, halved = fitted(world.tables | {"areas": areas}, method=method, theta_scale=0.5)
    _, given = fitted(
        world.tables | {"areas": world.areas.assign(market_size=0.01 * areas["population"] + 0.99 * highest)},
        method=method,
    )
    np.testing.assert_allclose(terms(fixed), terms(given), rtol=1e-6)
    assert halved.diagnostics["theta"] == pytest.approx(fit.diagnostics["theta"] / 2)
    assert terms(halved)["sigma2"] == pytest.approx(terms(fixed)["sigma2"], abs=0.01)


def test_the_users_instruments_are_used(world, base):
    _, fit = fitted(world.tables, instruments="I(distance ** 3)")
    assert fit.diagnostics["instruments"] == base[1].diagnostics["instruments"] + 1


def test_mean_utility_lets_traits_change_and_facilities_open(world):
    market, fit = fitted(world.tables, mean_utility="rate + nonprofit")
    slope = terms(fit)["rate"]
    table = cm.simulate(market, [cm.Shift({"rate": 1}, only="H001")], fit, draws=0).tidy().query("metric == 'volume'")
    expected = fit.demand.volumes(fit.demand.choices(market.period()), slope * market.period().mask(["H001"]))
    np.testing.assert_allclose(table["value"][:20], expected)
    opened = cm.simulate(market, [cm.Open(cm.Facility("N", lat=0, lon=0, rate=2, nonprofit=1))], fit, draws=0).tidy()
    assert opened.query("metric == 'volume' and facility == 'N'")["value"].item() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nest": "elder"}, "not a facility variable"),
        ({"nest": "facility"}, "never splits"),
        ({"utility": "distance + nonprofit"}, "'nonprofit' is explained by the absorbed effects"),
        ({"theta": 0.1}, "Give the areas a population"),
        ({"theta": 0.1, "theta_scale": 2}, "Remove one"),
        ({"cluster": "area"}, "likelihood"),
        ({"nest": None, "instruments": "distance"}, "instruments need a nest"),
    ],
)
def test_bad_options_are_named(world, options, message):
    with pytest.raises(cm.InputError, match=message):
        fitted(world.tables, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    [
        check
        for method in ("regression", "likelihood")
        for check in conformance_checks(
            NestedAkm(**NESTED, method=method), lambda: small(sampled=True).tables | {"choice_set": NEAREST}
        )
    ],
    ids=str,
)
def test_conformance(check):
    check()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["regression", "likelihood"])
def test_standard_errors_match_the_spread_over_samples(method):
    scores = []
    for seed in range(30):
        noise = {"residual_sd": 0.05} if method == "regression" else {"residual_sd": 0, "sampled": True}
        world = simulate(50, 400, reach=5, years=(2005,), rounds=1, seed=seed, **noise)
        _, fit = fitted(world.tables, NEAREST, method=method)
        truth = pd.Series(TASTES | {"sigma1": 0.58, "sigma2": 0.4})
        effects = fit.facilities.query("quantity == 'effect'").merge(world.utilities)
        effect = np.sqrt(np.mean(((effects["estimate"] - effects["utility"]) / effects["std_error"]) ** 2))
        scores.append([*((terms(fit) - truth) / terms(fit, "std_error"))[truth.index], effect])
    size = np.sqrt(np.mean(np.square(scores), axis=0))
    assert ((size > 0.65) & (size < 1.45)).all(), size
