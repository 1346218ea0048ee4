import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from tests.helpers import metric

ROWS = [("a", 0, "X", 6), ("a", 0, "Y", 4), ("a", 1, "X", 2), ("a", 2, "Z", 8), ("b", 0, "X", 10), ("c", 0, "Y", 1)]
MARKET = cm.Market(pd.DataFrame(ROWS, columns=["area", "age", "facility", "count"]))


@pytest.fixture(scope="module")
def fit():
    return cm.fit("cells", MARKET, layers=[["area", "age"], ["area"]], min_size=10)


def test_only_the_rest_go_on_to_the_next_layer(fit):
    assert list(fit.predict(cm.Patient("a", age=0))["probability"]) == pytest.approx([0.6, 0.4, 0])
    assert list(fit.predict(cm.Patient("a", age=1))["probability"]) == pytest.approx([0.2, 0, 0.8])
    assert "1 patients are in no group that reaches min_size" in fit.warnings[0]


def test_a_cell_that_used_no_other_facility_is_stranded(fit):
    effect = cm.simulate(MARKET, [cm.Close("X")], fit)
    assert metric(effect, "volume").to_dict() == pytest.approx({"X": -18, "Y": 6, "Z": 2, "": -10})
    assert metric(effect, "stranded")[""] == pytest.approx(10)
    assert metric(effect, "volume", "lower")["Y"] < 6 < metric(effect, "volume", "upper")["Y"]


def test_wtp_caps_a_share_of_one_and_says_so(fit):
    effect, cap = cm.simulate(MARKET, [cm.Merge(["X", "Y"])], fit, draws=0), -np.log(0.01)
    assert metric(effect, "wtp", "baseline")[""] == pytest.approx(-10 * np.log(0.4 * 0.6 * 0.8) + 11 * cap)
    assert metric(effect, "wtp", "value")[""] == pytest.approx(-10 * np.log(0.8) + 21 * cap)
    assert "21 patients have no option beyond the merging parties" in effect.summary()


def test_shares_hold_across_choice_sets(simulation):
    market = simulation.market(choice_set=cm.ChoiceSet(radius_km=30))
    fit = cm.fit("cells", market, layers=[["age"]])
    assert metric(cm.simulate(market, [], fit, draws=0), "volume", "baseline").drop("").to_numpy() == pytest.approx(
        market.volumes
    )


@pytest.mark.parametrize("change", [cm.Shift({"lat": 0.1}, only="H01"), cm.Clone("H01"), cm.Scale({"wait": 2})])
def test_what_cells_cannot_answer_is_said(market, change):
    with pytest.raises(cm.CannotAnswer, match="cells"):
        cm.simulate(market, [change], cm.fit("cells", market, layers=[["area"]]))


def test_a_diversion_that_rests_on_one_patient_is_wide_and_warned_of():
    rows = [("a", "X", 140), ("a", "Z", 1), ("b", "Y", 200), ("b", "X", 20), ("c", "Z", 500), ("c", "Y", 30)]
    market = cm.Market(pd.DataFrame(rows, columns=["area", "facility", "count"]))
    fit = cm.fit("cells", market, layers=[["area"]])
    thin, solid = (cm.simulate(market, [cm.Close(closed)], fit) for closed in "XY")
    assert metric(thin, "volume")["Z"] == pytest.approx(140) and metric(thin, "volume", "lower")["Z"] < 40
    assert "140 of those displaced" in thin.summary() and "rests on few" not in solid.summary()


def test_the_bias_of_wtp_in_small_cells_is_corrected():
    counts = np.random.default_rng(0).multinomial(20, [0.3, 0.3, 0.4], size=3000)
    area, facility = np.nonzero(counts)
    market = cm.Market(
        pd.DataFrame({"area": area, "facility": np.array(list("XYZ"))[facility], "count": counts[area, facility]})
    )
    truth = 60_000 * (2 * np.log(0.7) - np.log(0.4))
    plain, corrected = (
        cm.simulate(
            market,
            [cm.Merge(["X", "Y"])],
            cm.fit("cells", market, layers=[["area"]], min_size=5, correct_bias=flag),
            draws=draws,
        )
        for flag, draws in ((False, 0), (None, 200))
    )
    assert metric(plain, "wtp")[""] > 1.06 * truth
    assert metric(corrected, "wtp")[""] == pytest.approx(truth, rel=0.03)
    assert metric(corrected, "wtp", "lower")[""] < truth < metric(corrected, "wtp", "upper")[""]
