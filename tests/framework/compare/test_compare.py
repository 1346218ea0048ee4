import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.compare.validation import split
from caremarket.testing import simulate_market
from tests.helpers import dense_logit, estimates


def test_common_units_against_the_logit_formulas(simulation, plain, with_effects):
    beta = estimates(plain)
    p, n, km = dense_logit(simulation, *beta)
    comparison = cm.compare({"plain": plain, "effects": with_effects})
    table = comparison.tidy().query("model == 'plain' and measure != 'diversion'").set_index(["measure", "term"])
    row = table.loc["willingness_to_travel", "quality"]
    assert row["lower"] < row["estimate"] == pytest.approx(-beta["quality"] / beta["distance"])
    assert table["estimate"]["elasticity", "distance"] == pytest.approx(
        beta["distance"] * n @ (km * p * (1 - p)).sum(axis=1) / 6000
    )
    assert list(comparison.coefficients) == ["plain", "effects"]


def test_folds_deal_out_every_patient_whatever_the_row_order(simulation, market):
    dealt = split(market, 3, seed=1)
    assert dealt.sum(axis=1) == pytest.approx(market.patients["count"].to_numpy()) and dealt.sum(axis=0).min() > 1850
    backwards = cm.Market(simulation.patients[::-1], simulation.facilities, simulation.areas)
    assert np.array_equal(split(backwards, 3, seed=1)[::-1], dealt)


def test_held_out_fit_punishes_overfitting_and_omission(market, plain):
    fits = {
        "right": cm.fit("logit", market, utility="distance + distance:age + quality + wait"),
        "omits": cm.fit("logit", market, utility="distance"),
        "overfits": cm.fit("cells", market, layers=[["area", "age"]], min_size=1),
    }
    assert fits["overfits"].diagnostics["log_likelihood"] > fits["right"].diagnostics["log_likelihood"]
    scores = cm.compare(fits, folds=3, draws=0).tidy("validation").set_index("model")
    assert scores["log_score"].idxmax() == "right" and (scores["patients"] == 6000).all()
    assert scores["log_score"]["right"] == pytest.approx(fits["right"].diagnostics["log_likelihood"] / 6000, abs=0.002)
    assert scores["unpredicted"]["overfits"] > 0


def test_backtest_predicts_a_closure_from_the_periods_before():
    simulation = simulate_market(20000, periods=3)
    shut = "period == 2003 and facility == 'H01'"
    market = cm.Market(
        simulation.patients.query(f"not ({shut})"),
        simulation.facilities.assign(active=lambda t: ~t.eval(shut)),
        simulation.areas,
    )
    fit = cm.fit("logit", market, utility="distance", mean_utility="quality + wait")
    comparison = cm.compare([fit], backtest=2003, draws=0)
    table = comparison.tidy("backtest").set_index("facility")
    assert table.loc["H01", ["event", "estimate"]].tolist() == ["closed", 0]
    assert table["estimate"].to_numpy() == pytest.approx(table["observed_after"].to_numpy(), rel=0.1)
    assert (table["estimate"] - table["observed_after"]).abs().sum() < (
        table["observed_before"] - table["observed_after"]
    ).abs().sum() / 4


class Linear(cm.Quality):
    def variables(self):
        return frozenset({"age", "quality"})

    def risk(self, choices):
        return choices.values("0.2 + 0.05 * age - 0.02 * quality")


def test_points_of_risk_hold_the_patient_mix_fixed(simulation):
    market = simulation.market(choice_set=cm.ChoiceSet(radius_km=25))
    risk = cm.compare({"linear": cm.Fit(converged=True, quality=Linear())}, market).tidy("risk")
    quality = pd.Series(market.facilities["quality"])
    assert risk["estimate"].to_numpy() == pytest.approx(
        -2 * (quality - np.average(quality, weights=market.volumes)).to_numpy()
    )
