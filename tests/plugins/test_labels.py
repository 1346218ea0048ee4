"""A model's diagnostics are described by its own estimator, and not by another that uses the same name."""

import pytest

from caremarket.quantity import STANDARD_DIAGNOSTICS, fit_quantity
from caremarket.registry import registry
from tests import catalogue


@pytest.mark.parametrize("name", ["habit", "nested_akm", "two_sample", "blp", "capacity"])
def test_every_diagnostic_is_declared(name):
    declared = {quantity.name for quantity in (*registry().get("estimators", name).quantities, *STANDARD_DIAGNOSTICS)}
    assert set(catalogue.fitted(name).diagnostics) <= declared


def test_observed_entrants_are_not_called_expected():
    assert "xpected" not in fit_quantity("entrants", catalogue.fitted("entry_game").profile).label
