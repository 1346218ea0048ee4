"""A Fit beside statsmodels' result for the same likelihood, and what a notebook shows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import caremarket as cm
from caremarket.testing import simulate_market
from caremarket.testing.simulation import kilometres

REGION = simulate_market(patients=400)
MARKET = REGION.market()


@pytest.fixture(scope="module")
def fit():
    return cm.fit("logit", MARKET, utility="distance + quality + wait", cluster="none")


def test_inference_is_that_of_the_poisson_regression(fit):
    km = pd.DataFrame(kilometres(REGION.areas, REGION.facilities), REGION.areas["area"], REGION.facilities["facility"])
    counts = REGION.patients.groupby(["area", "facility"])["count"].sum()
    pairs = km.stack().rename("distance").to_frame().join(counts).fillna(0).reset_index().merge(REGION.facilities)
    pairs = pairs[pairs.groupby("area")["count"].transform("sum") > 0]
    peer = smf.poisson("count ~ 0 + C(area) + distance + quality + wait", pairs).fit(disp=0)
    terms = ["distance", "quality", "wait"]
    assert fit.params[terms].to_numpy() == pytest.approx(peer.params[terms].to_numpy(), rel=1e-5)
    assert fit.pvalues[terms].to_numpy() == pytest.approx(peer.pvalues[terms].to_numpy(), rel=1e-3)
    assert fit.conf_int(0.1).loc[terms].to_numpy() == pytest.approx(peer.conf_int(0.1).loc[terms].to_numpy(), rel=1e-4)
    assert fit.cov_params().loc["wait", "quality"] == pytest.approx(peer.cov_params().loc["wait", "quality"], rel=1e-4)
    ours, theirs = (
        fit.wald_test(["quality = -5 * distance", "wait"]),
        peer.wald_test("quality = -5 * distance, wait = 0", scalar=True),
    )
    assert (ours.statistic, ours.pvalue) == pytest.approx((theirs.statistic, theirs.pvalue), rel=1e-4)
    assert fit.nobs == 400
    with pytest.raises(cm.InputError, match="in the terms distance"):
        fit.wald_test("colour = 1")


def test_a_table_of_patients_is_each_patient_by_itself():
    fit = cm.fit("logit", MARKET, utility="distance + distance:age")
    table = pd.DataFrame({"area": ["00003", "00009", "00003"], "age": [0, 1, 2]}, index=["c", "a", "b"])
    predicted = fit.predict(table)
    for label, row in table.iterrows():
        pd.testing.assert_frame_equal(predicted.loc[label], fit.predict(cm.Patient(**row)))
    assert not np.allclose(predicted.loc["c"], predicted.loc["b"])


def test_a_regression_table_has_each_models_terms_and_errors(fit):
    table = cm.regression_table({"full_model": fit, "bare": cm.fit("logit", MARKET, utility="distance")})
    assert table.estimates.loc["quality", "bare"] == ""
    assert float(table.estimates.loc["quality", "full_model"]) == pytest.approx(fit.params["quality"], rel=0.01)
    assert f"({fit.bse['quality']:#.2g})" in table.to_markdown()
    assert r"full\_model" in table.to_latex() and "Observations" in table.to_html()


def test_every_result_plots_and_shows_itself(fit):
    for result in (MARKET, fit, cm.simulate(MARKET, cm.Close("H01"), fit, draws=5), cm.compare([fit], draws=5)):
        assert result.plot()._repr_png_().startswith(b"\x89PNG")
        assert "<table" in result._repr_html_()
