import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import caremarket as cm
from caremarket.testing import simulate_market
from caremarket.testing.simulation import kilometres
from tests.helpers import estimates, metric


def flows(simulation):
    """Every area and facility, with its count and its distance."""
    table = simulation.areas[["area"]].merge(simulation.facilities, how="cross")
    table["distance"] = kilometres(simulation.areas, simulation.facilities).ravel()
    return table.merge(
        simulation.patients.groupby(["area", "facility"], as_index=False)["count"].sum(), how="left"
    ).fillna({"count": 0})


def test_equals_a_poisson_regression_with_dummies(simulation):
    table = flows(simulation).query("distance <= 45")
    peer = sm.formula.glm("count ~ distance + C(area) + C(facility, Sum)", table, family=sm.families.Poisson()).fit(
        tol=1e-12
    )
    fit = cm.fit(
        "logit", simulation.market(choice_set=cm.ChoiceSet(radius_km=45)), utility="distance", facility_effects=True
    )
    assert estimates(fit)["distance"] == pytest.approx(peer.params["distance"], rel=1e-6)
    assert estimates(fit, "std_error")["distance"] == pytest.approx(peer.bse["distance"], rel=1e-5)
    assert fit.facilities["estimate"][:7].to_numpy() == pytest.approx(
        peer.params.filter(like="facility").to_numpy(), abs=1e-6
    )
    assert fit.facilities["std_error"][:7].to_numpy() == pytest.approx(
        peer.bse.filter(like="facility").to_numpy(), rel=1e-5
    )


@pytest.mark.parametrize("errors", [{"robust": True}, {"cluster": "area"}])
def test_sandwich_errors_against_a_binary_logit(errors):
    simulation = simulate_market(2000, facilities=2, seed=3)
    rows = simulation.patients.loc[simulation.patients.index.repeat(simulation.patients["count"])]
    gap = pd.Series(np.diff(kilometres(simulation.areas, simulation.facilities))[:, 0], simulation.areas["area"])
    model = sm.Logit((rows["facility"] == "H02").to_numpy(), sm.add_constant(gap[rows["area"]].to_numpy()))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(rows["area"])[0], "use_correction": False}}
    expected = model.fit(disp=0, **(clustered if "cluster" in errors else {"cov_type": "HC0"})).bse
    expected *= np.sqrt(40 / 39) if "cluster" in errors else 1
    fit = cm.fit("logit", simulation.market(), utility="distance", facility_effects=True, **errors)
    assert fit.estimates["std_error"][0] == pytest.approx(expected[1], rel=1e-5)
    assert fit.facilities["std_error"][0] == pytest.approx(expected[0] / 2, rel=1e-5)


def test_recovers_an_outside_option_given_by_area_or_as_rows():
    simulation = simulate_market(30000, outside=True)
    options = {"utility": "distance + quality + wait", "outside": "1 + income"}
    fit = cm.fit("logit", simulation.market(), **options)
    assert (np.abs(estimates(fit) - [-0.08, 0.5, -0.2, -1.0, 0.3]) < 3 * estimates(fit, "std_error")).all()
    rows = (
        simulation.market()
        .patients.astype({"facility": object})
        .fillna({"facility": "none"})[["area", "facility", "count"]]
    )
    market = cm.Market(
        cm.Table(rows, outside_label="none"), simulation.facilities, simulation.areas.drop(columns="market_size")
    )
    assert estimates(cm.fit("logit", market, **options)).to_numpy() == pytest.approx(estimates(fit).to_numpy())
    with pytest.raises(cm.InputError, match="'age' is a patient variable"):
        cm.fit("logit", simulation.market(), utility="distance:age", outside="1")


@pytest.mark.parametrize("outside", [False, True])
def test_effects_reproduce_the_observed_volumes_of_each_period(outside):
    market = simulate_market(periods=2, outside=outside).market()
    fit = cm.fit("logit", market, utility="distance", facility_effects=True, outside="1" if outside else None)
    volumes = metric(cm.simulate(market, [], fit, period=2001, draws=0), "volume", "baseline").drop("")
    assert volumes.to_numpy() == pytest.approx(market.period(2001).volumes, abs=1e-3)


def test_a_constant_added_to_every_utility_changes_nothing(simulation, plain):
    fit = cm.fit("logit", simulation.market(variables={"high": "quality + 1e6"}), utility="distance + high")
    assert fit.estimates[["estimate", "std_error"]].to_numpy() == pytest.approx(
        plain.estimates[["estimate", "std_error"]].to_numpy(), rel=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"utility": "distance + I(2 * distance)"}, r"'I\(2 \* distance\)' is collinear with 'distance'"),
        ({"utility": "distance + age"}, "'age' is constant within every patient's choice set"),
        (
            {"utility": "distance + quality", "facility_effects": True},
            "'quality' is collinear with the facility fixed effects",
        ),
        ({"utility": "distanse"}, "Did you mean 'distance'"),
        ({"utility": "distance", "facility_effect": True}, "Did you mean 'facility_effects'"),
        ({"utility": "distance", "outside": "1"}, "nobody in the data chose it"),
        ({"utility": "log(quality)"}, r"'log\(quality\)' is not a finite number"),
    ],
)
def test_a_bad_model_is_named(market, options, message):
    with pytest.raises(cm.InputError, match=message):
        cm.fit("logit", market, **options)


@pytest.mark.parametrize("rule", ["distance > 40", "(distance > 0) & (rank > 1)"])
def test_separation_is_not_convergence(simulation, rule):
    table = flows(simulation).assign(rank=lambda t: t.groupby("area")["distance"].rank())
    market = cm.Market(
        table[~table.eval(rule)][["area", "facility", "count"]],
        simulation.facilities,
        simulation.areas,
        variables={"far": rule},
    )
    with pytest.raises(cm.EstimationError, match=r"Separation: .*'far'"):
        cm.fit("logit", market, utility="far + quality")


def test_an_infinite_effect_is_separation():
    patients = pd.DataFrame({"area": list("aab"), "facility": list("XYZ")})
    pairs = pd.DataFrame({"area": list("aaab"), "facility": list("XYZZ")})
    with pytest.raises(cm.EstimationError, match="Separation: Z"):
        cm.fit(
            "logit",
            cm.Market(patients, pairs=pairs, choice_set=cm.ChoiceSet(listed=True)),
            utility="0",
            facility_effects=True,
        )


def test_a_facility_with_no_patients_is_named_and_stays_in_the_market(simulation):
    market = cm.Market(simulation.patients.query("facility != 'H03'"), simulation.facilities, simulation.areas)
    fit = cm.fit("logit", market, utility="distance", facility_effects=True)
    assert "H03" in fit.warnings[0] and "H03" not in set(fit.facilities["facility"]) and "H03" in market.facility_ids
    assert metric(cm.simulate(market, [cm.Close("H01")], fit, draws=0), "volume", "value")["H03"] == 0


def test_too_few_steps_is_not_convergence(market):
    fit = cm.fit("logit", market, utility="distance", max_iterations=1)
    assert not fit.converged and "had not converged" in fit.warnings[0]


def test_censored_likelihood_against_brute_force():
    simulation = simulate_market(1500, facilities=5, areas=12)
    table = flows(simulation)
    counts, km, quality = (table[name].to_numpy().reshape(12, 5) for name in ("count", "distance", "quality"))

    def loss(x):
        mean = np.exp(x[2:, None] + x[0] / 10 * km + x[1] * quality)
        return -np.where(
            counts >= 11, stats.poisson.logpmf(counts, mean), np.log(special.pdtr(10, mean) + 1e-300)
        ).sum()

    best = optimize.minimize(loss, np.r_[-0.8, 0.5, np.full(12, 5.0)], method="BFGS")
    market = cm.Market(
        table.query("count >= 11")[["area", "facility", "count"]], simulation.facilities, simulation.areas
    )
    fit = cm.fit("logit", market, utility="distance + quality", censored_below=11)
    assert estimates(fit).to_numpy() == pytest.approx(best.x[:2] / [10, 1], rel=1e-4)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(-best.fun)
    steps = 1e-3 * np.eye(14)
    hessian = [
        [
            (loss(best.x + a + b) - loss(best.x + a - b) - loss(best.x - a + b) + loss(best.x - a - b)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    assert estimates(fit, "std_error").to_numpy() == pytest.approx(
        np.sqrt(np.diag(np.linalg.inv(hessian))[:2]) / [10, 1], rel=1e-3
    )


@pytest.mark.parametrize("utility", ["distance + quality", "distance + I((area == '00002') * quality)"])
def test_a_start_from_a_few_rows_changes_no_estimate(simulation, monkeypatch, utility):
    whole = cm.fit("logit", simulation.market(), utility=utility)
    monkeypatch.setattr("caremarket.choice.logits.fitting._WORTH_A_PILOT", 0)
    piloted = cm.fit("logit", simulation.market(), utility=utility)
    assert piloted.converged and estimates(piloted).to_numpy() == pytest.approx(estimates(whole).to_numpy(), rel=1e-5)
