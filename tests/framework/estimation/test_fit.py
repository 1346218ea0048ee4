import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.testing import simulate_market
from tests.helpers import dense_logit, estimates, metric


def test_predict_for_one_patient(simulation, plain):
    p, _, _ = dense_logit(simulation, *estimates(plain))
    assert plain.predict(cm.Patient("00003"))["probability"].to_numpy() == pytest.approx(p[2])
    place = simulation.areas.iloc[5]
    assert plain.predict(cm.Patient("00003", lat=place["lat"], lon=place["lon"]))[
        "probability"
    ].to_numpy() == pytest.approx(p[5])


def test_predict_names_what_the_patient_lacks(market):
    fit = cm.fit("logit", market, utility="distance:age")
    with pytest.raises(cm.InputError, match="the Patient: 'age' is missing"):
        fit.predict(cm.Patient("00003"))
    with pytest.raises(cm.InputError, match="area is 'nowhere'"):
        fit.predict(cm.Patient("nowhere", age=1))


def test_a_fit_is_immutable_and_shows_itself(plain):
    with pytest.raises(AttributeError):
        plain.converged = False
    with pytest.raises(ValueError, match="read-only"):
        plain.demand.coefficients[0] = 1
    assert "quality" in plain.summary() and "<table" in plain._repr_html_()


@pytest.mark.parametrize(
    "fields",
    [
        {"estimates": pd.DataFrame({"term": ["x"]})},
        {"estimates": cm.estimate_table("b", ["x"], [np.nan])},
        {"demand": object()},
        {"covariance": np.eye(2)},
        {"diagnostics": {"x": "high"}},
    ],
)
def test_a_malformed_fit_is_refused(fields):
    with pytest.raises(cm.EstimationError, match="Malformed Fit"):
        cm.Fit(converged=True, **fields)


@pytest.fixture(scope="module")
def segmented():
    parts = {name: simulate_market(2000, seed=seed) for seed, name in enumerate(["hip", "knee"])}
    tables = {
        kind: pd.concat(p.tables[kind].assign(segment=name) for name, p in parts.items())
        for kind in parts["hip"].tables
    }
    return parts, tables


def test_each_segment_is_fitted_by_itself(segmented):
    parts, tables = segmented
    market = cm.Market(**tables)
    fit = cm.fit("logit", market, utility="distance + quality")
    alone = cm.fit("logit", parts["knee"].market(), utility="distance + quality")
    assert fit.tidy().query("segment == 'knee'")["estimate"].to_numpy() == pytest.approx(
        alone.estimates["estimate"].to_numpy()
    )
    assert set(cm.simulate(market, [cm.Close("H01")], fit, draws=0).tidy()["segment"]) == {"hip", "knee"}
    assert fit.predict(cm.Patient("00001", segment="knee")).to_numpy() == pytest.approx(
        alone.predict(cm.Patient("00001")).to_numpy()
    )


def test_one_failed_segment_costs_no_other(segmented):
    facilities = segmented[1]["facilities"].assign(quality=lambda t: t["quality"].where(t["segment"] == "hip", 1.0))
    fit = cm.fit("logit", cm.Market(**segmented[1] | {"facilities": facilities}), utility="distance + quality")
    assert not fit.converged and list(fit.segments) == ["hip"] and "Segment knee has no fit" in fit.warnings[0]


class Noisy(cm.Quality):
    values: np.ndarray

    def scores(self, market):
        return self.values

    def draw(self, index):
        return self.replace(values=self.values + 0.3 * np.random.default_rng(index).normal(size=8))


class Rater(cm.Estimator):
    name = "rater"
    offers = ("Quality",)

    def fit(self, market):
        return cm.Fit(converged=True, quality=Noisy(values=market.facilities["quality"].to_numpy()))


def test_an_estimated_input_carries_its_uncertainty(market, plain):
    fit = cm.fit("logit", market, utility="distance + rating", inputs={"rating": cm.fit(Rater(), market)})
    assert estimates(fit)["rating"] == pytest.approx(estimates(plain)["quality"])
    refits = [estimates(refit)["rating"] for refit in fit.imputed]
    expected = np.sqrt(estimates(plain, "std_error")["quality"] ** 2 + (1 + 1 / 8) * np.var(refits, ddof=1))
    assert (
        estimates(fit, "std_error")["rating"] == pytest.approx(expected)
        and expected > 2 * estimates(plain, "std_error")["quality"]
    )
    known, noisy = (
        cm.simulate(market, [cm.Shift({name: 1.0}, only="H01")], f, draws=40)
        for name, f in (("quality", plain), ("rating", fit))
    )
    assert metric(noisy, "volume")["H01"] == pytest.approx(metric(known, "volume")["H01"])
    assert metric(noisy, "volume", "upper")["H01"] > metric(known, "volume", "upper")["H01"]
