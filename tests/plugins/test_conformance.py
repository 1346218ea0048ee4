"""Every built-in estimator passes the kit that third parties get."""

import pytest

from caremarket.testing import conformance_checks
from tests import catalogue

QUICK = {"logit", "cells", "congestion", "probit_choice", "linear_iv"}
MIXED = catalogue.estimator("logit").model_copy(update={"random": {"distance": "normal"}, "draws": 16})
CHECKS = [
    pytest.param(check, marks=[] if name in QUICK else [pytest.mark.slow], id=str(check))
    for name in catalogue.built_in()
    for check in conformance_checks(catalogue.estimator(name), catalogue.tables)
] + [pytest.param(check, id=f"mixed_{check}") for check in conformance_checks(MIXED, catalogue.tables)]


@pytest.mark.parametrize("check", CHECKS)
def test_conformance(check):
    check()
