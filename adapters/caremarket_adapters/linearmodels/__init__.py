"""OLS and 2SLS through linearmodels, with absorbed fixed effects and tests of the instruments."""

from caremarket_adapters.linearmodels.regression import WEAK_F, Regression, regress

__all__ = ["WEAK_F", "Regression", "regress"]
