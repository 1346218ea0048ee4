"""`caremarket.fit`: what surrounds every estimator's own `fit`.

It checks the data and the upstream models, fits each segment, and carries the uncertainty of estimated inputs: the
model is fitted at their posterior means, and the variance of its estimates over refits on their draws is added.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from caremarket.components.quality import Quality
from caremarket.errors import CaremarketError, EstimationError, InputError, Problems, listing
from caremarket.estimation.estimator import Estimator, Profile, is_input
from caremarket.estimation.fit import Fit
from caremarket.estimation.tables import ESTIMATES, FACILITIES
from caremarket.market.market import Market, require_market
from caremarket.numerics.parallel import parallel_map
from caremarket.registry import registry


def estimator(name: str, /, **options: Any) -> Estimator:
    """A registered estimator with these options, not yet fitted.

    Parameters
    ----------
    name
        As `caremarket plugins` lists it.
    **options
        The estimator's options. For the conformance kit, one that names another model takes an Estimator.

    Examples
    --------
    >>> estimator("logit", utility="distance").utility
    'distance'
    """
    return registry().get("estimators", name)(**options)


def fit(estimator: str | Estimator, market: Market, /, *, name: str | None = None, **options: Any) -> Fit:
    """Fit an estimator, given by its name and options or as an instance. `name` labels the fit in results."""
    if isinstance(estimator, str):
        estimator = registry().get("estimators", estimator)(**options)
    elif options:
        raise InputError("Options go to the estimator when it is made, or come with an estimator's name.")
    assert isinstance(estimator, Estimator)
    require_market(market, "fit(estimator, market, **options)")
    profiles = {}
    for option, model in estimator.upstream().items():
        if not isinstance(model, Fit) or model.profile is None:
            raise InputError(f"{option} is {model!r}. Pass the Fit that caremarket.fit returned for that model.")
        profiles[option] = model.profile
    inputs = {name for model in estimator.upstream().values() for part in model.parts() for name in part.inputs}
    return fit_checked(estimator, market, check(estimator, market, profiles, inputs), name or estimator.name)


def check(estimator: Estimator, market: Market, upstream: Mapping[str, Profile], inherited: set[str]) -> Profile:
    """Everything that can be checked before any fitting. `inherited` are the inputs of the upstream models."""
    problems = Problems()
    parts = {}
    for segment, part in market.segments.items():
        if clash := [name for name in estimator.inputs if name in part.facilities]:
            problems.add(f"inputs: the facilities already have a variable '{clash[0]}'. Choose another name.")
        parts[segment] = part.with_facilities(**dict.fromkeys([*estimator.inputs, *inherited], 0.0))
        with problems.catching():
            estimator.check(parts[segment])
        with problems.catching():
            estimator.check_upstream(upstream, parts[segment])
    problems.raise_any()
    return estimator.profile(upstream, next(iter(parts.values())))


def fit_checked(estimator: Estimator, market: Market, profile: Profile, name: str) -> Fit:
    stamp = {"name": name, "profile": profile, "options": estimator.settings(), "_estimator": estimator}
    if estimator.pools_segments or len(market.segments) == 1:
        result = _fit_with_inputs(estimator, market)
    else:
        tasks = [_task(estimator, part) for part in market.segments.values()]
        fits = parallel_map(_fit_segment, tasks, f"{name}: segments")
        failed = {segment: fit for segment, fit in zip(market.segments, fits, strict=True) if not isinstance(fit, Fit)}
        if len(failed) == len(fits):
            raise next(iter(failed.values()))
        done = {segment: fit for segment, fit in zip(market.segments, fits, strict=True) if isinstance(fit, Fit)}
        result = Fit(
            converged=not failed and all(fit.converged for fit in done.values()),
            warnings=tuple(f"Segment {segment} has no fit: {error}" for segment, error in failed.items()),
            segments=done,
        )
    if unreliable := [model.name for model in estimator.upstream().values() if not model.converged]:
        warning = f"It rests on {listing(unreliable)}, which did not converge."
        result = result.replace(converged=False, warnings=(*result.warnings, warning))
    cautions = dict.fromkeys(text for part in market.segments.values() for text in estimator._variable_warnings(part))
    result = result.replace(warnings=(*cautions, *result.warnings))
    segments = {
        key: part.replace(**stamp, segment=key, _market=market.segments[key]) for key, part in result.segments.items()
    }
    return result.replace(**stamp, segments=segments, segment="" if segments else market.segment, _market=market)


def _task(estimator: Estimator, market: Market) -> tuple[Estimator, Market] | CaremarketError:
    """All that fitting one segment takes, and nothing of the others."""
    try:
        upstream = {option: model.for_segment(market.segment) for option, model in estimator.upstream().items()}
    except CaremarketError as error:
        return error
    alone = {option: model.replace(_estimator=None, _market=market) for option, model in upstream.items()}
    return estimator.with_upstream(alone), market


def _fit_segment(task: tuple[Estimator, Market] | CaremarketError) -> Fit | CaremarketError:
    if isinstance(task, CaremarketError):
        return task
    try:
        return _fit_with_inputs(*task)
    except CaremarketError as error:
        return error


def _fit_with_inputs(estimator: Estimator, market: Market) -> Fit:
    result = _fit_once(estimator, market, None)
    if not any(part.inputs for part in result.parts()) or not estimator.imputations:
        return result
    inherited = [len(model.parts()[-1].imputed) for model in estimator.upstream().values() if model.parts()[-1].inputs]
    count = min([estimator.imputations, *inherited])
    refits = parallel_map(
        functools.partial(_fit_once, estimator, market), range(count), "Carrying the inputs' uncertainty"
    )
    if count < 2:
        return result
    segments = {key: _widened(part, [refit.segments[key] for refit in refits]) for key, part in result.segments.items()}
    note = f"Standard errors include the uncertainty of the estimated inputs, from {count} refits on their draws."
    warnings = result.warnings
    if failures := sum(not refit.converged for refit in refits):
        warnings += (
            f"{failures} of {count} refits on draws of the inputs did not converge, so the standard errors are "
            "unreliable.",
        )
    return _widened(result, refits).replace(segments=segments, notes=(*result.notes, note), warnings=warnings)


def _at_draw(model: Fit, index: int) -> Fit:
    """An upstream model as it was refitted on draw `index` of its inputs."""
    if model.segments:
        return model.replace(segments={key: _at_draw(part, index) for key, part in model.segments.items()})
    if not model.imputed:
        return model
    return model.imputed[index].replace(
        name=model.name, segment=model.segment, profile=model.profile, options=model.options
    )


def _inputs(estimator: Estimator, segment: str, draw: int | None) -> dict[str, Quality]:
    inputs: dict[str, Quality] = {}
    for option, model in estimator.upstream().items():
        if model.segments and segment not in model.segments and not is_input(option):
            continue  # an estimator that pools segments decides for itself whether it can do without this one
        part = model.for_segment(segment)
        if not is_input(option):
            inputs |= part.inputs
        elif (quality := part.quality if draw is None else part.quality.draw(draw)) is not None:
            inputs[option.removeprefix("inputs.")] = quality
        else:
            raise InputError(f"The model '{model.name}' has too few draws to carry its uncertainty. Lower imputations.")
    return inputs


def _fit_once(estimator: Estimator, market: Market, draw: int | None) -> Fit:
    if draw is not None:
        used = {option: _at_draw(model, draw) for option, model in estimator.upstream().items() if not is_input(option)}
        estimator = estimator.with_upstream(used)
    inputs = {segment: _inputs(estimator, segment, draw) for segment in market.segments}
    parts = {key: Fit(converged=True, inputs=inputs[key]).prepare(part) for key, part in market.segments.items()}
    result = estimator.fit(Market.of_segments(parts))
    if not isinstance(result, Fit):
        raise EstimationError(f"Malformed Fit: the estimator '{estimator.name}' returned a {type(result).__name__}.")
    if result.converged and set(result.offers) != set(estimator.offers):
        raise EstimationError(
            f"Malformed Fit: the estimator '{estimator.name}' offers {list(estimator.offers)}, but its fit has "
            f"{list(result.offers)}."
        )
    if not result.segments:
        return result.replace(inputs=next(iter(inputs.values())))
    return result.replace(segments={key: part.replace(inputs=inputs[key]) for key, part in result.segments.items()})


def _widened(fit: Fit, refits: list[Fit]) -> Fit:
    """The fit with the variance between the refits added to its own (Rubin's rule)."""
    fields: dict[str, Any] = {}
    for name, keys in (("estimates", ESTIMATES[:2]), ("facilities", FACILITIES[:3])):
        table = getattr(fit, name)
        if not len(table):
            continue
        values = np.array(
            [table[keys].merge(getattr(refit, name), how="left")["estimate"] for refit in refits], dtype=float
        )
        centred = np.nan_to_num(values - values.mean(axis=0)) * np.sqrt((1 + 1 / len(refits)) / (len(refits) - 1))
        error = np.sqrt(table["std_error"] ** 2 + (centred**2).sum(axis=0))
        ratio = pd.Series(error / table["std_error"]).replace(np.inf, 1.0).fillna(1.0)
        ends = {end: table["estimate"] + (table[end] - table["estimate"]) * ratio for end in ("lower", "upper")}
        fields[name] = table.assign(std_error=error, **ends)
        if name == "estimates" and fit.covariance is not None:
            fields["covariance"] = fit.covariance + centred.T @ centred
    kept = ("converged", "estimates", "demand", "quality", "response", "inputs")
    imputed = () if fit.segments else tuple(Fit(**{name: getattr(refit, name) for name in kept}) for refit in refits)
    return fit.replace(**fields, imputed=imputed)
