"""Capacity over several segments, against waits found by plain iteration."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import caremarket as cm
from tests.small_state import SmallState

IDS = np.array([f"H{j}" for j in range(6)])
SYSTEMS = np.array(list("AABCCD"))
DISTRICTS = np.array(["east", "west"] * 3)
DAYS = np.array([12.0, 3, 8, 5, 10, 6])
RANDOM = np.random.default_rng(7)
DISTANCE = RANDOM.uniform(2, 40, (20, 6))
ROOM = np.array([2.0, 1.04, 1.1, 1.08, 3.0, 2.5])


@dataclass
class Line:
    people: np.ndarray
    per_km: float
    per_day: float

    @property
    def utility(self):
        return -self.per_km * DISTANCE - self.per_day * DAYS

    def flows(self, shift=0.0):
        return self.people[:, None] * softmax(self.utility + shift, axis=1)

    def surplus(self, shift):
        return self.people @ logsumexp(self.utility + shift, axis=1)


LINES = {"births": Line(RANDOM.uniform(50, 150, 20), 0.1, 0.03), "hips": Line(RANDOM.uniform(200, 400, 20), 0.04, 0.12)}
TODAY = sum(line.flows().sum(axis=0) for line in LINES.values())


def market_with(places):
    """`places` has a value for each hospital, or such an array for each segment."""
    pairs = pd.MultiIndex.from_product([[f"Z{a:02}" for a in range(20)], IDS], names=["area", "facility"]).to_frame(
        False
    )
    flows = pd.concat(pairs.assign(segment=name, count=line.flows().ravel()) for name, line in LINES.items())
    hospitals = pd.DataFrame({"facility": IDS, "system": SYSTEMS, "district": DISTRICTS, "wait": DAYS})
    if isinstance(places, dict):
        hospitals = pd.concat(hospitals.assign(segment=name, places=own) for name, own in places.items())
    else:
        hospitals = hospitals.assign(places=places)
    return cm.Market(flows, hospitals, pairs=pairs.assign(distance=DISTANCE.ravel()))


def fitted(places, **options):
    market = market_with(places)
    demand = cm.fit("logit", market, utility="distance + wait")
    return market, cm.fit("capacity", market, demand=demand, capacity="places", **options)


def shifts_by_iteration(places, gone, in_days=False, floor=0.0):
    """Each line's shift in utility, and the waits. A wait rises while its hospital is over capacity."""
    cost = {name: line.per_day if in_days else 1.0 for name, line in LINES.items()}
    waits = np.zeros(6)
    for _ in range(4000):
        shifts = {name: np.where(gone, -np.inf, -cost[name] * waits) for name in LINES}
        volumes = sum(line.flows(shifts[name]).sum(axis=0) for name, line in LINES.items())
        waits = np.maximum(waits + np.log(np.maximum(volumes, 1e-9) / places) / max(cost.values()), floor)
    return shifts, waits


def rows(effect, metric, table="totals", segment=None, column="value"):
    """The hospitals' values, in order."""
    found = effect.tidy(table).query("metric == @metric and facility != ''")
    if segment:
        found = found[found["segment"] == segment]
    return found.set_index("facility")[column].reindex(IDS).to_numpy()


def overall(effect, metric, column="value"):
    return effect.tidy("totals").query("metric == @metric and facility == ''")[column].item()


def test_segments_together_fill_a_hospital_and_share_its_wait():
    places = ROOM * TODAY
    market, fit = fitted(places, shared=True)
    effect = cm.simulate(market, cm.Close("H0"), fit, draws=20)
    shifts, waits = shifts_by_iteration(places, IDS == "H0")
    assert (waits > 0.01).sum() >= 2
    volumes = {name: line.flows(shifts[name]).sum(axis=0) for name, line in LINES.items()}
    for name, line in LINES.items():
        assert rows(effect, "volume", "scenarios", name) == pytest.approx(volumes[name], rel=1e-5)
        assert rows(effect, "extra_wait_km", "scenarios", name)[1:] == pytest.approx(waits[1:] / line.per_km, abs=1e-3)

    whole = sum(volumes.values())
    needed = sum(line.flows(np.where(IDS == "H0", -np.inf, 0)).sum(axis=0) for line in LINES.values())
    assert rows(effect, "occupancy")[1:] == pytest.approx((whole / places)[1:], rel=1e-5)
    assert rows(effect, "occupancy", "scenarios", "births")[1:] == pytest.approx((whole / places)[1:], rel=1e-5)
    assert rows(effect, "capacity_needed") == pytest.approx(needed, rel=1e-5)
    assert overall(effect, "capacity_shortfall") == pytest.approx(np.maximum(needed - places, 0).sum(), rel=1e-5)
    assert overall(effect, "full_facilities") == (whole >= 0.99 * places).sum()
    assert overall(effect, "extra_wait_km", "lower") < overall(effect, "extra_wait_km", "change")
    assert overall(effect, "extra_wait_km", "upper") > overall(effect, "extra_wait_km", "change")


def test_closing_one_service_line_crowds_the_other():
    places = ROOM * TODAY
    market, fit = fitted(places, shared=True)
    effect = cm.simulate(market, cm.Close("H0", where="segment == 'hips'"), fit, draws=0)
    waits = np.zeros(6)
    for _ in range(4000):
        shifts = {"births": -waits, "hips": np.where(IDS == "H0", -np.inf, -waits)}
        volumes = sum(line.flows(shifts[name]).sum(axis=0) for name, line in LINES.items())
        waits = np.maximum(waits + np.log(volumes / places), 0)
    assert waits.max() > 0.01
    births = LINES["births"].flows(shifts["births"]).sum(axis=0)
    assert rows(effect, "volume", "scenarios", "births") == pytest.approx(births, rel=1e-5)


def test_with_data_on_waits_the_segments_wait_for_the_same_days():
    places = np.where(IDS == "H2", 1, ROOM) * TODAY
    market, fit = fitted(places, shared=True, wait="wait")
    for change, gone, after in (
        (cm.Close("H0"), IDS == "H0", places),
        (cm.Scale({"places": 1.1}, only="H2"), np.zeros(6, bool), places * np.where(IDS == "H2", 1.1, 1)),
    ):
        effect = cm.simulate(market, change, fit, draws=0)
        _, days = shifts_by_iteration(after, gone, in_days=True, floor=np.where(IDS == "H2", -DAYS, 0))
        assert abs(days[2]) > 0.5
        for name in LINES:
            assert rows(effect, "extra_wait_days", "scenarios", name)[1:] == pytest.approx(days[1:], abs=1e-3)


def test_willingness_to_pay_takes_a_system_from_every_segment():
    places = ROOM * TODAY * np.where(SYSTEMS == "A", 1, [1, 1, 1, 1, 1.5, 1])
    market, fit = fitted(places, shared=True)
    effect = cm.simulate(market, cm.Merge("B", "D"), fit, draws=0)

    def lost(*systems):
        shifts, waits = shifts_by_iteration(places, np.isin(SYSTEMS, systems))
        assert 0.01 < waits.max() < 5
        return sum(line.surplus(0.0) - line.surplus(shifts[name]) for name, line in LINES.items())

    assert overall(effect, "wtp", "baseline") == pytest.approx(lost("B") + lost("D"), rel=1e-5)
    assert overall(effect, "wtp") == pytest.approx(lost("B", "D"), rel=1e-5)


def test_too_little_shared_room_leaves_the_excess_unserved():
    places = 1.05 * TODAY
    market, fit = fitted(places, shared=True)
    effect = cm.simulate(market, cm.Close("H1"), fit, draws=0)
    assert overall(effect, "unserved") == pytest.approx(TODAY.sum() - places[IDS != "H1"].sum(), rel=1e-5)
    waits = effect.tidy().query("metric == 'extra_wait_km' and facility == ''")
    assert (waits["bound"] == "at least").all() and len(waits) == 2


def test_the_fit_reports_each_hospitals_whole_occupancy():
    _, fit = fitted(np.where(IDS == "H3", 0.9, ROOM) * TODAY, shared=True)
    for name in LINES:
        occupancy = fit.for_segment(name).facilities["estimate"]
        assert occupancy.to_numpy() == pytest.approx(1 / np.where(IDS == "H3", 0.9, ROOM))
    assert ["H3 admitted more than the capacity" in text for text in fit.warnings] == [True]


def test_a_shared_fit_is_the_same_once_saved(tmp_path):
    market, fit = fitted(ROOM * TODAY, shared=True)
    fit.save(tmp_path / "beds.fit")
    first, second = (cm.simulate(market, cm.Close("H0"), one, draws=0) for one in (fit, cm.load(tmp_path / "beds.fit")))
    assert rows(second, "volume") == pytest.approx(rows(first, "volume"))


def test_one_segment_alone_cannot_have_a_shared_capacity():
    market, fit = fitted(ROOM * TODAY, shared=True)
    with pytest.raises(cm.CannotAnswer, match="shared with hips"):
        cm.simulate(market.segments["births"], cm.Close("H0"), fit, draws=0)


def test_a_shared_capacity_has_one_value_for_each_hospital():
    with pytest.raises(cm.InputError, match="differs between segments at H0"):
        fitted({"births": ROOM * TODAY, "hips": ROOM * TODAY + (IDS == "H0") * 100}, shared=True)


def test_giving_every_segment_the_whole_capacity_draws_a_warning():
    market, fit = fitted(ROOM * TODAY)
    assert any("shared = true" in text for text in fit.warnings)
    totals = cm.simulate(market, cm.Close("H0"), fit, draws=0).tidy("totals")
    assert "shared = true" in totals.query("metric == 'capacity_shortfall'")["caveat"].item()


def test_separate_capacities_add_up_but_counts_of_hospitals_do_not():
    places = {
        name: room * line.flows().sum(axis=0) for (name, line), room in zip(LINES.items(), (ROOM, 2), strict=True)
    }
    market, fit = fitted(places)
    assert not fit.warnings
    effect = cm.simulate(market, cm.Close("H0"), fit, draws=0)
    assert rows(effect, "occupancy", column="baseline") == pytest.approx(TODAY / sum(places.values()))
    assert "full_facilities" not in set(effect.tidy("totals")["metric"])


@pytest.mark.parametrize("shared", [True, False])
def test_a_groups_occupancy_is_a_ratio_of_sums(shared):
    places = ROOM * TODAY
    market, fit = fitted(places, shared=shared)
    groups = cm.simulate(market, cm.Close("H0"), fit, by="district", draws=0).tidy("groups")
    found = groups.query("metric == 'occupancy' and segment == 'hips'").set_index("group")["baseline"]
    volumes = TODAY if shared else LINES["hips"].flows().sum(axis=0)
    for district in ("east", "west"):
        members = district == DISTRICTS
        assert found[district] == pytest.approx(volumes[members].sum() / places[members].sum())


def test_a_segment_without_a_demand_costs_only_itself_unless_capacity_is_shared():
    market = market_with(ROOM * TODAY)
    demand = cm.fit("logit", market, utility="distance + wait")
    demand = demand.replace(segments={"hips": demand.segments["hips"]})
    fit = cm.fit("capacity", market, demand=demand, capacity="places")
    assert list(fit.segments) == ["hips"] and "Segment births has no fit" in fit.warnings[0]
    with pytest.raises(cm.InputError, match="no segment 'births'"):
        cm.fit("capacity", market, demand=demand, capacity="places", shared=True)


class SegmentEffort(cm.Response):
    """Each hospital adds utility as its volume in the segment rises above the baseline's."""

    def solve(self, market, baseline):
        choices, shift = self.demand.choices(market), np.zeros(6)
        today = self.demand.volumes(self.demand.choices(baseline), shift)
        for _ in range(60):
            shift = 0.3 * (self.demand.volumes(choices, shift) / today - 1) * market.is_open
        return cm.Equilibrium(market, cm.numerics.Solution(shift, True, 0.0, 60), shift)


class Striving(cm.Estimator):
    name, offers, needs = "striving", ("Response",), {"demand": cm.Need("Demand")}
    demand: cm.Model

    def fit(self, market):
        return cm.Fit(converged=True, response=SegmentEffort(demand=self.demand.for_segment(market.segment).demand))


def test_capacity_stays_shared_in_a_joint_equilibrium():
    places = ROOM * TODAY
    market = market_with(places)
    demand = cm.fit("logit", market, utility="distance + wait")
    beds = cm.fit("capacity", market, demand=demand, capacity="places", shared=True)
    both = cm.fit("joint", market, responses=[cm.fit(Striving(demand=demand), market), beds])
    effect = cm.simulate(market, cm.Close("H0"), both, draws=0)

    closed = np.where(IDS == "H0", -np.inf, 0)
    waits, efforts = np.zeros(6), dict.fromkeys(LINES, 0.0)
    for _ in range(4000):
        volumes = {name: line.flows(closed + efforts[name] - waits).sum(axis=0) for name, line in LINES.items()}
        efforts = {name: 0.3 * (volumes[name] / line.flows().sum(axis=0) - 1) for name, line in LINES.items()}
        waits = np.maximum(waits + np.log(np.maximum(sum(volumes.values()), 1e-9) / places), 0)
    assert waits.max() > 0.01
    for name in LINES:
        assert rows(effect, "volume", "scenarios", name) == pytest.approx(volumes[name], rel=1e-4)
    assert np.nanmax(rows(effect, "occupancy")) == pytest.approx(1, abs=1e-4)


def prices_and_beds(market, **options):
    demand = cm.fit("logit", market, utility="distance + wait")
    prices = cm.fit("bargaining", market, demand=demand, margin=0.35, **options)
    beds = cm.fit("capacity", market, demand=demand, capacity="places", shared=True)
    return prices, cm.fit("joint", market, responses=[prices, beds])


def test_with_room_to_spare_a_joint_model_keeps_the_one_bargain_over_all_segments():
    market = market_with(30 * TODAY)
    alone, both = (cm.simulate(market, cm.Merge("B", "D"), fit, draws=5) for fit in prices_and_beds(market))
    for column in ("value", "upper"):
        rise = overall(alone, "parties_price_percent", column)
        assert overall(both, "parties_price_percent", column) == pytest.approx(rise, rel=1e-6)


def test_a_failed_bargain_fills_the_rivals_with_every_segments_patients():
    places = TODAY * [9, 1.04, 1.1, 1.08, 9, 9]
    market = market_with(places)
    _, both = prices_and_beds(market)
    segments = [(both.for_segment(name).response, part, part) for name, part in market.segments.items()]
    prices = segments[0][0].solve_segments(segments)[0].turns[0].equilibrium
    wtp = sum(negotiation.stakes.wtp.sum(axis=0) for negotiation in prices.settlement.negotiations.segments)
    for system in "ABCD":
        shifts, _ = shifts_by_iteration(places, system == SYSTEMS)
        lost = sum(line.surplus(0.0) - line.surplus(shifts[name]) for name, line in LINES.items())
        assert wtp[system == SYSTEMS].sum() == pytest.approx(lost, rel=1e-5)


def test_one_insurer_of_several_cannot_drop_a_system_under_a_shared_capacity():
    state = SmallState.make().market(places=1e6)
    patients = pd.concat(
        state.patients[["insurer", "area", "facility", "count"]].assign(segment=name) for name in LINES
    )
    hospitals = state.facilities[["facility", "system", "places"]].assign(wait=np.arange(7.0))
    pairs = state.pairs[["insurer", "area", "facility", "distance"]]
    market = cm.Market(patients, hospitals, pairs=pairs, choice_set=cm.ChoiceSet(listed=True))
    _, both = prices_and_beds(market, insurer="insurer")
    with pytest.raises(cm.CannotAnswer, match="one insurer of several"):
        cm.simulate(market, cm.Merge("B", "D"), both, draws=0)
