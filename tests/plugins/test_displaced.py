"""Where each built-in Demand sends displaced patients, against simulated people who keep their taste shocks."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import caremarket as cm
from caremarket.choice import LogitDemand, logit
from tests import catalogue

AREAS, HOSPITALS, PEOPLE = 15, 7, 400
RANDOM = np.random.default_rng(11)
IDS = np.array([f"H{j}" for j in range(HOSPITALS)])
DISTANCE = RANDOM.uniform(2, 35, (AREAS, HOSPITALS))
RATING = RANDOM.normal(0, 0.5, HOSPITALS)
UTILITY = RATING - 0.08 * DISTANCE
CLOSED = np.where(IDS == "H0", -np.inf, 0.0)
SHOCKS = RANDOM.gumbel(size=(40_000, AREAS, HOSPITALS))


def market_at(utility, **columns):
    areas = [f"Z{a:02}" for a in range(AREAS)]
    pairs = pd.MultiIndex.from_product([areas, IDS], names=["area", "facility"]).to_frame(False)
    flows = pairs.assign(count=PEOPLE * softmax(utility, axis=1).ravel())
    hospitals = pd.DataFrame({"facility": IDS, "rating": RATING, **columns})
    return cm.Market(flows, hospitals, pairs=pairs.assign(distance=DISTANCE.ravel()))


def volumes(utility):
    return PEOPLE * softmax(utility, axis=1).sum(axis=0)


def assert_follows(effect, first, second):
    """`first` and `second` are each simulated person's choices, as people × areas. -1 is no admission."""
    displaced = first == 0
    area, went = np.nonzero(displaced)[1], second[displaced]
    admitted = went >= 0
    noise = 4 / np.sqrt(len(went))  # four standard errors, for a standard deviation of 1
    ratios = effect.tidy("diversions").query("level == 'facility' and source == 'H0'").set_index("target")["estimate"]
    shares = np.bincount(went[admitted], minlength=HOSPITALS) / len(went)
    assert ratios.reindex(IDS, fill_value=0).to_numpy() == pytest.approx(shares, abs=noise / 2)

    totals = effect.tidy().query("facility == ''").set_index("metric")
    untreated = totals.loc["displaced_untreated", "value"] / totals.loc["displaced", "value"]
    assert untreated == pytest.approx(1 - admitted.mean(), abs=noise / 2)
    further = (DISTANCE[area, went] - DISTANCE[area, 0])[admitted]
    assert totals.loc["displaced_distance", "change"] == pytest.approx(further.mean(), abs=noise * further.std())
    assert not any("approximate" in message.text or "net gains" in message.text for message in effect.messages)


def choose(utility, shocks=SHOCKS):
    return (utility + shocks).argmax(axis=2)


@pytest.mark.parametrize("growth", [1, 10])
def test_under_capacity(growth):
    places = volumes(UTILITY) * [1.5, 1.03, 1.03, 1.1, 2, 3, 3]
    market = market_at(UTILITY, places=places)
    demand = cm.fit("logit", market, utility="distance", facility_effects=True)
    fit = cm.fit("capacity", market, demand=demand, capacity="places")
    waits = np.zeros(HOSPITALS)
    for _ in range(2000):
        waits = np.maximum(waits + np.log(np.maximum(volumes(UTILITY + CLOSED - waits), 1e-9) / (growth * places)), 0)
    assert waits.any() == (growth == 1)
    effect = cm.simulate(market, [cm.Close("H0"), cm.Scale({"places": growth})], fit, draws=0)
    assert_follows(effect, choose(UTILITY), choose(UTILITY + CLOSED - waits))


def crowded(utility, crowding=-6.0):
    share = np.zeros(HOSPITALS)
    for _ in range(500):
        share += 0.3 * (softmax(utility + crowding * share, axis=1).mean(axis=0) - share)
    return utility + crowding * share


def congested():
    market = market_at(crowded(UTILITY))
    return market, cm.fit("congestion", market, utility="distance", mean_utility="rating + share")


def test_under_congestion():
    market, fit = congested()
    assert fit.params["share"] == pytest.approx(-6, rel=1e-4)
    effect = cm.simulate(market, cm.Close("H0"), fit, draws=0)
    assert_follows(effect, choose(crowded(UTILITY)), choose(crowded(UTILITY + CLOSED)))


def still_admitted(before, after, elasticity):
    """The choices of people who are admitted at first, in a nested logit with very many who are not.

    Given the best utility b of such a person, the value of no admission is below it by an exponential with the mean
    1 / γ. The shocks within the nest are Gumbel, tilted by exp(γ b), as admission selects on them.
    """
    random = np.random.default_rng(3)
    first = choose(before)
    best = (before + SHOCKS).max(axis=2)
    # Tilting changes only the distribution of the maximum: exp(S - b) goes from Exp(1) to Gamma(1 - γ).
    surplus = logsumexp(before, axis=1)
    top = surplus - np.log(random.gamma(1 - elasticity, size=best.shape))
    others = -np.log(np.exp(-top[..., None]) + np.exp(-(before + random.gumbel(size=SHOCKS.shape))))
    total = np.where(np.arange(HOSPITALS) == first[..., None], top[..., None], others)
    outside = top - random.exponential(1 / elasticity, best.shape)
    total = total + (after - before)
    return first, np.where(total.max(axis=2) > outside, total.argmax(axis=2), -1)


@pytest.mark.parametrize("inner", ["logit", "congestion"])
def test_when_admissions_vary(inner):
    if inner == "logit":
        market = market_at(UTILITY)
        demand = cm.fit("logit", market, utility="distance + rating")
        changes = [cm.Close("H0"), cm.Shift({"rating": 1.0}, only="H1")]
        before, after = UTILITY, UTILITY + CLOSED + (IDS == "H1")
    else:
        market, demand = congested()
        changes = [cm.Close("H0")]
        before, after = crowded(UTILITY), crowded(UTILITY + CLOSED)
    fit = cm.fit("utilisation", market, demand=demand, elasticity=0.4)
    assert_follows(cm.simulate(market, changes, fit, draws=0), *still_admitted(before, after, 0.4))


def test_in_a_probit():
    market = market_at(UTILITY)
    fit = cm.fit("probit_choice", market, utility="distance + rating")
    utility = fit.params["distance"] * DISTANCE + fit.params["rating"] * RATING
    shocks = np.random.default_rng(5).normal(size=SHOCKS.shape)
    effect = cm.simulate(market, [cm.Close("H0"), cm.Shift({"rating": 1.5}, only="H1")], fit, draws=0)
    after = utility + CLOSED + 1.5 * fit.params["rating"] * (IDS == "H1")
    assert_follows(effect, choose(utility, shocks), choose(after, shocks))


def test_in_a_nested_logit():
    """With λ = 1/2, a nest's common shock is the log of a Lévy variable."""
    nest = np.array([0, 0, 1, 1, 1, 0, 1])
    inclusive = np.stack([logsumexp(2 * UTILITY[:, nest == k], axis=1) for k in (0, 1)], axis=1)
    market = market_at(2 * UTILITY - inclusive[:, nest] / 2, kind=nest)
    fit = cm.fit("logit", market, utility="distance + rating", nest="kind")
    assert fit.params["sigma"] == pytest.approx(0.5, abs=1e-4)
    common = -2 * np.log(np.abs(np.random.default_rng(5).normal(size=(*SHOCKS.shape[:2], 2))))
    shocks = (SHOCKS + common[..., nest]) / 2
    effect = cm.simulate(market, [cm.Close("H0"), cm.Shift({"rating": 1.0}, only="H2")], fit, draws=0)
    assert_follows(effect, choose(UTILITY, shocks), choose(UTILITY + CLOSED + (IDS == "H2"), shocks))


def test_in_a_mixed_logit():
    market = market_at(UTILITY)
    fit = cm.fit("logit", market, utility="distance + rating", random=["distance"], draws=256)
    tastes = fit.demand.tastes.replace(sd=np.array([0.1]))
    fit = fit.replace(demand=fit.demand.replace(tastes=tastes, coefficients=np.array([-0.08, 1.0])))
    shocks = SHOCKS + np.random.default_rng(5).normal(0, 0.1, (*SHOCKS.shape[:2], 1)) * DISTANCE
    effect = cm.simulate(market, [cm.Close("H0"), cm.Shift({"rating": 1.0}, only="H2")], fit, draws=0)
    assert_follows(effect, choose(UTILITY, shocks), choose(UTILITY + CLOSED + (IDS == "H2"), shocks))


def variants():
    market = catalogue.market()
    yield from ((name, lambda name=name: catalogue.fitted(name)) for name in catalogue.built_in("Demand"))
    yield "mixed", lambda: cm.fit("logit", market, utility="distance", random=["distance"], draws=16)
    yield "nested", lambda: cm.fit("logit", market, utility="distance", nest="centre", facility_effects=True)


@pytest.mark.parametrize(
    ("name", "make"), [pytest.param(*pair, id=pair[0]) for pair in variants() if pair[0] != "selection"]
)
def test_the_declared_utilities_give_the_demands_own_probabilities(name, make):
    demand = make().demand
    if name == "nested":
        demand = demand.replace(scale=0.6)  # these data have no nests, and an estimate above 1 has no utilities
    choices = demand.choices(catalogue.market().period())
    shift = np.linspace(-0.5, 0.5, choices.n_facilities)
    shift[0] = -np.inf
    expected = demand.predict(choices, shift).probability
    settled, rows, final_shift = demand.settled(choices, shift)
    assert (settled is demand) == (name != "congestion")
    probability = 0
    for utility, share, choose_with in settled.random_utilities(rows, final_shift):
        probability = probability + share * (choose_with or logit)(rows, utility).probability
    assert probability == pytest.approx(expected, abs=1e-9)
    if name in ("mixed", "nested", "probit_choice", "nested_akm", "cells", "utilisation", "congestion"):
        assert demand.logit_utilities(choices, shift) is None


@pytest.mark.parametrize("method", ["predict", "choose"])
def test_a_subclass_that_chooses_otherwise_is_not_taken_for_a_logit(method):
    market = market_at(UTILITY)
    demand = cm.fit("logit", market, utility="distance").demand
    choices, shift = demand.choices(market), np.zeros(HOSPITALS)
    assert demand.logit_utilities(choices, shift) is not None

    class Other(LogitDemand):
        pass

    setattr(Other, method, lambda self, choices, values: None)
    other = Other(utility=demand.utility, coefficients=demand.coefficients, draws=demand.draws)
    assert other.logit_utilities(choices, shift) is None
    assert other.random_utilities(choices, shift) is None
