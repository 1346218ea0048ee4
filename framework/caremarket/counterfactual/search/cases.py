"""The cases of a sweep: one scenario over a list of sites, mergers, closures or values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from caremarket.counterfactual.changes.assignments import Scale, Set, Shift
from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.changes.facilities import Open
from caremarket.counterfactual.scenario import Question
from caremarket.counterfactual.search.sweep import Sweep
from caremarket.data.rows import as_row
from caremarket.errors import InputError, listing
from caremarket.options import as_id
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


def question_of(case: Case, question: Question) -> Question:
    """Only the ranking metric is wanted of each case."""
    assert question.sweep is not None
    label = f"{question.label}, {case.label}"
    return replace(
        question, changes=case.changes, by=(), one_by_one=None, sweep=None, label=label, only=question.sweep.rank
    )
