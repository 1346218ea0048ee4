"""Fitting the entry game over all periods and segments, and its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import caremarket as cm
from caremarket.numerics import invert_information, parallel_map
from caremarket_plugins.entry import EntryGame
from caremarket_plugins.entry.board import Board, Pooled, Rules
from caremarket_plugins.entry.effects import CandidateEffects
from caremarket_plugins.entry.game import Point, several_equilibria
from caremarket_plugins.entry.npl import Errors, Estimate, Sample, linearise
from caremarket_plugins.entry.response import EntryResponse, Players
from caremarket_plugins.entry.sampling import draws_on_offer, noise, posterior


def fit_entry(options: EntryGame, market: cm.Market) -> cm.Fit:
    rules, demands, boards, notes, warnings = {}, {}, list[Board](), list[str](), list[str]()
    for segment, part in market.segments.items():
        rules[segment], demands[segment], own = _set_up(options, part, notes, warnings)
        boards += own
    sample = _sample(options, [demands[board.market.segment] for board in boards], boards)
    estimate = sample.estimate()
    best, solution = estimate.best, estimate.solution
    if sample.effect and best.x[-1] < 0:
        best = estimate.likelihood.maximise(np.append(best.x[:-1], -best.x[-1]))
        estimate = estimate._replace(best=best)
    blocks = {"markup": sample.markup.names, "fixed_cost": sample.fixed_cost.names}
    if sample.effect:
        blocks["candidate_effect"] = (*sample.effect.names, "sd")
    labels = [block for block, names in blocks.items() for _ in names], [n for names in blocks.values() for n in names]
    diagnostics: dict[str, Any] = {"candidates": len(sample.entered), "entrants": sample.entered.sum()}
    diagnostics |= {"log_likelihood": best.value, "iterations": solution.iterations, "residual": solution.residual}
    if not (solution.converged and best.residual < 1e-8 and np.isfinite(invert_information(best.information)).all()):
        raise cm.EstimationError(
            "Nested pseudo-likelihood reached no maximum at which beliefs agree with entry: after "
            f"{solution.iterations} rounds they differ by {solution.residual:.2g}. Simplify markup or fixed_cost, or "
            "add periods."
        )

    def responses(parameters: np.ndarray, draws: np.ndarray) -> dict[str, EntryResponse]:
        return {
            name: EntryResponse(
                demand=demands[name],
                rules=rules[name],
                markup=sample.markup,
                fixed_cost=sample.fixed_cost,
                players=_players(sample, estimate, name),
                parameters=parameters,
                draws=draws,
            )
            for name in rules
        }

    fitted = responses(best.x, np.empty((0, len(best.x))))
    games = [fitted[board.market.segment].game(board) for board in boards]
    points = [Point(game, game.start) for game in games]
    count, carried = draws_on_offer(list(demands.values()))
    errors = linearise(sample, estimate, points, carried)
    shifts = errors.shifts - errors.shifts.mean(axis=0) if carried else np.zeros((count, len(best.x)))
    own, shared = errors.influence @ best.information @ errors.influence.T, shifts.T @ shifts / (count - 1)
    parameters, covariance, chains, converged = best.x, own + shared, {}, True
    draws = parameters + shifts + noise(own, count, [options.seed, 3])
    estimates = cm.estimate_table(*labels, parameters, np.sqrt(np.diag(covariance)))
    if options.method == "bayes":
        found = posterior(estimate, errors.influence, options.seed)
        sampled = found.posterior["parameters"]
        flat = sampled.reshape(-1, len(best.x))
        draws = flat[np.linspace(0, len(flat) - 1, count).astype(int)] + shifts
        widened = flat + np.resize(shifts, flat.shape)
        parameters, covariance = widened.mean(axis=0), np.atleast_2d(np.cov(widened.T))
        estimates, converged = cm.estimate_table(*labels, draws=widened), found.converged
        chains = {block: widened.reshape(sampled.shape)[..., np.array(labels[0]) == block] for block in blocks}
        diagnostics, warnings = diagnostics | found.diagnostics, warnings + list(found.warnings)

    final = responses(parameters, draws)
    if options.method == "bayes":
        points = [final[board.market.segment].game(board).require_solution() for board in boards]
    spread = _chance_errors(errors, own, shifts)
    results = parallel_map(
        lambda k: _results(options, final[boards[k].market.segment], points[k], covariance, spread[sample.spans[k]]),
        range(len(boards)),
        "Entry equilibria",
    )
    table = pd.DataFrame([row for _, row, _ in results])
    diagnostics["equilibria_max"] = table["equilibria"].max()
    if options.paid:
        diagnostics["entry_elasticity"] = np.average(table["elasticity"], weights=table["expected_entrants"])
    losing = np.concatenate([point.markup <= 0 for point in points])
    if losing.any():
        warnings.append(
            f"The markup is not positive for {losing.sum()} of {len(losing)} candidates, so patients deter them."
        )
    whole = cm.Fit(
        converged=converged,
        estimates=estimates,
        covariance=covariance,
        posterior=chains,
        diagnostics=diagnostics,
        tables={"entry": table},
        warnings=tuple(dict.fromkeys([*warnings, *(text for _, _, texts in results for text in texts)])),
        notes=tuple(dict.fromkeys([*notes, *_notes(sample, carried)])),
    )
    return by_segment(whole, final, boards, [facilities for facilities, _, _ in results])


def by_segment(
    whole: cm.Fit, responses: Mapping[str, cm.Response], boards: Sequence[Board], facilities: Sequence[pd.DataFrame]
) -> cm.Fit:
    """The pooled fit with each segment's Response, and the `facilities` of its boards."""
    parts: dict[str, dict[str, Any]] = {}
    for name, response in responses.items():
        own = [table for table, board in zip(facilities, boards, strict=True) if board.market.segment == name]
        parts[name] = {"response": response, "facilities": pd.concat(own)}
    if len(parts) == 1:
        return whole.replace(**parts[name])
    return whole.replace(segments={name: cm.Fit(converged=whole.converged, **part) for name, part in parts.items()})


def periods_of(market: cm.Market) -> list[cm.Market]:
    """Each period that has patients."""
    return [
        market.period(period) for period in market.periods if market.volumes[market.facility_periods == period].any()
    ]


def _set_up(
    options: EntryGame, market: cm.Market, notes: list[str], warnings: list[str]
) -> tuple[Rules, cm.Demand, list[Board]]:
    """One segment's rules, Demand and boards."""
    upstream, rules, given = options.demand.for_segment(market.segment), Rules.of(options), len(market.is_open)
    demand = upstream.demand
    assert demand is not None
    whole = rules.prepare(market)
    picked, ids, filled = rules.picks(whole), pd.Series(whole.facility_ids), {}
    for name in [*upstream.inputs, *options.inputs]:
        scores = whole.facilities[name].astype(float)
        if (lacking := picked & scores.isna().to_numpy()).any():
            guess = scores.groupby(ids).transform("mean").fillna(scores[picked & whole.is_open].mean())
            keys = zip(ids[lacking], whole.facility_periods[lacking], strict=True)
            filled[name] = dict(zip(keys, guess[lacking].tolist(), strict=True))
            notes.append(
                f"A candidate without an estimate of '{name}' has its mean in other periods, or else the entrants'."
            )
    rules = rules.replace(filled=filled)
    whole = rules.prepare(market)
    if len(picked) > given:
        notes.append(f"new_entrants added {len(picked) - given:,} candidates, counting each period, that stayed out.")
    if (small := picked & whole.is_barred).any():
        warnings.append(
            f"Under min_volume, and so not in the game in those periods: {cm.listing(ids[small].unique())}."
        )
    if demand.effects is not None:
        demand = demand.replace(effects=CandidateEffects.around(demand.effects, whole, picked))
    periods = periods_of(whole)
    if len(periods) < len(whole.periods):
        warnings.append("Periods without any patient are not in the game.")
    try:
        demand.check(periods[-1], periods[-1])
    except cm.CannotAnswer as error:
        raise cm.EstimationError(f"The demand model cannot predict volumes: {error}.") from None
    boards = [board for board in (Board.of(rules, demand, period) for period in periods) if len(board.rows)]
    if remote := sorted({name for b in boards for name in b.market.facility_ids[b.rows[~b.choices.offered[b.rows]]]}):
        warnings.append(
            f"No patient can reach {cm.listing(remote)}, so their volume is zero. Check their places or pairs."
        )
    return rules, demand, boards


def _sample(options: EntryGame, demands: list[cm.Demand], boards: list[Board]) -> Sample:
    entered = np.concatenate([board.entered for board in boards])
    if not entered.any():
        raise cm.EstimationError(
            f"There are no entrants: none of the candidates ({options.candidates}) is active in any period, so profits "
            "have no estimate. Check candidates and the facilities' active column."
        )
    if entered.all():
        raise cm.EstimationError(
            f"Every candidate ({options.candidates}) entered, so profits have no estimate. Add those that stayed out "
            "as rows that are not active, or use new_entrants."
        )
    scope = Pooled([board.scope(board.rows) for board in boards])
    effect = cm.Design.fit(options.candidate_effect, scope, constant=True) if demands[0].effects else None
    if effect is None and options.candidate_effect != "1":
        raise cm.InputError("candidate_effect needs a demand with facility effects. Remove it.")
    return Sample(
        demands, boards, cm.Design.fit(options.markup, scope), cm.Design.fit(options.fixed_cost, scope), effect
    )


def _players(sample: Sample, estimate: Estimate, segment: str) -> Players:
    likelihood = estimate.likelihood
    indices = likelihood.indices(estimate.best.x)
    own = np.concatenate([[board.market.segment == segment] * len(board.rows) for board in sample.boards])
    columns = {
        "facility": np.concatenate([board.market.facility_ids[board.rows] for board in sample.boards]),
        "period": np.concatenate([board.market.facility_periods[board.rows] for board in sample.boards]),
        "profit": indices[0] * likelihood.volumes,
        "reference": sample.first_look[2],
    }
    if shown := likelihood.shown:
        columns |= {"known": shown.known, "terms": likelihood.designs[2], "curve": np.hstack(shown.curve)}
        columns["posterior"] = likelihood.parts(indices).posterior
    return Players(**{name: values[own] for name, values in columns.items()})


def _chance_errors(errors: Errors, own: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    slopes = errors.chance_by_parameter
    variance = np.einsum("jk,kl,jl->j", slopes, own, slopes)
    if len(errors.chance_shifts):
        variance += (errors.chance_shifts + shifts @ slopes.T).var(axis=0, ddof=1)
    return np.sqrt(variance)


def _elasticities(response: EntryResponse, point: Point, payment: str) -> np.ndarray:
    """Of each entry probability, when all candidates' payments rise together and the equilibrium follows."""
    board, step = point.game.board, 1e-5
    market = board.market.with_adjusted(payment, np.where(board.is_candidate, 1 + step, 1.0))
    fields = board.rows, board.entered, board.hospitals, board.is_candidate, board.floor, board.crowd
    game = response.game(Board(board.choices.on(market), *fields))
    profit = point.profit + np.linalg.solve(point.feedback, game.update(point.profit) - point.update)
    return np.log(Point(game, profit).beliefs.chance / point.beliefs.chance) / step


def _results(
    options: EntryGame, response: EntryResponse, point: Point, covariance: np.ndarray, spread: np.ndarray
) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
    """One board's rows of `facilities`, its row of the table `entry`, and its warnings."""
    game, board, chance = point.game, point.game.board, point.beliefs.chance
    rows, first, quantities = board.rows, 0, {}
    for name, design, value in (
        ("markup", response.markup, point.markup),
        ("fixed_cost", response.fixed_cost, game.fixed),
    ):
        terms, own = board.terms(design, rows).at(point.density[rows]), slice(first, first + len(design.names))
        quantities[name] = value, np.sqrt(np.einsum("jk,kl,jl->j", terms, covariance[own, own], terms))
        first = own.stop
    tables = [cm.facility_table(name, board.market, rows, *pair) for name, pair in quantities.items()]
    tables.append(cm.facility_table("volume_if_entering", board.market, rows, point.volumes[rows]))
    index = special.ndtri(chance)
    half = 1.96 * spread * np.sqrt(2 * np.pi) * np.exp(index**2 / 2)
    bounds = {"lower": special.ndtr(index - half), "upper": special.ndtr(index + half)}
    tables.append(cm.facility_table("entry_probability", board.market, rows, chance, spread).assign(**bounds))
    others = game.others(point.profit)
    row = {"period": board.period, "candidates": len(rows), "entrants": int(board.entered.sum())}
    row |= {"expected_entrants": chance.sum(), "equilibria": 1 + len(others), "segment": board.market.segment}
    if options.paid:
        elasticities = _elasticities(response, point, options.paid)
        tables.append(cm.facility_table("entry_elasticity", board.market, rows, elasticities))
        row["elasticity"] = np.average(elasticities, weights=chance)
    return pd.concat(tables), row, several_equilibria(board, chance, others)


def _notes(sample: Sample, carried: int) -> list[str]:
    demand = sample.demands[0]
    held = {
        "Profits are in standard deviations of the private cost shock.": True,
        f"Standard errors include the demand's, from {carried} of its draws.": carried,
        "The demand has too few draws, so the standard errors take it as known.": not carried,
        "Expected volumes are simulated, since the demand has no formula for them.": not demand.exact_entry,
        "The demand has no outside option, so entrants can only take patients from others.": not demand.outside,
        "Candidates' facility effects are normal, and independent over periods.": sample.effect,
    }
    return [note for note, applies in held.items() if applies]
