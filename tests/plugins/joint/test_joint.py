import numpy as np
import pytest
from scipy import optimize

import caremarket as cm
from caremarket.numerics import Solution
from tests import catalogue
from tests.small_state import IDS, SYSTEMS, SmallState, by_facility, logit, total

STATE = SmallState.make()
TODAY = STATE.volumes()
IS_OPEN = np.arange(len(IDS)) != 2


class Effort(cm.Response):
    """Each hospital adds utility in proportion to its volume's change from the baseline."""

    slope: float

    def solve(self, market, baseline):
        choices, shift = self.demand.choices(market), np.zeros(len(IDS))
        today = self.demand.volumes(self.demand.choices(baseline), shift)
        for _ in range(200):
            shift = self.slope * (self.demand.volumes(choices, shift) / today - 1) * market.is_open
        return cm.Equilibrium(market, Solution(shift, True, 0.0, 200), shift)


class Trying(cm.Estimator):
    name, offers, needs = "trying", ("Response",), {"demand": cm.Need("Demand")}
    demand: cm.Model
    slope: float

    def fit(self, market):
        return cm.Fit(converged=True, response=Effort(demand=self.demand.demand, slope=self.slope))


def test_two_responses_reach_the_fixed_point_of_both():
    market = STATE.market()
    demand = logit(market)
    parts = [cm.fit(Trying(demand=demand, slope=slope), market, name=f"{slope}") for slope in (0.2, -0.5)]
    effect = cm.simulate(market, cm.Close(["H2"]), cm.fit("joint", market, responses=parts), draws=0)
    shift = np.zeros(len(IDS))
    for _ in range(200):
        shift = (0.2 - 0.5) * (STATE.volumes(IS_OPEN, shift) / TODAY - 1) * IS_OPEN
    assert by_facility(effect, "volume") == pytest.approx(STATE.volumes(IS_OPEN, shift), rel=1e-5)


def prices_and_beds(room):
    market = STATE.market(beds=room * TODAY, price=np.linspace(9000, 12000, len(IDS)))
    demand = logit(market)
    prices = cm.fit("bargaining", market, demand=demand, insurer="insurer", price="price", margin=0.4)
    beds = cm.fit("capacity", market, demand=demand, capacity="beds")
    return market, prices, beds, cm.fit("joint", market, responses=[prices, beds])


def test_with_room_to_spare_capacity_leaves_bargaining_as_it_is():
    market, prices, _, joint = prices_and_beds(20)
    alone, both = (cm.simulate(market, cm.Merge(["A", "B"]), fit, draws=0) for fit in (prices, joint))
    assert by_facility(both, "price") == pytest.approx(by_facility(alone, "price"), rel=1e-7)


def test_a_failed_deal_moves_only_its_own_insurers_patients():
    room = np.where(np.array(SYSTEMS) == "C", 1.02, 4)
    market, _, _, joint = prices_and_beds(room)
    latest = market.period()
    turns = joint.response.solve(latest, latest).turns
    wtp = turns[joint.response.names.index("bargaining")].equilibrium.negotiation.stakes.wtp

    def surplus(m, available, waits):
        return STATE.people[m] @ np.log(STATE.attraction(m, available, -waits).sum(axis=1))

    without_b = np.array(SYSTEMS) != "B"
    waits = optimize.minimize(
        lambda w: surplus(0, without_b, w) + surplus(1, True, w) + (room * TODAY) @ w,
        np.zeros(len(IDS)),
        bounds=[(0, None)] * len(IDS),
        options={"ftol": 1e-15, "gtol": 1e-10},
    ).x
    assert waits.max() > 0.01
    assert wtp[0, ~without_b].sum() == pytest.approx(
        surplus(0, True, 0 * waits) - surplus(0, without_b, waits), rel=1e-4
    )


def test_bargaining_sees_the_capacities_of_the_scenario():
    room = np.where(np.array(SYSTEMS) == "C", 1.02, 4)
    market, _, _, joint = prices_and_beds(room)
    assert total(cm.simulate(market, cm.Scale({"beds": 5}), joint, draws=0), "spending_percent") < -0.1
    cloned = cm.simulate(market, cm.Clone("H2"), joint, draws=0)
    twice = STATE.volumes(shift=np.log(np.where(IS_OPEN, 1, 2)))
    assert by_facility(cloned, "volume")[2] == pytest.approx(twice[2] / 2, rel=1e-6)


def test_bargaining_refuses_a_market_that_cannot_do_without_a_system():
    market, _, _, joint = prices_and_beds(1.05)
    with pytest.raises(cm.CannotAnswer, match=r"without H.*, there is too little capacity"):
        cm.simulate(market, cm.Merge(["A", "B"]), joint, draws=0)


@pytest.mark.slow
def test_facilities_compete_at_the_prices_that_they_agreed():
    market, competition = catalogue.market(), catalogue.fitted("utility_competition")
    prices = cm.fit("bargaining", market, demand=catalogue.fitted("logit"), price="rate", margin=0.4)
    merger = cm.Merge("H01", "H02")
    both = cm.simulate(market, merger, cm.fit("joint", market, responses=[competition, prices]), draws=0).tidy()
    agreed = both.query("metric == 'price' and facility != ''").set_index("facility")
    assert abs(agreed.loc["H02", "change"]) > 0.01 * agreed.loc["H02", "baseline"]
    paid = [cm.Set({"rate": price}, only=[name]) for name, price in agreed["value"].items()]
    alone = cm.simulate(market, [merger, *paid], competition, draws=0).tidy()
    volumes = (table.query("metric == 'volume'")["value"].to_numpy() for table in (both, alone))
    assert next(volumes) == pytest.approx(next(volumes), rel=1e-4)


def test_full_rivals_make_a_merger_dearer_and_prices_leave_volumes_alone():
    market, prices, beds, joint = prices_and_beds(np.where(np.array(SYSTEMS) == "C", 1.02, 4))
    alone, both = (cm.simulate(market, cm.Merge(["A", "B"]), fit, draws=0) for fit in (prices, joint))
    assert total(both, "parties_price_percent") > 1.05 * total(alone, "parties_price_percent")
    alone, both = (cm.simulate(market, cm.Close(["H2"]), fit, draws=3) for fit in (beds, joint))
    assert by_facility(both, "volume") == pytest.approx(by_facility(alone, "volume"), rel=1e-6)
    assert by_facility(both, "extra_wait_km")[3] == pytest.approx(by_facility(alone, "extra_wait_km")[3], rel=1e-4)


def test_two_models_of_one_decision_are_refused():
    market, prices, _, _ = prices_and_beds(2)
    other = cm.fit("bargaining", market, demand=logit(market), margin=0.3)
    with pytest.raises(cm.InputError, match="both determine prices"):
        cm.fit("joint", market, responses=[prices, other])


@pytest.mark.slow
@pytest.mark.parametrize("other", ["utility_competition", "entry_game"])
def test_prices_and_capacity_join_the_other_responses(other):
    market, demand = catalogue.market(), catalogue.fitted("logit")
    latest = market.period()
    capacity = np.maximum(1.02 * latest.volumes, 400)
    limits = " + ".join(
        f"{limit} * (facility == '{name}')" for name, limit in zip(latest.facility_ids, capacity, strict=True)
    )
    beds = cm.fit("capacity", market, demand=demand, capacity=limits)
    joint = cm.fit("joint", market, responses=[catalogue.fitted(other), catalogue.fitted("bargaining"), beds])
    effect = cm.simulate(market, cm.Close([latest.facility_ids[np.argmax(latest.volumes)]]), joint, draws=0)
    table = effect.tidy()
    assert table.query("metric == 'occupancy'")["value"].max() == pytest.approx(1, abs=0.02)
    # With an outside option and full rivals, a failed deal saves the insurer money, and the more so after a closure.
    assert table.query("metric == 'price_percent' and facility != ''")["value"].median() < 0
    assert any("cost the insurer nothing" in message.text for message in effect.messages)
    assert effect.tidy("solvers")["converged"].all()
