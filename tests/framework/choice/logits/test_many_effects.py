"""The quasi-Newton steps that spare Hessians when fixed effects are many."""

import numpy as np
import pytest

import caremarket as cm
from caremarket.choice.logits import likelihood
from caremarket.testing import simulate_market


@pytest.mark.parametrize("outside", [False, True])
def test_they_reach_newtons_maximum_with_fewer_hessians(monkeypatch, outside):
    simulation = simulate_market(60_000, 220, 300, 2, span_km=400, outside=outside)
    options = {"utility": "distance", "facility_effects": True, "outside": "income" if outside else None}
    fits = []
    for threshold in (likelihood._COSTLY_HESSIAN, np.inf):
        monkeypatch.setattr(likelihood, "_COSTLY_HESSIAN", threshold)
        fits.append(cm.fit("logit", simulation.market(choice_set=cm.ChoiceSet(radius_km=100)), **options))
    quick, newton = fits
    assert quick.converged and quick.diagnostics["iterations"] < newton.diagnostics["iterations"]
    for table in ("estimates", "facilities"):
        found, expected = (getattr(fit, table) for fit in fits)
        assert (np.abs(found["estimate"] - expected["estimate"]) < 1e-4 * expected["std_error"]).all()
        assert found["std_error"].to_numpy() == pytest.approx(expected["std_error"].to_numpy(), rel=1e-4)
