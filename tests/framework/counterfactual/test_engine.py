import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import caremarket as cm
from caremarket.choice import logit
from caremarket.testing import simulate_market
from tests.helpers import dense_logit, estimates, metric


@pytest.fixture(scope="module")
def dense(simulation, plain):
    return dense_logit(simulation, *estimates(plain))


def test_closure_against_the_logit_formulas(market, plain, dense):
    p, n, km = dense
    after = p[:, 1:] / (1 - p[:, :1])
    effect = cm.simulate(market, [cm.Close("H01")], plain)
    assert metric(effect, "volume", "value").to_numpy() == pytest.approx([0, *n @ after, 6000])
    assert metric(effect, "mean_distance", "value")[""] == pytest.approx(n @ (after * km[:, 1:]).sum(axis=1) / 6000)
    assert metric(effect, "surplus")[""] == pytest.approx(n @ np.log(1 - p[:, 0]))
    assert metric(effect, "surplus_km")[""] == pytest.approx(n @ np.log(1 - p[:, 0]) / -estimates(plain)["distance"])
    diverted = effect.tidy("diversions").query("level == 'facility'")["estimate"].to_numpy()
    assert diverted == pytest.approx([*(n * p[:, 0]) @ after / (n @ p[:, 0]), 0])


def test_merger_screens_against_their_formulas(market, plain, dense):
    p, n, _ = dense
    s = p.reshape(40, 4, 2).sum(axis=2)
    joint = s[:, 0] + s[:, 1]
    effect = cm.simulate(market, [cm.Merge("S1", "S2")], plain, draws=0)
    assert not metric(effect, "volume").any()
    assert metric(effect, "wtp", "baseline")[""] == pytest.approx(-n @ np.log((1 - s[:, 0]) * (1 - s[:, 1])))
    assert metric(effect, "wtp", "value")[""] == pytest.approx(-n @ np.log(1 - joint))
    assert metric(effect, "loci", "value")["H01"] == pytest.approx(1 - n @ joint**2 / (n @ joint))
    assert effect.tidy("areas")["change"].to_numpy() == pytest.approx(2e4 * s[:, 0] * s[:, 1])
    assert metric(effect, "hhi", "baseline")["H05"] == pytest.approx(
        1e4 * (n * p[:, 4]) @ (s**2).sum(axis=1) / (n @ p[:, 4])
    )
    diverted = effect.tidy("diversions").set_index(["source", "target"])["estimate"]
    assert diverted["H01", "H03"] == pytest.approx(n @ (p[:, 0] * p[:, 2] / (1 - s[:, 0])) / (n @ p[:, 0]))
    assert diverted["S2", "S1"] == pytest.approx(n @ (s[:, 0] * s[:, 1] / (1 - s[:, 1])) / (n @ s[:, 1]))


def test_elasticities_against_their_formulas(market, plain, dense):
    p, n, km = dense
    push = estimates(plain)["distance"] * km * p
    expected = (np.diag(n @ push) - (n[:, None] * p).T @ push) / (n @ p)[:, None]
    table = cm.simulate(market, [], plain, metrics=["elasticity(distance)"], draws=0).tidy("elasticities")
    assert table.pivot_table("estimate", "target", "source").to_numpy() == pytest.approx(expected, rel=1e-6)


def test_a_threshold_adds_no_spike_to_a_derivative(market):
    fit = cm.fit("logit", market, utility="distance + I(nonprofit >= 1)")
    effect = cm.simulate(market, [], fit, metrics=["elasticity(nonprofit)"], draws=0)
    assert "only in steps" in effect.messages[0].text and effect.tidy("elasticities").empty


def test_intervals_agree_with_the_delta_method(simulation, market, plain):
    def gain(beta):
        p, n, _ = dense_logit(simulation, *beta)
        return n @ (p[:, 1] / (1 - p[:, 0]) - p[:, 1])

    beta = estimates(plain).to_numpy()
    slope = np.array([(gain(beta + h) - gain(beta - h)) / 2e-6 for h in 1e-6 * np.eye(2)])
    effect = cm.simulate(market, [cm.Close("H01")], plain)
    width = (metric(effect, "volume", "upper") - metric(effect, "volume", "lower"))["H02"]
    assert width == pytest.approx(2 * 1.96 * np.sqrt(slope @ plain.covariance @ slope), rel=0.2)


def test_each_edit_equals_a_market_built_that_way(simulation):
    variables = {"good": "center(exp(quality))"}
    market = simulation.market(variables=variables)
    fit = cm.fit("logit", market, utility="log(1 + distance) + good + closest")
    new = {"facility": "New", "lat": 40.0, "lon": -78.0, "quality": 1.0}
    changes = [
        cm.Open(new),
        cm.Set({"lat": 40.1}, only="H02"),
        cm.Shift({"quality": 1}, where="nonprofit == 1"),
        cm.Scale({"quality": 0.5}),
    ]
    table = simulation.facilities.assign(
        quality=lambda t: t["quality"] + t["nonprofit"], lat=lambda t: t["lat"].mask(t.index == 1, 40.1)
    )
    built = cm.Market(
        simulation.patients,
        pd.concat([table, pd.DataFrame([new])]).assign(quality=lambda t: t["quality"] / 2),
        simulation.areas,
        variables=variables,
    )
    with pytest.raises(cm.InputError, match="'nonprofit' is missing"):
        cm.simulate(market, changes, fit)
    found = metric(
        cm.simulate(market, [changes[2], changes[0], changes[1], changes[3]], fit, draws=0), "volume", "value"
    ).drop("")
    assert found.to_numpy() == pytest.approx(fit.demand.volumes(fit.demand.choices(built), np.zeros(9)))


def test_scaling_distance_and_shifting_a_patient_trait(simulation, market, plain):
    p, n, _ = dense_logit(simulation, 0.5 * estimates(plain)["distance"], estimates(plain)["quality"])
    assert metric(cm.simulate(market, [cm.Scale({"distance": 0.5})], plain, draws=0), "volume", "value")[
        :8
    ].to_numpy() == pytest.approx(n @ p)
    fit = cm.fit("logit", market, utility="distance + quality + distance:age")
    p, n, _ = dense_logit(
        simulation, estimates(fit)["distance"] + 2 * estimates(fit)["distance:age"], estimates(fit)["quality"]
    )
    assert metric(cm.simulate(market, [cm.Set({"age": 2})], fit, draws=0), "volume", "value")[
        :8
    ].to_numpy() == pytest.approx(n @ p)


def test_a_large_market_takes_fewer_draws_unless_told(market, plain, monkeypatch):
    monkeypatch.setattr("caremarket.counterfactual.sampling._PAIRS_FOR_ALL_DRAWS", 80)
    assert "intervals take 50 draws" in cm.simulate(market, [cm.Close("H01")], plain).messages[0].text
    assert "intervals take" not in cm.simulate(market, [cm.Close("H01")], plain, draws=60).summary()


def test_a_clone_takes_its_originals_effect(market, with_effects):
    volumes = metric(cm.simulate(market, [cm.Clone("H01")], with_effects, draws=0), "volume", "value")
    assert volumes["H01 (copy)"] == pytest.approx(volumes["H01"]) and volumes["H01"] < market.volumes[0]


@pytest.mark.parametrize(
    ("utility", "change", "reason"),
    [
        ("distance", cm.Shift({"wait": 1}), "never used 'wait'"),
        ("distance + wait:age", cm.Shift({"wait": 1}), "absorb the main effect of 'wait'"),
        ("distance", cm.Open(cm.Facility("New", lat=40, lon=-78)), "no fixed effect for New"),
    ],
)
def test_a_model_that_cannot_answer_says_so_and_reports_nothing(market, utility, change, reason):
    blind = cm.fit("logit", market, utility=utility, facility_effects=True, name="blind")
    with pytest.raises(cm.CannotAnswer, match=reason):
        cm.simulate(market, [change], blind)
    effect = cm.simulate(
        market,
        [change],
        [blind, cm.fit("logit", market, utility="distance" + " + wait" * (change.name == "shift"))],
        draws=0,
    )
    assert set(effect.tidy()["model"]) == {"logit"} and effect.messages[0].kind == "unanswered"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (cm.Close("H1"), "Did you mean"),
        (cm.Merge(["H01", "H02"]), "one owner already"),
        (cm.Merge(["S1", "H01"]), "overlap"),
        (cm.Shift({"wait": 1}, where="wait > 99"), "picks no facility"),
        (cm.Shift({"lat": 80}), "impossible coordinates"),
        (cm.Open("H01"), "active already"),
    ],
)
def test_a_bad_change_is_named(market, plain, change, message):
    with pytest.raises(cm.InputError, match=message):
        cm.simulate(market, [change], plain)


class Gravity(cm.Demand):
    def variables(self):
        return frozenset({"distance"})

    def predict(self, choices, shift):
        return logit(choices, -0.08 * choices.values("distance") + shift[choices.facility])


def test_the_engine_averages_over_entry_for_any_demand(market):
    demand, presence = Gravity(), np.array([0.3, 0.8, 1, 1, 1, 1, 1, 0])
    choices, exact = demand.choices(market), 0
    for first, second in np.ndindex(2, 2):
        chance = (0.3 if first else 0.7) * (0.8 if second else 0.2)
        exact += chance * demand.volumes(choices, np.where([first, second, 1, 1, 1, 1, 1, 0], 0, -np.inf))
    assert choices.volumes(demand.expected(choices, np.zeros(8), presence).probability) == pytest.approx(
        exact, rel=0.02
    )


class ByAge(cm.Quality):
    def variables(self):
        return frozenset({"age", "quality"})

    def risk(self, choices):
        return choices.values("0.1 + 0.05 * age - 0.02 * quality")


def test_adverse_outcomes_weigh_each_patients_own_risk(simulation, market, plain, dense):
    p, n, _ = dense
    effect = cm.simulate(
        market, [cm.Close("H01")], {"choice": plain, "risk": cm.Fit(converged=True, quality=ByAge())}, draws=0
    )
    ages = simulation.patients.eval("age * count").sum()
    expected = 600 + 0.05 * ages - 0.02 * n @ (p[:, 1:] / (1 - p[:, :1])) @ simulation.facilities["quality"][1:]
    assert metric(effect, "adverse_outcomes(risk)", "value")[""] == pytest.approx(expected)


IDS = [f"H0{k}" for k in range(1, 9)]


@pytest.fixture(scope="module")
def local_fits():
    markets = [
        simulate_market(outside=outside).market(choice_set=cm.ChoiceSet(radius_km=30)) for outside in (False, True)
    ]
    return [
        (m, cm.fit("logit", m, utility="distance + quality", outside=outside))
        for m, outside in zip(markets, (None, "1"), strict=True)
    ]


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(st.sets(st.sampled_from(IDS), min_size=1), st.floats(-3, 3), st.booleans())
def test_people_are_conserved_and_closures_never_help(local_fits, closed, amount, outside):
    market, fit = local_fits[outside]
    effect = cm.simulate(market, [cm.Close(sorted(closed))], fit, draws=0)
    volumes, totals = metric(effect, "volume"), effect.tidy().query("facility == ''").set_index("metric")["change"]
    assert totals.reindex(["volume", "outside", "stranded"]).sum() == pytest.approx(0, abs=1e-6)
    assert (volumes.drop(["", *closed]) >= -1e-9).all() and totals["surplus"] <= 0
    assert effect.tidy("diversions").groupby(["level", "source"])["estimate"].sum().to_numpy() == pytest.approx(1)
    there_and_back = cm.simulate(
        market, [cm.Shift({"quality": a}, only=sorted(closed)) for a in (amount, -amount)], fit, draws=0
    )
    assert there_and_back.tidy()["change"].abs().max() < 1e-6


def test_a_closure_costs_its_willingness_to_pay_unless_the_rest_are_ranked_afresh():
    sites = pd.DataFrame({"facility": ["A", "B", "C"], "lat": 40.0, "lon": [-78.0, -78.1, -78.5]})
    areas = pd.DataFrame({"area": ["a", "b"], "lat": 40.0, "lon": [-78.0, -78.5]})
    flows = pd.DataFrame({"area": [*"aaabbb"], "facility": [*"ABCABC"], "count": [40, 500, 100, 10, 500, 400]})
    market = cm.Market(flows, sites, areas)
    fit = cm.fit("logit", market, utility="closest", facility_effects=True)  # exactly ln 4
    held, afresh = (cm.simulate(market, [cm.Close("A", rerank=way)], using=[fit], draws=0) for way in (False, True))
    assert metric(held, "surplus")[""] == pytest.approx(640 * np.log(600 / 640) + 910 * np.log(900 / 910))
    assert metric(afresh, "surplus")[""] == pytest.approx(640 * np.log(2100 / 640) + 910 * np.log(900 / 910))
    assert "rerank = true" in held.summary() and "rerank = true" not in afresh.summary()


@pytest.mark.parametrize(
    "change",
    [
        lambda **picks: cm.Close(**picks),
        lambda **picks: cm.Shift({"quality": 1}, **picks),
        lambda **picks: cm.Set({"quality": {"expression": "county"}}, **picks),
    ],
)
def test_a_name_that_facilities_share_with_areas_picks_facilities(simulation, change):
    facilities = simulation.facilities.assign(county=lambda table: np.arange(len(table)) % 2)
    market = cm.Market(simulation.patients, facilities, simulation.areas.assign(county=0))
    fit = cm.fit("logit", market, utility="distance + quality")
    by_name = cm.simulate(market, [change(where="county == 1")], fit, draws=0)
    by_id = cm.simulate(market, [change(only=list(facilities["facility"][1::2]))], fit, draws=0)
    assert metric(by_name, "volume").abs().max() > 1
    assert metric(by_name, "volume").to_numpy() == pytest.approx(metric(by_id, "volume").to_numpy())
