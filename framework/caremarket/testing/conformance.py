"""The conformance kit: what every estimator must do, whatever its mathematics."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from caremarket.estimation.estimator import Estimator
from caremarket.testing import checks
from caremarket.testing.simulation import simulate_market
from caremarket.testing.subject import Subject

_ANY = ("Demand", "Quality", "Response")
_CHECKS: dict[Callable[[Subject], None], tuple[str, ...]] = {
    checks.converges: _ANY,
    checks.probabilities_sum_to_one: ("Demand",),
    checks.derivatives_match_finite_differences: ("Demand",),
    checks.risks_are_finite: ("Quality",),
    checks.empty_scenario_changes_nothing: ("Demand", "Response"),
    checks.closure_conserves_patients: ("Demand", "Response"),
    checks.row_order_does_not_matter: _ANY,
    checks.id_spelling_does_not_matter: _ANY,
    checks.counts_equal_repeated_rows: _ANY,
    checks.seed_fixes_the_result: _ANY,
    checks.survives_saving_and_loading: _ANY,
    checks.inputs_are_not_mutated: _ANY,
}


@dataclass(frozen=True)
class Check:
    """Calling it raises an AssertionError that says what is wrong."""

    function: Callable[[Subject], None]
    subject: Subject

    def __call__(self) -> None:
        self.function(self.subject)

    def __str__(self) -> str:
        return f"{self.subject.estimator.name}-{self.function.__name__}"


def conformance_checks(
    estimator: Estimator,
    data: Callable[[], Mapping[str, Any]] | None = None,
    *,
    tolerance: float | None = None,
) -> list[Check]:
    """The checks that apply to what the estimator offers. Nothing is fitted until one is called.

        @pytest.mark.parametrize("check", conformance_checks(Mine(utility="distance")), ids=str)
        def test_conformance(check):
            check()

    `data()` returns the arguments of a Market, with DataFrames whose roles have their standard names; by default it is
    `simulate_market().tables`. An option that names another model takes an Estimator here, which the kit fits.
    `tolerance` is how many standard errors two fits of the same data may differ by: 0.01, or 0.5 for a sampler.
    """
    source = data or (lambda: dict[str, pd.DataFrame](simulate_market().tables))
    subject = Subject(estimator, functools.cache(source), tolerance)
    return [Check(check, subject) for check, offers in _CHECKS.items() if set(offers) & set(estimator.offers)]
