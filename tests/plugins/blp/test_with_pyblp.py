"""The two solvers against each other, the native results, and direct pyblp runs in its own natural formulation."""

import cloudpickle
import numpy as np
import pandas as pd
import pyblp
import pytest

import caremarket as cm
from caremarket.testing import simulate_market
from caremarket_adapters.pyblp import ShareProblem
from caremarket_plugins.blp import BLP
from caremarket_plugins.blp.gmm import evaluate
from caremarket_plugins.blp.share_inversion import KernelProblem
from caremarket_plugins.blp.specification import build_model, first_guess, units
from caremarket_plugins.blp.survey_moments import stated_moments


@pytest.fixture(scope="module")
def market():
    return simulate_market(20_000, 12, 20, 3, outside=True, unobserved_sd=0.1, distance_sd=0.04).market()


def census(market):
    """Means of the admitted, of everyone and of those who stayed out, counted from the data."""
    choices = market.choices(["income"], outside=True)
    income = choices.by_row.values("income")
    rich = income > 0
    values = [
        ("distance", None, "admitted", np.average(choices.values("distance"), weights=choices.chosen)),
        ("distance ** 2", None, "admitted", np.average(choices.values("distance ** 2"), weights=choices.chosen)),
        ("wait * income", None, "admitted", np.average(choices.values("wait * income"), weights=choices.chosen)),
        ("1", "income > 0", "everyone", 1 - choices.outside[rich].sum() / choices.weight[rich].sum()),
        ("income", None, "outside", np.average(income, weights=choices.outside)),
    ]
    return [dict(zip(["mean", "among", "sample", "value"], row, strict=True), observations=3000) for row in values]


def model(market, **more):
    terms = {"utility": "distance + wait:income", "outside": "income", "random": ["distance"], "draws": 8}
    linear = {"mean_utility": "quality + wait", "instruments": "beds", "absorb": "period", "weights": "1 + beds ** 2"}
    return terms | linear | {"micro_moments": census(market)} | more


@pytest.fixture(scope="module")
def fit(market):
    return cm.fit("blp", market, **model(market))


def test_moments_with_the_outside_option_are_the_models_own_means_and_recover_the_truth(fit, market):
    choices = fit.demand.choices(market)
    stayed = choices.weight * (1 - choices.sum_rows(fit.demand.predict(choices, np.zeros(36)).probability))
    income = choices.by_row.values("income")
    wanted = [1 - stayed[income > 0].sum() / choices.weight[income > 0].sum(), np.average(income, weights=stayed)]
    np.testing.assert_allclose(fit.tables["micro_moments"]["fitted"][3:], wanted, rtol=1e-7)
    rate = fit.tables["micro_moments"].iloc[3]
    assert rate["std_error"] == pytest.approx(np.sqrt(rate["fitted"] * (1 - rate["fitted"]) / 3000), rel=0.01)
    z = (fit.estimates["estimate"] - [-0.08, 0, 0.3, 0.04, 0.5, -0.2]) / fit.estimates["std_error"]
    assert fit.converged and z.abs().max() < 3


@pytest.mark.parametrize("nests", [None, "nonprofit"])
def test_the_kernels_derivatives_are_pyblps(market, nests):
    options = BLP(**model(market, nodes=[[-1.0], [0.5], [2.0]]))
    shares, _ = build_model(options, market, nests)
    moments = stated_moments(options, shares)
    start = first_guess(shares, np.array([-0.08, 0.1, 0.3, 0.002, 0.4][: len(shares.labels)]))
    ours = evaluate(KernelProblem(shares, moments, units(shares)), start)
    theirs = evaluate(ShareProblem(shares, moments), start)
    for name in ("delta", "moments", "delta_slopes", "moment_slopes"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-3 if nests else 1e-6, atol=1e-4)


@pytest.mark.parametrize("steps", [1, 2])
def test_the_two_solvers_of_blp_agree(market, steps):
    options = model(market, gmm_steps=steps, weights="equal")
    ours, theirs = (cm.fit("blp", market, solver=solver, **options) for solver in ("caremarket", "pyblp"))
    assert ours.converged and theirs.converged and "pyblp made the search" in theirs.notes[0]
    assert (
        (ours.estimates["estimate"] - theirs.estimates["estimate"]).abs() < 0.01 * ours.estimates["std_error"]
    ).all()
    ratio = ours.estimates["std_error"] / theirs.estimates["std_error"]
    assert ratio.between(0.999, np.sqrt(12 / 11 * 35 / (36 - 3 - 3)) + 0.001).all()  # at most the small-sample factor
    np.testing.assert_allclose(theirs.native.beta_se.ravel(), theirs.estimates["std_error"][-2:], rtol=1e-5)
    np.testing.assert_allclose(*(fit.demand.effects.variance for fit in (ours, theirs)), rtol=0.05)


def test_the_two_solvers_of_two_sample_agree(market):
    options = {"utility": "distance", "outside": "income", "random": ["distance"], "draws": 12, "mean_utility": "wait"}
    ours, theirs = (cm.fit("two_sample", market, solver=solver, **options) for solver in ("caremarket", "pyblp"))
    assert ours.converged and theirs.converged
    assert (
        (ours.estimates["estimate"] - theirs.estimates["estimate"]).abs() < 0.02 * ours.estimates["std_error"]
    ).all()
    np.testing.assert_allclose(ours.estimates["std_error"], theirs.estimates["std_error"], rtol=0.01)
    native = cloudpickle.loads(cloudpickle.dumps(ours)).native
    assert native.objective.item() == pytest.approx(ours.diagnostics["pyblp_objective"], rel=1e-5)
    np.testing.assert_allclose(native.pi[0], ours.estimates["estimate"][:3])
    with pytest.raises(NameError):  # the second stage is not in it, so it must not offer an elasticity
        native.compute_elasticities("wait")


def test_the_native_result_has_our_estimate_and_our_elasticities(fit, market):
    native = cloudpickle.loads(cloudpickle.dumps(fit)).native
    assert isinstance(native, pyblp.ProblemResults)
    np.testing.assert_allclose(native.beta.ravel(), fit.estimates["estimate"][-2:], rtol=1e-6)
    assert native.objective.item() == pytest.approx(fit.diagnostics["pyblp_objective"], rel=1e-5)
    first = market.period(market.periods[0])
    slopes = fit.demand.sensitivity(fit.demand.choices(first), np.zeros(12), "wait", relative=True)
    np.testing.assert_allclose(native.compute_elasticities("wait", 0), slopes / first.volumes[:, None], rtol=1e-5)


def test_pyblp_is_not_offered_a_trait_that_it_sees_only_in_part(market):
    fit = cm.fit("blp", market, **model(market, mean_utility="quality + wait + I(quality ** 2)"))
    with pytest.raises(NameError):
        fit.native.compute_elasticities("quality")


def test_a_problem_too_large_for_pyblp_says_so(market, monkeypatch):
    fit = cm.fit("blp", market, **model(market))
    monkeypatch.setenv("CAREMARKET_MEMORY_GIB", "0.001")
    with pytest.raises(cm.CannotAnswer, match="too large for pyblp"):
        _ = fit.native
    with pytest.raises(cm.InputError, match="remove solver"):
        cm.fit("blp", market, **model(market, solver="pyblp"))


def test_a_users_own_nodes_are_the_ones_used(fit, market):
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    own = cm.fit(
        "blp",
        market,
        **model(market, draws=128, nodes=nodes[:, None].tolist(), node_weights=list(weights / weights.sum())),
    )
    np.testing.assert_allclose(own.estimates["estimate"], fit.estimates["estimate"], rtol=1e-5)
    wider = cm.fit(
        "blp", market, **model(market, nodes=(2 * nodes[:, None]).tolist(), node_weights=list(weights / weights.sum()))
    )
    assert wider.estimates["estimate"][3] == pytest.approx(fit.estimates["estimate"][3] / 2, rel=1e-3)


def test_draws_of_blp_vary_as_counts_do(fit, market):
    choices, shift = fit.demand.choices(market), np.zeros(36)
    p = fit.demand.predict(choices, shift).probability
    drawn = np.array([fit.demand.draw(k).volumes(choices, shift) for k in range(100)])
    assert ((drawn - market.volumes) / np.sqrt(choices.volumes(p * (1 - p)))).std() == pytest.approx(1, abs=0.1)


BODIES = ("mi", "sw", "su", "pv")
LINEAR = "hpwt + space + air + mpd + fwd + mi + sw + su + pv + pgnp + trend + trend2"
TASTES = ("hpwt", "space", "air", "mpd", "fwd")
INCOMES = ("low", "mid", "high")


def petrin(households=1000):
    """The demand side of Petrin (2002), as pyblp ships it: its data, our options, and a direct pyblp problem.

    Each household is an area, and brings its own draws as area variables.
    """
    products = pd.read_csv(pyblp.data.PETRIN_PRODUCTS_LOCATION)
    agents = pd.read_csv(pyblp.data.PETRIN_AGENTS_LOCATION).groupby("market_ids").head(households)
    agents = agents.assign(weights=1 / households).reset_index(drop=True)
    values = pd.read_csv(pyblp.data.PETRIN_VALUES_LOCATION, index_col=0)["value"]
    agents = agents.assign(**{f"per_{group}": agents[group] / agents["income"] for group in INCOMES})
    agents["family"] = np.log(agents["fs"]) * agents["fv"]
    facilities = products.assign(period=products["market_ids"], facility=products.groupby("market_ids").cumcount())
    areas = agents.assign(period=agents["market_ids"], area=agents.groupby("market_ids").cumcount(), population=1)
    patients = facilities[["period", "facility"]].assign(count=1e7 * products["shares"], area=0)
    market = cm.Market(patients, facilities.drop(columns="market_ids"), areas.drop(columns="market_ids"))

    surveyed = [(trait, body, 120 + 40 * k) for k, body in enumerate(BODIES) for trait in ("age", "fs")]
    moments = [
        {"mean": trait, "among": body, "value": values[f"E[{trait} | {body}]"], "observations": count}
        for trait, body, count in surveyed
    ]
    moments += [
        {"mean": "1", "among": group, "value": values[f"E[new | {group}]"], "observations": 9000, "sample": "everyone"}
        for group in INCOMES[1:]
    ]
    terms = [f"{trait}:nodes{k}" for k, trait in enumerate(TASTES, 1)]
    terms += [f"prices:per_{group}" for group in INCOMES] + [f"{body}:family" for body in BODIES]
    options = {
        "utility": " + ".join(terms),
        "outside": "nodes0",
        "mean_utility": LINEAR,
        "instruments": " + ".join(f"demand_instruments{k}" for k in range(22)),
        "mean_utility_cluster": "clustering_ids",
        "micro_moments": moments,
        "totals": 1e7,
    }

    pyblp.options.verbose = False
    formulations = pyblp.Formulation(LINEAR), pyblp.Formulation(" + ".join(["1", *TASTES, "prices", *BODIES]))
    demographics = pyblp.Formulation("0 + per_low + per_mid + per_high + family + age + fs + mid + high")
    problem = pyblp.Problem(formulations, products, demographics, agents)
    micro = []
    datasets = {}
    for trait, body, count in surveyed:
        j, k = 7 + BODIES.index(body), 4 + (trait == "fs")
        buyers = pyblp.MicroDataset(body, count, lambda t, p, a, j=j: np.tile(p.X2[:, j], (a.size, 1)))
        dataset = datasets.setdefault(body, buyers)
        name = f"E[{trait} | {body}]"
        part = pyblp.MicroPart(name, dataset, lambda t, p, a, k=k: np.tile(a.demographics[:, [k]], p.size))
        micro.append(pyblp.MicroMoment(part.name, values[part.name], part))
    for k, group in enumerate(INCOMES[1:], 6):
        dataset = pyblp.MicroDataset(group, 9000, lambda t, p, a, k=k: np.tile(a.demographics[:, [k]], 1 + p.size))
        part = pyblp.MicroPart(group, dataset, lambda t, p, a: np.c_[np.zeros(a.size), np.ones((a.size, p.size))])
        micro.append(pyblp.MicroMoment(group, values[f"E[new | {group}]"], part))

    def direct(fit, **settings):
        theta = fit.estimates["estimate"].to_numpy()
        pi = np.zeros((11, 8))
        pi[6, :3], pi[7:, 3] = theta[5:8], theta[8:12]
        sigma = np.diag([-theta[12], *theta[:5], *np.zeros(5)])
        settings = {"optimization": pyblp.Optimization("return"), "check_optimality": "gradient"} | settings
        errors = {"W_type": "clustered", "se_type": "clustered"}
        return problem.solve(sigma, pi, method="1s", micro_moments=micro, **errors, **settings)

    return market, options, direct


@pytest.mark.slow
def test_two_step_gmm_on_petrins_data_is_at_a_direct_pyblp_runs_minimum():
    market, options, direct = petrin(households=60)
    first, second = (cm.fit("blp", market, gmm_steps=steps, **options) for steps in (1, 2))
    assert first.converged and second.converged
    # pyblp's weights from the first step. Its γ must be that step's too, so it starts from the weights of 2SLS.
    weights = direct(first).last_results.updated_W
    found = direct(second, W=weights)
    assert second.diagnostics["pyblp_objective"] == pytest.approx(found.objective.item(), rel=1e-6)
    jacobian, moments = found.moments_jacobian, found.moments
    step = np.linalg.solve(jacobian.T @ weights @ jacobian, jacobian.T @ weights @ moments).ravel()
    errors = np.sqrt(np.diag(found.parameter_covariances) / found.problem.N)
    assert np.abs(step / errors).max() < 0.01
    np.testing.assert_allclose(second.estimates["estimate"][13:], found.beta.ravel(), rtol=1e-5)
    np.testing.assert_allclose(second.estimates["std_error"][[12, *range(12), *range(13, 26)]], errors, rtol=0.01)
