import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.testing import simulate_market
from tests.habits import Region
from tests.helpers import estimates, metric


def panel(seed, elasticity, per_area=20, regional_sd=0.0):
    """Three periods in which hospitals drift, and a tenth open or close. Need may rise by region."""
    region = Region(seed, areas=400, facilities=60, span_km=300, habit_sd=0.3, reach_km=90)
    random, periods = region.random, []
    need = per_area * np.exp(0.5 * random.normal(size=(400, 1)))
    district = (region.areas["lat"].rank() // 101 * 4 + region.areas["lon"].rank() // 101).astype(int)
    for _ in range(3):
        shift = np.where(random.random(60) < 0.1, -np.inf, 0.3 * random.normal(size=60))
        appeal = np.exp(region.utility + shift)
        access = appeal.sum(axis=1, keepdims=True)
        growth = (access / np.exp(region.utility).sum(axis=1, keepdims=True)) ** elasticity
        wave = np.exp(regional_sd * random.normal(size=(16, 1)))[district]
        periods.append(random.poisson(need * wave * growth * appeal / access))
    return region.market(periods)


@pytest.mark.parametrize(("elasticity", "per_area", "regional_sd"), [(0.0, 20, 0.2), (0.4, 20, 0.0), (0.8, 3, 0.0)])
def test_it_recovers_the_elasticity(elasticity, per_area, regional_sd):
    market = panel(1, elasticity, per_area, regional_sd)
    fit = cm.fit("utilisation", market, demand=cm.fit("habit", market, utility="distance"))
    error = estimates(fit, "std_error")["elasticity"]
    assert error < 0.15 and abs(estimates(fit)["elasticity"] - elasticity) < 2.5 * error


def test_a_closure_keeps_a_power_of_what_is_left(market, with_effects):
    fit = cm.fit("utilisation", market, demand=with_effects, elasticity=0.4)
    choices = with_effects.demand.choices(market)
    p = with_effects.demand.predict(choices, np.zeros(8)).probability.reshape(-1, 8)
    effect = cm.simulate(market, [cm.Close("H01")], fit, draws=0)
    kept = (1 - p[:, 0]) ** 0.4
    assert metric(effect, "volume")[""] == pytest.approx(choices.weight @ (kept - 1))
    assert metric(effect, "volume", "value")["H02"] == pytest.approx(choices.weight @ (kept * p[:, 1] / (1 - p[:, 0])))
    assert metric(effect, "surplus")[""] == pytest.approx(choices.weight @ (kept - 1) / 0.4)


@pytest.mark.parametrize("change", [cm.Close("H01"), cm.Scale({"distance": 0.8}), cm.Shift({"wait": -1}, only="H02")])
def test_the_ends_are_fixed_admissions_and_a_huge_outside_option(simulation, market, change):
    options = {"utility": "distance + quality + wait"}
    inner = cm.fit("logit", market, **options)
    fixed, free = (cm.fit("utilisation", market, demand=inner, elasticity=value) for value in (0, 1))

    def volumes(fit):
        return metric(cm.simulate(market, [change], fit, draws=0), "volume", "value").drop("").to_numpy()

    assert volumes(fixed) == pytest.approx(volumes(inner))
    before, after = (inner.demand.choices(one) for one in (market, change.apply(market)))
    old, new = (np.exp(inner.demand.utilities(choices, np.zeros(8))) for choices in (before, after))
    assert volumes(free) == pytest.approx(after.volumes(new / after.spread(before.sum_rows(old))))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("habit", {}),
        ("probit_choice", {}),
        ("logit", {"random": "distance", "draws": 16}),
        ("congestion", {"mean_utility": "quality + share"}),
    ],
)
def test_derivatives_against_finite_differences(market, name, options):
    inner = cm.fit(name, market, utility="distance", **options)
    demand = cm.fit("utilisation", market, demand=inner, elasticity=0.5).demand
    choices, shift = demand.choices(market), np.array([0.3, 0, -np.inf, -0.2, 0, 0.1, 0, 0])
    assert demand.jacobian(choices, shift) == pytest.approx(cm.Demand.jacobian(demand, choices, shift), abs=1e-3)
    arguments = choices, shift, "distance", True
    assert demand.sensitivity(*arguments) == pytest.approx(cm.Demand.sensitivity(demand, *arguments), abs=1e-3)


def test_intervals_hold_the_elasticitys_error_and_every_draw_keeps_todays_total(market, with_effects):
    fit = cm.fit("utilisation", market, demand=with_effects, elasticity=0.5, elasticity_error=0.1)
    effect = cm.simulate(market, [cm.Close("H01")], fit)
    ends = [
        metric(cm.simulate(market, [cm.Close("H01")], end, draws=0), "volume")[""]
        for end in (cm.fit("utilisation", market, demand=with_effects, elasticity=value) for value in (0.696, 0.304))
    ]
    assert [metric(effect, "volume", end)[""] for end in ("lower", "upper")] == pytest.approx(ends, rel=0.06)
    drawn = fit.demand.draw(3)
    assert drawn.volumes(drawn.choices(market), np.zeros(8)).sum() == pytest.approx(market.volumes.sum())


def test_an_edit_of_an_estimated_input_moves_admissions(market):
    inputs = {
        "skill": cm.fit("linear_iv", market, outcome="died ~ age", demand=cm.fit("logit", market, utility="distance"))
    }
    inner = cm.fit("logit", market, utility="distance + skill", inputs=inputs, imputations=0)
    fit = cm.fit("utilisation", market, demand=inner, elasticity=0.5)
    effect = cm.simulate(market, [cm.Shift({"skill": 0.01})], fit, draws=0)
    assert metric(effect, "volume")[""] == pytest.approx(6000 * np.expm1(0.005 * estimates(inner)["skill"]))


def test_what_it_cannot_do_is_refused(market, with_effects):
    with pytest.raises(cm.InputError, match="only one"):
        cm.fit("utilisation", market, demand=with_effects)
    sized = simulate_market(outside=True).market()
    with pytest.raises(cm.InputError, match="count that twice"):
        cm.fit("utilisation", sized, demand=cm.fit("logit", sized, utility="distance", outside="1"), elasticity=0.3)


class Town:
    """Three age groups in 30 areas choose among 5 sites, by distance, tolls, waits and a rating that age multiplies."""

    def __init__(self, origin=0.0):
        random = np.random.default_rng(3)
        self.km = random.uniform(2, 30, (30, 5))
        self.toll = random.uniform(0, 2, (30, 5))
        self.wait = random.uniform(2, 12, 5)
        self.rating = random.normal(size=5)
        self.age = np.arange(3.0)[:, None, None]
        appeal = np.exp(-0.08 * self.km - 0.3 * self.toll - 0.1 * self.wait + 0.4 * self.age * self.rating)
        counts = random.multinomial(200, appeal / appeal.sum(axis=2, keepdims=True))
        self.rating += origin
        ids = np.array(list("ABCDE"))
        age, area, facility = np.nonzero(counts)
        flows = pd.DataFrame({"age": age, "area": area, "facility": ids[facility], "count": counts[counts > 0]})
        area, facility = np.indices(self.km.shape).reshape(2, -1)
        pairs = pd.DataFrame(
            {"area": area, "facility": ids[facility], "distance": self.km.ravel(), "toll": self.toll.ravel()}
        )
        self.market = cm.Market(
            flows, pd.DataFrame({"facility": ids, "wait": self.wait, "rating": self.rating}), pairs=pairs
        )

    def appeal(self, choice, **values):
        """exp(utility) by age, area and facility, at the fitted coefficients and with some variables replaced."""
        b, x = estimates(choice), vars(self) | values
        travel = b["distance"] * x["km"] + b["toll"] * x["toll"]
        return np.exp(travel + b["wait"] * x["wait"] + b["rating:age"] * x["rating"] * x["age"]) * x.get("copies", 1)


UTILITY = "distance + toll + wait + rating:age"


def admitted(before, after, elasticity=0.5):
    """Each facility's admissions, when 200 people of each type were admitted at the appeal `before`."""
    access = after.sum(axis=2, keepdims=True)
    return (200 * (access / before.sum(axis=2, keepdims=True)) ** elasticity * after / access).sum(axis=(0, 1))


@pytest.mark.parametrize("origin", [0.0, 3.0])
def test_admissions_follow_access_and_not_patients_own_covariates(origin):
    town = Town(origin)
    choice = cm.fit("logit", town.market, utility=UTILITY)
    fit = cm.fit("utilisation", town.market, demand=choice, elasticity=0.5)
    ageing = cm.Shift({"age": 0.5})
    alone = cm.simulate(town.market, [ageing], fit, draws=0)
    assert metric(alone, "volume")[""] == pytest.approx(0, abs=1e-6)
    assert any("not how many are admitted" in message.text for message in alone.messages)

    # The second ageing reads the first, across an edit of distance that the baseline must not have.
    changes = [cm.Scale({"distance": 1.2}), ageing, cm.Close("A"), cm.Shift({"age": {"expression": "0.1 * age"}})]
    age = 1.1 * (town.age + 0.5)
    after = town.appeal(choice, age=age, km=1.2 * town.km, copies=np.arange(5) > 0)
    found = metric(cm.simulate(town.market, changes, fit, draws=0), "volume", "value")[list("BCDE")]
    assert found.to_numpy() == pytest.approx(admitted(town.appeal(choice, age=age), after)[1:])


EDITS = {
    "facilities": lambda town: (town.market.with_facilities(wait=town.wait / 7), {"wait": town.wait / 7}),
    "pairs": lambda town: (town.market.with_pairs(toll=town.market.pairs["toll"] ** 2), {"toll": town.toll**2}),
    "distance": lambda town: (town.market.with_adjusted("distance", 0.6, 3.0), {"km": 0.6 * town.km + 3}),
    "some distances": lambda town: (
        town.market.with_adjusted("distance", add=np.arange(5.0)),
        {"km": town.km + np.arange(5)},
    ),
    "patients": lambda town: (town.market.with_adjusted("age", add=2.0), {"age": town.age + 2}),
    "closure": lambda town: (cm.Close("E").apply(town.market), {"copies": np.array([1, 1, 1, 1, 0])}),
    "opening": lambda town: (
        town.market.with_new_facilities([cm.Facility("F", like="E")]),
        {"copies": np.array([1, 1, 1, 1, 2])},
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_the_baseline_is_the_market_on_which_it_was_fitted(edit, tmp_path):
    town = Town()
    market, values = EDITS[edit](town)
    choice = cm.fit("logit", town.market if "copies" in values else market, utility=UTILITY)
    fit = cm.fit("utilisation", market, demand=choice, elasticity=0.5)
    fit.save(tmp_path / "fit")
    before = town.appeal(choice, **values)
    expected = admitted(before, before * (np.arange(5) > 0))
    for model in (fit, cm.load(tmp_path / "fit")):
        effect = cm.simulate(market, [cm.Close("A")], model, draws=0)
        assert metric(effect, "volume", "baseline")[""] == pytest.approx(3 * 30 * 200)
        assert metric(effect, "volume", "value")[["B", ""]].tolist() == pytest.approx([expected[1], expected.sum()])


def test_each_period_keeps_its_own_edits():
    market = simulate_market(periods=3).market()
    market = market.with_facilities(wait=market.facilities["wait"] ** 2)
    fit = cm.fit("utilisation", market, demand=cm.fit("logit", market, utility="distance + wait"), elasticity=0.5)
    for period in map(market.period, market.periods):
        volumes = fit.demand.volumes(fit.demand.choices(period), np.zeros(8))
        assert volumes.sum() == pytest.approx(period.volumes.sum())
