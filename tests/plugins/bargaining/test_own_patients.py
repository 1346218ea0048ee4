"""Prices follow each hospital's own patients, with their case weights, over all segments."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import caremarket as cm
from tests.plugins.bargaining.test_bargaining import Opaque
from tests.small_state import IDS, SYSTEMS, SmallState, by_facility, logit, total

STATE = SmallState.make()
OWNERS = np.array(SYSTEMS)
MERGER = cm.Merge("A", "B")
PRICE = np.linspace(9000, 12000, len(IDS))
UTILITY = np.log(STATE.attraction(0))
PEOPLE = STATE.people[0]


def flows_of(counts, **columns):
    area, facility = np.nonzero(counts)
    keys = {"area": [f"Z{a:02}" for a in area], "facility": np.array(IDS)[facility]}
    return pd.DataFrame({**keys, "count": counts[area, facility], **columns})


def market_of(flows, reach=True, areas=None, **facility_columns):
    area, facility = np.nonzero(np.broadcast_to(reach, STATE.distance.shape))
    keys = {"area": [f"Z{a:02}" for a in area], "facility": np.array(IDS)[facility]}
    pairs = pd.DataFrame({**keys, "distance": STATE.distance[area, facility]})
    facilities = pd.DataFrame({"facility": IDS, "system": SYSTEMS, "price": PRICE, **facility_columns})
    return cm.Market(flows, facilities, areas, pairs, choice_set=cm.ChoiceSet(listed=True))


def counts_of(utility, people=PEOPLE):
    return people[:, None] * special.softmax(utility, axis=1)


def bargain(market, demand=None, **options):
    return cm.fit("bargaining", market, demand=demand or logit(market), **{"margin": 0.3} | options)


def plain_logit(utility):
    return special.softmax(utility, axis=1), special.logsumexp(utility, axis=1)


def rise_at_equal_costs(choose, utility, people, margin=0.3):
    """The parties' rise, by renegotiating one hospital after another."""
    shares, surplus = choose(utility)
    volume = people @ shares

    def prices(owners, tau):
        price = np.ones(len(owners))
        failures = [choose(np.where(owners == owner, -np.inf, utility)) for owner in owners]
        for _ in range(50):
            for j, (others, left) in enumerate(failures):
                own = owners == owners[j]
                worth = tau * (surplus - left) + (others - shares)[:, ~own] @ price[~own]
                share = shares[:, own].sum(axis=1)
                price[j] = (1 + (people * worth / np.where(share > 0, share, 1)) @ shares[:, j] / volume[j]) / 2
        return price

    tau = optimize.brentq(lambda tau: prices(OWNERS, tau) @ volume * (1 - margin) - volume.sum(), 0, 50)
    merged = np.where(OWNERS == "B", "A", OWNERS)
    return 100 * (prices(merged, tau)[:3] @ volume[:3] / (prices(OWNERS, tau)[:3] @ volume[:3]) - 1)


def caveat_of(effect, metric):
    return total(effect, metric, "caveat")


def warnings_of(effect):
    return " ".join(message.text for message in effect.messages if message.kind != "note")


@pytest.mark.parametrize("opaque", [False, True])
def test_a_merger_of_hospitals_that_share_no_patients_moves_no_price(opaque):
    reach = (np.arange(25)[:, None] < 12) == np.isin(np.arange(7), [0, 1, 3, 5])
    market = market_of(flows_of(counts_of(np.where(reach, UTILITY, -np.inf))), reach)
    fit = bargain(market, price="price")
    if opaque:
        fit = fit.replace(response=fit.response.with_demand(Opaque.around(fit.response.demand)))
    assert by_facility(cm.simulate(market, MERGER, fit, draws=0), "price_percent") == pytest.approx(0, abs=1e-9)


def test_a_nested_logit_is_not_taken_for_a_logit():
    nest, scale = np.array([0, 0, 0, 1, 1, 1, 1]), 0.5

    def choose(utility):
        inclusive = np.column_stack([special.logsumexp(utility[:, nest == k] / scale, axis=1) for k in (0, 1)])
        surplus = special.logsumexp(scale * inclusive, axis=1)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.exp(utility / scale + (scale - 1) * inclusive[:, nest] - surplus[:, None])), surplus

    market = market_of(flows_of(PEOPLE[:, None] * choose(UTILITY)[0]), kind=np.where(nest, "public", "private"))
    demand = cm.fit("logit", market, utility="distance", facility_effects=True, nest="kind")
    effect = cm.simulate(market, MERGER, bargain(market, demand), draws=0)
    assert total(effect, "parties_price_percent") == pytest.approx(rise_at_equal_costs(choose, UTILITY, PEOPLE), 1e-4)


@pytest.fixture(scope="module")
def tertiary():
    """The heavy patients prefer H2, and the Demand does not know."""
    light = flows_of(counts_of(UTILITY), drg=1.0)
    heavy = flows_of(counts_of(UTILITY + 3 * (np.arange(7) == 2), PEOPLE / 4), drg=5.0)
    flows = pd.concat([light, heavy])
    market = market_of(flows, price=10_000.0)
    cases = (flows["count"] * flows["drg"]).groupby(flows["facility"]).sum().to_numpy()
    return market, bargain(market, price="price", case_weight="drg"), cases


def test_case_weights_stay_with_their_patients(tertiary, tmp_path):
    market, fit, cases = tertiary
    effect = cm.simulate(market, MERGER, fit, draws=0)
    assert by_facility(effect, "spending", "baseline") == pytest.approx(10_000 * cases, rel=1e-6)
    fit.save(tmp_path / "fit.zip")
    again = cm.simulate(market, MERGER, cm.load(tmp_path / "fit.zip"), draws=0)
    assert by_facility(again, "spending") == pytest.approx(by_facility(effect, "spending"))


def test_a_closure_loses_no_case_weight(tertiary):
    market, fit, cases = tertiary
    effect = cm.simulate(market, cm.Close("H2"), fit, draws=0)
    assert total(effect, "spending") / total(effect, "price") == pytest.approx(cases.sum())


def test_groups_of_patients_have_their_own_weights_and_change_no_price(tertiary):
    market, fit, _ = tertiary
    whole, split = (cm.simulate(market, MERGER, fit, draws=0, by=by) for by in ([], ["drg"]))
    assert by_facility(split, "spending") == pytest.approx(by_facility(whole, "spending"))
    spending = split.tidy("groups").query("metric == 'spending'")
    assert spending["baseline"].to_numpy() == pytest.approx(10_000 * PEOPLE.sum() * np.array([1, 5 / 4]))
    assert spending["value"].sum() == pytest.approx(total(whole, "spending"))


def test_the_parties_price_compares_the_same_hospitals_and_names_a_closed_one():
    market = market_of(flows_of(counts_of(UTILITY)), price=[30_000.0, *[10_000] * 6])
    effect = cm.simulate(market, [MERGER, cm.Close("H0")], bargain(market, price="price"), draws=0)
    rises, volumes = by_facility(effect, "price_percent"), by_facility(effect, "volume", "baseline")
    assert total(effect, "parties_price_percent") == pytest.approx(np.average(rises[1:3], weights=volumes[1:3]))
    assert "leaves out H0" in caveat_of(effect, "parties_price_percent")


@pytest.fixture(scope="module")
def two_lines():
    """B has no births."""
    hearts = 0.5 * UTILITY
    births = np.where(OWNERS == "B", -np.inf, UTILITY)
    flows = [flows_of(counts_of(hearts), segment="hearts"), flows_of(counts_of(births, 3 * PEOPLE), segment="births")]
    return market_of(pd.concat(flows)), np.vstack([hearts, births]), np.append(PEOPLE, 3 * PEOPLE)


def test_a_system_bargains_once_over_its_segments(two_lines):
    market, utility, people = two_lines
    effect = cm.simulate(market, MERGER, bargain(market), draws=10)
    row = effect.tidy("totals").query("metric == 'parties_price_percent'").iloc[0]
    assert row.change == pytest.approx(rise_at_equal_costs(plain_logit, utility, people), rel=1e-5)
    assert row.lower < row.change < row.upper


def test_segments_bargain_together_under_joint_too(two_lines):
    market, utility, people = two_lines
    demand = logit(market)
    beds = cm.fit("capacity", market, demand=demand, capacity="1e9")
    joint = cm.fit("joint", market, responses=[bargain(market, demand), beds])
    rise = cm.simulate(market, MERGER, joint, draws=0).tidy("totals").query("metric == 'parties_price_percent'")
    assert rise["change"].item() == pytest.approx(rise_at_equal_costs(plain_logit, utility, people), rel=1e-5)


def test_a_market_cut_into_segments_has_the_prices_of_the_whole():
    flows = flows_of(counts_of(UTILITY))
    whole, cut = market_of(flows), market_of(flows.assign(segment=np.where(flows["area"] < "Z10", "west", "east")))
    found = []
    for market, table in ((whole, "scenarios"), (cut, "totals")):
        rows = cm.simulate(market, [MERGER, cm.Close("H3")], bargain(market, price="price"), draws=0).tidy(table)
        rows = rows[rows["metric"].str.contains("price|spending")]
        found.append(rows.set_index(["metric", "facility"])["value"].sort_index())
    assert found[1].to_dict() == pytest.approx(found[0].to_dict(), rel=1e-5, nan_ok=True)


def test_a_segment_that_bargains_without_the_others_says_so(two_lines):
    market = two_lines[0]
    effect = cm.simulate(market.segments["hearts"], MERGER, bargain(market), draws=0)
    assert "negotiated without births" in warnings_of(effect)


def test_the_headline_says_what_it_rests_on():
    market = market_of(flows_of(counts_of(UTILITY)))
    effect = cm.simulate(market, MERGER, bargain(market), draws=0)
    rises = effect.tidy("price_sensitivity")["estimate"]
    said = caveat_of(effect, "parties_price_percent")
    assert "a margin of 30% and equal bargaining power" in said
    assert f"by {rises.min():+.1f}% to {rises.max():+.1f}%" in said
    assert not warnings_of(effect)


def test_a_price_is_a_bound_where_the_merger_makes_patients_captive():
    reach = (np.arange(25)[:, None] > 5) | (np.arange(7) < 3)
    market = market_of(flows_of(counts_of(np.where(reach, UTILITY, -np.inf))), reach)
    effect = cm.simulate(market, MERGER, bargain(market), draws=0)
    assert total(effect, "parties_price_percent", "bound") == "at least"
    assert f"{PEOPLE[:6].sum():,.0f} patients have no option" in caveat_of(effect, "parties_price_percent")


def test_prices_and_the_monopolist_test_warn_that_leavers_cost_nothing():
    counts = counts_of(np.column_stack([UTILITY, np.full(25, -1.0)]))[:, :-1]
    areas = pd.DataFrame({"area": [f"Z{a:02}" for a in range(25)], "market_size": PEOPLE})
    market = market_of(flows_of(counts), areas=areas)
    demand = cm.fit("logit", market, utility="distance", facility_effects=True, outside="1")
    test = cm.simulate(market, MERGER, demand, draws=0, metrics="monopolist_test(price > 0, 0.3)")
    assert "cost the insurer nothing" in caveat_of(test, "monopolist_test(price > 0)")
    assert not any("too narrow" in message.text for message in test.messages)

    fit = bargain(market, demand)
    slow = fit.replace(response=fit.response.with_demand(Opaque.around(fit.response.demand)))
    one, other = (cm.simulate(market, MERGER, model, draws=0) for model in (fit, slow))
    assert "cost the insurer nothing" in caveat_of(one, "parties_price_percent")
    assert by_facility(one, "price_percent") == pytest.approx(by_facility(other, "price_percent"), rel=1e-8)

    def choose(utility):
        shares, surplus = plain_logit(np.column_stack([utility, np.full(25, -1.0)]))
        return shares[:, :-1], surplus

    assert total(one, "parties_price_percent") == pytest.approx(rise_at_equal_costs(choose, UTILITY, PEOPLE), rel=1e-4)


def test_monopolist_tests_at_two_margins_have_two_names():
    market = market_of(flows_of(counts_of(UTILITY)))
    tests = ["monopolist_test(price < 11000, 0.2)", "monopolist_test(price < 11000, 0.4)"]
    effect = cm.simulate(market, MERGER, logit(market), draws=0, metrics=tests)
    assert total(effect, "monopolist_test(price < 11000)") < total(effect, tests[1])
