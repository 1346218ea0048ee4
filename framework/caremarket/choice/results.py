"""The steps that all choice likelihoods share: the search for the maximum, and the assembly of the Fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from caremarket.choice.inference.standard_errors import Likelihood, Uncertainty
from caremarket.choice.problem import ChoiceProblem
from caremarket.components.demand import Demand
from caremarket.components.fixed_effects import FacilityEffects
from caremarket.estimation.fit import Fit
from caremarket.estimation.tables import FACILITIES, facility_table
from caremarket.numerics.solvers import Maximum, maximise_newton
from caremarket.numerics.students_t import with_t_intervals
from caremarket.progress import progress


def maximise(likelihood: Likelihood, start: np.ndarray, label: str, **settings: Any) -> Maximum:
    """`maximise_newton` with these settings, showing its progress under `label`."""
    with progress(label) as advance:

        def counted(parameters: np.ndarray) -> Any:
            advance(1)
            return likelihood.derivatives(parameters)

        return maximise_newton(likelihood.value, counted, start, **settings)


def facility_effects(problem: ChoiceProblem, x: np.ndarray, found: Uncertainty) -> FacilityEffects | None:
    """The fixed effects, which are the last of the parameters `x`, with their variances and draws."""
    first = len(found.errors.covariance)
    return problem.effects(x[first:], x[first:] + found.errors.noise[:, first:], variance=found.errors.variance)


def choice_fit(problem: ChoiceProblem, best: Maximum, found: Uncertainty, demand: Demand, **fields: Any) -> Fit:
    """A Fit with the diagnostics and messages that all choice models share. `fields` are its other fields."""
    choices = problem.choices
    diagnostics = {"patients": choices.weight.sum(), "rows": choices.n_rows, **found.diagnostics}
    facilities = pd.DataFrame(columns=FACILITIES)
    if effects := demand.effects:
        error = np.sqrt(effects.variance)
        facilities = with_t_intervals(
            facility_table("effect", choices.market, problem.group >= 0, effects.values, error),
            found.degrees_of_freedom,
        )
        diagnostics["connected_sets"] = len(np.unique(effects.group))
    diagnostics |= fields.pop("diagnostics", {}) | {"log_likelihood": best.value, "iterations": best.iterations}
    return Fit(
        converged=best.converged,
        facilities=facilities,
        diagnostics=diagnostics,
        warnings=(*problem.warnings, *fields.pop("warnings", ()), *found.warnings),
        notes=(*problem.notes, *fields.pop("notes", ()), *found.notes),
        demand=demand,
        **fields,
    )
