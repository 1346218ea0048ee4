"""The conformance kit: what every estimator, change and metric must do, whatever its mathematics."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.metrics.metric import Metric
from caremarket.errors import InputError
from caremarket.estimation.estimator import Estimator
from caremarket.options import as_tuple
from caremarket.testing import checks
from caremarket.testing.scenario_checks import OF_A_CHANGE, OF_A_METRIC, ScenarioSubject
from caremarket.testing.simulation import simulate_market
from caremarket.testing.subject import Subject

_ANY = ("Demand", "Quality", "Response")
_CHECKS: dict[Callable[[Subject], None], tuple[str, ...]] = {
    checks.converges: _ANY,
    checks.probabilities_sum_to_one: ("Demand",),
    checks.derivatives_match_finite_differences: ("Demand",),
    checks.surplus_rises_at_the_rate_of_choice: ("Demand",),
    checks.declared_utilities_give_its_choices: ("Demand",),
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

    function: Callable[[Any], None]
    subject: Subject | ScenarioSubject

    def __call__(self) -> None:
        self.function(self.subject)

    def __str__(self) -> str:
        return f"{self.subject.name}-{self.function.__name__}"


def conformance_checks(
    estimator: Estimator | Change | Metric,
    data: Callable[[], Mapping[str, Any]] | None = None,
    *,
    tolerance: float | None = None,
    argument: str | Sequence[str] = (),
) -> list[Check]:
    """The checks that apply to an estimator, a change or a metric. Nothing is fitted until one is called.

    Parameters
    ----------
    estimator
        An Estimator, a Change or a Metric. An option that names another model takes an Estimator here, such as
        `caremarket.estimator("logit", ...)`, which the kit fits.
    data
        Returns the arguments of a Market, with DataFrames whose roles have their standard names. By default they are
        `simulate_market().tables`.
    tolerance
        How many standard errors two fits of the same data may differ by: 0.01, or 0.5 for a sampler.
    argument
        For a Metric that takes any.

    Returns
    -------
    list
        Each raises an AssertionError that says what is wrong. They suit `pytest.mark.parametrize(..., ids=str)`.

    Examples
    --------
    >>> import caremarket as cm
    >>> for check in conformance_checks(cm.Close("H01")):
    ...     check()
    """
    source = functools.cache(data or (lambda: dict[str, pd.DataFrame](simulate_market().tables)))
    if isinstance(estimator, Change):
        return [Check(check, ScenarioSubject(estimator, source)) for check in OF_A_CHANGE]
    if isinstance(estimator, Metric):
        default = {"variable": ("distance",), "number": ("20",)}.get(estimator.takes, ()) if estimator.argument else ()
        scenarios = ScenarioSubject(estimator, source, as_tuple(argument) or default)
        return [Check(check, scenarios) for check in OF_A_METRIC]
    if not isinstance(estimator, Estimator):
        raise InputError(f"The kit checks an Estimator, a Change or a Metric, and {estimator!r} is none. Make one.")
    subject = Subject(estimator, source, tolerance)
    return [Check(check, subject) for check, offers in _CHECKS.items() if set(offers) & set(estimator.offers)]
