"""Risk given the choice, against individuals who keep their shocks when the market changes."""

import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket_plugins.quality.outcome_model import OutcomeQuality, Severity, area_labels
from examples.selection.simulate import simulate

IDS = np.array(["A", "B", "C", "D"])
QUALITY = np.array([0.3, -0.2, 0.0, 0.1])
CORRELATION = np.array([0.45, -0.25, 0.05, -0.05, -0.2])  # the outside option's is last
UTILITY = np.array([[0.5, 0.0, -0.4, -1.2, 0.9], [-0.8, 0.4, 0.3, 0.0, 0.3]])  # for each area
PEOPLE = 600_000


@pytest.fixture(scope="module")
def market():
    patients = pd.DataFrame({"area": np.repeat(["north", "south"], 4), "facility": np.tile(IDS, 2), "count": 10})
    return cm.Market(patients, pd.DataFrame({"facility": IDS}))


def model(market, admitted=None, linear=False):
    severity = Severity(facility=IDS, loadings=CORRELATION[:4], draws=np.empty((0, 4)))
    if admitted is not None:
        severity = severity.replace(loadings=CORRELATION, areas=area_labels(market.choices()), admitted=admitted)
    return OutcomeQuality(
        design=cm.Design.fit("1", market.choices().by_row, constant=True),
        linear=linear,
        facility=IDS,
        period=np.full(4, ""),
        unit=np.arange(4),
        coefficients=np.array([-1.0]),
        values=QUALITY,
        coefficient_draws=np.array([[-1.0]]),
        value_draws=QUALITY[None] + 0.5,
        severity=severity.replace(draws=severity.loadings[None]),
    )


def individuals(utility, correlation, quality, linear=False):
    """Each area's shares, and the mean outcome of those who choose each facility. Seeded, so shocks are kept."""
    random = np.random.default_rng(0)
    shocks = random.standard_normal((PEOPLE, len(correlation)))
    severity = shocks @ correlation + np.sqrt(1 - correlation @ correlation) * random.standard_normal(PEOPLE)
    shares, risks = [], []
    for row in utility:
        chosen = (row + shocks).argmax(axis=1)
        latent = severity - 1 - np.append(quality, 0)[chosen]
        counts = np.bincount(chosen, minlength=len(row))
        shares.append(counts[: len(quality)] / PEOPLE)
        risks.append((np.bincount(chosen, latent if linear else latent > 0, len(row)) / counts.clip(1))[: len(quality)])
    return np.concatenate(shares), np.concatenate(risks)


def assert_same_outcomes(found, shares, risks, spread=0.4):
    used = shares > 0
    assert np.isfinite(found).all()
    assert (np.abs(found - risks)[used] < 3.5 * spread / np.sqrt(PEOPLE * shares[used])).all()


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("closed", [False, True])
def test_people_keep_their_severity(market, closed, outside, linear):
    options = slice(5 if outside else 4)
    today = individuals(UTILITY[:, options], CORRELATION[options], QUALITY)[0]
    quality = model(market, today.reshape(2, 4).sum(axis=1) if outside else None, linear)
    utility = UTILITY - np.where(closed & (np.arange(5) == 0), np.inf, 0)
    shares, risks = individuals(utility[:, options], CORRELATION[options], QUALITY, linear)
    found = quality.risk_if_chosen(market.choices(), shares)
    assert_same_outcomes(found, shares, risks, spread=1.0 if linear else 0.4)
    assert np.abs(found - quality.risk(market.choices())).max() > 0.03


def test_a_copy_draws_patients_as_sick_as_its_originals(market):
    copied = [0, 1, 2, 3, 0]
    shares, risks = individuals(UTILITY[:, copied], CORRELATION[copied], QUALITY[copied])
    assert_same_outcomes(model(market).risk_if_chosen(cm.Clone("A").apply(market).choices(), shares), shares, risks)


def test_a_demand_need_not_have_the_models_market_size(market):
    shares, risks = individuals(UTILITY, CORRELATION, QUALITY)
    admitted = shares.reshape(2, 4).sum(axis=1)
    found = model(market, admitted).risk_if_chosen(market.choices(), shares / admitted.repeat(4))
    assert_same_outcomes(found, shares, risks)
    shares, risks = individuals(UTILITY[:, :4], CORRELATION[:4], QUALITY)
    assert_same_outcomes(model(market).risk_if_chosen(market.choices(), shares / 500), shares, risks)


def test_extreme_probabilities_have_an_answer(market):
    quality, choices = model(market), market.choices()
    found = quality.risk_if_chosen(choices, np.array([1 - 2e-9, 2e-9, 1e-300, 0, 0, 0, 0, 0]))
    np.testing.assert_allclose(np.delete(found, 1), np.delete(quality.risk(choices), 1), atol=1e-6)
    assert 0 < found[1] < 1e-3  # B's few patients have a high shock for B and a low one for A: both mean health


def test_edited_scores_reach_risk_copies_and_draws(market):
    better = model(market).with_scores(market, QUALITY + np.array([0, 1, 0, 0]))
    assert (better.risk(market.choices()) < model(market).risk(market.choices())).tolist() == [0, 1, 0, 0] * 2
    wider = cm.Clone("B").apply(market)
    np.testing.assert_allclose(better.scores(wider), [0.3, 0.8, 0, 0.1, 0.8])
    apart = better.with_scores(wider, np.append(QUALITY, 2.0))
    np.testing.assert_allclose(apart.draw(0).scores(wider), np.append(QUALITY, 2.0) + 0.5)


@pytest.mark.parametrize("options", [{"outcome": "died ~ age"}, {"outcome": "days ~ age", "link": "linear"}])
def test_a_fit_gives_back_each_facilitys_observed_outcomes(options):
    simulated = simulate(12_000, 5, 30, seed=2, outside=True)
    market = simulated.market()
    fit = cm.fit("selection", market, utility="distance", outside="1", chains=2, draws=60, max_draws=60, **options)
    choices = market.choices(["age"])
    p = fit.demand.predict(market.choices(outside=True), np.zeros(5)).probability.reshape(-1, 5)
    p = p[pd.Index(market.choices(outside=True).area).get_indexer(choices.area)].ravel()
    fitted = np.bincount(choices.facility, choices.chosen * fit.quality.risk_if_chosen(choices, p)) / market.volumes
    outcome = simulated.patients.groupby("facility")[options["outcome"][:4]]
    assert (np.abs(fitted - outcome.mean()[market.facility_ids]) < 1.5 * outcome.sem()[market.facility_ids]).all()
