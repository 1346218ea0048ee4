"""A sweep: one scenario over a list of sites or values, ranked by a metric.

Every case is measured at the same draws of the parameters, so the interval of its gap to the best is that of a paired
difference, which is often much narrower than either case's own.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from caremarket.counterfactual.changes.assignments import Scale, Set, Shift
from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.changes.facilities import Open
from caremarket.counterfactual.intervals import interval
from caremarket.counterfactual.measuring import Answer, change_of
from caremarket.counterfactual.scenario import Question
from caremarket.counterfactual.search.sweep import Sweep
from caremarket.data.rows import as_row
from caremarket.errors import InputError, listing
from caremarket.estimation.fit import Fit
from caremarket.estimation.refitting import has_option, with_options
from caremarket.market.market import Market
from caremarket.options import as_id
from caremarket.quantity import metric_quantity
from caremarket.registry import registry


class Case(NamedTuple):
    """One entry of a sweep: its changes, the options with which to refit, and any facility that it opens."""

    label: str
    changes: Sequence[Change]
    options: Mapping[str, Any]
    opened: str | None = None


def _label(value: Any) -> str:
    if isinstance(value, Mapping):
        named = value.get("name", value.get("facility"))
        return str(as_id(named)) if named is not None else ", ".join(f"{key} = {one}" for key, one in value.items())
    return " + ".join(map(_label, value)) if isinstance(value, list | tuple) else str(as_id(value))


def _opening(changes: Sequence[Change], site: Any) -> Case:
    """The site takes the place of the last new facility that the scenario opens, with any characteristics that it
    lacks.
    """
    templates = [
        k for k, change in enumerate(changes) if isinstance(change, Open) and not isinstance(change.facility, str)
    ]
    if not isinstance(site, Mapping):
        opening = Open(site)
        return Case(
            _label(getattr(site, "facility", site)),
            [*changes, opening],
            {},
            getattr(opening.facility, "facility", opening.facility),
        )
    position = templates[-1] if templates else len(changes)
    template = as_row(changes[position].facility) if templates else {"facility": "New"}  # type: ignore[attr-defined]
    opening = Open({**template, **site})
    return Case(_label(site), [*changes[:position], opening, *changes[position + 1 :]], {}, opening.facility.facility)


def cases(question: Question, sweep: Sweep, has_the_option: Callable[[str], bool]) -> list[Case]:
    """`over` is a kind of change, or else a variable that the scenario edits, or else an option of a model."""
    changes = question.changes
    kinds = registry().items("changes")
    edits = [change for change in changes if isinstance(change, Set | Shift | Scale) and sweep.over in change.values]
    if sweep.over == "open":
        found = [_opening(changes, site) for site in sweep.values]
    elif sweep.over in kinds:
        found = [Case(_label(value), [*changes, kinds[sweep.over](value)], {}) for value in sweep.values]
    elif edits:
        last = edits[-1]
        varied = [last.model_copy(update={"values": last.values | {sweep.over: value}}) for value in sweep.values]
        found = [
            Case(_label(value), [edit if change is last else change for change in changes], {})
            for value, edit in zip(sweep.values, varied, strict=True)
        ]
    elif has_the_option(sweep.over):
        found = [Case(_label(value), changes, {sweep.over: value}) for value in sweep.values]
    else:
        raise InputError(
            f"sweep: over = '{sweep.over}' is no kind of change, no variable that the scenario edits, and no option of "
            "its models. Check the name."
        )
    labels = pd.Index([case.label for case in found])
    if labels.has_duplicates:
        raise InputError(f"sweep: {listing(labels[labels.duplicated()])} is there twice. Give each value once.")
    return found


def fits_of(case: Case, fits: Mapping[str, Fit], models: Sequence[str], market: Market) -> dict[str, Fit]:
    """The fits for a case. A model without the option that the sweep varies takes no part."""
    if not case.options:
        return dict(fits)
    varied = [name for name in models if all(has_option(fits[name], option) for option in case.options)]
    refits = {name: with_options(fits[name], market, case.options) for name in varied}
    return {name: fit for name, fit in fits.items() if name not in models} | refits


class Outcome(NamedTuple):
    """One case's value of the ranking metric, with its change at each draw."""

    baseline: float
    value: float
    change: float
    samples: pd.Series
    recentre: bool


def outcome(answer: Answer, sweep: Sweep, case: Case) -> Outcome | None:
    """A sweep of sites by volume or share ranks by the new facility's own."""
    facility = sweep.facility or (case.opened if sweep.rank in ("volume", "share") else None) or ""
    for one in answer.measured:
        measure = one.measure
        if measure.table != "scenarios" or measure.baseline is None or np.ndim(measure.keys["metric"]):
            continue
        rows = np.flatnonzero(
            np.broadcast_to(np.asarray(measure.keys["facility"], dtype=object), measure.value.shape) == facility
        )
        if measure.keys["metric"] == sweep.rank and len(rows):
            samples = pd.Series(one.samples[:, rows[0]] if len(one.samples) else [], one.draws, dtype=float)
            row = rows[0]
            return Outcome(measure.baseline[row], measure.value[row], change_of(measure)[row], samples, one.recentre)
    return None


def ranked(outcomes: Mapping[str, Outcome], sweep: Sweep, fit: Fit) -> pd.DataFrame:
    """One model's rows of the table "sweep", in the order of the cases."""
    lowest_first = (sweep.best or metric_quantity(sweep.rank, fit.profile).better or "higher") in ("lower", "lowest")
    changes = pd.Series({label: one.change for label, one in outcomes.items()})
    ranks = changes.rank(method="min", ascending=lowest_first, na_option="bottom")
    best = outcomes[ranks.idxmin()]

    def ends(point: float, samples: pd.Series, recentre: bool) -> list[float]:
        return [end.item() for end in interval(np.array([point]), samples.dropna().to_numpy()[:, None], recentre)]

    rows = []
    for label, one in outcomes.items():
        lower, upper = ends(one.change, one.samples, one.recentre)
        gap_lower, gap_upper = ends(one.change - best.change, one.samples - best.samples, one.recentre)
        numbers = {"baseline": one.baseline, "value": one.value, "change": one.change, "lower": lower, "upper": upper}
        gaps = {"gap_to_best": one.change - best.change, "gap_lower": gap_lower, "gap_upper": gap_upper}
        rows.append({"over": sweep.over, "case": label, "metric": sweep.rank, **numbers, "rank": ranks[label], **gaps})
    return pd.DataFrame(rows)


def question_of(case: Case, question: Question) -> Question:
    """Only the ranking metric is wanted of each case."""
    assert question.sweep is not None
    label = f"{question.label}, {case.label}"
    return replace(
        question, changes=case.changes, by=(), one_by_one=None, sweep=None, label=label, only=question.sweep.rank
    )
