"""A study with its data read and every model and scenario checked, ready to fit."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from caremarket.counterfactual.one_by_one import sequence
from caremarket.counterfactual.scenario import by_segment, check_question
from caremarket.counterfactual.search.cases import cases
from caremarket.counterfactual.states.edit import Edit
from caremarket.disclosure import suppressing
from caremarket.errors import InputError, Problems, listing
from caremarket.estimation.estimator import Profile, is_input
from caremarket.estimation.fitting import check
from caremarket.ingest.table import Table
from caremarket.market.market import Market
from caremarket.progress import progress
from caremarket.study.boundaries import Boundaries, read_boundaries
from caremarket.study.spec import TABLES, Study, read_study


@dataclass(frozen=True)
class Plan:
    study: Study
    market: Market | None
    profiles: dict[str, Profile]
    truth: pd.DataFrame | None
    problems: tuple[str, ...]
    boundaries: Boundaries = field(default_factory=dict)


def make_plan(path: Path) -> Plan:
    """Finds every problem that it can, and raises only if the study file itself cannot be read."""
    study = read_study(path)
    problems = Problems()
    problems.found += study.problems
    market = truth = None
    profiles: dict[str, Profile] = {}
    with suppressing(study.settings.suppress_below):
        with problems.catching(), progress("Reading the data"):
            market = _market(study)
        with problems.catching():
            truth = _truth(study)
        if market is not None:
            profiles = _check_models(study, market, problems)
            _check_questions(study, market, profiles, problems)
    boundaries: Boundaries = {}
    if market is not None and study.settings.boundaries is not None:
        with problems.catching():
            boundaries = read_boundaries(path.parent / study.settings.boundaries, market.areas["area"].unique())
    return Plan(study, market, profiles, truth, tuple(problems.found), boundaries)


def _market(study: Study) -> Market:
    tables = {}
    for kind in TABLES:
        if (keys := getattr(study.settings, kind)) is not None:
            paths = keys["path"] if isinstance(keys.get("path"), list) else [keys.get("path")]
            if not paths or not all(isinstance(path, str) for path in paths):
                raise InputError(f"[{kind}]: 'path' is required. Add path = \"{kind}.csv\", or a list of files.")
            others = {key: value for key, value in keys.items() if key != "path"}
            tables[kind] = Table([study.path.parent / path for path in paths], **others)
    return Market(**tables, choice_set=study.choice_set, variables=study.settings.variables, columns=study.words())


def _truth(study: Study) -> pd.DataFrame | None:
    if study.settings.truth is None:
        return None
    try:
        truth = pd.read_csv(study.path.parent / study.settings.truth, dtype=str, keep_default_na=False)
        keys = [*({"scenario"} & set(truth)), "model", "block", "term"]
        return truth[[*keys, "truth"]].astype({"truth": float}).drop_duplicates(keys)
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"truth: cannot read {study.settings.truth} ({error}). It needs model, block, term and truth."
        ) from None


def _check_models(study: Study, market: Market, problems: Problems) -> dict[str, Profile]:
    profiles: dict[str, Profile] = {}
    inputs: dict[str, set[str]] = {}
    for name, estimator in study.models.items():
        upstream = estimator.upstream()
        built_on = [other for option, other in upstream.items() if not is_input(option)]
        inherited = {variable for other in built_on for variable in inputs.get(other, ())}
        inputs[name] = inherited | set(estimator.inputs)
        if all(other in profiles for other in upstream.values()):
            with problems.catching(f"[models.{name}]: "):
                profiles[name] = check(
                    estimator, market, {key: profiles[other] for key, other in upstream.items()}, inherited
                )
    return profiles


def _check_questions(study: Study, market: Market, checked: Iterable[str], problems: Problems) -> None:
    inputs = {variable for model in study.models.values() for variable in model.inputs}
    parts = {name: part.with_facilities(**dict.fromkeys(inputs, 0.0)) for name, part in market.segments.items()}
    answering = [name for name, model in study.models.items() if {"Demand", "Response"} & set(model.offers)]
    all_read = len(study.models) == len(study.settings.models)

    def is_an_option(name: str) -> bool:
        return not all_read or any(name in type(model).model_fields for model in study.models.values())

    def with_all_candidates(part: Market) -> Market:
        return functools.reduce(lambda so_far, name: study.models[name].prepare(so_far), checked, part)

    for name, (scenario, _) in study.scenarios.items():
        with problems.catching(f"[scenarios.{name}]: "):
            if all_read and not set(scenario.models or answering) & set(answering):
                raise InputError("none of its models offers a Demand or a Response. Add one, such as a logit.")
            question = study.question(name)
            if question.sweep is not None:
                for case in cases(question, question.sweep, is_an_option):
                    by_segment(market, replace(question, changes=case.changes), inputs, with_all_candidates)
                    question = replace(question, changes=case.changes)
            for segment, (_, own, _, _) in by_segment(market, question, inputs, with_all_candidates).items():
                part = parts[segment].period(scenario.period)
                check_question(question, part)
                if scenario.one_by_one and own and not inputs:
                    sequence(Edit.of(with_all_candidates(part), own[:-1]).after, own[-1], scenario.one_by_one)
    with problems.catching("[compare]: "):
        for part in parts.values():
            for variable in study.comparison.variables or ():
                part.level(variable)
            if study.comparison.backtest not in (None, *part.periods[1:]):
                later = listing(part.periods[1:]) or "none, since the data have one period"
                raise InputError(f"backtest must be a period that has periods before it: {later}.")
