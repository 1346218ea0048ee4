import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.testing import simulate_market
from tests.benchmarks.coverage import TRUTHS, coverage
from tests.habits import Region
from tests.helpers import estimates, metric


def shares(fit, market, region):
    """Areas by facilities, in the last period."""
    market = market.period()
    choices = fit.demand.choices(market)
    p = fit.demand.predict(choices, np.zeros(choices.n_facilities)).probability
    keys = [market.areas["area"].to_numpy()[choices.area[choices.row]], market.facility_ids[choices.facility]]
    table = pd.Series(p, keys).unstack(fill_value=0.0)
    return table.reindex(index=region.areas["area"], columns=region.facilities["facility"], fill_value=0.0).to_numpy()


@pytest.fixture(scope="module")
def region():
    return Region(areas=150, facilities=12, span_km=100, habit_sd=0.7, district_sd=0.7)


@pytest.fixture(scope="module")
def counts(region):
    return [region.counts(30) for _ in range(3)]


@pytest.fixture(scope="module")
def market(region, counts):
    return region.market(counts)


@pytest.fixture(scope="module")
def fit(market):
    return cm.fit("habit", market, utility="distance")


def test_it_is_nearer_the_truth_than_the_logit_or_the_flows(region, counts, market, fit):
    logit = cm.fit("logit", market, utility="distance", facility_effects=True)
    guesses = shares(fit, market, region), shares(logit, market, region), counts[-1] / 30
    habit, smooth, raw = (np.mean((guess - region.shares()) ** 2) for guess in guesses)
    assert habit < 0.5 * raw and habit < 0.25 * smooth
    assert fit.diagnostics["memory"] > 0.7 and fit.diagnostics["habit_drift"] < 0.15


def test_one_period_without_neighbours_is_the_dirichlet_posterior(region, counts):
    pairs = region.flows(np.ones(region.km.shape)).drop(columns="count").assign(distance=region.km.ravel())
    market = cm.Market(region.flows(counts[0]), pairs=pairs)
    options = {"utility": "distance", "facility_effects": False}
    logit = shares(cm.fit("logit", market, **options), market, region)
    habit = cm.fit("habit", market, prior_weight=7, **options)
    assert shares(habit, market, region) == pytest.approx((counts[0] + 7 * logit) / 37)


def test_it_learns_the_weight_of_a_dirichlet_and_is_the_logit_without_habits():
    region = Region(areas=300)
    plain = cm.fit("habit", region.market([region.counts(50)]), utility="distance")
    assert plain.diagnostics["own_weight"] < 0.1
    counts = np.array([region.random.multinomial(50, region.random.dirichlet(12 * row)) for row in region.shares()])
    fit = cm.fit("habit", region.market([counts]), utility="distance")
    assert fit.diagnostics["prior_weight"] == pytest.approx(12, rel=0.15)


def test_habits_that_drift_are_forgotten_sooner():
    region, periods = Region(areas=150, habit_sd=0.7), []
    for _ in range(4):
        region.utility = region.utility + 0.4 * region.random.normal(size=region.km.shape)
        periods.append(region.counts(300))
    found = cm.fit("habit", region.market(periods), utility="distance").diagnostics
    assert found["memory"] < 0.4 and found["habit_drift"] == pytest.approx(0.4, abs=0.12)


@pytest.mark.parametrize("options", [{}, {"random": "distance", "draws": 16}])
def test_patient_traits_keep_each_facilitys_volume(options):
    region = Region(habit_sd=0.8)
    ages = [region.flows(region.counts(60, -0.1 * age * region.km)).assign(age=age) for age in (0, 1)]
    market = cm.Market(pd.concat(ages), region.facilities, region.areas)
    fit = cm.fit("habit", market, utility="distance + distance:age", **options)
    assert fit.demand.volumes(fit.demand.choices(market), np.zeros(8)) == pytest.approx(market.volumes, rel=2e-3)
    young, old = (fit.predict(cm.Patient("A0000", age=age))["probability"] @ region.km[0] for age in (0, 1))
    assert old < young


def test_predictions_do_not_read_the_patients_choices(region, counts, market, fit, tmp_path):
    fit.save(tmp_path / "fit.zip")
    others = [*counts[:2], np.roll(counts[2], 3, axis=1) * (np.arange(150) % 2)[:, None]]
    found = shares(cm.load(tmp_path / "fit.zip"), region.market(others), region)
    assert found[1::2] == pytest.approx(shares(fit, market, region)[1::2])


def test_an_area_without_patients_now_keeps_its_earlier_habits(region, counts, market):
    quiet = counts[2] * (np.arange(150) >= 20)[:, None]
    gap = region.market([*counts[:2], quiet])
    habit, logit = (cm.fit(name, gap, utility="distance", facility_effects=True) for name in ("habit", "logit"))
    errors = [np.mean((shares(model, market, region) - region.shares())[:20] ** 2) for model in (habit, logit)]
    assert errors[0] < 0.5 * errors[1]


def test_a_clone_shares_its_originals_habits(market, fit):
    volumes = metric(cm.simulate(market, [cm.Clone("H003")], fit, draws=0), "volume", "value")
    assert volumes.filter(like="H003").to_numpy() == pytest.approx([volumes["H003"]] * 2)


def test_a_stray_patients_habit_does_not_follow_a_facility_that_moves():
    facilities = pd.DataFrame({"facility": ["Local", "Near", "Far"], "lat": [0, 0.1, 1.5], "lon": 30.0})
    areas = pd.DataFrame({"area": list("abc"), "lat": [0, 0.1, 1.5], "lon": 30.01})
    rows = [("a", "Local", 900), ("a", "Near", 90), ("b", "Near", 900), ("b", "Local", 90), ("c", "Far", 900)]
    flows = pd.DataFrame([*rows, ("a", "Far", 1)], columns=["area", "facility", "count"])
    market = cm.Market(flows, facilities, areas)
    fit = cm.fit("habit", market, utility="distance", facility_effects=False, prior_weight=5)
    moved = cm.Set({"lat": 0.0}, only="Far").apply(market)
    found = fit.predict(cm.Patient("a"), moved)["probability"]
    assert found["Far"] == pytest.approx(found["Local"], abs=0.03)  # they now stand side by side


def test_it_answers_an_opening_with_or_without_traits(market, fit):
    opening = [cm.Open(cm.Facility("New", lat=40, lon=-78, quality=2.0))]
    traits = cm.fit("habit", market, utility="distance + quality")
    assert traits.estimates["block"].tolist() == ["utility", "mean_utility"] and estimates(traits)["quality"] > 0
    typical, good = (metric(cm.simulate(market, opening, model, draws=0), "volume")["New"] for model in (fit, traits))
    effect = cm.simulate(market, opening, fit)
    assert (
        0 < typical < good and metric(effect, "volume", "upper")["New"] > 2 * metric(effect, "volume", "lower")["New"]
    )


def test_with_an_outside_option_it_follows_each_areas_admissions():
    simulation = simulate_market(30000, outside=True)
    market = simulation.market()
    admitted = simulation.patients.groupby("area")["count"].sum().to_numpy()
    errors = []
    for name in ("habit", "logit"):  # neither is told that income draws people away
        demand = cm.fit(name, market, utility="distance", outside="1", facility_effects=True).demand
        choices = demand.choices(market)
        errors.append(np.std(choices.weight * choices.sum_rows(demand.predict(choices, np.zeros(8))[0]) - admitted))
    assert errors[0] < 0.2 * errors[1]


def test_patients_without_areas_are_refused():
    with pytest.raises(cm.InputError, match="habits of areas"):
        cm.fit("habit", cm.Market(pd.DataFrame({"facility": list("XYX")})), utility="0")


@pytest.mark.slow
@pytest.mark.parametrize("truth", TRUTHS)
def test_its_intervals_cover(truth):
    assert coverage("habit", 15, TRUTHS[truth])["gains held"] >= 0.88


@pytest.mark.parametrize("elasticity", [None, 0.3])
def test_intervals_hold_their_estimates_when_areas_are_many_and_small(elasticity):
    region = Region(areas=400, habit_sd=1.0)
    market = region.market([region.counts(12)])
    fit = cm.fit("habit", market, utility="distance")
    if elasticity:
        fit = cm.fit("utilisation", market, demand=fit, elasticity=elasticity)
    rows = cm.simulate(market, cm.Merge("H000", "H001"), fit, draws=60).tidy().dropna(subset="lower")
    assert "wtp" in set(rows["metric"])
    assert rows["change"].between(rows["lower"] - 1e-9, rows["upper"] + 1e-9).all()
