"""Caveats, the laws that every run checks, totals over segments, and the ranking of sweeps."""

import functools
import itertools
import re

import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.compare.comparison import Comparison
from caremarket.report.from_python import results_of
from caremarket.report.notebook import _briefs
from caremarket.testing import simulate_market

IDS = [f"H0{k}" for k in range(1, 7)]


@functools.cache
def region():
    return simulate_market(patients=6000, facilities=6)


@functools.cache
def fitted(segments=0, radius=None, copies=False):
    """With `copies`, the segments have the very same patients."""
    patients = region().patients
    if copies:
        patients = pd.concat([patients.assign(segment=f"line {k}") for k in range(segments)])
    elif segments:
        patients = patients.assign(segment=[f"line {k % 7 % segments}" for k in range(len(patients))])
    facilities = region().facilities.assign(system=list("AABCDE"))
    market = cm.Market(patients, facilities, region().areas, choice_set=cm.ChoiceSet(radius_km=radius))
    return market, cm.fit("logit", market, utility="distance", facility_effects=True)


def row(effect, metric, facility="", table="scenarios"):
    rows = effect.tidy(table)
    return rows[(rows["metric"] == metric) & (rows["facility"] == facility)].iloc[0]


def under(demand, changes, **options):
    return cm.simulate(fitted()[0], changes, cm.Fit(converged=True, demand=demand), **options)


def test_the_total_of_equal_segments_has_the_error_of_independent_ones():
    market, fit = fitted(4, copies=True)
    effect = cm.simulate(market, cm.Close("H01"), fit)
    one, total = row(effect, "surplus"), row(effect, "surplus", table="totals")
    assert total["change"] == pytest.approx(4 * one["change"])
    assert (total["upper"] - total["lower"]) / (one["upper"] - one["lower"]) == pytest.approx(2, abs=0.4)
    assert list(effect.tidy("totals")) == list(effect.tidy())


def test_a_total_names_the_segment_that_it_lacks():
    market, fit = fitted(3)
    partial = cm.Fit(converged=True, segments={name: fit.for_segment(name) for name in ("line 0", "line 1")})
    effect = cm.simulate(market, cm.Close("H01"), partial, draws=0)
    assert "leaves out line 2" in row(effect, "displaced", table="totals")["caveat"]


def test_the_one_brief_is_of_the_total_and_of_the_case_that_it_names():
    market, fit = fitted(5)
    effect = cm.simulate(market, [], fit, sweep={"over": "close", "values": IDS, "rank": "surplus"}, draws=0)
    (brief,) = _briefs(effect)
    closed, count = re.search(r"With .*?(\d+): ([\d,]+) patients are displaced", " ".join(brief.answer)).groups()
    assert int(count.replace(",", "")) == fitted()[0].volumes[int(closed) - 1]
    assert effect.tidy("total_sweep").set_index("rank")["case"][1] == f"H0{int(closed)}"


@pytest.mark.parametrize("segments", [0, 2])
@pytest.mark.parametrize(
    ("over", "values", "rank"),
    [("close", [*IDS[:3], IDS[3:5]], "surplus"), ("merge", list(itertools.combinations("ABC", 2)), "wtp_percent")],
)
def test_each_case_of_a_sweep_is_that_scenario_run_alone(segments, over, values, rank):
    market, fit = fitted(segments)
    effect = cm.simulate(market, [], fit, sweep={"over": over, "values": values, "rank": rank}, draws=20)
    cases = effect.tidy("total_sweep" if segments else "sweep")
    for value, (_, case) in zip(values, cases.iterrows(), strict=True):
        change = cm.Close(value) if over == "close" else cm.Merge(value)
        alone = row(cm.simulate(market, change, fit, draws=20), rank, table="totals" if segments else "scenarios")
        numbers = ["change", "lower", "upper"]
        assert case[numbers].to_numpy(float) == pytest.approx(alone[numbers].to_numpy(float))


def test_a_closure_that_strands_patients_is_a_bound_and_ranks_behind():
    market, fit = fitted(radius=15)
    alone = {name: cm.simulate(market, cm.Close(name), fit, draws=0) for name in IDS}
    stranded = pd.Series({name: row(effect, "stranded")["value"] for name, effect in alone.items()})
    assert stranded.max() > 0
    for best, first in (("highest", stranded.idxmin()), ("lowest", stranded.idxmax())):
        sweep = {"over": "close", "values": IDS, "rank": "surplus", "best": best}
        cases = cm.simulate(market, [], fit, sweep=sweep, draws=0).tidy("sweep").set_index("case")
        assert stranded[cases["rank"].idxmin()] == stranded[first]
        assert list(cases["bound"] == "at most") == list(stranded > 0)

    worst = alone[stranded.idxmax()]
    assert "left with no facility" in row(alone["H02"], "displaced_distance")["caveat"]
    said = " ".join(_briefs(worst)[0].answer)
    areas = worst.tidy("areas").query("metric == 'stranded' and value > 0")
    assert "largest total loss" not in said and areas["area"][areas["value"].idxmax()] in said


def test_only_the_parties_diversions_are_in_a_mergers_brief():
    market, fit = fitted()
    (brief,) = _briefs(cm.simulate(market, [cm.Merge("B", "C"), cm.Close("H01")], fit, draws=0))
    assert set(re.findall(r"ithout (\w), \S+ of its patients would go to (\w)", " ".join(brief.answer))) == {
        ("B", "C"),
        ("C", "B"),
    }


def test_groups_of_patients_have_their_own_risks_and_weights():
    class ByAge(cm.Quality):
        def variables(self):
            return frozenset({"age"})

        def risk(self, choices):
            return choices.values("0.01 + 0.2 * (age > 0)")

    market, fit = fitted()
    using = {"choice": fit, "risk": cm.Fit(converged=True, quality=ByAge())}
    asked = {"by": "age > 0", "metrics": "weighted_wtp(1 + 3 * (age > 0))", "draws": 0}
    groups = (
        cm.simulate(market, cm.Merge("A", "B"), using, **asked).tidy("groups").groupby("metric")["baseline"].agg(list)
    )
    counts = region().patients.groupby(region().patients["age"] > 0)["count"].sum().to_numpy()
    assert groups["adverse_outcomes(risk)"] == pytest.approx(counts * [0.01, 0.21])
    assert groups["weighted_wtp(1 + 3 * (age > 0))"] == pytest.approx(np.array(groups["wtp"]) * [1, 4])


class Leaky(cm.WrappedDemand):
    def predict(self, choices, shift):
        found = super().predict(choices, shift)
        return cm.Prediction(0.9 * found.probability, 0.9 * found.surplus)


class Inflated(cm.WrappedDemand):
    def predict(self, choices, shift):
        found = super().predict(choices, shift)
        return cm.Prediction(found.probability, 2 * found.surplus)


class Pretender(cm.WrappedDemand):
    def predict(self, choices, shift):
        return super().predict(choices, shift + (np.arange(len(shift)) == 1))

    def logit_utilities(self, choices, shift):
        return self.inner.logit_utilities(choices, shift)


class OffCentre(cm.WrappedDemand):
    lift: float = 0.0

    def inner_shift(self, choices, shift):
        return shift + self.lift * (np.arange(len(shift)) == 0)

    def draw(self, index):
        return self.replace(lift=1 + index / 1000)


def test_a_demand_that_breaks_a_law_gets_a_warning_on_its_numbers():
    logit = fitted()[1].demand
    assert "less than 1" in row(under(Leaky.around(logit), cm.Close("H01"), draws=0), "volume")["caveat"]
    inflated = under(Inflated.around(logit), cm.Merge("A", "B"), draws=0)
    assert "does not rise" in row(inflated, "wtp")["caveat"] and not row(inflated, "volume")["caveat"]
    assert not under(logit, cm.Close("H01"), draws=0).tidy()["caveat"].any()


def test_a_false_claim_to_be_a_logit_is_not_believed():
    demand = Pretender.around(fitted()[1].demand)
    effect = under(demand, cm.Merge("A", "B"), draws=0)
    assert any("does not predict as that logit" in message.text for message in effect.messages)
    choices = demand.choices(fitted()[0])
    without = demand.predict(choices, np.array([-np.inf] * 3 + [0.0] * 3)).surplus
    assert row(effect, "wtp")["value"] == pytest.approx(
        choices.weight @ (demand.predict(choices, np.zeros(6)).surplus - without)
    )
    assert demand.volumes(choices, np.zeros(6)) == pytest.approx([row(effect, "volume", name)["value"] for name in IDS])


def test_draws_that_miss_their_estimate_are_said_to():
    displaced = row(under(OffCentre.around(fitted()[1].demand), cm.Close("H01")), "displaced")
    assert displaced["lower"] == displaced["change"] < displaced["upper"] and "not centred" in displaced["caveat"]


def test_asking_for_more_draws_than_there_are_says_so():
    market, fit = fitted()
    assert "only 200 parameter draws" in cm.simulate(market, cm.Close("H01"), fit, draws=500).summary()


def test_a_plugins_impossible_number_and_loose_total_are_called_so(fresh_registry):
    def measure(contrast):
        yield cm.Measure.total("fraction", 0.5, 1.5)
        yield cm.Measure.by_facility("visits", contrast, contrast.before.volumes, contrast.after.volumes)
        yield cm.Measure.total("visits", 1, 1)

    quantities = cm.Quantity("fraction", "Fraction", "share"), cm.Quantity("visits", "Visits", pooled="sum")
    cm.register(cm.Metric("faulty", measure, quantities=quantities))
    market, fit = fitted()
    effect = cm.simulate(market, cm.Close("H01"), fit, draws=0)
    assert "impossible" in row(effect, "fraction")["caveat"] and "do not add up" in row(effect, "visits")["caveat"]


@functools.cache
def uneven():
    """The second segment lacks H03 and H04. Every hospital is nearly full."""
    patients = region().patients.assign(segment=np.where(np.arange(len(region().patients)) % 3, "a", "b"))
    patients.loc[patients["facility"].isin(["H03", "H04"]), "segment"] = "a"
    facilities = region().facilities.assign(
        system=list("AABCDE"), places=fitted()[0].volumes * [1.02, 9, 1.1, 1.1, 1.02, 1.02]
    )
    listed = [facilities.assign(segment="a"), facilities.query("facility not in ['H03', 'H04']").assign(segment="b")]
    market = cm.Market(patients, pd.concat(listed), region().areas)
    return market, cm.fit("logit", market, utility="distance", facility_effects=True)


def test_willingness_to_pay_counts_the_segments_that_only_share_the_beds():
    market, demand = uneven()
    beds = cm.fit("capacity", market, demand=demand, capacity="places", shared=True)
    wtp = row(cm.simulate(market, cm.Merge("B", "C"), beds, draws=0), "wtp", table="totals")

    def loss(*closed):
        return -row(cm.simulate(market, cm.Close(closed), beds, draws=0), "surplus", table="totals")["change"]

    assert (wtp["baseline"], wtp["value"]) == pytest.approx((loss("H03") + loss("H04"), loss("H03", "H04")), rel=1e-5)


def test_a_prices_range_is_over_all_segments_though_one_lacks_a_party():
    market, demand = uneven()

    def rise(**options):
        prices = cm.fit("bargaining", market, demand=demand, **options)
        return row(cm.simulate(market, cm.Merge("A", "B"), prices, draws=0), "parties_price_percent", table="totals")

    grid = itertools.product((0.3, 0.4, 0.5), (0.25, 0.5, 0.75))
    rises = [rise(margin=margin, bargaining_weight=weight)["change"] for margin, weight in grid]
    (stated,) = re.findall(r"prices change by (\S+)% to (\S+)% over all", rise(margin=0.4)["caveat"])
    assert list(map(float, stated)) == pytest.approx([min(rises), max(rises)], rel=0.05, abs=0.05)


def test_a_sweep_by_willingness_to_pay_puts_the_least_harm_first():
    market, fit = fitted()
    sweep = {"over": "merge", "values": list(itertools.combinations("ABC", 2)), "rank": "wtp"}
    assert (
        cm.simulate(market, [], fit, sweep=sweep, draws=0)
        .tidy("sweep")
        .sort_values("rank")["change"]
        .is_monotonic_increasing
    )


def test_masking_covers_totals_and_what_is_shared_between_segments(tmp_path):
    patients = region().patients.assign(segment="a")
    others = patients[patients["facility"] != "H03"].assign(segment="b")
    few = patients[patients["facility"] == "H03"].head(1).assign(segment="b", count=7)
    market = cm.Market(pd.concat([patients, others, few]), region().facilities.assign(places=1e4), region().areas)
    demand = cm.fit("logit", market, utility="distance", facility_effects=True)
    beds = cm.fit("capacity", market, demand=demand, capacity="places", shared=True)
    effects = {"s": cm.simulate(market, cm.Close("H01"), beds, draws=0)}
    tables = results_of(market, {"capacity": beds}, effects, Comparison(), suppress_below=11).tables
    for name in ("scenarios", "totals"):
        own = tables[name].query("facility == 'H03' and metric == 'occupancy'")
        assert len(own) and own[["baseline", "value"]].isna().all(axis=None)
    volumes = tables["totals"].query("metric == 'volume'").set_index("facility")["baseline"]
    assert np.isnan(volumes["H03"]) and volumes.notna().sum() == 5


def test_growth_is_no_leverage_and_the_displaced_grow_with_the_stranded():
    market, fit = fitted(radius=20)
    changes = [cm.Merge("A", "C"), cm.Close("H04")]
    today, later = (cm.simulate(market, [*changes, cm.Scale({"count": k})], fit, draws=0) for k in (1, 2))
    assert row(later, "wtp_percent")["change"] == pytest.approx(row(today, "wtp_percent")["change"])
    assert row(later, "displaced")["value"] == pytest.approx(2 * row(today, "displaced")["value"])
    assert row(later, "displaced_untreated")["value"] == pytest.approx(row(later, "stranded")["value"])
    assert row(later, "stranded")["value"] > 0


def test_capped_willingness_to_pay_is_no_bound_where_one_party_has_captives():
    market, fit = fitted(radius=15)
    wtp = row(cm.simulate(market, cm.Merge("A", "B"), fit, draws=0), "wtp_percent")
    assert "capped" in wtp["caveat"] and not wtp["bound"]


def test_a_mean_wait_says_that_it_leaves_out_the_queues():
    facilities = region().facilities.assign(places=1.05 * fitted()[0].volumes)
    market = cm.Market(region().patients, facilities, region().areas)
    market = market.with_facilities(wait=20 - 2 * np.log(market.volumes))
    demand = cm.fit("logit", market, utility="distance", mean_utility="wait")
    beds = cm.fit("capacity", market, demand=demand, capacity="places", wait="wait")
    effect = cm.simulate(market, cm.Scale({"places": 0.9}, only="H01"), beds, metrics="mean(wait)", draws=0)
    assert "leaves out how facilities respond" in row(effect, "mean(wait)")["caveat"]
