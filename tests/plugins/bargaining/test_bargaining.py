import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import caremarket as cm
from tests.small_state import IDS, INSURERS, SYSTEMS, SmallState, by_facility, logit, total

STATE = SmallState.make()
COST = np.random.default_rng(1).uniform(7000, 10000, len(IDS))
MERGED = ["A" if system == "B" else system for system in SYSTEMS]


def nash_prices(systems, cost=COST, weight=0.5, tau=7000.0, is_open=True, cases=1.0):
    """Each system and insurer maximise their Nash product numerically, in turn, until no price moves.

    That gives the deal's profit, which is divided in proportion to the gains from trade on each hospital's patients.
    """
    systems, prices = np.array(systems), np.array([1.5 * cost] * 2)
    cases = np.broadcast_to(cases, STATE.case_weight.shape)

    def payoff(m, available, price):
        surplus = (STATE.people[m] * cases) @ np.log(STATE.attraction(m, available).sum(axis=1))
        return tau * surplus - cases @ STATE.flows(m, available) @ price

    def gains_by_hospital(m, own):
        with_it, without = STATE.attraction(m, is_open), STATE.attraction(m, is_open & ~own)
        lost = np.log(with_it.sum(axis=1) / without.sum(axis=1)) * with_it.sum(axis=1) / with_it[:, own].sum(axis=1)
        worth = tau * lost + without @ prices[m] / without.sum(axis=1)
        patients = cases[:, None] * STATE.flows(m, is_open) * own
        return worth @ patients - cost * patients.sum(axis=0), patients.sum(axis=0)

    for _ in range(40):
        for m in range(2):
            for system in sorted(set(systems[STATE.network[m] & is_open])):
                own = systems == system
                volume = (cases @ STATE.flows(m, is_open))[own].sum()
                at_cost = np.where(own, cost, prices[m])
                gain = payoff(m, is_open, at_cost) - payoff(m, is_open & ~own, at_cost)

                def loss(markup, gain=gain, volume=volume):
                    return -weight * np.log(markup * volume) - (1 - weight) * np.log(gain - markup * volume)

                best = optimize.minimize_scalar(loss, bounds=(1e-6, gain / volume), options={"xatol": 1e-7})
                gains, treated = gains_by_hospital(m, own & is_open & STATE.network[m])
                markup = best.x * volume * gains / gains.sum() / np.where(treated > 0, treated, 1)
                prices[m, own] = (cost + markup)[own]
    return prices


def volumes(is_open=True, cases=1.0):
    return np.array([(STATE.flows(m, is_open).T * cases).sum(axis=1) for m in range(2)])


def margin_of(prices, cost=COST, cases=1.0):
    return ((prices - cost) * volumes(cases=cases)).sum() / (prices * volumes(cases=cases)).sum()


@pytest.fixture(scope="module")
def calibrated():
    prices = nash_prices(SYSTEMS)
    market = STATE.market({"price": prices}, cost=COST)
    options = {"demand": logit(market), "insurer": "insurer", "price": "price"}
    return market, options, cm.fit("bargaining", market, **options, margin=margin_of(prices))


def test_a_margin_recovers_the_costs_and_tau(calibrated):
    fit = calibrated[2]
    assert fit.facilities.query("quantity == 'implied_cost'")["estimate"].to_numpy() == pytest.approx(COST, rel=1e-5)
    assert fit.estimates.set_index("term")["estimate"]["tau"] == pytest.approx(7000, rel=1e-5)
    assert not fit.warnings


@pytest.mark.parametrize(
    ("change", "systems", "is_open"),
    [(cm.Merge(["A", "B"]), MERGED, True), (cm.Close(["H2"]), SYSTEMS, np.arange(len(IDS)) != 2)],
)
def test_prices_are_those_that_maximise_each_nash_product(calibrated, change, systems, is_open):
    market, _, fit = calibrated
    effect = cm.simulate(market, change, fit, draws=20)
    spending = nash_prices(systems, is_open=is_open) * volumes(is_open)
    assert by_facility(effect, "spending") == pytest.approx(spending.sum(axis=0), rel=1e-5)
    by_insurer = effect.tidy("groups").query("metric == 'spending'").set_index("group")["value"]
    assert by_insurer[INSURERS].to_numpy() == pytest.approx(spending.sum(axis=1), rel=1e-5)
    assert total(effect, "spending", "lower") < total(effect, "spending", "change") < total(effect, "spending", "upper")


def test_an_insurer_that_drops_a_hospital_pays_other_prices_and_its_rival_does_not(calibrated):
    market, _, fit = calibrated
    effect = cm.simulate(market, cm.Close(["H2"], where="insurer == 'Red'"), fit, draws=0)
    is_open = np.arange(len(IDS)) != 2
    spending = effect.tidy("groups").query("metric == 'spending'").set_index("group")
    assert spending["change"]["Blue"] == pytest.approx(0, abs=1e-3)
    assert spending["value"]["Red"] == pytest.approx(
        (nash_prices(SYSTEMS, is_open=is_open) * volumes(is_open))[1].sum(), rel=1e-5
    )


def test_costs_identify_the_weight_and_a_saving_is_passed_on():
    prices = nash_prices(SYSTEMS, weight=0.35, cases=STATE.case_weight)
    market = STATE.market({"price": prices}, cost=COST)
    options = {"insurer": "insurer", "price": "price", "cost": "cost", "case_weight": "drg"}
    fit = cm.fit("bargaining", market, demand=logit(market), **options)
    assert fit.estimates["estimate"].to_numpy() == pytest.approx([0.35, 7000], rel=1e-3)
    effect = cm.simulate(market, [cm.Merge(["A", "B"]), cm.Scale({"cost": 0.9}, where="system == 'A'")], fit, draws=0)
    cheaper = COST * np.where(np.array(MERGED) == "A", 0.9, 1)
    expected = nash_prices(MERGED, cheaper, 0.35, cases=STATE.case_weight) * volumes(cases=STATE.case_weight)
    assert total(effect, "spending") == pytest.approx(expected.sum(), rel=1e-4)


def test_without_prices_a_margin_gives_percentages_and_no_money():
    market, cost = STATE.market(), np.full(len(IDS), 8000.0)
    before, after = nash_prices(SYSTEMS, cost), nash_prices(MERGED, cost)
    fit = cm.fit("bargaining", market, demand=logit(market), insurer="insurer", margin=margin_of(before, cost))
    effect = cm.simulate(market, cm.Merge(["A", "B"]), fit, draws=0)
    rise = 100 * ((after * volumes()).sum(axis=0) / (before * volumes()).sum(axis=0) - 1)
    assert by_facility(effect, "price_percent") == pytest.approx(rise, rel=1e-3)
    assert not {"price", "spending"} & set(effect.tidy()["metric"])


class Opaque(cm.WrappedDemand):
    """The same Demand, which no longer says that it is a logit or that its rows are independent."""

    def logit_utilities(self, choices, shift):
        return None


def test_removing_each_system_gives_what_the_logits_formula_does(calibrated):
    market, _, fit = calibrated
    slow = fit.replace(response=fit.response.with_demand(Opaque.around(fit.response.demand)))
    one, other = (cm.simulate(market, cm.Merge(["A", "C"]), model, draws=0) for model in (fit, slow))
    assert by_facility(one, "price", "change") == pytest.approx(by_facility(other, "price", "change"), rel=1e-8)


def test_the_sensitivity_table_and_a_sweep_agree_with_fitting_again(calibrated):
    market, options, fit = calibrated
    merger, margin = cm.Merge(["A", "B"]), 0.75 * fit.diagnostics["margin"]
    again = cm.simulate(market, merger, cm.fit("bargaining", market, **options, margin=margin), draws=0)
    sweep = {"over": "margin", "values": [margin, 0.5], "rank": "parties_price_percent"}
    effect = cm.simulate(market, merger, fit, draws=0, sweep=sweep)
    table = effect.tidy("price_sensitivity").query("bargaining_weight == 0.5")
    assert table["estimate"].iloc[0] == pytest.approx(total(again, "parties_price_percent"))
    assert effect.tidy("sweep")["value"].iloc[0] == pytest.approx(total(again, "parties_price_percent"))


def test_the_monopolist_test_is_the_largest_rise_of_a_party(calibrated):
    market, _, fit = calibrated
    inside = "(system != 'D') & (system != 'E')"
    effect = cm.simulate(market, cm.Merge(["A", "B"]), fit, draws=0, metrics=f"monopolist_test({inside})")
    before = nash_prices(SYSTEMS) * volumes()
    after = nash_prices(["M" if system in "ABC" else system for system in SYSTEMS]) * volumes()
    rises = [100 * (after[:, own].sum() / before[:, own].sum() - 1) for own in ([0, 1], [2])]
    assert total(effect, f"monopolist_test({inside})") == pytest.approx(max(rises), rel=1e-4)


def test_a_negative_cost_is_named_and_a_price_cannot_be_set():
    market = STATE.market(price=[10000.0, 10000, 900, 10000, 10000, 10000, 10000])
    fit = cm.fit("bargaining", market, demand=logit(market), price="price", margin=0.5)
    assert "negative cost for H2" in fit.warnings[0]
    with pytest.raises(cm.CannotAnswer, match="negotiated in this model"):
        cm.simulate(market, cm.Scale({"price": 1.1}), fit, draws=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "either margin"), ({"cost": "cost"}, "needs a price"), ({"margin": 0.4, "insurer": "cost"}, "patients")],
)
def test_bad_options_are_named(calibrated, options, message):
    with pytest.raises(cm.InputError, match=message):
        cm.fit("bargaining", calibrated[0], demand=calibrated[1]["demand"], **options)


def duopoly(shares):
    """One area and two hospitals with a price of 100."""
    flows = pd.DataFrame({"area": "Z", "facility": ["H0", "H1"], "count": 1e6 * np.array(shares)})
    market = cm.Market(flows, pd.DataFrame({"facility": ["H0", "H1"], "price": 100.0}))
    demand = cm.fit("cells", market, layers=[["area"]])
    return market, cm.fit("bargaining", market, demand=demand, price="price", margin=0.4)


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("share", [0.5, 0.999])
def test_a_merger_to_monopoly_never_lowers_prices(share, opaque):
    market, fit = duopoly([share, 1 - share])
    if opaque:
        fit = fit.replace(response=fit.response.with_demand(Opaque.around(fit.response.demand)))
    effect = cm.simulate(market, cm.Merge("H0", "H1"), fit, draws=0)
    # At equal prices and an even weight, the markup is τ times the willingness to pay for each admission.
    apart = -np.log(share * (1 - share))
    assert total(effect, "price") == pytest.approx(60 + 40 * max(-np.log(0.01), apart) / apart)
    assert any("no option beyond one system" in message.text for message in effect.messages)


def test_a_set_that_splits_a_system_is_measured_from_the_split(calibrated):
    market, _, fit = calibrated
    test = "monopolist_test((facility == 'H0') | (facility == 'H2'))"
    effect = cm.simulate(market, cm.Merge(["A", "B"]), fit, draws=0, metrics=test)
    before, after = (nash_prices(list(owners)) * volumes() for owners in ("MABCCDE", "MAMCCDE"))
    assert total(effect, test) == pytest.approx(100 * (after.sum(axis=0) / before.sum(axis=0) - 1)[[0, 2]].max(), 1e-4)


def test_groups_of_facilities_and_areas_have_case_weighted_prices():
    prices, weights = nash_prices(SYSTEMS, cases=STATE.case_weight), STATE.case_weight
    market = STATE.market({"price": prices})
    options = {"insurer": "insurer", "price": "price", "case_weight": "drg"}
    fit = cm.fit("bargaining", market, demand=logit(market), **options, margin=margin_of(prices, cases=weights))
    groups = cm.simulate(market, cm.Merge(["A", "B"]), fit, draws=0, by=["system", "area"]).tidy("groups")
    values = groups.query("facility == ''").set_index(["group", "metric"])["value"].sort_index()
    after, volume = nash_prices(MERGED, cases=weights), volumes(cases=weights)
    assert values["C", "price"] == pytest.approx(np.average(after[:, 3:5], weights=volume[:, 3:5]), rel=1e-5)
    rise = (after * volume)[:, :2].sum() / (prices * volume)[:, :2].sum() - 1
    assert values["A", "price_percent"] == pytest.approx(100 * rise, rel=1e-4)
    assert values["Z00", "spending"] == pytest.approx(
        sum(weights[0] * STATE.flows(m)[0] @ after[m] for m in (0, 1)), 1e-5
    )


def test_an_insurer_that_adds_a_hospital_strikes_a_deal_at_its_cost(monkeypatch):
    prices, wide = nash_prices(SYSTEMS), dataclasses.replace(STATE, network=np.ones_like(STATE.network))
    whole = wide.market({"price": np.where(STATE.network, prices, np.nan), "covered": STATE.network.astype(float)})
    tables = STATE.market().patients[["insurer", "area", "facility", "count"]], whole.facilities[["facility", "system"]]
    pairs = whole.pairs[["insurer", "area", "facility", "distance", "price", "covered"]]
    market = cm.Market(*tables, pairs=pairs, choice_set=cm.ChoiceSet(available="covered == 1"))
    fit = cm.fit("bargaining", market, demand=logit(market), insurer="insurer", price="price", margin=margin_of(prices))
    effect = cm.simulate(market, cm.Set({"covered": 1}), fit, draws=0)
    monkeypatch.setitem(globals(), "STATE", wide)
    assert by_facility(effect, "spending") == pytest.approx((nash_prices(SYSTEMS) * volumes()).sum(axis=0), rel=1e-5)


def test_each_segment_bargains_in_the_period_asked_for(calibrated):
    market, _, fit = calibrated
    flows = market.patients[["insurer", "area", "facility", "count"]]
    sizes = {("heart", 1): 1, ("heart", 2): 2, ("hip", 1): 3, ("hip", 2): 4}
    patients = pd.concat(flows.assign(segment=s, period=t, count=flows["count"] * k) for (s, t), k in sizes.items())
    pairs = market.pairs[["insurer", "area", "facility", "distance", "price"]]
    panel = cm.Market(patients, market.facilities[["facility", "system"]], pairs=pairs, choice_set=market.choice_set)
    options = {"insurer": "insurer", "price": "price", "margin": fit.diagnostics["margin"]}
    effect = cm.simulate(
        panel, cm.Merge("A", "B"), cm.fit("bargaining", panel, demand=logit(panel), **options), period=1, draws=0
    )
    spending = effect.tidy().query("metric == 'spending' and facility == ''").set_index("segment")["value"]
    one = (nash_prices(MERGED) * volumes()).sum()
    assert spending[["heart", "hip"]].to_numpy() == pytest.approx([one, 3 * one], rel=1e-5)
