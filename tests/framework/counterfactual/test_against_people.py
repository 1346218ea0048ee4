"""The engine against simulated individuals, over random changes, rules, segments, periods and Demands."""

import functools
import itertools
import re

import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from tests.framework.counterfactual.reference import People, World, kilometres

RULES = [
    {},
    {"radius_km": 32},
    {"nearest": 4},
    {"observed": True},
    {"available": "in_network == 1"},
    {"available": "in_network == 1", "observed": True, "radius_km": 40},
    {"available": "in_network == 1", "nearest": 4},
]
UTILITY = "distance + quality + closest + distance:age"
DEMANDS = {
    "logit": ("logit", {}, "gumbel"),
    "mixed": ("logit", {"random": ["distance"], "draws": 64}, "gumbel"),
    "probit": ("probit_choice", {}, "normal"),
}
SITES = [f"H{j}" for j in range(7)]
COPIES = 1500


class Risk(cm.Quality):
    def variables(self):
        return frozenset({"age", "quality"})

    def risk(self, choices):
        return choices.values("0.1 + 0.05 * age - 0.03 * quality")


@functools.cache
def tables():
    """Two segments in two periods. The segment "b" lacks H0, which is all of its system."""
    random = np.random.default_rng(5)

    def places(count):
        return {"lat": 40 + 0.4 * random.random(count), "lon": -78 + 0.5 * random.random(count)}

    areas = pd.DataFrame({"area": [f"Z{k:02}" for k in range(14)], **places(14)}).assign(rural=np.arange(14) % 2)
    sites = pd.DataFrame({"facility": SITES, **places(7), "system": ["S0", "S1", "S1", "S2", "S3", "S4", "S4"]})
    sites["beds"] = [1.0, -1, 0.5, -0.2, 0.8, -0.6, 0.3]
    pairs = pd.DataFrame(itertools.product("AB", SITES), columns=["insurer", "facility"])
    pairs["in_network"] = 1 - ((pairs["insurer"] == "B") & pairs["facility"].isin(["H2", "H5"]))
    facilities, patients = [], []
    for segment, period in itertools.product("ab", (1, 2)):
        own = sites.iloc[int(segment == "b") :].assign(segment=segment, period=period)
        own["quality"] = random.normal(size=len(own))
        facilities.append(own)
        for home, age, insurer in itertools.product(areas.to_dict("records"), (0, 1), "AB"):
            km = np.array([kilometres(home, site) for site in own.to_dict("records")])
            taste = -0.14 - 0.03 * age + 0.07 * random.normal(size=(40, 1))
            utility = taste * km + 0.5 * own["quality"].to_numpy() + 0.3 * (km == km.min())
            chosen = own["facility"].to_numpy()[(utility + random.gumbel(size=utility.shape)).argmax(axis=1)]
            keys = {"area": home["area"], "age": age, "insurer": insurer, "segment": segment, "period": period}
            patients.append(pd.DataFrame({"facility": chosen, **keys}))
    return pd.concat(patients).value_counts().reset_index(), pd.concat(facilities), areas, pairs


@functools.cache
def fitted(rules, demand):
    market = cm.Market(*tables(), choice_set=cm.ChoiceSet(**RULES[rules]))
    estimator, options, _ = DEMANDS[demand]
    return market, cm.fit(estimator, market, utility=UTILITY, **options)


def world_of(market, rules, segment, period):
    patients, facilities, areas, pairs = tables()
    sample = market.segments[segment].period(period).patients
    kinds = sample.groupby(["area", "age", "insurer"], observed=True)["count"].sum().reset_index()
    kinds = kinds.astype({"area": str, "insurer": str}).merge(areas).to_dict("records")
    own = "segment == @segment and period == @period"
    used = set(patients.query(own)[["area", "facility"]].itertuples(index=False, name=None))
    in_network = pairs.set_index(["insurer", "facility"])["in_network"].to_dict()
    return World(kinds, facilities.query(own).to_dict("records"), in_network, RULES[rules], used)


def random_steps(random, rules):
    """Up to four steps, each as the reference takes it and as a Change."""
    free = list(random.permutation(SITES[1:]))  # a facility has one fate, so that every sequence is a valid one
    systems = [str(name) for name in random.permutation(["S0", "S1", "S2", "S3"])]

    def place():
        return round(40 + 0.4 * random.random(), 3), round(-78 + 0.5 * random.random(), 3)

    def step(kind):
        name, insurer = str(free.pop()), str(random.choice(["A", "B"]))
        theirs = f"insurer == '{insurer}'"
        if kind == "close":
            rerank = bool(random.random() < 0.3)
            return [((kind, name, rerank), cm.Close(name, rerank=rerank))]
        if kind == "open":
            (lat, lon), segment = place(), [None, "a"][random.integers(2)]
            new = cm.Facility("New", like=name, lat=lat, lon=lon, **({"segment": segment} if segment else {}))
            return [((kind, "New", name, lat, lon, segment), cm.Open(new))]
        if kind == "move":
            lat, lon = place()
            return [((kind, name, lat, lon), cm.Set({"lat": lat, "lon": lon}, only=name))]
        if kind == "network":
            joins = ("network", "H2", "B", 1), cm.Set({"in_network": 1}, only="H2", where="insurer == 'B'")
            return [((kind, name, insurer, 0), cm.Set({"in_network": 0}, only=name, where=theirs)), joins]
        if kind == "merge":
            return [((kind, systems[0], other), cm.Merge(systems[0], other)) for other in systems[1:3]]
        single = {
            "bar": ((name, insurer), cm.Close(name, where=theirs)),
            "detour": ((name, 12.0), cm.Shift({"distance": 12}, only=name)),
            "faster": ((0.7,), cm.Scale({"distance": 0.7})),
            "improve": ((0.8,), cm.Shift({"quality": {"expression": "0.8 * beds"}}, where="beds > 0")),
            "attract": ((name, 0.6), cm.Shift({"utility": 0.6}, only=name)),
            "grow": ((1.3,), cm.Scale({"count": 1.3}, where="age >= 1")),
            "age": ((insurer,), cm.Shift({"age": 1}, where=theirs)),
        }
        return [((kind, *single[kind][0]), single[kind][1])]

    kinds = ["close", "open", "move", "bar", "detour", "faster", "improve", "attract", "grow", "age", "merge"]
    kinds += ["network"] if "available" in RULES[rules] else []
    chances = np.array([3.0 if kind in ("close", "network") else 1.0 for kind in kinds])
    chosen = list(random.choice(kinds, random.integers(1, 5), replace=False, p=chances / chances.sum()))
    # Distances are edited as measured from wherever a facility ends up, so those steps come after any that place one.
    chosen.sort(key=lambda kind: kind in ("detour", "faster"))
    return list(zip(*(one for kind in chosen for one in step(str(kind))), strict=True))


def assert_total(found, each, what):
    """`each` has every simulated person's part of a total; those of one kind are independent draws."""
    error = np.sqrt((each.var(axis=1) * each.shape[1]).sum())
    assert found == pytest.approx(each.sum(), abs=4.5 * error + 0.004 * np.abs(each).sum() + 0.02), what


def check_volumes(table, groups, world, before, after):
    for j, site in enumerate(world.sites):
        each = after["weight"] * (after["choice"] == j) - before["weight"] * (before["choice"] == j)
        assert_total(table["change"].get(("volume", site["facility"]), 0.0), each, site["facility"])
    stranded = after["weight"] * (after["choice"] < 0) - before["weight"] * (before["choice"] < 0)
    assert_total(table["change"]["stranded", ""], stranded, "stranded")
    treated = after["weight"] * (after["choice"] >= 0)
    assert_total(table["value"]["mean_distance", ""] * treated.sum(), treated * after["km"], "mean_distance")
    rural = np.array([[kind["rural"] == 1] for kind in world.kinds])
    far = treated * rural * (after["km"] > 15)
    assert_total(groups["value"]["beyond(15)", "rural", "1"] * (treated * rural).sum(), far, "beyond, by group")


def check_welfare(table, before, after):
    both = (before["choice"] >= 0) & (after["choice"] >= 0)
    gain = np.subtract(after["utility"], before["utility"], out=np.zeros(both.shape), where=both)
    assert_total(table["change"]["surplus", ""], after["weight"] * gain, "surplus")
    deaths = [side["weight"] * (side["choice"] >= 0) * side["risk"] for side in (before, after)]
    assert_total(table["change"]["adverse_outcomes(risk)", ""], deaths[1] - deaths[0], "adverse_outcomes")
    moved = after["weight"] * both * (after["risk"] - before["risk"])
    assert_total(table["change"]["reallocation_outcomes(risk)", ""], moved, "reallocation_outcomes")


def check_concentration(table, world, after):
    rows = [
        (kind["area"], site["system"], after["weight"][k] @ (after["choice"][k] == j))
        for k, kind in enumerate(world.kinds)
        for j, site in enumerate(world.sites)
    ]
    patients = pd.DataFrame(rows).groupby([0, 1])[2].sum().unstack()
    treated = patients.sum(axis=1)
    expected = 1e4 * ((patients**2).sum(axis=1) / treated).sum() / treated.sum()
    assert table["value"]["hhi", ""] == pytest.approx(expected, rel=0.015)


def check_diversions(diversions, world, before, after):
    for j, site in enumerate(world.sites):
        patients = before["weight"] * (before["choice"] == j)
        if site["state"] == "open" or patients.sum() < 20:
            continue
        for h, target in [*enumerate(other["facility"] for other in world.sites), (-1, "stranded")]:
            expected = (patients * (after["choice"] == h)).sum() / patients.sum()
            found = diversions.get((site["facility"], target), 0.0)
            assert found == pytest.approx(expected, abs=2.5 / np.sqrt((patients > 0).sum())), (
                site["facility"],
                target,
            )


def check_scenario(seed, rules, demand):
    random = np.random.default_rng([seed, rules])
    steps, changes = random_steps(random, rules)
    period = int(random.integers(1, 3))
    market, fit = fitted(rules, demand)
    risks = {name: cm.Fit(converged=True, quality=Risk(), segment=name) for name in market.segments}
    using = {"demand": fit, "risk": cm.Fit(converged=True, segments=risks)}
    effect = cm.simulate(market, changes, using, period=period, metrics=["beyond(15)"], by=["rural"], draws=0)
    about_the_market = "no option|no facility|service area"  # any other warning is of a failure or a broken law
    assert not [m for m in effect.messages if m.kind != "note" and not re.search(about_the_market, m.text)]
    for segment in market.segments:
        estimates = fit.for_segment(segment).estimates
        coefficients = dict(
            zip(estimates["term"].where(estimates["block"] == "utility", "sd"), estimates["estimate"], strict=True)
        )
        start = world_of(market, rules, segment, period)
        end = start.after(steps, segment)
        people = People(len(start.kinds), COPIES, DEMANDS[demand][2], coefficients, seed)
        before, after = people.choose(start), people.choose(end)

        def rows(table, keys, segment=segment):
            return effect.tidy(table).query("segment == @segment").set_index(keys).sort_index()

        table = rows("scenarios", ["metric", "facility"])
        check_volumes(table, rows("groups", ["metric", "by", "group"]), end, before, after)
        check_welfare(table, before, after)
        check_concentration(table, end, after)
        diversions = rows("diversions", ["level", "source", "target"])["estimate"].get("facility", {})
        check_diversions(diversions, end, before, after)


@pytest.mark.parametrize("rules", range(len(RULES)))
def test_a_logit_under_random_changes(rules):
    for seed in range(4):
        check_scenario(seed, rules, "logit")


@pytest.mark.parametrize("demand", ["mixed", "probit"])
def test_other_demands_under_random_changes(demand):
    for seed in range(3):
        check_scenario(seed, 5, demand)


@pytest.mark.slow
@pytest.mark.parametrize("demand", DEMANDS)
@pytest.mark.parametrize("rules", range(len(RULES)))
def test_many_more_scenarios(rules, demand):
    for seed in range(10, 17):
        check_scenario(seed, rules, demand)
