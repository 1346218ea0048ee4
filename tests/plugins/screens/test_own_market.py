"""Each merger is judged by its own effect in its own market."""

import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.study.masking import Mask
from tests.small_state import total


def market_of(counts, systems=None, names=None):
    """`counts` is areas × hospitals, or a dict of those by segment."""
    tables = []
    for segment, table in counts.items() if isinstance(counts, dict) else [(None, counts)]:
        area, facility = np.nonzero(table)
        labels = np.array(names or [f"Z{a}" for a in range(len(table))])
        rows = pd.DataFrame({"area": labels[area], "facility": [f"H{j}" for j in facility]})
        rows["count"] = np.array(table, dtype=float)[area, facility]
        tables.append(rows.assign(segment=segment) if segment else rows)
    ids = [f"H{j}" for j in range(np.shape(table)[1])]
    return cm.Market(pd.concat(tables), pd.DataFrame({"facility": ids, "system": list(systems or ids), "town": 1}))


def answer(market, changes, *metrics):
    demand = cm.fit("cells", market, layers=[["area"]], min_size=1)
    return cm.simulate(market, changes, demand, draws=0, metrics=metrics)


def hhi(*volumes):
    return sum((100 * volume / sum(volumes)) ** 2 for volume in volumes)


@pytest.mark.parametrize(
    ("changes", "presumed"),
    [
        ([cm.Merge("H4", "H5"), cm.Close("H1")], 0),
        ([cm.Merge("H2", "H3"), cm.Merge("H4", "H5")], 0),
        ([cm.Merge("H2", "H3", "H4")], 1),
        ([cm.Merge("H4", "H5"), cm.Merge("H1", "H2")], 1),
        ([cm.Merge("H1", "H2"), cm.Close("H2")], 1),
    ],
)
def test_harm_is_presumed_from_each_mergers_own_rise(changes, presumed):
    effect = answer(market_of([[4000, 3600, 600, 600, 600, 600]]), changes, "market_hhi(town == 1)")
    assert total(effect, "presumed_harm(town == 1)") == presumed


def test_the_hhi_gives_the_mergers_own_rise_beside_the_scenarios():
    market = market_of([[4000, 3600, 600, 600, 600, 600]])
    effect = answer(market, [cm.Merge("H4", "H5"), cm.Close("H1")], "market_hhi(town == 1)")
    assert "changes it by +72 points" in total(effect, "market_hhi(town == 1)", "caveat")


def test_a_rise_of_exactly_100_is_not_over_the_threshold():
    effect = answer(market_of([[850, 100, 50]]), cm.Merge("H1", "H2"), "market_hhi(town == 1)")
    assert total(effect, "presumed_harm(town == 1)") == 0


def test_growth_moves_only_the_market_of_those_who_grow():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([list("ab"), ["H0", "H1", "H2"], [0, 1]], names=["area", "facility", "old"])
    flows = rows.to_frame(index=False).assign(count=rng.integers(10, 300, len(rows)))
    growth = cm.Scale({"count": 4}, where="(old == 1) & (area == 'a')")
    effect = answer(cm.Market(flows), growth, "market_hhi(old == 0)", "market_hhi(old == 1)")
    assert total(effect, "market_hhi(old == 0)", "change") == pytest.approx(0, abs=1e-8)
    old = flows.query("old == 1")
    grown = (old["count"] * np.where(old["area"] == "a", 4, 1)).groupby(old["facility"]).sum()
    assert total(effect, "market_hhi(old == 1)") == pytest.approx(hhi(*grown))


def test_service_areas_that_do_not_overlap_are_not_pooled():
    effect = answer(market_of([[900, 100, 1, 0], [5, 0, 800, 200]]), cm.Merge("H0", "H2"))
    assert total(effect, "service_area_hhi(75)", "baseline") == pytest.approx(hhi(5, 800, 200))
    assert total(effect, "service_area_hhi(75)") == pytest.approx(hhi(805, 200))
    assert "not pooled" in total(effect, "service_area_hhi(75)", "caveat")


def two_regions(border_areas, rival):
    """H0 and H1 each have 100 areas to themselves, and share those on the border with H2."""
    return market_of([[10, 0, 0]] * 100 + [[0, 10, 0]] * 100 + [[10, 10, rival]] * border_areas)


def test_one_shared_area_does_not_pool_two_regions():
    effect = answer(two_regions(1, 500), cm.Merge("H0", "H1"))
    assert total(effect, "service_area_hhi(75)", "baseline") == pytest.approx(hhi(1010, 10, 500))


def test_a_slight_overlap_that_inflates_a_large_rise_carries_a_warning():
    effect = answer(two_regions(5, 0), cm.Merge("H0", "H1"))
    assert total(effect, "service_area_hhi(75)", "change") == pytest.approx(5000)
    assert f"at most {10_000 - hhi(1050, 50):,.0f} points" in total(effect, "service_area_hhi(75)", "caveat")


def test_a_rise_that_comes_only_from_pooling_carries_a_warning():
    effect = answer(two_regions(15, 400), cm.Merge("H0", "H1"))
    assert total(effect, "service_area_hhi(75)", "baseline") == pytest.approx(hhi(1150, 1150, 6000))
    assert any("overlap little" in message.text and message.kind != "note" for message in effect.messages)


@pytest.mark.parametrize("names", [list("abcd"), list("dcba")])
def test_areas_that_tie_enter_a_service_area_together(names):
    counts = [[35, 35, 10], [6, 6, 500], [6, 6, 20], [3, 3, 50]]
    effect = answer(market_of(counts, names=names), cm.Merge("H0", "H1"))
    assert total(effect, "service_area_size(75)") == 3
    assert total(effect, "service_area_hhi(75)") == pytest.approx(hhi(94, 530))


@pytest.mark.parametrize(("buyer", "after"), [("Buyer", (400, 60, 100)), ("C", (60, 500))])
def test_a_remedy_is_measured_in_the_mergers_own_market(buyer, after):
    market = market_of([[400, 10, 50, 100], [10, 40, 60, 50], [5, 5, 5, 900]], "AABC")
    effect = answer(market, [cm.Merge("A", "B"), cm.Set({"system": buyer}, only="H0")])
    assert total(effect, "service_area_hhi(75)", "baseline") == pytest.approx(hhi(410, 50, 100))
    assert total(effect, "service_area_hhi(75)") == pytest.approx(hhi(*after))


def test_the_table_of_shares():
    effect = answer(market_of([[10, 20, 30, 40], [0, 0, 0, 100]], "AABC"), cm.Merge("A", "B"), "market_hhi(town == 1)")
    table = effect.tidy("shares").set_index(["market", "system"])
    assert table["baseline"]["town == 1"].dropna().to_dict() == pytest.approx({"A": 0.15, "B": 0.15, "C": 0.7})
    assert table["value"]["75% service area"].dropna().to_dict() == pytest.approx({"A + B": 0.6, "C": 0.4})


def test_two_requests_for_pricing_pressure_have_two_names():
    effect = answer(market_of([[100, 300, 600]]), cm.Merge("H0", "H1"), "guppi(0.2)", "guppi(0.4)")
    mean = 0.25 * 300 / 900 + 0.75 * 100 / 700
    assert [total(effect, "guppi"), total(effect, "guppi(0.4)")] == pytest.approx([20 * mean, 40 * mean])


def test_pricing_pressure_over_segments_counts_those_without_a_partner():
    counts = {"hearts": [[100, 300, 500, 100]], "births": [[600, 0, 300, 100]], "eyes": [[0, 0, 50, 50]]}
    totals = answer(market_of(counts), cm.Merge("H0", "H1"), "guppi(0.4)", "market_hhi(town == 1)").tidy("totals")
    pressure = totals.query("metric == 'guppi'").set_index("facility")["value"]
    assert pressure["H0"] == pytest.approx(40 * 300 / 900 * 100 / 700)
    assert pressure[""] == pytest.approx(40 * (100 * 300 / 900 + 300 * 100 / 700) / 1000)
    assert not totals["metric"].str.contains("market_|presumed|service_area").any()


def test_a_saving_of_more_than_the_whole_cost_is_called_impossible():
    effect = answer(market_of([[450, 450, 100]]), cm.Merge("H0", "H1"), "guppi(0.5)")
    assert total(effect, "offsetting_saving") == pytest.approx(450)
    assert "impossible" in total(effect, "offsetting_saving", "caveat")


def test_a_monopoly_is_not_called_impossible():
    effect = answer(market_of([[1, 7, 3], [2, 9, 11]]), cm.Merge("H0", "H1", "H2"), "market_hhi(town == 1)")
    assert not any("impossible" in message.text for message in effect.messages)


@pytest.mark.parametrize(("lat", "is_over"), [(36.2, False), (36.8, True)])
def test_a_service_area_that_runs_over_the_edge_says_so(lat, is_over):
    hospitals = pd.DataFrame({"facility": list("ABC"), "lat": [36.5, 36.5, 35.5], "lon": [-83, -82, -82.5]})
    areas = pd.DataFrame({"area": list("ab"), "lat": [36.1, lat], "lon": -82.5})
    flows = areas[["area"]].merge(hospitals[["facility"]], how="cross").assign(count=100)
    effect = answer(cm.Market(flows, hospitals, areas), cm.Merge("A", "B"))
    assert any("1 lies beyond the outermost hospitals" in message.text for message in effect.messages) == is_over


def test_the_table_of_shares_gives_back_no_small_count():
    """B sends few from the service area, though none of the hospitals is small."""
    market = market_of([[900, 7, 50, 300], [0, 20, 500, 500]], "ABCD")
    shares = answer(market, cm.Merge("A", "B")).tidy("shares").query("market == '75% service area'")
    shared = Mask(market, 11).table("shares", shares.assign(scenario="merger")).set_index("system")
    assert set(shared.index[shared["masked"]]) == {"B", "C", "A + B"}
    assert shared.loc[shared["masked"], ["observed", "baseline", "value"]].isna().all(axis=None)
