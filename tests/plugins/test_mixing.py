"""Every Demand with every Response and every Quality model: it works, or is refused before any fitting."""

import numpy as np
import pytest

import caremarket as cm
from caremarket.estimation.fitting import check
from tests import catalogue
from tests.helpers import metric
from tests.mixing_table import mixing_table

pytestmark = pytest.mark.slow
DEMANDS = catalogue.built_in("Demand")


def on(demand, name):
    """The estimator `name`, with `demand` at the bottom of its chain; or the reason why it is refused."""
    estimator = catalogue.estimator(
        name, lambda other: catalogue.fitted(demand) if other in DEMANDS else on(demand, other)
    )
    upstream = estimator.upstream()
    if refusals := [model for model in upstream.values() if isinstance(model, str)]:
        return refusals[0]
    try:
        check(estimator, catalogue.market(), {option: model.profile for option, model in upstream.items()}, set())
    except cm.InputError as error:
        return str(error)
    return cm.fit(estimator, catalogue.market())


def documented(demand, name):
    head, _, *rows = ([cell.strip(" `") for cell in line.split("|")] for line in mixing_table().splitlines())
    return next(row for row in rows if row[1] == demand)[head.index(name if name in head else "entry_game")]


@pytest.mark.parametrize("response", catalogue.built_in("Response"))
@pytest.mark.parametrize("demand", DEMANDS)
def test_a_demand_under_a_response(demand, response):
    fit = on(demand, response)
    assert isinstance(fit, str) == documented(demand, response).startswith("refused"), fit
    if isinstance(fit, str):
        assert demand in fit
        return
    assert fit.converged, fit.warnings
    closure = cm.simulate(catalogue.market(), cm.Close("H01"), {"mixed": fit}, draws=0)
    alone = cm.simulate(catalogue.market(), cm.Close("H01"), catalogue.fitted(demand), draws=0)
    assert_patients_are_accounted_for(closure)
    CHECKS[response](fit, closure, alone)


def volumes(effect, column="value"):
    return metric(effect, "volume", column).drop("")


def assert_patients_are_accounted_for(closure):
    assert volumes(closure)["H01"] == 0
    assert metric(closure, "displaced", "value")[""] == pytest.approx(volumes(closure, "baseline")["H01"])
    assert volumes(closure).sum() == pytest.approx(metric(closure, "volume", "value")[""])
    if len(outside := metric(closure, "outside")):
        assert outside[""] == pytest.approx(-volumes(closure, "change").sum(), abs=1e-3)
    diversions = closure.tidy("diversions").query("level == 'facility'")["estimate"]
    assert diversions.sum() == pytest.approx(1) and diversions.min() > -1e-6


def assert_same_volumes(effect, alone, column):
    assert volumes(effect, column).to_dict() == pytest.approx(volumes(alone, column).to_dict(), rel=1e-5, abs=1e-5)


def check_bargaining(fit, closure, alone):
    """Patients do not see prices, so they move as under the Demand. Rivals that lose a competitor charge more.

    That holds on average, since the patients whom a hospital gains may value it little. With an outside option, which
    costs the insurer nothing, prices can fall, and must carry a warning.
    """
    assert_same_volumes(closure, alone, "value")
    rises = metric(closure, "price_percent").drop(["", "H01"], errors="ignore")
    if fit.response.demand.outside:
        assert metric(closure, "price_percent", "caveat").str.contains("cost the insurer nothing").all()
    else:
        assert rises @ metric(closure, "volume", "value")[rises.index] > 0


def check_capacity(fit, closure, alone):
    """The centres can take 600 patients each, and the hospitals 5,000."""
    assert_same_volumes(closure, alone, "baseline")
    if volumes(alone).filter(like="C").max() < 600:
        assert_same_volumes(closure, alone, "value")
    limit = 1.01 * volumes(alone, "baseline")["H02"]
    tight = cm.fit(
        "capacity", catalogue.market(), demand=fit._estimator.demand, capacity=f"where(facility == 'H02', {limit}, 1e6)"
    )
    rationed = volumes(cm.simulate(catalogue.market(), cm.Close("H01"), tight, draws=0))
    assert volumes(alone)["H02"] > limit and rationed["H02"] == pytest.approx(limit)
    assert (rationed.drop("H02") >= volumes(alone).drop("H02") - 1e-6).all()


def higher_payments(fit):
    return cm.simulate(catalogue.market(), cm.Shift({"rate": 0.3}, where="centre == 1"), fit, draws=0)


def check_competition(fit, closure, alone):
    """Today's market is its equilibrium. Better-paid centres compete harder, and take patients from the hospitals."""
    assert_same_volumes(closure, alone, "baseline")
    change = volumes(higher_payments(fit), "change")
    assert change.filter(like="C").sum() > 1 and change.filter(like="H").sum() < -1


def check_entry(fit, closure, alone):
    """Each candidate is likelier to enter when it is paid more, and centres gain patients."""
    paid = higher_payments(fit)
    before, after = (metric(paid, "entry_probability", side).filter(like="C") for side in ("baseline", "value"))
    assert before.between(0, 1).all() and after.between(0, 1).all()
    assert after.sum() > before.sum() + 0.01
    assert volumes(paid, "change").filter(like="C").sum() > 1


CHECKS = {
    "bargaining": check_bargaining,
    "capacity": check_capacity,
    "utility_competition": check_competition,
    "entry_game": check_entry,
    "quality_investment": check_entry,
    "joint": check_entry,
}


@pytest.mark.parametrize("demand", DEMANDS)
def test_a_demand_with_each_quality_model(demand):
    qualities = {name: catalogue.fitted(name) for name in catalogue.built_in("Quality")} | {
        "linear_iv": on(demand, "linear_iv")
    }
    effect = cm.simulate(catalogue.market(), [cm.Close("H01")], qualities | {demand: catalogue.fitted(demand)}, draws=5)
    table = effect.tidy().query("model == @demand").set_index("metric")
    observed = catalogue.market().period().patients.eval("complication * count").sum()
    for name in qualities:
        row = table.loc[f"adverse_outcomes({name})"]
        assert np.isfinite(row["lower"]) and row["lower"] < row["upper"]
        assert row["baseline"] == pytest.approx(observed, rel=0.2)
