"""Fitting `entry_game`, pooled over all periods and segments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import invert_information, parallel_map
from caremarket_plugins.entry.candidates import Rules
from caremarket_plugins.entry.entry_results import PeriodResults, by_segment, period_results
from caremarket_plugins.entry.fixed_effects import CandidateEffects
from caremarket_plugins.entry.game import Point
from caremarket_plugins.entry.game_data import GameData, periods_of
from caremarket_plugins.entry.npl import MAXIMUM_TOLERANCE, Estimate, Sample
from caremarket_plugins.entry.npl_errors import Errors, linearise
from caremarket_plugins.entry.response import EntryResponse, Players
from caremarket_plugins.entry.sampling import draw_counts, noise, posterior
from caremarket_plugins.entry.variables import DENSITIES, reads

if TYPE_CHECKING:
    from caremarket_plugins.entry.estimator import EntryGame


class _Segment(NamedTuple):
    """One segment, ready for the game. Its Demand has effects for the candidates."""

    rules: Rules
    demand: cm.Demand
    periods: list[GameData]
    notes: list[str]
    warnings: list[str]


class _Inference(NamedTuple):
    """The parameters, the draws that scenarios use, and a Fit that holds their estimates."""

    parameters: np.ndarray
    covariance: np.ndarray
    draws: np.ndarray
    fit: cm.Fit


def fit_entry(options: EntryGame, market: cm.Market) -> cm.Fit:
    """Estimate the parameters, then their standard errors, and then describe each period's equilibrium."""
    segments = {name: _set_up(options, part) for name, part in market.segments.items()}
    sample = _sample(options, list(segments.values()))
    estimate = sample.estimate()
    _require_convergence(estimate)
    responses = {name: _response(sample, estimate, name, segment) for name, segment in segments.items()}

    games = [responses[data.market.segment].game(data) for data in sample.periods]
    points = [Point(game, game.start) for game in games]
    count, carried = draw_counts([segment.demand for segment in segments.values()])
    errors = linearise(sample, estimate, points, count, carried)
    infer = _from_posterior if options.method == "bayes" else _from_maximum
    inference = infer(sample, estimate, errors, options.seed)
    responses = {
        name: response.replace(parameters=inference.parameters, draws=inference.draws)
        for name, response in responses.items()
    }
    if options.method == "bayes":  # the posterior mean has an equilibrium of its own
        points = [responses[data.market.segment].game(data).require_solution() for data in sample.periods]

    payment = _payment_variable(options)

    def describe(k: int) -> PeriodResults:
        response = responses[sample.periods[k].market.segment]
        probability_errors = errors.of_probabilities[sample.spans[k]]
        return period_results(response, points[k], payment, inference.covariance, probability_errors)

    results = parallel_map(describe, range(len(points)), "Entry equilibria")
    table = pd.DataFrame([result.summary for result in results])
    diagnostics = {
        "candidates": len(sample.entered),
        "entrants": sample.entered.sum(),
        "log_likelihood": estimate.best.value,
        "iterations": estimate.solution.iterations,
        "residual": estimate.solution.residual,
        **inference.fit.diagnostics,
        "equilibria_max": table["equilibria"].max(),
    }
    if payment:
        diagnostics["entry_elasticity"] = np.average(table["elasticity"], weights=table["expected_entrants"])

    warnings: list[str] = []
    notes: list[str] = []
    for segment in segments.values():
        warnings += segment.warnings
        notes += segment.notes
    warnings += inference.fit.warnings
    losing = np.concatenate([point.markup <= 0 for point in points])
    if losing.any():
        warnings.append(
            f"The markup is not positive for {losing.sum()} of {len(losing)} candidates, so more patients would make "
            "them less likely to enter."
        )
    for result in results:
        warnings += result.warnings
    notes += _notes(sample, carried)
    whole = inference.fit.replace(
        diagnostics=diagnostics,
        tables={"entry": table},
        warnings=tuple(dict.fromkeys(warnings)),
        notes=tuple(dict.fromkeys(notes)),
    )
    return by_segment(whole, responses, sample.periods, [result.facilities for result in results])


def _payment_variable(options: EntryGame) -> str | None:
    """The variable for the elasticity of entry: the option `payment`, or else the markup's first variable, if any."""
    if options.payment:
        return options.payment
    for factor in cm.Formula.parse(options.markup).factors():
        if names := reads(f"I({factor})") - set(DENSITIES):
            return min(names)
    return None


def _set_up(options: EntryGame, market: cm.Market) -> _Segment:
    """Add a segment's new entrants, extend its Demand to the candidates, and build each period's data."""
    upstream = options.demand.for_segment(market.segment)
    demand = upstream.demand
    assert demand is not None
    rules = Rules.of(options)
    filled = _missing_inputs(rules, rules.prepare(market), [*upstream.inputs, *options.inputs])
    rules = rules.replace(filled=filled)
    whole = rules.prepare(market)
    is_candidate = rules.candidate_mask(whole)

    notes = [
        f"A candidate without an estimate of '{name}' is given its mean in other periods, or else the entrants' mean."
        for name in filled
    ]
    added = len(whole.is_open) - len(market.is_open)
    if added > 0:
        notes.append(f"new_entrants added {added:,} candidates that did not enter, summed over periods.")
    warnings = []
    too_small = pd.unique(whole.facility_ids[is_candidate & whole.is_barred])
    if len(too_small):
        warnings.append(f"Excluded from the game in periods when they are under min_volume: {cm.listing(too_small)}.")

    if demand.effects is not None:
        demand = demand.replace(effects=CandidateEffects.around(demand.effects, whole, is_candidate))
    markets = periods_of(whole)
    if len(markets) < len(whole.periods):
        warnings.append("Periods without patients are excluded from the game.")
    try:
        demand.check(markets[-1], markets[-1])
    except cm.CannotAnswer as error:
        raise cm.EstimationError(f"The demand model cannot predict volumes: {error}.") from None

    periods = [GameData.of(rules, demand, one) for one in markets]
    periods = [data for data in periods if len(data.players)]
    remote: set[str] = set()
    for data in periods:
        out_of_reach = data.players[~data.choices.offered[data.players]]
        remote.update(data.market.facility_ids[out_of_reach])
    if remote:
        warnings.append(
            f"No choice set contains {cm.listing(sorted(remote))}, so their volume is zero. Check their coordinates "
            "or pairs."
        )
    return _Segment(rules, demand, periods, notes, warnings)


def _missing_inputs(rules: Rules, market: cm.Market, inputs: Sequence[str]) -> dict[str, dict[tuple[str, str], float]]:
    """Imputed inputs, for `Rules.filled`. A candidate that did not enter has no patients to estimate quality from."""
    is_candidate = rules.candidate_mask(market)
    ids = pd.Series(market.facility_ids)
    filled = {}
    for name in inputs:
        scores = market.facilities[name].astype(float)
        lacking = is_candidate & scores.isna().to_numpy()
        if lacking.any():
            entrants_mean = scores[is_candidate & market.is_open].mean()
            guess = scores.groupby(ids).transform("mean").fillna(entrants_mean)
            keys = zip(ids[lacking], market.facility_periods[lacking], strict=True)
            filled[name] = dict(zip(keys, guess[lacking].tolist(), strict=True))
    return filled


def _sample(options: EntryGame, segments: Sequence[_Segment]) -> Sample:
    """The players of all segments and periods, with the designs of their profits."""
    periods = [data for segment in segments for data in segment.periods]
    demands = [segment.demand for segment in segments for _ in segment.periods]
    entered = np.concatenate([data.entered for data in periods])
    if not entered.any():
        raise cm.EstimationError(
            f"There are no entrants: none of the candidates ({options.candidates}) is active in any period, so profits "
            "are not identified. Check candidates and the facilities' active column."
        )
    if entered.all():
        raise cm.EstimationError(
            f"Every candidate ({options.candidates}) entered, so profits are not identified. Add those that did not "
            "enter as rows that are not active, or use new_entrants."
        )
    scope = cm.Scope.stacked([data.scope(data.players) for data in periods])
    effect = cm.Design.fit(options.candidate_effect, scope, constant=True) if demands[0].effects else None
    if effect is None and options.candidate_effect != "1":
        raise cm.InputError("candidate_effect needs a demand model with facility fixed effects. Remove it.")
    return Sample(
        demands, periods, cm.Design.fit(options.markup, scope), cm.Design.fit(options.fixed_cost, scope), effect
    )


def _require_convergence(estimate: Estimate) -> None:
    solution = estimate.solution
    has_covariance = np.isfinite(invert_information(estimate.best.information)).all()
    is_maximum = estimate.best.residual < MAXIMUM_TOLERANCE and has_covariance
    if not (solution.converged and is_maximum):
        raise cm.EstimationError(
            f"Nested pseudo-likelihood did not converge: after {solution.iterations} iterations, beliefs and entry "
            f"probabilities differ by {solution.residual:.2g}. Simplify `markup` or `fixed_cost`, or add periods."
        )


def _response(sample: Sample, estimate: Estimate, name: str, segment: _Segment) -> EntryResponse:
    """A segment's Response at the maximum, as yet without draws."""
    return EntryResponse(
        demand=segment.demand,
        rules=segment.rules,
        markup=sample.markup,
        fixed_cost=sample.fixed_cost,
        players=_players(sample, estimate, name),
        parameters=estimate.best.x,
        draws=np.empty((0, len(estimate.best.x))),
    )


def _players(sample: Sample, estimate: Estimate, segment: str) -> Players:
    """The estimates for one segment's candidates."""
    likelihood = estimate.likelihood
    indices = likelihood.indices(estimate.best.x)
    columns = {
        "facility": np.concatenate([data.market.facility_ids[data.players] for data in sample.periods]),
        "period": np.concatenate([data.market.facility_periods[data.players] for data in sample.periods]),
        "profit": indices[0] * likelihood.volumes,
        "reference": sample.naive.reference,
    }
    if likelihood.observed:
        columns["known"] = likelihood.observed.known
        columns["terms"] = likelihood.designs[2]
        columns["curve"] = np.hstack(likelihood.observed.curve)
        columns["posterior"] = likelihood.parts(indices).posterior
    own = np.concatenate([np.full(len(data.players), data.market.segment == segment) for data in sample.periods])
    return Players(**{name: values[own] for name, values in columns.items()})


def _labels(sample: Sample) -> tuple[list[str], list[str]]:
    """Each parameter's block and term."""
    names = {"markup": sample.markup.names, "fixed_cost": sample.fixed_cost.names}
    if sample.effect:
        names["candidate_effect"] = (*sample.effect.names, "sd")
    blocks: list[str] = []
    terms: list[str] = []
    for block, own_terms in names.items():
        blocks += [block] * len(own_terms)
        terms += own_terms
    return blocks, terms
    return blocks, [term for terms in names.values() for term in terms]


def _from_maximum(sample: Sample, estimate: Estimate, errors: Errors, seed: int) -> _Inference:
    """A normal approximation. Draw i moves with the Demand's draw i, and has the entry data's own error on top."""
    parameters = estimate.best.x
    count = len(errors.shifts)
    covariance = errors.own_covariance + errors.shifts.T @ errors.shifts / (count - 1)
    draws = parameters + errors.shifts + noise(errors.own_covariance, count, [seed, 3])
    estimates = cm.estimate_table(*_labels(sample), parameters, np.sqrt(np.diag(covariance)))
    return _Inference(parameters, covariance, draws, cm.Fit(converged=True, estimates=estimates, covariance=covariance))


def _from_posterior(sample: Sample, estimate: Estimate, errors: Errors, seed: int) -> _Inference:
    """The posterior, with the Demand's error added to its draws."""
    chains = posterior(estimate, errors.influence, seed)
    sampled = chains.posterior["parameters"]
    flat = sampled.reshape(-1, len(estimate.best.x))
    evenly_spaced = np.linspace(0, len(flat) - 1, len(errors.shifts)).astype(int)
    widened = flat + np.resize(errors.shifts, flat.shape)
    covariance = np.atleast_2d(np.cov(widened.T))
    blocks, terms = _labels(sample)
    by_chain = widened.reshape(sampled.shape)
    fit = cm.Fit(
        converged=chains.converged,
        estimates=cm.estimate_table(blocks, terms, draws=widened),
        covariance=covariance,
        posterior={block: by_chain[..., np.array(blocks) == block] for block in dict.fromkeys(blocks)},
        diagnostics=chains.diagnostics,
        warnings=tuple(chains.warnings),
    )
    return _Inference(widened.mean(axis=0), covariance, flat[evenly_spaced] + errors.shifts, fit)


def _notes(sample: Sample, carried: int) -> list[str]:
    demand = sample.demands[0]
    notes = ["Profits are in standard deviations of the private cost shock."]
    if carried:
        notes.append(f"Standard errors include the demand model's sampling error, from {carried} of its draws.")
    else:
        notes.append("The demand model has too few draws, so the standard errors treat it as known.")
    if not demand.exact_entry:
        notes.append("Expected volumes are simulated, since the demand model has no closed form for them.")
    if not demand.outside:
        notes.append("The demand model has no outside option, so entrants can only take patients from others.")
    if sample.effect:
        notes.append("Candidates' facility fixed effects are assumed to be normal and independent over periods.")
    return notes
