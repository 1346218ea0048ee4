"""`caremarket.run`: from a study file to a folder of results."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from caremarket.compare.comparison import compare_fits, of_coefficients
from caremarket.counterfactual.answering import Models
from caremarket.counterfactual.effect import Effect, Message
from caremarket.counterfactual.engine import answer, answering, with_context
from caremarket.disclosure import suppressing
from caremarket.errors import CaremarketError, EstimationError, InputError, listing
from caremarket.estimation import storage
from caremarket.estimation.fit import Fit
from caremarket.estimation.fitting import fit_checked
from caremarket.market.market import Market
from caremarket.progress import progress
from caremarket.report.files import FIXED_FILES, table_files
from caremarket.runner.folder import Folder, fit_file
from caremarket.runner.keeping import Shelf
from caremarket.runner.plan import Plan, make_plan
from caremarket.runner.staleness import fit_key, key_of, study_key
from caremarket.study.results import Results

log = logging.getLogger("caremarket")


def run(study: str | Path, out: str | Path | None = None) -> Results:
    """Fit a study's models, answer its scenarios, and write the report, tables and fits to the folder `out`.

    Bad input raises an InputError, and nothing is written. A model or scenario that fails costs no other, and is in
    `Results.problems`. A fit or a scenario that `out` holds is used again if its code, data, options and models are
    the same.
    """
    return run_plan(make_plan(Path(study)), None if out is None else Path(out))


def run_plan(
    plan: Plan, out: Path | None, fitted: Callable[[Results, str], None] = lambda results, name: None
) -> Results:
    if plan.problems or plan.market is None:
        raise InputError(*plan.problems)
    study, market = plan.study, plan.market
    if not study.models:
        raise InputError(f'{study.path.name} has no models. Add one, such as [models.choice] with estimator = "logit".')
    folder = None if out is None else Folder(out)
    if folder:
        folder.require_free([*FIXED_FILES, *map(fit_file, study.models)])

    with suppressing(study.settings.suppress_below):
        return _run(plan, market, folder, fitted)


def _run(plan: Plan, market: Market, folder: Folder | None, fitted: Callable[[Results, str], None]) -> Results:
    study, shelf = plan.study, Shelf(folder)
    keys: dict[str, str] = {}
    results = Results(study, market, truth=plan.truth, boundaries=plan.boundaries)
    results = _fit_models(plan, results, folder, keys, fitted)
    shared = study_key(market, {name: keys[name] for name in results.fits}) if folder else ""
    scenario_keys = {
        name: key_of(shared, study.question(name), asked.models) for name, (asked, _) in study.scenarios.items()
    }
    for name, key in scenario_keys.items():
        results.effects[name] = _answer(results, name, shelf, key)

    settings = study.settings
    comparison_key = key_of(shared, study.comparison, settings.draws, settings.seed)
    with progress("Comparing the models"):
        markets = dict.fromkeys(results.fits, market)
        comparison = shelf.comparison(
            comparison_key,
            lambda: compare_fits(results.fits, markets, study.comparison, settings.draws, settings.seed, _reason),
            lambda: of_coefficients(results.fits, len(market.segments)),
        )
        results = replace(results, comparison=comparison)
    if folder:
        with progress("Writing the report"):
            folder.write(_files(results, shelf, comparison_key, scenario_keys))
        folder.finish()
    return results


def _files(results: Results, shelf: Shelf, comparison_key: str, scenario_keys: Mapping[str, str]) -> dict[str, bytes]:
    """The files to write. A part of the report is rendered again only if something that it shows has changed."""
    from caremarket.report.page import render

    study = results.study
    truth = None if results.truth is None else results.truth.to_csv()
    spared = sorted(results.mask.spared) if results.suppress_below else ()
    outlines = storage.pack(dict(results.boundaries), "") if results.boundaries else None
    settings = study.settings.model_dump(exclude={"scenarios"})
    common = key_of(comparison_key, settings, results.failures, bool(results.effects), truth, spared, outlines)
    keys = {
        name: key_of(common, key, study.scenarios[name][0], results.effects[name].messages)
        for name, key in scenario_keys.items()
    }

    def keep(part: str, scenario: str | None, make: Callable[[], Any]) -> Any:
        if scenario is None:
            return shelf.rendered(part, common, make)
        return shelf.rendered(f"{part}-{scenario}", keys[scenario], make)

    tables = shelf.files(key_of(common, keys), lambda: table_files(results))
    report = render(results, keep).encode()
    return {**tables, "report.html": report, **shelf.new}


def _reason(error: Exception) -> str:
    if isinstance(error, CaremarketError):
        return str(error)
    log.debug("Unexpected error", exc_info=error)
    return f"an unexpected {type(error).__name__} ({error}). Run with --debug for its traceback."


def _saved(folder: Folder | None, name: str, key: str) -> Fit | None:
    if folder is None or not (folder.path / fit_file(name)).exists():
        return None
    try:
        fit = storage.read(folder.path / fit_file(name), key)
        return fit and fit.replace(_loaded=True)
    except InputError as error:
        log.warning("%s It is fitted again.", error)
        return None


def _save(folder: Folder, name: str, fit: Fit, key: str) -> Fit:
    """A fit that cannot be saved is used all the same, and says so."""
    try:
        content = storage.to_bytes(fit, key)
    except EstimationError as error:
        folder.remove(fit_file(name))  # an earlier fit there would pass for this one
        return fit.replace(warnings=(*fit.warnings, f"It was not saved, so each run fits it again. {error}"))
    folder.write({fit_file(name): content})
    return fit


def _fit_models(
    plan: Plan, results: Results, folder: Folder | None, keys: dict[str, str], fitted: Callable[[Results, str], None]
) -> Results:
    """`keys` receives the key of each fit."""
    reused, faults = [], []
    for name, estimator in plan.study.models.items():
        upstream = estimator.upstream()
        if missing := [other for other in upstream.values() if other not in results.fits]:
            results.failures[name] = f"it needs {listing(missing)}, which failed."
            continue
        keys[name] = fit_key(estimator, results.market, keys)
        ready = estimator.with_upstream({option: results.fits[other] for option, other in upstream.items()})
        if (fit := _saved(folder, name, keys[name])) is not None:
            reused.append(name)
        else:
            try:
                with progress(f"Fitting {name}"):
                    fit = fit_checked(ready, results.market, plan.profiles[name], name)
            except Exception as error:
                results.failures[name] = _reason(error)
                faults.append(isinstance(error, InputError))
                continue
            if folder:
                fit = _save(folder, name, fit, keys[name])
        results.fits[name] = fit.replace(_market=results.market, _estimator=ready)
        fitted(replace(results, reused=tuple(reused)), name)
    if not results.fits and all(faults):
        raise InputError(*(f"[models.{name}]: {reason}" for name, reason in results.failures.items()))
    return replace(results, reused=tuple(reused))


def _answer(results: Results, name: str, shelf: Shelf, key: str) -> Effect:
    scenario, _ = results.study.scenarios[name]
    names = [model for model in answering(results.fits) if not scenario.models or model in scenario.models]
    models, question = Models(results.market, results.fits, names, _reason), results.study.question(name)
    effect = shelf.effect(
        name, key, lambda: answer(models, question), lambda kept: with_context(kept, models, question)
    )
    absent = [
        Message(model, "failed", "The model has no fit.")
        for model in scenario.models or ()
        if model in results.failures
    ]
    return replace(effect, messages=(*absent, *effect.messages))
