import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.testing import simulate_market
from caremarket.testing.simulation import kilometres
from tests.helpers import sets


@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"radius_km": 30},
        {"nearest": 3},
        {"radius_km": 25, "nearest": 2},
        {"available": "(distance < 30) | (nonprofit == 1)"},
    ],
)
def test_choice_sets_against_brute_force(simulation, rules):
    km = kilometres(simulation.areas, simulation.facilities)
    reach = (km <= rules.get("radius_km", np.inf)) & (km.argsort().argsort() < rules.get("nearest", 99))
    if "available" in rules:
        reach = (km < 30) | (simulation.facilities["nonprofit"].to_numpy() == 1)
    pairs = {
        (simulation.areas["area"][i], simulation.facilities["facility"][j])
        for i, j in zip(*np.nonzero(reach), strict=True)
    }
    market = simulation.market(choice_set=cm.ChoiceSet(**rules))
    inside = [pair in pairs for pair in zip(simulation.patients["area"], simulation.patients["facility"], strict=True)]
    assert sets(market) == {pair for pair in pairs if pair[0] in set(simulation.patients["area"][inside])}
    assert (
        market.volumes.sum() == simulation.patients["count"][inside].sum() == 6000 - market.left_out["patients"].sum()
    )


def test_distance_rank_and_closest(simulation, market):
    km, choices = kilometres(simulation.areas, simulation.facilities), market.choices()
    assert choices.values("distance") == pytest.approx(km.ravel(), rel=1e-9)
    assert np.array_equal(choices.values("rank"), km.argsort().argsort().ravel() + 1)
    after = market.without(market.mask(["H01"]), rerank=True).choices()
    assert np.array_equal(after.values("closest"), (km[:, 1:] == km[:, 1:].min(axis=1, keepdims=True)).ravel())


@pytest.mark.parametrize("nearest", [None, 3])
def test_a_closure_keeps_the_others_ranks(simulation, nearest):
    market = simulation.market(choice_set=cm.ChoiceSet(nearest=nearest))
    ranks = kilometres(simulation.areas, simulation.facilities).argsort().argsort() + 1
    after = market.without(market.mask(["H01"])).without(market.mask(["H03"])).choices()
    assert np.array_equal(after.values("rank"), ranks[after.spread(after.area), after.facility])
    assert after.size == (ranks[:, [1, 3, 4, 5, 6, 7]] <= (nearest or 8)).sum()


def test_facilities_at_one_point_share_a_rank(simulation):
    market = cm.Market(
        simulation.patients,
        simulation.facilities.assign(lat=40.0, lon=-78.0),
        simulation.areas,
        choice_set=cm.ChoiceSet(nearest=2),
    )
    assert set(market.choices().values("rank")) == {1} and market.left_out.empty


def test_observed_sets(simulation):
    market = simulation.market(choice_set=cm.ChoiceSet(observed=True))
    assert sets(market) == set(zip(simulation.patients["area"], simulation.patients["facility"], strict=True))


def test_pairs_by_referrer_and_quarter():
    patients = pd.DataFrame({"facility": ["A", "B", "A"], "referrer": [1, 1, 2], "quarter": [1, 2, 2]})
    pairs = pd.DataFrame(
        {
            "facility": list("AABAB"),
            "referrer": list("11122"),
            "quarter": [1, 2, 2, 2, 2],
            "distance": [3.0, 3, 4, 5, 6],
        }
    )
    choices = cm.Market(patients, pairs=pairs, choice_set=cm.ChoiceSet(listed=True)).choices()
    assert list(np.diff(choices.offsets)) == [1, 2, 2]
    assert list(choices.values("distance")) == [3, 3, 4, 5, 6] and list(choices.chosen) == [1, 0, 1, 1, 0]
    with pytest.raises(cm.InputError, match="lacks the pair of facility 'B'"):
        cm.Market(patients, pairs=pairs).choices().values("distance")


def test_rows_collapse_over_what_the_model_does_not_use(simulation, market):
    assert market.choices(["distance"]).n_rows == 40
    assert market.choices(["age"]).n_rows == len(simulation.patients[["area", "age"]].drop_duplicates())


def test_periods_and_segments_are_markets_of_their_own():
    parts = {name: simulate_market(500, periods=2, seed=seed) for seed, name in enumerate(["hip", "knee"])}
    market = cm.Market(
        **{kind: pd.concat(p.tables[kind].assign(segment=n) for n, p in parts.items()) for kind in parts["hip"].tables}
    )
    assert market.segments["knee"].fingerprint() != market.segments["hip"].fingerprint()
    assert np.array_equal(market.segments["knee"].period(2001).volumes, parts["knee"].market().volumes[:8])
    with pytest.raises(cm.InputError, match="Take one"):
        market.choices()


def test_edits_return_a_new_market_and_views_are_typed(market):
    edited = market.with_adjusted("wait", add=1.0)
    assert edited.facility("H02").traits["wait"] == market.facility("H02").traits["wait"] + 1
    assert list(edited.changed_from(market)) == ["wait"]
    assert market.patient(0).area == "00001"
    with pytest.raises(AttributeError):
        market.volumes = None
    table = market.facilities
    table.loc[0, "wait"] = -99
    assert market.facility("H01").traits["wait"] != -99


def test_a_job_too_large_is_refused_at_once(simulation, monkeypatch):
    monkeypatch.setenv("CAREMARKET_MEMORY_GIB", "0.00001")
    with pytest.raises(cm.InputError, match=r"320 patient-facility pairs would need about .* radius_km"):
        simulation.market().choices()
