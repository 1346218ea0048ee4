"""Estimators, fits and the components that a fit offers."""
