"""Fitting `probit`, `probit_choice` and `selection`.

Each runs on one BLAS thread, because sums inside BLAS depend on its number of threads, and so would the draws.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import linalg
from threadpoolctl import threadpool_limits

import caremarket as cm
from caremarket.choice import ChoiceProblem, ProbitLikelihood
from caremarket.numerics import require_memory
from caremarket_adapters.pymc import Chains, Nuts, Sampler, sample
from caremarket_plugins.quality.gibbs import Gibbs
from caremarket_plugins.quality.likelihood import Outcomes
from caremarket_plugins.quality.posterior import Posterior
from caremarket_plugins.quality.posterior_summary import posterior_fit, quantities, severity
from caremarket_plugins.quality.prior import Prior
from caremarket_plugins.quality.sample import Sample, same_place

if TYPE_CHECKING:
    from caremarket_plugins.quality.estimator import BayesianOptions, ChoiceOptions, Selection


_BYTES_PER_NUMBER = 80.0  # allows for about ten copies of each draw, between the sampler and the results
_CHOICE_DIAGNOSTICS = ("rows", "dispersion", "clusters")  # those of the choice equation that `selection` reports


def starting_points(options: BayesianOptions, posterior: Posterior) -> np.ndarray:
    """A row of the posterior's coordinates for each chain."""
    return np.random.default_rng([options.seed, 5]).standard_normal((options.chains, posterior.size))


def _sample(
    options: BayesianOptions, posterior: Posterior, sampler: Sampler, parameters: Callable[[np.ndarray], np.ndarray]
) -> Chains:
    """Run a sampler to convergence. `parameters` turns one of its points into the posterior's parameters."""
    kept = options.chains * max(options.draws, options.warmup)
    require_memory(_BYTES_PER_NUMBER * posterior.size * kept, f"{kept:,} draws", "Lower draws, warmup or chains.")

    def report(points: np.ndarray) -> dict[str, np.ndarray]:
        return quantities(posterior, np.array([parameters(point) for point in points]))

    return sample(sampler, report, options.warmup, options.draws, options.max_draws)


def _nuts(options: BayesianOptions, posterior: Posterior) -> Chains:
    sampler = Nuts(posterior, starting_points(options, posterior), options.seed)
    chains = _sample(options, posterior, sampler, posterior.parameters)
    chains.diagnostics["gradients"] = sampler.gradients
    return chains


def fit_probit(options: BayesianOptions, market: cm.Market) -> cm.Fit:
    """Fit `probit` to one segment."""
    with threadpool_limits(1, "blas"):
        outcomes = Outcomes(Sample.build(options, market), options.classes, linear=False)
        posterior = Posterior(outcomes, Prior.hierarchical(options, outcomes))
        return posterior_fit(options, posterior, _nuts(options, posterior))


def choice_likelihood(options: ChoiceOptions, market: cm.Market) -> ProbitLikelihood:
    """The choice equation's likelihood."""
    keep = options.cluster_variables()
    return ProbitLikelihood(
        ChoiceProblem.build(market, options.utility, options.outside, options.has_effects, keep=keep)
    )


def fit_probit_choice(options: ChoiceOptions, market: cm.Market) -> cm.Fit:
    """Fit `probit_choice` to one segment."""
    options = options.with_cluster_routed(market)

    def first_stage() -> cm.Fit:
        likelihood = choice_likelihood(options, market)
        return likelihood.result(likelihood.maximise(), options.seed, errors=options)

    return options.with_second_stage(options.first_stage(market, first_stage), market)


def selection_posterior(options: Selection, choice: ProbitLikelihood, parameters: np.ndarray) -> Posterior:
    """The outcome equation's posterior, given the choice equation's parameters."""
    choices = choice.problem.choices
    outcomes = Outcomes(Sample.build(options, choices.market, choices.member_pairs), options.classes, options.is_linear)
    outcomes.condition_on(choice, parameters)
    prior = Prior.hierarchical(options, outcomes, options.severity_scale)
    return Posterior(outcomes, prior.as_in_paper() if options.prior == "paper" else prior)


def _identification_warnings(options: Selection, data: Sample) -> list[str]:
    """Warnings where no instrument separates a facility's quality from its patients' severity."""
    found = []
    place = same_place(data)
    if (together := np.bincount(place)[place] > 1).any():
        found.append(
            f"Distance cannot distinguish facilities at one place: {data.named(together)}. Among them, quality is "
            "separated from severity only by the prior and the functional form; see data_share."
        )
    used = data.market.expand(cm.Formula.parse(options.utility).variables())
    if not any(data.market.level(name) == "pair" for name in used):
        found.append(
            "utility has no variable, such as distance, that differs by both patient and facility. The correction for "
            "selection then depends on the prior and the functional form alone. Add one."
        )
    return found


def fit_selection(options: Selection, market: cm.Market) -> cm.Fit:
    """Fit `selection` to one segment: the choice equation, and then the outcomes given the choices."""
    options = options.with_cluster_routed(market)
    notes = []
    with threadpool_limits(1, "blas"):
        choice = choice_likelihood(options, market)
        best = choice.maximise()
        posterior = selection_posterior(options, choice, best.x)
        if options.sampler == "gibbs":
            sampler = Gibbs(posterior, choice, best.x, starting_points(options, posterior), options.seed)
            chains = _sample(options, posterior, sampler, np.asarray)
            first = choice.result(best, options.seed, np.concatenate(list(chains.posterior["choice"])))
        else:
            first = choice.result(best, options.seed, errors=options)
            chains = _nuts(options, posterior)
            notes.append("The choice equation is fitted first, and the intervals for quality treat it as known.")
        second = posterior_fit(options, posterior, chains)
    assert first.covariance is not None and second.covariance is not None and first.demand and second.quality
    of_choice = {name: first.diagnostics[name] for name in _CHOICE_DIAGNOSTICS if name in first.diagnostics}
    both = second.replace(
        converged=first.converged and second.converged,
        estimates=pd.concat([table for table in (first.estimates, second.estimates) if len(table)]),
        covariance=linalg.block_diag(first.covariance, second.covariance),
        facilities=pd.concat([table for table in (second.facilities, first.facilities) if len(table)]),
        diagnostics=second.diagnostics | {"choice_log_likelihood": best.value} | of_choice,
        warnings=(*first.warnings, *_identification_warnings(options, posterior.outcomes.sample), *second.warnings),
        notes=(*first.notes, *second.notes, *notes),
        demand=first.demand,
        quality=second.quality.replace(severity=severity(posterior.outcomes, chains, first.demand, options.seed)),
    )
    return options.with_second_stage(both, market).with_native(lambda: second.native)
