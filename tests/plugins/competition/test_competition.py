import itertools

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from scipy import optimize

import caremarket as cm
from caremarket.choice import logit
from caremarket.testing import conformance_checks
from caremarket_plugins.competition import UtilityCompetition
from caremarket_plugins.nested import NestedAkm
from examples.competition.simulate import UTILITY, simulate, with_reform_columns, write

OBSERVED = cm.ChoiceSet(observed=True)
SUPPLY = {"payment": "rate", "instruments": "phase_in"}
REFORM = cm.Shift({"rate": 2.0}, where="nonprofit == 1")


def small(**options):
    return simulate(12, 100, **{"reach": 5, "years": (2005, 2008), "residual_sd": 0.03} | options)


def fitted(tables, **options):
    market = cm.Market(**tables, choice_set=OBSERVED)
    demand = cm.fit("nested_akm", market, utility=UTILITY, nest="nonprofit")
    return market, cm.fit("utility_competition", market, demand=demand, **SUPPLY | options)


def metric(effect, name, column="change"):
    return effect.tidy().query("metric == @name").set_index("facility")[column]


def quantity(fit, name, period="2008"):
    return fit.facilities.query("quantity == @name and period == @period")["estimate"].to_numpy()


def best_reply(fit, market, before, members, others):
    """One owner's best shifts, by maximising its objective with no use of derivatives."""
    response, rates = fit.response, [m.facility_scope().values("rate") for m in (before, market)]
    choices, worth = response.demand.choices(market), quantity(fit, "margin") + response.slope * (rates[1] - rates[0])

    def loss(own):
        shift = others.copy()
        shift[members] = own
        return -((worth - shift) * response.demand.volumes(choices, shift))[members].sum()

    start = np.eye(len(members) + 1, len(members)) * 0.05
    options = {"xatol": 1e-7, "fatol": 1e-9, "initial_simplex": start}
    return optimize.minimize(loss, start[-1], method="Nelder-Mead", options=options).x


@pytest.fixture(scope="module")
def world():
    return small()


@pytest.fixture(scope="module")
def base(world):
    return fitted(world.tables, decompose=[2005, 2008], decompose_by="nonprofit", reactions_by="nonprofit")


@pytest.fixture(scope="module")
def reform(base):
    return cm.simulate(base[0], [REFORM], base[1], draws=10)


def test_exact_data_give_the_true_objective():
    _, fit = fitted(small(residual_sd=0, need_sd=0, cost_sd=0).tables)
    np.testing.assert_allclose(fit.estimates["estimate"], [0.1, -10], rtol=1e-3)
    assert list(fit.estimates["block"]) == ["supply", "objective"]
    np.testing.assert_allclose(quantity(fit, "patient_value", "2005"), quantity(fit, "patient_value"), atol=2e-3)


def test_supply_equals_explicit_dummies_and_adds_the_demands_error(base):
    market, fit = base
    d = market.facilities.assign(margin=np.concatenate([quantity(fit, "margin", period) for period in market.periods]))
    x = pd.get_dummies(d["facility"].astype(str)).assign(late=d["period"] == "2008").astype(float)
    y, clusters = d["margin"] + fit.response.demand.effects.of(market), pd.factorize(d["facility"])[0]
    peer = IV2SLS(y, x, d["rate"], d["phase_in"]).fit(cov_type="clustered", clusters=clusters, debiased=True)
    row = fit.estimates.iloc[0]
    assert row["estimate"] == pytest.approx(peer.params["rate"], rel=1e-8)
    # The 12 facility effects are nested in the clusters, so they cost no degrees of freedom.
    nested = np.sqrt(peer.df_resid / (peer.df_resid + 12))
    assert row["std_error"] == pytest.approx(peer.std_errors["rate"] * nested, rel=0.02)

    # An error that the effects share, and that moves with the payment, passes to its coefficient one for one.
    demand, error = cm.fit("nested_akm", market, utility=UTILITY, nest="nonprofit"), np.linspace(-0.2, 0.2, 200)
    effects = demand.demand.effects
    effects = effects.replace(draws=effects.draws + np.outer(error, d["rate"]))
    demand = demand.replace(demand=demand.demand.replace(effects=effects))
    doubtful = cm.fit("utility_competition", market, demand=demand, **SUPPLY)
    assert doubtful.estimates["std_error"][0] == pytest.approx(error.std(), rel=0.05)
    assert np.corrcoef(doubtful.response.draws, error)[0, 1] > 0.95


@pytest.mark.parametrize("change", [REFORM, cm.Merge(["H001", "H002", "H005"]), cm.Close("H003")], ids=lambda c: c.name)
def test_no_owner_gains_by_leaving_the_equilibrium(base, change):
    before = base[0].period()
    after = change.apply(before)
    shift = base[1].response.solve(after, before).shift
    assert np.abs(shift).max() > 1e-3
    for system in set(after.systems[after.is_open]):
        members = np.flatnonzero(after.systems == system)
        np.testing.assert_allclose(best_reply(base[1], after, before, members, shift), shift[members], atol=1e-5)


def test_without_strategic_effects_each_replies_to_the_baseline(base, reform):
    before = base[0].period()
    expected = [best_reply(base[1], REFORM.apply(before), before, [j], np.zeros(12))[0] for j in range(12)]
    np.testing.assert_allclose(metric(reform, "offered_utility_nonstrategic"), expected, atol=1e-5)
    assert metric(reform, "volume_nonstrategic")[""] < metric(reform, "volume")[""]


def test_comparative_statics_match_small_changes(base):
    (market, fit), step = base, 1e-4
    before, rate = market.period(), quantity(fit, "transmission_rate")
    after = cm.Shift({"rate": step}, only="H004").apply(before)
    pairs = fit.tables["reactions"].query("period == '2008' and rival == 'H004'").set_index("facility")
    at = pd.Index(before.facility_ids).get_indexer(pairs.index)
    np.testing.assert_allclose(
        fit.response.solve(after, before).shift[at] / step, pairs["leontief"] * rate[3], atol=1e-5
    )
    rival = at[pairs["reaction_slope"].argmax()]
    moves = [best_reply(fit, before, before, [rival], size * np.eye(12)[3])[0] for size in (0.01, -0.01)]
    assert (moves[0] - moves[1]) / 0.02 == pytest.approx(pairs["reaction_slope"].max(), abs=1e-4)
    assert fit.diagnostics["second_order_share"] == 1
    assert 0 < fit.diagnostics["spectral_radius"] < 1


def test_the_first_stage_and_the_native_result_are_those_of_explicit_dummies(base):
    market, fit = base
    d = market.facilities
    x = pd.get_dummies(d["facility"].astype(str)).assign(late=d["period"] == "2008", phase_in=d["phase_in"])
    clusters = pd.factorize(d["facility"])[0]
    peer = IV2SLS(d["rate"], x.astype(float), None, None).fit(cov_type="clustered", clusters=clusters, debiased=True)
    row = fit.tables["first_stage"].set_index("term").loc["phase_in"]
    nested = np.sqrt(peer.df_resid / (peer.df_resid + 12))
    assert row["estimate"] == pytest.approx(peer.params["phase_in"])
    assert row["std_error"] == pytest.approx(peer.std_errors["phase_in"] * nested)
    assert fit.native.params["rate"] == pytest.approx(fit.estimates["estimate"].iloc[0])


def slopes_by_differences(demand, market, step=1e-3):
    """ρ[j, k], from the second differences of each facility's objective."""
    choices, moves = demand.choices(market), step * np.eye(12)

    def volumes(shift):
        return demand.volumes(choices, shift)

    margins = volumes(np.zeros(12)) * 2 * step / np.diag([volumes(move) - volumes(-move) for move in moves])
    second = np.zeros((12, 12))
    for j, k, a, b in itertools.product(range(12), range(12), (1, -1), (1, -1)):
        shift = a * moves[j] + b * moves[k]
        second[j, k] += a * b * (margins[j] - shift[j]) * volumes(shift)[j]
    return -second / np.diag(second)[:, None]


def test_the_distribution_of_reactions_matches_differences_and_observed_flows(world, base):
    market, fit = base
    parts = []
    for period in market.periods:
        own = market.period(period)
        flows = world.patients.query(f"period == {period}").pivot_table("count", "area", "facility", fill_value=0)
        flows = flows[own.facility_ids].to_numpy()
        overlap, nonprofit = flows.T @ flows, own.facilities["nonprofit"].to_numpy(int)
        j, k = np.nonzero(overlap * (1 - np.eye(12)))
        slopes = slopes_by_differences(fit.response.demand, own)
        columns = {"j": j, "slope": slopes[j, k], "overlap": overlap[j, k], "volume": flows.sum(axis=0)[j]}
        parts.append(pd.DataFrame(columns).assign(period=period, own=nonprofit[j], other=nonprofit[k]))
    pairs = pd.concat(parts)
    steepest = pairs.groupby(["period", "j"]).max()

    table = fit.tables["reaction_distribution"].set_index(["slopes", "statistic"]).sort_index()
    for name, rows, weight in (("all pairs", pairs, "overlap"), ("steepest rival", steepest, "volume")):
        found, weights = table.loc[name, "estimate"], rows[weight] / rows[weight].sum()
        assert found["mean"] == pytest.approx(rows["slope"] @ weights, abs=1e-5)
        assert found["sd"] == pytest.approx(np.cov(rows["slope"], aweights=weights, ddof=0) ** 0.5, abs=1e-5)
        for statistic, share in (("p10", 0.1), ("median", 0.5), ("p99", 0.99)):
            below, up_to = (weights @ (rows["slope"] < found[statistic] + margin) for margin in (-1e-5, 1e-5))
            assert below < share <= up_to
        assert table.loc[(name, "mean"), "lower"] < found["mean"] < table.loc[(name, "mean"), "upper"]

    across = pairs.query("own == 1 and other == 0").groupby(["period", "j"]).max()
    row = fit.tables["reaction_groups"].query("group == '1' and rival_group == '0' and statistic == 'mean'")
    assert row["estimate"].item() == pytest.approx(np.average(across["slope"], weights=across["volume"]), abs=1e-5)


def test_the_reform_at_each_hospitals_own_rate_adds_up_by_ownership(world):
    facilities = with_reform_columns(world.facilities)
    market, fit = fitted(world.tables | {"facilities": facilities}, decompose=[2005, 2008], decompose_by="ownership")
    change = cm.Set({"rate": {"expression": "final_rate"}})
    effect = cm.simulate(market, [change], fit, period=2005, by="ownership", draws=10)
    groups = effect.tidy("groups").set_index(["metric", "group"]).sort_index()
    ownership = facilities.groupby("facility")["ownership"].first()
    for name in ("business_stealing", "market_expansion", "revenue"):
        expected = metric(effect, name).drop("").groupby(ownership).sum()
        np.testing.assert_allclose(groups.loc[name, "change"], expected)
        assert (groups.loc[name, "lower"] < groups.loc[name, "upper"]).all()
    assert groups.loc["volume_nonstrategic", "lower"].isna().all()
    payments_alone = fit.tables["decomposition"].query("experiment == 'a' and group != 'all'")
    np.testing.assert_allclose(groups.loc["volume", "value"], payments_alone["value"], rtol=1e-8)


def test_stealing_and_expansion_add_up_and_revenue_follows(base, reform):
    stolen, grown, volume = (metric(reform, n) for n in ("business_stealing", "market_expansion", "volume"))
    np.testing.assert_allclose((stolen + grown).drop(""), volume.drop(""))
    assert stolen.drop("").sum() == pytest.approx(0, abs=1e-8)
    assert stolen[""] > grown[""] > 0
    rates = REFORM.apply(base[0].period()).facility_scope().values("rate")
    assert metric(reform, "revenue", "value")[""] == pytest.approx(rates @ metric(reform, "volume", "value").drop(""))


def test_compression_is_worth_as_much_as_the_reform(base, reform):
    before, response = base[0].period(), base[1].response
    demand, shift = response.demand, response.solve(REFORM.apply(before), before).shift
    choices = demand.choices(before)
    target = demand.predict(choices, shift).surplus

    def surplus(factor):
        return demand.predict(demand.choices(before.with_adjusted("distance", scale=1 - factor)), 0 * shift).surplus

    factor, lower, upper = (metric(reform, "travel_compression", c)[""] for c in ("change", "lower", "upper"))
    assert choices.weight @ surplus(factor) == pytest.approx(choices.weight @ target, rel=1e-9)
    assert 0 < lower < factor < upper
    areas = reform.tidy("areas").query("metric == 'travel_compression'").set_index("area")["value"]
    for row in (0, 17, 55):
        assert surplus(areas[before.areas["area"][choices.area[row]]])[row] == pytest.approx(target[row], abs=1e-4)


def test_a_loss_is_a_negative_compression_and_its_interval_may_be_too(base):
    market, fit = base
    effect = cm.simulate(market, cm.Shift({"rate": -1.0}), fit, draws=20)
    row = effect.tidy().query("metric == 'travel_compression'").iloc[0]
    assert row["lower"] < row["change"] < row["upper"] < 0
    assert not any("impossible" in message.text for message in effect.messages)


def test_compression_is_a_bound_when_patients_lose_every_option(world):
    market = cm.Market(**world.tables, choice_set=OBSERVED)
    demand = cm.fit("logit", market, utility="distance", facility_effects=True)
    fit = cm.fit("utility_competition", market, demand=demand, **SUPPLY)
    choices = fit.response.demand.choices(market.period())
    only_options = choices.market.facility_ids[choices.facility[choices.row == np.argmin(np.diff(choices.offsets))]]
    rows = cm.simulate(market, cm.Close(list(only_options)), fit, draws=0).tidy()
    assert set(rows[rows["metric"].str.startswith("travel_compression")]["bound"]) == {"at most"}


def test_the_baseline_is_an_equilibrium_at_every_draw(base):
    before = base[0].period()
    for index in (0, 199):
        response = base[1].response.draw(index)
        shift = response.solve(before.with_facilities(unused=1.0), before).shift
        demand, choices = response.demand, response.demand.choices(before)
        np.testing.assert_allclose(demand.volumes(choices, shift), demand.volumes(choices, 0 * shift))


def test_a_clone_has_its_originals_costs_and_a_stranger_has_none(world, base):
    volumes = metric(cm.simulate(base[0], [cm.Clone("H001")], base[1], draws=0), "volume", "value")
    assert volumes["H001 (copy)"] == pytest.approx(volumes["H001"])
    demand = cm.fit("nested_akm", base[0], utility=UTILITY, nest="nonprofit", mean_utility="nonprofit")
    fit = cm.fit("utility_competition", base[0], demand=demand, **SUPPLY)
    with pytest.raises(cm.CannotAnswer, match="no costs for N"):
        cm.simulate(base[0], [cm.Open(cm.Facility("N", lat=0, lon=0, rate=2, nonprofit=1))], fit, draws=0)


def test_decomposition_changes_payments_as_a_scenario_does(base):
    market, fit = base
    early = market.period(2005)
    after = early.with_facilities(rate=market.period(2008).facility_scope().values("rate"))
    expected = fit.response.demand.volumes(fit.response.demand.choices(after), fit.response.solve(after, early).shift)
    table = fit.tables["decomposition_facilities"]
    assert list(table["experiment"].unique()) == [*"abcdefgh", "all", "later"]
    np.testing.assert_allclose(table.query("experiment == 'a'")["value"], expected, rtol=1e-8)


def test_changing_everything_gives_the_later_period_despite_entry_and_exit(world):
    gone = "not ((facility == 'H001' and period == 2005) or (facility == 'H002' and period == 2008))"
    tables = world.tables | {name: world.tables[name].query(gone) for name in ("patients", "facilities")}
    market, fit = fitted(tables, decompose=[2005, 2008])
    found = fit.tables["decomposition_facilities"].query("experiment == 'all'").set_index("facility")["value"]
    np.testing.assert_allclose(found[market.period().facility_ids], market.period().volumes, rtol=1e-8)
    assert fit.diagnostics["decomposition_gap"] < 1e-8


def test_a_wrong_sign_is_named_and_gives_no_equilibrium(world):
    market, fit = fitted(world.tables | {"facilities": world.facilities.assign(rate=-world.facilities["rate"])})
    assert any("wrong sign" in text for text in fit.warnings)
    with pytest.raises(cm.EstimationError, match="wrong sign"):
        cm.simulate(market, [REFORM], fit, draws=0)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("logit", {"facility_effects": True, "outside": "1"}),
        ("logit", {"facility_effects": True}),
        pytest.param("congestion", {"mean_utility": "nonprofit + share"}, marks=pytest.mark.slow),
    ],
)
def test_the_same_response_runs_on_other_demands(world, estimator, options):
    market = cm.Market(**world.tables, choice_set=OBSERVED)
    demand = cm.fit(estimator, market, utility="distance", **options)
    fit, before = cm.fit("utility_competition", market, demand=demand, **SUPPLY), market.period()
    shift = metric(cm.simulate(market, [REFORM], fit, draws=0), "offered_utility").to_numpy()
    for j in (0, 5, 9):
        assert best_reply(fit, REFORM.apply(before), before, [j], shift)[0] == pytest.approx(shift[j], abs=1e-5)
    if "outside" not in options:
        with pytest.raises(cm.EstimationError, match="no equilibrium"):
            cm.simulate(market, [cm.Merge(list(before.facility_ids))], fit, draws=0)


class OnlyPredicts(cm.Demand):
    slope: float

    def variables(self):
        return frozenset({"distance"})

    def predict(self, choices, shift):
        effects = self.effects.of(choices.market) + shift
        return logit(choices, self.slope * choices.values("distance") + effects[choices.facility])


def test_a_demand_with_only_predict_gives_the_same_answers(world):
    market = cm.Market(**world.tables, choice_set=OBSERVED)
    exact = cm.fit("logit", market, utility="distance", facility_effects=True, outside="1")
    plain = exact.replace(
        demand=OnlyPredicts(slope=exact.demand.coefficients[0], effects=exact.demand.effects, outside=True)
    )
    fits = [cm.fit("utility_competition", market, demand=demand, **SUPPLY) for demand in (exact, plain)]
    np.testing.assert_allclose(*(quantity(fit, "transmission_rate") for fit in fits), rtol=1e-5)
    effects = [cm.simulate(market, [REFORM, cm.Merge(["H001", "H002"])], fit, draws=0) for fit in fits]
    for name in ("volume", "volume_nonstrategic", "objective"):
        np.testing.assert_allclose(*(metric(effect, name, "value") for effect in effects), rtol=1e-5)


def test_what_cannot_work_is_refused_before_fitting(base):
    market = base[0]
    with pytest.raises(cm.InputError, match="facility fixed effects"):
        cm.fit("utility_competition", market, demand=cm.fit("logit", market, utility="distance"), **SUPPLY)
    demand = cm.fit("logit", market.period(), utility="distance", facility_effects=True)
    with pytest.raises(cm.InputError, match="one period"):
        cm.fit("utility_competition", market.period(), demand=demand, **SUPPLY)
    with pytest.raises(cm.InputError, match="unknown period '1999'"):
        cm.fit("utility_competition", market, demand=demand, decompose=[1999, 2008], **SUPPLY)


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    conformance_checks(
        UtilityCompetition(demand=NestedAkm(utility=UTILITY, nest="nonprofit"), **SUPPLY),
        lambda: small().tables | {"choice_set": OBSERVED},
    ),
    ids=str,
)
def test_conformance(check):
    check()


@pytest.mark.slow
def test_the_example_finds_business_stealing_rather_than_expansion(tmp_path):
    write(tmp_path)
    results = cm.run(tmp_path / "study.toml", out=tmp_path / "results")
    totals = results.tidy("scenarios").query("facility == ''").set_index("metric")["change"]
    assert results.status == 0
    assert totals["business_stealing"] > 2 * totals["market_expansion"] > 0
