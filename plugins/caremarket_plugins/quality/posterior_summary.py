"""From draws of the posterior's parameters to a Fit in the data's own units."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

import caremarket as cm
from caremarket_adapters.pymc import Chains
from caremarket_plugins.quality import results
from caremarket_plugins.quality.likelihood import Outcomes
from caremarket_plugins.quality.outcome_model import Severity, area_labels
from caremarket_plugins.quality.posterior import Posterior

if TYPE_CHECKING:
    from caremarket_plugins.quality.estimator import BayesianOptions

_HYPERPARAMETERS = ("quality_sd", "severity_sd", "quality_on_severity")

Draws = dict[str, np.ndarray]


def quantities(posterior: Posterior, points: np.ndarray) -> Draws:
    """The reported quantities, from draws (in rows) of the posterior's parameters and perhaps the choice equation's."""
    outcomes = posterior.outcomes
    sample = outcomes.sample
    widths = [outcomes.x.shape[1], len(outcomes.class_names), sample.n_units, outcomes.n_shocks, 3]
    slopes, classes, own, r, h, choice = np.split(points, np.cumsum(widths), axis=1)
    effects = own + classes @ outcomes.classes.T
    mean_effect = effects @ sample.share
    coefficients = slopes / outcomes.scale * outcomes.spread
    coefficients[:, 0] += outcomes.level + mean_effect * outcomes.spread - coefficients @ outcomes.centre
    quality = (mean_effect[:, None] - effects) * outcomes.spread  # an effect raises risk, and so lowers quality
    found = {
        "quality": quality,
        "risk": results.assigned_risk(sample, outcomes.linear, coefficients, quality),
        "outcome": coefficients,
        "classes": -classes * outcomes.spread,
        "severity_correlation": r / np.sqrt(1 + _between_facilities(outcomes, r))[:, None],
        "choice": choice,
    }
    scales = np.exp(h[:, 0]) * outcomes.spread, np.exp(h[:, 1]), -h[:, 2] * outcomes.spread
    for name, values, learnt in zip(_HYPERPARAMETERS, scales, posterior.prior.free, strict=True):
        if learnt:
            found[name] = values
    return {name: values for name, values in found.items() if values.size}


def _between_facilities(outcomes: Outcomes, r: np.ndarray) -> np.ndarray:
    """The variance of the outcome's shock between facilities, for each draw; 0 in a probit.

    A linear outcome is scaled by its SD within facilities, so its shock's total variance is 1 plus this.
    """
    if not outcomes.linear:
        return np.zeros(len(r))
    sample = outcomes.sample
    weights = sparse.csr_array((sample.count, np.arange(len(sample.count)), outcomes.cases)) @ outcomes.at_unit.T
    means = (weights.T @ outcomes.mean_shocks()).toarray() / weights.sum(axis=0)[:, None]
    return (r @ means.T) ** 2 @ sample.share


def _shock_ids(outcomes: Outcomes) -> np.ndarray:
    """The facilities that have a severity correlation, in its order."""
    return np.unique(outcomes.sample.market.facility_ids[outcomes.shock_of[:-1] >= 0])


def severity(outcomes: Outcomes, chains: Chains, demand: cm.Demand, seed: int) -> Severity:
    """The loadings with which patients keep their severity in a scenario. `demand` is the choice equation."""
    loadings = np.concatenate(list(chains.posterior["severity_correlation"]))
    # Back from correlations to covariances in the outcome's units; in a probit the two are the same.
    loadings = loadings * outcomes.spread / np.sqrt(1 - _between_facilities(outcomes, loadings))[:, None]
    kept = results.kept_draws(len(loadings), seed)
    found = Severity(facility=_shock_ids(outcomes), loadings=loadings.mean(axis=0), draws=loadings[kept])
    if not demand.outside:
        return found
    choices = demand.choices(outcomes.sample.market)
    treated = choices.sum_rows(demand.predict(choices, np.zeros(choices.n_facilities)).probability)
    codes, areas = pd.factorize(area_labels(choices))
    admitted = np.bincount(codes, choices.weight * treated) / np.bincount(codes, choices.weight)
    return found.replace(areas=np.asarray(areas).astype(str), admitted=admitted)


def _prior_influence(posterior: Posterior, draws: Draws) -> list[pd.DataFrame]:
    """The quantities `data_share` and `prior_shift`, which compare each own effect's posterior with its prior."""
    prior = posterior.prior
    sample = posterior.outcomes.sample
    own = draws["quality"]
    if "classes" in draws:
        own = own - draws["classes"] @ posterior.outcomes.classes.T
    own = own - own.mean(axis=1, keepdims=True)
    r = draws.get("severity_correlation", np.zeros((len(own), 0)))
    if prior.unscaled:
        variance = np.exp(2 * prior.centre[0]) * (1 - (r**2).sum(axis=1))
    else:
        variance = draws["quality_sd"] ** 2
        if r.size:
            variance = variance + draws["quality_on_severity"] ** 2 * (r @ prior.link.T).var(axis=1, ddof=1)
    prior_variance = variance.mean() * (1 - 1 / sample.n_units)
    return [
        results.by_unit("data_share", sample, np.clip(1 - own.var(axis=0) / prior_variance, 0, 1)),
        results.by_unit("prior_shift", sample, own.mean(axis=0) / np.sqrt(prior_variance)),
    ]


def _estimates(outcomes: Outcomes, draws: Draws) -> dict[tuple[str, str], np.ndarray]:
    """The draws of each block and term of `Fit.estimates`."""
    columns: dict[tuple[str, str], np.ndarray] = {}
    for block, terms in (("outcome", outcomes.sample.design.names), ("classes", outcomes.class_names)):
        columns |= {(block, term): draws[block][:, k] for k, term in enumerate(terms)}
    columns |= {("prior", name): draws[name] for name in _HYPERPARAMETERS if name in draws}
    if outcomes.shock_of[-1] >= 0:
        columns["severity_correlation", "outside"] = draws["severity_correlation"][:, -1]
    return columns


def _positions(outcomes: Outcomes) -> pd.DataFrame:
    """The facility at each position of the draws."""
    sample = outcomes.sample
    labels = {"quality": pd.DataFrame({"facility": sample.names, "period": sample.periods})}
    if outcomes.n_shocks:
        names = list(_shock_ids(outcomes))
        if outcomes.shock_of[-1] >= 0:
            names.append("(outside)")
        labels["severity_correlation"] = pd.DataFrame({"facility": names, "period": ""})
    tables = [table.assign(quantity=name, position=np.arange(len(table))) for name, table in labels.items()]
    return pd.concat(tables, ignore_index=True)


def _dimensions(outcomes: Outcomes, positions: pd.DataFrame) -> dict[str, tuple[str, list[str]]]:
    """Each quantity's dimension and labels in ArviZ's data."""
    label = (positions["facility"] + " " + positions["period"]).str.strip()
    units = label[positions["quantity"] == "quality"].tolist()
    return {
        "quality": ("facility", units),
        "risk": ("facility", units),
        "severity_correlation": ("option", label[positions["quantity"] == "severity_correlation"].tolist()),
        "outcome": ("term", list(outcomes.sample.design.names)),
        "classes": ("class", outcomes.class_names),
    }


def posterior_fit(options: BayesianOptions, posterior: Posterior, chains: Chains) -> cm.Fit:
    """The outcome equation's Fit."""
    outcomes = posterior.outcomes
    sample = outcomes.sample
    draws = {name: np.concatenate(list(values)) for name, values in chains.posterior.items()}
    common = results.common_results(options, sample, draws["outcome"], draws["quality"])
    facilities = [results.by_unit(name, sample, draws=draws[name]) for name in ("quality", "risk")]
    positions = _positions(outcomes)
    tables = common.tables | {"posterior_labels": positions, "quality_range": results.quality_range(sample, draws)}
    if outcomes.n_shocks:
        r = draws["severity_correlation"]
        shock_of = outcomes.shock_of[:-1]
        by_facility = r[:, shock_of[shock_of >= 0]]
        facilities.append(cm.facility_table("severity_correlation", sample.market, shock_of >= 0, draws=by_facility))
        if sample.lineage.max() >= 2:  # two facilities always lie on a line
            tables["quality_and_severity"] = results.quality_and_severity(draws["quality"], r @ posterior.prior.link.T)

    columns = _estimates(outcomes, draws)
    blocks, terms = zip(*columns, strict=True)
    matrix = np.column_stack(list(columns.values()))
    diagnostics = {"patients": sample.count.sum(), "qualities": sample.n_units, **chains.diagnostics}
    if sample.by_period:
        diagnostics["persistence"] = posterior.prior.persistence
    scale = "the outcome's own units" if outcomes.linear else "probits"
    return cm.Fit(
        converged=chains.converged,
        estimates=cm.estimate_table(blocks, terms, draws=matrix),
        covariance=np.atleast_2d(np.cov(matrix.T)),
        posterior=chains.posterior,
        facilities=pd.concat(facilities + common.facilities + _prior_influence(posterior, draws)),
        diagnostics=diagnostics,
        tables=tables,
        warnings=(*sample.warnings(), *chains.warnings),
        notes=(f"Quality is in {scale}, relative to its mean over admissions.",),
        quality=common.quality,
    ).with_native(functools.partial(chains.native, _dimensions(outcomes, positions)))
