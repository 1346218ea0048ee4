"""Demands, Responses, metrics, groups, segments and sweeps, drawn at random from the registry, against definitions."""

import functools

import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.registry import registry
from tests import catalogue
from tests.framework.counterfactual import definitions

METRICS = [name for name, entry in registry().entries("metrics").items() if entry.origin == "caremarket"]
DEMANDS = catalogue.built_in("Demand")
RESPONSES = (None, "capacity", "bargaining")
QUICK = [("logit", "capacity"), ("logit", "bargaining"), ("nested_akm", None), ("cells", None)]
OPTIONS = {"cells": {"correct_bias": False, "min_size": 60}}


class RiskOfTravel(cm.Quality):
    def variables(self):
        return frozenset({"centre", "distance"})

    def risk(self, choices):
        return choices.values("0.1 + 0.02 * centre + 0.001 * distance")


@functools.cache
def market():
    """Two segments that differ in size and in where their patients live. Every third facility is nearly full."""
    tables = catalogue.tables()
    areas = tables["areas"].assign(north=lambda rows: (rows["lat"] > rows["lat"].median()).astype(int))
    patients = tables["patients"]
    lives_north = patients["area"].isin(areas["area"][areas["north"] == 1])
    is_first = np.random.default_rng(0).random(len(patients)) < np.where(lives_north, 0.55, 0.3)
    patients = patients.assign(segment=np.where(is_first, "eyes", "knees"))

    facilities = pd.concat([tables["facilities"].assign(segment=name) for name in ("eyes", "knees")])
    number = pd.factorize(facilities["facility"], sort=True)[0]
    facilities = facilities.assign(system=[f"S{k % 8}" for k in number], town=(number % 8 < 3).astype(int))
    counts = patients.assign(count=patients.get("count", 1)).groupby(["segment", "period", "facility"])["count"].sum()
    observed = counts.reindex(pd.MultiIndex.from_frame(facilities[["segment", "period", "facility"]])).to_numpy()
    facilities["places"] = np.where(number % 3 == 0, 1.03, 40.0) * np.nan_to_num(observed, nan=1.0)
    return cm.Market(patients, facilities, areas)


@functools.cache
def fitted(name, response=None):
    if response is not None:
        options = {"capacity": "places"} if response == "capacity" else {"margin": definitions.MARGIN}
        return cm.fit(response, market(), demand=fitted(name), **options)
    return cm.fit(catalogue.estimator(name, fitted, **OPTIONS.get(name, {})), market())


@functools.cache
def segments(name, has_limits):
    found = {}
    for segment, part in market().segments.items():
        last = part.period()
        limits = last.facilities["places"].to_numpy() if has_limits else None
        found[segment] = definitions.Segment(fitted(name).for_segment(segment).demand, last, limits)
    return found


def scenario(random, kind):
    """The arguments of a Case, and the changes. It closes, merges, or does both while a facility improves."""
    last = market().segments["eyes"].period()
    large = last.facility_ids[np.argsort(-last.volumes)[:8]]
    closed, improved = map(str, random.choice(large, 2, replace=False))
    parties = tuple(map(str, random.choice(sorted(set(last.systems[last.is_open])), 2, replace=False)))
    everything = [cm.Close(closed), cm.Merge(*parties), cm.Shift({"utility": 0.5}, only=improved)]
    return [
        ({"closed": (closed,)}, everything[:1]),
        ({"parties": parties}, everything[1:2]),
        ({"closed": (closed,), "parties": parties, "attraction": (improved,)}, everything),
    ][kind]


def reported(effect, segment):
    """The baseline and the value of each metric and place, in a segment or else in the total."""
    names = ("scenarios", "groups", "diversions") if segment else ("totals", "total_groups", "total_diversions")
    whole, groups, diversions = (effect.tidy(name).query(f"segment == {segment!r}") for name in names)
    found = {(row.metric, row.facility): (row.baseline, row.value) for row in whole.itertuples()}
    found |= {(row.metric, (row.by, row.group)): (row.baseline, row.value) for row in groups.itertuples()}
    from_facilities = diversions[diversions["level"] == "facility"].itertuples()
    return found | {("diversion", (row.source, row.target)): (None, row.estimate) for row in from_facilities}


def compare(found, key, sides):
    if key[0] == "monopolist_test":
        key = next(other for other in found if other[0].startswith(key[0]) and other[1] == key[1])
    for number, side in zip(found[key], sides, strict=True):
        if side is not None and np.all(np.asarray(side).ravel()[1:] > 1e-6):
            expected = side[0] / side[1] if np.ndim(side) else side
            assert number == pytest.approx(expected, rel=2e-4, abs=2e-5), key


def check(name, response, seed):
    """Returns the metrics that it has compared."""
    random = np.random.default_rng([seed, DEMANDS.index(name)])
    arguments, changes = scenario(random, seed % 3)
    risks = {segment: cm.Fit(converged=True, quality=RiskOfTravel(), segment=segment) for segment in market().segments}
    using = {"model": fitted(name, response), "risk": cm.Fit(converged=True, segments=risks)}
    asked = list(definitions.REQUESTS.values())
    effect = cm.simulate(market(), changes, using, metrics=asked, by=["centre", "north"], draws=0)
    assert not [m for m in effect.messages if "failed" in m.kind + m.text or "add up" in m.text]
    cases = {key: definitions.Case(s, **arguments) for key, s in segments(name, response == "capacity").items()}

    compared = set()
    for metric in METRICS:
        if metric == "monopolist_test" and response == "bargaining":
            continue  # it then takes that model's prices, which are checked below
        sums = {}
        for segment, case in cases.items():
            found = reported(effect, segment)
            for label, place, *sides in getattr(definitions, metric)(case):
                compare(found, (label, place), sides)
                sums.setdefault((label, place), []).append(sides)
                compared.add(metric)
        total = reported(effect, "")
        for key, parts in sums.items():
            if metric in definitions.WITHOUT_A_TOTAL:
                assert key not in total
            elif len(parts) == len(cases):
                compare(
                    total, key, [None if side[0] is None else np.sum(side, axis=0) for side in zip(*parts, strict=True)]
                )
    if response == "bargaining" and "parties" in arguments:
        expected = definitions.parties_price_percent(list(cases.values()))
        assert reported(effect, "")["parties_price_percent", ""][1] == pytest.approx(expected, rel=1e-3, abs=1e-3)
    return compared


def check_sweep(name, response):
    parts = segments(name, response == "capacity").values()
    last = market().segments["eyes"].period()
    closures = list(last.facility_ids[np.argsort(-last.volumes)[1:4]])
    sweep = {"over": "close", "values": closures, "rank": "surplus"}
    table = cm.simulate(market(), [], fitted(name, response), sweep=sweep, draws=0).tidy("total_sweep")
    losses = [sum(next(definitions.surplus(definitions.Case(s, (one,))))[3] for s in parts) for one in closures]
    assert table["change"].to_numpy() == pytest.approx(losses, rel=2e-4)


def test_every_metric_has_a_reference_that_is_used():
    assert set().union(*(check("logit", None, seed) for seed in range(3))) == set(METRICS)


@pytest.mark.parametrize(("name", "response"), QUICK)
def test_a_sample_of_combinations(name, response):
    check(name, response, seed=2)
    check_sweep(name, response)


@pytest.mark.slow
@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("name", DEMANDS)
def test_every_demand_alone_and_under_each_response(name, response):
    if response == "capacity" and "utility" not in fitted(name).profile.features:
        with pytest.raises(cm.InputError, match="lacks"):
            fitted(name, response)
        return
    for seed in range(3, 6):
        check(name, response, seed)
    check_sweep(name, response)
