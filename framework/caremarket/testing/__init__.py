"""For estimator authors: a simulated market with known parameters, and the checks that every estimator must pass."""

from caremarket.testing.conformance import conformance_checks
from caremarket.testing.simulation import Simulation, simulate_market

__all__ = ["Simulation", "conformance_checks", "simulate_market"]
