"""Both Responses against a simulator that enumerates the patterns of entry and searches for the best qualities."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import caremarket as cm
from caremarket_plugins.entry.returns import CHANNELS
from examples.entry.simulate import TRUTH, simulate
from tests.helpers import estimates, metric

DEMAND = {"utility": "distance + quality:age", "outside": "age", "mean_utility": "centre + [quality ~ teaching + paid]"}
ENTRY = {
    "candidates": "centre == 1",
    "district": "county",
    "markup": "rate + rate:entrant_density + cost",
    "fixed_cost": "1 + incumbent",
}
PLAIN = {"candidates": "centre == 1", "markup": "rate", "fixed_cost": "1 + incumbent"}
INVESTMENT = {
    "quality": "quality",
    "markup": "rate + rate:entrant_density",
    "unit_cost": "cost",
    "marginal_cost": "1 + quality + teaching",
}


@functools.cache
def tables():
    return simulate(counties=8, years=5, seed=1)


def build(change=lambda table: table, radius_km=50, segments=None, **rules):
    given = tables() | {"facilities": change(tables()["facilities"].rename(columns={"true_quality": "quality"}))}
    if segments:
        given |= {k: pd.concat([given[k].assign(segment=s) for s in segments]) for k in ("patients", "facilities")}
    given["patients"] = cm.Table(given["patients"], outside_label="none")
    choice_set = cm.ChoiceSet(radius_km=radius_km, **rules)
    return cm.Market(**given, choice_set=choice_set, variables={"paid": "rate * (1 - centre)"})


@pytest.fixture(scope="module")
def market():
    return build()


@pytest.fixture(scope="module")
def probit(market):
    return cm.fit("probit_choice", market, **DEMAND)


@pytest.fixture(scope="module")
def logit(market):
    return cm.fit("logit", market, utility="distance + quality + centre", outside="1 + age")


@pytest.fixture(scope="module")
def entry(market, probit):
    return cm.fit("entry_game", market, demand=probit, **ENTRY)


@pytest.fixture(scope="module")
def investment(market, entry):
    return cm.fit("quality_investment", market, entry=entry, **INVESTMENT)


def quantity(fit, name, period="2005"):
    table = fit.tidy("facilities").query("quantity == @name and period == @period")
    return table.set_index("facility")["estimate"]


def solved(market, fit, *changes):
    return cm.simulate(market, changes, fit, draws=0)


def test_hospitals_costs_are_recovered(investment):
    found = investment.tidy().set_index(["block", "term"])
    truths = {(block, term): value for (model, block, term), value in TRUTH.items() if model == "investment"}
    assert len(truths) == 4
    for key, truth in truths.items():
        row = found.loc[key]
        assert abs(row["estimate"] - truth) < 3 * row["std_error"], row
    assert estimates(investment, "lower")["quality"] > 0


def test_the_estimate_is_a_probit_on_its_own_expected_volumes(market, logit):
    fit = cm.fit("entry_game", market, demand=logit, **PLAIN)
    volumes = fit.tidy("facilities").query("quantity == 'volume_if_entering'")
    rows = volumes.merge(market.facilities.astype({"period": str}), on=["facility", "period"])
    terms = np.column_stack([rows["rate"] * rows["estimate"], -np.ones(len(rows)), -rows["incumbent"]])
    peer = sm.Probit(rows["active"] * 1, terms).fit(disp=False)
    assert fit.estimates["estimate"].to_numpy() == pytest.approx(peer.params.to_numpy(), rel=1e-4)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(peer.llf)


def test_the_return_on_quality_matches_finite_differences(market, entry, investment):
    """Each side solves the entry game afresh, so deterrence includes every round of it."""
    step, markup = 1e-3, investment.estimates["estimate"][:2].to_numpy()
    hospital = (quantity(investment, "return_deterrence") / quantity(investment, "return_direct")).idxmax()
    county, centres = int(hospital[1:3]), f"C{hospital[1:3]}"
    row = market.period().facilities.set_index("facility").loc[hospital]
    per_head = 1e5 / market.period().areas.query(f"county == {county}")["population"].sum()
    up, down = (solved(market, entry, cm.Shift({"quality": h}, only=hospital)) for h in (step, -step))

    def slope(name, of):
        return (metric(up, name) - metric(down, name)).filter(like=of).sum() / (2 * step)

    entrants = metric(up, "entry_probability", "baseline").filter(like=centres).sum()
    margin = row["rate"] * (markup[0] + markup[1] * per_head * entrants) - row["cost"]
    fewer_rivals = row["rate"] * markup[1] * per_head * slope("entry_probability", centres)
    before = entry.response.solve(*[market.period()] * 2)
    held = [
        entry.response.demand.volumes_if_present(
            entry.response.demand.choices(
                before.market.with_adjusted("quality", add=h * before.market.mask([hospital]))
            ),
            before.shift,
            before.presence,
        )[before.market.mask([hospital])][0]
        for h in (step, -step)
    ]
    direct = (held[0] - held[1]) / (2 * step)
    expected = margin * direct, margin * (slope("volume", hospital) - direct)
    expected += (fewer_rivals * metric(up, "volume", "baseline")[hospital],)
    found = [quantity(investment, f"return_{name}")[hospital] for name in CHANNELS]
    assert found == pytest.approx(expected, rel=2e-3) and abs(found[1]) > 0.02 * found[0]

    sd = market.facilities.query("centre == 0")["quality"].std(ddof=0)
    patients = [quantity(investment, f"patients_{name}")[hospital] for name in ("per_sd", "direct", "deterrence")]
    whole = slope("volume", hospital)
    assert patients == pytest.approx([sd * whole, sd * direct, sd * (whole - direct)], rel=2e-3)


def test_the_share_of_deterrence_is_over_all_hospitals_and_has_an_interval(investment):
    totals = investment.tidy("facilities").groupby("quantity")["estimate"].sum()
    share = investment.tables["investment"].set_index("quantity").loc["deterrence_share"]
    assert share["estimate"] == pytest.approx(totals["patients_deterrence"] / totals["patients_per_sd"])
    assert share["estimate"] == investment.diagnostics["deterrence_share"]
    assert 0 < share["lower"] < share["estimate"] < share["upper"] < 1


def test_the_native_result_is_the_regression(investment):
    names = [f"{row.term} ({row.block})" for row in investment.estimates.itertuples()]
    assert investment.native.params[names].to_numpy() == pytest.approx(investment.estimates["estimate"].to_numpy())


def test_the_elasticity_of_entry_matches_a_scenario(market, entry):
    effect = solved(market, entry, cm.Scale({"rate": 1.001}, where="centre == 1"))
    moved = np.log(metric(effect, "entry_probability", "value") / metric(effect, "entry_probability", "baseline"))
    found = quantity(entry, "entry_elasticity")
    assert found.to_numpy() == pytest.approx(moved[found.index].to_numpy() / 0.001, rel=0.01, abs=0.005)


def test_after_a_reform_no_hospital_gains_by_moving(market, entry, investment):
    reform, hospital = cm.Scale({"rate": 1.3}), "H05-1"
    moves = metric(solved(market, investment, reform), "quality").drop("")
    assert moves.min() > 0
    markup, cost = investment.estimates["estimate"][:2].to_numpy(), estimates(investment)["quality"]
    row = market.period().facilities.set_index("facility").loc[hospital]
    per_head = 1e5 / market.period().areas.query("county == 5")["population"].sum()
    answered = [reform, *(cm.Shift({"quality": move}, only=name) for name, move in moves.filter(like="H05").items())]

    def earnings(step):
        effect = solved(market, entry, *answered, cm.Shift({"quality": step}, only=hospital))
        entrants = metric(effect, "entry_probability", "value").filter(like="C05").sum()
        margin = 1.3 * row["rate"] * (markup[0] + markup[1] * per_head * entrants) - row["cost"]
        return margin * metric(effect, "volume", "value")[hospital]

    marginal_cost = quantity(investment, "quality_return")[hospital] + cost * moves[hospital]
    assert (earnings(1e-3) - earnings(-1e-3)) / 2e-3 == pytest.approx(marginal_cost, rel=1e-3)


def test_bans_and_entry_costs(market, entry):
    ban = solved(market, entry, cm.Close(where="(centre == 1) & (county == 0)"))
    assert (metric(ban, "entry_probability", "value").filter(like="C00") == 0).all()
    assert (metric(ban, "volume").filter(like="H00") > 0).all()
    assert metric(ban, "volume").filter(like="H01").abs().max() < 1e-3
    cheaper = solved(market, entry, cm.Set({"incumbent": 1}, where="centre == 1"))
    assert metric(cheaper, "entrants")[""] > 0 and metric(cheaper, "surplus")[""] > 0


def test_changes_that_a_stage_cannot_follow_are_refused(market, entry, investment):
    with pytest.raises(cm.CannotAnswer, match="never used the 'rate' of H00-1"):
        solved(market, entry, cm.Shift({"rate": 1}, only="H00-1"))
    with pytest.raises(cm.CannotAnswer, match="hospitals choose their 'quality'"):
        solved(market, investment, cm.Shift({"quality": 1}, only="H00-1"))


def test_new_entrants_join_the_game_and_its_scenarios():
    market = build(lambda table: table.assign(built=table["centre"]))
    demand = cm.fit("logit", market, utility="distance + quality + centre", outside="1 + age")
    options = PLAIN | {"district": "county", "new_entrants": [{"built": 0, "incumbent": 0}]}
    fit = cm.fit("entry_game", market, demand=demand, **options)
    assert fit.diagnostics["candidates"] == 8 * 5 * 6
    added = fit.prepare(market.period()).facilities.set_index("facility").loc["new 1 in 2"]
    homes = market.period().areas.query("county == 2")
    assert added["lat"] == pytest.approx(np.average(homes["lat"], weights=homes["population"]), abs=1e-3)
    effect = cm.simulate(market, [cm.Close("new 1 in 2")], {"entry": fit, "demand": demand}, draws=0)
    chance = quantity(fit, "entry_probability")["new 1 in 2"]
    assert metric(effect, "entry_probability")["new 1 in 2"] == pytest.approx(-chance, rel=1e-4) and chance > 0.01
    assert [m.model for m in effect.messages if m.kind == "unanswered"] == ["demand"]


def test_segments_are_pooled(market, logit):
    doubled = build(segments=["knee", "eye"])
    demand = cm.fit("logit", doubled, utility="distance + quality + centre", outside="1 + age")
    one, two = (cm.fit("entry_game", m, demand=d, **PLAIN) for m, d in ((market, logit), (doubled, demand)))
    assert two.estimates["estimate"].to_numpy() == pytest.approx(one.estimates["estimate"].to_numpy(), rel=1e-4)
    assert (two.estimates["std_error"] / one.estimates["std_error"]).to_numpy() == pytest.approx(0.5**0.5, rel=0.02)
    table = solved(doubled, two, cm.Scale({"rate": 1.1}, where="centre == 1")).tidy()
    assert set(table.query("metric == 'entrants' and change > 0")["segment"]) == {"knee", "eye"}


def test_entrants_are_added_over_a_groups_candidates_but_not_over_segments():
    doubled = build(segments=["knee", "eye"])
    demand = cm.fit("logit", doubled, utility="distance + quality + centre", outside="1 + age")
    fit = cm.fit("entry_game", doubled, demand=demand, **PLAIN)
    effect = cm.simulate(doubled, cm.Scale({"rate": 1.1}, where="centre == 1"), fit, by="centre", draws=0)
    entrants = effect.tidy().query("metric == 'entrants'")["value"].to_numpy()
    groups = effect.tidy("groups").query("metric == 'entry_probability'")
    assert groups["value"].to_numpy() == pytest.approx(entrants)
    assert not {"entrants", "entry_probability"} & set(effect.tidy("totals")["metric"])


def test_the_posterior_is_close_to_the_maximum(market, logit):
    maximum, bayes = (cm.fit("entry_game", market, demand=logit, **PLAIN, method=m) for m in ("npl", "bayes"))
    assert bayes.converged and set(bayes.posterior) == {"markup", "fixed_cost"}
    assert ((estimates(bayes) - estimates(maximum)).abs() < 0.4 * estimates(maximum, "std_error")).all()
    assert estimates(bayes, "std_error").to_numpy() == pytest.approx(estimates(maximum, "std_error"), rel=0.15)


def test_several_equilibria_are_reported(market, entry):
    """Centres that spoil each other's markup this much would each stay out if another were sure to enter."""
    parameters = entry.response.parameters.copy()
    parameters[:5] = 0.02, 0.0, -0.008, 1.0, 0.0
    assert entry.estimates["term"][2] == "rate:entrant_density"
    fierce = entry.replace(response=entry.response.replace(parameters=parameters))
    assert "equilibria of the entry game" in solved(market, fierce).summary()
    assert "equilibria of the entry game" not in solved(market, entry).summary()


def test_a_failed_second_order_condition_names_the_hospital(market, entry):
    fit = cm.fit("quality_investment", market, entry=entry, **INVESTMENT | {"marginal_cost": "1 + teaching"})
    assert any("second-order condition fails for H" in warning for warning in fit.warnings)
    with pytest.raises(cm.EstimationError, match="second-order condition"):
        solved(market, fit, cm.Scale({"rate": 1.1}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": "(centre == 1) & (operated == 0)"}, "There are no entrants"),
        ({"candidates": "(centre == 1) & (operated == 1)"}, "Every candidate"),
        ({"candidates": "centre == 2"}, "selects no facility"),
        ({"fixed_cost": "1 + operated"}, r"predicted perfectly.*operated"),
        ({"markup": "rate + rate:entrant_density"}, "Add district"),
        ({"markup": "rate + log(entrant_density)", "district": "county"}, "not linear in entrant_density"),
        ({"markup": "rate + distance"}, "'distance' is not a variable of facilities"),
    ],
)
def test_bad_entry_models_are_named(options, message):
    market = build(lambda table: table.assign(operated=table["active"]))
    demand = cm.fit("logit", market, utility="distance", outside="1")
    with pytest.raises(cm.CaremarketError, match=message):
        cm.fit("entry_game", market, demand=demand, **PLAIN | options)


@pytest.mark.parametrize("options", [{"utility": "distance"}, {"utility": "distance", "facility_effects": True}])
def test_a_demand_in_which_quality_plays_no_part_is_refused(market, options):
    demand = cm.fit("logit", market, outside="1", **options)
    entry = cm.fit("entry_game", market, demand=demand, **PLAIN)
    with pytest.raises(cm.InputError, match="'quality' does not enter the demand model"):
        cm.fit("quality_investment", market, entry=entry, **INVESTMENT | {"markup": "rate"})
