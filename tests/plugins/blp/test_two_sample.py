import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.testing import conformance_checks, simulate_market
from caremarket_plugins.blp import TwoSample
from caremarket_plugins.blp.specification import build_model
from caremarket_plugins.blp.subsample import nearest, subsample
from examples.two_sample import simulate as example
from examples.two_sample.simulate import TRUTH, VARIABLES, simulate
from tests.plugins.blp.direct import direct_two_sample

FIXED = {"utility": "log_distance + attention + log_distance:income", "outside": "income + health"}
MIXED = FIXED | {"random": ["log_distance", "outside"], "draws": 36}
SECOND = {"mean_utility": "mrsa + [wait ~ beds]", "absorb": ["facility", "period"]}


def market_of(tables):
    return cm.Market(**tables, variables=VARIABLES)


def without_sizes(tables):
    return tables | {"areas": tables["areas"].drop(columns="market_size")}


def z_scores(fit):
    table = fit.estimates.set_index(["block", "term"])
    return (table["estimate"] - [TRUTH[key] for key in table.index]) / table["std_error"]


@pytest.fixture(scope="module")
def tables():
    return simulate(20_000, 10, 50, 3, span_km=90)


@pytest.fixture(scope="module")
def fit(tables):
    return cm.fit("two_sample", market_of(tables), **MIXED, **SECOND)


def test_it_recovers_the_truth(fit):
    assert fit.converged and z_scores(fit).abs().max() < 3 and fit.diagnostics["moments_p"] > 0.01


def test_without_random_tastes_it_is_the_logit_by_maximum_likelihood(tables):
    market = market_of(tables)
    ours = cm.fit("two_sample", market, **FIXED)
    logit = cm.fit("logit", market, facility_effects=True, cluster="none", **FIXED)
    assert "between areas" in ours.warnings[0]  # the truth has random tastes
    pd.testing.assert_frame_equal(ours.estimates, logit.estimates, rtol=1e-4)
    pd.testing.assert_frame_equal(ours.facilities, logit.facilities, rtol=1e-4)


def test_the_demand_reproduces_the_volumes_and_its_draws_vary_as_counts_do(fit, tables):
    market = market_of(tables)
    choices, shift = fit.demand.choices(market), np.zeros(len(market.volumes))
    np.testing.assert_allclose(fit.demand.volumes(choices, shift), market.volumes, rtol=1e-8)
    drawn = np.array([fit.demand.draw(k).volumes(choices, shift) for k in range(100)])
    p = fit.demand.predict(choices, shift).probability
    z = (drawn - market.volumes) / np.sqrt(choices.volumes(p * (1 - p)))
    assert abs(z.mean()) < 0.1 and z.std() == pytest.approx(1, abs=0.1)
    assert (fit.demand.draw(3).coefficients != fit.demand.coefficients).any()


def test_totals_serve_areas_that_have_more_admissions_than_their_part():
    tables = without_sizes(simulate(1500, 6, 1000, 2, span_km=70))
    market = market_of(tables)
    fit = cm.fit("two_sample", market, totals={2008: 1500, 2009: 1500}, **FIXED)
    choices, people = fit.demand.choices(market), market.areas["population"].to_numpy()
    np.testing.assert_allclose(choices.weight, 3000 * people[choices.area] / people.sum())
    assert fit.converged and choices.n_rows == 2000 and (choices.sum_rows(choices.chosen) > choices.weight).any()

    last = fit.demand.choices(market.period())
    p = fit.demand.predict(last, np.zeros(6)).probability
    own = last.spread(last.by_row.labels("area")) == "A00007"
    np.testing.assert_allclose(fit.predict(cm.Patient(area="A00007"))["probability"], p[own])


def test_a_subsample_is_raked_to_the_population():
    model, _ = build_model(TwoSample(**FIXED), market_of(simulate(40_000, 8, 7000, 1)))
    full, part = model.choices, subsample(model, TwoSample(**FIXED).variables()).choices
    assert part.n_rows < full.n_rows / 2
    np.testing.assert_allclose(*(np.bincount(nearest(c)[0], c.weight) for c in (full, part)))
    for trait in ("income", "health ** 2", "income * health"):
        means = [np.average(c.by_row.values(trait), weights=c.weight) for c in (full, part)]
        assert means[0] == pytest.approx(means[1], abs=1e-4)


def test_a_reduced_problem_says_so_and_gives_the_same_answer(monkeypatch):
    tables, options = simulate(30_000, 6, 500, 1, span_km=70), MIXED | {"draws": 25}
    whole = cm.fit("two_sample", market_of(tables), **options)
    monkeypatch.setenv("CAREMARKET_MEMORY_GIB", "0.02")
    monkeypatch.setattr("caremarket_plugins.blp.subsample.ROWS", 200)
    reduced = cm.fit("two_sample", market_of(tables), **options)
    assert reduced.converged and "raked" in reduced.notes[0] and not whole.notes
    gap = (reduced.estimates["estimate"] - whole.estimates["estimate"]) / whole.estimates["std_error"]
    assert gap.abs().max() < 0.5
    np.testing.assert_allclose(reduced.estimates["std_error"], whole.estimates["std_error"], rtol=0.15)


def test_models_that_differ_in_their_second_stage_share_the_first(tables):
    market = market_of(tables)
    one, other = (cm.fit("two_sample", market, mean_utility=text, **FIXED) for text in ("wait", "mrsa + [wait ~ beds]"))
    assert one.tables["micro_moments"] is other.tables["micro_moments"]
    assert len(other.estimates) == len(one.estimates) + 1


def test_a_zero_share_is_named(tables):
    patients = tables["patients"].query("facility != 'H003' or period != 2008")
    fit = cm.fit("two_sample", market_of(tables | {"patients": patients}), **FIXED)
    assert fit.converged and "H003 (2008)" in fit.warnings[0]


def test_stopping_early_is_not_convergence(tables):
    fit = cm.fit(
        "two_sample",
        market_of(tables).period(),
        max_iterations=1,
        **MIXED | {"utility": "distance", "random": ["distance", "outside"]},
    )
    assert not fit.converged and any("max_iterations" in text for text in fit.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"totals": 100}, "In 2007 the 15,000 admissions are not under the market size of 100"),
        ({"totals": {2009: 20_000}}, "no value for the period '2007'"),
        ({"utility": "log_distance + wait"}, "'wait' is collinear with the facility fixed effects"),
        ({"outside": "income + I(2 * income)"}, "collinear with 'income'"),
        ({"utility": "log_distance + I(distance < 0)"}, r"I\(distance < 0\)"),
        ({"random": ["I(0 * wait)"]}, r"do not identify 'I\(0 \* wait\)' \(random_sd\)"),
        ({"bootstrap": 3}, "under 20"),
    ],
)
def test_bad_options_are_named(tables, options, message):
    with pytest.raises(cm.CaremarketError, match=message):
        cm.fit("two_sample", market_of(tables), **FIXED | options)


def test_it_needs_a_population(tables):
    with pytest.raises(cm.InputError, match=r"market_size.*totals"):
        cm.fit("two_sample", market_of(without_sizes(tables)), **FIXED)


def test_identical_areas_do_not_identify_the_outside_options_spread():
    tables = simulate(5000, 4, 1, 1)
    with pytest.raises(cm.CaremarketError, match=r"'log_distance'|'outside'"):
        cm.fit("two_sample", market_of(tables), utility="log_distance", random=["outside"])


def small():
    return simulate_market(5000, 6, 25, 2, outside=True, distance_sd=0.04).tables


def small_with_population():
    tables = small()
    return tables | {"areas": tables["areas"].rename(columns={"market_size": "population"})}


BASIC = {
    "utility": "distance",
    "outside": "income",
    "random": ["distance"],
    "draws": 8,
    "mean_utility": "quality + wait",
}
RESAMPLED = conformance_checks(TwoSample(totals=5000, bootstrap=20, **BASIC), small_with_population)


@pytest.mark.parametrize(
    "check",
    [*conformance_checks(TwoSample(**BASIC), small), *(pytest.param(c, marks=pytest.mark.slow) for c in RESAMPLED)],
    ids=str,
)
def test_conformance(check):
    check()


@pytest.mark.slow
@pytest.mark.parametrize("totals", [None, 20_000])
def test_the_bootstrap_agrees_with_the_formula(tables, totals):
    market = market_of(tables).period()
    # With totals alone, the outside option's variance is too near zero to be bootstrapped.
    options = MIXED if totals is None else MIXED | {"random": ["log_distance"]}
    formula, resampled = (cm.fit("two_sample", market, totals=totals, bootstrap=n, **options) for n in (0, 100))
    assert "100 bootstrap replications" in " ".join(resampled.notes)
    np.testing.assert_allclose(resampled.estimates["std_error"], formula.estimates["std_error"], rtol=0.25)


@pytest.mark.slow
def test_it_matches_pyblp_with_its_own_optimiser():
    market, options = cm.Market(**small()), BASIC | {"mean_utility": None}
    fit = cm.fit("two_sample", market, **options)
    gap = (direct_two_sample(market, options, fit)() - fit.estimates["estimate"]) / fit.estimates["std_error"]
    assert gap.abs().max() < 0.02


@pytest.mark.slow
def test_the_example_shows_the_papers_finding(tmp_path):
    subprocess.run([sys.executable, Path(example.__file__), tmp_path], check=True)
    cm.run(tmp_path / "study.toml", out=tmp_path / "out")
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "The report&#39;s section" not in report and "Own elasticity to wait: −" in report.partition("<details")[0]
    table = pd.read_csv(tmp_path / "out" / "tables" / "scenarios.csv")
    totals = table[table["facility"].isna()].set_index(["metric", "period", "model"]).sort_index()
    waits = totals.loc["elasticity(wait)", "baseline"].unstack()
    assert len(waits) == 4 and (waits["standard"] / waits["two_sample"] < 2 / 3).all()
    closure = table.query("scenario == 'closure' and metric == 'volume'").dropna(subset="facility")
    lost = closure.groupby("model")["change"].sum()
    assert lost["standard"] == pytest.approx(0, abs=1e-6) and lost["two_sample"] < -100
