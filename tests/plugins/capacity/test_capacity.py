import numpy as np
import pytest
from scipy import optimize

import caremarket as cm
from tests.small_state import IDS, KM, SYSTEMS, SmallState, by_facility, logit, total

STATE = SmallState.make()
TODAY = STATE.volumes()
CAPACITY = TODAY * np.array([1.05, 1.6, 1.5, 1.02, 1.1, 2.5, 3.0])
IS_OPEN = np.arange(len(IDS)) != 2


def waits_by_minimising(capacity, is_open, floor=0.0):
    def surplus(waits):
        return sum(STATE.people[m] @ np.log(STATE.attraction(m, is_open, -waits).sum(axis=1)) for m in range(2))

    bounds = [(low, None) for low in np.broadcast_to(floor, len(IDS))]
    options = {"ftol": 1e-15, "gtol": 1e-10}
    found = optimize.minimize(lambda w: surplus(w) + capacity @ w, np.zeros(len(IDS)), bounds=bounds, options=options)
    return found.x, surplus(found.x)


def fitted(capacity):
    market = STATE.market(beds=capacity)
    return market, cm.fit("capacity", market, demand=logit(market), capacity="beds")


def test_a_closure_fills_hospitals_to_the_waits_that_minimise_the_potential():
    market, fit = fitted(CAPACITY)
    effect = cm.simulate(market, cm.Close(["H2"]), fit, draws=20)
    waits, _ = waits_by_minimising(CAPACITY, IS_OPEN)
    assert (waits > 0.01).sum() >= 2
    assert by_facility(effect, "volume") == pytest.approx(STATE.volumes(IS_OPEN, -waits), rel=1e-4)
    assert by_facility(effect, "extra_wait_km")[IS_OPEN] == pytest.approx(waits[IS_OPEN] / -KM, abs=2e-3)
    assert by_facility(effect, "capacity_needed") == pytest.approx(STATE.volumes(IS_OPEN), rel=1e-6)
    assert np.nanmax(by_facility(effect, "occupancy")) == pytest.approx(1)
    assert total(effect, "unserved") == 0
    assert (
        total(effect, "extra_wait_km", "lower")
        < total(effect, "extra_wait_km")
        < total(effect, "extra_wait_km", "upper")
    )


def test_willingness_to_pay_allows_for_full_rivals():
    market, fit = fitted(CAPACITY)
    effect = cm.simulate(market, cm.Merge(["B", "D"]), fit, draws=0)
    whole = waits_by_minimising(CAPACITY, True)[1]
    lost = [whole - waits_by_minimising(CAPACITY, ~np.isin(SYSTEMS, party))[1] for party in ("B", "D", ["B", "D"])]
    assert total(effect, "wtp", "baseline") == pytest.approx(lost[0] + lost[1], rel=1e-4)
    assert total(effect, "wtp") == pytest.approx(lost[2], rel=1e-4)


def test_too_little_room_is_an_answer():
    market, fit = fitted(1.03 * TODAY)
    effect = cm.simulate(market, cm.Close(["H2"]), fit, draws=5)
    assert total(effect, "unserved") == pytest.approx(TODAY.sum() - 1.03 * TODAY[IS_OPEN].sum(), rel=1e-5)
    assert by_facility(effect, "volume")[IS_OPEN] == pytest.approx(1.03 * TODAY[IS_OPEN], rel=1e-5)
    assert any("too little capacity" in message.text for message in effect.messages)
    assert np.isnan(by_facility(effect, "extra_wait_km")).all()


def test_a_hospital_over_its_capacity_today_keeps_its_volume_and_a_blank_has_no_limit():
    market, fit = fitted(np.where(np.arange(len(IDS)) == 0, 0.8 * TODAY, np.nan))
    assert "H0 admitted more than the capacity" in fit.warnings[0]
    effect = cm.simulate(market, cm.Close(["H2"]), fit, draws=0)
    assert by_facility(effect, "volume", "baseline") == pytest.approx(TODAY)
    assert by_facility(effect, "volume")[0] == pytest.approx(TODAY[0])


def test_with_data_on_waits_a_full_hospital_shortens_its_own():
    days = 30 - STATE.appeal / 0.04  # the wait is all that differs between hospitals
    capacity = np.where(np.arange(len(IDS)) == 0, TODAY, 3 * TODAY)
    market = STATE.market(beds=capacity, wait=days)
    fit = cm.fit(
        "capacity", market, demand=cm.fit("logit", market, utility="distance + wait"), capacity="beds", wait="wait"
    )
    for growth in (1.1, 5.0):
        effect = cm.simulate(market, cm.Scale({"beds": growth}, only=["H0"]), fit, draws=0)
        floor = np.where(np.arange(len(IDS)) == 0, -0.04 * days, 0)
        waits, _ = waits_by_minimising(capacity * np.where(floor < 0, growth, 1), True, floor)
        assert waits[0] < -0.05
        assert by_facility(effect, "extra_wait_days") == pytest.approx(waits / 0.04, abs=0.02)
    assert by_facility(effect, "extra_wait_days")[0] == pytest.approx(-days[0], rel=1e-4)


def test_a_capacity_of_zero_turns_everyone_away():
    market, fit = fitted(3 * TODAY)
    effect = cm.simulate(market, cm.Set({"beds": 0}, only=["H2"]), fit, draws=0)
    assert by_facility(effect, "volume") == pytest.approx(STATE.volumes(IS_OPEN), rel=1e-6)


def test_a_new_hospital_without_a_capacity_is_named():
    market, fit = fitted(np.where(IS_OPEN, CAPACITY, np.nan))
    effect = cm.simulate(market, cm.Clone("H2"), fit, draws=0)
    assert any("No capacity is given for H2 (copy)" in message.text for message in effect.messages)


DAYS = 30 - STATE.appeal / 0.04  # the wait is all that differs between hospitals


def with_the_first_full(occupancy=1.0):
    market = STATE.market(beds=np.where(np.arange(len(IDS)) == 0, TODAY / occupancy, 3 * TODAY), wait=DAYS)
    demand = cm.fit("logit", market, utility="distance + wait")
    return market, cm.fit("capacity", market, demand=demand, capacity="beds", wait="wait")


@pytest.mark.parametrize("days", [0.0, 4.0, 50.0])
def test_a_wait_that_the_scenario_sets_shortens_only_to_zero(days):
    market, fit = with_the_first_full()
    effect = cm.simulate(market, [cm.Set({"wait": days}, only="H0"), cm.Scale({"beds": 20}, only="H0")], fit, draws=0)
    no_wait = np.where(np.arange(len(IDS)) == 0, 0.04 * DAYS, 0)
    assert by_facility(effect, "volume") == pytest.approx(STATE.volumes(shift=no_wait), rel=1e-5)
    assert by_facility(effect, "extra_wait_days")[0] == pytest.approx(-days, abs=1e-3)


@pytest.mark.parametrize(("occupancy", "growth"), [(1.0, 20.0), (1.0, 0.7), (1.25, 0.7)])
def test_a_copy_of_a_full_hospital_has_its_wait_and_its_limit(occupancy, growth):
    market, fit = with_the_first_full(occupancy)
    effect = cm.simulate(market, [cm.Scale({"beds": growth}, only="H0"), cm.Clone("H0")], fit, draws=0)
    values = effect.tidy().pivot(index="facility", columns="metric", values="value")
    for metric in ("volume", "extra_wait_days", "occupancy"):
        assert values.loc["H0 (copy)", metric] == pytest.approx(values.loc["H0", metric], rel=1e-5)
    if growth < 1:
        assert values.loc["H0 (copy)", "volume"] == pytest.approx(growth * TODAY[0], rel=1e-5)


def test_occupancy_says_which_hospitals_it_leaves_out():
    market, fit = fitted(np.where(np.arange(len(IDS)) == 6, np.nan, CAPACITY))
    groups = cm.simulate(market, cm.Close(["H2"]), fit, by="system", draws=0).tidy("groups")
    occupancy = groups.query("metric == 'occupancy'").set_index("group")
    assert occupancy.loc["A", "baseline"] == pytest.approx(TODAY[:2].sum() / CAPACITY[:2].sum())
    assert "leaves out H6" in occupancy.loc["A", "caveat"]
