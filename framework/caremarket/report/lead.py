"""Which model a brief leads with, and which of the others set the range around it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from caremarket.estimation.estimator import is_input
from caremarket.report.view import View
from caremarket.report.words import quoted

_TESTS = {"backtest": "forecast the later period best", "held_out": "predicted held-out patients best"}


class Lead(NamedTuple):
    """`others` set the range. `left_out` answered too, but failed a diagnostic that the lead passed."""

    model: str
    reason: str
    others: tuple[str, ...]
    left_out: tuple[str, ...]


def built_on(view: View, model: str) -> list[str]:
    """The model, and then those on which it stands, nearest first."""
    fits = view.results.fits
    estimator = fits[model]._estimator
    upstream = [other for option, other in estimator.upstream().items() if not is_input(option)] if estimator else []
    names = [name for other in upstream for name, fit in fits.items() if fit is other]
    return list(dict.fromkeys([model, *(below for name in names for below in built_on(view, name))]))


def _best_on_unseen_patients(view: View, models: Sequence[str]) -> tuple[str, str] | None:
    """A Response is not tested itself, so it has the score of the Demand on which it stands."""
    for test, verdict in _TESTS.items():
        tested = view.table("validation", test=test)
        if len(tested) < 2:
            continue
        scores = tested.dropna(subset="log_score").set_index("model")["log_score"].round(9)
        # Of two with one score, the later stands on the earlier, and adds what the score does not see.
        ranked = list(scores[::-1].sort_values(ascending=False, kind="stable").index)
        for place, best in enumerate(ranked):
            if standing := [model for model in (best, *models) if model in models and best in built_on(view, model)]:
                among = f"of the {len(ranked)} tested" if place == 0 else "of those that can answer this"
                subject = "it" if standing[0] == best else f"its Demand, {quoted(best)},"
                return standing[0], f"{subject} {verdict} {among}"
    return None


def _reproduces_volumes(view: View, scenario: str, model: str) -> bool:
    """A model that misses a facility's admissions today would misstate how many its closure displaces."""
    rows = view.table("scenarios", scenario=scenario, model=model, metric="volume")
    market = view.results.market.segments[view.segment]
    in_period = market.facility_periods == rows["period"].iloc[0]
    observed = pd.Series(market.volumes[in_period], market.facility_ids[in_period])
    return (rows.set_index("facility")["baseline"] - observed).abs().sum() < 0.02 * observed.sum()


def _warnings(view: View, model: str) -> set[str]:
    """Its own, and those of the models on which it stands."""
    return {text for name in built_on(view, model) for text in view.results.fits[name].messages()}


def choose_lead(view: View, scenario: str, answering: Sequence[str]) -> Lead:
    results = view.results
    fits = results.fits
    converged = [model for model in answering if fits[model].converged]
    named = [results.study.scenarios[scenario][0].lead, results.study.settings.lead]
    if chosen := [model for model in named if model in answering]:
        model, reason = chosen[0], "the study names it"
    elif len(answering) == 1:
        model, reason = answering[0], "it is the only one that answers"
    elif best := _best_on_unseen_patients(view, converged):
        model, reason = best
    else:
        clean = [model for model in converged if not _warnings(view, model)]
        fitting = [model for model in clean or converged if _reproduces_volumes(view, scenario, model)]
        model = (fitting or clean or converged or list(answering))[0]
        first = "first"
        if model != answering[0]:
            first = "first that passed its diagnostics" if answering[0] not in clean else "first that fits each volume"
        reason = f"it is the study's {first}. Set folds under [compare] to lead with the best out-of-sample fit"
    assert model is not None

    # A warning about the data, which the lead shares, is no reason to prefer the lead.
    shared = _warnings(view, model)
    rest = [other for other in answering if other != model]
    sound = tuple(other for other in rest if other in converged and _warnings(view, other) <= shared)
    return Lead(model, reason, sound, tuple(other for other in rest if other not in sound))


def choose_lead_of_total(view: View, scenario: str, answering: Sequence[str]) -> Lead:
    """The lead of the largest segment, among the models that answer in the most segments.

    A total over fewer segments is another number, so its model sets no range.
    """
    rows = view.results.effects[scenario].tables["scenarios"]
    answered = {model: frozenset(segments) for model, segments in rows.groupby("model")["segment"].unique().items()}
    named = [view.results.study.scenarios[scenario][0].lead, view.results.study.settings.lead]
    widest = next((model for model in named if model in answering), None)
    segments = answered[widest or max(answering, key=lambda model: len(answered[model]))]
    alike = [model for model in answering if answered[model] == segments]
    largest = max(sorted(segments), key=lambda name: view.results.market.segments[name].volumes.sum())
    lead = choose_lead(View(view.results, largest), scenario, alike)
    if any(verdict in lead.reason for verdict in _TESTS.values()):
        return lead._replace(reason=f"{lead.reason}, in the largest segment")
    if len(alike) == 1 < len(answering) and widest is None:
        return lead._replace(reason="it answers in the most segments")
    return lead
