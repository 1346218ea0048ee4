"""Facility quality: risk adjustment, instrumental variables, and the selection model of Geweke et al. (2000).

The models and their symbols are in docs/methods/quality.md. A good order in which to read the modules:

estimator           the four estimators and their options
sample              the outcome equation's data
likelihood, prior   the Bayesian model of `probit` and `selection`
posterior           its density for NUTS, with `laplace` and `coordinates`; `gibbs` is the paper's sampler
fitting             the fits, with `posterior_summary`; `linear_iv` is the instrumental-variables estimator
results             ranks and comparisons; `funnel` has the funnel plots, and `sections` the report's exhibits
outcome_model       the Quality that scenarios use, with `severity` for patients who change facility
"""

from __future__ import annotations

from collections.abc import Callable

import caremarket as cm
from caremarket_plugins.quality.estimator import LinearIV, Probit, ProbitChoice, Selection

__all__ = ["LinearIV", "Probit", "ProbitChoice", "Selection"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [Probit, LinearIV, ProbitChoice, Selection]


@cm.hookimpl
def caremarket_report_sections() -> list[Callable[[cm.Results], cm.Section | None]]:
    return [selection_and_quality, funnel_plots]


def selection_and_quality(results: cm.Results) -> cm.Section | None:
    """The report's section on the range of quality, and on the effect of correcting for selection."""
    from caremarket_plugins.quality.sections import selection_section

    return selection_section(results)


def funnel_plots(results: cm.Results) -> cm.Section | None:
    """The report's funnel plots of observed over expected events, for every model that offers a Quality."""
    from caremarket_plugins.quality.sections import funnel_section

    return funnel_section(results)
