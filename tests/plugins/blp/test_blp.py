import numpy as np
import pandas as pd
import pyblp
import pytest

import caremarket as cm
from caremarket.testing import conformance_checks, simulate_market
from caremarket_plugins.blp import BLP

INSTRUMENTS = " + ".join(f"demand_instruments{k}" for k in range(20))


def nevo(markets):
    """Each of Nevo's markets is a period, and each of its consumers an area."""
    products, agents = (
        pd.read_csv(path) for path in (pyblp.data.NEVO_PRODUCTS_LOCATION, pyblp.data.NEVO_AGENTS_LOCATION)
    )
    kept = products["market_ids"].unique()[:markets]
    products, agents = products[products["market_ids"].isin(kept)], agents[agents["market_ids"].isin(kept)]
    facilities = products.rename(columns={"market_ids": "period", "product_ids": "facility"})
    areas = agents.assign(period=agents["market_ids"], area=np.arange(len(agents)) % 20, population=agents["weights"])
    patients = facilities[["period", "facility"]].assign(count=1000 * facilities["shares"], area=0)
    return products, agents, cm.Market(patients, facilities, areas[["period", "area", "population", "income"]])


@pytest.mark.parametrize(("random", "nests"), [(["mushy"], None), ([], "mushy")])
def test_nevo_matches_a_direct_pyblp_run(random, nests):
    products, agents, market = nevo(10)
    linear = {"mean_utility": f"[prices ~ {INSTRUMENTS}]", "absorb": "facility"}
    fit = cm.fit("blp", market, utility="prices:income", random=random, nests=nests, totals=1000, draws=8, **linear)

    nodes, mass = np.polynomial.hermite_e.hermegauss(8 if random else 1)
    agents = agents[["market_ids", "weights", "income"]].merge(pd.DataFrame({"nodes0": nodes, "mass": mass}), "cross")
    agents["weights"] *= agents["mass"] / mass.sum()
    products = products.assign(clustering_ids=products["product_ids"])
    products = products.assign(nesting_ids=products[nests]) if nests else products
    pyblp.options.verbose = False
    formulations = pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation("0 + prices + mushy")
    direct = pyblp.Problem(formulations, products, pyblp.Formulation("0 + income"), agents).solve(
        sigma=np.diag([0.0, len(random)]), pi=[[5.0], [0.0]], rho=0.5 if nests else None, method="1s",
        se_type="clustered", check_optimality="gradient",
        optimization=pyblp.Optimization("l-bfgs-b", {"gtol": 1e-6, "ftol": 0}),
    )  # fmt: skip
    places = {"pi": (0, 0), "rho" if nests else "sigma": (-1, -1), "beta": (0, 0)}
    estimates, errors = ([getattr(direct, name + end)[at] for name, at in places.items()] for end in ("", "_se"))
    correction = np.sqrt(24 / 23 * 239 / (240 - 3))  # pyblp makes none; effects within clusters cost nothing
    assert fit.converged
    np.testing.assert_allclose(fit.estimates["estimate"], estimates, rtol=2e-3)
    np.testing.assert_allclose(fit.estimates["std_error"], correction * np.array(errors), rtol=2e-3)

    first = market.period("C01Q1")
    slopes = fit.demand.sensitivity(fit.demand.choices(first), np.zeros(24), "prices", relative=True)
    order = pd.Index(first.facility_ids).get_indexer(products["product_ids"][:24])
    ours = (slopes / first.volumes[:, None])[np.ix_(order, order)]
    np.testing.assert_allclose(ours, direct.compute_elasticities(market_id="C01Q1"), rtol=2e-3)
    assert fit.diagnostics["pyblp_objective"] == pytest.approx(direct.objective.item(), rel=1e-5)
    assert fit.native.objective.item() == pytest.approx(direct.objective.item(), rel=1e-5)
    native_order = pd.Index(fit.native.problem.products.product_ids[:24, 0]).get_indexer(products["product_ids"][:24])
    native = fit.native.compute_elasticities(market_id=0)[np.ix_(native_order, native_order)]
    np.testing.assert_allclose(native, ours, rtol=1e-5)


def tables(periods=3):
    return simulate_market(8000, 8, 20, periods, outside=True, unobserved_sd=0.1, endogeneity=1.0).tables


def surveyed(data, **more):
    """Options with the means that a census of the admissions would find."""
    choices = cm.Market(**data).choices(["income"])
    moments = [
        {
            "mean": mean, "among": among, "observations": 2000,
            "value": np.average(choices.values(mean), weights=choices.chosen * choices.values(among or "1")),
        }
        for mean, among in (("distance", None), ("income", "nonprofit == 1"))
    ]  # fmt: skip
    linear = {"mean_utility": "quality + [wait ~ beds]", "absorb": "period"}
    return {"utility": "distance", "outside": "income", "micro_moments": moments, **linear, **more}


def test_stated_micro_moments_are_matched_and_recover_the_truth():
    data = tables(8)
    options = surveyed(data)
    fit = cm.fit("blp", cm.Market(**data), **options)
    table = fit.estimates.set_index("term")
    truth = pd.Series({"distance": -0.08, "income": 0.3, "quality": 0.5, "wait": -0.2})
    assert fit.converged and ((table["estimate"] - truth).abs() < 2.5 * table["std_error"]).all()
    stated = [moment["value"] for moment in options["micro_moments"]]
    np.testing.assert_allclose(fit.tables["micro_moments"]["fitted"], stated, rtol=1e-4)
    stage = fit.demand.effects.mean_utility
    np.testing.assert_allclose(stage.coefficients, table["estimate"][list(stage.design.names)], rtol=1e-8)


def test_a_nested_logit_without_tastes_is_berrys_regression():
    data = tables(8)
    market = cm.Market(**data)
    sites = market.facilities.assign(volume=market.volumes)
    sites["rivals"] = sites.groupby(["period", "nonprofit"])["quality"].transform("sum") - sites["quality"]
    inside, nest = (sites.groupby(keys)["volume"].transform("sum") for keys in ("period", ["period", "nonprofit"]))
    within = np.log(sites["volume"] / nest)
    # A trait under which the true nesting parameter is about a half.
    sites["made"] = np.log(sites["volume"] / (8000 - inside)) - 0.5 * within + 0.02 * sites["beds"]
    market = market.with_facilities(rivals=sites["rivals"], made=sites["made"])
    fit = cm.fit("blp", market, mean_utility="made", instruments="rivals", nests="nonprofit")
    x, z = (np.column_stack([last, np.ones(64), sites["made"]]) for last in (within, sites["rivals"]))
    expected = np.linalg.solve(z.T @ x, z.T @ np.log(sites["volume"] / (8000 - inside)))
    assert fit.converged
    np.testing.assert_allclose(fit.estimates["estimate"], expected, atol=1e-5)


def test_a_problem_too_large_for_pyblp_gives_the_same_answer(monkeypatch):
    data = tables()
    options = surveyed(data, instruments="I(beds ** 2)")
    direct = cm.fit("blp", cm.Market(**data), **options)
    monkeypatch.setattr("caremarket_plugins.blp.results._PYBLP_BYTES", 0)
    reduced = cm.fit("blp", cm.Market(**data), **options)
    assert "reduced" in " ".join(reduced.notes) and "reduced" not in " ".join(direct.notes)
    pd.testing.assert_frame_equal(direct.estimates, reduced.estimates, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"micro_moments": []}, "do not identify 'distance'"),
        ({"micro_moments": [{"mean": "beds", "value": 0, "observations": 9}]}, "shares already fix"),
        ({"micro_moments": [{"mean": "distance", "value": 900, "observations": 9}]}, "Check its units"),
        ({"micro_moments": [{"mean": "distance", "value": 9, "observations": 9, "periods": 1999}]}, "no admission"),
        ({"micro_moments": [{"mean": "agee", "value": 9, "observations": 9}]}, "agee"),
        ({"random": ["log(distance)"]}, "not a term of utility"),
        ({"nodes": [[-1], [1]]}, "Add random"),
        ({"random": ["wait"], "nodes": [[-1, 0], [1, 2]]}, "2 value.*for 1 random coefficient"),
        ({"random": ["wait"], "nodes": [[-1], [1]], "node_weights": [1, 1]}, "sum of 1"),
        ({"random": ["wait"], "nodes": [[1], [1]]}, "not random"),
        ({"draws": 10**9}, "draws"),
        ({"gmm_steps": 2, "mean_utility_cluster": "nonprofit"}, "from 2 clusters"),
        ({"micro_moments": [{"mean": "distance", "value": 9, "observations": 9, "sample": "outside"}]}, "no value for"),
        ({"weights": "precision"}, "no sampling error"),
    ],
)
def test_bad_options_are_named(options, message):
    data = tables()
    with pytest.raises(cm.CaremarketError, match=message):
        cm.fit("blp", cm.Market(**data), **surveyed(data) | options)


PLAIN = {
    "utility": "distance",
    "mean_utility": "quality + [wait ~ beds]",
    "micro_moments": [{"mean": "distance", "value": 17.0, "observations": 500}],
}
NESTED = PLAIN | {"nests": "nonprofit", "random": ["distance"], "draws": 8}
NESTED["micro_moments"] = [
    *PLAIN["micro_moments"],
    {"mean": "distance ** 2", "value": 420.0, "observations": 500},
    {"mean": "closest", "value": 0.36, "observations": 500},
]


@pytest.mark.parametrize(
    "check",
    [
        *conformance_checks(BLP(**PLAIN), tables),
        *(pytest.param(check, marks=pytest.mark.slow) for check in conformance_checks(BLP(**NESTED), tables)),
    ],
    ids=str,
)
def test_conformance(check):
    check()
