"""`caremarket.run`: from a study file to a folder of results."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from caremarket.compare.comparison import compare_fits
from caremarket.counterfactual.answering import Models
from caremarket.counterfactual.effect import Effect, Message
from caremarket.counterfactual.engine import answer, answering
from caremarket.disclosure import suppressing
from caremarket.errors import CaremarketError, EstimationError, InputError, listing
from caremarket.estimation import storage
from caremarket.estimation.fit import Fit
from caremarket.estimation.fitting import fit_checked
from caremarket.market.market import Market
from caremarket.progress import progress
from caremarket.report.files import FIXED_FILES, result_files
from caremarket.runner.folder import Folder, fit_file
from caremarket.runner.plan import Plan, make_plan
from caremarket.runner.staleness import fit_key
from caremarket.study.results import Results

log = logging.getLogger("caremarket")


def run(study: str | Path, out: str | Path | None = None) -> Results:
    """Fit a study's models, answer its scenarios, and write the report, tables and fits to the folder `out`.

    Bad input raises an InputError, and nothing is written. A model or scenario that fails costs no other, and is in
    `Results.problems`. A fit that `out` holds is used again if its code, data, options and upstream models are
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
    study = plan.study
    results = _fit_models(plan, Results(study, market, truth=plan.truth, boundaries=plan.boundaries), folder, fitted)
    for name in study.scenarios:
        results.effects[name] = _answer(results, name)
    with progress("Comparing the models"):
        markets = dict.fromkeys(results.fits, market)
        settings = study.settings
        comparison = compare_fits(results.fits, markets, study.comparison, settings.draws, settings.seed, _reason)
        results = replace(results, comparison=comparison)
    if folder:
        with progress("Writing the report"):
            folder.write(result_files(results))
        folder.finish()
    return results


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


def _fit_models(plan: Plan, results: Results, folder: Folder | None, fitted: Callable[[Results, str], None]) -> Results:
    keys: dict[str, str] = {}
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


def _answer(results: Results, name: str) -> Effect:
    scenario, _ = results.study.scenarios[name]
    models = [model for model in answering(results.fits) if not scenario.models or model in scenario.models]
    effect = answer(Models(results.market, results.fits, models, _reason), results.study.question(name))
    absent = [
        Message(model, "failed", "The model has no fit.")
        for model in scenario.models or ()
        if model in results.failures
    ]
    return replace(effect, messages=(*absent, *effect.messages))
